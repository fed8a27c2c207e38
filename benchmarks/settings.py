"""The simulated studies on which bands are scored."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

import pyro_me as me
from benchmarks.problems import AWAY, Problem, normal, wave
from pyro_me.datasets import Simulation

EFFECT = 0.5
POINTS = 100


def surface(x: np.ndarray) -> np.ndarray:
    return np.sin(1.5 * x[:, 0]) + 0.5 * x[:, 1] + 0.3 * x[:, 0] * x[:, 1]


def corner(x: np.ndarray) -> np.ndarray:
    return 1.5 * np.maximum(x - 0.3, 0)


@dataclass(frozen=True)
class Setting:
    """A source of data sets, and what is added to it.

    Attributes:
        about: Its line in the docs.
        source: From a seed to data with a known curve.
        z: Add an exact covariate that is correlated with x and has the coefficient `EFFECT`.
        per_row: Give each row an error sd of 0.25 to 1.75 times the source's.
        likelihood: `"normal"` or `"bernoulli"`.
        smooth: Whether the curve is smooth throughout, so that its derivative is scored too.
    """

    about: str
    source: Callable[[int], Simulation]
    z: bool = True
    per_row: bool = False
    likelihood: str = "normal"
    smooth: bool = True

    def simulate(self, seed: int) -> tuple[Simulation, np.ndarray | float, np.ndarray | None]:
        """The data, the error sd and z. The data's truth is the curve at z = 0."""
        data, rng = self.source(seed), np.random.default_rng([seed, 6])
        n, error, z = len(data.y), data.error, None
        if self.per_row:
            sizes = rng.uniform(0.25, 1.75, n)
            data, error = replace(data, w=data.x + sizes * (data.w - data.x)), sizes * error
        if self.z:
            z = 0.5 * stats.zscore(data.x.reshape(n, -1)[:, 0]) + 0.75**0.5 * rng.normal(size=n)
            y = data.y + EFFECT * z
            if self.likelihood == "bernoulli":
                y = rng.binomial(1, special.expit(special.logit(data.truth(data.x)) + EFFECT * z))
            data = replace(data, y=y)
        return data, error, z


SETTINGS = {
    "small_error": Setting(
        "sin(1.5x), normal x, reliability 0.95, n = 500, with z",
        Problem(wave, normal, n=500, reliability=0.95),
    ),
    "large_error": Setting(
        "sin(1.5x), normal x, reliability 0.7, n = 1000, with z",
        Problem(wave, normal, reliability=0.7),
    ),
    "per_row": Setting(
        "a saturating curve, uniform x, error sds that vary sevenfold, n = 500",
        AWAY["saturating"],
        z=False,
        per_row=True,
    ),
    "gp_curve": Setting(
        "a new Gaussian-process curve for each data set (`example2`), n = 1000",
        lambda seed: me.datasets.example2(1000, seed=seed),
        z=False,
        smooth=False,
    ),
    "logistic": Setting(
        "a binary y with wavy log odds, reliability 0.8, n = 1000, with z",
        AWAY["logistic"],
        likelihood="bernoulli",
    ),
    "two_covariates": Setting(
        "a surface with an interaction, normal x, reliability 0.85, n = 1000, with z",
        Problem(surface, normal, reliability=0.85, d=2),
    ),
    "example1": Setting(
        "Example 1, n = 2000, with the error and noise sds (0.1, 0.3) and (0.2, 0.1) in turn",
        lambda seed: me.datasets.example1(
            2000, error_sd=(0.1, 0.2)[seed % 2], noise_sd=(0.3, 0.1)[seed % 2], seed=seed
        ),
        z=False,
        smooth=False,
    ),
    "example2": Setting(
        "Example 2, n = 2000, with error sds of 0.1 and 0.2 in turn",
        lambda seed: me.datasets.example2(2000, error_sd=(0.1, 0.2)[seed % 2], seed=seed),
        z=False,
        smooth=False,
    ),
    "corner": Setting(
        "flat up to a threshold and then a line, normal x, reliability 0.85, n = 1000",
        Problem(corner, normal, reliability=0.85),
        z=False,
        smooth=False,
    ),
    "log_normal": Setting(
        "log(1 + x), log-normal x, reliability 0.85, n = 1000",
        Problem(np.log1p, stats.lognorm(0.6).ppf, reliability=0.85),
        z=False,
    ),
    "few_rows": Setting("sin(1.5x), normal x, reliability 0.85, n = 60", AWAY["small"], z=False),
}


def central_points(x: np.ndarray) -> np.ndarray:
    """An even grid over the central 90% of x; for d > 1, rows among the 90% nearest the centre."""
    if x.ndim == 1:
        return np.linspace(*np.quantile(x, [0.05, 0.95]), POINTS)
    distance = np.square(stats.zscore(x)).sum(1)
    return x[distance <= np.quantile(distance, 0.9)][: 3 * POINTS]
