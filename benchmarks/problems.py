"""Problems away from the paper, fixed before any method was run on them.

Each sets its error by a reliability, `var(x) / var(w)`, and is scored on an even grid over the
central 95% of x. `AWAY[name](seed)` gives a `Simulation`; `likelihood(name)` names its response.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from pyro_me.datasets import Simulation
from pyro_me.datasets.simulation import simulate, stream


@dataclass(frozen=True)
class Problem:
    """A true curve, the law of each coordinate of x as its quantile function, and the noise."""

    function: Callable[[np.ndarray], np.ndarray]
    quantile: Callable[[np.ndarray], np.ndarray]
    n: int = 1000
    reliability: float = 0.8
    noise_sd: float = 0.3
    d: int = 1
    likelihood: str = "normal"

    def __call__(self, seed: int) -> Simulation:
        spread = self.quantile((np.arange(10_000) + 0.5) / 10_000).std()
        error_sd = spread * np.sqrt(1 / self.reliability - 1)
        low, high = self.quantile(np.array([0.025, 0.975]))
        if self.d == 1:
            grid = np.linspace(low, high, 500)
        else:
            grid = low + (high - low) * qmc.Halton(self.d, scramble=False).random(2000)
        data = simulate(self.function, self.draw_x, grid, self.n, error_sd, self.noise_sd, seed)
        if self.likelihood == "bernoulli":
            outcomes = stream(seed, "noise").binomial(1, data.truth(data.x))
            return replace(data, y=outcomes.astype(float))
        return data

    def draw_x(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.quantile(rng.uniform(size=n if self.d == 1 else (n, self.d)))


def line(x: np.ndarray) -> np.ndarray:
    return 1 + 0.8 * x


def step(x: np.ndarray) -> np.ndarray:
    return (x > 0.3).astype(float)


def saturating(dose: np.ndarray) -> np.ndarray:
    return 2 * dose**2 / (2.5**2 + dose**2)


def wave(x: np.ndarray) -> np.ndarray:
    return np.sin(1.5 * x)


def friedman(x: np.ndarray) -> np.ndarray:
    """Friedman's test function of five covariates, divided by 5 for a spread near one."""
    a, b, c, d, e = x.T
    return 2 * np.sin(np.pi * a * b) + 4 * (c - 0.5) ** 2 + 2 * d + e


def risk(x: np.ndarray) -> np.ndarray:
    return special.expit(-0.5 + 0.5 * x + 1.5 * np.sin(1.5 * x))


def two_humps(level: np.ndarray) -> np.ndarray:
    """The quantiles of an equal mixture of N(-1.2, 0.5²) and N(1.2, 0.5²)."""
    x = np.linspace(-4.5, 4.5, 4001)
    return np.interp(level, (stats.norm.cdf(x, -1.2, 0.5) + stats.norm.cdf(x, 1.2, 0.5)) / 2, x)


normal = stats.norm.ppf

AWAY = {
    "line": Problem(line, normal, n=500, reliability=0.7, noise_sd=0.5),
    "noise": Problem(np.zeros_like, normal, n=500, noise_sd=1.0),
    "step": Problem(step, stats.uniform(-2, 4).ppf, reliability=0.9, noise_sd=0.2),
    "saturating": Problem(saturating, stats.uniform(0, 10).ppf, n=500, reliability=0.85),
    "skewed": Problem(wave, stats.gamma(2, scale=0.7).ppf),
    "bimodal": Problem(wave, two_humps, reliability=0.85),
    "small": Problem(wave, normal, n=60, reliability=0.85),
    "five": Problem(friedman, stats.uniform.ppf, reliability=0.9, d=5),
    "logistic": Problem(risk, normal, noise_sd=0.0, likelihood="bernoulli"),
    "negligible": Problem(wave, normal, n=500, reliability=0.9999),
}


def likelihood(name: str) -> str:
    """The `likelihood` argument that a method needs for the problem `name`."""
    return AWAY[name].likelihood
