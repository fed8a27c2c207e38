"""A regression's tables of estimates, with intervals from its posterior draws."""

from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from pyro_me.core.results import posterior_table
from pyro_me.regression import parameters
from pyro_me.regression.average_effects import average_effects
from pyro_me.regression.state import State

if TYPE_CHECKING:
    import pandas as pd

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


def mean_slopes(state: State, deviations: Tensor | None) -> "pd.DataFrame":
    """The derivative of the mean of y, averaged over draws of the rows' true values."""
    return posterior_table(state.schema.w_names, *average_effects(state, deviations))
