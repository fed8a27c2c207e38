"""A law's arguments as tensors with an axis for rows and one or two for columns."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.results import FitWarning
from pyro_me.data import quantities


class BadEntries(ValueError):
    """Some entries of a law's argument break a rule.

    Attributes:
        bad: Their mask, (1 or rows, d) or (1 or rows,), for callers that know the rows' labels.
    """

    def __init__(self, problem: str, remedy: str = "", bad: np.ndarray | None = None) -> None:
        self.problem, self.remedy, self.bad = problem, remedy, bad
        where = ""
        if bad is not None and len(bad) > 1:
            where = f" in rows {np.flatnonzero(bad.reshape(len(bad), -1).any(1))[:5].tolist()}"
        super().__init__(f"{problem}{where}. {remedy}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problem, self.remedy, self.bad)


def require(good: Tensor, problem: str, remedy: str) -> None:
    """Raise `BadEntries` unless `good` is true throughout."""
    if not good.all():
        raise BadEntries(problem, remedy, np.atleast_1d(~good.cpu().numpy()))


def as_tensor(value: Any, name: str) -> Tensor:
    """A floating tensor as it is, with its gradient, and anything else as a float64 copy."""
    if isinstance(value, Tensor):
        return value if value.is_floating_point() else value.double()
    if quantities.is_array(value := quantities.joined(value, name)):
        value, unit = quantities.bare(value)
        if quantities.name_of(unit):
            warnings.warn(
                f"{name} is in '{unit}', and here there is no unit of w to convert it to, so its "
                "numbers were taken as they are. Give it as .to_value(unit), in the unit of w.",
                FitWarning,
                stacklevel=2,
            )
    try:
        array = np.ma.asarray(value)
        if array.dtype.kind in "iuf":
            return torch.from_numpy(np.ma.filled(array.astype(np.float64, order="C"), np.nan))
    except ValueError:
        pass
    raise TypeError(f"{name} must be a number or an array of numbers, not {value!r:.60}.")


def lay_out(shape: tuple[int, ...], name: str, axes: int, rows: int, d: int) -> tuple[int, ...]:
    """The shape to view an argument in, so that its first axis is 1 or `rows`.

    Args:
        shape: The shape as given.
        name: The argument, for messages.
        axes: 1 for a value per column, 2 for a matrix.
        rows: The rows of w.
        d: The columns of w.
    """
    if axes == 2:
        if shape[-2:] == (d, d) and shape[:-2] in ((), (1,), (rows,)):
            return (1, d, d) if len(shape) == 2 else shape
        if d == 1 and shape in ((), (1,), (rows,), (rows, 1)):
            return (shape[0] if shape else 1, 1, 1)
        raise ValueError(
            f"{name} has shape {shape}, but w has {rows:,} rows and {d} column(s). Give one "
            f"({d}, {d}) covariance, or ({rows}, {d}, {d}) for one a row."
        )
    if shape in ((), (1,)):
        return (1, 1)
    if shape == (d,) and rows == d:
        raise ValueError(
            f"{name} has shape {shape}, which could be read two ways, as w has {d} rows and {d} "
            f"columns. Give shape (1, {d}) for one value a column, or ({d}, 1) for one a row."
        )
    if shape == (d,):
        return (1, d)
    if shape == (rows,) and d == 1:
        return (rows, 1)
    if len(shape) == 2 and shape[0] in (1, rows) and shape[1] in (1, d):
        return shape
    remedy = f"Give a number, or ({rows},) for one value a row."
    if d > 1:
        remedy = (
            f"Give a number, ({d},) for one value a column, ({rows}, 1) for one a row, or "
            f"({rows}, {d})."
        )
    if shape in ((2, rows), (rows, 2), (2, 1)) and d == 1:
        remedy += " Lower and upper bars go in me.errors.Asymmetric(minus, plus)."
    if shape[-2:] == (d, d) and d > 1:
        remedy += " A covariance goes in me.errors.MultivariateNormal(cov)."
    raise ValueError(
        f"{name} has shape {shape}, but w has {rows:,} rows and {d} column(s). {remedy}"
    )


def as_columns(w: Tensor) -> Tensor:
    """A (rows,) tensor as (rows, 1)."""
    return w.unsqueeze(-1) if w.ndim == 1 else w


def row_index(index: Any) -> slice | Tensor:
    """An index that keeps the axis of rows."""
    if isinstance(index, slice):
        return index
    if not isinstance(index, Tensor):
        array = np.array(index)
        index = torch.from_numpy(array if array.size else array.astype(np.int64))
    return index if index.ndim else index[None]


def brief(value: Any) -> str:
    """An argument as a law's repr shows it."""
    array = value.detach().cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
    if array.size > 9 or array.dtype.kind not in "iuf":
        return f"<shape {array.shape}>"
    text = np.array2string(array.squeeze(), separator=", ", formatter={"all": "{:.4g}".format})
    return text.replace("\n", "")
