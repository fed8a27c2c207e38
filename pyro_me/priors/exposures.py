"""The law of x when some of its columns are yes-or-no exposures."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from pyro_me.core.vector import VectorLaw
from pyro_me.priors.base import Prior

LOGIT_SD = 2.5  # of an intercept or an effect on the log odds of exposure


class _Joint(VectorLaw):
    """A density in the continuous columns times a probability of the others."""

    support = dist.constraints.real_vector

    def __init__(self, prior: "WithExposures", z: Tensor | None) -> None:
        self.prior, self.z = prior, z
        self.base = None if prior.base is None else prior.base(z)
        super().__init__(prior.dim, z)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        prior = self.prior
        x = prior.weights.new_zeros(self.shape(sample_shape))
        if self.base is not None:
            x[..., prior.continuous] = self.base.expand(self.batch_shape).sample(sample_shape)
        for k, column in enumerate(prior.binary):
            logits = prior.logits(k, x.unbind(-1), self.z).expand(x.shape[:-1])
            x[..., column] = logits.sigmoid().bernoulli()
        return x

    def _log_density(self, value: Tensor) -> Tensor:
        prior, columns = self.prior, value.unbind(-1)
        total: Any = 0 if self.base is None else self.base.log_prob(value[..., prior.continuous])
        for k, column in enumerate(prior.binary):
            logits, x = prior.logits(k, columns, self.z), columns[column]
            term = nn.functional.logsigmoid((2 * x - 1) * logits)
            total = total + term.where((x == 0) | (x == 1), -torch.inf)
        return total


class WithExposures(Prior):
    """`base` for the continuous columns; each other is logistic in those, z and the earlier ones.

    Args:
        dim: The number of columns of x.
        binary: Those that are 0 or 1.
        base: The law of the others, or None if there are none.
        context: The number of columns of z.
    """

    def __init__(
        self, dim: int, binary: Sequence[int], base: Prior | None, context: int = 0
    ) -> None:
        super().__init__(dim, context)
        self.binary, self.base = list(binary), base
        self.continuous = [j for j in range(dim) if j not in binary]
        self._reset()

    def _reset(self) -> None:
        first = 1 + self.context + len(self.continuous)
        self.sizes = [first + k for k in range(len(self.binary))]
        self.weights = nn.Parameter(torch.zeros(sum(self.sizes)))

    def logits(
        self, k: int, x: Sequence[Tensor] | Mapping[int, Tensor], z: Tensor | None
    ) -> Tensor:
        """The log odds of the `k`th exposure, given the columns of x by position."""
        weights = self.weights.split(self.sizes)[k]
        total = weights[0] if z is None else weights[0] + z @ weights[1 : 1 + self.context]
        for place, column in enumerate([*self.continuous, *self.binary[:k]], 1 + self.context):
            total = total + weights[place] * x[column]
        return total

    def forward(self, z: Tensor | None = None) -> _Joint:
        return _Joint(self, z)

    def prepare(self, w: Tensor, error_variance: Tensor, z: Tensor, loc: Any, scale: Any) -> None:
        super().prepare(w, error_variance, z, loc, scale)
        self._reset()
        for weights, column in zip(self.weights.data.split(self.sizes), self.binary, strict=True):
            weights[0] = w[:, column].mean().logit(0.01)
        if self.base is not None:
            own = self.continuous
            self.base.restart_in_standard_units()
            self.base.prepare(w[:, own], error_variance[:, own], z, loc[own], scale[own])

    def penalty(self) -> Tensor:
        own = (self.weights / LOGIT_SD).square().sum() / 2
        return own if self.base is None else own + self.base.penalty()

    def learning_rates(self) -> dict[Tensor, float]:
        return {} if self.base is None else self.base.learning_rates()

    def options(self) -> dict[str, Any]:
        base = self.base and {"class": type(self.base).__name__, "options": self.base.options()}
        return super().options() | {"binary": self.binary, "base": base}
