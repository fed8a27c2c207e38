"""`fit.density`: the law of x, averaged over whatever it depends on and was not given."""

from typing import Any

import numpy as np
import torch

from pyro_me.core.isolation import isolated
from pyro_me.priors import GivenErrorSize
from pyro_me.regression import integrals
from pyro_me.regression.law_of_x import contexts_over_sizes
from pyro_me.regression.state import State
from pyro_me.regression.units import to_numpy

_ROWS = 256


def density(state: State, x: Any, z: Any) -> np.ndarray:
    """The work of `Fit.density`."""
    model, context = state.model, state.units.context
    if model.prior is None:
        raise ValueError(
            "A fit with a Berkson error learns no density of x, which is w plus the error. "
            "See true_values()."
        )
    x, z = state.new_points(x, z)
    if state.schema.assigned:
        raise ValueError(
            "This fit learns no density of the columns with a Berkson error, which are their set "
            "values plus that error. See true_values()."
        )
    if z is not None and model.imputation is not None:
        raise ValueError(
            "The law of x is not given the columns of z that have gaps, so there is no density at "
            "one z. Leave z out, for the density over all the rows."
        )
    at, given = (each.to(state.units.dtype) for each in state.points(x, z, warn=False))
    q, given = given.shape[1], context.of_new(given) if context else given
    with isolated(0):
        if isinstance(model.prior, GivenErrorSize):
            rows = state.rows.measured()
            unbent = rows.z.shape[1] + rows.w.shape[1]
            each = model.given(rows.w, rows.z, rows.error)[:, -unbent:]
            contexts = contexts_over_sizes(rows, each, None if z is None else given)
        elif z is None and given.shape[1]:
            rows = state.rows.measured().representative(_ROWS)
            contexts = model.given(rows.w, rows.z, rows.error)[:, None, -rows.z.shape[1] :]
        else:
            contexts = given[None]
        if z is not None and given.shape[1] > q:  # over the groups
            of_groups = state.rows.measured().z[:, None, q:]
            contexts = contexts.repeat(max(1, _ROWS // len(contexts)), 1, 1)
            picked = torch.randint(len(of_groups), (len(contexts),))
            contexts[..., q : given.shape[1]] = of_groups[picked]
        found = integrals.density(model, at, model.bent(contexts))
    return to_numpy(found) / state.units.w.scale.prod()
