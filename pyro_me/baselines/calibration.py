"""Regression calibration: a linear model on the best linear prediction of x."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pyro_me.baselines import additive, inputs
from pyro_me.baselines.estimate import Estimate


def regression_calibration(
    w: Any, y: Any, error: Any, *, z: Any = None, likelihood: str = "normal"
) -> Estimate:
    """Linear or logistic regression of y on `z` and the best linear prediction of x.

    That prediction is `m + C (C + U)⁻¹ (w - m)`, where `m` is the regression of `w` on `z`, `U` is
    the row's error covariance, and `C`, the covariance of x given `z`, is that of `w - m` less the
    mean `U`. The estimate is consistent for a straight line, and nearly so for a logistic one.

    Args:
        w: The noisy covariates, `(n,)` or `(n, d)`.
        y: The response, `(n,)`.
        error: Standard deviations in any shape, or an additive law; only its covariance is used.
        z: Exact covariates.
        likelihood: `"normal"` or `"bernoulli"`.

    Returns:
        An estimate whose `coefficients` hold the slopes of x and of `z`.

    Example:
        >>> x, u = np.random.default_rng(0).normal(size=(2, 5000))
        >>> fit = regression_calibration({"dose": x + u}, 2 * x, error=1.0)
        >>> round(fit.coefficients["dose"])
        2
    """
    table, law = inputs.read("regression_calibration", w, y, error, z, likelihood)
    binary = likelihood == "bernoulli"
    n, d = table.w.shape
    columns = np.hstack([table.w, table.z])
    loc, scale = columns.mean(0), columns.std(0)
    design = np.c_[np.ones(n), (columns - loc) / scale]
    noisy, exact = design[:, 1 : 1 + d], np.delete(design, np.s_[1 : 1 + d], axis=1)
    errors = inputs.covariance(table, law) / np.outer(scale[:d], scale[:d])

    residual = noisy - exact @ np.linalg.lstsq(exact, noisy, rcond=None)[0]
    signal = residual.T @ residual / (n - exact.shape[1]) - errors.mean(0)
    if np.linalg.eigvalsh(signal)[0] <= 0:
        raise ValueError(
            "error is as large as all the variation in w that z and the other columns leave, so "
            "none remains for x: check that it is a standard deviation in the units of w."
        )
    noisy += (signal @ np.linalg.solve(signal + errors, residual[..., None]))[..., 0] - residual

    beta = additive.solve(design, table.y, np.full(design.shape[1], additive.JITTER), binary, None)
    if binary:
        additive.warn_if_separated(design @ beta, table.y)
    line = Line(beta[0], beta[1:] / scale, loc, binary)
    slopes = dict(
        zip([*table.schema.w_names, *table.schema.z_names], line.slopes.tolist(), strict=True)
    )
    return Estimate("regression_calibration", {}, table.schema, line, table.z.mean(0), slopes)


@dataclass(frozen=True)
class Line:
    level: float
    slopes: np.ndarray
    centre: np.ndarray
    binary: bool

    def __call__(self, *columns: np.ndarray) -> np.ndarray:
        eta = self.level + (np.hstack(columns) - self.centre) @ self.slopes
        return special.expit(eta) if self.binary else eta
