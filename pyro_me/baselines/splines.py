"""Penalised splines, and simulation extrapolation over them or any scikit-learn estimator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from pyro_me.baselines import additive, inputs
from pyro_me.baselines.additive import Spline, SplineBasis
from pyro_me.baselines.estimate import Estimate
from pyro_me.data import Table, choose, whole_number

KNOTS = 20
DEGREES = {"linear": 1, "quadratic": 2}


def pspline(
    w: Any,
    y: Any,
    error: Any = None,
    *,
    z: Any = None,
    likelihood: str = "normal",
    knots: int = KNOTS,
    penalty: Any = None,
) -> Estimate:
    """Eilers and Marx's penalised cubic splines, one for each covariate. It ignores the error.

    Minimises the deviance of `f₁(w₁) + ... + f_d(w_d) + γᵀz` plus `Σ λₖ |Δ²cₖ|²`, where `cₖ` are
    the B-spline coefficients of `fₖ` on even knots.

    Args:
        w: The noisy covariates, `(n,)` or `(n, d)`.
        y: The response, `(n,)`.
        error: Checked, then unused; it lets every baseline be called alike.
        z: Exact covariates, which enter linearly.
        likelihood: `"normal"`, or `"bernoulli"` for additive logistic regression.
        knots: The number of interior knots for each covariate.
        penalty: λ: one, or one for each covariate. The default is by REML.

    Example:
        >>> x = np.linspace(0, 3, 50)
        >>> pspline(x, np.sin(x)).curve([np.pi / 2]).round(2)
        array([1.])
    """
    table = inputs.read_ignoring_error(w, y, error, z, likelihood)
    spline, settings = fit_spline(table, table.w, likelihood == "bernoulli", knots, penalty)
    return _estimate("pspline", settings, table, spline)


def simex(
    w: Any,
    y: Any,
    error: Any,
    *,
    z: Any = None,
    likelihood: str = "normal",
    extrapolation: str = "quadratic",
    levels: Sequence[float] = (0.5, 1.0, 1.5, 2.0),
    repeats: int = 30,
    estimator: Any = None,
    knots: int | None = None,
    penalty: Any = None,
    seed: int = 0,
) -> Estimate:
    """Simulation extrapolation (Cook and Stefanski; for splines, Carroll, Maca and Ruppert).

    Refits with normal noise of ζ times the error's covariance added to `w`, follows the mean fit
    as a polynomial in ζ, and reads it off at ζ = -1. Splines are extrapolated on the link scale.

    Args:
        w: The noisy covariates, `(n,)` or `(n, d)`.
        y: The response, `(n,)`.
        error: Standard deviations in any shape, or an additive law; only its covariance is used.
        z: Exact covariates: linear beside the splines, or further columns for `estimator`.
        likelihood: `"normal"` or `"bernoulli"`.
        extrapolation: `"quadratic"`, or `"linear"` for less variance and more bias.
        levels: The values of ζ, besides zero.
        repeats: The number of fits at each level.
        estimator: A scikit-learn regressor to use in place of `pspline`; for `"bernoulli"`, a
            classifier, whose probabilities are extrapolated and clipped to [0, 1].
        knots: As for `pspline`.
        penalty: As for `pspline`. The default is chosen once, on the data as they are.
        seed: Draws the added noise, and seeds an estimator whose `random_state` is None.

    Example:
        >>> from sklearn.linear_model import LinearRegression
        >>> x, u = np.random.default_rng(0).normal(size=(2, 2000))
        >>> fit = simex(x + 0.4 * u, x, error=0.4, estimator=LinearRegression(), repeats=2)
        >>> fit.curve([1.0]).round(1)
        array([1.])
    """
    table, law = inputs.read("simex", w, y, error, z, likelihood)
    binary = likelihood == "bernoulli"
    covariance = inputs.covariance(table, law)
    degree = DEGREES[choose("extrapolation", extrapolation, DEGREES)]
    zeta = np.unique(inputs.positive("levels", levels, np.size(levels)))
    if len(zeta) < degree:
        raise ValueError(
            f"levels needs {degree} or more different values for a {extrapolation} fit."
        )
    repeats = whole_number("repeats", repeats, 1, 10_000)
    # The polynomial's value at -1 is a fixed weighted sum of the fits.
    shares = (np.vander([-1], degree + 1) @ np.linalg.pinv(np.vander([0, *zeta], degree + 1)))[0]
    weights = np.r_[shares[0], np.repeat(shares[1:] / repeats, repeats)]
    copies = _noisier(table.w, covariance, zeta, repeats, inputs.generator(seed))
    settings = {
        "extrapolation": extrapolation,
        "levels": zeta.tolist(),
        "repeats": repeats,
        "seed": seed,
    }

    if estimator is not None:
        if knots is not None or penalty is not None:
            raise ValueError("knots and penalty tune the splines: leave them out with estimator.")
        template = _seeded(estimator, binary, seed)
        fits = [clone(template).fit(np.hstack([v, table.z]), table.y) for v in (table.w, *copies)]
        settings["estimator"] = template
        return Estimate(
            "simex", settings, table.schema, Ensemble(fits, weights, binary), table.z.mean(0)
        )

    # One basis serves every level, so it reaches as far as the added noise usually does.
    reach = np.sqrt(zeta[-1] * np.diagonal(covariance, axis1=1, axis2=2).mean(0))
    ends = np.array([table.w.min(0) - reach, table.w.max(0) + reach])
    naive, tuning = fit_spline(table, ends, binary, KNOTS if knots is None else knots, penalty)
    basis, ridge = naive.basis, naive.basis.ridge(np.array(tuning["penalty"]))
    betas = [additive.solve(basis(v, table.z), table.y, ridge, binary, naive.beta) for v in copies]
    spline = Spline(basis, weights @ np.array([naive.beta, *betas]), binary)
    return _estimate("simex", settings | tuning, table, spline)


def fit_spline(
    table: Table, reach: np.ndarray, binary: bool, knots: int, penalty: Any
) -> tuple[Spline, dict[str, Any]]:
    """The spline of y on `w` and `z` with knots over the range of `reach`, and its settings."""
    basis = SplineBasis(reach, table.z, whole_number("knots", knots, 1, 200))
    design = basis(table.w, table.z)
    if penalty is None:
        penalty = additive.choose_penalty(basis, design, table.y, binary)
    penalty = inputs.positive("penalty", penalty, basis.d)
    beta = additive.solve(design, table.y, basis.ridge(penalty), binary, None)
    if binary:
        additive.warn_if_separated(design @ beta, table.y)
    return Spline(basis, beta, binary), {"knots": knots, "penalty": penalty.tolist()}


@dataclass(frozen=True)
class Ensemble:
    """A weighted sum of fitted scikit-learn estimators."""

    fits: list[Any]
    weights: np.ndarray
    binary: bool

    def __call__(self, *columns: np.ndarray) -> np.ndarray:
        points = np.hstack(columns)
        if self.binary:
            return np.clip(
                self.weights @ [fit.predict_proba(points)[:, 1] for fit in self.fits], 0, 1
            )
        return self.weights @ [np.ravel(fit.predict(points)) for fit in self.fits]


def _estimate(method: str, settings: dict[str, Any], table: Table, spline: Spline) -> Estimate:
    slopes = dict(zip(table.schema.z_names, spline.z_slopes.tolist(), strict=True))
    return Estimate(method, settings, table.schema, spline, table.z.mean(0), slopes)


def _noisier(
    w: np.ndarray,
    covariance: np.ndarray,
    levels: np.ndarray,
    repeats: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """`repeats` copies of `w` at each level in turn.

    The levels share their draws, and draws come in opposite pairs: both cancel simulation noise
    that extrapolation would magnify.
    """
    sizes, axes = np.linalg.eigh(covariance)  # Cholesky would fail on exact entries
    root = axes * np.sqrt(sizes.clip(0))[:, None, :]
    seeds = rng.integers(2**63, size=repeats)
    for level in levels:
        for repeat in range(repeats):
            draw = np.random.default_rng(seeds[repeat // 2]).standard_normal(w.shape)
            yield w + (-1) ** repeat * np.sqrt(level) * np.einsum("...jk,...k->...j", root, draw)


def _seeded(estimator: Any, binary: bool, seed: int) -> Any:
    """An unfitted copy of `estimator` that leaves NumPy's global random state alone."""
    needed = ("get_params", "fit", "predict_proba" if binary else "predict")
    if isinstance(estimator, type) or not all(hasattr(estimator, name) for name in needed):
        kind = "classifier with predict_proba" if binary else "regressor"
        raise TypeError(f"estimator is {estimator!r}: give an instance of a scikit-learn {kind}.")
    unset = [
        name
        for name, value in estimator.get_params().items()
        if name.endswith("random_state") and value is None
    ]
    return clone(estimator).set_params(**dict.fromkeys(unset, seed))
