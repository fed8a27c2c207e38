"""The curve, its derivative and its contrasts: lines, slices and contours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from pyro_me.data import choose, fraction
from pyro_me.errors import Asymmetric
from pyro_me.regression import contrasts
from pyro_me.regression.parameters import ratio_name
from pyro_me.regression.state import Fitted, State
from pyro_me.report.naive import naive_fit
from pyro_me.report.plots.canvas import (
    CORRECTED,
    DATA,
    GRID,
    MAX_POINTS,
    NAIVE,
    Canvas,
    literal,
    ratio_axis,
    shown_rows,
    wanted,
)
from pyro_me.report.plots.view import View

_CONTOUR_GRID = 70
_BINS, _BIN_ROWS = 12, 30  # the most bins, and the fewest rows in each


def curve(
    fit: Fitted,
    canvas: Canvas,
    *,
    column: Any = None,
    at: Any = None,
    z: Any = None,
    limits: Any = None,
    band: bool | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    naive: bool | None = None,
    data: bool | None = None,
    error_bars: bool = True,
    max_points: int = MAX_POINTS,
) -> None:
    """The data, the curve with its band, and the naive curve; over two columns, contours."""
    state = fit._state
    if column is None and at is None and len(state.schema.w_names) == 2:
        column = 0, 1
    view = View.of(state, column, at, z)
    rows, thinned = shown_rows(state, max_points)
    data = wanted(state, "data", data)
    choose("error_bars", error_bars, (True, False))
    if len(view.columns) == 2:
        if band or simultaneous:
            raise ValueError("Contours have no band. For a slice with one, pass column=a name.")
        _contours(fit, canvas, view, limits, naive is not None and wanted(state, "naive", naive))
        if data:
            table, law = state.training_data()
            if law.absent is not None:
                rows = rows[~law.absent[rows][:, view.columns].any(1).numpy()]
            w = table.w[rows][:, view.columns]
            style = {"color": "black", "grow": 0.5, "label": f"Measured{thinned}"}
            canvas.points(w[:, 0], w[:, 1], len(rows), **style)
        return canvas.finish(view.names[0], view.names[1], view.title)
    _lines(fit, canvas, view, limits, band, level, simultaneous, naive, derivative=False)
    if data:
        _data(canvas, view, rows, thinned, error_bars)
    canvas.finish(view.names[0], view.quantity, view.title)


def derivative(
    fit: Fitted,
    canvas: Canvas,
    *,
    column: Any = None,
    at: Any = None,
    z: Any = None,
    limits: Any = None,
    band: bool | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    naive: bool | None = None,
) -> None:
    """The slope along one column, with its band and the naive slope."""
    view = View.of(fit._state, column, at, z)
    if len(view.columns) > 1:
        raise ValueError("The derivative is drawn along one column: pass column=a name.")
    _lines(fit, canvas, view, limits, band, level, simultaneous, naive, derivative=True)
    canvas.ax.axhline(0, color="0.6", linewidth=0.7, zorder=0)
    canvas.finish(view.names[0], f"Slope of {view.quantity} per unit {view.names[0]}", view.title)


def contrast(
    fit: Fitted,
    canvas: Canvas,
    *,
    reference: float | None = None,
    column: Any = None,
    at: Any = None,
    z: Any = None,
    limits: Any = None,
    band: bool | None = None,
    level: float = 0.95,
    naive: bool | None = None,
) -> None:
    """The change from a reference value of one column: as a ratio, where the link is a log."""
    state = fit._state
    view, level = View.of(state, column, at, z), fraction("level", level)
    if len(view.columns) > 1:
        raise ValueError("A contrast is drawn along one column: pass column=a name.")
    reference = view.held[view.columns[0]] if reference is None else reference
    if np.ndim(reference):
        raise ValueError(f"reference must be one value of {view.names[0]}, not {reference!r:.60}.")
    base = state.schema.read_x(
        [np.where(np.eye(len(view.held))[view.columns], reference, view.held)], "reference"
    )
    low, high = view.limits(limits)[0]
    reference, ratio = base[0, view.columns[0]], ratio_name(state.model.likelihood)
    # The band closes to a point at the reference, which must so be on the grid.
    grid = np.union1d(np.linspace(low, high, GRID), [reference] * bool(low < reference < high))

    def drawn(of: Fitted, level: float | None) -> np.ndarray:
        found = np.array(contrasts.contrast(of._state, view.points(grid), base, z, level))
        return np.exp(found) if ratio else found

    banded = has_band(state, band)
    line, *ends = drawn(fit, level if banded else None)
    ignoring = drawn(naive_fit(fit), None)[0] if wanted(state, "naive", naive) else None
    _draw(fit, canvas, grid, line, ends if banded else None, f"{100 * level:g}% band", ignoring)
    ax = canvas.ax
    ax.axhline(1 if ratio else 0, color="0.6", linewidth=0.7, zorder=0)
    if ratio:
        ratio_axis(ax)
    if limits is not None:
        ax.set_xlim(low, high)
    what = f"{ratio.capitalize()} against" if ratio else f"Change in {view.quantity} from"
    model, d = state.model, len(view.held)
    varies = any(max(t.uses(d, model.context)) > 0 for t in model.terms if t.noisy)
    title = view.title if varies else ""
    canvas.finish(view.names[0], f"{what} {view.names[0]} = {reference:.4g}", title)


def has_band(state: State, band: bool | None) -> bool:
    """Whether to draw the band. None draws it if the fit can give one."""
    if band is not None:
        return choose("band", band, (True, False))
    try:
        return state.deviations is not None
    except ValueError:
        return False


def _lines(
    fit: Fitted,
    canvas: Canvas,
    view: View,
    limits: Any,
    band: bool | None,
    level: float,
    simultaneous: bool,
    naive: bool | None,
    derivative: bool,
) -> None:
    state = fit._state
    level, naive = fraction("level", level), wanted(state, "naive", naive)
    kind = "simultaneous band" if choose("simultaneous", simultaneous, (True, False)) else "band"
    low, high = view.limits(limits)[0]
    grid = np.linspace(low, high, GRID)
    x = view.points(grid)

    def along(values: np.ndarray) -> np.ndarray:
        return values if values.ndim == 1 else values[:, view.columns[0]]

    def line(of: Fitted) -> np.ndarray:
        return along((of.derivative if derivative else of.curve)(x, view.z))

    ends = None
    if has_band(state, band):
        ends = list(map(along, fit.band(x, level, simultaneous, z=view.z, derivative=derivative)))
    ignoring = line(naive_fit(fit)) if naive else None
    _draw(fit, canvas, grid, line(fit), ends, f"{100 * level:g}% {kind}", ignoring)
    if limits is not None:
        canvas.ax.set_xlim(grid[0], grid[-1])


def _draw(
    fit: Fitted,
    canvas: Canvas,
    grid: np.ndarray,
    line: np.ndarray,
    ends: list[np.ndarray] | None,
    label: str,
    ignoring: np.ndarray | None,
) -> None:
    """The corrected line, the band that `label` names, and the naive line."""
    ax = canvas.ax
    name = "Corrected" if fit.finished else "Corrected (unfinished)"
    ax.plot(grid, line, color=CORRECTED, linewidth=2, zorder=3, label=name)
    if ends is not None:
        style: Any = {"color": CORRECTED, "alpha": 0.22, "linewidth": 0, "zorder": 2}
        ax.fill_between(grid, ends[0], ends[1], label=label, **style)
    if ignoring is not None:
        label = "Naive (error ignored)"
        ax.plot(grid, ignoring, color=NAIVE, linestyle="--", linewidth=1.6, zorder=2.5, label=label)


def _data(canvas: Canvas, view: View, rows: np.ndarray, thinned: str, bars: bool) -> None:
    """The rows at their measured w, with bars of one sd. A limit is an arrow towards the truth."""
    table, law = view.state.training_data()
    column = view.columns[0]
    if law.absent is not None and law.limits is not None and "event" not in table.known:
        for flag, arrow in (-1, r"$\leftarrow$"), (1, r"$\rightarrow$"):
            if len(own := rows[(law.absent * law.limits)[rows, column].numpy() == flag]):
                marks: Any = {"marker": arrow, "grow": 7, "label": f"Limit on {view.names[0]}"}
                canvas.points(table.w[own, column], view.responses(own), len(rows), **marks)
    if law.absent is not None and (absent := law.absent[rows, column].numpy()).any():
        rows, thinned = rows[~absent], f"{thinned} with a reading"
    w, y = table.w[rows, column], view.responses(rows)
    if "event" in table.known:  # a time has no place on the scale of the curve
        return _two_rugs(canvas, w, table.known["event"][rows], ("Censored", "Event"), thinned)
    if (labels := table.schema.labels) is not None:  # at 0 and 1, they would squash a small risk
        return _two_rugs(canvas, w, y, [f"{table.schema.y_name} = {e}" for e in labels], thinned)
    if view.state.model.likelihood.response in ("count", "positive") and _dwarfs(y, canvas):
        return _binned(canvas, view, rows, thinned)
    side = table.known["censored"][rows] if "censored" in table.known else np.zeros(len(rows))
    w_sd = law[rows].sd(torch.from_numpy(table.w[rows]))[:, column].numpy()
    y_sd = table.known["y_sd"][rows] * (side == 0) if "y_sd" in table.known else None
    if isinstance(own := law.complete[rows].of_columns([column]), Asymmetric):
        at = min(column, own.minus.shape[1] - 1)
        w_sd = np.stack([np.broadcast_to(bar[:, at], w.shape) for bar in (own.minus, own.plus)])
    if y_sd is not None and "y_skew" in table.known:
        y_sd = y_sd * (1 + np.outer([-1, 1], table.known["y_skew"][rows]))
    if bars:
        w_sd = w_sd * (column not in law.binary)
        canvas.bars(w, y, DATA, xerr=w_sd, yerr=y_sd)
    name = "Partial residuals" if view.adjusts else "Data"
    canvas.points(w[side == 0], y[side == 0], len(rows), label=name + thinned)
    for flag, arrow, label in (
        (-1, r"$\downarrow$", "Upper limit"),
        (1, r"$\uparrow$", "Lower limit"),
    ):
        if (chosen := side == flag).any():
            canvas.points(w[chosen], y[chosen], len(rows), marker=arrow, grow=7, label=label)


def _two_rugs(
    canvas: Canvas, w: np.ndarray, flags: np.ndarray, names: Sequence[str], thinned: str
) -> None:
    """The readings of the rows whose flag is 1 along the top, and the others along the bottom."""
    canvas.rug(w[flags == 1], True, len(w), f"{names[1]} (top){thinned}")
    canvas.rug(w[flags == 0], False, len(w), f"{names[0]} (bottom)")
    canvas.ax.margins(y=0.08)


def _dwarfs(y: np.ndarray, canvas: Canvas) -> bool:
    """Whether these points would press what is drawn into the top or bottom third of the axes."""
    (low, high), least, most = canvas.ax.dataLim.intervaly, np.nanmin(y), np.nanmax(y)
    return len(y) >= 2 * _BIN_ROWS and min(high - least, most - low) < (most - least) / 3


def _binned(canvas: Canvas, view: View, rows: np.ndarray, thinned: str) -> None:
    """The mean response of rows with similar readings, with a bar of one standard error."""
    table = view.state.training_data()[0]
    w, y, sizes = table.w[rows, view.columns[0]], table.y[rows], view.sizes(rows)
    bins = np.array_split(w.argsort(), min(len(w) // _BIN_ROWS, _BINS))
    places, means, errors = np.full((3, len(bins)), np.nan)
    for k, own in enumerate(bins):
        if total := sizes[own].sum():
            places[k], means[k] = w[own].mean(), y[own].sum() / total
            errors[k] = np.linalg.norm(y[own] - means[k] * sizes[own]) / total
    canvas.bars(places, means, DATA, yerr=errors)
    canvas.points(places, means, len(bins), label=f"Binned data ± se{thinned}")


def _contours(fit: Fitted, canvas: Canvas, view: View, limits: Any, naive: bool) -> None:
    ends = view.limits(limits)
    first, second = np.meshgrid(*(np.linspace(low, high, _CONTOUR_GRID) for low, high in ends))
    x = view.points(first.ravel(), second.ravel())
    height = fit.curve(x, view.z).reshape(first.shape)
    ignoring = naive_fit(fit).curve(x, view.z).reshape(first.shape) if naive else None
    ax = canvas.ax
    filled = ax.contourf(first, second, height, levels=12, cmap="viridis")
    ax.contour(first, second, height, filled.levels, colors="white", linewidths=0.4, linestyles="-")
    if ignoring is not None:
        style: Any = {"colors": NAIVE, "linestyles": "--", "linewidths": 1}
        lines = ax.contour(first, second, ignoring, list(filled.levels)[::2], **style)
        ax.clabel(lines, fontsize="x-small")
        ax.plot([], [], color=NAIVE, linestyle="--", label="Naive (error ignored)")
    ax.figure.colorbar(filled, ax=ax, label=literal(view.quantity))
    ax.set(xlim=ends[0], ylim=ends[1])
