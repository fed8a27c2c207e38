"""Minus the log posterior of a model's plain unknowns, and Newton's method on it."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me.core.tensors import assign, gradient
from pyro_me.marginal.curvature import Pattern, Product, inverse_root, positive
from pyro_me.marginal.likelihood import Marginal
from pyro_me.marginal.program import MISMATCHES
from pyro_me.marginal.target import Target

TOLERANCE = 1e-4  # the fall still expected, in loss per row
STALLED = 100  # times that: a line search that fails so near the bottom has met rounding or a kink


class Objective:
    """The loss on fixed particles, as a function of `tensors` in one float64 vector.

    Each call leaves the tensors at the point that it was given.
    """

    def __init__(self, target: Target, marginals: list[Marginal], tensors: list[Tensor]) -> None:
        self.target, self.marginals, self.tensors = target, marginals, tensors
        # What rounding in the model's precision leaves of a curvature.
        self.ridge = 10 * max(torch.finfo(tensor.dtype).eps for tensor in tensors)

    @torch.no_grad()
    def value(self, point: Tensor) -> float:
        """Infinite where the model refuses the point."""
        assign(self.tensors, point)
        try:
            total = float(sum(self.target.losses(self.marginals)))
        except MISMATCHES:
            return math.inf
        return total if math.isfinite(total) else math.inf

    @torch.enable_grad()
    def gradient(self, point: Tensor, graph: bool = False) -> Tensor:
        assign(self.tensors, point)
        losses = self.target.losses(self.marginals)
        return torch.stack([gradient(loss, self.tensors, graph) for loss in losses]).sum(0)

    def differences(self, point: Tensor, sign: float = 1.0) -> Product:
        """The Hessian times a step, as the change in the gradient over it. It sees kinks too."""
        base = self.gradient(point)
        return lambda step: sign * (self.gradient(point + sign * step) - base)

    @torch.enable_grad()
    def derivatives(self, point: Tensor, pattern: Pattern, guess: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the Hessian, at the point itself if the model has second derivatives."""
        slope = self.gradient(point, graph=True)
        with suppress(RuntimeError):
            hessian = pattern.hessian(lambda step: gradient(slope @ step, self.tensors), guess)
            if hessian.isfinite().all():
                return slope.detach(), hessian
        return slope.detach(), pattern.hessian(self.differences(point), 100 * guess)


class Minimum(NamedTuple):
    """Where Newton's method ended, the loss and its curvature there, and whether it got there."""

    point: Tensor
    loss: float
    precision: Tensor
    found: bool


def line_search(
    value: Callable[[Tensor], float], start: Tensor, level: float, step: Tensor
) -> tuple[Tensor, float]:
    """The step, doubled while the value falls further or halved until it falls; and that value."""
    best, lowest = start, level
    for halvings in range(30):
        if (lowest := value(best := start + step / 2**halvings)) < level:
            break
    else:
        return start, level
    for doublings in range(1, 7 * (halvings == 0)):
        if not (further := value(tried := start + step * 2**doublings)) < lowest:
            break
        best, lowest = tried, further
    return best, lowest


def minimise(
    make: Callable[[], Objective],
    start: Tensor,
    guess: Tensor,
    pattern: Pattern,
    free: Tensor,
    iterations: int = 60,
) -> Minimum:
    """Newton's method from `start`, moving only the entries in the mask `free`.

    The tensors must stand there. `make` gives the objective on particles that suit them, and is
    called ever more rarely. `guess` is a rough precision, which sets the first iteration's units.
    """
    point, level, objective, fallback = start, math.inf, make(), guess.diagonal()
    rows, tensors = objective.target.program.count, objective.tensors
    every = 1 + len(pattern.dense) // 50  # a large Hessian serves for several iterations
    for number in range(iterations):
        assign(tensors, point)
        if not number & (number - 1):
            objective = make() if number else objective
            level = objective.value(point)
        if math.isinf(level):
            break
        if number % every:
            slope = objective.gradient(point)
        else:
            slope, hessian = objective.derivatives(point, pattern, guess)
            if not hessian.isfinite().all():
                break
            apart = hessian.where(free.outer(free), hessian.diagonal().diag())
            guess = positive(apart, fallback, objective.ridge)
        root = inverse_root(guess)
        step = -(root @ ((slope * free) @ root)) * free
        if (fall := -float(slope @ step) / rows) < TOLERANCE:
            return Minimum(point, level, guess, True)
        point, lower = line_search(objective.value, point, level, step)
        if lower == level:
            return Minimum(point, level, guess, fall < STALLED * TOLERANCE)
        level = lower
    return Minimum(point, level, guess, False)
