"""How much of a reading's spread is left to x, once the other columns have explained their part.

A classical error is independent of z, of the other true values and of y. So no regression on those
can leave less of w than its error: that bound needs no model of x or of y.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from pyro_me.core.isolation import isolated
from pyro_me.data import Table
from pyro_me.errors import LogNormal, MultivariateNormal, Normal
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.by_column import ByColumn
from pyro_me.errors.incomplete import variances_of
from pyro_me.errors.reading import is_normal
from pyro_me.errors.validated import Validated
from pyro_me.regression.subjects import mean_z

REFUSED = (
    1e-3  # the chance, where x is a function of the other columns, that true errors are refused
)
_ROWS, _DRAWS, _CUT = 100_000, 20_000, 3.0
_UNIT_SQUARE = 0.995  # the mean square of a standard normal that is cut at _CUT


class Leftover(NamedTuple):
    """What a regression on the other columns leaves of one column of w.

    Attributes:
        column: Its position.
        spread: The sd of the residuals, for a typical row.
        error: The sd that the errors alone would give them, those of other columns too.
        own: That of this column's error, given theirs.
        freedom: The residuals' degrees of freedom.
        stated: Those of the error, if it was estimated.
        noisy: The number of columns with an error, among which the regression could choose.
        fair: Whether no reading can have decided which rows are used, or which are exact. If one
            did, the errors in the rest may be smaller than their law, and no bound holds.
    """

    column: int
    spread: float
    error: float
    own: float
    freedom: float
    stated: float
    noisy: int
    fair: bool

    @property
    def reliability(self) -> float:
        """1 - var(u) / var(w | the rest)."""
        return max(0.0, 1 - (self.own / self.spread) ** 2) if self.spread else 0.0

    def chance(self, multiple: float = 1.0) -> float:
        """Of so small a spread, if it were all error, and the error were `multiple` times this."""
        from scipy.special import chdtr, fdtr

        # The least singular value of a normal matrix falls by about the root of its columns.
        ratio = self.spread / (multiple * self.error) + math.sqrt((self.noisy - 1) / self.freedom)
        if self.stated < math.inf:
            return float(fdtr(self.freedom, self.stated, ratio**2))
        return float(chdtr(self.freedom, self.freedom * ratio**2))


def _robust(law: ErrorLaw, w: np.ndarray, column: int) -> tuple[float, float]:
    """The share of an error's sd that a sample is sure to show, and that of its freedom."""
    if isinstance(law.of_columns([column]), Normal | MultivariateNormal | LogNormal):
        return 1.0, 1.0
    rows = np.arange(_DRAWS) % len(w)
    law, x = law[rows], torch.from_numpy(w[rows])
    with isolated(0):
        if isinstance(law, ByColumn):
            law, x, column = law.of_columns([column]), x[:, column, None], 0
        sd = law.as_additive(x)[1].diagonal(dim1=1, dim2=2).sqrt()
        errors = ((law.center(law(x).sample()) - x) / sd)[:, column]
    squares = (errors[errors.isfinite()] - errors.nanmean()).clamp(-_CUT, _CUT).square()
    mean = float(squares.mean())
    return min(1.0, mean / _UNIT_SQUARE) ** 0.5, min(1.0, 2 * mean**2 / float(squares.var()))


def _freedom(law: ErrorLaw) -> float:
    """The degrees of freedom on which an error was estimated."""
    if isinstance(law, Validated):
        return law.line.pairs - len(law.line.coefficients)
    return getattr(law, "dof", math.inf)


def _readings(table: Table, law: ErrorLaw) -> tuple[np.ndarray, ...]:
    """The positions of the rows that are used, their readings, and their errors' covariances.

    Those are `(1 or rows, d, d)`, or for normal errors their diagonals.
    """
    rows = table.subjects.first if table.subjects else np.arange(len(table.y))
    rows = rows if law.absent is None else rows[~law.absent.numpy()[rows].any(1)]
    if len(rows) > _ROWS:
        rows = np.random.default_rng(0).choice(rows, _ROWS, replace=False)
    if is_normal(law):
        w = torch.from_numpy(table.w[rows])
        return rows, w.numpy(), variances_of(w, law.complete[rows]).detach().numpy()
    values, covariance = law.complete[rows].as_additive(torch.from_numpy(table.w[rows]))
    if not (finite := values.isfinite().all(1).numpy()).all():  # a percentage error's exact zeros
        rows = rows[finite]
        values, covariance = law.complete[rows].as_additive(torch.from_numpy(table.w[rows]))
    return rows, values.numpy(), covariance.detach().numpy()


def _regressions(w: np.ndarray, exact: np.ndarray, weights: np.ndarray) -> tuple[Any, Any, int]:
    """Of each column on all the others, on `exact` and on a constant, by one factorisation.

    Returns:
        The combinations of w that are their residuals, `(d, d)`; their sums of squares; and the
        rank of the design.
    """

    def weighted(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = values - np.average(values, 0, weights**2)
        scale = np.maximum(np.linalg.norm(values * weights[:, None], axis=0), 1e-300)
        return values / scale * weights[:, None], scale

    (values, scale), exact = weighted(w), weighted(exact)[0]
    slopes, _, rank, _ = np.linalg.lstsq(exact, values, rcond=1e-9)
    values = values - exact @ slopes
    sizes, axes = np.linalg.eigh(values.T @ values)
    precision = axes / sizes.clip(1e-14) @ axes.T
    directions = precision / precision.diagonal() * scale / scale[:, None]
    return directions, scale**2 / precision.diagonal(), rank + int((sizes > 1e-14).sum())


def leftovers(table: Table, law: ErrorLaw, more: np.ndarray | None = None) -> Iterator[Leftover]:
    """Of each column with a classical error, given z, the other columns and `more`, `(n, k)`."""
    if law.berkson or (law.absent is not None and law.absent.any(1).all()):
        return
    rows, w, covariance = _readings(table, law)
    variances = apart = covariance if covariance.ndim == 2 else covariance.diagonal(0, 1, 2)
    noisy = [j for j in range(w.shape[1]) if j not in law.binary and variances[:, j].any()]
    if not noisy:
        return
    # The root mean square of a few small bars must not decide it, so they count as larger.
    floors = [np.quantile(each[each > 0], 0.25) for each in variances.T[noisy]]
    weights = np.maximum(variances[:, noisy] / floors, 1).mean(1) ** -0.5 * np.ones(len(w))
    exact = np.hstack([mean_z(table)[rows], *([] if more is None else [more[rows]])])
    directions, squares, rank = _regressions(w, exact, weights)
    if (freedom := len(w) - rank) < 1:
        return
    directions = directions * np.isin(np.arange(w.shape[1]), noisy)[:, None]
    if covariance.ndim == 2:
        errors = variances @ directions**2
    else:  # the other columns' errors explain some of a column's own
        unit = np.sqrt(np.where(variances > 0, variances, 1.0))
        correlation = covariance / (unit[:, :, None] * unit[:, None])
        correlation += (variances == 0)[:, None] * np.eye(w.shape[1])
        apart = variances / np.linalg.inv(correlation).diagonal(0, 1, 2)
        errors = ((covariance @ directions) * directions).sum(1)
    typical, whole = 1 / np.mean(weights**2), law.complete[rows]
    fair = bool(variances[:, noisy].all()) and law.limits is None
    fair, readings = fair and (law.absent is None or len(noisy) == 1), table.w[rows]
    for j in noisy:
        error, (shown, tails) = errors[:, j] * weights**2, _robust(whole, readings, j)
        yield Leftover(
            j,
            math.sqrt(typical * squares[j] / freedom),
            shown * math.sqrt(typical * error.mean()),
            math.sqrt(typical * np.mean(apart[:, j] * weights**2)),
            freedom * tails * error.mean() ** 2 / np.square(error).mean(),
            _freedom(law.complete.of_columns([j])),
            len(noisy),
            fair,
        )


def contradicted(found: list[Leftover], multiple: float = 1.0) -> Leftover | None:
    """A column of which the others leave less than `multiple` times its error, beyond doubt."""
    found = [each for each in found if each.fair]
    return next((each for each in found if each.chance(multiple) < REFUSED / len(found)), None)


def require_room(table: Table, law: ErrorLaw) -> None:
    """Refuse an error that exceeds what z and the other columns leave of w."""
    if (found := contradicted(list(leftovers(table, law)))) is None:
        return
    name, of = table.schema.w_names[found.column], isinstance(law.complete, LogNormal)
    rest = ["z"] * bool(table.z.shape[1]) + ["the other columns of w"] * (table.w.shape[1] > 1)
    raise ValueError(
        f"error is too large for these data. Given {' and '.join(rest) or 'its mean'}, "
        f"{'the logarithm of ' * of}{name} varies with an sd of only {found.spread:.3g}, but the "
        f"errors alone would give it {found.error:.3g}. That leaves no variation for the true "
        "values. Was a variance given for a standard deviation, or is the error in other units? If "
        "a column of z was computed from w, leave it out; if w was predicted from z, its error is "
        "me.errors.Berkson(sd); if the columns' errors are correlated, give "
        "me.errors.MultivariateNormal(cov)."
    )


def conditional_reliability(table: Table, law: ErrorLaw) -> np.ndarray:
    """Each column's, `(d,)`: 1 if it is exact, and NaN where it has no meaning."""
    found = np.full(table.w.shape[1], np.nan)
    if law.exact is not None:
        found[law.exact.all(0).numpy()] = 1.0
    for each in leftovers(table, law):
        found[each.column] = each.reliability
    return found
