"""An error whose size follows the true value, and whose law may be skewed.

A reading is x + sd · h(1 + growth · t) · ε, where t is x standardised and h is a smooth maximum
with a small floor. ε is the sinh-arcsinh transform of a normal score (Jones and Pewsey, 2009),
brought to mean 0 and variance 1. The scores of several columns are correlated.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_me.likelihoods.grouped import hermite

# The least sd and the width of the bend above it, as shares of the sd at the mean. Without a floor,
# rows that repeat a reading of zero would have an infinite density.
_FLOOR, _BEND = 0.05, 0.1
_WIDEST_TAIL = 0.7  # in the logarithm, which is a kurtosis of about 12
_NODES = 31
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def relative_sd(line: Tensor) -> Tensor:
    """h."""
    return (line + _FLOOR + ((line - _FLOOR).square() + _BEND**2).sqrt()) / 2


class SinhArcsinh(NamedTuple):
    """sinh(power · (asinh z + skew)) for a standard normal z, less `mean` and over `sd`."""

    skew: Tensor
    power: Tensor
    mean: Tensor
    sd: Tensor
    skewness: Tensor

    @classmethod
    def of(cls, skew: Tensor, tail: Tensor) -> "SinhArcsinh":
        """With both at 0 it is the normal. A positive `tail` makes both tails heavier."""
        power = (_WIDEST_TAIL * (tail / _WIDEST_TAIL).tanh()).exp()
        nodes, weights = hermite(_NODES).to(skew)
        values = (power[..., None] * (nodes.asinh() + skew[..., None])).sinh()
        centred = values - (mean := values @ weights)[..., None]
        sd = (centred.square() @ weights).sqrt()
        return cls(skew, power, mean, sd, centred.pow(3) @ weights / sd**3)

    def value(self, score: Tensor) -> Tensor:
        """That which has this normal score."""
        return ((self.power * (score.asinh() + self.skew)).sinh() - self.mean) / self.sd

    def score(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """A value's normal score, and the logarithm of that score's derivative."""
        raw = self.mean + self.sd * value
        # Written out, since torch's asinh and sinh are not vectorised and this is the inner loop.
        root, sign = (1 + raw.square()).sqrt(), torch.ones_like(raw).copysign(raw.detach())
        up = ((root + sign * raw).log() * sign / self.power - self.skew).exp()
        down = up.reciprocal()
        return (up - down) / 2, ((up + down) / root).log() + (self.sd / self.power / 2).log()


class ErrorForm(NamedTuple):
    """All that is learned of such an error, in numbers without units.

    Attributes:
        log_ratio: `(levels, d)`, of each level's sd at the mean of x to the pooled sd.
        growth: `(d,)`, as are `skew` and `tail`.
        below: The entries below the diagonal of the root of the scores' correlation, before its
            rows are scaled to length 1.
    """

    log_ratio: Tensor
    growth: Tensor
    skew: Tensor
    tail: Tensor
    below: Tensor

    @classmethod
    def of(cls, flat: Tensor, d: int) -> "ErrorForm":
        """From `flat()`."""
        pairs = d * (d - 1) // 2
        log_ratio, *others = flat.split([len(flat) - 3 * d - pairs, d, d, d, pairs])
        return cls(log_ratio.view(-1, d), *others)

    def flat(self) -> Tensor:
        return torch.cat([each.flatten() for each in self])

    def root(self) -> Tensor:
        """The lower triangular root of the correlation, `(d, d)`."""
        d = len(self.growth)
        rows, columns = torch.tril_indices(d, d, -1)
        places = torch.eye(d * d)[:, rows * d + columns].view(d, d, len(rows)).to(self.below)
        lower = torch.eye(d).to(self.below) + places @ self.below
        return lower / lower.norm(dim=1, keepdim=True)

    def noise(self, count: Any = 1) -> SinhArcsinh:
        """The law of ε; or, with its skewness and kurtosis scaled, of the mean of `count`."""
        return SinhArcsinh.of(self.skew / count**0.5, self.tail / count)

    def penalty(self) -> Tensor:
        """Minus a log prior under which a proportional, log-normal error is ordinary."""
        sds = 10.0, 1.0, 1.0, 0.3, 5.0
        return sum((each / sd).square().sum() for each, sd in zip(self, sds, strict=True)) / 2  # type: ignore[return-value]
