"""The posterior of a model with Gaussian processes, averaged over their hyperparameters."""

import torch
from torch import Tensor

from pyro_me.marginal.outside import outside_gradient
from pyro_me.marginal.scores import scores
from pyro_me.marginal.target import Target
from pyro_me.posterior import laplace
from pyro_me.posterior.found import Posterior, draw_count, standard_normals
from pyro_me.posterior.hamiltonian import Dice
from pyro_me.posterior.hyperparameters import Walk
from pyro_me.posterior.surrogate import LEAST_INFORMATION, Kernels, Surrogate

PARTICLES, MOST_ROWS = 32, 100_000
WIDE = 100  # weights, from which the evidence is costly
LEAST_SHARE = 0.2  # so that one row alone gives a standardised score of at most √5
METHOD = "normal given the kernel, averaged over its hyperparameters; not checked"


def without_kernels(kernels: Kernels, precision: Tensor) -> Tensor:
    """The precision less the standard normal prior of the kernels' weights."""
    return precision.index_put((kernels.where,) * 2, precision.new_tensor(-1.0), accumulate=True)


def surrogate_at_estimate(target: Target, kernels: Kernels, precision: Tensor) -> Surrogate:
    """Training has converged, so the likelihood's gradient balances that of the priors."""
    natural = precision.new_zeros(len(precision)).index_put((kernels.where,), kernels.weights)
    return Surrogate(kernels, without_kernels(kernels, precision), natural)


def missed_information(expected: Tensor, observed: Tensor) -> Tensor:
    """What to add to an information so that no direction has under a fifth of the `observed`.

    The expected one is simulated. Where only a row or two bear on a direction it can be far below
    their squared scores, and the quadratic then promises a gain that the likelihood lacks.
    """
    sizes, axes = torch.linalg.eigh(expected)
    sizes = sizes.clamp(min=LEAST_INFORMATION).sqrt()
    ratios, turns = torch.linalg.eigh((axes / sizes).T @ observed @ (axes / sizes))
    directions = axes * sizes @ turns
    return directions * (LEAST_SHARE * ratios - 1).relu() @ directions.T


def slope_and_scatter(target: Target, kernels: Kernels) -> tuple[Tensor, Tensor]:
    """By the kernels' weights: the gradient of all but their prior, and the scores' outer products.

    The gradient is more than the sum of the scores where the curve is used outside the plate.
    """
    tensors = list[Tensor](basis.weights for basis in kernels.bases)
    left = target.program.count
    slope, scatter = torch.zeros_like(kernels.weights), torch.zeros_like(kernels.root)
    for marginal in target.marginals(torch.arange(left), PARTICLES):
        table = scores(target, marginal, tensors)[0][:left].double()  # the last may wrap around
        slope, scatter, left = slope + table.sum(0), scatter + table.T @ table, left - len(table)
    return slope + outside_gradient(target, marginal, tensors), scatter


def _surrogate(target: Target, kernels: Kernels, precision: Tensor) -> Surrogate:
    """The balance says little of directions that the fitted kernel all but rules out."""
    if target.program.count > MOST_ROWS:
        return surrogate_at_estimate(target, kernels, precision)
    own, (slope, observed) = kernels.where, slope_and_scatter(target, kernels)
    natural = precision.new_zeros(len(precision)).index_put((own,), slope)
    precision = without_kernels(kernels, precision)
    inverse = torch.linalg.inv(kernels.root)  # from the weights to f at the inducing points
    both = (inverse.T @ each @ inverse for each in (precision[own][:, own], observed))
    precision[own[:, None], own] += kernels.root.T @ missed_information(*both) @ kernels.root
    return Surrogate(kernels, precision, natural)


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
