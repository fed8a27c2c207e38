"""A smooth function of one or two columns, for so many rows that a grid is cheaper."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

SIDE = {1: 4096, 2: 320}
TAIL = 1e-3  # the share of the rows that the grid leaves out at each end of a column


def _rough(table: np.ndarray, tolerance: float) -> np.ndarray:
    """The knots of `(*sides, outputs)` near which interpolation may miss, or that lie on a rim."""
    error = np.zeros_like(table)
    for axis in range(table.ndim - 1):
        with np.errstate(invalid="ignore"):
            error += np.abs(np.diff(table, 2, axis, prepend=np.nan, append=np.nan)) / 8
    return ~(error.max(-1) <= tolerance)


def interpolated(function: Callable[[Tensor], Tensor], points: Tensor, tolerance: float) -> Tensor:
    """`function(points)`, from `(rows, columns)` to `(rows, outputs)`, each row on its own.

    With at least twice as many rows as knots, it is worked out on a grid and interpolated. Rows off
    the grid, or where its second differences promise less than `tolerance`, are worked out in full.
    """
    rows, columns = points.shape
    if columns not in SIDE or rows < 2 * SIDE[columns] ** columns:
        return function(points)
    from scipy.ndimage import map_coordinates

    side, values = SIDE[columns], points.cpu().double().numpy()
    low, high = np.quantile(values, [TAIL, 1 - TAIL], axis=0)
    if not (high > low).all():
        return function(points)
    grid = np.stack(np.meshgrid(*np.linspace(low, high, side).T, indexing="ij"), -1)
    table = function(points.new_tensor(grid.reshape(-1, columns))).cpu().double().numpy()
    table = table.reshape(*grid.shape[:-1], -1)
    position = ((values - low) * ((side - 1) / (high - low))).T

    def read(layer: np.ndarray) -> Tensor:
        between = map_coordinates(np.nan_to_num(layer), position, order=1, mode="nearest")
        return torch.from_numpy(between).to(points)

    result = torch.stack([read(layer) for layer in np.moveaxis(table, -1, 0)], 1)
    doubtful = read(_rough(table, tolerance).astype(float)) > 0
    result[doubtful] = function(points[doubtful])
    return result
