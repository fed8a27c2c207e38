"""Supports that are boxes, and laws moved to other units with their supports."""

import math
from typing import Any

from torch import Tensor
from torch.distributions import biject_to, constraints

from pyro_me.core.vector import VectorLaw


def box(lower: Tensor, upper: Tensor) -> constraints.Constraint:
    """The constraint lower < x < upper on `(d,)` vectors, in a form that `biject_to` can use.

    Either bound of any column may be infinite.
    """
    columns = [_line(low, high) for low, high in zip(lower, upper, strict=True)]
    if all(column is constraints.real for column in columns):
        return constraints.real_vector
    joined = columns[0] if len(columns) == 1 else constraints.cat(columns, -1, [1] * len(columns))
    return constraints.independent(joined, 1)


def _line(lower: Tensor, upper: Tensor) -> constraints.Constraint:
    if lower.isfinite():
        return (
            constraints.interval(lower, upper)
            if upper.isfinite()
            else constraints.greater_than(lower)
        )
    return constraints.less_than(upper) if upper.isfinite() else constraints.real


class Rescaled(VectorLaw):
    """The law of loc + scale · x, for x from `law` and a loc and scale of shape `(d,)`."""

    def __init__(self, law: Any, loc: Tensor, scale: Tensor) -> None:
        self.law, self.loc, self.scale, self.has_rsample = law, loc, scale, law.has_rsample
        super().__init__(len(loc), loc.expand(*law.batch_shape, -1))

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        if self.law.support is constraints.real_vector:
            return constraints.real_vector
        far = self.loc.new_tensor([[-math.inf], [math.inf]]).expand(2, len(self.loc))
        ends = biject_to(self.law.support)(far).sort(0).values
        return box(*(self.loc + self.scale * ends))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.loc + self.scale * self.law.expand(self.batch_shape).sample(sample_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.loc + self.scale * self.law.expand(self.batch_shape).rsample(sample_shape)

    def _log_density(self, value: Tensor) -> Tensor:
        return self.law.log_prob((value - self.loc) / self.scale) - self.scale.log().sum()
