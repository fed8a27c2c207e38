"""Regression when the covariates are measured with error, as a Pyro plugin."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that importing the package costs next to nothing.
_MODULES = (
    "baselines",
    "datasets",
    "errors",
    "guides",
    "infer",
    "likelihoods",
    "networks",
    "priors",
)
_HOMES = {
    "Fit": "front.fitted",
    "FitWarning": "front.results",
    "MeasurementErrorClassifier": "front.estimators",
    "MeasurementErrorRegressor": "front.estimators",
    "cross_validate": "front.tuning",
    "fit": "front.fitting",
    "load": "front.saving",
    "to_arviz": "front.own_export",
    "train": "front.own_model",
    "true_value": "model.true_value",
}

__all__ = [*_MODULES, *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
