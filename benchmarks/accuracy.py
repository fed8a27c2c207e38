"""Measure accuracy on simulated data, then rewrite the tables and the figure in the docs.

    python -m benchmarks.accuracy --methods pyro_me kale --jobs 2
    python -m benchmarks.accuracy --methods simex --tables example1 --cells n=1000 --rerun
    python -m benchmarks.accuracy

Fits already in the results are skipped, so a run can be stopped and started again. With no
methods, only the report is written.
"""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import torch
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks import report
from benchmarks.cells import FIRST_SEED, SEEDS, TABLES, Cell
from benchmarks.methods import METHODS
from benchmarks.store import Store

HERE = Path(__file__).parent


def measure(method: str, cell: Cell, seed: int) -> tuple[str, Cell, int, float, float]:
    """One fit, on one thread: its arguments, its ISE and its processor seconds.

    The thread limit is set here and nothing is written here, so any joblib back end will do.
    """
    data, threads = cell.simulate(seed), torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            start = time.thread_time()
            fit = METHODS[method].fit(data, cell, seed)
            seconds = time.thread_time() - start
            return method, cell, seed, data.ise(fit.curve), seconds
    except Exception as error:
        error.add_note(f"In {method} on {cell.table}, {cell.name}, seed {seed}.")
        raise
    finally:
        torch.set_num_threads(threads)


def run(
    store: Store, methods: Sequence[str], cells: list[Cell], seeds: int | None = None, jobs: int = 1
) -> int:
    """Make the fits that `store` lacks, and return how many that was."""
    done = {method: store.done(method) for method in methods}
    tasks = [
        (method, cell, seed)
        for method in done
        for cell in cells
        for seed in cell.seeds(seeds)
        if METHODS[method].applies(cell) and (cell.table, cell.name, seed) not in done[method]
    ]
    # Seed by seed, so that a run cut short has covered all the cells evenly.
    tasks.sort(key=lambda task: task[2])
    parallel = Parallel(jobs, return_as="generator_unordered")
    results = parallel(delayed(measure)(*task) for task in tasks)
    for result in tqdm(results, total=len(tasks), unit="fit", disable=None):
        store.add(*result)
    return len(tasks)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add(
        "--methods", nargs="+", choices=METHODS, default=[], metavar="NAME", help=", ".join(METHODS)
    )
    add("--tables", nargs="+", choices=TABLES, default=list(TABLES), help="default: all")
    add(
        "--cells",
        nargs="+",
        default=[],
        metavar="WORD",
        help="only cells with all these words in their name, such as: beta n=500",
    )
    add("--seeds", type=int, help=f"how many, from {FIRST_SEED}; default: {SEEDS}")
    add("--jobs", type=int, default=1, help="workers, of one thread each")
    add("--rerun", action="store_true", help="first drop these methods' results in these cells")
    add("--results", type=Path, default=HERE / "results", help="folder of the CSV files")
    add("--docs", type=Path, default=HERE.parent / "docs" / "results", help="folder of the report")
    options = parser.parse_args(arguments)

    tables = [cell for table in TABLES if table in options.tables for cell in TABLES[table]]
    cells = [cell for cell in tables if set(options.cells) <= set(cell.name.split())]
    if not cells:
        parser.error(f"--cells matches nothing among: {', '.join(cell.name for cell in tables)}")
    if options.jobs == 0 or (options.seeds is not None and options.seeds < 1):
        parser.error("--seeds and --jobs must be at least 1")
    for method in options.methods:
        if not any(map(METHODS[method].applies, cells)):
            parser.error(f"{method} applies to none of these cells")

    store = Store(options.results)
    if options.rerun:
        for method in options.methods:
            store.drop(method, cells)
    made = run(store, options.methods, cells, options.seeds, options.jobs)
    print(report.write(store.scores(list(METHODS)), options.docs))
    print(f"Made {made} fits; the report is in {options.docs}")


if __name__ == "__main__":
    main()
