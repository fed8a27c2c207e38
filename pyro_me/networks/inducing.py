"""Choosing a sparse Gaussian process's inducing points, without copying any row."""

import torch
from torch import Tensor

from pyro_me.core.deconvolution import deconvolve


def octaves(values: Tensor) -> Tensor:
    """Positive values, rounded to an eighth of a doubling."""
    return ((8 * values.log2()).round() / 8).exp2()


def mixture_samples(points: Tensor, count: int) -> Tensor:
    """Draws from a small Gaussian mixture fitted to the points, a little wider than they are."""
    components = min(4, 1 + len(points) // 100)
    weights, means, covariances = deconvolve(points, torch.full_like(points[:1], 1e-4), components)
    chosen = torch.multinomial(weights, count, replacement=True)
    noise = 1.1 * means.new_empty(count, points.shape[1], 1).normal_()
    return (means[chosen] + (torch.linalg.cholesky(covariances)[chosen] @ noise)[..., 0]).to(points)


def spread_out(points: Tensor, count: int) -> Tensor:
    """`count` of the points, each the furthest from those before it."""
    chosen = [int(points.square().sum(1).argmin())]
    distance = torch.full_like(points[:, 0], torch.inf)
    while len(chosen) < count:
        distance = distance.minimum((points - points[chosen[-1]]).square().sum(1))
        chosen.append(int(distance.argmax()))
    return points[chosen]
