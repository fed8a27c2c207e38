"""`fit.effect`: the mean prediction over the study's rows, had each of them some value."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.core.tensors import over_draws
from pyro_me.data import choose
from pyro_me.likelihoods.grouped import hermite
from pyro_me.model.terms import ModelTerm
from pyro_me.regression import curves, population
from pyro_me.regression.parameters import ratio_name
from pyro_me.regression.population import Population
from pyro_me.regression.state import State
from pyro_me.regression.survival import hazard_of, read_times
from pyro_me.regression.units import to_numpy
from pyro_me.regression.variables import FitVariable, held

SCALES = ("link", "response")
DRAWN_POINTS = 500  # on which the posterior's spread is worked out; the estimate takes them all
GRID, MOST_VALUES = 50, 10_000
_NODES = 7  # for a random intercept


class Drawn(NamedTuple):
    """An `estimate` at each value, `(m,)`, and its `draws`, `(draws, m)`."""

    estimate: np.ndarray
    draws: np.ndarray


class Standardiser:
    """Averages the prediction over a population in which some columns are changed.

    The terms that do not take those columns are worked out once. Along the first axis of each
    tensor here come the estimate and then its draws.

    Args:
        state: The fit.
        rows: The population.
        columns: Those of x and z that will be changed.
        response: Whether to average the mean of y, and not the predictor.
        time: For times to an event, by when the risk is wanted.
    """

    def __init__(
        self,
        state: State,
        rows: Population,
        columns: Sequence[int],
        response: bool = False,
        time: Any = None,
    ) -> None:
        self.state, self.model, self.columns = state, state.model, list(columns)
        self.d, self.response = len(state.schema.w_names), response
        self.deviations = torch.cat([0 * state.deviations[:1], state.deviations])
        self.uses = {term: term.uses(self.d, self.model.context) for term in self.model.terms}
        self.moving = [term for term, used in self.uses.items() if used & {*columns}]
        self.rows, self.some = rows, rows.thinned(DRAWN_POINTS)
        fixed = [term for term in self.model.terms if term not in self.moving]
        self.rest = self._sum(fixed, rows.points, 1), self._sum(fixed, self.some.points)
        self.sd, self.hazard = None, None
        if response and (groups := self.model.groups) is not None:
            self.sd = self._each(lambda: groups.log_sd.exp())
        if time is not None:
            hazard = hazard_of(state)
            times = rows.points.new_tensor(read_times(hazard, time, None, state.schema.y_unit))
            if len(times) > 2:
                raise ValueError(f"time must be one time, not {time!r:.60}.")
            self.hazard = self._each(lambda: hazard.baseline().between(*times.split(1)))

    def _each(self, function: Any) -> Tensor:
        with isolated(0):
            return over_draws(self.model, self.deviations, function).double().reshape(-1, 1)

    def _sum(self, terms: Iterable[ModelTerm], points: Tensor, count: int | None = None) -> Tensor:
        """Of some terms, `(count, points)`, where either axis may have one entry for all."""
        total, deviations = points.new_zeros(1, 1), self.deviations[:count]
        for term in terms:
            own = points[:, list(self.uses[term])]
            at = points[:1] if (own == own[:1]).all() else points
            x, z = at[:, : self.d], at[:, self.d :]
            drawn = None if count == 1 else deviations
            total = total + curves.term_draws(self.model, term, drawn, x, z)
        return total

    def _mean_of_y(self, eta: Tensor) -> Tensor:
        if self.hazard is not None:
            return -(-self.hazard[: len(eta)] * eta.exp()).expm1()
        return self.model.likelihood.mean(eta)

    def _averaged(self, parts: tuple[Tensor, Tensor], weights: Tensor) -> Tensor:
        offset = self.model.offset.double()
        if not self.response:
            return sum(p[:, 0] if p.shape[1] == 1 else p @ weights for p in parts) + offset
        eta = (parts[0] + parts[1] + offset).expand(-1, len(weights))
        if self.sd is None:
            return self._mean_of_y(eta) @ weights
        sd, rule = self.sd[: len(eta)], hermite(_NODES).T.tolist()
        return sum(share * (self._mean_of_y(eta + t * sd) @ weights) for t, share in rule)  # type: ignore[return-value]

    @torch.no_grad()
    def mean(self, values: Tensor | None, step: float = 0.0) -> Tensor:
        """In standard units, with the columns at `values` or as they were, and then a step on."""
        found = []
        for rows, rest, count in zip((self.rows, self.some), self.rest, (1, None), strict=True):
            points = rows.points.clone()
            points[:, self.columns] = (points[:, self.columns] if values is None else values) + step
            found.append(
                self._averaged((rest, self._sum(self.moving, points, count)), rows.weights)
            )
        (estimate,), drawn = found
        if self.response and self.model.likelihood.response != "real":  # so that it stays positive
            return drawn * (estimate / drawn[0].clamp(min=1e-300))
        return drawn + (estimate - drawn[0])


def rows_for(state: State, needs_x: bool, still: dict[int, float]) -> Population:
    """The study's rows, with some columns held `still`."""
    drawn = needs_x or state.rows.z_absent is not None
    rows = population.with_true_values(state) if drawn else population.as_read(state)
    points = rows.points.clone()
    points[:, list(still)] = points.new_tensor(list(still.values()))
    return Population(points, rows.weights)


def mean_row(state: State, still: dict[int, float]) -> Population:
    """One row, at the mean of each column but for those held `still`."""
    points = state.deviations.new_zeros(1, len(state.schema.w_names) + state.model.context)
    points[:, list(still)] = points.new_tensor(list(still.values()))
    return Population(points, points.new_ones(1))


def _rows(
    state: State, variable: FitVariable, still: dict[int, float], whole: bool, own_values: bool
) -> Population:
    """As few as the answer needs: with `whole` every term counts, and else only the variable's."""
    d, model = len(state.schema.w_names), state.model
    uses = [term.uses(d, model.context) for term in model.terms]
    used = set[int]().union(*(each for each in uses if whole or each & {*variable.columns}))
    free = used - {*still, *([] if own_values else variable.columns)}
    return rows_for(state, min(free) < d, still) if free else mean_row(state, still)


def _check(state: State, response: bool, compared: bool, ratio: bool, time: Any) -> None:
    likelihood = state.model.likelihood
    if (time is not None) != (response and likelihood.response == "time"):
        raise ValueError(
            'time goes with scale="response" for times to an event, which then gives the risk by '
            "that time. Give both, or leave time out."
        )
    if ratio and not compared:
        raise ValueError("A ratio compares two values: give a reference or a step.")
    if ratio and not response and not ratio_name(likelihood):
        raise ValueError(
            f"The {type(likelihood).__name__} likelihood has no ratio on its link scale. For a "
            'ratio of means, pass scale="response".'
        )


def effect(
    state: State,
    variable: FitVariable,
    values: Any,
    reference: Any,
    *,
    step: Any,
    scale: str,
    ratio: bool,
    at: Any,
    time: Any,
) -> tuple[Any, Drawn]:
    """The work of `Fit.effect`: the values, which are None for the rows' own, and the effects."""
    response, compared = choose("scale", scale, SCALES) == "response", reference is not None
    if step is not None and (compared or variable.levels):
        raise ValueError("step is for a numeric variable, in place of a reference. Give one.")
    compared |= step is not None
    _check(state, response, compared, choose("ratio", ratio, (True, False)), time)
    still = held(state, at, variable)
    if values is None and step is None:
        values = variable.levels or variable.grid(rows_for(state, variable.noisy, {}), GRID)
    points: Any = [None] if values is None else variable.read(values, "values")
    if len(points) > MOST_VALUES:
        raise ValueError(f"values has {len(points):,} entries, and the limit is {MOST_VALUES:,}.")
    rows = _rows(state, variable, still, response or not compared, values is None)
    means = Standardiser(state, rows, variable.columns, response, time)

    def at_each(points: Any, step: float = 0.0) -> np.ndarray:
        found = state.response(torch.stack([means.mean(each, step) for each in points], 1))
        if not np.isfinite(found[0]).all():
            raise ValueError(
                f"The model is not defined at some of these values of {variable.name}."
            )
        return found

    if step is not None:
        if len(size := variable.numbers(step, "step")) > 1:
            raise ValueError(f"step must be one number, not {step!r:.60}.")
        found, base = at_each(points, (size / variable.scaling[1]).item()), at_each(points)
    elif compared:
        if len(against := variable.read(reference, "reference")) not in (1, len(points)):
            raise ValueError("reference must be one value, or one for each of values.")
        found, base = at_each(points), at_each(against)
    else:
        found, base = at_each(points), np.zeros(1)
    if ratio and response and (base[0] <= 0).any():
        raise ValueError(
            "The mean of y is not positive there, so it has no ratio. Leave ratio out."
        )
    found = (found / base if response else np.exp(found - base)) if ratio else found - base
    return values, Drawn(found[0], found[1:])


def along(state: State, variable: FitVariable, values: Any, still: dict[int, float]) -> Drawn:
    """The mean predictor at each value; for a fit without its rows, that of their mean."""
    rows = mean_row(state, still) if state.table is None else rows_for(state, True, still)
    means = Standardiser(state, rows.thinned(population.POINTS), variable.columns)
    found = torch.stack([means.mean(each) for each in variable.read(values, "values")], 1)
    drawn = state.units.y.inverse(to_numpy(found))
    return Drawn(drawn[0], drawn[1:])
