"""The Pyro distribution of a measurement, for laws that Pyro has no quick class for."""

from typing import Any, ClassVar, Protocol

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

IMPOSSIBLE = -1e4
"""The log density outside a support. It is finite so that weights and gradients stay finite."""


class Mechanism(Protocol):
    """What a law tells `ErrorDistribution`. Every x and w is (..., rows, d)."""

    @property
    def rows(self) -> int: ...

    def _log_prob(self, w: Tensor, x: Tensor) -> Tensor: ...

    def _draw(self, x: Tensor) -> Tensor: ...

    def _mean(self, x: Tensor) -> Tensor: ...


class ErrorDistribution(TorchDistribution):
    """w given x, (..., rows, d), under a conformed law."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector

    def __init__(self, law: Mechanism, x: Tensor, has_rsample: bool = True) -> None:
        if law.rows != 1 and x.shape[-2:-1] != (law.rows,):
            x = x.expand(*x.shape[:-2], law.rows, x.shape[-1])
        self.law, self.x, self.has_rsample = law, x, has_rsample
        super().__init__(x.shape[:-1], x.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "ErrorDistribution":
        return ErrorDistribution(self.law, self.x.expand(*batch_shape, -1), self.has_rsample)

    def log_prob(self, value: Tensor) -> Tensor:
        if self.x.ndim == 1:
            return self.law._log_prob(value[..., None, :], self.x[None]).squeeze(-1)
        return self.law._log_prob(value, self.x)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        x = self.x.expand(self._extended_shape(torch.Size(sample_shape)))
        return self.law._draw(torch.atleast_2d(x)).reshape(x.shape)

    @property
    def mean(self) -> Tensor:
        return self.law._mean(self.x).reshape(self.x.shape)
