"""The derivative of the mean of y by each column of x, averaged over the rows' true values."""

import numpy as np
import torch
from torch import Tensor, nn

from pyro_me.core.isolation import isolated
from pyro_me.core.tensors import over_draws
from pyro_me.likelihoods import Ordinal
from pyro_me.marginal.reweighting import take
from pyro_me.marginal.slopes import wide_guides
from pyro_me.model.regression import RegressionModel
from pyro_me.networks.basis import Basis
from pyro_me.regression import curves, integrals
from pyro_me.regression.state import State
from pyro_me.regression.units import to_numpy

POINTS, DRAWS = 1000, 1000  # the true values and the posterior draws behind an interval
# With many columns, intervals are narrow beside the spread of the rows' slopes, so the estimate
# takes more rows, on fewer particles each.
WIDE_POINTS, WIDE_PARTICLES = 20_000, 8
AT_ONCE, WORK = 2**22, 2**28  # numbers in the shifted points: at a time, and in all


def _true_values(state: State) -> tuple[Tensor, Tensor]:
    """A draw of x for each of some rows, and their z."""
    target = state.solution.target
    if wide_guides(target) and not (state.rows.units or state.rows.weights is not None):
        index = target.program.sample(WIDE_POINTS).repeat(max(1, WIDE_POINTS // 2 // state.size))
        with target.running(), torch.no_grad():
            each = target.nodes(index, WIDE_PARTICLES)
            x = torch.cat([nodes.draw(nodes.log_weights())["x"] for nodes in each])
        if x.shape[1] == state.rows.w.shape[1]:
            return x.double(), state.rows.z[index].double()
    rows = state.rows.representative(POINTS)
    count = rows.units.count if rows.units else len(rows)
    rows = rows.of_units(torch.arange(count).repeat(POINTS // len(rows)))
    chunks = (drawn for _, drawn in integrals.weighted_chunks(state.model, state.guide, rows))
    x = torch.cat([take(e.x, torch.multinomial(e.weights.T, 1).T)[0] for e in chunks])
    return rows.in_order(x).double(), rows.z.double()


@torch.no_grad()
def _linear_changes(state: State, deviations: Tensor, x: Tensor, z: Tensor) -> Tensor:
    """Those of the mean slopes, `(draws, d)`, to first order. No row's own slope is drawn."""
    model, (n, d), found = state.model, x.shape, []
    step = curves.difference_step(model)
    x, z = (each[: max(100, min(POINTS, WORK // d**2))].to(model.offset) for each in (x, z))
    n, axes = len(x), step * torch.eye(d).to(x)
    for shifts in axes.split(max(1, AT_ONCE // (2 * n * d))):
        points = torch.cat([x[:, None] + shifts, x[:, None] - shifts])  # (2 n, columns, d)
        given = z.repeat(2, 1)[:, None].expand(-1, len(shifts), -1)
        with torch.enable_grad():
            eta = model.predictor(points, given).detach().requires_grad_()
            (factors,) = torch.autograd.grad(model.likelihood.mean(eta).sum(), eta)
        factors = torch.cat([factors[:n], -factors[n:]]) / (2 * step * n)
        slopes = curves.predictor_gradients(model, points, given, factors).double()
        found.append(deviations[:, : slopes.shape[1]] @ slopes.T)
    return torch.cat(found, 1) + _by_cuts(model, deviations, x, z)


def _by_cuts(model: RegressionModel, deviations: Tensor, x: Tensor, z: Tensor) -> Tensor | float:
    """What the draws of an ordinal y's cuts add to those changes."""
    if not isinstance(model.likelihood, Ordinal):
        return 0.0
    cuts = model.likelihood.cuts().double()
    above = (curves.predictor(model, x, z)[:, None] - cuts).sigmoid()
    shares = nn.functional.normalize(above * (1 - above), p=1)  # each cut's, of a row's slope
    gradient = (shares * (2 * above - 1)).T @ curves.derivative(model, x, z).double() / len(x)
    return (over_draws(model, deviations, model.likelihood.cuts).double() - cuts) @ gradient


def average_effects(
    state: State, deviations: Tensor | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The estimates `(d,)` in the user's units, and their draws under any `deviations`."""
    model, unit = state.model, state.units.y.scale / state.units.w.scale
    with isolated(state.seed), torch.inference_mode(False):
        x, z = _true_values(state)
        slopes = curves.derivative(model, x, z)
        if model.is_parametric:  # at the edge of a formula's domain, the slope may be infinite
            steps = curves.difference_step(model) * torch.eye(x.shape[1]).to(x)
            for step in (*steps, *-steps):
                slopes[curves.predictor(model, x + step, z).isnan()] = torch.nan
        estimate = slopes.nanmean(0)
        if deviations is None:
            return to_numpy(estimate) * unit, None
        some, picked = deviations[:: max(1, len(deviations) // DRAWS)], torch.randperm(len(x))
        x, z = x[picked[:POINTS]], z[picked[:POINTS]]
        flexible = not (model.is_parametric or isinstance(model.network, Basis))
        if model.is_linearised and (flexible or len(picked) > POINTS):
            drawn = estimate + _linear_changes(state, some, x, z)
            # The true values are draws too.
            drawn += torch.randn_like(drawn) * slopes.std(0) / min(len(slopes), state.size) ** 0.5
        else:
            drawn = curves.derivative_draws(model, some, x, z).nanmean(1)
    return to_numpy(estimate) * unit, to_numpy(drawn) * unit
