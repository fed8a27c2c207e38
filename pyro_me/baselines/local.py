"""Kernel estimators for one covariate: the local polynomial and its deconvolving relatives."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyro_me.baselines import inputs
from pyro_me.baselines.estimate import Estimate
from pyro_me.baselines.fourier import MAX_BINS, BandLimited, Gaussian, Smoother
from pyro_me.baselines.inputs import Draw
from pyro_me.data import Table, whole_number

FOLDS = 10


def local_polynomial(
    w: Any,
    y: Any,
    error: Any = None,
    *,
    degree: int = 1,
    bandwidth: float | None = None,
    seed: int = 0,
) -> Estimate:
    """Local polynomial regression on `w` with a normal kernel. It ignores the error.

    Args:
        w: One noisy covariate, `(n,)`.
        y: The response, `(n,)`.
        error: Checked, then unused; it lets every baseline be called alike.
        degree: 0 (Nadaraya and Watson's estimator) to 3.
        bandwidth: The kernel's standard deviation. The default is by 10-fold cross-validation.
        seed: Shuffles the folds.

    Example:
        >>> x = np.linspace(0, 1, 50)
        >>> local_polynomial(x, 2 * x, bandwidth=0.1).curve([0.25]).round(3)
        array([0.5])
    """
    table = inputs.read_ignoring_error(w, y, error)
    smoother = Smoother(Gaussian(), whole_number("degree", degree, 0, 3))
    return _estimate("local_polynomial", table, smoother, bandwidth, None, seed, degree=degree)


def deconvolution(
    w: Any, y: Any, error: Any, *, bandwidth: float | None = None, seed: int = 0
) -> Estimate:
    """Fan and Truong's deconvoluting kernel estimator, `Σ yᵢ L((wᵢ - x)/h) / Σ L((wᵢ - x)/h)`.

    `L` has the Fourier transform `(1 - t²)³ / φ(t/h)` on [-1, 1], where φ is the characteristic
    function of the measurement error.

    Args:
        w: One noisy covariate, `(n,)`.
        y: The response, `(n,)`.
        error: One standard deviation of a normal error, or `me.errors.Laplace`.
        bandwidth: `h`; the kernel's standard deviation is `√6 h`. The default is by Delaigle and
            Hall's method, which extrapolates from cross-validations with error added.
        seed: Shuffles the folds and draws the added error.

    Example:
        >>> from pyro_me.datasets import example1
        >>> data = example1()
        >>> data.ise(deconvolution(data.w, data.y, error=0.1, bandwidth=0.03).curve) < 0.04
        True
    """
    table, law = inputs.read("deconvolution", w, y, error)
    characteristic, draw = inputs.characteristic("deconvolution", table, law)
    smoother = Smoother(BandLimited(3), 0, characteristic)
    return _estimate("deconvolution", table, smoother, bandwidth, draw, seed)


def local_polynomial_deconvolution(
    w: Any,
    y: Any,
    error: Any,
    *,
    degree: int = 1,
    bandwidth: float | None = None,
    seed: int = 0,
) -> Estimate:
    """Delaigle, Fan and Carroll's local polynomial, each sum in it corrected for the error.

    The kernel has the Fourier transform `(1 - t²)⁸`, smooth enough for the higher moments to
    exist, and so a standard deviation of `4 * bandwidth`. `degree` is 0 to 3, and the other
    arguments are those of `deconvolution`.

    Example:
        >>> from pyro_me.datasets import example1
        >>> data = example1()
        >>> local_polynomial_deconvolution(data.w, data.y, error=0.1, bandwidth=0.03).settings
        {'bandwidth': 0.03, 'degree': 1}
    """
    method = "local_polynomial_deconvolution"
    table, law = inputs.read(method, w, y, error)
    characteristic, draw = inputs.characteristic(method, table, law)
    smoother = Smoother(BandLimited(8), whole_number("degree", degree, 0, 3), characteristic)
    return _estimate(method, table, smoother, bandwidth, draw, seed, degree=degree)


def _estimate(
    method: str,
    table: Table,
    smoother: Smoother,
    bandwidth: float | None,
    draw: Draw | None,
    seed: int,
    **settings: int,
) -> Estimate:
    w, y = inputs.one_covariate(method, table), table.y
    rng = inputs.generator(seed)
    # The grid must resolve the kernel, and the padding for a wide kernel must fit in memory.
    limits = np.ptp(w) * np.array([4 / MAX_BINS, 100]) / smoother.kernel.sd
    if bandwidth is None:
        bandwidth = float(np.clip(_choose_bandwidth(smoother, w, y, draw, rng), *limits))
    elif not limits[0] <= inputs.positive("bandwidth", bandwidth)[0] <= limits[1]:
        raise ValueError(
            f"bandwidth is {bandwidth}, out of scale with w: give one between {limits[0]:.2g} "
            f"and {limits[1]:.2g}, in the units of w."
        )
    curve = smoother(w, y, bandwidth)
    swamped = draw is not None and smoother.noise(len(w) / _span(w), bandwidth) > 2
    if swamped or np.isnan(curve.values).any():
        raise ValueError(
            f"At bandwidth {bandwidth:.3g} the error swamps the data everywhere: give a larger one."
        )
    return Estimate(method, {"bandwidth": bandwidth, **settings}, table.schema, curve)


def _choose_bandwidth(
    smoother: Smoother, w: np.ndarray, y: np.ndarray, draw: Draw | None, rng: np.random.Generator
) -> float:
    """Cross-validate; with an error, at one and two removes from the x that cannot be seen.

    Let `h₁` be best for recovering the regression on `w` from `w* = w + error`, and `h₂` for that
    on `w*` from `w** = w* + error`. As `w` is to `w*`, so x is to `w`, and `h = h₁² / h₂`.
    """
    low, high = np.quantile(w, [0.01, 0.99])
    candidates = _candidates(smoother, len(w), _span(w))
    folds = np.array_split(rng.permutation(len(w)), min(FOLDS, len(w)))
    losses = np.zeros((1 if draw is None else 2, len(candidates)))
    for held in folds:
        kept, target = np.delete(np.arange(len(w)), held), w
        # Rows far out have few neighbours, and would make the choice erratic.
        scored = held[(low <= w[held]) & (w[held] <= high)]
        for loss in losses:
            source = target if draw is None else target + draw(rng, len(w))
            if np.ptp(source[kept]) > 0:
                curves = (smoother(source[kept], y[kept], h) for h in candidates)
                loss += [((y[scored] - curve(target[scored])) ** 2).sum() for curve in curves]
            target = source
    best = candidates[np.nan_to_num(losses, nan=np.inf).argmin(1)]
    # More error never calls for less smoothing, so h₂ < h₁ is chance and is not extrapolated.
    return max(best[0] ** 2 / max(best), candidates[0])


def _span(w: np.ndarray) -> float:
    """The range of `w`, short of its outliers."""
    return float(np.ptp(np.quantile(w, [0.01, 0.99])) or np.ptp(w))


def _candidates(smoother: Smoother, n: int, span: float) -> np.ndarray:
    """Bandwidths up to a nearly global fit, from the least at which deconvolution is stable."""
    widest = span / smoother.kernel.sd
    least = 0.005 * widest
    if smoother.characteristic is not None:
        plain = replace(smoother, characteristic=None)
        # Noise is tolerable if it is small, or if the error is not what causes it.
        while smoother.noise(n / span, least) > np.clip(1.5 * plain.noise(n / span, least), 0.2, 1):
            least *= 1.05
    return np.geomspace(least, max(widest, 2 * least), 24)
