"""The `Fit` of a y whose categories have no order."""

from typing import Any

import numpy as np
import torch

from pyro_me.api.fitted import Fit
from pyro_me.core.isolation import isolated
from pyro_me.core.results import Band, Contrast
from pyro_me.data import choose, fraction
from pyro_me.regression import categories, curves
from pyro_me.regression.state import State
from pyro_me.regression.units import to_numpy


def fit_of(state: State) -> Fit:
    """The kind of `Fit` that suits its likelihood."""
    return (CategoricalFit if state.model.likelihood.response == "categorical" else Fit)(state)


class CategoricalFit(Fit):
    """Chances have a last axis of the categories, and log odds one of all but the first."""

    def _against_first(self) -> dict[Any, Fit]:
        views = map(Fit, categories.against_first(self._state))
        return dict(zip(self._state.schema.y_levels[1:], views, strict=True))

    def curve(self, x: Any, z: Any = None) -> np.ndarray:
        """The chance of each category, `(m, levels)`."""
        return to_numpy(categories.chances(self._state, *self._state.points(x, z)))

    def curve_draws(self, x: Any, z: Any = None) -> np.ndarray:
        """Posterior draws of `curve`, `(draws, m, levels)`."""
        state = self._state
        return to_numpy(torch.cat([*categories.pieces(state, *state.points(x, z))], 1))

    def derivative(self, x: Any, z: Any = None) -> np.ndarray:
        """The slope of `curve`: `(m, levels)` for one covariate, otherwise `(m, levels, d)`."""
        state, (at, given) = self._state, self._state.points(x, z)
        step = curves.difference_step(self.model)
        steps = step * torch.eye(at.shape[1]).to(at)
        ends = [
            [categories.chances(state, at + h, given) for h in each] for each in (steps, -steps)
        ]
        above, below = (torch.stack(each, -1) for each in ends)
        return state.slopes((above - below) / (2 * step))

    def band(
        self,
        x: Any,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        z: Any = None,
        derivative: bool = False,
    ) -> Band:
        """That of `curve`, as for any fit."""
        if derivative:
            raise ValueError("A category's slope has no band. Take differences of curve_draws.")
        options = fraction("level", level), choose("simultaneous", simultaneous, (True, False))
        return Band(*categories.band(self._state, *self._state.points(x, z), *options))

    def contrast(self, x: Any, reference: Any, z: Any = None, *, level: float = 0.95) -> Contrast:
        """The log odds ratio of each category against the first, `(m, levels - 1)`."""
        views = self._against_first().values()
        return Contrast(*np.stack([v.contrast(x, reference, z, level=level) for v in views], -1))

    def effect(self, *args: Any, **kwargs: Any) -> Any:
        """That on the log odds of each category against the first, in a dict by category."""
        if kwargs.get("scale", "link") != "link":
            raise ValueError(
                "The effects on categories without an order are given on the link scale alone. For "
                "their chances over the study's rows, average curve_draws over those rows."
            )
        return {k: view.effect(*args, **kwargs) for k, view in self._against_first().items()}

    def predict(
        self,
        w: Any,
        error: Any = None,
        z: Any = None,
        *,
        prior: str = "learned",
        groups: Any = None,
        w_censored: Any = None,
    ) -> np.ndarray:
        """The chance of each category given noisy w and z, `(m, levels)`."""
        state, flat = self._state, choose("prior", prior, ("learned", "flat")) == "flat"
        if groups is not None:
            raise ValueError("groups was given, but this fit has none. Leave groups out.")
        given = state.new_rows("w_censored", w=w, error=error, z=z, w_censored=w_censored)
        with isolated(0):
            found = categories.predict(state, *state.measurements(*given.values()), flat)
        return to_numpy(state.possible(found))

    def prediction_interval(self, *args: Any, **kwargs: Any) -> Any:
        """There is none."""
        raise ValueError(
            "Categories without an order have no interval. predict gives their chances."
        )

    def invert(self, *args: Any, **kwargs: Any) -> Any:
        """There is no inverse."""
        raise ValueError("Categories without an order have no curve to invert. See curve.")

    def plot(self, kind: str = "curve", *, ax: Any = None, **options: Any) -> Any:
        """`"curve"` draws each category's chance, and `"contrast"` its odds ratios."""
        kinds = {"curve": "probabilities", "contrast": "odds_ratios"}
        choose(
            "kind", kind, [*kinds, *kinds.values(), "density", "true_values", "training", "weights"]
        )
        return super().plot(kinds.get(kind, kind), ax=ax, **options)
