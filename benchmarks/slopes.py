"""What the benchmarks of a line's slope share: one fit, and a run over designs and seeds."""

import time
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import pandas as pd

import pyro_me as me
from benchmarks import ledger


def fitted(data: dict[str, Any], seed: int, steps: int) -> dict[str, Any]:
    """The slope's row of the table, whether the fit warned, and its CPU time."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", me.FitWarning)
        options = {"seed": seed, "steps": steps or None, "progress": False}
        slope = me.fit(**data, function="linear", **options).parameters.loc["x"]
    warned = any(issubclass(each.category, me.FitWarning) for each in caught)
    return {**slope, "warned": warned, "seconds": time.process_time() - start}


def run(
    name: str,
    description: str | None,
    designs: Iterable[str],
    first_seed: int,
    measure: Callable[..., dict[str, Any]],
    report: Callable[[pd.DataFrame], list[str]],
    arguments: Sequence[str] | None,
    costly: Collection[str] = (),
) -> None:
    """Measure each design at each seed, or if `costly` at every fifth, and publish the report."""
    parser = ledger.parser(description)
    parser.add_argument("--seeds", type=ledger.count, default=100)
    parser.add_argument("--steps", type=ledger.count, default=0, help="a cap; default: none")
    options = parser.parse_args(arguments)
    runs = [
        {"design": design, "seed": seed, "steps": options.steps}
        for seed in range(first_seed, first_seed + options.seeds)
        for design in designs
        if design not in costly or (seed - first_seed) % 5 == 0
    ]
    book = ledger.Ledger(name, options)
    book.publish(*report(book.complete(runs, measure)))
