"""The law of y where the regression function is not defined at every x."""

import math
from typing import Any

from pyro.distributions import TorchDistribution
from torch import Tensor


class Restricted(TorchDistribution):
    """`base`, under which every value is impossible wherever `defined` is false."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, base: Any, defined: Tensor) -> None:
        self.base, self.defined = base, defined
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.base.support

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Restricted":
        return Restricted(self.base.expand(batch_shape), self.defined)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.base.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.base.log_prob(value).where(self.defined, -math.inf)


def filled(eta: Tensor) -> Tensor:
    """`(..., rows)` values, with each NaN replaced by the mean of its row's others, or by 0."""
    means = eta.detach().reshape(-1, eta.shape[-1]).nanmean(0).nan_to_num()
    return eta.where(~eta.isnan(), means)
