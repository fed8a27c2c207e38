"""Laws of the response: modules that turn a linear predictor into a Pyro distribution of y."""

from copy import deepcopy

from pyro_me.core.checks import look_up
from pyro_me.likelihoods.base import Likelihood
from pyro_me.likelihoods.categorical import Categorical
from pyro_me.likelihoods.continuous import Censored, Heteroscedastic, Normal, StudentT
from pyro_me.likelihoods.discrete import Bernoulli, Binomial, NegativeBinomial, Poisson
from pyro_me.likelihoods.ordinal import Ordinal
from pyro_me.likelihoods.positive import Gamma
from pyro_me.likelihoods.survival import ProportionalHazards, Weibull

__all__ = [
    "Bernoulli",
    "Binomial",
    "Categorical",
    "Gamma",
    "Heteroscedastic",
    "Likelihood",
    "NegativeBinomial",
    "Normal",
    "Ordinal",
    "Poisson",
    "ProportionalHazards",
    "StudentT",
    "Weibull",
]

NAMED: dict[str, type[Likelihood]] = {
    "normal": Normal,
    "censored": Censored,
    "heteroscedastic": Heteroscedastic,
    "student_t": StudentT,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
    "ordinal": Ordinal,
    "categorical": Categorical,
    "weibull": Weibull,
    "proportional_hazards": ProportionalHazards,
}


def resolve(likelihood: str | Likelihood) -> Likelihood:
    """A fresh likelihood from a name, or a copy of the one given."""
    if isinstance(likelihood, Likelihood):
        return deepcopy(likelihood)
    return look_up("likelihood", likelihood, NAMED, "an object from me.likelihoods")()
