"""Jiang and Ma's B-spline estimator, whose equations are unbiased whatever the law of x."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pyro_me.baselines import inputs
from pyro_me.baselines.additive import Spline
from pyro_me.baselines.estimate import Estimate
from pyro_me.baselines.splines import fit_spline

ITERATIONS = 200
# Left free for longer, the penalty and σ can chase each other down to zero.
TUNING_ITERATIONS = 6
# Probabilists' Gauss-Hermite rule, for the means over the error and over the noise.
NODES, WEIGHTS = special.roots_hermitenorm(9)


def bssp(w: Any, y: Any, error: Any, *, knots: int = 12, penalty: float | None = None) -> Estimate:
    """Jiang and Ma's semiparametric B-spline estimator, for one covariate and normal errors.

    Let `S(w, y)` be the score of the spline's coefficients and of `log σ` under a working law for
    x, and `E*` a mean under that law. The estimator finds `a(x)` such that `S - E*[a(x) | w, y]`
    has mean zero given every true x, and sets its sum over the rows to the penalty's gradient.
    A wrong working law then costs efficiency but not consistency. Ours is normal, on a grid.

    Args:
        w: One noisy covariate, `(n,)`.
        y: The response, `(n,)`, with normal noise.
        error: One standard deviation of a normal error.
        knots: The number of interior knots of the cubic spline.
        penalty: λ, as for `pspline`. The default is by REML's rule, applied to these equations.

    Example:
        >>> from pyro_me.datasets import example1
        >>> data = example1(300)
        >>> data.ise(bssp(data.w, data.y, error=0.1, penalty=0.5).curve) < 0.04
        True
    """
    table, law = inputs.read("bssp", w, y, error)
    w = table.w[:, 0]
    error_sd = inputs.common_sd("bssp", table, law, laplace=False)
    x_sd = np.sqrt(w.var() - error_sd**2)
    # The range of w, shrunk as its spread must be, stands for the support of x.
    ends = w.mean() + (np.array([w.min(), w.max()]) - w.mean()) * x_sd / w.std()
    naive, settings = fit_spline(table, ends[:, None], False, knots, penalty)
    if error_sd < np.ptp(ends) / 400:  # too fine for the grid, and too small to matter
        return Estimate("bssp", settings, table.schema, naive)

    grid = np.linspace(ends[0], ends[1], int(np.clip(1.5 * np.ptp(ends) / error_sd, 40, 200)))
    log_prior = -(((grid - w.mean()) / x_sd) ** 2) / 2
    equations = Equations(grid, naive.basis(grid[:, None]), log_prior, error_sd)
    beta, chosen = _solve(
        equations, table.w, table.y, naive, settings["penalty"][0], penalty is None
    )
    settings["penalty"] = [chosen]
    return Estimate("bssp", settings, table.schema, Spline(naive.basis, beta))


@dataclass(frozen=True)
class Equations:
    """The working model: x on `grid` `(m,)`, where the spline's columns are `design` `(m, p)`."""

    grid: np.ndarray
    design: np.ndarray
    log_prior: np.ndarray
    error_sd: float

    def scores(self, w: np.ndarray, y: np.ndarray, beta: np.ndarray, sigma: float) -> np.ndarray:
        """Each row's corrected score for `(beta, log sigma)`, `(n, p + 1)`."""
        curve = self.design @ beta
        # Imagined rows for each true x on the grid: (m, error nodes, noise nodes).
        imagined_w = self.grid[:, None, None] + self.error_sd * NODES[:, None]
        imagined_y = curve[:, None, None] + sigma * NODES
        weights = np.outer(WEIGHTS, WEIGHTS) / WEIGHTS.sum() ** 2
        smoothing, bias = (
            np.tensordot(part, weights, ((1, 2), (0, 1)))
            for part in self._working(imagined_w, imagined_y, curve, sigma)
        )
        # An integral equation of the first kind: its roughest solutions are quadrature noise.
        gram = smoothing.T @ smoothing + 1e-5 * np.eye(len(self.grid))
        correction = np.linalg.solve(gram, smoothing.T @ bias)
        posterior, score = self._working(w, y, curve, sigma)
        return score - posterior @ correction

    def _working(
        self, w: np.ndarray, y: np.ndarray, curve: np.ndarray, sigma: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The working posterior of x, `(..., m)`, and the working score, `(..., p + 1)`."""
        residual = (y[..., None] - curve) / sigma
        distance = (w[..., None] - self.grid) / self.error_sd
        logits = (self.log_prior - distance**2 / 2) - residual**2 / 2
        posterior = np.exp(np.maximum(logits - logits.max(-1, keepdims=True), -50))
        posterior /= posterior.sum(-1, keepdims=True)
        weighted = posterior * residual
        of_sigma = (weighted * residual).sum(-1, keepdims=True) - 1
        return posterior, np.concatenate([weighted @ self.design / sigma, of_sigma], -1)


def _solve(
    equations: Equations, w: np.ndarray, y: np.ndarray, start: Spline, penalty: float, tune: bool
) -> tuple[np.ndarray, float]:
    """Damped Fisher scoring from the naive spline; the scores' outer product is the information."""
    basis, beta = start.basis, start.beta
    sigma = max((y - start(w)).std(), 1e-3 * y.std())
    penalties, rate, previous = np.array([penalty]), 0.7, np.zeros(len(beta) + 1)
    for iteration in range(ITERATIONS):
        # Measuring beta in units of sigma makes the ridge mean what it does in pspline.
        scores = equations.scores(w[:, 0], y, beta, sigma) * np.r_[np.full(len(beta), sigma), 1]
        ridge = np.r_[basis.ridge(penalties), 0]
        gradient = scores.sum(0) - ridge * np.r_[beta / sigma, 0]
        inverse = np.linalg.inv(scores.T @ scores + np.diag(ridge))
        step = inverse @ gradient
        if gradient @ step < 1e-3:  # the squared length of the step, in standard errors
            break
        rate = rate / 2 if gradient @ previous < 0 else min(1.2 * rate, 1.0)
        largest = max(np.abs(equations.design @ step[:-1]).max(), 5 * abs(step[-1]))
        previous = step * rate / max(largest, 1)
        beta, sigma = beta + sigma * previous[:-1], sigma * np.exp(previous[-1])
        if tune and iteration < TUNING_ITERATIONS:
            penalties = basis.reweigh(penalties, beta, inverse[:-1, :-1], sigma**2)
    else:
        warnings.warn(
            f"bssp did not solve its equations in {ITERATIONS} steps, so the curve is only "
            "approximate. Try a larger penalty or fewer knots.",
            stacklevel=3,
        )
    return beta, float(penalties[0])
