"""Checking an approximation against the density by importance sampling, and correcting it."""

import torch
from torch import Tensor

from pyro_me.posterior.approximation import Approximation
from pyro_me.posterior.found import DRAWS, Posterior, standard_normals
from pyro_me.posterior.importance import Component, ImportanceSample, moments
from pyro_me.posterior.ridge import along_ridge
from pyro_me.posterior.sampling import LOW_ESS
from pyro_me.posterior.weights import pareto_k

FAR = 6.0  # how many times as wide as the normal a few further draws are
FLAT = 0.1  # the sd of the log ratios, for each direction, up to which the normal serves
HIGH_K = 0.7  # of Vehtari, Simpson, Gelman, Yao and Gabry (2024)
ENOUGH = 800  # effective draws
FIRST_WORK, BATCH_WORK = 2**19, 2**21  # densities behind the first look, and each further batch
BATCHES, BATCH = 6, 512  # the most, and the fewest draws in each
TRUST = 0.0, 1.0  # see `Component.fitted`: a skewed posterior's mass is not where its mode is


class Weighing(ImportanceSample):
    """Weighted draws of a posterior, in an approximation's coordinates.

    Args:
        first: The approximation, which has no kernel.
        budget: The densities that may be spent.
    """

    def __init__(self, first: Approximation, budget: float) -> None:
        self.first, self._limit, (mean, root, _) = first, first.target.work + budget, first.peaks[0]
        count = max(32, 4 * first.size, min(256, FIRST_WORK // first.density.size))
        near = [Component(peak.mean, peak.root, False, count // 2 * 2) for peak in first.peaks]
        super().__init__(first.levels, [*near, Component(mean, FAR * root, True, count // 16 * 2)])

    @property
    def share(self) -> float:
        """Of the draws that are effective."""
        return self.ess / len(self.points)

    @property
    def k(self) -> float:
        """The Pareto shape of the weights."""
        return float(pareto_k(self.log_weights[:, None]))

    @property
    def is_usable(self) -> bool:
        """Whether draws that followed the posterior are worth as much as is asked of chains."""
        followed = len(self.components) > len(self.first.peaks) + 1
        return followed and self.k < HIGH_K and self.ess >= LOW_ESS

    def _both_weights(self) -> tuple[Tensor, Tensor]:
        """Those for the posterior, and those for the standard normal."""
        log_normal = -self.points.square().sum(1) / 2
        return self.log_weights.softmax(0), (log_normal - self.log_q).softmax(0)

    def is_normal(self) -> bool:
        """Whether the posterior is so near the standard normal that its moments describe it."""
        ratios, (weights, own) = self.levels + self.points.square().sum(1) / 2, self._both_weights()
        ratios = ratios.clamp(min=float(ratios[weights.argmax()]) - 30)[:, None]
        spread = float(moments(ratios, (weights + own) / 2)[1]) ** 0.5
        flat = spread < min(FLAT * self.points.shape[1] ** 0.5, 0.5)
        return len(self.first.peaks) == 1 and self.k < HIGH_K and flat

    def _corrected_normal(self) -> tuple[Tensor, Tensor]:
        """The posterior's mean and a root of its covariance, where the weights are good."""
        # What the same draws make of the normal itself is their error, and is taken off.
        (mean, covariance), (off, unit) = (moments(self.points, w) for w in self._both_weights())
        root = torch.linalg.cholesky(covariance) @ torch.linalg.cholesky(unit).inverse()
        return mean - root @ off, root

    def _enlarged(self) -> bool:
        """Draw from wider laws until enough are effective, if that is cheaper than chains."""
        first = self.first
        count = min(max(BATCH_WORK // first.density.size, BATCH), 2 * ENOUGH)
        # Where a batch costs more than it should, half as many will do.
        enough = ENOUGH // 2 if count * first.density.size > BATCH_WORK else ENOUGH
        if ridge := along_ridge(first, (self._limit - first.target.work) / 2):
            each = max(4 * first.size, 2 * enough // len(ridge)) // 2 * 2
            self.add([Component(*law, False, each) for law in ridge])
        for _ in range(BATCHES):
            if first.density.cost(count) > (self._limit - first.target.work) / 2:
                break
            nearest, laws = first.nearest_peak(self.points), []
            for number, peak in enumerate(first.peaks):
                own = nearest == number
                weights = self.tempered(min(8 * first.size + 20, float(own.sum()) / 3), own)
                law = Component(peak.mean, peak.root, True, count // len(first.peaks) // 2 * 2)
                laws.append(law.fitted(self.points, weights, TRUST))
            self.add(laws)
            if self.ess >= enough and self.k < HIGH_K:
                break
        return self.ess >= ENOUGH / 2 and self.k < HIGH_K

    def corrected(self) -> Posterior | None:
        """The posterior, if the weights can be trusted."""
        first, share, ess = self.first, self.share, self.ess
        if not self.is_normal() and self._enlarged():
            return self.resampled_posterior()
        # Further draws that were too few to resample may still have shown the first to be lucky.
        near = self.is_normal() or (share > 1 / 3 and self.ess >= ess)
        if len(first.peaks) > 1 or self.k >= HIGH_K or not near:
            return None
        mean, root = self._corrected_normal()
        t = mean + standard_normals(DRAWS, first.size).to(root) @ root.T
        method = (
            f"normal, corrected by importance sampling; passed its check (Pareto k {self.k:.2f})"
        )
        return Posterior(first.deviations(t), method)

    def resampled_posterior(self) -> Posterior:
        """The draws themselves, by their weights."""
        t = self.points[self.resampled(self.log_weights.softmax(0), DRAWS)]
        method = (
            f"importance sampling; passed its check (Pareto k {self.k:.2f}, ESS {self.ess:,.0f})"
        )
        return Posterior(self.first.deviations(t), method, self.first.problems(t))

    def starts(self, count: int) -> Tensor:
        """Points that are spread at least as widely as the posterior, for chains to start at."""
        return self.points[self.resampled(self.tempered(4 * count), count)]
