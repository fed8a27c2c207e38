"""Markov chains over a model's shared unknowns and a sample of its kernels.

They move in the coordinates of a `Surrogate`, which sets how fast they mix. A chain changes its
kernel with those coordinates held fixed, which spares it the funnel that the hyperparameters form
with the weights (Murray and Adams, 2010).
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
from pyro_me.posterior.kernel_mixture import KernelMixture
from pyro_me.posterior.surrogate import ConditionalNormal

Gradient = Callable[[Tensor], tuple[Tensor, Tensor]]
SHORTER = 0.8
FIRST_STEP, MOST_STEPS = 0.5, 4  # an angle; and in a quarter turn


class Chains:
    """Several chains, which are independent of each other once they are no longer tuned.

    Args:
        gradient: From `(chains, size)` deviations to `Point.level` and its gradient.
        mixture: It gives the kernels, and the coordinates under each.
        noise: The starts in those, `(chains, size)`.

    Attributes:
        kernel: The number of each chain's.
        gradients: How many each has taken.
    """

    def __init__(self, gradient: Gradient, mixture: KernelMixture, noise: Tensor) -> None:
        self.gradient, self.streams, self.gradients = gradient, Streams(len(noise)), 0
        self.step, self.typical_step = torch.full_like(noise[:, 0], FIRST_STEP), FIRST_STEP
        self._place(mixture, noise)

    def _place(self, mixture: KernelMixture, noise: Tensor) -> None:
        self.mixture = mixture
        self.kernel = torch.arange(len(noise), device=noise.device) % len(mixture.hyperparameters)
        self.point = self._at(mixture.normals.picked(self.kernel), noise)

    def _at(self, given: ConditionalNormal, noise: Tensor) -> Point:
        surrogate, white = given.surrogate, given.white(noise)
        self.gradients += 1
        level, slope = self.gradient(deviations := surrogate.offset + white @ surrogate.basis.T)
        level = level.where(slope.isfinite().all(1), -math.inf)
        slope, misfit = slope.nan_to_num(0.0, 0.0, 0.0), white - surrogate.peak
        force = given.by_noise(slope @ surrogate.basis + misfit)
        return Point(noise, level + misfit.square().sum(1) / 2, force, deviations, slope, level)

    def retune(self, mixture: KernelMixture, source: Tensor) -> None:
        """Let each chain go on from near its `source`, under one of this mixture's kernels."""
        given = mixture.normals.surrogate.given(self.mixture.hyperparameters[self.kernel[source]])
        self.step = self.step[source]
        self._place(mixture, given.noise_of(self.point.deviations[source]))

    def part(self, own: Tensor) -> "Chains":
        """Some of the chains, which will move just as they would among the others."""
        part = copy(self)
        part.streams, part.step = self.streams.part(own), self.step[own]
        part.point, part.kernel = Point(*(each[own] for each in self.point)), self.kernel[own]
        return part

    def state(self) -> tuple[Any, ...]:
        """All that moves change, for `restore`."""
        return self.streams, self.point, self.kernel, self.gradients

    def restore(self, state: tuple[Any, ...]) -> None:
        self.streams, self.point, self.kernel, self.gradients = state

    def shorten_steps(self) -> None:
        """As after trajectories have diverged."""
        self.step, self.typical_step = SHORTER * self.step, SHORTER * self.typical_step

    def move_unknowns(self, turns: int, rate: float = 0.0) -> Tensor:
        """A trajectory of so many quarter turns, which tunes the steps at this `rate`.

        It says which chains diverged.
        """
        density = partial(self._at, self.mixture.normals.picked(self.kernel))
        steps = turns * min(math.ceil(TURN / self.typical_step), MOST_STEPS)
        moved = hamiltonian.transition(density, self.point, self.step, steps, self.streams)
        self.point = moved.point
        if rate:
            self.step = hamiltonian.adapted(self.step, moved.chance, rate)
            self.typical_step = float(self.step.median())
        return moved.diverged

    def move_kernels(self) -> None:
        """Offer each chain any of the mixture's kernels, for the true posterior to judge."""
        if (count := len(self.mixture.hyperparameters)) == 1:
            return
        tried = (self.streams.uniform(self.step) * count).long()
        point = self._at(self.mixture.normals.picked(tried), self.point.position)
        taken = self.streams.accepted(point.excess - self.point.excess)
        self.point = Point(*chosen(taken, point, self.point))
        self.kernel = tried.where(taken, self.kernel)
