"""Today's `me.fit` against release 1's, on the same data sets.

    python -m benchmarks.paired accuracy
    python -m benchmarks.paired convergence
    python -m benchmarks.paired bands
    python -m benchmarks.paired cost

Release 1 is taken from git, and each version runs in a process of its own. A ratio is today's mean
over release 1's. The tables are for judging a change, so they and their runs are kept in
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
from contextlib import contextmanager, nullcontext
from functools import partial
from multiprocessing import get_context
from typing import Any
from unittest import mock

import pandas as pd
from threadpoolctl import threadpool_limits

import pyro_me as me
from benchmarks import coverage, ledger
from benchmarks.cells import PAPER, TABLES, Cell
from benchmarks.report import markdown, score
from benchmarks.settings import SETTINGS

COMMIT, OLD, NEW, LONGER = "65af88f", "release 1", "now", "longer"
HARD = [Cell("example2", "", 2000, sd) for sd in (0.1, 0.2)]
HARD_SEEDS, POOR_ISE, TIMES = range(5000, 5020), 0.02, 5
COSTS = {
    "A line, 100 rows": (Cell("example1", "uniform", 100, 0.1, 0.3), "linear"),
    "Example 1, error 0.1, 2,000 rows": (Cell("example1", "uniform", 2000, 0.1, 0.3), "radial"),
    "Example 1, error 0.2, 2,000 rows": (Cell("example1", "uniform", 2000, 0.2, 0.1), "radial"),
    "Example 1, error 0.2, a million rows": (
        Cell("example1", "uniform", 10**6, 0.2, 0.1),
        "radial",
    ),
}
CELLS = {(cell.table, cell.name): cell for table in TABLES.values() for cell in table}


def fit_once(
    cell: Cell, seed: int, exactly: int | None = None, band: bool = False, **options: Any
) -> dict[str, Any]:
    """One fit by whichever release this process has; with `exactly`, of that many steps."""
    data, unstoppable = cell.simulate(seed), nullcontext()
    if exactly:
        unstoppable = mock.patch("pyro_me.training.schedule.Schedule.may_agree", return_value=False)
    options |= {"likelihood": cell.likelihood, "steps": exactly, "seed": seed, "progress": False}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"), unstoppable:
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


def cost_once(problem: str, seed: int) -> dict[str, Any]:
    """A fit and its band, with the process's peak memory, after one that triggers the imports."""
    from benchmarks.scale import peak_megabytes

    cell, function = COSTS[problem]
    fit_once(COSTS["A line, 100 rows"][0], 0, band=True, function=function)
    return fit_once(cell, seed, band=True, function=function) | {"megabytes": peak_megabytes()}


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
    found = call(fit_once, CELLS[table, cell], seed, run.get("exactly"))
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


HEADER = ["Sets", "Release 1", "Now", "Ratio", "Median steps (most)", "Converged"]


def accuracy(book: ledger.Ledger, options: Any) -> list[str]:
    """A third of the accuracy benchmark: where a cell's number plus the seed divides by three."""
    cells = [(k, cell) for name in options.tables for k, cell in enumerate(TABLES[name])]
    runs = [_run(cell, seed) for k, cell in cells for seed in cell.seeds() if (k + seed) % 3 == 0]
    lines = both(book, sorted(runs, key=lambda run: run["seed"]), _measure)
    titles = {name: title for name, (title, _) in PAPER.items()}
    titles |= {"away": "Away from the paper", "collapse": "Example 1, hardest cell"}
    rows = [_line(titles[name], lines[lines["table"] == name]) for name in options.tables]
    return [markdown(["Table", *HEADER], rows)]


def convergence(book: ledger.Ledger, options: Any) -> list[str]:
    """Example 2 where it is hard, and again for five times as long wherever the ISE is poor."""
    lines = both(book, [_run(cell, seed) for seed in HARD_SEEDS for cell in HARD], _measure)
    rows = [_line(f"{c.error_sd}", lines[lines["cell"] == c.name]) for c in HARD]
    rows.append(
        _line(
            "Both", lines.assign(seed=list(zip(lines["cell"], lines["seed"], strict=True)), cell="")
        )
    )
    poor = lines[(lines["release"] == NEW) & (lines["ise"] > POOR_ISE)]
    runs = poor[["table", "cell", "seed"]].assign(release=LONGER, exactly=TIMES * poor["steps"])
    with worker(NEW) as call:
        longer = book.complete(runs.to_dict("records"), partial(_measure, call))
    shares = longer["ise"].to_numpy() / poor["ise"].to_numpy()
    return [
        markdown(["Error sd", *HEADER], rows),
        f"{len(poor)} sets have an ISE above {POOR_ISE}. Made to take {TIMES} times their steps, "
        f"they end at {shares.min():.2f} to {shares.max():.2f} of it, and {(shares < 0.5).sum()} "
        "at under half.",
    ]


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

    def measure(problem: str, seed: int, release: str) -> dict[str, Any]:
        with worker(release) as call:
            return call(cost_once, problem, seed) | {"hardware": ledger.hardware()}

    runs = [
        {"problem": problem, "seed": seed, "release": release}
        for problem, (cell, _) in COSTS.items()
        for seed in cell.seeds(options.seeds if cell.n < 10**6 else 1)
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
        markdown(["Problem", "Release 1, s", "Now, s", "Ratio", "Release 1, MB", "Now, MB"], rows),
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
    options = parser.parse_args(arguments)
    book = ledger.Ledger(f"paired_{options.part}", options)
    book.publish(*parts[options.part](book, options))


if __name__ == "__main__":
    main()
