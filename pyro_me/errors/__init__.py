"""The laws of measurement error, for the `error` argument of `fit` and `true_value`."""

from pyro_me.errors.additive import Additive
from pyro_me.errors.asymmetric import Asymmetric
from pyro_me.errors.berkson import Berkson
from pyro_me.errors.correlated import Correlated
from pyro_me.errors.independent import Laplace, Normal, StudentT
from pyro_me.errors.lognormal import LogNormal
from pyro_me.errors.misclassified import Misclassified
from pyro_me.errors.multivariate import MultivariateNormal
from pyro_me.errors.questionnaire import from_calibration
from pyro_me.errors.replicates import from_replicates
from pyro_me.errors.validated import from_validation

__all__ = [
    "Additive",
    "Asymmetric",
    "Berkson",
    "Correlated",
    "Laplace",
    "LogNormal",
    "Misclassified",
    "MultivariateNormal",
    "Normal",
    "StudentT",
    "from_calibration",
    "from_replicates",
    "from_validation",
]
