"""The laws of measurement error, for the `error` argument of `fit` and `true_value`."""

from pyro_me.front.replicates import from_replicates
from pyro_me.model.laws import (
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
