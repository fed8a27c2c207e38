"""Whether the stated errors account for the scatter: the reduced chi-square, or MSWD."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me import errors
from pyro_me.checks.finding import EXCESS_SCATTER, Check
from pyro_me.core.isolation import isolated
from pyro_me.core.tensors import flatten, learned
from pyro_me.likelihoods import Normal
from pyro_me.model.rows import Rows
from pyro_me.regression import curves, integrals
from pyro_me.regression.state import State

_EXCESS = 0.1  # of the variance, that is harmless
_ROWS, _DRAWS = 2000, 500  # behind a flexible curve's effective number of parameters


class ChiSquare(NamedTuple):
    """The sum of the squared standardised residuals, and its degrees of freedom."""

    value: float
    freedom: float

    @property
    def reduced(self) -> float:
        """About 1 if the stated errors are all the scatter."""
        return self.value / self.freedom

    @property
    def p(self) -> float:
        """The chance of so large a value, were that so and the errors normal."""
        from scipy.special import chdtrc

        return float(chdtrc(self.freedom, self.value))


def _residuals(state: State, rows: Rows, x: Tensor) -> tuple[Tensor, Tensor]:
    """y less the curve's tangent at x, taken at w; and the variance that the stated errors give it.

    For a line the tangent is the line, and these are the terms of York's sum.
    """
    model, law = state.model, rows.error
    slopes = curves.derivative(model, x, rows.z)
    tangent = curves.predictor(model, x, rows.z) + (slopes * (law.center(rows.w) - x)).sum(1)
    # An error in w that is correlated with y's moves y too, in proportion.
    for column, step in enumerate(torch.eye(x.shape[1]).to(rows.w)):
        shift, known = model.conditioned(rows.w, rows.w - step, law, rows.known)
        slopes[:, column] -= shift
    variance = (slopes[:, None] @ law.covariance(rows.w).double() @ slopes[..., None]).flatten()
    for sd in known.get("y_sd"), getattr(model.likelihood, "held", None):
        variance += 0.0 if sd is None else sd.double().square()
    return rows.y - tangent, variance


def _fitted(state: State, rows: Rows, x: Tensor, variance: Tensor) -> float:
    """The number of parameters. A flexible curve's is the trace of its hat matrix."""
    model = state.model
    if model.is_line or model.is_parametric:
        return len(flatten(learned(model.network).values())) + len(model.coefficients)
    some = slice(None, None, 1 + len(x) // _ROWS)
    deviations = state.deviations[:: 1 + len(state.deviations) // _DRAWS]
    spread = curves.predictor_draws(model, deviations, x[some], rows.z[some]).var(0)
    if getattr(model.likelihood, "held", None) is None:
        sigma = model.likelihood.sigma(x)
        variance = variance + (0.0 if sigma is None else sigma.square())
    return float((spread / variance[some]).clamp(max=1).mean()) * len(x)


@torch.no_grad()
def chi_square(state: State) -> ChiSquare | None:
    """Against the errors in w, `y_sd` and a known sigma; None if they are not stated for every row.

    Limits have no residual, and the rows that are left would be a biased sample: None then too.
    So also for subjects or groups, whose residuals are correlated.
    """
    model, table = state.model, state.table
    if (
        table is None
        or table.units
        or table.weights is not None
        or table.z_absent is not None
        or ("censored" in table.known and table.known["censored"].any())
    ):
        return None
    if "y_sd" not in table.known and getattr(model.likelihood, "held", None) is None:
        return None
    rows = state.rows
    if (
        rows.error.absent is not None
        or rows.error.binary
        or rows.error.limits is not None
        or "y_skew" in table.known
    ):
        return None  # such residuals are not normal, or not there
    with isolated(0), torch.no_grad():
        x = rows.w if model.is_line else integrals.true_values(model, state.guide, rows)[0]
        residuals, variance = _residuals(state, rows, x)
        freedom = len(rows) - _fitted(state, rows, x, variance)
    found = ChiSquare(float((residuals.square() / variance).sum()), freedom)
    return found if freedom > 0 and found.value < torch.inf else None


def excess_scatter(state: State) -> list[Check]:
    """If sigma was given: whether the data scatter more than it and the errors allow."""
    likelihood = state.model.likelihood
    if not (isinstance(likelihood, Normal) and likelihood.held is not None):
        return []
    if not isinstance(state.training_data()[1], errors.Normal | errors.MultivariateNormal):
        return []  # its law is then not chi-square, and the general check is calibrated
    try:
        found = chi_square(state) if state.history.finished else None
    except ValueError:  # there is no posterior, and so no interval to be too narrow
        return []
    if found is None:
        return []
    text = (
        f"The data scatter more than the stated errors and sigma allow: the reduced chi-square is "
        f"{found.reduced:.3g} on {found.freedom:,.0f} degrees of freedom. So the intervals are too "
        "narrow. Leave sigma out to learn the further scatter, or check the error bars."
    )
    excess = max(found.reduced - 1, 0)
    score = (found.freedom * (excess - math.log1p(excess))) ** 0.5
    check = Check("dispersion", "reduced chi-square - 1", excess, _EXCESS, found.p, score, text)
    return [replace(check, explains=EXCESS_SCATTER)]
