"""Checking a normal approximation by importance sampling, and correcting it.

Everything is in coordinates where that approximation is the standard normal. If it fails, mixtures
of Student's t are fitted to the weighted draws, round after round, and all the rounds are pooled
(Cornuet, Marin, Mira and Robert, 2012).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me.core.deconvolution import deconvolve
from pyro_me.posterior.weights import effective_size, pareto_k

FAR = 6.0  # how many times as wide as the normal a few further draws are
FLAT = 0.1  # the sd of the log ratios, for each direction, up to which the normal serves
HIGH_K = 0.7
ENOUGH = 800  # effective draws
ROUNDS = 6
FREEDOM = 6.0


def sobol(count: int, size: int) -> Tensor:
    """`(count, size)` evenly spread points in the unit cube, from the global generator."""
    seed = int(torch.randint(2**31, ()))
    engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=seed)
    return engine.draw(count, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)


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


def _moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    centred = points - (mean := weights @ points)
    return mean, centred.T * weights @ centred


class Pool:
    """Weighted draws of a posterior, from several proposals.

    Args:
        log_density: From `(count, size)` points to the log posterior.
        modes: The mean and the root of a normal at each mode; the first is the standard one.
        count: How many draws each of those gives.
    """

    def __init__(
        self,
        log_density: Callable[[Tensor], Tensor],
        modes: Sequence[tuple[Tensor, Tensor]],
        count: int,
    ) -> None:
        self.log_density, self.modes, self.components = log_density, modes, list[Component]()
        mean, root = modes[0]
        self.points, self.levels = root[:0], mean[:0]
        near = [Component(*mode, False, count // 2 * 2) for mode in modes]
        self._add([*near, Component(mean, FAR * root, True, count // 16 * 2)])

    def _add(self, components: list[Component]) -> None:
        points = torch.cat([each.sample() for each in components])
        self.points = torch.cat([self.points, points])
        self.levels = torch.cat([self.levels, self.log_density(points)])
        self.components += components
        self.log_q = torch.stack([c.log_density(self.points) for c in self.components]).logsumexp(0)
        self.log_weights = self.levels - self.log_q
        self.k = float(pareto_k(self.log_weights[:, None].clamp(min=-1e300)))
        self.ess = float(effective_size(self.log_weights[:, None]))

    def is_reliable(self) -> bool:
        """Whether the weights pass the check of Vehtari, Simpson, Gelman, Yao and Gabry (2024)."""
        return self.k < HIGH_K

    def _both_weights(self) -> tuple[Tensor, Tensor]:
        """Those for the posterior, and those for the standard normal."""
        log_normal = -self.points.square().sum(1) / 2
        return self.log_weights.softmax(0), (log_normal - self.log_q).softmax(0)

    def is_normal(self) -> bool:
        """Whether the posterior is so near the standard normal that its moments describe it."""
        ratios, (weights, own) = self.levels + self.points.square().sum(1) / 2, self._both_weights()
        ratios = ratios.clamp(min=float(ratios[weights.argmax()]) - 30)[:, None]
        spread = float(_moments(ratios, (weights + own) / 2)[1]) ** 0.5
        flat = spread < min(FLAT * self.points.shape[1] ** 0.5, 0.5)
        return len(self.modes) == 1 and self.is_reliable() and flat

    def moments(self) -> tuple[Tensor, Tensor]:
        """The posterior's mean and a root of its covariance, where the weights are good."""
        # What the same draws make of the normal itself is their error, and is taken off.
        (mean, covariance), (off, unit) = (_moments(self.points, w) for w in self._both_weights())
        root = torch.linalg.cholesky(covariance) @ torch.linalg.cholesky(unit).inverse()
        return mean - root @ off, root

    def _tempered(self, least: float) -> Tensor:
        """The weights, flattened until they have so many effective draws."""
        powers = 0.8 ** torch.arange(60).to(self.levels)
        enough = effective_size(self.log_weights[:, None] * powers) >= least
        return (self.log_weights * powers[int((~enough[:-1]).sum())]).softmax(0)

    def spread(self) -> tuple[Tensor, Tensor]:
        """A mean and a root for the posterior, which are usable even if the weights are poor."""
        size = self.points.shape[1]
        mean, covariance = _moments(self.points, self._tempered(4 * size + 20))
        return mean, torch.linalg.cholesky(covariance + 1e-9 * covariance.diagonal().diag())

    def adapt(self, count: int) -> bool:
        """Add rounds of `count` draws until the weights can be trusted. Can they?"""
        size, modes = self.points.shape[1], len(self.modes)
        for number in range(ROUNDS):
            (mean, root), weights = self.spread(), self._tempered(4 * size + 20)
            parts = min(modes + 2, max(modes, int(self.ess / (12 * size))))
            white = torch.linalg.solve(root, (self._picked(weights, 1000) - mean).T).T
            shares, means, covariances = deconvolve(white, torch.full_like(white[:1], 1e-9), parts)
            covariances += 0.02 * torch.eye(size).to(root)
            fitted = zip(shares, means, torch.linalg.cholesky(covariances), strict=True)
            self._add(
                [
                    Component(mean + root @ m, root @ r, True, 2 * math.ceil(count * share / 2))
                    for share, m, r in fitted
                ]
            )
            # Large rounds mean that draws are cheap, and the ends of intervals gain from more.
            wanted = max(ENOUGH, count / 2) if number < ROUNDS // 2 else ENOUGH
            if self.is_reliable() and self.ess >= wanted:
                return True
        return self.is_reliable() and self.ess >= ENOUGH / 2

    def _picked(self, weights: Tensor, count: int) -> Tensor:
        levels = (torch.arange(count) + torch.rand(())).to(weights) / count
        order = self.points[:, 0].argsort()
        found = torch.searchsorted(weights[order].cumsum(0), levels).clamp(max=len(order) - 1)
        return self.points[order[found[torch.randperm(count)]]]

    def resampled(self, count: int) -> Tensor:
        """Equally weighted draws, by systematic resampling."""
        return self._picked(self.log_weights.softmax(0), count)

    def starts(self, count: int) -> Tensor:
        """Points that are spread at least as widely as the posterior, for chains to start at."""
        return self._picked(self._tempered(4 * count), count)
