"""Regression when the covariates are measured with error, as a Pyro plugin."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyro_me.core.version import __version__ as __version__

__all__ = [
    "Fit",
    "FitWarning",
    "MeasurementErrorClassifier",
    "MeasurementErrorRegressor",
    "Parametric",
    "baselines",
    "cross_validate",
    "datasets",
    "errors",
    "fit",
    "guides",
    "infer",
    "likelihoods",
    "load",
    "networks",
    "priors",
    "regress",
    "to_arviz",
    "train",
    "true_value",
]

# Names load on first use, so that importing the package costs next to nothing.
_HOMES = {
    "Fit": "api.fitted",
    "FitWarning": "core.results",
    "MeasurementErrorClassifier": "api.estimators",
    "MeasurementErrorRegressor": "api.estimators",
    "Parametric": "networks.parametric",
    "cross_validate": "api.tuning",
    "fit": "api.fitting",
    "load": "api.loading",
    "regress": "api.regressing",
    "to_arviz": "api.exporting",
    "train": "api.training",
    "true_value": "model.true_value",
}

if TYPE_CHECKING:
    from pyro_me import baselines, datasets, errors, guides, infer, likelihoods, networks, priors
    from pyro_me.api.estimators import MeasurementErrorClassifier, MeasurementErrorRegressor
    from pyro_me.api.exporting import to_arviz
    from pyro_me.api.fitted import Fit
    from pyro_me.api.fitting import fit
    from pyro_me.api.loading import load
    from pyro_me.api.regressing import regress
    from pyro_me.api.training import train
    from pyro_me.api.tuning import cross_validate
    from pyro_me.core.results import FitWarning
    from pyro_me.model.true_value import true_value
    from pyro_me.networks.parametric import Parametric
else:  # hidden from type checkers, which would take any misspelt name for valid

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        if name in __all__:
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
