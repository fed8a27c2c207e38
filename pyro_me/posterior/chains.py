"""Markov chains over a model's shared unknowns and its kernels' hyperparameters.

They move in the coordinates of a `Surrogate`, which sets how fast they mix and has no say in what
they converge to. Hyperparameters move with those coordinates held fixed, which spares them the
funnel that they form with the weights (Murray and Adams, 2010).
"""

import math
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_me.posterior import hamiltonian
from pyro_me.posterior.hamiltonian import TURN, Point, Streams, chosen
from pyro_me.posterior.hyperparameters import Walk
from pyro_me.posterior.surrogate import ConditionalNormal, Surrogate

Gradient = Callable[[Tensor], tuple[Tensor, Tensor]]
FIRST_STEP = 0.35


class Chains:
    """Several chains, which are independent of each other once they are no longer tuned.

    Args:
        gradient: From `(chains, size)` deviations to `Point.level` and its gradient.
        surrogate: It gives the coordinates.
        hyperparameters: The starts, `(chains, size)`.
        deviations: Likewise.
    """

    def __init__(
        self, gradient: Gradient, surrogate: Surrogate, hyperparameters: Tensor, deviations: Tensor
    ) -> None:
        self.gradient, self.streams = gradient, Streams(len(deviations))
        self.step, self.typical_step = torch.full_like(deviations[:, 0], FIRST_STEP), FIRST_STEP
        self._place(surrogate, hyperparameters, deviations)

    def _place(self, surrogate: Surrogate, hyperparameters: Tensor, deviations: Tensor) -> None:
        self.hyperparameters, self.walk = hyperparameters, Walk(surrogate, hyperparameters[:2])
        self.given = surrogate.given(hyperparameters)
        self.point = self._at(self.given, self.given.noise_of(deviations))

    def _at(self, given: ConditionalNormal, noise: Tensor) -> Point:
        surrogate, white = given.surrogate, given.white(noise)
        level, slope = self.gradient(deviations := surrogate.offset + white @ surrogate.basis.T)
        level = level.where(slope.isfinite().all(1), -math.inf)
        slope, misfit = slope.nan_to_num(0.0, 0.0, 0.0), white - surrogate.peak
        force = given.by_noise(slope @ surrogate.basis + misfit)
        return Point(noise, level + misfit.square().sum(1) / 2, force, deviations, slope, level)

    def retune(self, surrogate: Surrogate, source: Tensor) -> None:
        """Let each chain go on from its `source`, in the coordinates of this surrogate."""
        self.step = self.step[source]
        self._place(surrogate, self.hyperparameters[source], self.point.deviations[source])

    def part(self, own: Tensor) -> "Chains":
        """Some of the chains, which will move just as they would among the others."""
        part = copy(self)
        part.streams, part.step = self.streams.part(own), self.step[own]
        part.point = Point(*(each[own] for each in self.point))
        part.given = ConditionalNormal(
            self.given.surrogate, *(each[own] for each in self.given[1:])
        )
        part.hyperparameters = self.hyperparameters[own]
        return part

    def state(self) -> tuple[Any, ...]:
        """All that moves change, for `restore`."""
        return self.streams, self.point, self.hyperparameters, self.given[1:]

    def restore(self, state: tuple[Any, ...]) -> None:
        self.streams, self.point, self.hyperparameters, given = state
        self.given = ConditionalNormal(self.given.surrogate, *given)

    def move_unknowns(self, most_steps: int, rate: float = 0.0) -> Tensor:
        """One trajectory, which tunes the steps at this `rate`. It says which chains diverged."""
        density, steps = partial(self._at, self.given), math.ceil(TURN / self.typical_step)
        moved = hamiltonian.transition(
            density, self.point, self.step, min(steps, most_steps), self.streams
        )
        self.point = moved.point
        if rate:
            self.step = hamiltonian.adapted(self.step, moved.chance, rate)
            self.typical_step = float(self.step.median())
        return moved.diverged

    def move_hyperparameters(self, moves: int) -> None:
        """Propose so many moves under the surrogate, and let the true posterior judge their sum."""
        if not self.hyperparameters.numel():
            return
        old, surrogate = self.given, self.given.surrogate
        tried = self.walk.moved(self.hyperparameters, old.log_evidence, moves, self.streams)[0]
        point = self._at(new := surrogate.given(tried), self.point.position)
        taken = self.streams.accepted(point.excess - self.point.excess)
        self.point = Point(*chosen(taken, point, self.point))
        self.hyperparameters, *rest = chosen(
            taken, (tried, *new[1:]), (self.hyperparameters, *old[1:])
        )
        self.given = ConditionalNormal(surrogate, *rest)
