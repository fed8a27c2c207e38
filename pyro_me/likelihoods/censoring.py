"""A real response of which some values are only limits."""

import math
from typing import Any

import numpy as np
import torch
from pyro.distributions import Normal, StudentT, TorchDistribution, constraints
from torch import Tensor
from torch.distributions.utils import broadcast_all

from pyro_me.core.tensors import constant

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_FALL = 20.0  # of the log of an integrand, beyond which it is left out


def log_normal_cdf(t: Tensor) -> Tensor:
    """log Φ(t), by Φ(t) = erfcx(-t/√2) exp(-t²/2) / 2 below zero.

    `torch.special.log_ndtr` has the same values, but its float32 gradient is lost to
    cancellation far in the tail, which is where a poor particle lands.
    """
    below = t < 0
    u = torch.where(below, -t, t) / math.sqrt(2)
    lower = (torch.special.erfcx(u) / 2).log() - u.square()
    return torch.where(below, lower, torch.log1p(-torch.erfc(u) / 2))


def _log_cosh(v: Tensor) -> Tensor:
    return v + (torch.expm1(-2 * v) / 2).log1p()


def log_student_cdf(t: Tensor, df: Tensor) -> Tensor:
    """log P(T ≤ t) for Student's t, with gradients by t and df, which torch lacks.

    With t = √df sinh v, a tail is ∫ cosh(v)^-df dv / B(df / 2, 1 / 2). That integrand is
    log-concave, and Gauss-Legendre quadrature takes it as far as it matters.
    """
    below, df = t < 0, df.double()
    first = (torch.where(below, -t, t).double() / df.sqrt()).asinh()
    height = _log_cosh(first) + _FALL / df
    half = (height + (-torch.expm1(-2 * height)).sqrt().log1p() - first) / 2
    v = first[..., None] + half[..., None] * constant(1 + _NODES, half)
    terms = constant(np.log(_WEIGHTS), half) - df[..., None] * _log_cosh(v)
    log_beta = (df / 2).lgamma() + math.lgamma(0.5) - ((df + 1) / 2).lgamma()
    tail = terms.logsumexp(-1) + half.log() - log_beta
    return torch.where(below, tail, (-tail.exp()).log1p()).to(t.dtype)


class CensoredNormal(TorchDistribution):
    """A normal law that scores a flagged value by the probability of lying beyond it.

    `censored` is -1 where the truth is at most the value, +1 where at least, and 0 where exact.
    The limits arrive only with the values, so `sample` draws the response before censoring.
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real,
        "scale": constraints.positive,
        "censored": constraints.integer_interval(-1, 1),
    }
    support = constraints.real

    def __init__(
        self, loc: Tensor, scale: Tensor, censored: Tensor, validate_args: bool | None = None
    ) -> None:
        censored = torch.as_tensor(censored, dtype=loc.dtype, device=loc.device)
        self.loc, self.scale, self.censored = broadcast_all(loc, scale, censored)
        super().__init__(self.loc.shape, validate_args=validate_args)
        self.uncensored = Normal(self.loc, self.scale, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "CensoredNormal":
        loc = self.loc.expand(batch_shape)
        return CensoredNormal(loc, self.scale, self.censored, self._validate_args)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.uncensored.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        exact = self.uncensored.log_prob(value)
        beyond = log_normal_cdf(self.censored * (self.loc - value) / self.scale)
        return torch.where(self.censored == 0, exact, beyond)


class CensoredStudentT(TorchDistribution):
    """`CensoredNormal`'s counterpart for Student's t."""

    arg_constraints = CensoredNormal.arg_constraints | {"df": constraints.positive}
    support = constraints.real

    def __init__(
        self,
        df: Tensor | float,
        loc: Tensor,
        scale: Tensor,
        censored: Tensor,
        validate_args: bool | None = None,
    ) -> None:
        censored = torch.as_tensor(censored, dtype=loc.dtype, device=loc.device)
        self.loc, self.df, self.scale, self.censored = broadcast_all(loc, df, scale, censored)
        super().__init__(self.loc.shape, validate_args=validate_args)
        self.uncensored = StudentT(self.df, self.loc, self.scale, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "CensoredStudentT":
        loc = self.loc.expand(batch_shape)
        return CensoredStudentT(self.df, loc, self.scale, self.censored, self._validate_args)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.uncensored.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        exact = self.uncensored.log_prob(value)
        t = self.censored * (self.loc - value) / self.scale
        # The quadrature is costly, so only the limits get it.
        limits = self.censored.expand(t.shape).flatten().nonzero()[:, 0]
        beyond = log_student_cdf(t.flatten()[limits], self.df.expand(t.shape).flatten()[limits])
        return exact.flatten().scatter(0, limits, beyond.to(exact.dtype)).view(t.shape)


def censor_like(draw: Tensor, y: Tensor, censored: Tensor) -> tuple[Tensor, Tensor]:
    """Censor `draw` as the observed y `(rows,)` was, and return the values and their flags.

    One limit shared by all the flagged rows of a side, and passed by no exact row, is the
    instrument's and applies to every row. Otherwise only the flagged rows' limits are known.
    """
    censored = censored.expand_as(y)
    values, flags = draw, torch.zeros_like(draw, dtype=censored.dtype)
    for side in (-1, 1):
        flagged = censored == side
        if not flagged.any():
            continue
        first = y[flagged][0]
        shared = (y[flagged] == first).all() & (side * (y[censored == 0] - first) <= 0).all()
        limit = torch.where(flagged, y, first if shared else side * math.inf)
        beyond = side * (draw - limit) >= 0
        values, flags = torch.where(beyond, limit, values), flags.masked_fill(beyond, side)
    return values, flags
