"""Checks of a regression's stated error that need only its table."""

import math
from dataclasses import replace

import numpy as np

from pyro_me.checks.finding import Check
from pyro_me.data import Table, listed
from pyro_me.errors import Correlated
from pyro_me.errors.base import ErrorLaw
from pyro_me.regression.reliability import leftovers

_SHORTFALL = 0.03  # of the error's variance, that is harmless
_DOUBT = 0.1  # a chance that x does not vary at all, above which the data do not show that it does
_LEAST_GROUPS = 3


def _of_response(table: Table) -> np.ndarray:
    """Columns of y and its flags; for a subject, their means."""
    columns = [table.y, *(v for k, v in table.known.items() if k in ("event", "censored"))]
    if (size := table.known.get("trials", table.known.get("exposure"))) is not None:
        columns.append(table.y / size)
    if subjects := table.subjects:
        sizes = np.bincount(subjects.codes)
        columns = [(np.bincount(subjects.codes, each) / sizes)[subjects.codes] for each in columns]
    return np.column_stack(columns)


def error_size(table: Table, law: ErrorLaw) -> list[Check]:
    """Whether y predicts w more closely than the error would let anything do."""
    from scipy.special import ndtri

    if isinstance(law.complete, Correlated):
        return []
    if not (found := [each for each in leftovers(table, law, _of_response(table)) if each.fair]):
        return []
    worst = min(found, key=lambda each: each.chance())
    name, p = table.schema.w_names[worst.column], min(1.0, len(found) * worst.chance())
    ratio = worst.spread / worst.error
    text = (
        f"The data contradict the stated error of {name}. Given {table.schema.y_name} and the "
        f"other columns it varies with an sd of only {worst.spread:.3g}, but the error alone "
        f"would give it {worst.error:.3g}. Too large an error makes the effect too steep. Check "
        f"its size, and see fit.sensitivity([{math.floor(90 * ratio) / 100:g}, 1]). If it is "
        "shared with y's, use me.errors.Correlated."
    )
    size, score = max(0.0, 1 - ratio**2), -float(ndtri(max(p, 1e-300)))
    check = Check("stated error", name, size, _SHORTFALL, p, score, text, specific=True)
    return [replace(check, explains=("dispersion", "moments", "law of"))]


def signal(table: Table, law: ErrorLaw) -> list[Check]:
    """Whether x is seen to vary, given the other columns. If not, nothing bounds a slope."""
    if not (found := [each for each in leftovers(table, law) if each.fair]):
        return []
    doubts = [1 - each._replace(error=each.own, noisy=1).chance() for each in found]
    worst, doubt = max(zip(found, doubts, strict=True), key=lambda pair: pair[1])
    name = table.schema.w_names[worst.column]
    text = (
        f"The data barely identify the effect of {name}: given the other columns its reliability "
        f"is {worst.reliability:.2f}, and might be 0. So the priors set much of the estimate and "
        "of its interval. More rows or replicates would help; and check the size of the error."
    )
    return [Check("signal", name, doubt, _DOUBT, math.nan, 0.0, text, alone=True)]


def readings_of_groups(table: Table, law: ErrorLaw) -> list[Check]:
    """Whether each group has one reading on all its rows, and yet a true value for each."""
    if not table.groups or table.subjects or law.berkson or law.absent is not None:
        return []
    codes, noisy = table.groups.codes, np.ones(table.w.shape[1], dtype=bool)
    noisy = noisy if law.exact is None else ~law.exact.any(0).numpy()
    if not noisy.any() or (several := np.bincount(codes) > 1).sum() < _LEAST_GROUPS:
        return []
    w = table.w[:, noisy]
    differing = np.bincount(codes, (w != w[table.groups.first][codes]).any(1)) > 0
    share = float(np.mean(~differing[several]))
    text = (
        f"The rows of a group repeat one reading of {listed(np.array(table.schema.w_names)[noisy])}"
        ", as if they belonged to one subject. The fit gives each a true value and an error of its "
        "own, so the correction is wrong. Pass the same labels as subjects= too."
    )
    return [
        Check(
            "repeated readings", "groups with one", share, 0.99, math.nan, 0.0, text, specific=True
        )
    ]
