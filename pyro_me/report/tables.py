"""A regression's tables of estimates, with intervals from its posterior draws."""

from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.core.results import posterior_table
from pyro_me.marginal.reweighting import take
from pyro_me.regression import curves, integrals, parameters
from pyro_me.regression.state import State
from pyro_me.regression.units import to_numpy

if TYPE_CHECKING:
    import pandas as pd

_SAMPLE, _DRAWS = 1000, 1000  # the true values and the posterior draws behind a mean slope
_MOST_LEVELS = 100  # combinations of categories that get a slope each


def ratios(state: State, table: "pd.DataFrame") -> "pd.DataFrame":
    """exp of the effects in a table of parameters. A standard error does not carry over."""
    effects = parameters.names(state, parameters.W, parameters.Z, parameters.PRODUCT)
    with np.errstate(over="ignore"):
        return table.loc[effects].drop(columns="se").apply(np.exp)


def slopes(state: State, deviations: Tensor | None) -> "pd.DataFrame":
    """A line's slopes. Under `by`, one for each level of its categories, and any product terms."""
    schema, model, keys = state.schema, state.model, parameters.keys(state)
    varying = [t for t in schema.terms if schema.z_names.index(t.names[0]) in model.by]
    factors = [term for term in varying if term.levels]
    if np.prod([len(term.levels or ()) for term in factors]) > _MOST_LEVELS:
        factors = []
    rows: dict[str, list[parameters.Key]] = {}  # the parameters that sum to each
    for name in schema.w_names:
        for levels in product(*(term.levels or () for term in factors)):
            at = [f"{term.name}[{level}]" for term, level in zip(factors, levels, strict=True)]
            label = f"{name} at {', '.join(at)}" if at else name
            rows[label] = [(parameters.W, name), *((parameters.PRODUCT, f"{name}:{a}") for a in at)]
        for column in (each for term in varying if term not in factors for each in term.names):
            rows[f"{name}:{column}"] = [(parameters.PRODUCT, f"{name}:{column}")]
    if model.z_inside:
        rows |= {name: [(parameters.Z, name)] for name in schema.z_names}
    sums = np.array([[key in terms for terms in rows.values()] for key in keys])
    drawn = None if deviations is None else parameters.draws(state, deviations) @ sums
    return posterior_table(list(rows), parameters.estimates(state) @ sums, drawn)


def _draw(drawn: integrals.Weighted) -> Tensor:
    return take(drawn.x, torch.multinomial(drawn.weights.T, 1).T)[0]


def mean_slopes(state: State, deviations: Tensor | None) -> "pd.DataFrame":
    """The derivative of the mean of y, averaged over draws of the rows' true values."""
    model, unit, drawn = state.model, state.units.y.scale / state.units.w.scale, None
    with isolated(state.seed):
        rows = state.rows.representative(_SAMPLE)
        count = rows.units.count if rows.units else len(rows)
        rows = rows.of_units(torch.arange(count).repeat(_SAMPLE // len(rows)))
        chunks = integrals.weighted_chunks(model, state.guide, rows)
        x, z = (
            rows.in_order(torch.cat([_draw(each) for _, each in chunks])).double(),
            rows.z.double(),
        )
        slopes = curves.derivative(model, x, z)
        if model.is_parametric:  # at the edge of a formula's domain, the slope may be infinite
            steps = curves.difference_step(model) * torch.eye(x.shape[1]).to(x)
            for step in (*steps, *-steps):
                slopes[curves.predictor(model, x + step, z).isnan()] = torch.nan
        estimate = to_numpy(slopes.nanmean(0)) * unit
        if deviations is not None:
            some = deviations[:: max(1, len(deviations) // _DRAWS)]
            drawn = to_numpy(curves.derivative_draws(model, some, x, z).nanmean(1)) * unit
    return posterior_table(state.schema.w_names, estimate, drawn)
