"""Today's `me.fit` against release 2's, on the same data sets.

    python -m benchmarks.paired accuracy
    python -m benchmarks.paired convergence
    python -m benchmarks.paired bands
    python -m benchmarks.paired cost

Release 2 is taken from git, and each version runs in a process of its own. A ratio is today's mean
over release 2's. The tables are for judging a change, so they and their runs are kept in
build/paired/, and not in the manual. Runs already there are skipped.
"""

import io
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pyro_me as me
from benchmarks import coverage, ledger
from benchmarks.cells import FIRST_SEED, PAPER, TABLES, Cell
from benchmarks.report import markdown, score
from benchmarks.settings import SETTINGS

COMMIT, OLD, NEW, LONGER = "1bd91c9", "release 2", "now", "longer"
HARD = [Cell("example2", "", 2000, sd) for sd in (0.1, 0.2)]
HARD_SEEDS = range(5000, 5020)
# Each is a cell, or the rows, noisy columns, exact ones and likelihood of a line.
COSTS: dict[str, Any] = {
    "A line, 100 rows": (100, 1, 0, "normal"),
    "A logistic line with ten z, 20,000 rows": (20_000, 1, 10, "bernoulli"),
    "A line in 20 columns, 2,000 rows": (2000, 20, 0, "normal"),
    "Example 1, 2,000 rows": Cell("example1", "uniform", 2000, 0.1, 0.3),
    "A surface, 2,000 rows": Cell("example3_1", "", 2000, 0.2),
    "Example 1, a million rows": Cell("example1", "uniform", 10**6, 0.2, 0.1),
}
CELLS = {(cell.table, cell.name): cell for table in TABLES.values() for cell in table}


def fit_once(cell: Cell, seed: int, band: bool = False, **options: Any) -> dict[str, Any]:
    """One fit by whichever release this process has."""
    data = cell.simulate(seed)
    options |= {"likelihood": cell.likelihood, "seed": seed, "progress": False}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        fit = me.fit(data.w, data.y, data.error, **options)
        if band:
            fit.band(data.grid[:: max(1, len(data.grid) // 100)])
        seconds = time.process_time() - start
    steps = len(fit._state.history.losses)
    return {
        "ise": data.ise(fit.curve),
        "steps": steps,
        "converged": fit.converged,
        "seconds": seconds,
    }


def line_seconds(sizes: tuple[int, int, int, str], seed: int, posterior: str) -> float:
    """Those of a line with its table."""
    (n, d, q, likelihood), rng = sizes, np.random.default_rng(seed)
    z = rng.normal(size=(n, q))
    x = rng.normal(size=(n, d)) + 0.3 * z[:, :1].sum(1, keepdims=True)
    eta = x.sum(1) / d**0.5 + 0.2 * z.sum(1)
    y = rng.normal(eta, 0.5) if likelihood == "normal" else rng.logistic(eta - 1) > 0
    options = {"function": "linear", "likelihood": likelihood, "posterior": posterior, "seed": seed}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        fit = me.fit(rng.normal(x, 0.5), y, 0.5, z=z if q else None, progress=False, **options)
        assert len(fit.parameters)
        return time.process_time() - start


def cost_once(problem: str, seed: int, posterior: str) -> dict[str, Any]:
    """A fit and its intervals, with the process's peak memory, after one that does the imports."""
    from benchmarks.scale import peak_megabytes

    line_seconds(COSTS["A line, 100 rows"], 0, posterior)
    if isinstance(design := COSTS[problem], Cell):
        seconds = fit_once(design, seed, band=True, posterior=posterior)["seconds"]
    else:
        seconds = line_seconds(design, seed, posterior)
    return {"seconds": seconds, "megabytes": peak_megabytes()}


@contextmanager
def worker(release: str) -> Iterator[Callable[..., Any]]:
    """Calls functions in a fresh process, which imports that release."""
    with tempfile.TemporaryDirectory() as folder:
        if release == OLD:
            command = "git", "archive", COMMIT, "pyro_me"
            tree = subprocess.run(command, cwd=ledger.HERE.parent, capture_output=True, check=True)
            with tarfile.open(fileobj=io.BytesIO(tree.stdout)) as archive:
                archive.extractall(folder, filter="data")
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            with mock.patch.object(sys, "path", [folder, *sys.path]):
                home = pool.submit(_home).result()
            assert home.startswith(folder) == (release == OLD), home
            yield lambda function, *args: pool.submit(function, *args).result()


def _home() -> str:
    return me.__file__


def both(book: ledger.Ledger, runs: list[dict[str, Any]], measure: Any) -> pd.DataFrame:
    """The lines of both releases. `measure` takes a release's `worker`, then a run's keys."""
    tables = []
    for release in (OLD, NEW):
        with worker(release) as call:
            named = [{"release": release} | run for run in runs]
            tables.append(book.complete(named, partial(measure, call)))
    return pd.concat(tables)


def _run(cell: Cell, seed: int) -> dict[str, Any]:
    return {"table": cell.table, "cell": cell.name, "seed": seed}


def _measure(call: Callable[..., Any], table: str, cell: str, seed: int, **run: Any) -> Any:
    found = call(fit_once, CELLS[table, cell], seed)
    return {key: value for key, value in found.items() if key != "seconds"}


def ratio(lines: pd.DataFrame, column: str = "ise") -> str:
    """The geometric mean over the cells of the ratio of means, with a paired standard error."""
    values = lines.pivot(index=["cell", "seed"], columns="release", values=column)
    means = values.groupby("cell").transform("mean")
    value = (means[NEW] / means[OLD]).groupby("cell").first().prod() ** (
        1 / lines["cell"].nunique()
    )
    shares = (values[NEW] / means[NEW] - values[OLD] / means[OLD]).groupby("cell")
    se = value * shares.sem().pow(2).sum(skipna=False) ** 0.5 / shares.ngroups
    return f"{value:.2f}" + f" ({se:.2f})" * pd.notna(se)  # one seed gives none


def _line(title: str, lines: pd.DataFrame) -> list[str]:
    old, new = (lines[lines["release"] == release] for release in (OLD, NEW))
    steps = f"{new['steps'].median():,.0f} ({new['steps'].max():,.0f})"
    scores = score(old["ise"]), score(new["ise"])
    return [title, str(len(new)), *scores, ratio(lines), steps, f"{new['converged'].mean():.0%}"]


HEADER = ["Sets", "Release 2", "Now", "Ratio", "Median steps (most)", "Converged"]


def accuracy(book: ledger.Ledger, options: Any) -> list[str]:
    """A third of the accuracy benchmark: where a cell's number plus the seed divides by three."""
    cells = [(k, cell) for name in options.tables for k, cell in enumerate(TABLES[name])]
    runs = [_run(cell, seed) for k, cell in cells for seed in cell.seeds() if (k + seed) % 3 == 0]
    lines = both(book, sorted(runs, key=lambda run: run["seed"]), _measure)
    titles = {name: title for name, (title, _) in PAPER.items()}
    titles |= {"away": "Away from the paper"}
    rows = [_line(titles[name], lines[lines["table"] == name]) for name in options.tables]
    return [markdown(["Table", *HEADER], rows)]


def convergence(book: ledger.Ledger, options: Any) -> list[str]:
    """Example 2 where it is hard."""
    lines = both(book, [_run(cell, seed) for seed in HARD_SEEDS for cell in HARD], _measure)
    rows = [_line(f"{c.error_sd}", lines[lines["cell"] == c.name]) for c in HARD]
    rows.append(
        _line(
            "Both", lines.assign(seed=list(zip(lines["cell"], lines["seed"], strict=True)), cell="")
        )
    )
    return [markdown(["Error sd", *HEADER], rows)]


def bands(book: ledger.Ledger, options: Any) -> list[str]:
    """The default bands, in the settings of the coverage benchmark."""
    seeds = range(coverage.FIRST_SEED, coverage.FIRST_SEED + options.seeds)
    runs = [{"cell": name, "seed": seed} for seed in seeds for name in SETTINGS]
    lines = both(book, runs, _measure_band)
    rows = [
        [title, *(ratio(each, column) for column in ("score", "width", "mse"))]
        for title, each in [*lines.groupby("cell", sort=False), ("All", lines)]
    ]
    return [markdown(["Setting", "Interval score ratio", "Width ratio", "ISE ratio"], rows)]


def _measure_band(call: Callable[..., Any], cell: str, seed: int, release: str) -> Any:
    return call(coverage.measure, "auto", cell, seed)


def cost(book: ledger.Ledger, options: Any) -> list[str]:
    """Time and memory, with the two releases taking turns."""

    def measure(problem: str, seed: int, release: str, posterior: str) -> dict[str, Any]:
        with worker(release) as call:
            return call(cost_once, problem, seed, posterior) | {"hardware": ledger.hardware()}

    runs = [
        {"problem": problem, "seed": seed, "release": release, "posterior": options.posterior}
        for problem in options.problems
        for seed in range(FIRST_SEED, FIRST_SEED + (1 if "million" in problem else options.seeds))
        for release in (OLD, NEW)
    ]
    lines, rows = book.complete(runs, measure), []
    for problem, each in lines.groupby("problem", sort=False):
        old, new = (each[each["release"] == release] for release in (OLD, NEW))
        times = [f"{one['seconds'].mean():.1f}" for one in (old, new)]
        memory = [f"{one['megabytes'].max():,.0f}" for one in (old, new)]
        rows.append(
            [problem, *times, f"{new['seconds'].sum() / old['seconds'].sum():.2f}", *memory]
        )
    return [
        f"Processor seconds and peak MB, on {lines['hardware'][0]}. Seeds: {options.seeds}, "
        "and 1 for a million rows.",
        markdown(["Problem", "Release 2, s", "Now, s", "Ratio", "Release 2, MB", "Now, MB"], rows),
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parts = {part.__name__: part for part in (accuracy, convergence, bands, cost)}
    parser, folder = ledger.parser(__doc__), ledger.HERE.parent / "build" / "paired"
    parser.set_defaults(results=folder, docs=folder)
    parser.add_argument("part", choices=parts)
    parser.add_argument(
        "--tables", nargs="+", choices=TABLES, default=list(TABLES), help="for accuracy"
    )
    parser.add_argument("--seeds", type=ledger.count, default=5, help="for bands and cost")
    parser.add_argument(
        "--problems", nargs="+", choices=COSTS, default=list(COSTS), help="for cost"
    )
    parser.add_argument("--posterior", choices=["auto", "laplace"], default="auto", help="for cost")
    options = parser.parse_args(arguments)
    book = ledger.Ledger(f"paired_{options.part}", options)
    book.publish(*parts[options.part](book, options))


if __name__ == "__main__":
    main()
