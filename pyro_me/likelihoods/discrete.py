"""Binary and count responses."""

import math

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from pyro_me.core.quick import QuickNegativeBinomial, QuickPoisson
from pyro_me.likelihoods.base import Likelihood

# A rate that overflows or underflows at one stray particle would make the whole gradient NaN.
_LOG_RATE_LIMIT = 60.0


def _total(y: Tensor, each: Tensor | float) -> float:
    return float(torch.as_tensor(each).double().expand(y.shape).sum())


class _Logistic(Likelihood):
    ratio = "odds ratio"

    def mean(self, eta: Tensor) -> Tensor:
        return eta.sigmoid()

    def prepare(self, y: Tensor, d: int, **known: Tensor) -> float:
        successes = _total(y, y)
        failures = _total(y, known.get("trials", 1.0)) - successes
        return math.log((successes + 0.5) / (failures + 0.5))


class Bernoulli(_Logistic):
    """y is 1 with probability 1 / (1 + exp(-eta)), and otherwise 0.

    Example:
        >>> Bernoulli()(torch.zeros(2)).mean
        tensor([0.5000, 0.5000])
    """

    response = "binary"

    def forward(self, eta: Tensor, x: Tensor | None = None) -> dist.TorchDistribution:
        return dist.Bernoulli(logits=eta)


class Binomial(_Logistic):
    """y counts the successes in `trials` trials, each of probability 1 / (1 + exp(-eta)).

    Example:
        >>> Binomial()(torch.zeros(2), trials=torch.tensor([4.0, 10.0])).mean
        tensor([2., 5.])
    """

    response = "count"
    accepts = ("trials",)
    requires = ("trials",)

    def forward(
        self, eta: Tensor, x: Tensor | None = None, *, trials: Tensor | int
    ) -> dist.TorchDistribution:
        return dist.Binomial(trials, logits=eta)


class _LogLinear(Likelihood):
    response = "count"
    accepts = ("exposure",)
    ratio = "rate ratio"

    def _log_rate(self, eta: Tensor, exposure: Tensor | float | None) -> Tensor:
        if exposure is not None:
            eta = eta + torch.as_tensor(exposure, dtype=eta.dtype, device=eta.device).log()
        return eta.clamp(-_LOG_RATE_LIMIT, _LOG_RATE_LIMIT)

    def mean(self, eta: Tensor) -> Tensor:
        return eta.exp()

    def prepare(self, y: Tensor, d: int, **known: Tensor) -> float:
        return math.log(max(_total(y, y), 0.5) / _total(y, known.get("exposure", 1.0)))


class Poisson(_LogLinear):
    """y ~ Poisson(exposure · exp(eta)); the exposure is 1 unless given.

    Example:
        >>> Poisson()(torch.zeros(2), exposure=torch.tensor([1.0, 2.0])).mean
        tensor([1., 2.])
    """

    def forward(
        self, eta: Tensor, x: Tensor | None = None, *, exposure: Tensor | float | None = None
    ) -> dist.TorchDistribution:
        return QuickPoisson(self._log_rate(eta, exposure).exp())


class NegativeBinomial(_LogLinear):
    """A count with mean μ = exposure · exp(eta) and variance μ + dispersion · μ².

    Example:
        >>> NegativeBinomial()(torch.zeros(2)).variance.tolist()
        [2.0, 2.0]
    """

    def __init__(self) -> None:
        super().__init__()
        self.log_dispersion = nn.Parameter(torch.zeros(()))

    @property
    def dispersion(self) -> float:
        """The learned dispersion. Near zero, the counts are Poisson."""
        return self.log_dispersion.exp().item()

    def reported(self) -> dict[str, Tensor]:
        return {"dispersion": self.log_dispersion.exp()}

    def forward(
        self, eta: Tensor, x: Tensor | None = None, *, exposure: Tensor | float | None = None
    ) -> dist.TorchDistribution:
        logits = self._log_rate(eta, exposure) + self.log_dispersion
        return QuickNegativeBinomial((-self.log_dispersion).exp(), logits=logits)

    @torch.no_grad()
    def prepare(self, y: Tensor, d: int, **known: Tensor) -> float:
        eta = super().prepare(y, d, **known)
        mean = math.exp(eta) * known.get("exposure", torch.ones_like(y))
        excess = ((y - mean).square() - mean).mean() / mean.square().mean()
        # The regression will explain some of this spread, so start at half of it.
        self.log_dispersion.copy_((excess / 2).clamp(0.02, 5.0).log())
        return eta

    def penalty(self) -> Tensor:
        # Poisson data would drive the dispersion to zero, where the density loses its digits.
        return (self.log_dispersion / 5).square() / 2
