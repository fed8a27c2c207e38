"""How often the models of the manual's gallery draw a warning on data that they describe.

    python -m benchmarks.gallery

Runs already in the results are skipped, so it can be stopped and started again.
"""

import re
import time
import warnings
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyro_me as me
from benchmarks import ledger
from benchmarks.report import markdown

FIRST_SEED, ROWS, GROUPS = 41100, 200, 10
# Each model's chief unknown, and its true value.
TRUTHS = {
    "series": ("rho", 0.7),
    "external_study": ("slope", 1.0),
    "random_slopes": ("slope", 1.0),
    "mediation": ("indirect", 0.8),
    "instrument": ("slope", 1.0),
    "several_responses": ("log_odds_ratio", 1.0),
    "shared_error": ("intercept", 1.0),
}


@cache
def models() -> dict[str, Any]:
    """The gallery's, from the page itself."""
    page = (Path(__file__).parents[1] / "docs" / "gallery.md").read_text(encoding="utf-8")
    names: dict[str, Any] = {}
    exec("".join(re.findall(r"^```python\n(.*?)^```$", page, re.DOTALL | re.MULTILINE)), names)
    return {name: names[name] for name in TRUTHS}


def simulate(name: str, seed: int, rows: int = ROWS) -> dict[str, Any]:
    """The arguments of one of them."""
    rng = np.random.default_rng([seed, list(TRUTHS).index(name)])
    x, error, noise = rng.normal(size=(3, rows)) * [[1.0], [0.5], [0.8]]
    if name == "series":
        for row in range(1, rows):
            x[row] += 0.7 * x[row - 1]
        return {"w": x + error, "y": x + noise}
    if name == "external_study":
        first, second = rng.normal(rng.normal(0.5, 1.5, rows // 4), 0.5, (2, rows // 4))
        return {"w": x + error, "first": first, "second": second, "y": x + noise}
    if name == "random_slopes":
        group = np.arange(rows) % GROUPS
        y = rng.normal(1, 0.7, GROUPS)[group] * x + noise
        return {"w": x + error, "group": group, "groups": GROUPS, "y": y}
    if name == "mediation":
        x = x + 0.8 * (treated := rng.binomial(1, 0.5, rows))
        return {"treated": treated, "w": x + error, "y": 0.3 * treated + x + noise}
    if name == "instrument":
        x = x + (z := rng.normal(size=rows))
        return {"z": z, "w": x + 1.6 * error, "y": x + 1.25 * noise}
    if name == "several_responses":
        return {"w": x + error, "level": x + noise, "ill": rng.binomial(1, 1 / (1 + np.exp(-x)))}
    return {"w": x + rng.normal(0, 0.5) + error, "y": 1 + x + noise}


def measure(model: str, seed: int) -> dict[str, Any]:
    start, (unknown, truth) = time.process_time(), TRUTHS[model]
    with warnings.catch_warnings(record=True, action="always", category=me.FitWarning) as caught:
        result = me.train(models()[model], simulate(model, seed), seed=seed, progress=False)
    seconds, row = time.process_time() - start, result.parameters.loc[unknown]
    said = [str(each.message)[:60] for each in caught if issubclass(each.category, me.FitWarning)]
    covered = row["lower"] < truth < row["upper"]
    return {"warned": bool(said), "covered": covered, "seconds": seconds, "said": " / ".join(said)}


def report(results: pd.DataFrame) -> list[str]:
    def line(name: str, rows: pd.DataFrame) -> list[str]:
        counts = len(rows), rows["warned"].sum(), rows["covered"].sum()
        return [name, *map(str, counts), f"{rows['seconds'].median():.1f}"]

    lines = [line(f"`{name}`", rows) for name, rows in results.groupby("model", sort=False)]
    header = ["Model", "Fits", "With a warning", "Whose 95% interval covers", "Median seconds"]
    return [
        markdown(header, [*lines, line("All", results)]),
        f"Each fit is to {ROWS} simulated rows, on {ledger.hardware()}.",
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ledger.parser(__doc__)
    parser.add_argument("--seeds", type=ledger.count, default=10)
    options = parser.parse_args(arguments)
    seeds = range(FIRST_SEED, FIRST_SEED + options.seeds)
    book = ledger.Ledger("gallery", options)
    runs = [{"model": model, "seed": seed} for seed in seeds for model in TRUTHS]
    book.publish(*report(book.complete(runs, measure)))


if __name__ == "__main__":
    main()
