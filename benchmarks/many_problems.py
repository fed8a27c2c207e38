"""Simulated regressions on many noisy inputs, each with x, f and the noise in standard units."""

from typing import NamedTuple

import numpy as np

ERROR, NOISE, ROWS_AN_INPUT, FRESH = 0.5, 0.3, 200, 2000
FUNCTIONS = {
    "directions": "three dense directions",
    "interactions": "products and sums of six inputs",
    "additive": "a wave in every input",
}
LAWS = "normal", "clustered", "skewed"


class Problem(NamedTuple):
    """Training rows with their true `x`, and the function's `truth` at fresh true values `at`."""

    x: np.ndarray
    w: np.ndarray
    y: np.ndarray
    at: np.ndarray
    truth: np.ndarray


def _inputs(law: str, rng: np.random.Generator, rows: int, d: int) -> np.ndarray:
    """Neighbours are correlated by 0.5, before four clusters are parted or each is skewed."""
    x = rng.normal(size=(rows, d))
    for j in range(1, d):
        x[:, j] = 0.5 * x[:, j - 1] + 0.75**0.5 * x[:, j]
    if law == "clustered":
        x += rng.normal(size=(4, d))[rng.integers(4, size=rows)]
    if law == "skewed":
        x = np.exp(x / 2)
    return (x - x.mean(0)) / x.std(0)


def _function(name: str, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    d = x.shape[1]
    if name == "directions":
        u = x @ rng.normal(size=(d, 3))
        u /= u.std(0)
        return np.sin(1.5 * u[:, 0]) + 0.5 * u[:, 1] ** 2 + np.tanh(2 * u[:, 2])
    u = x[:, rng.permutation(d)]
    if name == "interactions":
        a, b, c, e, f, g = u[:, np.arange(6) % d].T
        return np.tanh(a) * b + np.sin(c + e) + np.abs(f) * np.tanh(g)
    return np.sin(1.5 * u + rng.uniform(0, 2 * np.pi, d)) @ np.arange(1, d + 1) ** -0.75


def simulate(function: str, law: str, d: int, seed: int, rows: int | None = None) -> Problem:
    rng, n = np.random.default_rng(seed), rows or ROWS_AN_INPUT * d
    x = _inputs(law, rng, n + FRESH, d)
    f = _function(function, rng, x)
    f = (f - f.mean()) / f.std()
    return Problem(x[:n], rng.normal(x[:n], ERROR), rng.normal(f[:n], NOISE), x[n:], f[n:])
