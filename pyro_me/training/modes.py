"""Finding a model's modes: Newton's method from several starts, on ever more of the rows.

It goes in rounds. Each places the nodes, takes Newton steps, moves any kernel up its evidence, and
checks the rule of integration. The search has converged when a round changes nothing.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from pyro_me.core.part import Part
from pyro_me.core.progress import stage
from pyro_me.core.tensors import assign, flatten, positions, seeded
from pyro_me.guides import AutoEncoder
from pyro_me.marginal import information
from pyro_me.marginal.curvature import Pattern, inverse_root, positive
from pyro_me.marginal.density import Density
from pyro_me.marginal.integration import Integration, shifts_of
from pyro_me.marginal.kernels import Kernels
from pyro_me.marginal.parallel import starting
from pyro_me.marginal.target import Target
from pyro_me.training import warm_start
from pyro_me.training.checkpoint import Journal
from pyro_me.training.encoder import train_encoder
from pyro_me.training.loop import History
from pyro_me.training.newton import TOLERANCE, Ascent, Curvature, Newton
from pyro_me.training.plan import Plan
from pyro_me.training.start import NEGLIGIBLE, ROWS_EACH, Start

FIRST_ROWS, GROWTH = (
    4000,
    12,
)  # the sample that the starts are followed on, and each next one's size
# Up to so many weights of bases and laws of x, a Hessian costs less than the scores of the rows.
FEW_WEIGHTS = 48
ROUNDS, ROUND_STEPS, KERNEL_ROUND_STEPS = 40, 12, 8
EARLY_ROUNDS = 2  # in which no kernel may rule out a bend
DAMPING = 0.05  # at a fresh curve, which must not leap to a mode that merely lies near
# A gain in the log posterior, or in a kernel's log evidence, that counts as none: at least, for
# each weight of a curve, and how many times that while starts are compared.
SETTLED, SETTLED_EACH, ROUGHLY = 0.1, 0.004, 5
CURVE_TOLERANCE = 0.05  # of Newton's method, where the kernel is chosen no more finely
STALE = 5.0  # a change in the log likelihood after which the information is simulated again
# The rows and particles behind the information: on the way, and at the end. There half are real:
# where only a row or two bear on a direction, simulated ones can miss it, and the normal then
# promises a kernel a gain that the likelihood lacks.
ROUGH, FINE, MOST_ROWS = (1000, 24, 1.0), (3000, 64, 2 / 3), 20_000
ENCODED = 1.5  # times its tolerance: where the finest rule misses that, the encoder is trained
ROWS_A_WEIGHT = 8
BEHIND = 10.0  # in log evidence: a later start that stays so far behind is given up
TAILS = 1.2  # sds in each direction, at which a rule must hold
# Steps that leave what is reported still, and so end the search beyond the first sample. It starts
# near the mode there, and each step is dear. On the first sample it takes a whole round of them.
IDLE_STEPS = 4
APART = 5.0  # sds between two modes
OFFSETS = 8  # over which a hierarchical density is averaged
NO_DENSITY = (
    "The model gives the data a density of zero, or NaN, at its starting values. Look for extreme "
    "values in the data and for values that the model cannot produce, and check the starts."
)


@dataclass(frozen=True)
class Mode:
    """A mode, or how far the search for it came.

    Attributes:
        point: The values of `target.solved`.
        kernels: Those of the kernels' hyperparameters.
        precision: Minus the Hessian there, or a stand-in.
        log_evidence: Laplace's estimate of its mass.
        converged: Whether a further round would change nothing.
        averaged: Whether it is that of the density's mean over a hierarchical model's effects.
        slope: What is left of the gradient there, if that is known.
    """

    point: Tensor
    kernels: Tensor
    precision: Tensor
    log_evidence: float = -math.inf
    converged: bool = False
    averaged: bool = False
    slope: Tensor | None = None

    def is_apart_from(self, other: "Mode") -> bool:
        gap = self.point - other.point
        return all(gap @ each.precision @ gap > APART**2 for each in (self, other))


@dataclass(frozen=True)
class _Objective:
    """The mean of a density over some `offsets` from a point, kept in a journal."""

    density: Density
    offsets: Tensor
    journal: Journal
    epsilon: float

    def _mean(self, point: Tensor) -> Tensor:
        if len(self.offsets) <= 2:  # too few to gain by running together
            found = map(self.density.gradient, point + self.offsets)
            return torch.stack([torch.cat([s.new_tensor([at]), s]) for at, s in found]).mean(0)
        levels, slopes = self.density.gradients(point + self.offsets)
        return torch.cat([levels[:, None], slopes], 1).mean(0)

    def gradient(self, point: Tensor) -> tuple[float, Tensor]:
        found = self.journal.result(partial(self._mean, point), point)
        return float(found[0]), found[1:]


class Search:
    """Moves `target.solved` to their best mode. Use it inside `running()`.

    Args:
        target: The model.
        plan: Its `steps` cap those of each start.
        start: What is known of `target.plain`, unless they are in standard units.
        journal: The checkpoint.
        progress: Whether to show a bar, once the search has lasted a second.
        jobs: How many workers share a pass over many rows.

    Attributes:
        modes: Those that matter, with the best first.
        integration: The rule that they rest on.
    """

    def __init__(
        self,
        target: Target,
        plan: Plan,
        start: Start | None,
        journal: Journal,
        progress: bool,
        jobs: int,
    ) -> None:
        self.plan, self.start, self.journal, self.progress = plan, start, journal, progress
        self._order = torch.randperm(target.program.count)
        self._seed, self._losses, self._finished = (
            int(torch.randint(2**31, ())),
            list[float](),
            True,
        )
        with target.running():
            self.integration = Integration(target, plan.particles, plan.batch_size, jobs)
        self.target, self._level = target, math.nan
        self._averages = bool(start and (start.hyperscales.any() or start.pattern.grouped.numel()))
        self.restart(target)

    def restart(self, target: Target) -> None:
        """Go on with the same model, some of whose tensors have been replaced."""
        target.work, target.pointwise = self.target.work, self.target.pointwise
        self.target = self.integration.target = target
        self._plain, size = positions(target.plain, target.solved), len(flatten(target.solved))
        grouped = self._plain[self.start.pattern.grouped] if self.start else None
        self._pattern, precision = (
            Pattern(size, grouped),
            torch.eye(size).to(flatten(target.solved)),
        )
        self._has_hessian = not target.unknowns.kernels and size - len(self._plain) <= FEW_WEIGHTS
        if self.start and self.start.optima:
            best = max(self.start.optima, key=lambda each: each.level)
            precision[self._plain[:, None], self._plain] = best.precision
        self.modes, program = [self._here(precision)], target.program
        self._size = program.worth(max(FIRST_ROWS, ROWS_EACH * len(self._plain)))
        if 2 * self._size > program.count or not (program.divisible or program.own_batch):
            self._size = program.count
        self._first, self._last = self._size, self.modes[0]

    @contextmanager
    def running(self) -> Iterator[None]:
        """Ctrl-C inside leaves the model at the best point so far."""
        jobs = self.integration.workers(self.target.program.count * self.integration.cost())
        try:
            with stage("Fitting", self.progress), starting(jobs), self.target.running():
                yield
        except KeyboardInterrupt:
            self._finished = False
            best = max([self._last, *self.modes], key=lambda each: each.log_evidence)
            self.modes = [replace(best, converged=False)]
            with suppress(RuntimeError):  # the law of x had just grown
                self._go_to(best)
        self.journal.save()

    @property
    def converged(self) -> bool:
        return self.modes[0].converged

    @property
    def precision(self) -> Tensor:
        """At the best mode, for all the rows."""
        return self.modes[0].precision * (self.target.program.count / self._size)

    @property
    def log_evidence(self) -> float:
        return self.modes[0].log_evidence

    @property
    def particles(self) -> int:
        """How many a row needs, where they are not a rule's own."""
        return min(max(self.integration.points(), 16), 64)

    def history(self) -> History:
        converged = self._finished and bool(self.modes) and self.converged
        losses = self._losses or [-self._level / self._size]  # the start may have been the mode
        return History(np.array(losses), self._finished, converged, 0)

    def problems(self) -> list[str]:
        return self.integration.problems()

    def _hyperparameters(self) -> list[Tensor]:
        return [basis.hyperparameters for basis in self.target.unknowns.kernels]

    def _here(self, precision: Tensor) -> Mode:
        point = flatten(self.target.solved).detach()
        return Mode(point, flatten(self._hyperparameters()), precision, averaged=self._averages)

    def _go_to(self, mode: Mode) -> None:
        assign(self.target.solved, mode.point)
        assign(self._hyperparameters(), mode.kernels)

    def _starts(self, fresh: list[nn.Module]) -> Iterator[None]:
        """Puts the model at each in turn."""
        target, first = self.target, self.modes[0]
        bases = [basis for basis in target.unknowns.bases if basis in fresh]
        kernels = [basis for basis in bases if basis.has_kernel]
        parts = [m for outer in target.unknowns.modules for m in outer.modules()]
        others = [each for m in parts if isinstance(m, Part) for each in m.other_starts()]
        for rough, values in [(False, {}), *((False, each) for each in others), (True, {})]:
            if rough and not any(basis.inputs <= 2 for basis in kernels):  # beyond, none could show
                break
            self._go_to(first)
            for tensor, value in values.items():
                assign([tensor], value)
            for basis in kernels:
                basis.restart(rough)
            warm_start.warm_start(target, list(bases))
            yield
        for optimum in self.start.optima if self.start and not kernels else ():
            point = first.point.index_put((self._plain,), optimum.point)
            precision = first.precision.clone()
            precision[self._plain[:, None], self._plain] = optimum.precision
            if all(
                (mode := Mode(point, first.kernels, precision)).is_apart_from(m)
                for m in self._tried
            ):
                self._tried.append(mode)
                self._go_to(mode)
                yield

    def explore(self, fresh: list[nn.Module], briefly: bool = False) -> None:
        """Follow each start on a sample of the rows; or `briefly`, the first alone.

        The `fresh` functions have no weights yet.
        """
        if not self.target.solved:
            return
        found, first, self._tried = [], self.modes[0], [self.modes[0]]
        for _ in self._starts(fresh):
            early = any(basis in fresh for basis in self.target.unknowns.kernels)
            before, self._losses = self._losses, []
            found.append(
                (self._climb(first.precision, early, not (briefly or early)), self._losses)
            )
            self._last = max((mode for mode, _ in found), key=lambda each: each.log_evidence)
            self._losses = self._losses if self._last is found[-1][0] else before
            if briefly:
                break
        if math.isinf(self._last.log_evidence):
            raise FloatingPointError(NO_DENSITY)
        self._keep([mode for mode, _ in found])
        if early and not briefly and len(self._losses) < self.plan.steps:
            self._keep([self._climb(self._last.precision, False, True)])

    def _keep(self, modes: list[Mode]) -> None:
        best, *others = sorted(modes, key=lambda each: -each.log_evidence)
        self.modes = [best]
        for mode in others if not self.target.unknowns.kernels else ():
            matters = mode.converged and mode.log_evidence > best.log_evidence - NEGLIGIBLE
            if matters and all(mode.is_apart_from(each) for each in self.modes):
                self.modes.append(mode)
        self._go_to(best)
        if sites := self.target.sites:
            size = len(sites.origin)  # they come last, so their block is given the rest
            sites.restart(inverse_root(self.precision)[-size:, -size:])

    def finish(self, again: bool = False) -> None:
        """Follow the modes to all the rows; with `again` even if they are there."""
        count = self.target.program.count
        if again:
            self.modes[0] = self._here(self.modes[0].precision)
        while self._size < count or again:
            size = count if 2 * GROWTH * self._size > count else GROWTH * self._size
            growth, self._size, again, found = size / self._size, size, False, []
            for mode in self.modes:
                self._go_to(mode)
                found.append(self._climb(mode.precision * growth, False, True))
            self._keep(found)

    def _offsets(self, precision: Tensor) -> Tensor:
        """Opposite draws over which the density is averaged; for most models, one zero.

        A hierarchical density may have no mode, or one that says nothing of its effects' spread.
        And a curve on a few thousand rows can thread their nodes, if the noise shrinks to let it.
        The mean over the posterior of those effects or weights has neither fault.
        """
        start, kernels, where = self.start, self.target.unknowns.kernels, self._plain[:0]
        if start and self._averages:
            sites = torch.arange(len(self._plain)) >= len(flatten(self.target.unknowns.plain))
            where = self._plain[sites & ~start.bounded.cpu()]
        pairs = OFFSETS // 2 if len(where) else 1
        if self.integration.rule.kind != "grid" and self._size == self._first:
            where = torch.cat([positions([b.weights for b in kernels], self.target.solved), where])
        if not len(where):
            return 0 * precision[:1]
        with seeded(self._seed):
            signs = torch.randn(pairs, len(where)).sign().to(precision)
        offsets = precision.new_zeros(2 * pairs, len(precision))
        offsets[:, where] = torch.cat([signs, -signs]) @ inverse_root(precision[where][:, where]).T
        return offsets

    def _curvature(self, density: Density, offsets: Tensor) -> Curvature:
        """The Hessian, on the first sample, or on as many rows as cost half a gradient on all.

        A small sample misjudges the weak directions of a mixture, and the steps then wander.
        """
        if (rows := max(self._first, self._size // (2 * self._pattern.products))) < self._size:
            index, scale = self._order[:rows], self._size / rows
            density = self.integration.density(index, self.target.solved, scale)
        pair = offsets[:: OFFSETS // 2]

        def mean(point: Tensor, guess: Tensor) -> Tensor:
            each = [density.curvature(point + offset, guess, self._pattern) for offset in pair]
            return torch.stack(each).mean(0)

        return lambda point, guess: self.journal.result(partial(mean, point, guess), point)

    def _information(self, like: Tensor, fine: bool = False) -> Tensor:
        target, index = self.target, self._order[: self._size]
        rows, particles, observed = FINE if fine or self._size > self._first else ROUGH
        rows = max(rows, ROWS_A_WEIGHT * len(like))
        sizes = min(max(self._size // GROWTH, rows), MOST_ROWS), min(particles, self.particles)
        # The inverse of an outer product of so few scores is too large, by Wishart's factor. A
        # kernel leaves too few directions free for that to matter.
        share = 1.0 if target.unknowns.kernels else 1 - min(len(like) / sizes[0], 1 / ROWS_A_WEIGHT)
        with seeded(self._seed):
            call = partial(information.precision, target, target.solved, index, *sizes, observed)
            return positive(self.journal.result(call, like) / share, torch.ones_like(like[0]))

    def _metric(self, like: Tensor) -> Tensor:
        """The information that the true values would give on each curve, under noise of sd 1."""
        metric = torch.zeros_like(like)
        for basis in self.target.unknowns.kernels:
            where = positions([basis.weights], self.target.solved)
            metric[where[:, None], where] = self._size * basis.scatter()
        return metric

    def _newton(self, at: Ascent, precision: Tensor, renew: bool, careful: bool) -> Ascent:
        """One round's steps, which leave the model where they end."""
        target, here = self.target, self._here(at.precision)
        density = self.integration.density(self._order[: self._size], target.solved)
        offsets = self._offsets(precision)
        own = positions(target.reported(target.solved), target.solved)

        def note(step: Ascent) -> None:
            self._losses.append(-step.level / self._size)
            if math.isinf(self._last.log_evidence):
                self._last = replace(here, point=here.point + step.point)

        newton = Newton(
            _Objective(density, offsets, self.journal, density.epsilon),
            self._curvature(density, offsets) if self._has_hessian else None,
            1 + self._pattern.products // 16,
            self._metric(at.precision) if at.damping else 0.0,
            tolerance=(CURVE_TOLERANCE if target.unknowns.kernels else TOLERANCE)
            * (1 if careful else 3),
            watched=own if 0 < len(own) < len(precision) and not target.unknowns.kernels else None,
            window=IDLE_STEPS if self._size > self._first else ROUND_STEPS,
        )
        steps = KERNEL_ROUND_STEPS if target.unknowns.kernels else ROUND_STEPS
        steps = max(0, min(steps, self.plan.steps - len(self._losses)))
        at = newton.maximise(replace(at, point=density.origin), steps, note, renew)
        if at.converged and self._has_hessian and target.unknowns.priors and at.stalled:
            # A cusp in the law of x must not hold the rest back.
            free = torch.zeros_like(at.point, dtype=torch.bool)
            free[own] = True
            rest = replace(newton, free=free).maximise(replace(at, damping=0.0), steps, note)
            at = replace(at, point=rest.point, level=rest.level, gain=at.gain + rest.gain)
        assign(target.solved, here.point + at.point)
        self._level = at.level
        return at

    def _refined(self, precision: Tensor, converged: bool) -> bool:
        """Check the rule of integration. Has it changed?"""
        target, points = self.target, 0 * precision[:1]
        if target.program.smooth and converged:  # nodes that suit the mode may not suit the tails
            with seeded(self._seed):
                signs = torch.randn_like(points).sign()
            where = positions(target.reported(target.solved), target.solved)
            points = signs[:, where] @ inverse_root(precision)[:, where].T
            points = TAILS * torch.cat([points, -points])
        shifts = shifts_of(target, target.solved, precision)
        check = partial(self.integration.refine, self._order[: self._size], target.solved)
        refined, guide = check(points, shifts), target.guide
        untrained = isinstance(guide, AutoEncoder) and not guide.is_trained
        if untrained and self.integration.error > ENCODED * self.integration.tolerance:
            train_encoder(target)
            self.integration.restart()
            check(points, shifts)
            return True
        return refined

    def _climb(self, precision: Tensor, fresh: bool, careful: bool) -> Mode:
        """The mode above where the model stands. Unless `careful`, only near enough to judge it."""
        target, kernels = self.target, self.target.unknowns.kernels
        if not self._has_hessian and (fresh or not kernels or self._size > self._first):
            precision = self._information(precision)
        at = Ascent(precision[0], precision, damping=DAMPING * fresh)
        stale, unchecked, fine = 0.0, math.inf, self._size > self._first
        near = max(SETTLED, SETTLED_EACH * sum(len(basis.weights) for basis in kernels))
        near, evidence = near if careful else ROUGHLY * near, -math.inf
        for number in range(ROUNDS):
            before = sum(float(basis.penalty().detach()) for basis in kernels)
            at = self._newton(at, precision, self._has_hessian and not at.converged, careful)
            if math.isinf(at.level) or (slope := at.slope) is None:
                return self._here(precision)
            moved = abs(
                at.gain + sum(float(basis.penalty().detach()) for basis in kernels) - before
            )
            at = replace(at, converged=at.converged or bool(kernels and 0 < at.gain < 2 * near))
            if at.idle:
                at = replace(at, converged=True, gain=0.0)
            stale, unchecked, bent = stale + moved, unchecked + moved, 0.0
            if self._has_hessian:
                precision = at.precision
            elif stale > STALE * max(near, 1.0) or (careful and at.converged and not fine):
                fine = careful and at.converged
                renewed = self._information(precision, fine)
                # A rough estimate is noisy, so an earlier one keeps a share while it is near.
                kept = 0.0 if fine or stale > self._size / 20 else 0.5
                precision, stale = renewed.lerp(precision, kept), 0.0
                at = replace(at, precision=precision)
            evidence = at.level - float(precision.logdet()) / 2
            spent = len(self._losses) >= self.plan.steps
            if kernels:
                both, bent = Kernels(kernels, target.solved), math.inf
                evidence -= both.penalty()
                early = fresh and number < EARLY_ROUNDS and at.gain > near
                if not spent:
                    known, bent = both.adapt(torch.stack([precision, at.precision]), slope, early)
                    precision, at = known[0], replace(at, precision=known[1])
            at = at if fresh else replace(at, damping=0.0)
            refined = False
            settled = at.converged and bent < near and (at.gain < near or bool(kernels))
            if (
                careful
                and unchecked > STALE * max(near, 1.0)
                and (at.converged or number % 2 or (kernels and not number))
            ):
                unchecked = 0.0 if at.converged or kernels else math.inf
                if refined := self._refined(precision, at.converged):
                    settled, fine = False, False
            stuck = not (kernels or at.converged or at.gain or refined)
            stuck |= (
                fresh
                and number >= EARLY_ROUNDS
                and evidence + bent < self._last.log_evidence - BEHIND
            )
            if settled or stuck or (spent and (kernels or not at.converged)):
                break
        if kernels and careful and not spent:  # the last kernel has yet to smooth the curve
            at = self._newton(at, precision, False, careful)
        evidence += min(bent, near)
        return replace(
            self._here(precision), log_evidence=evidence, converged=settled, slope=at.slope
        )
