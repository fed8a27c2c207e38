"""Finding the few rows whose w or y is out of all proportion to the rest."""

import math

import numpy as np
import torch

from pyro_me import errors, likelihoods
from pyro_me.checks.finding import ROWS, Check
from pyro_me.regression import curves
from pyro_me.regression.state import State
from pyro_me.regression.units import to_numpy

GAP = 3.0  # the least ratio between an outlier's distance and the largest ordinary one
GAP_IF_ROBUST = 100.0  # the same under a law with heavy tails, which absorbs lesser outliers
SHARE = 0.02  # more of the rows than this are a group, not outliers
_ALWAYS = 15.0  # a ratio that no skewness excuses
_TAIL, _SPACINGS = 30, 6.0
_MEDIAN_ROWS = 5000


def beyond_gap(distances: np.ndarray, gap: float = GAP) -> np.ndarray:
    """The positions of the distances `(n,)` that a wide gap parts from all the others.

    A gap is the log ratio of neighbours in sorted order. In a tail of shape γ the topmost is
    exponential with mean γ, and lower ones are smaller. So a gap must exceed both log `gap` and
    6γ, with γ from the values just below it (Hill's estimator): skewed data need a wider one.

    Example:
        >>> beyond_gap(np.append(np.linspace(0, 1, 50), 40.0))
        array([50])
    """
    most = max(2, int(SHARE * len(distances)))
    rest = max(0, len(distances) - most - _TAIL - 1)
    top = np.sort(np.partition(distances, rest)[rest:])[::-1]
    logs = np.log(top[top > 0])
    tail = min(_TAIL, max(4, len(distances) // 8))
    wide = np.flatnonzero(-np.diff(logs[: most + 1]) > np.log(gap))
    for last in wide[::-1]:
        below = logs[last + 1 : last + 2 + tail]
        if len(below) < 4:
            continue
        # A shape estimated from a few values may be far too small, so it is enlarged.
        shape = (below[:-1] - below[-1]).mean() * (1 + 3 / len(below))
        if logs[last] - below[0] > min(_SPACINGS * shape, np.log(_ALWAYS)):
            return np.flatnonzero(distances >= top[last])
    return np.empty(0, dtype=np.intp)


def _from_median(values: np.ndarray) -> np.ndarray:
    return values - np.median(values[:: 1 + len(values) // _MEDIAN_ROWS])


def in_w(state: State, column: int, gap: float) -> np.ndarray:
    """The positions of gross outliers in a column of w that their own error does not explain."""
    table, law = state.training_data()
    distances = np.abs(_from_median(table.w[:, column]))
    found = beyond_gap(distances, gap)
    if not len(found) or not law.additive:
        return found
    sd = law[found].sd(torch.from_numpy(table.w[found]))[:, column].numpy()
    return found[distances[found] > 5 * sd]


def _size(gaps: np.ndarray, censored: np.ndarray | None) -> np.ndarray:
    """How far y is from a value, given y minus it. A limit agrees with all that is beyond it."""
    return np.abs(gaps) if censored is None else np.abs(gaps) * (censored * gaps >= 0)


def _extreme_y(state: State, gap: float) -> np.ndarray:
    """Rows whose y is far from all others. A flexible curve may have bent to reach them."""
    table, model = state.training_data()[0], state.model
    y, known = table.y, table.known
    if model.likelihood.response == "real" and not all(term.noisy for term in model.terms):
        exact = (term for term in model.terms if not term.noisy)
        shares = sum(curves.term_draws(model, t, None, state.rows.w, state.rows.z) for t in exact)
        y = y - state.units.y.scale * to_numpy(shares[0])  # type: ignore[index]
    distances = _size(_from_median(y), known.get("censored"))
    found = beyond_gap(distances, gap)
    if "y_sd" in known:
        return found[distances[found] > 5 * known["y_sd"][found]]
    if model.likelihood.response == "count":
        # Among noughts and ones, a count of 5 is no scandal.
        found = found[distances[found] > 20]
        if len(found) and (size := known.get("trials", known.get("exposure"))) is not None:
            return np.intersect1d(found, beyond_gap(np.abs(_from_median(y / size)), gap))
    return found


def _check(name: str, title: str, rows: np.ndarray, remedy: str) -> Check:
    text = (
        f"{title} has {'a gross outlier' if len(rows) == 1 else 'gross outliers'} in {ROWS}, which "
        "can distort the whole fit. Look for a slip of units or a code for a missing value, and "
        f"correct or drop such rows. {remedy}"
    )
    blamed = tuple(rows.tolist())
    return Check(
        name,
        "rows beyond a gap",
        len(rows),
        0,
        math.nan,
        math.inf,
        text.strip(),
        blamed,
        specific=True,
    )


def gross_outliers(state: State, remedy: str) -> list[Check]:
    """Those in each column of w, and in y, which has this `remedy`. Every row is looked at."""
    schema, likelihood, found = state.schema, state.model.likelihood, []
    robust = isinstance(state.training_data()[1].complete, errors.StudentT)
    of_w = (
        "" if robust else "If the error is at times this large, use error=me.errors.StudentT(...)."
    )
    for column, name in enumerate(schema.w_names):
        if column not in schema.binary:
            rows = in_w(state, column, GAP_IF_ROBUST if robust else GAP)
            found.append(_check(f"outliers in {name}", name, rows, of_w))
    if likelihood.response in ("real", "positive", "count"):
        robust = isinstance(likelihood, likelihoods.StudentT)
        rows = _extreme_y(state, GAP_IF_ROBUST if robust else GAP)
        found.append(_check("outliers", schema.y_name, rows, "" if robust else remedy))
    return found
