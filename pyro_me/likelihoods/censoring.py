"""A normal response of which some values are only limits."""

import math
from typing import Any

import torch
from pyro.distributions import Normal, TorchDistribution, constraints
from torch import Tensor
from torch.distributions.utils import broadcast_all


def log_normal_cdf(t: Tensor) -> Tensor:
    """log Φ(t), by Φ(t) = erfcx(-t/√2) exp(-t²/2) / 2 below zero.

    `torch.special.log_ndtr` has the same values, but its float32 gradient is lost to
    cancellation far in the tail, which is where a poor particle lands.
    """
    below = t < 0
    u = torch.where(below, -t, t) / math.sqrt(2)
    lower = (torch.special.erfcx(u) / 2).log() - u.square()
    return torch.where(below, lower, torch.log1p(-torch.erfc(u) / 2))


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
