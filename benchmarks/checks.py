"""How often the checks of a fit warn: on sound data, on faulty data, and on a million rows.

    python -m benchmarks.checks sound
    python -m benchmarks.checks faults
    python -m benchmarks.checks million

Runs already in the results are skipped, so it can be stopped and started again.
"""

import time
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import pyro_me as me
from benchmarks import designs, ledger
from benchmarks.report import markdown
from pyro_me.api import fitting
from pyro_me.checks.suite import Suite

FIRST_SEED, WEAKEST, FAR = 48000, 0.3, 3.0
REFUSED = "refused"


@contextmanager
def timed_checks() -> Iterator[list[float]]:
    """The processor seconds of each call of the checks."""
    seconds: list[float] = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            start = time.process_time()
            result = function(*args)
            seconds.append(time.process_time() - start)
            return result

        return call

    with ExitStack() as stack:
        for home, name in (Suite, "findings"), (fitting, "require_room"):
            stack.enter_context(mock.patch.object(home, name, timed(getattr(home, name))))
        yield seconds


def measure(data: dict[str, Any], seed: int) -> dict[str, Any]:
    """Which checks failed, how far off the slope is if `data` knows it, and the times."""
    slope, model, start = data.pop("slope", None), data.pop("model", None), time.process_time()
    options: dict[str, Any] = {"seed": seed, "progress": False}
    with timed_checks() as checking, warnings.catch_warnings(action="ignore"):
        try:
            if model:
                fit: Any = me.train(model, {key: data[key] for key in "wy"}, **options)
            else:
                fit = me.fit(**{"function": "linear"} | data, **options)
        except ValueError as refusal:
            if "leaves no variation" not in str(refusal):
                raise
            return {"failed": REFUSED}
    times = {"seconds": time.process_time() - start, "checking": sum(checking)}
    found = fit._report.checks.findings()
    line = {"failed": "; ".join(check.name for check in found.failed), "checks": len(found.checks)}
    if slope is not None:
        row = fit.parameters.loc["x"]
        line["off"] = (row["estimate"] - slope) / row["se"]
    return line | times


def _generator(kind: str, seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(kind.encode())])


def _seeds(options: Any, usual: int) -> range:
    return range(FIRST_SEED, FIRST_SEED + (options.seeds or usual))


def _warned(lines: pd.DataFrame) -> pd.Series:
    return lines["failed"].notna()


def _share(flags: pd.Series) -> str:
    if not len(flags):
        return "-"
    return f"{flags.mean():.1%} ({100 * flags.std(ddof=0) / len(flags) ** 0.5:.1f})"


def _cost(lines: pd.DataFrame) -> float:
    return lines["checking"].sum() / (lines["seconds"] - lines["checking"]).sum()


def sound(book: ledger.Ledger, options: Any) -> list[str]:
    def run(kind: str, seed: int) -> dict[str, Any]:
        simulate, sizes = designs.SOUND[kind]
        n = sizes[seed % len(sizes)]
        return {"rows": n} | measure(simulate(_generator(kind, seed), n), seed)

    runs = [{"kind": kind, "seed": seed} for seed in _seeds(options, 20) for kind in designs.SOUND]
    lines, rows = book.complete(runs, run), []
    for kind, each in lines.groupby("kind", sort=False):
        sizes = f"{each['rows'].min():,} to {each['rows'].max():,}"
        rows.append([str(kind), sizes, str(_warned(each).sum()), f"{_cost(each):.0%}"])
    rows.append(["**All**", "", _share(_warned(lines)), f"{_cost(lines):.0%}"])
    return [markdown(["Kind", "Rows", f"Warned, of {lines['seed'].nunique()}", "Time added"], rows)]


def faults(book: ledger.Ledger, options: Any) -> list[str]:
    every = designs.FAULTS | designs.INVISIBLE

    def run(kind: str, seed: int) -> dict[str, Any]:
        (simulate, sizes), rng = every[kind], _generator(kind, seed)
        return measure(simulate(rng, sizes[seed % len(sizes)], rng.uniform(WEAKEST, 1)), seed)

    def row(title: str, each: pd.DataFrame) -> list[str]:
        wrong = each[each["off"].abs() > FAR]
        first = each["failed"].dropna().astype(str).str.split(";").str[0].mode()
        counts = _warned(each).sum(), len(wrong), _warned(wrong).sum()
        return [title, *map(str, counts), first.iloc[0] if len(first) else "-"]

    runs = [{"kind": kind, "seed": seed} for seed in _seeds(options, 15) for kind in every]
    lines = book.complete(runs, run)
    visible = lines[lines["kind"].isin(list(designs.FAULTS))]
    rows = {kind: row(str(kind), each) for kind, each in lines.groupby("kind", sort=False)}
    total = [
        *row("**All of these**", visible)[:3],
        _share(_warned(visible[visible["off"].abs() > FAR])),
        "",
    ]
    heads = ["Fault", f"Warned, of {lines['seed'].nunique()}", "Slope wrong", "Of those, warned"]
    body = [*map(rows.get, designs.FAULTS), total, *map(rows.get, designs.INVISIBLE)]
    return [markdown([*heads, "Usual first check"], body)]


def million(book: ledger.Ledger, options: Any) -> list[str]:
    def run(kind: str, seed: int) -> dict[str, Any]:
        return measure(designs.HARMLESS[kind](_generator(kind, seed), 10**6), seed)

    runs = [{"kind": k, "seed": seed} for seed in _seeds(options, 1) for k in designs.HARMLESS]
    rows = [
        [str(kind), f"{each['checks'].min():.0f}", str(_warned(each).sum()), f"{_cost(each):.0%}"]
        for kind, each in book.complete(runs, run).groupby("kind", sort=False)
    ]
    return [markdown(["Departure", "Checks run", "Fits that warned", "Time added"], rows)]


def main(arguments: Sequence[str] | None = None) -> None:
    parser, parts = ledger.parser(__doc__), {f.__name__: f for f in (sound, faults, million)}
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=ledger.count, help="for each kind; default: 20, 15 and 1")
    options = parser.parse_args(arguments)
    book = ledger.Ledger(f"checks_{options.part}", options)
    book.publish(*parts[options.part](book, options))


if __name__ == "__main__":
    main()
