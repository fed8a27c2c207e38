"""The posterior of a model with Gaussian processes, averaged over their hyperparameters."""

import torch
from torch import Tensor

from pyro_me.core.tensors import flatten
from pyro_me.marginal.target import Target
from pyro_me.posterior import laplace
from pyro_me.posterior.found import Posterior, draw_count, standard_normals
from pyro_me.posterior.hamiltonian import Dice
from pyro_me.posterior.hyperparameters import Walk
from pyro_me.posterior.surrogate import Kernels, Surrogate
from pyro_me.training.objective import Objective

PARTICLES, MOST_ROWS = 32, 100_000
WIDE = 100  # weights, from which the evidence is costly
METHOD = "normal given the kernel, averaged over its hyperparameters; not checked"


def without_kernels(kernels: Kernels, precision: Tensor) -> Tensor:
    """The precision less the standard normal prior of the kernels' weights."""
    return precision.index_put((kernels.where,) * 2, precision.new_tensor(-1.0), accumulate=True)


def surrogate_at_estimate(target: Target, kernels: Kernels, precision: Tensor) -> Surrogate:
    """Training has converged, so the likelihood's gradient balances that of the priors."""
    natural = precision.new_zeros(len(precision)).index_put((kernels.where,), kernels.weights)
    return Surrogate(kernels, without_kernels(kernels, precision), natural)


def _surrogate(target: Target, kernels: Kernels, precision: Tensor) -> Surrogate:
    """The balance says little of directions that the fitted kernel all but rules out."""
    if (rows := target.program.count) > MOST_ROWS:
        return surrogate_at_estimate(target, kernels, precision)
    tensors = list[Tensor](basis.weights for basis in kernels.bases)
    with kernels.without_priors():
        objective = Objective(
            target, list(target.marginals(torch.arange(rows), PARTICLES)), tensors
        )
        slope = -objective.gradient(flatten(tensors).detach())
    natural = precision.new_zeros(len(precision)).index_put((kernels.where,), slope)
    return Surrogate(kernels, without_kernels(kernels, precision), natural)


def posterior(target: Target, precision: Tensor) -> Posterior:
    """A mixture of normals, one for each draw of the hyperparameters.

    It is centred on the estimate. Training averages the likelihood over the weights, and so finds
    their mean better than its expansion at one point does.
    """
    kernels = Kernels.of(target)
    surrogate = _surrogate(target, kernels, precision)
    chains, moves = (5, 5) if len(kernels.where) > WIDE else (20, 12)
    states = kernels.starts(chains, finer=False)
    walk, level, kept = Walk(surrogate, states[:1]), surrogate.log_evidence(states), []
    dice = Dice(chains)
    for _ in range(5):
        states, level = walk.moved(states, level, moves, dice)
        kept.append(states)
    given = surrogate.given(torch.cat(kept[1:]))
    noise = standard_normals(draw_count(len(precision)), len(precision)).to(precision)
    noise = noise.view(2, -1, len(precision))[:, : len(noise) // 2 // (4 * chains) * 4 * chains]
    draws = given.at(noise.reshape(-1, 4 * chains, len(precision))).flatten(0, 1)
    return Posterior(laplace.followed(target, precision, draws - draws.mean(0)), METHOD)
