"""`fit.invert`: the true values that a new response is consistent with.

The interval holds each x whose central prediction interval holds the response. No law of x enters,
so nothing pulls it towards the training rows. On a line this is Fieller's interval.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.core.results import FAR_OUTSIDE, Inversion, warn_caller
from pyro_me.core.tensors import holding, over_draws
from pyro_me.data import fraction, listed, read_cells, shared_index
from pyro_me.regression import curves
from pyro_me.regression.forecasting import known_of_new
from pyro_me.regression.intervals import noise_draws
from pyro_me.regression.mixtures import distribution_function
from pyro_me.regression.state import State
from pyro_me.regression.variables import FitVariable, held

GRID, PIECES, MOST_ROUNDS, CLOSE = 129, 12, 10, 1e-3
FARTHEST = 1e6  # in sds of w, along a line
MOST_RESPONSES = 10_000
OK, FLAT, TURNS, OUTSIDE = "ok", "flat", "turns", "outside"
_PROBLEMS = {
    FLAT: "the curve is too flat there, or ends, so the data do not bound x on one side or both",
    TURNS: "the curve turns, so several values of x give that response; the interval spans them "
    "all, and limits= picks one branch",
    OUTSIDE: "the curve does not reach that response within the range searched, so there is no "
    "estimate",
}


def _crossings(gaps: Callable[[Tensor], Tensor], grid: Tensor, found: Tensor) -> list[Tensor]:
    """Where each row of `gaps`, which is `found` on the grid, changes its sign."""
    which, cell = ((found[:, :-1] < 0) != (found[:, 1:] < 0)).nonzero().T
    every, shares = torch.arange(len(which)), torch.linspace(0, 1, PIECES + 1).to(grid)
    low, high, left, right = grid[cell], grid[cell + 1], found[which, cell], found[which, cell + 1]
    for _ in range(MOST_ROUNDS):
        if ((right - left).abs() < CLOSE).all():
            break
        points = low[:, None].lerp(high[:, None], shares)
        values = gaps(points.flatten()).view(len(found), *points.shape)[which, every]
        cell = ((values[:, :-1] < 0) != (values[:, 1:] < 0)).int().argmax(1)
        low, high = points[every, cell], points[every, cell + 1]
        left, right = values[every, cell], values[every, cell + 1]
    roots = low.lerp(high, (left / (left - right)).nan_to_num(0.5).clamp(0, 1))
    return [roots[which == k] for k in range(len(found))]


class _Inverter:
    """Inverts one response at a time along a column of x, in standard units."""

    def __init__(self, state: State, variable: FitVariable, x: Tensor, level: float) -> None:
        self.model, self.column, self.x = state.model, variable.columns[0], x
        self.deviations, self.tail = state.deviations, (1 - level) / 2
        self.tensors, noise = noise_draws(self.model, state.posterior)
        self.noise = [
            (t + each[:, None]).to(t) for t, each in zip(self.tensors, noise.T, strict=True)
        ]
        count = len(self.deviations)
        self.scores = torch.special.ndtri((torch.randperm(count)[:, None].to(x) + 0.5) / count)
        self.variance: Any = 0.0
        if (groups := self.model.groups) is not None:  # the response is of a new group
            self.variance = over_draws(self.model, self.deviations, lambda: groups.log_sd.exp())
            self.variance = self.variance[:, None].square()

    def points(self, values: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        x = self.x.repeat(len(values), 1)
        x[:, self.column] = values
        return x, z.expand(len(x), -1)

    def gaps(self, values: Tensor, y: Tensor, z: Tensor, known: dict[str, Tensor]) -> Tensor:
        """`(3, points)`: the curve less y; then two numbers, positive in the interval."""
        model, (x, z) = self.model, self.points(values, z)
        eta = curves.predictor_draws(model, self.deviations, x, z)
        eta = eta + self.scores * (self.variance + model.missed_variance(x, z)).sqrt()
        with holding(self.tensors, self.noise):
            law = model.likelihood(eta.nan_to_num(), x.to(model.offset), **known)
        below = distribution_function(law)
        at_most = less = below(y).mean(0)
        if model.likelihood.response == "count":
            less = below((y - 1).clamp(min=0)).mean(0) * (y > 0)
        size = known.get("trials", known.get("exposure", 1.0))
        curve = model.likelihood.mean(curves.predictor(model, x, z)) * size
        return torch.stack([curve - y, at_most - self.tail, 1 - self.tail - less]).double()

    def solve(
        self, grid: Tensor, floor: float, y: Tensor, z: Tensor, known: dict[str, Tensor]
    ) -> tuple[list[float], str]:
        """The estimate and the ends, and the status. `floor` stands for all below the grid."""

        def gaps(values: Tensor) -> Tensor:
            return self.gaps(values, y, z, known)

        grid = grid[curves.predictor(self.model, *self.points(grid, z)).isfinite()]
        roots, *sides = _crossings(gaps, grid, found := gaps(grid))
        first, last = (found[1:, [0, -1]] >= 0).all(0).tolist()
        ends = [*torch.cat(sides).tolist(), *[floor] * first, *[np.inf] * last]
        estimate = float(roots[0]) if len(roots) == 1 else np.nan
        interval = [min(ends), max(ends)] if ends else [np.nan, np.nan]
        if len(roots) > 1 or (len(ends) > 2 and not (first and last)):
            return [estimate, *interval], TURNS
        status = FLAT if np.isinf(interval).any() else OK
        return [estimate, *interval], status if len(roots) else OUTSIDE


def _grid(state: State, variable: FitVariable, limits: Any) -> tuple[Tensor, float]:
    """Where to look, and what stands for all below it: minus infinity, or the least x."""
    model, j, (loc, scale) = state.model, variable.columns[0], variable.scaling
    low, high = ((state.extent[:, j] - loc) / scale).tolist()
    if limits is not None:
        ends = (variable.numbers(limits, "limits")[:, 0] - loc) / scale
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise ValueError(
                f"limits must be (low, high), with low below high, not {limits!r:.60}."
            )
        low, high = ends.tolist()
    elif model.is_line:
        reach = np.arcsinh(FARTHEST)
        return torch.linspace(-reach, reach, GRID, dtype=torch.float64).sinh(), -np.inf
    elif model.is_rigid:  # a flexible curve says nothing beyond the data
        low, high = low - FAR_OUTSIDE * (high - low), high + FAR_OUTSIDE * (high - low)
    bounds = model.lower(len(state.schema.w_names))
    floor = -np.inf if bounds is None or bounds[j] < low else float(bounds[j])
    low = max(low, floor + 1e-9 * (high - low))
    return torch.linspace(low, high, GRID, dtype=torch.float64), floor


def _variable(state: State, at: Any) -> tuple[FitVariable, dict[int, float]]:
    """The one column of x that `at` leaves free."""
    still, names = held(state, at), state.schema.w_names
    free = [FitVariable.named(state, name) for j, name in enumerate(names) if j not in still]
    if len(free) != 1 or free[0].levels:
        raise ValueError(
            f"One response gives one continuous unknown, and this fit has {listed(names)}. Hold "
            "all the others still, with at={name: value}."
        )
    return free[0], still


def invert(
    state: State, y: Any, z: Any, level: float, limits: Any, at: Any, known: dict[str, Any]
) -> Inversion:
    """The work of `Fit.invert`."""
    model, schema, level = state.model, state.schema, fraction("level", level)
    if (kind := model.likelihood.response) not in ("real", "positive", "count"):
        raise ValueError(
            f"One {kind} response says too little of x to invert. For the x at which the curve "
            "reaches some height, such as an ED50, interpolate in each row of fit.curve_draws."
        )
    cells = read_cells(y, "y").in_units([schema.y_unit], "the fit's y")
    if len(cells.shape) > 2 or len(cells.columns) != 1 or cells.rows > MOST_RESPONSES:
        raise ValueError(
            f"y has shape {cells.shape}. Give one response, or up to {MOST_RESPONSES:,}."
        )
    cells.require_complete("Leave those out.")
    values = cells.numbers().reshape(-1)
    if kind == "count" and ((values < 0) | (values % 1 != 0)).any():
        raise ValueError("y must hold counts: whole numbers of 0 or more.")
    if kind == "positive" and (values <= 0).any():
        raise ValueError("y must be positive, as in training.")
    if z is not None and (given := schema.z_cells(z)).rows > 1:
        shared_index([cells, given])
    (variable, still), d = _variable(state, at), len(schema.w_names)
    points = torch.cat(state.points(np.tile(state.units.w.loc, (len(values), 1)), z), 1)
    points[:, list(still)] = points.new_tensor(list(still.values()))
    known = known_of_new(state, known, cells, correlated=False)
    (grid, floor), found, status = _grid(state, variable, limits), [], []
    with isolated(0), torch.no_grad():
        inverter = _Inverter(state, variable, points[:1, :d], level)
        for i, response in enumerate(points.new_tensor(state.units.y.forward(values))):
            own = {name: each[i] for name, each in known.items()}
            numbers, word = inverter.solve(grid.to(points), floor, response, points[i, d:], own)
            found.append(numbers)
            status.append(word)
    words = np.array(status, dtype=str)
    for word, problem in _PROBLEMS.items():
        if (bad := words == word).any():
            message = f"For y = {listed(values[bad].tolist())}, {problem}. See the result's status."
            warn_caller(message)
    loc, scale = variable.scaling
    estimate, lower, upper = loc + scale * np.reshape(found, (-1, 3)).T
    return Inversion(estimate, lower, upper, words)
