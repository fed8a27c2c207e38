"""The law of x when some of its columns are categories, or have a Berkson error."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from pyro_me.core.columns import as_dummies, as_positions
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
        for block in prior.blocks:
            drawn = prior.law(block, x.unbind(-1), self.z).expand(x.shape[:-1]).sample()
            x[..., block] = as_dummies(drawn, len(block) + 1).to(x)
        return x

    def _log_density(self, value: Tensor) -> Tensor:
        prior, columns = self.prior, value.unbind(-1)
        total: Any = 0 if self.base is None else self.base.log_prob(value[..., prior.continuous])
        for block in prior.blocks:
            x = value[..., block]
            valid = ((x == 0) | (x == 1)).all(-1) & (x.sum(-1) <= 1)
            term = prior.law(block, columns, self.z).log_prob(as_positions(x) * valid)
            total = total + term.where(valid, -torch.inf)
        return total


class WithExposures(Prior):
    """`base` for the continuous columns; each other is logistic in those, z and the earlier ones.

    Args:
        dim: The number of columns of x.
        binary: Those that are 0 or 1.
        base: The law of the others, or None if there are none.
        context: The number of columns of z, and then of `assigned`.
        dummies: The columns of each category with more than two levels. They are among `binary`.
        assigned: The columns with a Berkson error, which is their law. Their set values follow z.
    """

    def __init__(
        self,
        dim: int,
        binary: Sequence[int],
        base: Prior | None,
        context: int = 0,
        dummies: Sequence[Sequence[int]] = (),
        assigned: Sequence[int] = (),
    ) -> None:
        super().__init__(dim, context)
        self.binary, self.base = list(binary), base
        self.dummies, self.assigned = [list(each) for each in dummies], list(assigned)
        self.continuous = [j for j in range(dim) if j not in (*binary, *assigned)]
        alone = [[j] for j in binary if not any(j in each for each in dummies)]
        self.blocks = sorted(alone + self.dummies)
        self._reset()

    def _reset(self) -> None:
        first = 1 + self.context + len(self.continuous)
        self.sizes = [first + self.binary.index(each[0]) for each in self.blocks for _ in each]
        self.weights = nn.Parameter(torch.zeros(sum(self.sizes)), bool(self.sizes))

    def law(
        self, block: list[int], x: Sequence[Tensor] | Mapping[int, Tensor], z: Tensor | None
    ) -> Any:
        """Of one of `blocks`, given the columns of x by position: a yes or no, or a position."""
        logits = [self._logits(self.binary.index(j), x, z) for j in block]
        if len(block) == 1:
            return dist.Bernoulli(logits=logits[0], validate_args=False)
        against_first = nn.functional.pad(torch.stack(logits, -1), (1, 0))
        return dist.Categorical(logits=against_first, validate_args=False)

    def _logits(
        self, k: int, x: Sequence[Tensor] | Mapping[int, Tensor], z: Tensor | None
    ) -> Tensor:
        weights = self.weights.split(self.sizes)[k]
        earlier = self.binary[: len(weights) - 1 - self.context - len(self.continuous)]
        total = weights[0] if z is None else weights[0] + z @ weights[1 : 1 + self.context]
        for place, column in enumerate([*self.continuous, *earlier], 1 + self.context):
            total = total + weights[place] * x[column]
        return total

    def forward(self, z: Tensor | None = None) -> _Joint:
        return _Joint(self, z)

    def prepare(self, w: Tensor, error_variance: Tensor, z: Tensor, loc: Any, scale: Any) -> None:
        super().prepare(w, error_variance, z, loc, scale)
        self._reset()
        pieces = iter(self.weights.data.split(self.sizes) if self.sizes else ())
        for block in self.blocks:
            shares = w[:, block].mean(0).clamp(0.01, 0.99)
            for share in shares:
                next(pieces)[0] = (share / (1 - shares.sum()).clamp(min=0.01)).log()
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
        apart = {"dummies": self.dummies, "assigned": self.assigned}
        apart = {name: columns for name, columns in apart.items() if columns}
        return super().options() | {"binary": self.binary, "base": base} | apart
