"""Laws of the true covariates: modules that return a Pyro distribution of x."""

from copy import deepcopy

from pyro_me.model.naming import look_up
from pyro_me.priors.base import Prior
from pyro_me.priors.mixture import GaussianMixture

__all__ = ["GaussianMixture", "Prior"]


def resolve(prior: str | Prior, dim: int) -> Prior:
    """A fresh prior from a name, or a copy of the one given."""
    if isinstance(prior, Prior):
        return deepcopy(prior)
    return look_up("prior", prior, {"mixture": GaussianMixture})(dim)
