"""Time `me.fit` beside the paper's algorithm in stock Pyro.

    python -m benchmarks.speed
    python -m benchmarks.speed --rerun    # times from different runs are not comparable

The methods take turns on each data set, on one thread, and both have their imports warmed up. Runs
already in the results are skipped, so it can be stopped and started again.
"""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import pandas as pd
from threadpoolctl import threadpool_limits

import pyro_me as me
from benchmarks import ledger, plain
from benchmarks.cells import Cell
from benchmarks.methods import DEPTHS
from benchmarks.report import ABSENT, markdown, score
from pyro_me.core.isolation import isolated

MAIN, SURFACE = "Example 1, error 0.2", "Example 3-1, steeper"
LINE = "A line through 100 rows of Example 1"


class Problem(NamedTuple):
    """Data, and the function for them. Only the default can follow the truth, so has an ISE."""

    cell: Cell
    function: str | None = None


PROBLEMS = {
    MAIN: Problem(Cell("example1", "uniform", 2000, 0.2, 0.1)),
    SURFACE: Problem(Cell("example3_1_steep", "", 2000, 0.2)),
    LINE: Problem(Cell("example1", "uniform", 100, 0.1, 0.3), "linear"),
}
NAMES = {"pyro_me": "`me.fit`", "plain": "Stock `RenyiELBO`"}


def timed(size: str, problem: str, method: str, seed: int) -> dict[str, float]:
    """One fit's ISE and times. At the toy size the figures mean nothing."""
    toy, (cell, function) = size == "toy", PROBLEMS[problem]
    data = (replace(cell, n=100) if toy else cell).simulate(seed)
    given = data.w, data.y, data.error
    # The stock program gets what me.fit gives itself: no validation, and no denormal numbers.
    with threadpool_limits(1), isolated(seed):
        wall, processor = time.perf_counter(), time.process_time()
        if method == "pyro_me":
            options = {"function": function} if function else {}
            fit = me.fit(*given, seed=seed, progress=False, steps=10 if toy else None, **options)
            curve = fit.curve
        else:
            curve = plain.fit(*given, DEPTHS[cell.table], 3 if toy else 500)
        wall, processor = time.perf_counter() - wall, time.process_time() - processor
    return {"ise": data.ise(curve), "seconds": processor, "wall": wall}


@cache
def warm_up(problem: str, method: str) -> None:
    """Trigger the imports that wait for a first fit."""
    with warnings.catch_warnings(action="ignore"):
        timed("toy", problem, method, 0)


def measure(size: str, problem: str, method: str, seed: int) -> dict[str, float | str]:
    warm_up(problem, method)
    return timed(size, problem, method, seed) | {"hardware": ledger.hardware()}


def report(results: pd.DataFrame) -> list[str]:
    lines = []
    for (problem, method), rows in results.groupby(["problem", "method"], sort=False):
        ours = results[(results["problem"] == problem) & (results["method"] == "pyro_me")]
        ratio = f"{rows['seconds'].mean() / ours['seconds'].mean():.1f}"
        cell, function = PROBLEMS[problem]
        line = [problem, str(cell.d), NAMES[method]]
        line += [score(rows["seconds"]), score(None if function else rows["ise"])]
        lines.append([*line, ABSENT if method == "pyro_me" else ratio])
    return [
        f"Processor seconds and ISE: the mean (standard error) over {results['seed'].nunique()} "
        f"seeds, with 2,000 rows for a curve, on {' and '.join(results['hardware'].unique())}.",
        markdown(["Problem", "d", "Method", "Seconds", "ISE", "Time over ours"], lines),
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ledger.parser(__doc__)
    parser.add_argument("--seeds", type=ledger.count, default=5)
    parser.add_argument("--size", choices=["full", "toy"], default="full")
    options = parser.parse_args(arguments)
    runs = [
        {"size": options.size, "problem": problem, "method": method, "seed": seed}
        for seed in PROBLEMS[MAIN].cell.seeds(options.seeds)
        for problem, method in [(LINE, "pyro_me"), *product((MAIN, SURFACE), NAMES)]
    ]
    book = ledger.Ledger("speed", options)
    book.publish(*report(book.complete(runs, measure)))


if __name__ == "__main__":
    main()
