"""How time and memory grow with the number of groups, with one large group, and with survival.

    python -m benchmarks.cohort_scale

Each fit has a process of its own. Runs already in the results are skipped.
"""

import resource
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import cohorts, ledger
from benchmarks.report import markdown

SEED, SIZE = 9500, 5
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


def simulate(design: str, count: int) -> dict[str, Any]:
    rng = np.random.default_rng(SEED)
    if design == "survival":
        return cohorts.survival(rng, count)
    return cohorts.groups(rng, np.array([SIZE] * count + [100 * SIZE] * (design == "one large")))


def _peak() -> float:
    """Of this process, in MB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def _fit(design: str, count: int, steps: int) -> dict[str, Any]:
    cohorts.fitted(simulate("survival", 20), SEED, 1)  # loads the libraries
    data, before = simulate(design, count), _peak()
    return {"rows": len(data["y"]), **cohorts.fitted(data, SEED, steps), "memory": _peak() - before}


def measure(design: str, count: int, steps: int) -> dict[str, Any]:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(_fit, design, count, steps).result()


def report(results: pd.DataFrame) -> list[str]:
    table, lines = results.set_index(["design", "count"]), []
    for (design, count), base in RUNS.items():
        run, first = table.loc[design, count], table.loc[base]
        sizes = [
            f"{run[k]:,.0f} (× {run[k] / first[k]:.1f})" for k in ("rows", "seconds", "memory")
        ]
        slope = f"{run['estimate']:.3f} ± {run['se']:.3f}"
        lines.append([NAMES[design].format(count), *sizes, slope, "yes" if run["warned"] else "no"])
    return [
        f"A line with the defaults, on {ledger.hardware()}. Memory is the rise in the process's "
        "peak. Ratios are to the first fit of each kind.",
        markdown(["Data", "Rows", "CPU seconds", "Memory, MB", "Slope", "Warned"], lines),
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ledger.parser(__doc__)
    parser.add_argument("--steps", type=ledger.count, default=0, help="a cap; default: none")
    options = parser.parse_args(arguments)
    runs = [{"design": design, "count": count, "steps": options.steps} for design, count in RUNS]
    book = ledger.Ledger("cohort_scale", options)
    book.publish(*report(book.complete(runs, measure)))


if __name__ == "__main__":
    main()
