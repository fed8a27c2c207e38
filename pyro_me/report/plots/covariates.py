"""What the fit makes of the true x: its density, and each row's value."""

from typing import Any

import numpy as np
import torch

from pyro_me.core.isolation import isolated
from pyro_me.data import whole_number
from pyro_me.regression.state import Fitted, State
from pyro_me.regression.units import to_numpy
from pyro_me.report.plots import canvas as shared
from pyro_me.report.plots.canvas import CORRECTED, GRID, MAX_POINTS, Canvas
from pyro_me.report.plots.view import read_limits

_DRAWS, _CONTEXTS = 400_000, 1000


def _marginal(state: State, column: int, grid: np.ndarray) -> np.ndarray:
    """One column's density under the prior: a histogram of many draws, lightly smoothed."""
    from scipy.ndimage import gaussian_filter1d

    model = state.model
    assert model.prior is not None
    with isolated(0), torch.no_grad():
        z = None
        if model.prior.context:
            rows = state.rows.measured().sample(_CONTEXTS)
            z = model.given(rows.w, rows.z, rows.error)
        law = model.prior(z)
        count = _DRAWS // 10 // law.batch_shape.numel()
        draws = np.concatenate([to_numpy(law.sample((count,))[..., column]) for _ in range(10)])
    x = draws.ravel() * state.units.w.scale[column] + state.units.w.loc[column]
    step = grid[1] - grid[0]
    counts = np.histogram(x, len(grid), (grid[0] - step / 2, grid[-1] + step / 2))[0]
    return gaussian_filter1d(counts / (len(x) * step), 2.0, mode="nearest")


def _measured(state: State, rows: np.ndarray, column: int) -> np.ndarray:
    """Those of the rows that have a reading in this column, and one for each subject."""
    table, law = state.training_data()
    if table.subjects:
        rows = rows[table.subjects.take(rows).first]
    absent = law.absent
    return rows if absent is None else rows[~absent[rows, column].numpy()]


def density(
    fit: Fitted, canvas: Canvas, *, column: Any = None, limits: Any = None, bins: int | None = None
) -> None:
    """The deconvolved density of a column of x, over the histogram of its w."""
    state = fit._state
    number = shared.column_number(state, column)
    if number in state.schema.binary:
        raise ValueError(
            f"column {state.schema.w_names[number]!r} is yes or no, and has no density to draw. "
            "fit.true_values() gives each row's chance of exposure."
        )
    low, high = state.extent[:, number] if limits is None else read_limits(limits, 1)[0]
    if bins is None:
        bins = int(np.clip(2.5 * state.size ** (1 / 3), 8, 80))
    edges = np.linspace(low, high, whole_number("bins", bins, 1, 10_000) + 1)
    grid = np.linspace(low, high, 2 * GRID)
    if len(state.schema.w_names) == 1 or state.model.prior is None:
        height = fit.density(grid)
    else:
        grid = np.linspace(low, high, GRID)
        height = _marginal(state, number, grid)
    ax = canvas.ax
    if state.table is not None:
        w = state.table.w[_measured(state, np.arange(state.size), number), number]
        share = np.histogram(w, edges)[0] / len(w)
        ax.stairs(share / np.diff(edges), edges, fill=True, color="0.82", label="Measured")
    ax.plot(grid, height, color=CORRECTED, linewidth=2, label="True (deconvolved)")
    ax.margins(y=0.18)
    ax.set_ylim(bottom=0)
    canvas.finish(state.schema.w_names[number], "Density")


def true_values(
    fit: Fitted, canvas: Canvas, *, column: Any = None, max_points: int = MAX_POINTS
) -> None:
    """Each row's corrected x, with a bar of one sd, against its measured w."""
    state = fit._state
    number = shared.column_number(state, column)
    rows, thinned = shared.shown_rows(state, max_points)
    rows = _measured(state, rows, number)
    w = state.training_data()[0].w[rows, number]
    mean, sd = (values[:, number] for values in shared.true_values(state, rows))
    ends = [w.min(), w.max()]
    canvas.bars(w, mean, shared.DATA, yerr=sd)
    canvas.points(w, mean, len(rows), color=CORRECTED, label=f"Posterior mean ± sd{thinned}")
    canvas.ax.plot(ends, ends, color="black", linewidth=0.9, linestyle=":", label="No correction")
    name = state.schema.w_names[number]
    canvas.finish(f"{name}, measured", f"{name}, corrected")
