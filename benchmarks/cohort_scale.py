"""How time and memory grow with the number of groups, with one large group, and with survival.

    python -m benchmarks.cohort_scale

Each fit has a process of its own. Runs already in the results are skipped.
"""

from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import cohorts, ledger
from benchmarks.report import markdown
from benchmarks.scale import peak_megabytes

FIRST_SEED, SIZE = 26000, 5
# Each with the run that it is compared with.
RUNS = {
    ("groups", 1000): ("groups", 1000),
    ("groups", 10_000): ("groups", 1000),
    ("one large", 1000): ("groups", 1000),
    ("survival", 10_000): ("survival", 10_000),
    ("survival", 100_000): ("survival", 10_000),
}
NAMES = {
    "groups": f"{{:,}} groups of {SIZE}",
    "one large": f"{{:,}} groups of {SIZE}, and one of {100 * SIZE}",
    "survival": "{:,} times to an event",
}


def simulate(design: str, count: int, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    if design == "survival":
        return cohorts.survival(rng, count)
    return cohorts.groups(rng, np.array([SIZE] * count + [100 * SIZE] * (design == "one large")))


def _fit(design: str, count: int, seed: int, steps: int) -> dict[str, Any]:
    cohorts.fitted(simulate("survival", 20, seed), seed, 1)  # loads the libraries
    data, before = simulate(design, count, seed), peak_megabytes()
    found = cohorts.fitted(data, seed, steps)
    return {"rows": len(data["y"]), **found, "memory": peak_megabytes() - before}


def measure(**run: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(_fit, **run).result() | {"hardware": ledger.hardware()}


def report(results: pd.DataFrame) -> list[str]:
    runs, lines = results.groupby(["design", "count"]), []
    means = runs.mean(numeric_only=True)
    for key, base in RUNS.items():
        run, first, each = means.loc[key], means.loc[base], runs.get_group(key)
        sizes = [
            f"{run[k]:,.0f} (× {run[k] / first[k]:.1f})" for k in ("rows", "seconds", "memory")
        ]
        slope = [f"{run['estimate']:.3f}", f"{run['se']:.3f}"]
        lines.append([NAMES[key[0]].format(key[1]), *sizes, *slope, str(each["warned"].sum())])
    header = ["Data", "Rows", "CPU seconds", "Memory, MB", "Slope", "Its se", "Fits that warned"]
    return [
        f"A line with the defaults: means over {results['seed'].nunique()} seeds, on "
        f"{' and '.join(results['hardware'].unique())}. Memory is the rise in the process's peak. "
        "Ratios are to the first line of each kind.",
        markdown(header, lines),
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ledger.parser(__doc__)
    parser.add_argument("--seeds", type=ledger.count, default=5)
    parser.add_argument("--steps", type=ledger.count, default=0, help="a cap; default: none")
    options = parser.parse_args(arguments)
    runs = [
        {"design": design, "count": count, "seed": seed, "steps": options.steps}
        for seed in range(FIRST_SEED, FIRST_SEED + options.seeds)
        for design, count in RUNS
    ]
    book = ledger.Ledger("cohort_scale", options)
    book.publish(*report(book.complete(runs, measure)))


if __name__ == "__main__":
    main()
