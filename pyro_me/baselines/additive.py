"""Additive penalised splines in mixed-model form, which pspline, simex and bssp all build on."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.interpolate import BSpline

# Keeps the unpenalised columns solvable, and is far too small to shrink them.
JITTER = 1e-8
PENALTY_RANGE = (1e-6, 1e9)


class SplineBasis:
    """The columns `[1, x, z, penalised columns of x₁, ..., of x_d]`.

    A cubic B-spline on even knots with the penalty `|Δ²c|²` on its coefficients is a straight
    line plus `knots + 2` columns with the penalty `|b|²`, where `c = line + (Δ²)⁺ b`. Outside the
    range of the values it was built on, each term continues as a straight line.

    Args:
        x: Values `(n, d)` whose range the knots span.
        z: Exact covariates `(n, q)`, to be standardised.
        knots: The number of interior knots of each term.
    """

    def __init__(self, x: np.ndarray, z: np.ndarray, knots: int) -> None:
        self.low, self.span = x.min(0), np.ptp(x, axis=0)
        self.z_mean, self.z_sd = z.mean(0), z.std(0)
        second_differences = np.diff(np.eye(knots + 4), 2, axis=0)
        positions = np.arange(-3, knots + 5) / (knots + 1)
        self.bspline = BSpline(positions, linalg.pinv(second_differences), 3)
        self.d = x.shape[1]
        self.linear = 1 + self.d + z.shape[1]

    def __call__(self, x: np.ndarray, z: np.ndarray | None = None) -> np.ndarray:
        """The design matrix at `x` `(m, d)` and, if the basis has any, `z` `(m, q)`."""
        unit = (x - self.low) / self.span
        inside = unit.clip(0, 1)
        curved = self.bspline(inside)
        beyond = unit != inside
        curved[beyond] += (unit - inside)[beyond, None] * self.bspline(inside[beyond], nu=1)
        exact = [] if z is None else [(z - self.z_mean) / self.z_sd]
        return np.hstack([np.ones((len(x), 1)), unit - 0.5, *exact, curved.reshape(len(x), -1)])

    def ridge(self, penalty: np.ndarray) -> np.ndarray:
        """The penalty on each column, from the penalty `(d,)` on each term."""
        return np.r_[np.full(self.linear, JITTER), np.repeat(penalty, self.bspline.c.shape[1])]

    def reweigh(
        self, penalty: np.ndarray, beta: np.ndarray, inverse: np.ndarray, dispersion: float
    ) -> np.ndarray:
        """Schall's step towards the REML penalties: `λ = dispersion · degrees of freedom / |b|²`.

        `inverse` is the inverse of the penalised information, which gave the coefficients `beta`.
        """
        unused = np.diag(inverse)[self.linear :].reshape(self.d, -1) * penalty[:, None]
        freedom = np.maximum((1 - unused).sum(1), 1e-10)
        size = (beta[self.linear :].reshape(self.d, -1) ** 2).sum(1)
        return np.clip(dispersion * freedom / np.maximum(size, 1e-200), *PENALTY_RANGE)


@dataclass(frozen=True)
class Spline:
    """A fitted additive model."""

    basis: SplineBasis
    beta: np.ndarray
    binary: bool = False

    def __call__(self, x: np.ndarray, z: np.ndarray | None = None) -> np.ndarray:
        eta = self.basis(x, z) @ self.beta
        return special.expit(eta) if self.binary else eta

    @property
    def z_slopes(self) -> np.ndarray:
        return self.beta[1 + self.basis.d : self.basis.linear] / self.basis.z_sd


def solve(
    design: np.ndarray, y: np.ndarray, ridge: np.ndarray, binary: bool, start: np.ndarray | None
) -> np.ndarray:
    """The coefficients that minimise the deviance plus `Σ ridge · β²`, by Newton's method."""

    def objective(beta: np.ndarray) -> float:
        eta = design @ beta
        return 2 * (np.logaddexp(0, eta) - y * eta).sum() + ridge @ beta**2

    if not binary:
        beta = _invert(design.T @ design, ridge) @ (design.T @ (y - y.mean()))
        beta[0] += y.mean()
        return beta
    beta = np.zeros(len(ridge)) if start is None else start
    for _ in range(100):
        gradient = design.T @ (y - special.expit(design @ beta)) - ridge * beta
        step = _invert(_logistic_information(design, beta), ridge) @ gradient
        if gradient @ step < 1e-9:
            break
        before = objective(beta)
        while objective(beta + step) > before:
            step = step / 2
        beta = beta + step
    return beta


def choose_penalty(
    basis: SplineBasis, design: np.ndarray, y: np.ndarray, binary: bool
) -> np.ndarray:
    """The penalty `(d,)` on each term by REML, under Laplace's approximation if y is binary."""
    penalty, beta, freedom = np.ones(basis.d), None, np.inf
    centred = y - y.mean()
    information, moment, total = design.T @ design, design.T @ centred, centred @ centred
    for _ in range(200):
        ridge = basis.ridge(penalty)
        if binary:
            beta = solve(design, y, ridge, binary, beta)
            information = _logistic_information(design, beta)
        inverse = _invert(information, ridge)
        before, freedom = freedom, len(ridge) - ridge @ np.diag(inverse)
        if abs(freedom - before) < 1e-3:
            break
        dispersion = 1.0
        if beta is None or not binary:
            beta = inverse @ moment
            residual = total - 2 * beta @ moment + beta @ information @ beta
            dispersion = residual / max(len(y) - freedom, 1.0)
        penalty = basis.reweigh(penalty, beta, inverse, dispersion)
    return penalty


def warn_if_separated(eta: np.ndarray, y: np.ndarray) -> None:
    """Logistic coefficients run off to infinity when the log-odds `eta` sort y perfectly."""
    if eta[y == 1].min() > eta[y == 0].max():
        warnings.warn(
            "The covariates separate the two values of y perfectly, so the steepness of the "
            "fitted curve means nothing. Use more rows or fewer covariates.",
            stacklevel=3,
        )


def _logistic_information(design: np.ndarray, beta: np.ndarray) -> np.ndarray:
    p = special.expit(design @ beta)
    return (design.T * (p * (1 - p))) @ design


def _invert(information: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    return np.linalg.inv(information + np.diag(ridge))
