"""Time, peak memory and ISE of `me.fit` from ten thousand rows to a million, for one covariate.

    python -m benchmarks.scale

Each run has a fresh process. Runs already in the results are skipped, so it can be stopped and
started again.
"""

import resource
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

import pyro_me as me
from benchmarks import ledger, speed
from benchmarks.report import markdown, score

CELL = speed.PROBLEMS[speed.MAIN].cell
ROWS = {"full": (10_000, 100_000, 1_000_000), "toy": (100, 200, 400)}
STAGES = ("fit", "predict", "true_values")


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def stages(size: str, rows: int, seed: int) -> dict[str, Any]:
    """The seconds of each stage, and the process's peak memory by the end of it."""
    speed.warm_up(speed.MAIN, "pyro_me")
    figures = {"start_mb": peak_megabytes()}
    data = replace(CELL, n=rows).simulate(seed)

    def stage(name: str, function: Any, *arguments: Any, **options: Any) -> Any:
        start = time.process_time()
        with threadpool_limits(1):
            result = function(*arguments, **options)
        figures[name], figures[f"{name}_mb"] = time.process_time() - start, peak_megabytes()
        return result

    steps = 10 if size == "toy" else None
    fit = stage("fit", me.fit, data.w, data.y, data.error, seed=seed, progress=False, steps=steps)
    stage("predict", fit.predict, data.w)
    stage("true_values", fit.true_values)
    return figures | {"ise": data.ise(fit.curve), "hardware": ledger.hardware()}


def measure(**run: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        return fresh.submit(stages, **run).result()


def report(results: pd.DataFrame) -> list[str]:
    lines = []
    for n, rows in results.groupby("rows"):
        costs = [f"{rows[s].mean():.1f} s, {rows[f'{s}_mb'].max():,.0f} MB" for s in STAGES]
        lines.append([f"{n:,}", *costs, score(rows["ise"])])
    return [
        f"Mean processor seconds, greatest peak memory and mean ISE (standard error) over "
        f"{results['seed'].nunique()} seeds, on {' and '.join(results['hardware'].unique())}. "
        f"`predict` is given every row. Memory is the whole process's peak up to the end of that "
        f"call, of which {results['start_mb'].mean():,.0f} MB is there before the data.",
        markdown(["Rows", *(f"`{name}`" for name in STAGES), "ISE"], lines),
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ledger.parser(__doc__)
    parser.add_argument("--seeds", type=ledger.count, default=5)
    parser.add_argument("--size", choices=ROWS, default="full")
    options = parser.parse_args(arguments)
    runs = [
        {"size": options.size, "rows": rows, "seed": seed}
        for seed in CELL.seeds(options.seeds)
        for rows in ROWS[options.size]
    ]
    book = ledger.Ledger("scale", options)
    book.publish(*report(book.complete(runs, measure)))


if __name__ == "__main__":
    main()
