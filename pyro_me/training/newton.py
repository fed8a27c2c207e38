"""Damped Newton's method for a smooth log density of a few hundred numbers, in any units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from pyro_me.marginal.curvature import cholesky, inverse_root, positive_near

TOLERANCE = 0.02
STALLED = 1.0  # a step this long in all that gains nothing has met a kink, or rounding
SETTLED = 0.05  # a gain that is no reason to look again
TRIES = 30  # ever shorter versions of one step
NEAR_MISS = 10.0  # a step that was to gain less than this, and loses less
WELL_PREDICTED = 0.25  # how far a step's gain may miss the quadratic's before that is renewed
STILL = 0.1  # standard errors, over several steps


class Objective(Protocol):
    """A log density."""

    @property
    def epsilon(self) -> float:
        """The relative rounding error of its values."""

    def gradient(self, point: Tensor) -> tuple[float, Tensor]:
        """Its value, which is minus infinity where there is none, and its gradient."""


# From a point and a rough precision to minus the Hessian there, or something like it.
Curvature = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Ascent:
    """Where the method stands.

    Attributes:
        point: The best so far.
        precision: A positive definite stand-in for minus the Hessian. At first a guess will do.
        level: The log density at `point`.
        slope: Its gradient.
        damping: What the metric is multiplied by, before it is added to the precision.
        gain: By how much the level has risen since the start.
        converged: Whether a further step would be negligible.
        stalled: Whether any step since the start has failed, as at a kink.
        idle: Whether it stopped unconverged, as its steps no longer moved the watched entries.
    """

    point: Tensor
    precision: Tensor
    level: float = -math.inf
    slope: Tensor | None = None
    damping: float = 0.0
    gain: float = 0.0
    converged: bool = False
    stalled: bool = False
    idle: bool = False


def _solved(precision: Tensor, slope: Tensor) -> Tensor:
    return torch.cholesky_solve(slope[:, None], cholesky(precision))[:, 0]


def _secant_update(precision: Tensor, step: Tensor, fall: Tensor) -> Tensor:
    """BFGS for a gradient that fell so over a step, with Powell's guard against a wrong bend."""
    expected = precision @ step
    planned, seen = float(step @ expected), float(step @ fall)
    if seen < 0.2 * planned:
        fall = expected.lerp(fall, 0.8 * planned / (planned - seen))
    updated = precision - expected.outer(expected) / planned + fall.outer(fall) / (step @ fall)
    return updated if updated.isfinite().all() and (updated.diagonal() > 0).all() else precision


@dataclass(frozen=True)
class Newton:
    """The method of Levenberg and Marquardt, with BFGS updates between costly Hessians.

    Attributes:
        objective: What to maximise.
        curvature: Renews the precision. Without it there are only the updates.
        patience: The fewest steps between renewals.
        metric: Steps are damped in the precision plus this.
        free: A mask of the entries that may move; by default all.
        tolerance: The longest step that counts as none, in standard errors for each unknown.
        watched: The positions of the entries that matter, if others do not. A mixture's components
            can creep for hundreds of steps along a ridge that bears on nothing.
        window: The steps over which those must be still.
    """

    objective: Objective
    curvature: Curvature | None = None
    patience: int = 1
    metric: Tensor | float = 0.0
    free: Tensor | None = None
    tolerance: float = TOLERANCE
    watched: Tensor | None = None
    window: int = 1

    def _gradient(self, point: Tensor) -> tuple[float, Tensor]:
        level, slope = self.objective.gradient(point)
        if not (math.isfinite(level) and slope.isfinite().all()):
            return -math.inf, torch.zeros_like(point)
        return level, slope if self.free is None else slope * self.free

    def _renewed(self, at: Ascent) -> Ascent:
        hessian = self.curvature(at.point, at.precision) if self.curvature else at.precision
        if not hessian.isfinite().all():
            return at
        guess = at.precision
        if self.free is not None:
            together = self.free.outer(self.free)
            hessian, guess = (m.where(together, guess.diagonal().diag()) for m in (hessian, guess))
        return replace(at, precision=positive_near(hessian, guess))

    def _step(self, at: Ascent, slope: Tensor) -> tuple[Ascent, float | None]:
        """A better point, and its gain over the quadratic's; or None, if no short step gains."""
        damping, metric, precision = at.damping, at.precision + self.metric, at.precision
        rounding = 4 * self.objective.epsilon * abs(at.level)
        for attempt in range(TRIES):
            step = _solved(precision + damping * metric, slope)
            planned = float(step @ precision @ step)
            expected = float(slope @ step) - planned / 2
            level, new = self._gradient(at.point + step)
            gain = level - at.level
            if max(abs(gain), expected) < rounding:  # gradients resolve what the values cannot
                gain = float((slope + new) @ step) / 2
            if gain > 0:
                break
            # A near miss shows which way the fault lies, as at a kink, and spares the other ways.
            near = attempt % 3 < 2 and max(expected, -gain) < NEAR_MISS
            if near and (slope - new) @ step > 1.5 * planned:
                precision = _secant_update(precision, step, slope - new)
            else:
                damping = 3 * damping + planned / float(step @ metric @ step)  # which halves it
            if expected < TOLERANCE**2:
                break
        if not gain > 0:
            return replace(at, precision=precision, stalled=True), None
        while float(new @ step) > float(slope @ step) / 3 and damping == at.damping:
            further = self._gradient(at.point + 2 * step)  # still climbing steeply
            if not further[0] > level:
                break
            step, (level, new) = 2 * step, further
        precision = _secant_update(precision, step, slope - new)
        total = at.gain + max(gain, level - at.level)
        stalled = at.stalled or attempt > 0
        found = Ascent(at.point + step, precision, level, new, damping / 4, total, stalled=stalled)
        return found, gain / expected

    def _is_still(self, at: Ascent, since: Tensor) -> bool:
        if self.watched is None:
            return False
        se = inverse_root(at.precision)[self.watched].norm(dim=1)
        return bool(((at.point - since)[self.watched].abs() < STILL * se).all())

    def maximise(
        self,
        at: Ascent,
        steps: int,
        on_step: Callable[[Ascent], None] = lambda at: None,
        renew: bool = True,
    ) -> Ascent:
        """Take at most so many steps from `at.point`, and show each to `on_step`.

        Without `renew`, the precision in `at` is taken to be right at first.
        """
        level, slope = self._gradient(at.point)
        at = Ascent(at.point, at.precision, level, slope, at.damping)
        age, trail = 0, [at.point]
        if math.isinf(level):
            return at
        at = self._renewed(at) if renew else at
        limit = self.tolerance**2 * (len(slope) if self.free is None else int(self.free.sum()))
        record = -math.inf  # the level when the precision was last renewed to confirm the end
        while True:
            assert at.slope is not None
            slope, ratio = at.slope, None
            if float(slope @ _solved(at.precision, slope)) > limit:
                if len(trail) > self.window and self._is_still(at, trail[-1 - self.window]):
                    return replace(at, idle=True)
                if not steps:
                    return at
                at, ratio = self._step(at, slope)
            if ratio is not None:
                age, steps = age + 1, steps - 1
                trail.append(at.point)
                on_step(at)
                confirming = at.level < record + STALLED / 2
                if confirming or age < self.patience or abs(ratio - 1) < WELL_PREDICTED:
                    continue
            elif self.curvature and age >= self.patience and at.level > record + limit + SETTLED:
                record = at.level  # updates can overstate the precision, and so end it too soon
            else:
                converged = bool(slope @ _solved(at.precision, slope) < STALLED + limit)
                idle = not converged and len(trail) > 1 and self._is_still(at, trail[0])
                return replace(at, converged=converged, idle=idle)
            at, age = self._renewed(at), 0
