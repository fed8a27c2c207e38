"""The log posterior of a model's shared unknowns, with each row's latent values integrated out."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from pyro_me.core.part import Part
from pyro_me.core.tensors import flatten, gradient, moved
from pyro_me.guides.sites import Values
from pyro_me.marginal.batched import at_each
from pyro_me.marginal.curvature import Pattern, times_hessian
from pyro_me.marginal.parallel import Packed
from pyro_me.marginal.program import MISMATCHES
from pyro_me.marginal.target import Target

AT_ONCE = 2**18  # densities in one run of the model, which then stays in the processor's cache
RUN = 2**15  # what a run costs besides, in densities
BATCHED = 3  # times that, for a run at several points
RESIDENT = 2**24  # the most nodes that a worker keeps: joblib replaces one that grows by 300 MB
Term = Callable[..., Tensor]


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


@dataclass(eq=False)
class Deferred:
    """An `Integral` that is made where it is needed, so that its nodes are never sent to a worker.

    Unless it is `kept`, it is made anew each time, so that a large table's nodes are not held.
    """

    make: Callable[[], Integral]
    size: int
    runs: int
    kept: bool = False
    _made: Integral | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made": None}

    def made(self, keep: bool) -> Integral:
        integral = self._made or self.make()
        if keep and self.kept:
            self._made = integral
        return integral


def made(integral: Integral | Deferred, keep: bool = True) -> Integral:
    """The integral, ready to run. Without `keep`, this call adds nothing to what is held."""
    return integral.made(keep) if isinstance(integral, Deferred) else integral


class Density:
    """A pure function of float64 deviations from where some of the model's tensors stand.

    It is minus infinity where the model gives no density. Use it inside `target.running()`. Each
    call adds its cost to `target.work`.

    Args:
        target: The model.
        integrals: Over the rows.
        tensors: The unknowns. Any others are held.
        scale: What the rows' log likelihood is multiplied by, where a sample stands for all.
        workers: How many share the integrals in a pass of some cost. The answer is the same.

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
        workers: Callable[[int], int] | None = None,
    ) -> None:
        self.target, self.integrals, self.tensors, self.scale = target, integrals, tensors, scale
        self.origin = torch.zeros_like(flatten(tensors).detach())
        self.size = sum(each.size for each in integrals)
        self.epsilon = max(torch.finfo(tensor.dtype).eps for tensor in tensors)
        self._guarded, self._workers = False, workers
        self._packed: Packed[Density] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_workers": None, "_packed": None}  # a worker has none under it

    def _rows(
        self, term: Term, given: tuple[Any, ...], numbers: list[int], guarded: bool, keep: bool
    ) -> list[Tensor]:
        self._guarded = guarded
        return [term(self, made(self.integrals[k], keep), k == 0, *given) for k in numbers]

    def _summed(self, cost: int, term: Term, *given: Any) -> Tensor:
        """`term(self, integral, first, *given)` over the integrals. The first brings the prior."""
        self.target.work += cost
        numbers, pool = (
            torch.arange(len(self.integrals)),
            self._workers(cost) if self._workers else 1,
        )
        if (jobs := min(pool, len(numbers))) == 1:
            rows = self._rows(term, given, numbers.tolist(), self._guarded, True)
            return torch.stack(rows).sum(0)
        # Placing the nodes costs half of one gradient, and little beside any larger pass.
        keep = cost == self.cost(1) and self.size <= RESIDENT
        tasks = [(term, given, k.tolist(), self._guarded, keep) for k in numbers.tensor_split(jobs)]
        self._packed = self._packed or Packed(self, pool)
        found = self._packed.run(Density._rows, tasks, keep)
        return torch.stack([row for rows in found for row in rows]).sum(0)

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
                self._shares(made(self.integrals[0]), True, self.origin[None], True)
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
    def _at_one(self, integral: Integral, first: bool, point: Tensor) -> Tensor:
        """An integral's share of the value, and then of the gradient."""
        with moved(self.tensors, point):
            share = self._share(integral, first)
            return torch.cat([share.detach()[None], gradient(share, self.tensors)])

    def gradient(self, point: Tensor) -> tuple[float, Tensor]:
        """The value at one point, and the gradient there."""

        def summed() -> tuple[Tensor, Tensor]:
            return (total := self._summed(self.cost(1), Density._at_one, point))[0], total[1:]

        try:
            level, slope = self._mended(summed)
        except MISMATCHES:  # as when a covariance is no longer positive definite
            if not point.any():
                raise
            return -math.inf, 0 * point
        return float(level), slope

    def _at_each(
        self, integral: Integral, first: bool, points: Tensor, sloped: bool, together: bool
    ) -> Tensor:
        """A row like `_at_one`'s for each point; unless `sloped`, with the value alone."""
        rows = []
        for some in points.split(max(1, AT_ONCE // integral.size)):
            at = some.detach().requires_grad_(sloped)
            with torch.set_grad_enabled(sloped):
                shares = self._shares(integral, first, at, together)
                slopes = torch.autograd.grad(shares.sum(), at) if sloped else ()
            rows.append(torch.cat([shares.detach()[:, None], *slopes], 1))
        return torch.cat(rows)

    def _at_many(self, points: Tensor, sloped: bool) -> tuple[Tensor, Tensor]:
        cost, together = self.cost(len(points)), self._together()
        total = self._summed(cost, Density._at_each, points, sloped, together)
        return total[:, 0].nan_to_num(-math.inf, -math.inf, -math.inf), total[:, 1:]

    def levels(self, points: Tensor) -> Tensor:
        """The values at `(points, size)`."""
        return self._at_many(points, False)[0]

    def gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The values at `(points, size)`, and the gradients there."""
        return self._mended(partial(self._at_many, points, True))

    @torch.enable_grad()
    def _hessian(
        self, integral: Integral, first: bool, point: Tensor, guess: Tensor, pattern: Pattern
    ) -> Tensor:
        with moved(self.tensors, point):
            share, together = self._share(integral, first), AT_ONCE // integral.size
            return pattern.hessian(times_hessian(-share, self.tensors, together), guess)

    def curvature(self, point: Tensor, guess: Tensor, pattern: Pattern) -> Tensor:
        """Minus the Hessian, given a rough precision. Without second derivatives, by `secants`."""
        cost = self.cost(1) * (1 + pattern.products // 2)
        with suppress(RuntimeError):
            total = self._summed(cost, Density._hessian, point, guess, pattern)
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
