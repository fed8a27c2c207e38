"""The laws of measurement error, for the `error` argument of `fit` and `true_value`."""

from .front.replicates import from_replicates
from .model.laws import (
    Additive,
    Berkson,
    Correlated,
    Laplace,
    LogNormal,
    MultivariateNormal,
    Normal,
    StudentT,
)

__all__ = [
    "Additive",
    "Berkson",
    "Correlated",
    "Laplace",
    "LogNormal",
    "MultivariateNormal",
    "Normal",
    "StudentT",
    "from_replicates",
]
