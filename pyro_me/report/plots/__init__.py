"""`fit.plot`. Each kind is a function of a fit and a `Canvas`, with its options as keywords."""

from collections.abc import Callable, Mapping
from inspect import signature
from typing import Any

import numpy as np

from pyro_me.data import choose
from pyro_me.regression.state import Fitted
from pyro_me.report.plots import (
    categories,
    covariates,
    effects,
    health,
    inputs,
    regression,
    residuals,
    survival,
)
from pyro_me.report.plots.canvas import Canvas

KINDS: dict[str, Callable[..., None]] = {
    "curve": regression.curve,
    "derivative": regression.derivative,
    "contrast": regression.contrast,
    "effects": inputs.average_effects,
    "probabilities": categories.probabilities,
    "odds_ratios": categories.odds_ratios,
    "survival": survival.curves,
    "density": covariates.density,
    "true_values": covariates.true_values,
    "residuals": residuals.residuals,
    "training": health.training,
    "weights": health.weights,
}


def _require(draw: Callable[..., Any], kind: str, options: Mapping[str, Any]) -> None:
    valid = list(signature(draw).parameters)[2:]
    for name in options:
        if name not in valid:
            takes = f"Its options are {', '.join(valid)}." if valid else "It takes none."
            raise TypeError(f"The {kind!r} plot has no option {name!r}. {takes}")


def plot(fit: Fitted, kind: str, ax: Any, options: Mapping[str, Any]) -> Any:
    """Draw one kind of plot on `ax`, or on new axes, and return them.

    The curve of a formula with several terms is a panel for each, unless one view is asked for.
    """
    formula = fit._state.formula
    several = formula and len(formula.noisy) + len(formula.exact) > 1
    plain = options.keys() <= {"level"} and (ax is None or np.ndim(ax) > 0)
    if choose("kind", kind, [*KINDS, "terms"]) == "terms" or (
        kind == "curve" and several and plain
    ):
        _require(effects.terms, "terms", options)
        return effects.terms(fit._state, ax, **options)
    _require(KINDS[kind], kind, options)
    KINDS[kind](fit, canvas := Canvas(ax), **options)
    return canvas.ax
