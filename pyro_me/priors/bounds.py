"""Supports that are boxes, as constraints."""

from torch import Tensor
from torch.distributions import constraints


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
