"""The quantile residuals of y, against something that they should not depend on."""

from typing import Any

import numpy as np

from pyro_me.checks import of_fit
from pyro_me.checks.residuals import Response
from pyro_me.data import choose, whole_number
from pyro_me.regression.state import Fitted, State
from pyro_me.report.plots.canvas import CORRECTED, DATA, MAX_POINTS, Canvas

_LABEL = "Quantile residual"
_LEVELS = (0.1, 0.5, 0.9)
_BIN_ROWS, _MOST_BINS, _FEW_VALUES = 40, 12, 8


def _against_normal(canvas: Canvas, r: np.ndarray, label: str) -> None:
    from scipy.special import betaincinv, ndtri

    ranks, n = np.arange(1, len(r) + 1), len(r)
    low, middle, high = (ndtri(betaincinv(ranks, n + 1 - ranks, p)) for p in (0.025, 0.5, 0.975))
    style: Any = {"color": CORRECTED, "alpha": 0.2, "linewidth": 0}
    canvas.ax.fill_between(middle, low, high, label="95% band under the model", **style)
    canvas.points(middle, np.sort(r), n, label=label)
    canvas.finish("Normal quantile", _LABEL)


def _along(state: State, found: Response, against: str) -> tuple[np.ndarray, str]:
    """The values on the horizontal axis, in the user's units, and their label."""
    schema, rows = state.schema, found.rows.numpy()
    if against in schema.w_names:
        j, units = schema.w_names.index(against), state.units.w
        x = found.x[:, of_fit.column_order(state).index(j)].numpy()
        return units.loc[j] + units.scale[j] * x, f"{against}, expected from its reading"
    if against in schema.z_names:
        return state.training_data()[0].z[rows, schema.z_names.index(against)], against
    is_time = state.model.likelihood.response == "time"
    return state.response(
        found.centre
    ), f"Fitted {'log hazard ratio' if is_time else schema.y_name}"


def _bins(values: np.ndarray) -> list[np.ndarray]:
    """The positions of rows with similar values, in groups that are large enough for quantiles."""
    if len(distinct := np.unique(values)) <= _FEW_VALUES:
        groups = [np.flatnonzero(values == each) for each in distinct]
    else:
        groups = np.array_split(values.argsort(), np.clip(len(values) // _BIN_ROWS, 1, _MOST_BINS))
    return [each for each in groups if len(each) >= _BIN_ROWS // 2]


def residuals(
    fit: Fitted, canvas: Canvas, *, against: str | None = None, max_points: int = MAX_POINTS
) -> None:
    """With the quantiles that they have along the axis, and those that the model gives them."""
    from scipy.special import ndtri

    state, schema = fit._state, fit._state.schema
    options = [*schema.w_names, *schema.z_names, "fitted", "normal"]
    against = options[0] if against is None else choose("against", against, options)
    found, drawn = of_fit.residuals(state, 0, whole_number("max_points", max_points, 1))
    r, ax = drawn.numpy(), canvas.ax
    label = "Rows" + f" ({len(r):,} of {state.size:,})" * (len(r) < state.size)
    if against not in options[:-2] and against == "normal":
        return _against_normal(canvas, r, label)
    values, title = _along(state, found, against)
    canvas.points(values, r, len(r), label=label)
    for level in _LEVELS:
        name = "Expected 10, 50 and 90% quantiles" if level == 0.5 else None
        ax.axhline(ndtri(level), color=DATA, linewidth=0.8, linestyle="--", label=name)
    if len(bins := _bins(values)) > 1:
        places = [np.median(values[each]) for each in bins]
        quantiles = [np.quantile(r[each], _LEVELS) for each in bins]
        lines = ax.plot(places, quantiles, color=CORRECTED, marker="o", markersize=3)
        lines[0].set_label("Observed quantiles")
    return canvas.finish(title, _LABEL)
