"""The groups' intercepts, and what they add to a prediction."""

from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.core.lattice import lattice
from pyro_me.core.results import coefficient_table
from pyro_me.data import read_cells, shared_index
from pyro_me.data.identifiers import Identifiers
from pyro_me.marginal.nodes import Nodes
from pyro_me.model.covariates import joined
from pyro_me.regression.integrals import Intercepts, NewRows
from pyro_me.regression.state import State
from pyro_me.regression.units import to_numpy

if TYPE_CHECKING:
    import pandas as pd

PARTICLES = 32
# Of the shared unknowns. The more groups there are, the less their uncertainty matters.
MOST_DRAWS, FEWEST_DRAWS, GROUP_DRAWS = 64, 8, 12_800
NEW_GROUPS, WIDER = 16, 1.5  # the means of x that stand for a new group's, and their reach in sds


def _labels(state: State, what: str) -> Identifiers:
    if state.model.groups is None:
        raise ValueError(f"{what}, but this fit has no groups. Pass groups= to me.fit.")
    groups = state.training_data()[0].groups
    assert groups
    return groups


def _moments(state: State, marginal: Nodes) -> Tensor:
    x = joined({name: marginal.true_values(name) for name in marginal.values})
    data = dict(marginal.chunk.model.kwargs)
    y, _ = data.pop("y"), data.pop("context")
    return state.model.law_of_y(x, **data).intercepts(y, marginal.log_weights(blind=True))


@torch.no_grad()
def intercepts(state: State, which: Tensor) -> Intercepts:
    """Those of the groups at these positions."""
    target, found = state.solution.target, []
    count = min(MOST_DRAWS, max(FEWEST_DRAWS, GROUP_DRAWS // target.program.count))
    with isolated(state.seed):
        draws = state.solution.draws(count)
        with target.running():
            for marginal in target.nodes(which, PARTICLES, "lattice"):
                with closing(iter(draws)) as each:  # type: ignore[type-var]
                    drawn = [_moments(state, marginal) for _ in each]
                found.append(torch.stack([_moments(state, marginal), *drawn]))
    means, variances = torch.cat(found, 2).unbind(1)
    return Intercepts(means[0], variances[1:].mean(0), means[1:], draws.deviations)


def effects(state: State) -> "pd.DataFrame":
    """The work of `Fit.group_effects`."""
    labels = _labels(state, "group_effects gives each group's intercept").labels
    found, unit = intercepts(state, torch.arange(len(labels))), state.units.y.scale
    se = (found.variance + found.drawn.var(0)).sqrt()
    return coefficient_table(labels.tolist(), to_numpy(found.mean) * unit, to_numpy(se) * unit)


def _codes(state: State, groups: Any, w: Any) -> np.ndarray:
    rows = state.schema.x_cells(w, "w")
    if groups is None:
        return np.full(rows.rows, -1)
    labels, cells = _labels(state, "groups was given"), read_cells(groups, "groups")
    if len(cells.shape) > 2 or len(cells.columns) != 1:
        raise ValueError(f"groups has shape {cells.shape}. Give one label, or one for each row.")
    if cells.rows != 1:
        shared_index([rows, cells])
    return np.broadcast_to(labels.find(cells), rows.rows).copy()


@torch.no_grad()
def new_rows(state: State, w: Any, z: Tensor, groups: Any) -> NewRows | None:
    """What the subjects and groups of new rows add, given their w as the user has it."""
    context, model = state.units.context, state.model
    if context is None and groups is None:
        return None
    codes = torch.from_numpy(_codes(state, groups, w)).to(z.device)
    assert context
    given, fresh, p = context.of_new(z), codes < 0, len(context.share)
    offsets = given.new_zeros(NEW_GROUPS if p and fresh.any() else 1, given.shape[1])
    if len(offsets) > 1:
        offsets[:, -p:] = WIDER * torch.special.ndtri(lattice(NEW_GROUPS, p))
    log_shares = offsets.square().sum(1) * (WIDER**-2 - 1) / 2
    if model.groups is None:
        return NewRows(given, fresh, offsets, log_shares, None)
    zeros = given.new_zeros(len(codes), dtype=torch.float64)
    found = Intercepts(zeros, zeros + (2 * model.groups.log_sd).exp(), zeros[None], None)
    if not fresh.all():
        if state.rows.subjects and not model.groups.shared:
            raise ValueError(
                "groups names known subjects, but a prediction is for a new true value, and each "
                "group here has only one. Leave groups out. What is known of those subjects is in "
                "fit.true_values() and fit.group_effects()."
            )
        which, place = codes.clamp(min=codes[~fresh].min()).unique(return_inverse=True)
        known = intercepts(state, which.cpu())
        pairs = zip(known[:3], found[:3], strict=True)
        mean, variance, drawn = (own[..., place].where(~fresh, new) for own, new in pairs)
        found = Intercepts(mean, variance, drawn, known.deviations)
        if p:
            given[~fresh, -p:] = context.of_groups(state.rows)[codes[~fresh]].to(given)
    return NewRows(given, fresh, offsets, log_shares, found)
