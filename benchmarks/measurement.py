"""How often a slope's 95% interval covers, under designs of measurement and sampling.

    python -m benchmarks.measurement

Runs already in the results are skipped, so it can be stopped and started again.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import pyro_me as me
from benchmarks import slopes
from benchmarks.report import markdown

FIRST_SEED, SLOPE = 47000, 0.5
DESIGNS = {
    "replicates": (2000, "A second reading in 50 rows; error sd 1"),
    "validation": (2000, "A reference in 200 rows; w = 0.6 x + u, sd 0.3"),
    "missing": (2000, "30% of w missing, more where y is high; error sd 0.5"),
    "lognormal": (400, "Two log-normal recalls of a log-normal x, with a relative sd of 53%"),
    "gamma": (400, "Two gamma recalls of that x, with a relative sd of 50%"),
    "by sex": (400, "Two readings with an sd of 0.7 in women and 1.3 in men; a slope for each"),
    "calibration": (400, "w = 1 + 0.5 x + u, sd 0.5; two recalls with an sd of 0.7 in half"),
    "limit": (400, "40% of w below a limit; error sd 0.3"),
    "confounder": (400, "A fifth of a confounder missing, more where y is high; error sd 0.5"),
    "weights": (400, "Rows with y above 0.5 four times as likely to be sampled; error sd 0.5"),
    "ordinal": (400, "y in four ordered levels, with proportional odds; error sd 0.5"),
}


def _recalls(design: str, rng: np.random.Generator, rows: int) -> dict[str, Any]:
    x, shape = np.exp(rng.normal(4, 0.4, rows)), (2, rows)
    ratios = rng.gamma(4, 1 / 4, shape) if design == "gamma" else rng.lognormal(-0.125, 0.5, shape)
    w, error = me.errors.from_replicates(*(x * ratios))
    return {"w": w, "y": rng.normal(SLOPE * x, 12.5), "error": error}


def _survey(rng: np.random.Generator, rows: int) -> dict[str, Any]:
    x = rng.normal(size=10 * rows)
    y = rng.normal(SLOPE * x, 0.5)
    chance = np.where(y > 0.5, 0.8, 0.2)
    taken = np.flatnonzero(rng.random(len(y)) < chance)[:rows]
    w = rng.normal(x[taken], 0.5)
    return {"w": w, "y": y[taken], "error": 0.5, "weights": 1 / chance[taken]}


def simulate(design: str, seed: int) -> dict[str, Any]:
    """The data arguments of `me.fit`."""
    rng, rows = np.random.default_rng(seed), DESIGNS[design][0]
    if design in ("lognormal", "gamma"):
        return _recalls(design, rng, rows)
    if design == "weights":
        return _survey(rng, rows)
    x = rng.normal(size=rows)
    y = rng.normal(SLOPE * x, 0.5)
    if design == "replicates":
        first, second = rng.normal(x, 1, (2, rows))
        second[50:] = np.nan
        w, error = me.errors.from_replicates(first, second)
        return {"w": w, "y": y, "error": error}
    if design == "validation":
        reference = np.where(np.arange(rows) < 200, x, np.nan)
        w, error = me.errors.from_validation(rng.normal(0.6 * x, 0.3), reference)
        return {"w": w, "y": y, "error": error}
    if design == "by sex":
        sex = np.where(rng.random(rows) < 0.5, "m", "f")
        readings = rng.normal(x, np.where(sex == "m", 1.3, 0.7), (2, rows))
        w, error = me.errors.from_replicates(*readings, by=sex)
        return {"w": w, "y": y, "error": error, "z": {"sex": sex}, "by": "sex"}
    if design == "calibration":
        recalls = np.where(np.arange(rows) < rows / 2, rng.normal(x, 0.7, (2, rows)), np.nan)
        w, error = me.errors.from_calibration(rng.normal(1 + 0.5 * x, 0.5), *recalls)
        return {"w": w, "y": y, "error": error}
    if design == "limit":
        w, limit = rng.normal(x, 0.3), -0.265
        flags = np.where(w < limit, "left", "none")
        return {"w": w.clip(limit), "y": y, "error": 0.3, "w_censored": flags}
    if design == "confounder":
        z = rng.normal(0.6 * x, 0.8)
        y = y + 0.5 * z
        z = np.where(rng.random(rows) < expit(1.5 * y - 1.95), np.nan, z)
        return {"w": rng.normal(x, 0.5), "y": y, "error": 0.5, "z": z, "missing": "model"}
    if design == "ordinal":
        level = np.searchsorted([-1, 0, 1.5], rng.logistic(SLOPE * x))
        return {"w": rng.normal(x, 0.5), "y": level, "error": 0.5, "likelihood": "ordinal"}
    w = np.where(rng.random(rows) < expit(2 * y - 1.15), np.nan, rng.normal(x, 0.5))
    return {"w": w, "y": y, "error": 0.5, "missing": "model"}


def measure(design: str, seed: int, steps: int) -> dict[str, Any]:
    return slopes.fitted(simulate(design, seed), seed, steps)


def report(results: pd.DataFrame) -> list[str]:
    lines = []
    for design, rows in results.groupby("design", sort=False):
        covered = ((rows["lower"] < SLOPE) & (rows["upper"] > SLOPE)).mean()
        moments = rows["estimate"].mean(), rows["estimate"].std(), rows["se"].mean()
        figures = [f"{covered:.0%}", *(f"{value:.3f}" for value in moments)]
        size, description = DESIGNS[str(design)]
        lines.append(
            [description, f"{size:,}", str(len(rows)), *figures, str(rows["warned"].sum())]
        )
    heads = ["Design", "Rows", "Sets", "Covered", "Mean slope", "Its sd", "Mean se", "Warned"]
    return [
        f"Each set is fitted as a line with the defaults. The slope is {SLOPE}. Unless the design "
        "says otherwise, x ~ N(0, 1) and the noise in y has half the sd of x.",
        markdown(heads, lines),
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    large = [name for name, (rows, _) in DESIGNS.items() if rows > 1000]
    slopes.run("measurement", __doc__, DESIGNS, FIRST_SEED, measure, report, arguments, large)


if __name__ == "__main__":
    main()
