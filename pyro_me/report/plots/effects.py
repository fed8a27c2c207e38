"""A variable's effect, and a panel for each of a formula's terms."""

import math
from typing import Any

import numpy as np
import torch

from pyro_me.core.results import central
from pyro_me.data import fraction
from pyro_me.data.expressions import variables
from pyro_me.regression import curves, effects
from pyro_me.regression.parameters import link_name
from pyro_me.regression.population import Population
from pyro_me.regression.state import State
from pyro_me.regression.variables import FitVariable, held
from pyro_me.report.plots.canvas import CORRECTED, PALETTE, Canvas, literal, ratio_axis

GRID, CONTOUR_GRID, ACROSS, RUG = 60, 40, 3, 200
SLICES = (0.1, 0.5, 0.9)  # the quantiles at which a second numeric variable is held


def _series(
    canvas: Canvas, values: np.ndarray, found: Any, name: str | None, colour: str, shift: float = 0
) -> None:
    """A line with its band; or for labels and lone values, points with their intervals."""
    ax, (estimate, lower, upper) = canvas.ax, found
    label = name and literal(name)
    if values.dtype.kind == "f" and len(values) > 2:
        order = values.argsort()
        ax.plot(values[order], estimate[order], color=colour, linewidth=2, label=label)
        style: Any = {"color": colour, "alpha": 0.22, "linewidth": 0}
        ax.fill_between(values[order], lower[order], upper[order], **style)
        return
    places = np.arange(len(values))
    ax.vlines(places + shift, lower, upper, color=colour, linewidth=1.5)
    ax.plot(places + shift, estimate, "o", color=colour, label=label)
    names = [literal(f"{each:.4g}" if values.dtype.kind == "f" else each) for each in values]
    ax.set_xticks(places, names, rotation=90 * (sum(map(len, names)) > 40))
    ax.set_xlim(-0.5, len(values) - 0.5)


def draw_effect(canvas: Canvas, effect: Any) -> None:
    """An `Effect`, with a line at no effect, and a logarithmic axis for a ratio."""
    values = np.array(["all rows"]) if effect.values is None else effect.values
    _series(canvas, values, effect, None, CORRECTED)
    if effect.null is not None:
        canvas.ax.axhline(effect.null, color="0.6", linewidth=0.7, zorder=0)
    if effect.null == 1 and (effect.lower > 0).all():
        ratio_axis(canvas.ax)
    canvas.finish(effect.variable, effect.quantity, f"With {100 * effect.level:g}% intervals")


def _spanning(state: State) -> Population:
    """The rows; or without them, two points at which each column is 2 sds from its mean."""
    if state.table is not None:
        return effects.rows_for(state, True, {})
    points = effects.mean_row(state, {}).points + torch.tensor([[-2.0], [2.0]])
    d, ends = state.extent.shape[1], torch.tensor(state.units.w.forward(state.extent))
    points[:, :d] = points[:, :d].clamp(*ends.to(points))
    return Population(points, points.new_full((2,), 0.5))


def _surface(state: State, canvas: Canvas, pair: list[FitVariable], rows: Population) -> None:
    axes = np.meshgrid(*(each.grid(rows, CONTOUR_GRID) for each in pair))
    points = (rows.weights @ rows.points).repeat(CONTOUR_GRID**2, 1)
    for variable, values in zip(pair, axes, strict=True):
        points[:, variable.columns] = variable.read(values.ravel(), "values")
    eta = curves.predictor(state.model, *points.tensor_split([state.extent.shape[1]], 1))
    filled = canvas.ax.contourf(*axes, state.response(eta).reshape(axes[0].shape), levels=12)
    canvas.ax.figure.colorbar(filled, ax=canvas.ax, label=literal(link_name(state)))


def _lines(
    state: State, canvas: Canvas, shown: list[FitVariable], rows: Population, level: float
) -> None:
    """Along the first variable, for some values of the second. Any others are averaged over."""
    first, second = shown[0], shown[1] if len(shown) > 1 else None
    values, slices = first.grid(rows, GRID), dict[str | None, Any]({None: None})
    if second and second.levels:
        slices = {f"{second.name} = {each}": {second.name: each} for each in second.levels}
    elif second:
        some = np.unique(second.quantiles(rows, SLICES))
        slices = {f"{second.name} = {each:.3g}": {second.name: each} for each in some}
    places = np.array(values).astype(str) if first.levels else values
    for number, (name, at) in enumerate(slices.items()):
        estimate, draws = effects.along(state, first, values, held(state, at))
        colour, shift = PALETTE[number % len(PALETTE)], (number + 0.5) / len(slices) - 0.5
        _series(canvas, places, (estimate, *central(draws, level)), name, colour, shift / 2)
    if state.table is not None and not first.levels:
        canvas.rug(first.quantiles(rows, np.linspace(0.01, 0.99, RUG)), False, RUG)


def terms(state: State, ax: Any, *, level: float = 0.95) -> Any:
    """The mean predictor along each term's variables. Terms in the same ones share a panel."""
    level, formula, known = fraction("level", level), state.formula, FitVariable.all_of(state)
    if formula is None:
        raise ValueError("The 'terms' plot is of a fit by me.regress. Use kind='curve'.")
    panels: dict[frozenset[str], tuple[list[str], tuple[str, ...]]] = {}
    for label, expressions in formula.terms().items():
        if not label.startswith("offset("):
            names = variables(*expressions)
            panels.setdefault(frozenset(names), ([], names))[0].append(label)
    surfaces = {each.label for each in formula.smooths if len(each.inputs) == 2 and not each.by}
    rows, axes = _spanning(state), _axes(ax, len(panels))
    for (labels, names), each in zip(panels.values(), axes, strict=True):
        shown = sorted((known[name] for name in names), key=lambda each: bool(each.levels))
        canvas, title = Canvas(each), " + ".join(labels)
        if len(shown) == 2 and surfaces.intersection(labels):
            _surface(state, canvas, shown, rows)
            canvas.finish(shown[0].name, shown[1].name, title)
        else:
            _lines(state, canvas, shown, rows, level)
            canvas.finish(shown[0].name, link_name(state), title)
    return axes


def _axes(given: Any, count: int) -> np.ndarray:
    if given is not None:
        if len(axes := np.ravel(given)) < count:
            raise ValueError(f"This plot has {count} panels, so ax must hold {count} axes.")
        return axes[:count]
    import matplotlib.pyplot as plt

    across = min(count, 2 if count == 4 else ACROSS)
    down = math.ceil(count / across)
    figure = plt.figure(figsize=(4 * across, 3.3 * down), layout="constrained")
    axes = np.array([figure.add_subplot(down, across, k + 1) for k in range(count)])
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return axes
