"""A positive response whose sd is in proportion to its mean."""

import math

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from pyro_me.likelihoods.base import Likelihood

_LOG_LIMIT = 60.0  # a rate that overflows at one stray particle would make the whole gradient NaN
_LOG_SHAPE_SD = 5.0


class Gamma(Likelihood):
    """y is gamma with the mean exp(eta) and a learned shape. Its sd is that mean over √shape.

    Example:
        >>> Gamma()(torch.zeros(2)).mean.detach()
        tensor([1., 1.])
    """

    response = "positive"
    ratio = "mean ratio"

    def __init__(self) -> None:
        super().__init__()
        self.log_shape = nn.Parameter(torch.zeros(()))

    def forward(self, eta: Tensor, x: Tensor | None = None) -> dist.TorchDistribution:
        rate = (self.log_shape - eta.clamp(-_LOG_LIMIT, _LOG_LIMIT)).exp()
        return dist.Gamma(self.log_shape.exp().to(rate), rate, validate_args=False)

    def mean(self, eta: Tensor) -> Tensor:
        return eta.exp()

    @torch.no_grad()
    def prepare(self, y: Tensor, d: int, **known: Tensor) -> float:
        relative = y.double() / (mean := float(y.double().mean()))
        self.log_shape.fill_(-math.log(max(float(relative.var()), 1e-6)))
        return math.log(mean)

    def reported(self) -> dict[str, Tensor]:
        return {"shape": self.log_shape.exp()}

    def penalty(self) -> Tensor:
        return (self.log_shape / _LOG_SHAPE_SD).square() / 2
