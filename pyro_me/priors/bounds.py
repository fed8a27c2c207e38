"""Supports that are boxes: reading them from a distribution, and writing them as constraints."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, constraints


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


def bounds_of(law: Distribution) -> tuple[Tensor, Tensor]:
    """The least and greatest value of each coordinate, shaped like a draw and in float64."""
    shape = law.batch_shape + law.event_shape
    if isinstance(law, torch.distributions.Independent):
        return bounds_of(law.base_dist)
    if isinstance(law, torch.distributions.MixtureSameFamily):
        lower, upper = bounds_of(law.component_distribution)
        return lower.amin(len(law.batch_shape)), upper.amax(len(law.batch_shape))
    # A transformed law reports only its last codomain, so a shifted gamma claims the whole line.
    if isinstance(law, TransformedDistribution) and _is_elementwise_chain(law):
        ends = torch.stack(bounds_of(law.base_dist))
        for transform in law.transforms:
            ends = transform(ends)
        return ends.amin(0), ends.amax(0)
    support: Any = law.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if support.is_discrete or (low is None and high is None and support is not constraints.real):
        raise ValueError(
            f"prior must have a density on a line, half-line, interval or box, but "
            f"{type(law).__name__} has support {support}: use a continuous distribution."
        )
    return (
        torch.as_tensor(-math.inf if low is None else low, dtype=torch.float64).expand(shape),
        torch.as_tensor(math.inf if high is None else high, dtype=torch.float64).expand(shape),
    )


def _is_elementwise_chain(law: TransformedDistribution) -> bool:
    declares_support = type(law).support is not TransformedDistribution.support
    return not declares_support and all(each.domain.event_dim == 0 for each in law.transforms)
