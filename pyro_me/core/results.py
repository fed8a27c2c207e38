"""The small things that a fit hands back."""

import sys
import warnings
from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

# How far beyond the data, as a fraction of their range, a point draws a warning.
FAR_OUTSIDE = 0.25
DEFAULT_MULTIPLES = (0.0, 0.5, 1.0, 1.5)  # of the error, in a sensitivity analysis


class Band(NamedTuple):
    """The `lower` and `upper` ends of an interval at each point."""

    lower: np.ndarray
    upper: np.ndarray


class Contrast(NamedTuple):
    """The `estimate` of a difference at each point, and the `lower` and `upper` ends around it."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Survival(NamedTuple):
    """The `estimate` of the chance of no event yet, and its `lower` and `upper` ends.

    Each has a row for each point and a column for each time.
    """

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Inversion(NamedTuple):
    """The `estimate` of the x behind each response, its `lower` and `upper` ends, and a `status`.

    That is `"ok"`; `"flat"` where an end is infinite; `"turns"` where several x give the response;
    or `"outside"` where none does. Without one such x, the estimate is NaN.
    """

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    status: np.ndarray


class Moments(NamedTuple):
    """The posterior `mean` and `sd` of each row's latent value."""

    mean: np.ndarray
    sd: np.ndarray


class FitWarning(UserWarning):
    """A fit, or something asked of it, should not be trusted as it stands."""


class TrainingWarning(FitWarning, RuntimeWarning):
    """A `FitWarning` from `me.train`, which programs may also catch as a `RuntimeWarning`."""


def warn_caller(message: str, category: type[Warning] = FitWarning) -> None:
    """Warn at the line that called into the package, however far inside this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pyro_me."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_if_far(
    values: np.ndarray, extent: np.ndarray, names: Sequence[str], argument: str
) -> None:
    """Warn of `(m, d)` points far outside the `(2, d)` extent of the columns `names`."""
    low, high = extent
    slack = FAR_OUTSIDE * (high - low)
    if (far := (values < low - slack) | (values > high + slack)).any():
        j = int(far.any(0).argmax())
        warn_caller(
            f"{far.any(1).sum():,} of the points in {argument} lie far outside the data: "
            f"{names[j]} was measured from {low[j]:.6g} to {high[j]:.6g}. The data say nothing of "
            "the curve there. Check the units, or keep to that range."
        )


def normal_quantile(level: float) -> float:
    """How many sds a two-sided interval of this level reaches."""
    return NormalDist().inv_cdf((1 + level) / 2)


def central(draws: np.ndarray, level: float = 0.95) -> np.ndarray:
    """The ends of the equal-tailed interval of `(draws, ...)`, `(2, ...)`."""
    # As `np.quantile`, which takes several times as long as a partition about one place.
    values, ends = np.moveaxis(draws, 0, -1).copy(), []
    for place in (len(draws) - 1) * np.array([1 - level, 1 + level]) / 2:
        values.partition(min((low := int(place)) + 1, len(draws) - 1))
        below, above = values[..., : low + 1].max(-1), values[..., min(low + 1, len(draws) - 1)]
        ends.append(np.where(below == above, below, below + (place - low) * (above - below)))
    return np.where(np.isnan(values.max(-1)), np.nan, ends)


def posterior_table(
    names: Sequence[str], estimate: np.ndarray, draws: np.ndarray | None
) -> "pd.DataFrame":
    """Estimates with the sd and the 95% interval of their `(draws, names)`, or NaN without any."""
    table = coefficient_table(names, estimate, np.full(len(names), np.nan))
    if draws is None or not len(names):
        return table
    lower, upper = central(draws)
    return table.assign(se=(draws - draws[0]).std(0, ddof=1), lower=lower, upper=upper)


def coefficient_table(names: Sequence[str], estimate: np.ndarray, se: np.ndarray) -> "pd.DataFrame":
    """Estimates with their standard errors and 95% normal intervals."""
    import pandas as pd

    half = normal_quantile(0.95) * se
    columns = {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}
    return pd.DataFrame(columns, index=list(names))
