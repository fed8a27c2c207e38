"""Natural-gradient steps for the weights of a Gaussian process, a line or z's effects."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me.core.tensors import flatten, learned
from pyro_me.marginal.likelihood import Marginal
from pyro_me.marginal.outside import outside_curvature, used_outside
from pyro_me.marginal.scores import outer_product, scores
from pyro_me.marginal.target import Target
from pyro_me.networks.basis import Search
from pyro_me.training.schedule import ROUND, Schedule
from pyro_me.training.weights import LinearWeights

LONGEST_STEP = 0.5
# The weights are drawn about their mean with this fraction of their posterior sd. The curve then
# cannot exploit its own errors; at 1, the normal approximation's far draws would blur it.
WEIGHT_NOISE = 0.85
INFORMATION_ROWS = 1000
LEAST_SCATTER = 0.25
BATCH_DAMPING = 0.06
FIRST_DAMPING, LAST_DAMPING = 0.4, 0.02
TEMPERING = 0.25
WIDE = 100  # weights, from which a kernel is slow to refit


class Information(NamedTuple):
    """Mean outer products of a sample of the rows' scores.

    Attributes:
        observed: At the real responses.
        expected: At responses simulated from the fit; the real ones, if the model cannot simulate.
        complete: Likewise, were the latent values known.
        outside: The positive part of the curvature of the terms outside the plate; not per row.
    """

    observed: Tensor
    expected: Tensor
    complete: Tensor
    outside: Tensor

    @classmethod
    def of(cls, target: Target, tensors: list[Tensor], rows: int, particles: int) -> "Information":
        """On these tensors, from about so many rows. Few rows are each simulated several times."""
        index = target.program.sample(rows)
        pieces: list[list[Tensor]] = [[], [], []]
        wanted = target.program.worth(-(-rows // 2), 2 * len(flatten(tensors)))
        for marginal in target.marginals(index.repeat(-(-wanted // len(index))), particles):
            observed, log_weights = scores(target, marginal, tensors)
            x, expected = marginal.draw(log_weights), observed
            if fresh := marginal.chunk.resimulated(x):
                expected = scores(target, Marginal.of(fresh, target.guide, particles), tensors)[0]
            known = Marginal.known(fresh or marginal.chunk, x)
            for piece, each in zip(
                pieces, (observed, expected, scores(target, known, tensors)[0]), strict=True
            ):
                piece.append(each)
        observed, expected, complete = map(outer_product, pieces)
        outside = outside_curvature(target, marginal, tensors)
        if used_outside(target, marginal) and outside.isfinite().all():
            sizes, axes = torch.linalg.eigh(outside)
            outside = axes * sizes.relu() @ axes.T
        return cls(observed, expected, complete, outside)


class NaturalSteps:
    """The gradient of the bound, times the inverse of the Fisher information plus the prior's.

    Each round begins with a fresh estimate of the information, and most refit the kernel.
    """

    def __init__(self, target: Target, schedule: Schedule) -> None:
        self.target, self.schedule, self.rows = target, schedule, target.program.count
        self.weights = LinearWeights(target.unknowns.bases)
        self.mean = self.weights.mean
        self.complete, self.noise = torch.zeros_like(self.weights.information), 0 * self.mean
        # Over this round: the sums of the means and of the gradients, and their number.
        self.sums, self.count = self.mean.new_zeros(2, len(self.mean)), self.mean.new_zeros(())
        self._roots: tuple[Tensor, Tensor] | None = None

    def begin_round(self, index: int) -> None:
        weights, schedule, plan = self.weights, self.schedule, self.schedule.plan
        size = max(INFORMATION_ROWS, 2 * plan.batch_size)
        found = Information.of(self.target, weights.tensors, size, plan.particles)
        observed, expected, complete, outside = map(weights.information_from_model, found)
        # The real responses tame outliers, but alone they would understate the information
        # wherever the curve has followed the noise.
        visible, layer = (observed + expected) / 2, (weights.widest,) * 2
        # The error hides fine wiggles, and without a share of what the rows would tell if x were
        # known, noise alone could grow them.
        damping = FIRST_DAMPING * (LAST_DAMPING / FIRST_DAMPING) ** schedule.elapsed(index)
        ratio = visible[layer].trace() / complete[layer].trace().clamp(min=1e-300)
        fresh = (visible + damping * ratio * complete) * self.rows
        if not (fresh + outside).isfinite().all():
            raise FloatingPointError
        memory = schedule.memory(index) if weights.information.any() else 0.0
        # While the noise shrinks the information grows, and the old estimate is in error by that.
        growth = (fresh.trace() / weights.information.trace().clamp(min=1e-30)).clamp(1, 1e6)
        weights.information.mul_(memory * growth).add_((1 - memory) * fresh)
        self.complete.lerp_(complete, 1 - memory)
        weights.outside.copy_(outside)
        if (search := self._search(index)) and self.count > 0:
            scatter = float(found.observed.trace() / found.expected.trace())
            surviving = min(1.0, float(expected[layer].sum() / complete[layer].sum()))
            self._refit_kernel(scatter, surviving, search, schedule.elapsed(index) < 0.45)
        # Late in a run the kernel rests on several rounds, or its noise would never die down.
        kept = memory * (schedule.elapsed(index) == 1)
        self.sums.mul_(kept), self.count.mul_(kept)
        self._roots = None

    def _search(self, index: int) -> Search | None:
        """How the round that begins at this step refits the kernel, if it does."""
        schedule, block = self.schedule, self.weights.widest
        wide = block.stop - block.start >= WIDE
        if index <= ROUND // 2 or (schedule.settling and index > schedule.start):
            return None
        if schedule.settling:
            # So few refits may end at a lesser mode, such as a trend that the bends explain too.
            return "mean" if wide else "near"
        return None if wide and schedule.rounds % 2 else "near"

    def _refit_kernel(self, scatter: float, surviving: float, search: Search, floor: bool) -> None:
        """Choose the kernel by a normal approximation to the likelihood over the last round.

        Args:
            scatter: The real scores' mean square over that of simulated ones.
            surviving: The share of the information on the curve's level that survives the error.
            search: How to look for it.
            floor: See `Basis.floor_amplitude`.
        """
        weights, n = self.weights, self.rows
        centre, gradient = self.sums / self.count
        # A round that saw only some of the rows knows only as much as they do.
        seen = min(1.0, float(self.count) * self.schedule.plan.batch_size / n)
        unseen = self._row_information() * max(0, n / (2 * INFORMATION_ROWS) - 1) / 4
        information = weights.information + unseen * torch.eye(len(centre)).to(centre)
        understated = 1.0
        if getattr(self.target.program.model, "states_noise", False):
            # Stated errors that exceed the scatter would pass real bends off as noise, so the
            # kernel is chosen as if they were the size of the scatter.
            scatter = min(1.0, max(LEAST_SCATTER, scatter))
            understated, seen = 2 / (1 + scatter), seen / scatter
        # The more the error hides, the more other curves would do as well, which the curvature at
        # this one cannot show. Taken at its word, it would choose too smooth a kernel.
        trust = understated * surviving**TEMPERING
        weights.adapt(trust * seen * information, centre, seen * gradient, search, floor)

    def _row_information(self) -> float:
        total = float(self.weights.information.diagonal()[self.weights.widest].sum())
        return total / self.target.program.rows

    def _prepared(self) -> tuple[Tensor, Tensor]:
        """Roots of the posterior covariance, and of the damped one that scales a step."""
        if self._roots is None:
            # A lone row stands for n / batch rows, and must not throw its corner of f that far.
            repeats = self.rows / self.schedule.plan.batch_size
            damping = self._row_information() * BATCH_DAMPING * repeats
            self._roots = self.weights.covariance_root(), self.weights.covariance_root(damping)
        return self._roots

    def perturb(self, index: int, pace: float) -> None:
        """Put a draw near the mean into the model. Draws come in opposite pairs, which cancel."""
        fresh = self._prepared()[0] @ torch.randn_like(self.mean) * (WEIGHT_NOISE * pace)
        self.noise.copy_(-self.noise if index % 2 else fresh)
        self.weights.assign(self.mean + self.noise)

    def move(self, rate: float) -> None:
        """Take a step along the gradient that the last backward pass left."""
        weights, metric = self.weights, self._prepared()[1]
        slope = flatten(tensor.grad for tensor in weights.tensors)  # type: ignore[misc]
        gradient = weights.from_model(slope) * -self.rows
        # The likelihood's share, less the part of the noise's effect that can be foreseen.
        foreseen = weights.information @ self.noise + weights.outside @ self.noise
        gradient += foreseen - weights.prior_gradient(self.mean + self.noise)
        self.sums += torch.stack([self.mean, gradient])
        self.count += 1
        step = rate * metric @ ((gradient + weights.prior_gradient(self.mean)) @ metric)
        self.mean += step * (LONGEST_STEP / step.abs().max().clamp(min=LONGEST_STEP))

    def apply(self) -> None:
        """Put the mean into the model."""
        self.weights.assign(self.mean)

    def _unconditional(self) -> Tensor:
        """The information with the law of x integrated out, since f can slide along with that."""
        target, weights, size = self.target, self.weights, len(self.mean)
        others = [t for part in target.unknowns.nuisances for t in learned(part).values()]
        marginals = target.marginals(
            target.program.sample(2 * INFORMATION_ROWS), self.schedule.plan.particles
        )
        joint = self.rows * outer_product(
            [scores(target, m, weights.tensors + others)[0] for m in marginals]
        )
        rest = joint[size:, size:] + torch.eye(len(joint) - size).to(joint)
        shared = joint[:size, size:] @ torch.linalg.solve(rest, joint[size:, :size])
        return weights.information_from_model(joint[:size, :size] - shared)

    def squared_distance(self, change: Tensor) -> float:
        """A function's mean square change over the rows, over its mean posterior variance."""
        root, ratios = self.weights.covariance_root(information=self._unconditional()), []
        for block in self.weights.blocks:
            metric = self.complete[block, block]
            variance = (root[block] * (metric @ root[block])).sum().clamp(min=1e-300)
            ratios.append(change[block] @ metric @ change[block] / variance)
        return float(torch.stack(ratios).max())

    def state_dict(self) -> dict[str, Tensor]:
        own = {
            "information": self.weights.information,
            "outside": self.weights.outside,
            "complete": self.complete,
            "noise": self.noise,
        }
        return own | {"mean": self.mean, "sums": self.sums, "count": self.count}

    def loaded(self) -> None:
        """Follow a state that was copied in."""
        self.weights.follow_kernel()
        self._roots = None
