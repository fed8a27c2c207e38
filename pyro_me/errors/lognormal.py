"""Multiplicative error."""

import math
from typing import ClassVar, Self

import torch
from torch import Tensor

from pyro_me.errors.arguments import as_columns
from pyro_me.errors.base import IMPOSSIBLE
from pyro_me.errors.independent import ScaleLaw
from pyro_me.likelihoods.censoring import log_normal_cdf


class LogNormal(ScaleLaw):
    """Multiplicative error: w = x · exp(u), u ~ N(0, sd²), for positive x and w.

    Args:
        sd: The standard deviation of log w given x, roughly the relative error (0.1 for 10%),
            shaped as for `Normal`. Zero marks an exact entry, and a reading of zero is exact.

    Example:
        >>> LogNormal(0.1)(torch.tensor([[50.0]])).mean
        tensor([[50.2506]])
    """

    additive = False
    # A change of units moves zero, to `origin`: then w - origin = (x - origin) · exp(u).
    pure = ("sd",)
    _axes: ClassVar[dict[str, int]] = {"sd": 1, "origin": 1}

    @property
    def lower(self) -> Tensor:
        return self._conformed()._derived["origin"][0]

    def calibrated(self, w: Tensor) -> tuple[Tensor, Self]:
        law = self._like(w)
        if not (zero := w == law.lower).any():
            return w, self
        by_row = law._copy(_rows=len(w))
        return w, by_row._with(sd=law.scale.expand_as(w).masked_fill(zero, 0.0))

    def bounds(self, w: Tensor) -> tuple[Tensor, Tensor]:
        lower = self._like(as_columns(w)).lower.expand_as(as_columns(w))
        return lower, torch.full_like(lower, math.inf)

    def center(self, w: Tensor) -> Tensor:
        w = as_columns(w)
        law = self._like(w)
        return w + (w - law.lower) * torch.expm1(-law.scale.square() / 2)

    def sd(self, w: Tensor) -> Tensor:
        # Var(center | x) = x² (exp(sd²) - 1), and w² exp(-2 sd²) is unbiased for x².
        w = as_columns(w)
        law = self._like(w)
        sd = (w - law.lower).abs() * law._derived["relative"]
        return sd if law.exact is None else torch.where(law.exact, law._derived["sd"], sd)

    def covariance(self, w: Tensor) -> Tensor:
        return torch.diag_embed(self.sd(w).square())

    def as_additive(self, w: Tensor) -> tuple[Tensor, Tensor]:
        law = self._like(w)
        return (w - law.lower).log(), law.scale.square().diag_embed()

    def _standardize(self, loc: Tensor, scale: Tensor) -> dict[str, Tensor]:
        return {"origin": (self.lower - loc) / scale}

    def _derive(self) -> dict[str, Tensor]:
        variance = self.scale.square()
        return super()._derive() | {
            "origin": self._given.get("origin", self.scale.new_zeros(1, self._d)),
            "relative": torch.exp(-variance) * torch.expm1(variance).sqrt(),
        }

    def _log_sd(self, size: Tensor) -> Tensor:
        """The sd of u. The floor is in the units of x, so it is divided by the size of x."""
        sd = self._derived["sd"]
        return sd if self.exact is None else torch.where(self.exact, sd / size, sd)

    def _log_prob(self, w: Tensor, x: Tensor) -> Tensor:
        return self._entries(w, x).sum(-1)

    def _entries(self, w: Tensor, x: Tensor) -> Tensor:
        measured, true = w - self.lower, x - self.lower
        possible = (measured > 0) & (true > 0)
        # Both branches of `where` are differentiated, so the unused one must stay finite.
        measured = torch.where(measured > 0, measured, 1.0)
        true = torch.where(possible, true, measured)
        sd = self._log_sd(true)
        log_w = measured.log()
        density = -0.5 * ((log_w - true.log()) / sd).square() - sd.log() - log_w
        if self.exact is not None:  # it may be zero, so its floor is a normal's
            floor = self._derived["sd"]
            density = torch.where(
                self.exact, -0.5 * ((w - x) / floor).square() - floor.log(), density
            )
            possible = possible | self.exact
        return torch.where(possible, density - 0.5 * math.log(2 * math.pi), IMPOSSIBLE)

    def _log_tails(self, w: Tensor, x: Tensor, side: Tensor) -> Tensor:
        tiny = torch.finfo(x.dtype).tiny ** 0.5
        limit, true = ((each - self.lower).clamp(min=tiny) for each in (w, x))
        tails = log_normal_cdf(side * (true.log() - limit.log()) / self._log_sd(limit))
        return tails.where(x > self.lower, IMPOSSIBLE)

    def _draw(self, x: Tensor) -> Tensor:
        true = x - self.lower
        size = true.abs().clamp(min=torch.finfo(x.dtype).tiny)
        return x + true * torch.expm1(self._log_sd(size) * torch.randn_like(x))

    def _mean(self, x: Tensor) -> Tensor:
        return x + (x - self.lower) * torch.expm1(self.scale.square() / 2)
