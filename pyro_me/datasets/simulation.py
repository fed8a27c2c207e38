"""Simulated data together with the truth that made it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from pyro_me.data import whole_number

Curve = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated data set, its true curve, and the grid on which an estimate is scored.

    Attributes:
        w: The noisy covariates, `(n,)` when d = 1 and `(n, d)` otherwise.
        y: The response, `(n,)`.
        x: The true covariates, shaped like `w`.
        error: The standard deviation of the normal error `w - x`.
        noise_sd: The standard deviation of `y - truth(x)`.
        function: The true curve on checked arrays; call it through `truth`.
        grid: The points on which `ise` compares curves, `(m,)` or `(m, d)`.

    Example:
        >>> from pyro_me.datasets import example1
        >>> data = example1(100)
        >>> round(data.ise(lambda x: data.truth(x) + 0.1), 6)
        0.01
    """

    w: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)
    x: np.ndarray = field(repr=False)
    error: float
    noise_sd: float
    function: Curve = field(repr=False)
    grid: np.ndarray = field(repr=False)

    def truth(self, x: ArrayLike) -> np.ndarray:
        """The true `E[y | x]`, `(m,)`, at points `(m, d)`; `(m,)` will do when d = 1."""
        points = np.asarray(x, dtype=float)
        d = self.x[0].size
        if points.ndim < 2:
            points = points.reshape(-1, 1) if d == 1 else points.reshape(1, -1)
        if points.shape[1:] != (d,):
            raise ValueError(f"x has shape {np.shape(x)}: give one point a row, shape (m, {d}).")
        return self.function(points[:, 0] if d == 1 else points)

    def ise(self, curve: Callable[[np.ndarray], ArrayLike]) -> float:
        """The mean over the grid of `(curve(x) - truth(x))²`, for a callable like `fit.curve`."""
        if not callable(curve):
            raise TypeError(
                f"curve is a {type(curve).__name__}: pass a function of x, such as fit.curve."
            )
        estimate = np.asarray(curve(self.grid.copy()), dtype=float)
        if estimate.shape != (len(self.grid),):
            raise ValueError(
                f"curve returned shape {estimate.shape}: it must give one value for each point "
                f"of the grid, shape ({len(self.grid)},)."
            )
        return float(np.mean((estimate - self.truth(self.grid)) ** 2))


def spread(argument: str, value: float) -> float:
    """A checked standard deviation."""
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{argument} is {value!r}: give one finite number, zero or more.")
    return float(value)


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Separate generators for the curve, x and the noise, so that none shifts another."""
    seed = whole_number("seed", seed)
    return np.random.default_rng([seed, ("curve", "x", "error", "noise").index(purpose)])


def simulate(
    function: Curve,
    draw_x: Callable[[np.random.Generator, int], np.ndarray],
    grid: np.ndarray,
    n: int,
    error_sd: float,
    noise_sd: float,
    seed: int,
) -> Simulation:
    """Draw `x`, then `w = x + N(0, error_sd²)` and `y = function(x) + N(0, noise_sd²)`."""
    n = whole_number("n", n, 1)
    error_sd, noise_sd = spread("error_sd", error_sd), spread("noise_sd", noise_sd)
    x = draw_x(stream(seed, "x"), n)
    w = x + error_sd * stream(seed, "error").standard_normal(x.shape)
    y = function(x) + noise_sd * stream(seed, "noise").standard_normal(n)
    return Simulation(w, y, x, error_sd, noise_sd, function, grid)
