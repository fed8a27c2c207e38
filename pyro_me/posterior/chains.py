"""Markov chains over a model's shared unknowns and its kernels' hyperparameters.

They move in the coordinates of a `Surrogate`, which sets how fast they mix and has no say in what
they converge to. Hyperparameters move with those coordinates held fixed, which spares them the
funnel that they form with the weights (Murray and Adams, 2010).
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from pyro_me.posterior import hamiltonian
from pyro_me.posterior.hamiltonian import TURN, Point, accepted, chosen
from pyro_me.posterior.hyperparameters import Walk
from pyro_me.posterior.surrogate import Conditional, Surrogate

Gradient = Callable[[Tensor], tuple[Tensor, Tensor]]
FIRST_STEP = 0.35


class Chains:
    """Several chains, which are independent of each other once they are no longer tuned.

    Args:
        gradient: From `(chains, size)` deviations to `Point.level` and its gradient.
        surrogate: It gives the coordinates.
        hyperparameters: The starts, `(chains, size)`.
        deviations: Likewise.
        step: The angle of each chain's steps.
    """

    def __init__(
        self,
        gradient: Gradient,
        surrogate: Surrogate,
        hyperparameters: Tensor,
        deviations: Tensor,
        step: Tensor | None = None,
    ) -> None:
        self.gradient, self.hyperparameters = gradient, hyperparameters
        self.step = torch.full_like(deviations[:, 0], FIRST_STEP) if step is None else step
        self.walk, self.given = Walk(surrogate, hyperparameters[:2]), surrogate.given(hyperparameters)
        self.point = self._at(self.given, self.given.noise_of(deviations))

    def _at(self, given: Conditional, noise: Tensor) -> Point:
        surrogate, white = given.surrogate, given.white(noise)
        level, slope = self.gradient(deviations := surrogate.offset + white @ surrogate.basis.T)
        level = level.where(slope.isfinite().all(1), -math.inf)
        slope, misfit = slope.nan_to_num(0.0, 0.0, 0.0), white - surrogate.peak
        force = given.by_noise(slope @ surrogate.basis + misfit)
        return Point(noise, level + misfit.square().sum(1) / 2, force, deviations, slope, level)

    def move_unknowns(self, most_steps: int, rate: float = 0.0) -> Tensor:
        """One trajectory, which tunes the steps at this `rate`. It says which chains diverged."""
        steps = min(math.ceil(TURN / float(self.step.median())), most_steps)
        moved = hamiltonian.transition(partial(self._at, self.given), self.point, self.step, steps)
        self.point, self.step = moved.point, hamiltonian.adapted(self.step, moved.chance, rate)
        return moved.diverged

    def move_hyperparameters(self, moves: int) -> None:
        """Propose so many moves under the surrogate, and let the true posterior judge their sum."""
        if not self.hyperparameters.numel():
            return
        old, surrogate = self.given, self.given.surrogate
        tried = self.walk.moved(self.hyperparameters, old.log_evidence, moves)[0]
        point = self._at(new := surrogate.given(tried), self.point.position)
        taken = accepted(point.excess - self.point.excess)
        self.point = Point(*chosen(taken, point, self.point))
        self.hyperparameters, *rest = chosen(
            taken, (tried, *new[1:]), (self.hyperparameters, *old[1:])
        )
        self.given = Conditional(surrogate, *rest)
        self.acc = getattr(self, "acc", 0) * .9 + .1 * taken.double().mean().item()
