"""Kriging with a squared-exponential kernel, ignoring or adjusting for error in the locations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from pyro_me.baselines import inputs
from pyro_me.baselines.estimate import Estimate
from pyro_me.data import Table, whole_number

MAX_ROWS = 5000


def kale(
    w: Any,
    y: Any,
    error: Any,
    *,
    beta: Any = None,
    tau: float | None = None,
    sigma: float | None = None,
    isotropic: bool = False,
    tuning_rows: int = 1000,
    seed: int = 0,
) -> Estimate:
    """Kriging adjusted for location error (Cressie and Kornak), for up to 5,000 rows.

    The curve is the mean of y plus a process with covariance `τ² exp(-Σ βₖ (xₖ - x'ₖ)²)`, seen
    with noise σ. Averaging the covariance over normal errors of variance `s²` replaces each factor
    by `exp(-βΔ² / c) / √c`, with `c = 1 + 4βs²` between two rows and `c = 1 + 2βs²` between a row
    and an exact point. Parameters left out maximise the normal pseudo-likelihood.

    Args:
        w: The noisy covariates, `(n,)` or `(n, d)`.
        y: The response, `(n,)`.
        error: Standard deviations in any shape, or a law with one covariance for all rows.
            Errors that are not normal are taken as normal ones of the same variance.
        beta: The inverse squared length scale: one, or one for each covariate.
        tau: The standard deviation of the process.
        sigma: The standard deviation of the noise in y.
        isotropic: Estimate one β for all covariates, as the paper does. They must share a unit.
        tuning_rows: The parameters are estimated on at most this many rows; the curve uses all.
        seed: Picks those rows.

    Example:
        >>> from pyro_me.datasets import example3_2
        >>> data = example3_2(100)
        >>> kale(data.w, data.y, error=0.1, beta=16, tau=1, sigma=0.2).curve(data.grid[:5]).shape
        (5,)
    """
    table, law = inputs.read("kale", w, y, error)
    covariance = inputs.covariance(table, law)
    if len(covariance) > 1 and np.triu(covariance, 1).any():
        raise ValueError(
            "error has a different correlated covariance in each row, which kale cannot take: "
            "use simex or me.fit."
        )
    return _krige("kale", table, covariance, beta, tau, sigma, isotropic, tuning_rows, seed)


def kile(
    w: Any,
    y: Any,
    error: Any = None,
    *,
    beta: Any = None,
    tau: float | None = None,
    sigma: float | None = None,
    isotropic: bool = False,
    tuning_rows: int = 1000,
    seed: int = 0,
) -> Estimate:
    """Kriging that ignores the location error: `kale` with the error set to zero.

    The arguments are those of `kale`; `error` is checked, then unused.

    Example:
        >>> x = np.linspace(0, 3, 30)
        >>> kile(x, np.sin(x)).curve([np.pi / 2]).round(2)
        array([1.])
    """
    table = inputs.read_ignoring_error(w, y, error)
    none = np.zeros((1, table.w.shape[1], table.w.shape[1]))
    return _krige("kile", table, none, beta, tau, sigma, isotropic, tuning_rows, seed)


def mean_correlation(
    a: np.ndarray, b: np.ndarray, beta: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """`E exp(-Σ βₖ (aₖ - bₖ + uₖ)²)` for all pairs of rows, where `u ~ N(0, spread)`.

    With `B = diag(β)` it is `exp(-Δᵀ (B⁻¹ + 2 spread)⁻¹ Δ) / √det(I + 2 B spread)`.
    """
    root = np.sqrt(beta)
    factor = np.linalg.cholesky(np.eye(len(beta)) + 2 * root[:, None] * spread * root)
    whiten = (np.linalg.inv(factor) * root).T
    exponent = cdist(a @ whiten, b @ whiten, "sqeuclidean")
    # The cap keeps denormal numbers, which are very slow, out of the factorisation.
    return np.exp(-np.minimum(exponent, 100)) / np.prod(np.diag(factor))


@dataclass(frozen=True)
class Process:
    """The process as seen through rows `w` with error `covariance`, `(1 or n, d, d)`."""

    w: np.ndarray
    covariance: np.ndarray
    beta: np.ndarray

    def correlation(self, x: np.ndarray | None = None) -> np.ndarray:
        """Between exact points `x` and the rows, `(m, n)`, or among the rows, `(n, n)`."""
        points, noisy = (self.w, 1) if x is None else (x, 0)
        if len(self.covariance) == 1:
            result = mean_correlation(points, self.w, self.beta, (1 + noisy) * self.covariance[0])
        else:
            result = np.ones((len(points), len(self.w)))
            for k, beta in enumerate(self.beta):
                variance = self.covariance[:, k, k]
                c = 1 + 2 * beta * (variance + (variance[:, None] if noisy else 0))
                exponent = beta * np.subtract.outer(points[:, k], self.w[:, k]) ** 2 / c
                result *= np.exp(-np.minimum(exponent, 100 / len(self.beta))) / np.sqrt(c)
        if noisy:
            np.fill_diagonal(result, 1)  # a row shares its own error, which cancels
        return result

    def factor(self, noise_ratio: float) -> tuple[np.ndarray, bool]:
        """The Cholesky factor of the rows' covariance over τ², given `σ / τ`."""
        matrix = self.correlation()
        matrix[np.diag_indices_from(matrix)] += noise_ratio**2 + 1e-10
        return linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)


@dataclass(frozen=True)
class Predictor:
    process: Process
    weights: np.ndarray
    mean: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.mean + self.process.correlation(x) @ self.weights


def _krige(
    method: str,
    table: Table,
    covariance: np.ndarray,
    beta: Any,
    tau: float | None,
    sigma: float | None,
    isotropic: bool,
    tuning_rows: int,
    seed: int,
) -> Estimate:
    n, d = table.w.shape
    if n > MAX_ROWS:
        raise ValueError(
            f"w has {n:,} rows, and {method} factors an n by n matrix, so it takes at most "
            f"{MAX_ROWS:,}: pass a subsample, or use simex or me.fit."
        )
    given = np.full(d + 2, np.nan)  # β, τ, σ
    for name, value, place in (
        ("beta", beta, given[:d]),
        ("tau", tau, given[d:-1]),
        ("sigma", sigma, given[-1:]),
    ):
        if value is not None:
            place[:] = inputs.positive(name, value, len(place))
    rows = inputs.generator(seed).permutation(n)[
        : whole_number("tuning_rows", tuning_rows, 10, MAX_ROWS)
    ]
    centred = table.y - table.y.mean()
    if np.isnan(given).any():
        variance = table.w.var(0)
        unit = np.full(d, 1 / variance.mean()) if isotropic else 1 / variance
        sample = Process(
            table.w[rows], covariance[rows] if len(covariance) > 1 else covariance, unit
        )
        given = _maximise(sample, centred[rows], centred.std() or 1.0, given, isotropic)
    process = Process(table.w, covariance, given[:d])
    weights = linalg.cho_solve(process.factor(given[-1] / given[-2]), centred)
    settings = {"beta": given[:d].tolist(), "tau": float(given[-2]), "sigma": float(given[-1])}
    return Estimate(method, settings, table.schema, Predictor(process, weights, table.y.mean()))


def _maximise(
    process: Process, y: np.ndarray, y_sd: float, given: np.ndarray, isotropic: bool
) -> np.ndarray:
    """Fill the NaNs of `given` (β, τ, σ) by maximum likelihood; `process.beta` sets β's scale."""
    d = len(process.beta)
    unit = np.r_[process.beta, y_sd, y_sd]
    free = np.isnan(given)
    # Which of the optimiser's coordinates moves each free parameter.
    labels = np.r_[np.zeros(d) if isotropic else np.arange(d), d, d + 1][free]
    _, first, coordinate = np.unique(labels, return_index=True, return_inverse=True)

    def parameters(logs: np.ndarray) -> np.ndarray:
        values = given.copy()
        values[free] = unit[free] * np.exp(logs[coordinate])
        return values

    def loss(logs: np.ndarray) -> float:
        values = parameters(logs)
        tau, sigma = values[d:]
        factor = replace(process, beta=values[:d]).factor(sigma / tau)
        misfit = y @ linalg.cho_solve(factor, y, check_finite=False) / tau**2
        return (misfit / 2 + np.log(tau * np.diag(factor[0])).sum()) / np.sqrt(len(y))

    # The likelihood often has a smooth mode and a rough one, so the start is picked from a range.
    starts = [
        np.r_[np.full(d, level - np.log(d)), -0.5, -0.7][free][first] for level in (-3, -1, 1, 3)
    ]
    bounds = np.array([(-9, 7)] * d + [(-6, 3), (-6, 1)])[free][first]
    best = optimize.minimize(
        loss,
        min(starts, key=loss),
        method="SLSQP",
        bounds=bounds,
        options={"ftol": 1e-4, "eps": 1e-5},
    )
    return parameters(best.x)
