"""The log posterior of a model's shared unknowns, at many points at once."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

import torch
from torch import Tensor

from pyro_me.core.part import Part
from pyro_me.core.tensors import flatten
from pyro_me.guides.sites import Values
from pyro_me.marginal.batched import at_each
from pyro_me.marginal.program import MISMATCHES
from pyro_me.marginal.target import Target

AT_ONCE = 2**19  # densities in one run of the model
RUN = 2**15  # what a run costs besides, in densities


class Integral(Protocol):
    """A rule by which some rows' latent values are integrated out.

    Attributes:
        size: How many densities it takes.
    """

    size: int

    def terms(self, shared: Values) -> tuple[Tensor, Tensor]:
        """What `rows` needs, and the log density of the sites outside the plate of rows."""

    def rows(self, terms: Tensor) -> Tensor:
        """The log likelihoods `(points, rows)`, from the terms at several points."""


class Potential:
    """A function of `(points, size)` deviations from where `target.tensors` stand.

    It is minus infinity where the model gives no density. Use it inside `target.running()`.

    Args:
        target: The model.
        integrals: Over all the rows, or over a sample that stands for them.

    Attributes:
        together: Whether the model can be run on many points at once.
        origin: No deviation, `(size,)`.
        size: The densities behind one point, or their worth.
    """

    def __init__(self, target: Target, integrals: Sequence[Integral]) -> None:
        self.target, self.integrals = target, integrals
        self.origin = torch.zeros_like(flatten(target.tensors))
        model = target.program.model
        self._owner = model if isinstance(model, Part) and not target.sites else None
        self.together = target.batches is not False
        if target.batches is None:
            target.batches = self.together = self._batches()
        self.size = sum(each.size + RUN * (not self.together) for each in integrals)

    def _batches(self) -> bool:
        with suppress(*MISMATCHES, TypeError):
            self.parts(self.origin[None])
            return True
        return False

    def _of(self, integral: Integral, deviations: Tensor) -> tuple[Tensor, Tensor]:
        target = self.target

        def run() -> tuple[Tensor, Tensor]:
            shared, log_jacobian = target.shared()
            terms, outside = integral.terms(shared)
            if integral is not self.integrals[0]:
                return terms, outside
            return terms, outside + log_jacobian - target.unknowns.penalty()

        terms, log_prior = at_each(run, target.tensors, deviations, self.together, self._owner)
        return integral.rows(terms), log_prior.double()

    def _pieces(self, deviations: Tensor) -> tuple[Tensor, ...]:
        return deviations.split(max(1, AT_ONCE // self.integrals[0].size))

    def parts(self, deviations: Tensor) -> tuple[Tensor, Tensor]:
        """The rows' log likelihoods `(points, rows)`, and the log prior `(points,)`."""
        rows, priors = [], []
        for piece in self._pieces(deviations):
            found = [self._of(each, piece) for each in self.integrals]
            rows.append(torch.cat([each[0] for each in found], 1))
            priors.append(found[0][1])
        return torch.cat(rows), torch.cat(priors)

    def _total(self, deviations: Tensor) -> Tensor:
        rows, log_prior = self.parts(deviations)
        return self.target.program.count * rows.double().mean(1) + log_prior

    def __call__(self, deviations: Tensor) -> Tensor:
        """The log posterior, up to a constant, `(points,)`."""
        totals = torch.cat([self._total(piece).detach() for piece in self._pieces(deviations)])
        return totals.nan_to_num(-math.inf, -math.inf, -math.inf)

    @torch.enable_grad()
    def gradient(self, deviations: Tensor) -> tuple[Tensor, Tensor]:
        """The log posterior, and its gradient `(points, size)`."""
        totals, slopes = [], []
        for piece in deviations.split(max(1, AT_ONCE // self.size)):
            total = self._total(piece := piece.detach().requires_grad_())
            slopes.append(torch.autograd.grad(total.sum(), piece)[0])
            totals.append(total.detach())
        return torch.cat(totals).nan_to_num(-math.inf, -math.inf, -math.inf), torch.cat(slopes)
