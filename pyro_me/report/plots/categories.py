"""The chances and the odds ratios of a y in several categories."""

from typing import Any

import numpy as np

from pyro_me.regression import categories
from pyro_me.regression.state import Fitted
from pyro_me.report.plots.canvas import GRID, Canvas, literal, ratio_axis
from pyro_me.report.plots.view import View


def _along(fit: Fitted, column: Any, at: Any, z: Any, limits: Any) -> tuple[View, np.ndarray]:
    categories.require_categories(fit._state)
    view = View.of(fit._state, column, at, z)
    if len(view.columns) > 1:
        raise ValueError("The categories are drawn along one column: pass column=a name.")
    low, high = view.limits(limits)[0]
    return view, np.linspace(low, high, GRID)


def _lines(canvas: Canvas, grid: np.ndarray, found: Any, labels: Any, first: int = 0) -> None:
    for k, label in enumerate(labels):
        line, lower, upper = (each[:, k] for each in found)
        colour = f"C{(first + k) % 10}"
        canvas.ax.plot(grid, line, color=colour, linewidth=2, label=literal(str(label)))
        canvas.ax.fill_between(grid, lower, upper, color=colour, alpha=0.2, linewidth=0)


def probabilities(
    fit: Fitted,
    canvas: Canvas,
    *,
    column: Any = None,
    at: Any = None,
    z: Any = None,
    limits: Any = None,
    level: float = 0.95,
) -> None:
    """Each category's chance along one column, with a pointwise band."""
    view, grid = _along(fit, column, at, z, limits)
    schema = fit._state.schema
    found = categories.probabilities(fit._state, view.points(grid), z, level)
    _lines(canvas, grid, found, schema.y_levels)
    canvas.ax.set_ylim(bottom=0)
    canvas.finish(view.names[0], f"Chance of each {schema.y_name}", view.title)


def odds_ratios(
    fit: Fitted,
    canvas: Canvas,
    *,
    reference: float | None = None,
    column: Any = None,
    at: Any = None,
    z: Any = None,
    limits: Any = None,
    level: float = 0.95,
) -> None:
    """For a nominal y, each category's odds against the first, over those at a reference value."""
    if fit.model.likelihood.response != "categorical":
        raise ValueError('This y has one odds ratio at each x: draw it with plot("contrast").')
    view, grid = _along(fit, column, at, z, limits)
    reference = view.held[view.columns[0]] if reference is None else reference
    first, *others = fit._state.schema.y_levels
    found = fit.contrast(view.points(grid), view.points(np.array([reference])), z, level=level)
    _lines(canvas, grid, np.exp(found), [f"{each} against {first}" for each in others], 1)
    canvas.ax.axhline(1, color="0.6", linewidth=0.7, zorder=0)
    ratio_axis(canvas.ax)
    canvas.finish(view.names[0], f"Odds ratio against {view.names[0]} = {reference:.4g}")
