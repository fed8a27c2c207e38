"""Laws of the true covariates: modules that return a Pyro distribution of x."""

from collections.abc import Callable
from copy import deepcopy

from torch.distributions import Distribution

from pyro_me.core.checks import look_up
from pyro_me.priors.adaptive import AdaptiveMixture
from pyro_me.priors.base import Prior
from pyro_me.priors.error_size import GivenErrorSize
from pyro_me.priors.fixed import Fixed
from pyro_me.priors.flows import NICE, SplineFlow
from pyro_me.priors.gamma import GammaMixture
from pyro_me.priors.location_scale import StudentT
from pyro_me.priors.low_rank import LowRankMixture
from pyro_me.priors.mixture import GaussianMixture
from pyro_me.priors.skewed import SkewedMixture

__all__ = [
    "NICE",
    "AdaptiveMixture",
    "GammaMixture",
    "GaussianMixture",
    "GivenErrorSize",
    "LowRankMixture",
    "Prior",
    "SkewedMixture",
    "SplineFlow",
    "StudentT",
]

NAMED: dict[str, Callable[[int], Prior]] = {
    "adaptive": AdaptiveMixture,
    "low_rank": LowRankMixture,
    "mixture": GaussianMixture,
    "nice": lambda dim: NICE(dim) if dim > 1 else SplineFlow(dim),
    "spline": SplineFlow,
    "gamma": GammaMixture,
    "student_t": StudentT,
}


def resolve(prior: str | Prior | Distribution, dim: int) -> Prior:
    """A fresh prior for `dim` columns, from a name, a prior (which is copied) or a distribution."""
    if isinstance(prior, Distribution):
        return Fixed(prior, dim)
    if not isinstance(prior, Prior):
        make = look_up("prior", prior, NAMED, "an object from me.priors or a Pyro distribution")
        return make(dim)
    if prior.dim == dim:
        return deepcopy(prior)
    if isinstance(prior, Fixed):
        return Fixed(prior.distribution, dim)
    raise ValueError(
        f"prior has dim={prior.dim}, but w has {dim} column(s): "
        f"make it with {type(prior).__name__}(dim={dim}, ...)."
    )
