"""Pyro's distributions, whose log density works out just once what all the particles share.

A plate expands every parameter to `(particles, rows)`, and torch then takes the logarithm of each
copy of a scale, or the gamma function of each copy of a count.
"""

import math

import pyro.distributions as dist
from torch import Tensor
from torch.nn.functional import logsigmoid


def _unexpanded(values: Tensor) -> Tensor:
    """With a length of 1 along each axis that only repeats them."""
    return values[tuple(slice(None if stride else 1) for stride in values.stride())]


class QuickNormal(dist.Normal):
    """For a scale that does not depend on the particle."""

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        scale = _unexpanded(self.scale)
        height = -(math.sqrt(2 * math.pi) * scale).log()
        return height.sub(((value - self.loc) / scale).square(), alpha=0.5)


class QuickPoisson(dist.Poisson):
    """For counts that do not depend on the particle."""

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return value.xlogy(self.rate) - self.rate - (value + 1).lgamma()


class QuickNegativeBinomial(dist.NegativeBinomial):
    """For counts and a positive `total_count` that do not depend on the particle."""

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        count = _unexpanded(self.total_count)
        ways = (count + value).lgamma() - (1.0 + value).lgamma() - count.lgamma()
        return count * logsigmoid(-self.logits) + value * logsigmoid(self.logits) + ways
