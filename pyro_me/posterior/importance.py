"""Importance sampling of any log density, from a mixture that grows batch by batch."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me.posterior.weights import effective_size

FREEDOM = 4.0


def sobol(count: int, size: int) -> Tensor:
    """`(count, size)` evenly spread points in the unit cube, from the global generator."""
    seed = int(torch.randint(2**31, ()))
    engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=seed)
    return engine.draw(count, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)


def moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of `(count, size)` points, under weights that sum to 1."""
    centred = points - (mean := weights @ points)
    return mean, centred.T * weights @ centred


class Component(NamedTuple):
    """A normal with this `mean` and `root`, or if `heavy` a Student's t, and its `draws`."""

    mean: Tensor
    root: Tensor
    heavy: bool
    draws: int

    def sample(self) -> Tensor:
        """In opposite pairs."""
        from scipy.special import chdtri

        levels = sobol(self.draws // 2, len(self.mean) + 1)
        noise = torch.special.ndtri(levels[:, 1:])
        if self.heavy:
            noise /= torch.from_numpy(chdtri(FREEDOM, levels[:, :1].numpy()) / FREEDOM).sqrt()
        return self.mean + torch.cat([noise, -noise]).to(self.mean) @ self.root.T

    def log_density(self, points: Tensor) -> Tensor:
        """Times `draws`."""
        size, white = len(self.mean), torch.linalg.solve(self.root, (points - self.mean).T)
        squares = white.square().sum(0)
        height = math.log(self.draws) - torch.linalg.slogdet(self.root)[1]
        if not self.heavy:
            return height - squares / 2
        power = (FREEDOM + size) / 2
        height += math.lgamma(power) - math.lgamma(FREEDOM / 2) - size / 2 * math.log(FREEDOM / 2)
        return height - power * (squares / FREEDOM).log1p()

    def fitted(self, points: Tensor, weights: Tensor, trust: tuple[float, float]) -> "Component":
        """Moved towards the moments of weighted points, as far as those can be trusted.

        `trust` is the effective points a dimension that get half a say in the mean, and in the
        covariance.
        """
        mean, covariance = moments(points, weights)
        doubt = weights.square().sum() * len(mean)
        mean = self.mean.lerp(mean, 1 / (1 + trust[0] * doubt))
        covariance = (self.root @ self.root.T).lerp(covariance, 1 / (1 + trust[1] * doubt))
        return self._replace(mean=mean, root=torch.linalg.cholesky(covariance))


class ImportanceSample:
    """Weighted draws, each taken to come from the mixture of all the components so far.

    Args:
        density: From `(count, size)` points to their log density.
        components: The first batch.

    Attributes:
        points: `(count, size)`.
        levels: Their log density.
        log_q: That under the mixture, up to a constant.
        log_weights: The difference.
        ess: The effective number of points.
    """

    def __init__(self, density: Callable[[Tensor], Tensor], components: list[Component]) -> None:
        self.density, self.components = density, list[Component]()
        self.points, self.levels = components[0].root[:0], components[0].mean[:0]
        self.add(components)

    def add(self, components: list[Component]) -> None:
        points = torch.cat([each.sample() for each in components])
        self.points = torch.cat([self.points, points])
        self.levels = torch.cat([self.levels, self.density(points)])
        self.components += components
        self.log_q = torch.stack([c.log_density(self.points) for c in self.components]).logsumexp(0)
        self.log_weights = (self.levels - self.log_q).clamp(min=-1e300)
        self.ess = float(effective_size(self.log_weights[:, None]))

    def tempered(self, least: float, among: Tensor | None = None) -> Tensor:
        """The weights of some points, flattened until they have so many effective ones."""
        logs = self.log_weights if among is None else self.log_weights.where(among, -1e300)
        powers = 0.8 ** torch.arange(60).to(logs)
        enough = effective_size(logs[:, None] * powers) >= least
        return (logs * powers[int((~enough[:-1]).sum())]).softmax(0)

    def resampled(self, weights: Tensor, count: int) -> Tensor:
        """The positions of so many equally weighted points, in a random order."""
        levels = (torch.arange(count) + torch.rand(())).to(weights) / count
        order = self.points[:, 0].argsort()
        found = torch.searchsorted(weights[order].cumsum(0), levels).clamp(max=len(order) - 1)
        return order[found[torch.randperm(count)]]
