"""The bias and the coverage of a slope with subjects, with groups, and with times to an event.

    python -m benchmarks.cohorts

Runs already in the results are skipped, so it can be stopped and started again.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import slopes
from benchmarks.report import markdown

FIRST_SEED, SLOPE, ERROR = 44000, 0.5, 0.6
DESIGNS = {
    "subjects": "100 subjects of 1 to 8 rows; noise sd 0.5",
    "groups": "40 groups of 2 to 10 rows, with half of the variance of x between them; "
    "intercept sd 0.7, noise sd 0.5",
    "survival": "600 rows, half with a delayed entry and about half censored; Weibull, shape 1.5",
}


def subjects(rng: np.random.Generator, sizes: np.ndarray) -> dict[str, Any]:
    """The data arguments of `me.fit`, as for the next two."""
    ids, x = rng.permutation(np.repeat(np.arange(len(sizes)), sizes)), rng.normal(size=len(sizes))
    return {"w": rng.normal(x, ERROR)[ids], "y": rng.normal(SLOPE * x[ids], 0.5), "subjects": ids}


def groups(rng: np.random.Generator, sizes: np.ndarray) -> dict[str, Any]:
    ids = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    means, intercepts = rng.normal(0, [[0.5**0.5], [0.7]], (2, len(sizes)))[:, ids]
    x = rng.normal(means, 0.5**0.5)
    return {"w": rng.normal(x, ERROR), "y": rng.normal(intercepts + SLOPE * x, 0.5), "groups": ids}


def survival(rng: np.random.Generator, rows: int) -> dict[str, Any]:
    """Those whose event came before their entry are never seen."""
    x, entry = rng.normal(size=2 * rows), rng.uniform(-0.7, 0.7, 2 * rows).clip(0)
    times = (rng.exponential(size=2 * rows) / np.exp(SLOPE * x)) ** (1 / 1.5)
    end, seen = entry + rng.uniform(0, 1.5, 2 * rows), np.flatnonzero(times > entry)[:rows]
    data = {"w": rng.normal(x, ERROR), "y": times.clip(max=end), "event": times < end}
    return {k: v[seen] for k, v in (data | {"entry": entry}).items()} | {"likelihood": "weibull"}


def simulate(design: str, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    if design == "subjects":
        return subjects(rng, rng.integers(1, 9, 100))
    return groups(rng, rng.integers(2, 11, 40)) if design == "groups" else survival(rng, 600)


def fitted(data: dict[str, Any], seed: int, steps: int) -> dict[str, Any]:
    """`slopes.fitted`, with the error of these designs."""
    return slopes.fitted(data | {"error": ERROR}, seed, steps)


def measure(design: str, seed: int, steps: int) -> dict[str, Any]:
    return fitted(simulate(design, seed), seed, steps)


def report(results: pd.DataFrame) -> list[str]:
    lines = []
    for design, rows in results.groupby("design", sort=False):
        covered = ((rows["lower"] < SLOPE) & (rows["upper"] > SLOPE)).mean()
        mean, sd, se = rows["estimate"].mean(), rows["estimate"].std(), rows["se"].mean()
        bias = f"{(mean - SLOPE) / se:+.2f} ({sd / se / len(rows) ** 0.5:.2f})"
        figures = [f"{covered:.0%}", f"{mean:.3f}", f"{sd:.3f}", f"{se:.3f}", bias]
        lines.append([DESIGNS[str(design)], *figures, str(rows["warned"].sum())])
    heads = [
        "Design",
        "Covered",
        "Mean slope",
        "Its sd",
        "Mean se",
        "Bias / se",
        "Fits that warned",
    ]
    return [
        f"{results['seed'].nunique()} sets of each design, with x ~ N(0, 1), an error sd of "
        f"{ERROR} and a slope of {SLOPE}, fitted as a line with the defaults. Intervals are at "
        "95%, and the standard error over the sets is in brackets.",
        markdown(heads, lines),
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    slopes.run("cohorts", __doc__, DESIGNS, FIRST_SEED, measure, report, arguments)


if __name__ == "__main__":
    main()
