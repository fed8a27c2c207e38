"""The covariance of repeated measurements within rows."""

import warnings
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pyro_me.core.results import FitWarning
from pyro_me.data.messages import listed

CHANCE, NEGLIGIBLE = 3.3, 0.01  # in standard errors, and as a share of a variance
_HARMLESS = 0.03  # a rank correlation of spread with mean: the sd changes by 3% in one sd of w


class Pooled(NamedTuple):
    """What replicates show of an error that is the same in every row.

    Attributes:
        means: The rows', (n, d).
        single: The covariance of one measurement, (d, d).
        dof: Its degrees of freedom.
        share: (1 or n, d, d), what it is multiplied by, entrywise, for a row's mean.
        residuals: (n, replicates, d), from the row's mean and the occasion's shift; 0 if unseen.
        scatter: Each row's own variance, (n, d); NaN where it has one reading or none.
    """

    means: np.ndarray
    single: np.ndarray
    dof: float
    share: np.ndarray
    residuals: np.ndarray
    scatter: np.ndarray


def pool_replicates(values: np.ndarray, shifts: bool, titles: list[str]) -> Pooled:
    """The means and the covariance within rows.

    Args:
        values: (n, replicates, d), NaN where not measured.
        shifts: Whether each occasion has a shift of its own.
        titles: How messages name the d columns.
    """
    seen, d = ~np.isnan(values), values.shape[2]
    counts = seen.sum(1)
    means = np.nansum(values, axis=1) / np.where(counts > 0, counts, np.nan)
    residuals, dofs = [], []
    chosen = [titles[j] for j in range(d) if shifts and _were_chosen(values[..., j], seen[..., j])]
    if chosen:
        shifts = False
        warnings.warn(
            f"The rows of {listed(chosen)} that were measured again differ from the others in "
            "their first reading, so a shift between occasions cannot be told from regression to "
            "the mean, and none is fitted. Subtract any shift that you know of, and pass "
            "shifts=False.",
            FitWarning,
            stacklevel=4,
        )
    for j in range(d):
        drift, residual, dof = _two_way(values[..., j], seen[..., j], shifts)
        if dof < 1:
            raise ValueError(
                f"Too few rows of {titles[j]} were measured more than once to estimate its "
                "error. At least two are needed, and dozens for a useful estimate."
            )
        measured = counts[:, j] > 0
        error = np.square(residual).sum() / dof * np.mean(1 / counts[measured, j])
        if drift[measured].std() > 0.5 * np.sqrt(error) + _rounding(means[measured, j]):
            warnings.warn(
                f"The occasions of {titles[j]} differ by large shifts, and rows miss different "
                "ones, so the rows' means are not comparable. Subtract each occasion's shift "
                "first, or pass shifts=False to count the shifts as error.",
                stacklevel=4,
            )
        residuals.append(residual)
        dofs.append(dof)
    variance = np.array([np.square(r).sum() / dof for r, dof in zip(residuals, dofs, strict=True)])

    correlation = np.eye(d)
    for j, k in combinations(range(d), 2):
        both = seen[..., j] & seen[..., k]
        a, b = (
            residuals[column]
            if (both == seen[..., column]).all()
            else _two_way(values[..., column], both, shifts)[1]
            for column in (j, k)
        )
        size = np.linalg.norm(a) * np.linalg.norm(b)
        if size > 0:
            correlation[j, k] = correlation[k, j] = np.vdot(a, b) / size
        elif both.any() and variance[j] > 0 and variance[k] > 0:
            raise ValueError(
                f"{titles[j]} and {titles[k]} were too seldom repeated together to estimate how "
                "their errors are correlated. Call from_replicates on each alone."
            )
    if np.linalg.eigvalsh(correlation)[0] < 1e-10:
        raise ValueError(
            "The error covariance of these measurements is not positive definite: too few rows "
            "were repeated, or one column is computed from the others. Leave such a column out, "
            "or call from_replicates on each column alone."
        )
    sd = np.sqrt(variance)
    single = correlation * np.outer(sd, sd)
    np.fill_diagonal(single, variance)
    within = np.stack(residuals, 2)
    scatter = np.square(within).sum(1) / np.where(counts > 1, counts - 1, np.nan)
    return Pooled(means, single, float(min(dofs)), _shares(seen), within, scatter)


def _shares(seen: np.ndarray) -> np.ndarray:
    """Two columns' means share error only through the occasions on which both were measured."""
    counts, diagonal = np.maximum(seen.sum(1), 1), np.arange(seen.shape[2])
    together = np.einsum("nrj,nrk->njk", seen, seen, dtype=np.float64)
    share = together / (counts[:, :, None] * counts[:, None, :])
    share[:, diagonal, diagonal] = 1 / counts
    absent = seen.sum(1) == 0
    complete, unused = share[~absent.any(1)], absent[:, :, None] | absent[:, None, :]
    alike = len(complete) and ((share == complete[0]) | unused).all()
    return complete[:1].copy() if alike else share


def spread_follows_mean(pooled: Pooled, levels: np.ndarray | None = None) -> float:
    """The chance of so strong a rank correlation between the rows' spreads and their means.

    Under one normal error the two are independent, and growth and skew both tie them. Ranks are
    taken within the `(n,)` levels. It is 1 where the correlation is too weak to matter.
    """
    from scipy.special import ndtr

    def ranks(values: np.ndarray) -> np.ndarray:
        ordered = np.sort(values)
        middle = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
        return (middle / len(values) - 1) * 3**0.5

    chances = [1.0]
    for means, scatter in zip(pooled.means.T, pooled.scatter.T, strict=True):
        codes = np.where(np.isnan(scatter), -1, 0 if levels is None else levels)
        rows = (codes == code for code in np.unique(codes[codes >= 0]))
        total = sum(ranks(means[at]) @ ranks(scatter[at]) for at in rows)
        if abs(total) > _HARMLESS * (count := (codes >= 0).sum()):
            chances.append(2 * len(pooled.single) * float(ndtr(-abs(total) / count**0.5)))
    return min(chances)


def _were_chosen(values: np.ndarray, seen: np.ndarray) -> bool:
    """Whether first readings decided who was measured again, by enough to feign a shift."""
    first, again = values[np.arange(len(values)), seen.argmax(1)], seen.sum(1) > 1
    some, every = first[again], first[seen.any(1)]
    if len(some) in (0, len(every)) or not every.var() > 0:
        return False
    _, residuals, dof = _two_way(values, seen, shifts=False)
    gap, variance = some.mean() - every.mean(), np.square(residuals).sum() / dof
    by_chance = every.var() * (1 / len(some) - 1 / len(every))
    # The first readings' errors then average gap · variance / var(w), which passes for a shift.
    hidden = (gap / every.var()) ** 2 * variance / 2  # as a share of the error's variance
    return bool(gap**2 > CHANCE**2 * by_chance and hidden > NEGLIGIBLE)


def _two_way(
    values: np.ndarray, seen: np.ndarray, shifts: bool
) -> tuple[np.ndarray, np.ndarray, int]:
    """Fit row + occasion to the `seen` cells of (n, replicates) values by least squares.

    Returns:
        Each row's mean shift (n,), the residuals (zero where unseen), and their dof.
    """
    counts = seen.sum(1)
    weights = seen / np.maximum(counts, 1)[:, None]
    # Differences from a row's first value are exactly zero for a column that has no error.
    first = values[np.arange(len(values)), seen.argmax(1)]
    offsets = np.where(seen, values - first[:, None], 0.0)
    dof = int(counts.sum() - (counts > 0).sum())
    shift = np.zeros(values.shape[1])
    if shifts and dof:
        # The normal equations of the shifts, once the rows' effects are eliminated.
        normal = np.diag(seen.sum(0)) - seen.T @ weights
        within = offsets - seen * (weights * offsets).sum(1, keepdims=True)
        shift, _, rank, _ = np.linalg.lstsq(normal, within.sum(0), rcond=1e-10)
        offsets = offsets - seen * shift
        dof -= int(rank)
    residuals = offsets - seen * (weights * offsets).sum(1, keepdims=True)
    # A column such as age may differ between occasions by its shift alone, and rounding.
    if np.abs(residuals).max(initial=0) <= _rounding(values[seen]):
        residuals = np.zeros_like(residuals)
    return weights @ shift, residuals, dof


def _rounding(values: np.ndarray) -> float:
    """A difference among such values that floating point alone could make."""
    return float(1024 * np.spacing(np.abs(values).max(initial=0)))
