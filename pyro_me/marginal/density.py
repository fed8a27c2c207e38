"""The log posterior of a model's shared unknowns, with each row's latent values integrated out."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_me.core.part import Part
from pyro_me.core.tensors import flatten, gradient, moved
from pyro_me.guides.sites import Values
from pyro_me.marginal.batched import at_each
from pyro_me.marginal.curvature import Pattern, times_hessian
from pyro_me.marginal.parallel import run_apart
from pyro_me.marginal.program import MISMATCHES
from pyro_me.marginal.target import Target

AT_ONCE = 2**18  # densities in one run of the model, which then stays in the processor's cache
RUN = 2**15  # what a run costs besides, in densities
BATCHED = 3  # times that, for a run at several points


class Integral(Protocol):
    """Some rows with a rule by which their latent values are integrated out.

    Attributes:
        size: How many densities it takes.
        runs: And how many runs of the model.
    """

    @property
    def size(self) -> int: ...

    @property
    def runs(self) -> int: ...

    def terms(self, shared: Values, guarded: bool) -> tuple[Tensor, Tensor]:
        """What `total` needs, and the log density of the sites outside the plate of rows.

        `guarded` keeps nodes that the model rules out from spoiling the gradient, at some cost.
        """

    def total(self, terms: Tensor) -> Tensor:
        """The rows' log likelihood `(points,)` in float64, from the terms at several points."""


class Deferred(NamedTuple):
    """An `Integral` that is made anew each time, so that a large table's nodes are not held."""

    make: Callable[[], Integral]
    size: int
    runs: int


class Density:
    """A pure function of float64 deviations from where some of the model's tensors stand.

    It is minus infinity where the model gives no density. Use it inside `target.running()`. Each
    call adds its cost to `target.work`.

    Args:
        target: The model.
        integrals: Over the rows.
        tensors: The unknowns. Any others are held.
        scale: What the rows' log likelihood is multiplied by, where a sample stands for all.
        jobs: How many workers share the integrals, for a gradient at one point.

    Attributes:
        origin: No deviation.
        size: The densities behind one value.
        epsilon: The relative rounding error of the model's arithmetic.
    """

    def __init__(
        self,
        target: Target,
        integrals: Sequence[Integral | Deferred],
        tensors: list[Tensor],
        scale: float = 1.0,
        jobs: int = 1,
    ) -> None:
        self.target, self.integrals, self.tensors, self.scale = target, integrals, tensors, scale
        self.origin = torch.zeros_like(flatten(tensors).detach())
        self.size = sum(each.size for each in integrals)
        self.epsilon = max(torch.finfo(tensor.dtype).eps for tensor in tensors)
        self._guarded, self._jobs = False, min(jobs, len(integrals))

    def _made(self, numbers: Iterable[int] | None = None) -> Iterator[tuple[Integral, bool]]:
        """Each integral, and whether it is the first, which brings the prior with it."""
        for number in range(len(self.integrals)) if numbers is None else numbers:
            each = self.integrals[number]
            yield each.make() if isinstance(each, Deferred) else each, number == 0

    def _terms(self, integral: Integral, first: bool) -> tuple[Tensor, Tensor]:
        """One integral's and the log prior, at the tensors as they stand."""
        shared, log_jacobian = self.target.shared()
        terms, outside = integral.terms(shared, self._guarded)
        if not first:
            return terms, outside.new_zeros(())
        return terms, outside + log_jacobian - self.target.unknowns.penalty()

    def _share(self, integral: Integral, first: bool) -> Tensor:
        terms, log_prior = self._terms(integral, first)
        return self.scale * integral.total(terms[None])[0] + log_prior

    def _shares(self, integral: Integral, first: bool, points: Tensor, together: bool) -> Tensor:
        model = self.target.program.model
        owner = model if isinstance(model, Part) and not self.target.sites else None
        call = partial(self._terms, integral, first)
        terms, log_prior = at_each(call, self.tensors, points, together, owner)
        return self.scale * integral.total(terms) + log_prior

    def _together(self) -> bool:
        """Whether the model runs on many points at once, which is found out once."""
        target = self.target
        if target.batches is None:
            target.batches = False
            with suppress(*MISMATCHES, TypeError):
                self._shares(*next(self._made()), self.origin[None], True)
                target.batches = True
        return target.batches

    def cost(self, points: int) -> int:
        """That of so many values or gradients at once, in densities."""
        runs = sum(each.runs for each in self.integrals)
        runs *= 1 if points == 1 else BATCHED if self._together() else points
        return points * self.size + RUN * runs

    def _mended(self, call: Callable[[], tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        """Values and gradients. If guarding the integrals cures a NaN, they stay guarded."""

        def faults(found: tuple[Tensor, Tensor]) -> int:
            return int((found[0].isfinite() & found[1].isnan().any(-1)).sum())

        if faults(first := call()) == 0 or self._guarded:
            return first
        self._guarded = True
        self._guarded = faults(second := call()) < faults(first)
        return second

    @torch.enable_grad()
    def _sloped(self, point: Tensor, numbers: list[int]) -> Tensor:
        """A row for each of these integrals: its share of the value, and then of the gradient."""
        rows = []
        for integral, first in self._made(numbers):
            with moved(self.tensors, point):
                share = self._share(integral, first)
                rows.append(torch.cat([share.detach()[None], gradient(share, self.tensors)]))
        return torch.stack(rows)

    def gradient(self, point: Tensor) -> tuple[float, Tensor]:
        """The value at one point, and the gradient there."""
        self.target.work += self.cost(1)
        shares = torch.arange(len(self.integrals)).tensor_split(self._jobs)
        tasks = [(point, each.tolist()) for each in shares]

        def summed() -> tuple[Tensor, Tensor]:
            found = run_apart(self._sloped, tasks) if self._jobs > 1 else [self._sloped(*tasks[0])]
            return (total := torch.cat(found).sum(0))[0], total[1:]

        try:
            level, slope = self._mended(summed)
        except MISMATCHES:  # as when a covariance is no longer positive definite
            if not point.any():
                raise
            return -math.inf, 0 * point
        return float(level), slope

    def _at_many(self, points: Tensor, sloped: bool) -> tuple[Tensor, Tensor]:
        self.target.work += self.cost(len(points))
        levels, slopes, together = points.new_zeros(len(points)), 0 * points, self._together()
        for integral, first in self._made():
            for some in torch.arange(len(points)).split(max(1, AT_ONCE // integral.size)):
                at = points[some].detach().requires_grad_(sloped)
                with torch.set_grad_enabled(sloped):
                    shares = self._shares(integral, first, at, together)
                    if sloped:
                        slopes[some] += torch.autograd.grad(shares.sum(), at)[0]
                levels[some] += shares.detach()
        return levels.nan_to_num(-math.inf, -math.inf, -math.inf), slopes

    def levels(self, points: Tensor) -> Tensor:
        """The values at `(points, size)`."""
        return self._at_many(points, False)[0]

    def gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The values at `(points, size)`, and the gradients there."""
        return self._mended(partial(self._at_many, points, True))

    @torch.enable_grad()
    def curvature(self, point: Tensor, guess: Tensor, pattern: Pattern) -> Tensor:
        """Minus the Hessian, given a rough precision. Without second derivatives, by `secants`."""
        self.target.work += self.cost(1) * (1 + pattern.products // 2)
        with suppress(RuntimeError):
            total = torch.zeros_like(guess)
            for integral, first in self._made():
                with moved(self.tensors, point):
                    share, together = self._share(integral, first), AT_ONCE // integral.size
                    total += pattern.hessian(times_hessian(-share, self.tensors, together), guess)
            if total.isfinite().all():
                return total
        return self.secants(point, 100 * guess, pattern)

    def secants(self, point: Tensor, guess: Tensor, pattern: Pattern) -> Tensor:
        """Minus the Hessian over one sd on either side under the precision `guess`.

        Unlike the Hessian at a point, it sees kinks, and the wall beside a plateau.
        """

        def products(steps: Tensor) -> Tensor:
            ahead, behind = self.gradients(point + torch.cat([steps, -steps]))[1].chunk(2)
            return (behind - ahead) / 2

        return pattern.hessian(products, guess)
