"""Hamiltonian Monte Carlo on several chains at once, for a density near the standard normal.

The normal's share of the motion is a rotation, which is exact, so steps are limited only by what
the density adds to it (Shahbaba, Lan, Johnson and Neal, 2014). Pyro's samplers take one chain at a
time, and a run of a model costs nearly as much for one point as for sixteen.
"""

import math
from collections.abc import Callable, Iterable
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

ACCEPTED = 0.8
TURN = math.pi / 2  # of a trajectory, after which a normal draw is independent of the last
DIVERGENT = 1000.0  # an error in the energy


class Streams:
    """Random numbers for so many chains. Each gets the same, whichever others it runs with."""

    def __init__(self, chains: int) -> None:
        self.generator = np.random.default_rng(int(torch.randint(2**62, ())))
        self.chains, self.own = chains, np.arange(chains)

    def part(self, own: Tensor) -> "Streams":
        part = deepcopy(self)
        part.own = self.own[own.cpu().numpy()]
        return part

    def uniform(self, like: Tensor) -> Tensor:
        """Shaped like `(chains, ...)`."""
        return like.new_tensor(self.generator.random((self.chains, *like.shape[1:]))[self.own])

    def normal(self, like: Tensor) -> Tensor:
        return torch.special.ndtri(self.uniform(like).clamp(min=1e-17))

    def accepted(self, gain: Tensor) -> Tensor:
        """Metropolis's verdict on each chain's change in the log density."""
        return self.uniform(gain).log() < gain


class Point(NamedTuple):
    """Where the chains stand, each along the first axis.

    Attributes:
        position: In the sampler's coordinates.
        excess: The log density, less the standard normal's.
        force: Its gradient.
        deviations: Of the model's tensors.
        slope: The gradient by those of `level`.
        level: The log posterior, but for the kernels' priors.
    """

    position: Tensor
    excess: Tensor
    force: Tensor
    deviations: Tensor
    slope: Tensor
    level: Tensor

    def energy(self, momentum: Tensor) -> Tensor:
        return (self.position.square() + momentum.square()).sum(1) / 2 - self.excess


class Transition(NamedTuple):
    """The new `point`, the `chance` that each chain had of moving, and whether it `diverged`."""

    point: Point
    chance: Tensor
    diverged: Tensor


def transition(
    density: Callable[[Tensor], Point], start: Point, step: Tensor, steps: int, streams: Streams
) -> Transition:
    """One trajectory of each chain, in so many steps of about the angles `step`, `(chains,)`."""
    angle = (step * (0.7 + 0.6 * streams.uniform(step)))[:, None]
    point, momentum = start, streams.normal(start.position)
    before = start.energy(momentum)
    for _ in range(steps):
        position, momentum = point.position, momentum + angle / 2 * point.force
        point = density(angle.cos() * position + angle.sin() * momentum)
        momentum = angle.cos() * momentum - angle.sin() * position + angle / 2 * point.force
    gain = (before - point.energy(momentum)).nan_to_num(-math.inf, math.inf, -math.inf)
    kept = Point(*chosen(streams.accepted(gain), point, start))
    return Transition(kept, gain.clamp(max=0).exp(), gain < -DIVERGENT)


def chosen(taken: Tensor, new: Iterable[Tensor], old: Iterable[Tensor]) -> list[Tensor]:
    """Of each pair of `(chains, ...)` tensors, the new values in the chains `taken`."""
    pairs = zip(new, old, strict=True)
    return [a.where(taken.view(-1, *[1] * (a.dim() - 1)), b) for a, b in pairs]


def adapted(step: Tensor, chance: Tensor, rate: float) -> Tensor:
    """The angles, moved towards those at which `ACCEPTED` of the trajectories are accepted."""
    change = rate * (chance - ACCEPTED)
    return (step * (change + 2 * change.mean()).exp()).clamp(max=TURN / 2)
