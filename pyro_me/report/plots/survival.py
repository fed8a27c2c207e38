"""Survival curves at a few true values."""

from typing import Any

import numpy as np

from pyro_me.data import fraction
from pyro_me.regression import survival
from pyro_me.regression.state import Fitted
from pyro_me.report.plots.canvas import GRID, Canvas, literal, spread_out, true_values
from pyro_me.report.plots.regression import has_band
from pyro_me.report.plots.view import View, read_limits

_COLOURS = "#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9"  # Okabe and Ito's
_TENTH = 1.28  # sds from the mean of a normal law to its 90% point


def _usual_values(view: View) -> list[float]:
    """A low, a middle and a high true value, to three digits of their spread."""
    state, column = view.state, view.columns[0]
    if column in state.schema.binary:
        return [0.0, 1.0]
    centre, sd = state.units.w.loc[column], state.units.w.scale[column]
    if state.table is not None:
        means, sds = (each[:, column] for each in true_values(state, spread_out(state.size, 2000)))
        centre, sd = means.mean(), np.sqrt(means.var() + np.mean(sds**2))
    values = centre + _TENTH * sd * np.arange(-1, 2)
    return (
        values.clip(*state.extent[:, column]).round(1 - int(np.floor(np.log10(sd)))) + 0
    ).tolist()


def curves(
    fit: Fitted,
    canvas: Canvas,
    *,
    x: Any = None,
    column: Any = None,
    at: Any = None,
    z: Any = None,
    limits: Any = None,
    band: bool | None = None,
    level: float = 0.95,
) -> None:
    """The chance of lasting from the first of `limits`, for each value `x` of one column."""
    state, level = fit._state, fraction("level", level)
    span, view = survival.hazard_of(state).span.tolist(), View.of(state, column, at, z)
    if len(view.columns) > 1:
        raise ValueError("Survival curves differ in one column: pass column=a name.")
    values = np.atleast_1d(_usual_values(view) if x is None else x)
    if values.dtype.kind not in "biuf" or values.ndim > 1 or not 0 < len(values) <= len(_COLOURS):
        raise ValueError(
            f"x must list from 1 to {len(_COLOURS)} values of {view.names[0]}, not {x!r:.60}. Hold "
            "other columns still with at=."
        )
    low, high = span if limits is None else read_limits(limits, 1)[0]
    times, banded = np.linspace(low, high, GRID), has_band(state, band)
    found = survival.survival(state, times, view.points(values), z, low, level if banded else None)
    ax = canvas.ax
    for value, colour, line, lower, upper in zip(values, _COLOURS, *found, strict=False):
        label = literal(f"True {view.names[0]} = {value:.6g}")
        ax.plot(times, line, color=colour, linewidth=2, label=label)
        if banded:
            ax.fill_between(times, lower, upper, color=colour, alpha=0.18, linewidth=0)
    ax.set_xlim(low, high)
    ax.set_ylim(max(ax.get_ylim()[0], 0), 1.005)
    what = "Survival" + f" from {low:.4g}" * bool(low) + f", with {100 * level:g}% bands" * banded
    canvas.finish(state.schema.y_name, what, view.title)
