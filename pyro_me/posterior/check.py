"""Checking an approximation against the density by importance sampling, and correcting it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me.posterior.approximation import Approximation
from pyro_me.posterior.found import DRAWS, Posterior, standard_normals
from pyro_me.posterior.ridge import along_ridge
from pyro_me.posterior.weights import effective_size, pareto_k

FAR = 6.0  # how many times as wide as the normal a few further draws are
FREEDOM = 4.0
FLAT = 0.1  # the sd of the log ratios, for each direction, up to which the normal serves
HIGH_K = 0.7  # of Vehtari, Simpson, Gelman, Yao and Gabry (2024)
ENOUGH = 800  # effective draws
FIRST_WORK, BATCH_WORK = 2**19, 2**21  # densities behind the first look, and each further batch
BATCHES, BATCH = 6, 512  # the most, and the fewest draws in each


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


class Weighing:
    """Weighted draws of a posterior, in an approximation's coordinates.

    Args:
        first: The approximation, which has no kernel.
        budget: The densities that may be spent.

    Attributes:
        k: The Pareto shape of the weights.
        ess: Their effective number.
    """

    def __init__(self, first: Approximation, budget: float) -> None:
        self.first, self.components = first, list[Component]()
        self._limit, (mean, root, _) = first.target.work + budget, first.peaks[0]
        self.points, self.levels = root[:0], mean[:0]
        count = max(32, 4 * first.size, min(256, FIRST_WORK // first.density.size))
        near = [Component(peak.mean, peak.root, False, count // 2 * 2) for peak in first.peaks]
        self._add([*near, Component(mean, FAR * root, True, count // 16 * 2)])

    @property
    def share(self) -> float:
        """Of the draws that are effective."""
        return self.ess / len(self.points)

    def _add(self, components: list[Component]) -> None:
        points = torch.cat([each.sample() for each in components])
        self.points = torch.cat([self.points, points])
        self.levels = torch.cat([self.levels, self.first.levels(points)])
        self.components += components
        self.log_q = torch.stack([c.log_density(self.points) for c in self.components]).logsumexp(0)
        self.log_weights = self.levels - self.log_q
        self.k = float(pareto_k(self.log_weights[:, None].clamp(min=-1e300)))
        self.ess = float(effective_size(self.log_weights[:, None]))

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
        return len(self.first.peaks) == 1 and self.k < HIGH_K and flat

    def moments(self) -> tuple[Tensor, Tensor]:
        """The posterior's mean and a root of its covariance, where the weights are good."""
        # What the same draws make of the normal itself is their error, and is taken off.
        (mean, covariance), (off, unit) = (_moments(self.points, w) for w in self._both_weights())
        root = torch.linalg.cholesky(covariance) @ torch.linalg.cholesky(unit).inverse()
        return mean - root @ off, root

    def _tempered(self, least: float, among: Tensor | None = None) -> Tensor:
        """The weights of some draws, flattened until they have so many effective ones."""
        logs = self.log_weights if among is None else self.log_weights.where(among, -math.inf)
        logs, powers = logs.clamp(min=-1e300), 0.8 ** torch.arange(60).to(self.levels)
        enough = effective_size(logs[:, None] * powers) >= least
        return (logs * powers[int((~enough[:-1]).sum())]).softmax(0)

    def _enlarged(self) -> bool:
        """Draw from wider laws until enough are effective, if that is cheaper than chains."""
        first = self.first
        if ridge := along_ridge(first, (self._limit - first.target.work) / 2):
            each = max(4 * first.size, 2 * ENOUGH // len(ridge)) // 2 * 2
            self._add([Component(*law, False, each) for law in ridge])
        for _ in range(BATCHES):
            count = min(max(BATCH_WORK // first.density.size, BATCH), 2 * ENOUGH)
            if first.density.cost(count) > (self._limit - first.target.work) / 2:
                break
            # A skewed posterior's mass is not where its mode is.
            nearest, laws = first.nearest_peak(self.points), []
            for number, peak in enumerate(first.peaks):
                weights = self._tempered(8 * first.size + 20, nearest == number)
                mean, covariance = _moments(self.points, weights)
                laws.append(
                    (mean, torch.linalg.cholesky(covariance + 1e-3 * peak.root @ peak.root.T))
                )
            self._add([Component(*law, True, count // len(laws) // 2 * 2) for law in laws])
            # Where a batch costs more than it should, half as many will do.
            if (
                self.ess >= ENOUGH / (1 + (count * first.density.size > BATCH_WORK))
                and self.k < HIGH_K
            ):
                break
        return self.ess >= ENOUGH / 2 and self.k < HIGH_K

    def corrected(self) -> Posterior | None:
        """The posterior, if the weights can be trusted."""
        first = self.first
        if not self.is_normal() and self._enlarged():
            t = self._picked(self.log_weights.softmax(0), DRAWS)
            figures = f"Pareto k {self.k:.2f}, ESS {self.ess:,.0f}"
            method = f"importance sampling; passed its check ({figures})"
            return Posterior(first.deviations(t), method, first.problems(t))
        if len(first.peaks) > 1 or self.k >= HIGH_K or not (self.is_normal() or self.share > 1 / 3):
            return None
        mean, root = self.moments()
        t = mean + standard_normals(DRAWS, first.size).to(root) @ root.T
        method = (
            f"normal, corrected by importance sampling; passed its check (Pareto k {self.k:.2f})"
        )
        return Posterior(first.deviations(t), method)

    def _picked(self, weights: Tensor, count: int) -> Tensor:
        levels = (torch.arange(count) + torch.rand(())).to(weights) / count
        order = self.points[:, 0].argsort()
        found = torch.searchsorted(weights[order].cumsum(0), levels).clamp(max=len(order) - 1)
        return self.points[order[found[torch.randperm(count)]]]

    def starts(self, count: int) -> Tensor:
        """Points that are spread at least as widely as the posterior, for chains to start at."""
        return self._picked(self._tempered(4 * count), count)
