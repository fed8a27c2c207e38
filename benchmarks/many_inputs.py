"""`me.fit` on tens to hundreds of noisy inputs.

    python -m benchmarks.many_inputs accuracy    # beside networks in plain torch
    python -m benchmarks.many_inputs crossing    # the network against the Gaussian process
    python -m benchmarks.many_inputs cost        # as the columns and the rows grow

Runs already in the results are skipped.
"""

import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import pyro_me as me
from benchmarks import ledger
from benchmarks import plain_networks as plain
from benchmarks.many_problems import ERROR, FUNCTIONS, LAWS, NOISE, Problem, simulate
from benchmarks.report import markdown
from benchmarks.scale import peak_megabytes

FIRST_SEED = 28000
RIVALS = {
    "calibration": "Calibration",
    "ignored": "Error ignored",
    "joint": "x as a parameter",
    "oracle": "True x",
}
SIZES = (10, 2000), (100, 2000), (10, 20_000), (100, 20_000), (1000, 20_000)


@cache
def _warm_up() -> None:
    """Trigger the imports that wait for a first fit."""
    data = simulate("directions", "normal", 10, 0, 100)
    plain.ordinary(data.w, data.y, plain.Penalty(), 2)
    with warnings.catch_warnings(action="ignore"):
        me.fit(data.w, data.y, ERROR, steps=2, progress=False).band(data.at[:2])


def _ours(data: Problem, seed: int, function: str = "auto") -> dict[str, float]:
    _warm_up()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        fit = me.fit(data.w, data.y, ERROR, function=function, seed=seed, progress=False)
        lower, upper = fit.band(data.at)
        seconds = time.process_time() - start
        error = np.mean((fit.curve(data.at) - data.truth) ** 2)
    covered = np.mean((lower < data.truth) & (data.truth < upper))
    return {"error": error, "covered": covered, "width": np.mean(upper - lower), "seconds": seconds}


def _rivals(data: Problem, seed: int) -> dict[str, float]:
    """Each is tuned on held-out rows. The joint mode borrows calibration's penalty."""
    torch.manual_seed(seed)
    inputs = {"oracle": data.x, "ignored": data.w, "calibration": plain.calibrated(data.w, ERROR)}
    with threadpool_limits(1):
        tuned = {name: plain.tune(x, data.y) for name, x in inputs.items()}
        curves = {name: plain.ordinary(x, data.y, *tuned[name]) for name, x in inputs.items()}
        curves["joint"] = plain.joint(data.w, data.y, ERROR, NOISE, tuned["calibration"][0])
        return {name: np.mean((f(data.at) - data.truth) ** 2) for name, f in curves.items()}


def _accuracy(function: str, law: str, d: int, seed: int, method: str) -> dict[str, float]:
    return {"ours": _ours, "rivals": _rivals}[method](simulate(function, law, d, seed), seed)


def accuracy(book: ledger.Ledger, options: Any) -> list[str]:
    settings = product(options.seeds, options.inputs, options.functions, options.laws)
    runs = [
        {"function": function, "law": law, "d": d, "seed": seed, "method": method}
        for seed, d, function, law in settings
        for method in ("ours", "rivals")
    ]
    lines = book.complete(runs, _accuracy).drop(columns="method")
    means = lines.groupby(["function", "d", "law"], sort=False).mean()
    means["ratio"] = means["error"] / means["calibration"]

    def row(names: Sequence[Any], each: pd.DataFrame) -> list[str]:
        errors = [f"{gmean(each[name]):.3f}" for name in ("error", *RIVALS)]
        ratio = f"{gmean(each['ratio']):.2f} ({each['ratio'].max():.2f})"
        covered = f"{each['covered'].mean():.0%} ({each['covered'].min():.0%})"
        return [*map(str, names), *errors, ratio, covered, f"{each['width'].mean():.2f}"]

    rows = [row(names, each) for names, each in means.groupby(["function", "d"])]
    header = ["Function", "Inputs", "`me.fit`", *RIVALS.values()]
    header += ["Over calibration (worst)", "Covered (least)", "Width"]
    return [
        markdown(header, [*rows, row(["All", ""], means)]),
        f"A row is the geometric mean over {', '.join(options.laws)} x, and the brackets give the "
        f"worst of those. Data sets for each: {len(options.seeds)}.",
    ]


def _crossing(function: str, d: int, seed: int, method: str) -> dict[str, float]:
    return _ours(simulate(function, "normal", d, seed, 2000), seed, method)


def crossing(book: ledger.Ledger, options: Any) -> list[str]:
    methods = "gaussian_process", "mlp"
    runs = [
        {"function": function, "d": d, "seed": seed, "method": method}
        for seed, d, function, method in product(
            options.seeds, options.inputs, options.functions, methods
        )
    ]
    rows = []
    for d, lines in book.complete(runs, _crossing).groupby("d"):
        each = [lines[lines["method"] == method] for method in methods]
        rows.append(
            [str(d)]
            + [
                f"{gmean(one['error']):.3f}, {one['covered'].mean():.0%}, "
                f"{one['seconds'].mean():.0f} s"
                for one in each
            ]
        )
    return [markdown(["Inputs", "Gaussian process", "Network"], rows)]


def _timed(d: int, rows: int, seed: int) -> dict[str, Any]:
    data = simulate("directions", "normal", d, seed, rows)
    found = _ours(data, seed) | {"megabytes": peak_megabytes(), "hardware": ledger.hardware()}
    with threadpool_limits(1):
        start = time.process_time()
        plain.ordinary(data.w, data.y, plain.Penalty())
        return found | {"ordinary": time.process_time() - start}


def _cost(**run: int) -> dict[str, Any]:
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        return fresh.submit(_timed, **run).result()


def cost(book: ledger.Ledger, options: Any) -> list[str]:
    lines = book.complete([{"d": d, "rows": n, "seed": options.seeds[0]} for d, n in SIZES], _cost)
    rows = [
        [
            f"{line.d:,}",
            f"{line.rows:,}",
            f"{line.seconds:.0f}",
            f"{line.seconds / line.ordinary:.0f}",
            f"{line.megabytes:,.0f}",
        ]
        for line in lines.itertuples()
    ]
    return [
        markdown(["Inputs", "Rows", "Seconds", "In ordinary fits", "Peak MB"], rows),
        f"These are single runs of a fit and its band, on {lines['hardware'][0]}. An ordinary fit "
        f"takes {plain.STEPS:,} steps of {plain.BATCH} rows, with no tuning.",
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parts = {part.__name__: part for part in (accuracy, crossing, cost)}
    parser = ledger.parser(__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument(
        "--seeds", nargs="+", type=int, default=[FIRST_SEED], help="tune on lower ones"
    )
    parser.add_argument("--inputs", nargs="+", type=ledger.count, help="the numbers of columns")
    parser.add_argument("--functions", nargs="+", choices=FUNCTIONS, default=list(FUNCTIONS))
    parser.add_argument("--laws", nargs="+", choices=LAWS, default=list(LAWS), help="for accuracy")
    options = parser.parse_args(arguments)
    options.inputs = options.inputs or ((5, 8) if options.part == "crossing" else (10, 30, 100))
    book = ledger.Ledger(f"many_inputs_{options.part}", options)
    book.publish(*parts[options.part](book, options))


if __name__ == "__main__":
    main()
