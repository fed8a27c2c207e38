"""How well importance sampling stands in for each row's posterior."""

import math

import torch
from torch import Tensor

from pyro_me.marginal.target import Target

PARTICLES = 256


def effective_size(log_weights: Tensor) -> Tensor:
    """1 / Σ v² for normalised weights v, from `(particles, rows)` to `(rows,)`.

    Example:
        >>> effective_size(torch.zeros(4, 1))
        tensor([4.])
    """
    return log_weights.softmax(0).square().sum(0).reciprocal().nan_to_num(0.0)


def _pareto_shape(excess: Tensor) -> Tensor:
    """The generalised Pareto shape of each line of ascending, positive `(rows, tail)` values.

    This is the estimator of Zhang and Stephens (2009) with PSIS's weak prior. Pyro and ArviZ have
    it for one row at a time, which is too slow for a large table.
    """
    tail = excess.shape[1]
    points = 30 + math.isqrt(tail)
    grid = 1 - (points / (torch.arange(points).to(excess) + 0.5)).sqrt()
    theta = 1 / excess[:, -1:] + grid / (3 * excess[:, int(tail / 4 - 0.5), None])
    shapes = (-theta[..., None] * excess[:, None]).log1p_().mean(-1)
    profile = tail * ((-theta / shapes).log() - shapes - 1)
    best = (theta * profile.nan_to_num(-math.inf).softmax(1)).sum(1, keepdim=True)
    return ((-best * excess).log1p().sum(1) + 5) / (tail + 10)


def pareto_k(log_weights: Tensor) -> Tensor:
    """The shape k of the weights' upper tail, from independent `(particles, rows)` to `(rows,)`.

    The Pareto fit is blind to scale, so it can find a heavy tail among weights that differ by one
    percent. In a real tail of shape k, the mean of log(weight / threshold) is also k (Hill's
    estimator), and in flat weights it is near 0. So k is capped at twice that mean.
    """
    particles = len(log_weights)
    tail = math.ceil(min(particles / 5, 3 * math.sqrt(particles)))
    top = log_weights.T.topk(tail + 1).values.flip(1).double()
    weights = (top - top[:, -1:]).exp()
    shape = _pareto_shape((weights[:, 1:] - weights[:, :1]).clamp(min=1e-100))
    hill = (top[:, 1:] - top[:, :1]).mean(1)
    return shape.fmin(2 * hill).nan_to_num(math.inf, posinf=math.inf)


@torch.no_grad()
def weight_diagnostics(target: Target, index: Tensor, particles: int = PARTICLES) -> Tensor:
    """The effective sample size and the Pareto k of these rows, `(2, rows)`, from fresh draws."""
    with target.running():
        each = (
            marginal.log_weights() for marginal in target.nodes(index, particles, "independent")
        )
        pieces = [torch.stack([effective_size(w).double(), pareto_k(w)]) for w in each]
    return target.program.picked(pieces, index, 1).cpu()
