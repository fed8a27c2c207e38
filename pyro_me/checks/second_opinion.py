"""A line's slopes by the method of moments, beside those of the likelihood (Hausman, 1978).

The likelihood is efficient if the laws of x, of the error and of the noise are right, and can be
far off if they are not. Moments need only the error's variance. Where both hold, the variance of
their difference is the difference of their variances.
"""

from typing import NamedTuple

import numpy as np
import torch

from pyro_me import errors, likelihoods
from pyro_me.checks.finding import Check
from pyro_me.data import Scaling, Table
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.validated import Validated
from pyro_me.regression import parameters
from pyro_me.regression.state import State

ROWS_EACH = 25  # for each coefficient, below which a sandwich variance is too often too small
# The two variances are estimates, so their difference is taken to be at least this share of the
# larger. Gaps under one standard error of the fit are harmless.
_LEAST_SHARE, _HARMLESS = 0.2, 1.0
_EXPLAINS = "law of", "noise", "tails"


class Slopes(NamedTuple):
    """The slopes of x, and then of its products with z, with their standard errors."""

    estimate: np.ndarray
    se: np.ndarray


def by_moments(
    table: Table, law: ErrorLaw, by: tuple[int, ...] = (), at: np.ndarray | None = None
) -> Slopes | None:
    """Least squares with the errors' covariance taken off (Fuller, 1987); None if none is left.

    The standard errors are those that hold if the true slopes are `at`; by default, the estimates.
    """
    w, (n, d) = torch.from_numpy(table.w), table.w.shape
    covariance = law.constant().covariance(w).expand(n, d, d).numpy().copy()
    scatter, freedom = law.scatter(w), np.full(d, np.inf)
    for j in range(d):
        own = law.of_columns([j])
        if scatter is not None and not scatter[0][:, j].isnan().any():
            # Each row's own replicates hold whatever the error's size depends on.
            counts = own.counts()[:, j if own is law else 0]  # type: ignore[attr-defined]
            covariance[:, j, j] = (scatter[0][:, j] / counts).numpy()
        else:
            freedom[j] = getattr(own, "dof", np.inf)
    centres, units = law.center(w).numpy(), Scaling.of(table.z)
    scale = centres.std(0)
    centres, covariance = (centres - centres.mean(0)) / scale, covariance / np.outer(scale, scale)
    factors = np.column_stack([np.ones(n), table.z[:, list(by)] / units.scale[list(by)]])
    noisy = (factors[:, :, None] * centres[:, None]).reshape(n, -1)
    design, size = np.column_stack([noisy, units.forward(table.z), np.ones(n)]), noisy.shape[1]
    gram = design.T @ design
    gram[:size, :size] -= np.einsum("ra,rb,rjk->ajbk", factors, factors, covariance).reshape(
        size, -1
    )
    if np.linalg.eigvalsh(gram)[0] <= 0:
        return None
    inverse = np.linalg.inv(gram)
    slopes = inverse @ design.T @ table.y
    per_unit = 1 / np.outer(np.append(1.0, units.scale[list(by)]), scale).ravel()
    estimate = slopes[:size] * per_unit
    if at is not None:
        rest = np.linalg.lstsq(design[:, size:], table.y - noisy @ (at / per_unit), rcond=None)[0]
        slopes = np.append(at / per_unit, rest)
    local = factors @ slopes[:size].reshape(-1, d)  # each row's slopes
    pull = factors[:, :, None] * np.einsum("rjk,rk->rj", covariance, local)[:, None]
    scores = design * (table.y - design @ slopes)[:, None]
    scores[:, :size] += pull.reshape(n, -1)
    variance = np.square(scores @ inverse).sum(0) * n / (n - len(slopes))
    for j in range(d):  # an error that was estimated on other rows, or on some of these
        moved = (pull * (np.arange(d) == j)).sum(0).ravel() @ inverse[:size]
        variance += 2 / freedom[j] * moved**2
    return Slopes(estimate, np.sqrt(variance[:size]) * per_unit)


def _applies(state: State) -> bool:
    """Whether y and w are unbiased for the line and for x, in independent, complete rows."""
    (table, law), model = state.training_data(), state.model
    if not (model.is_line and isinstance(model.likelihood, likelihoods.Normal)) or model.z_inside:
        return False
    if len(model.bases) < len(model.terms):  # a formula with an offset
        return False
    if table.units or table.weights is not None or table.z_absent is not None:
        return False
    if law.absent is not None or law.limits is not None or {*table.known} - {"y_sd"}:
        return False
    unsuited = Validated | errors.Correlated | errors.StudentT | errors.Asymmetric
    columns = [law.of_columns([j]) for j in range(table.w.shape[1])]
    return not any(each.berkson or each.binary or isinstance(each, unsuited) for each in columns)


def second_opinion(state: State) -> list[Check]:
    """For a line with a normal y: whether the two estimates differ beyond chance."""
    from scipy.special import stdtr

    if state.saved is None or not state.has_settled or not _applies(state):
        return []
    (table, law), keys = state.training_data(), parameters.keys(state)
    names, columns = table.schema.w_names, table.schema.z_names
    by = tuple(j for j, z in enumerate(columns) if (parameters.PRODUCT, f"{names[0]}:{z}") in keys)
    wanted = [(parameters.W, name) for name in names]
    wanted += [(parameters.PRODUCT, f"{name}:{columns[j]}") for j in by for name in names]
    # A formula may have other terms, and then the two estimates are not of one model.
    effects = {key for key in keys if key[0] in (parameters.W, parameters.Z, parameters.PRODUCT)}
    same = effects == {*wanted, *((parameters.Z, z) for z in columns)}
    if not same or len(table.y) < ROWS_EACH * (len(effects) + 1):
        return []
    if (other := by_moments(table, law, by)) is None:
        return []
    where = [keys.index(key) for key in wanted]
    some = state.deviations[:: max(1, len(state.deviations) // 500)]
    estimate, se = (
        parameters.estimates(state)[where],
        parameters.draws(state, some)[:, where].std(0),
    )
    # A slope that is too flat by chance has too small a standard error, so ask at the fit's too.
    spread = np.maximum(other.se, (by_moments(table, law, by, estimate) or other).se)
    gap, larger = estimate - other.estimate, np.maximum(spread, se)
    z = np.abs(gap) / np.sqrt(np.maximum(spread**2 - se**2, _LEAST_SHARE * larger**2))
    k = int(z.argmax())
    p, name = min(1.0, 2 * len(z) * float(stdtr(len(table.y) / 10, -z[k]))), wanted[k][1]
    text = (
        f"Two estimates of the slope of {name} differ beyond chance: {estimate[k]:.3g} ± "
        f"{se[k]:.2g} by the likelihood, and {other.estimate[k]:.3g} ± {other.se[k]:.2g} by "
        "moments. The first rests on the shapes of the error, of x and of the noise, and the "
        "second only on the error's variance. Report the second, unless another law of the error "
        "brings them together."
    )
    size = float(gap[k] / se[k])
    return [Check("moments", name, size, _HARMLESS, p, float(z[k]), text, explains=_EXPLAINS)]
