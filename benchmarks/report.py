"""Turning the accuracy results into Markdown tables, each a snippet for the docs to include."""

from collections.abc import Iterable, Sequence
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import figure
from benchmarks.cells import PAPER, TABLES, Cell, published
from benchmarks.methods import METHODS
from benchmarks.store import Scores

OURS = "pyro_me"
RIVALS = ("pspline", "simex", "kale")
ABSENT = "–"
CELL_LIMIT, AWAY_LIMIT, LINE_LIMIT, NAIVE_ISE = 1.25, 1.25, 3.0, 0.24


def write(scores: Scores, folder: Path) -> str:
    """Write every snippet and the figure into `folder`, and return the summary table."""
    snippets = {table: paper_table(scores, table) for table in PAPER} | {
        "summary": summary(scores),
        "away": away(scores),
        "collapse": collapse(scores),
        "classical": replication(scores, [c for c in TABLES["example1"] if c.n == 1000]),
        "simulators": simulators(scores),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in snippets.items():
        (folder / f"{name}.md").write_text(text, encoding="utf-8")
    figure.draw(scores, folder / "accuracy.png")
    return snippets["summary"]


def geometric_mean(ratios: Sequence[pd.Series]) -> tuple[float, float]:
    """The geometric mean of the cells' mean ratios, and its standard error by the delta method.

    Cells share seeds, and with them their random curves, so errors are summed within a seed.
    """
    means = [mean(cell) for cell in ratios]
    value = float(np.exp(np.mean(np.log(means))))
    shares = [
        (cell / m - 1) / np.sqrt(len(cell) * (len(cell) - 1) or np.nan)
        for cell, m in zip(ratios, means, strict=True)
    ]
    by_seed = pd.concat(shares).groupby(level=0).agg(lambda s: s.sum(skipna=False)) / len(ratios)
    return value, value * float(np.sqrt((by_seed**2).sum(skipna=False)))


def summary(scores: Scores) -> str:
    """For each of the paper's tables, our ISE over the best published one, against the target."""
    rows = []
    for table, (title, target) in PAPER.items():
        ratios = {
            cell: scores[key] / published().loc[(table, cell.name), "ise"].min()
            for cell in TABLES[table]
            if (key := (OURS, table, cell.name)) in scores
        }
        complete = sum(len(ratio) >= len(cell.seeds()) for cell, ratio in ratios.items())
        row = [title, f"{complete} of {len(TABLES[table])}", f"{target:.2f}"]
        difficulty = pair(*_difficulty(scores, table))
        if not ratios:
            rows.append([*row, *[ABSENT] * 4, difficulty])
            continue
        value, se = geometric_mean(list(ratios.values()))
        worst = max(ratios, key=lambda cell: np.nan_to_num(mean(ratios[cell]), nan=np.inf))
        over = sum(not mean(r) - 2 * np.nan_to_num(r.sem()) <= CELL_LIMIT for r in ratios.values())
        verdict = judge(value <= target) if complete == len(TABLES[table]) else "incomplete"
        rows.append(
            [
                *row,
                pair(value, se),
                verdict,
                f"{score(ratios[worst])} at {worst.name}",
                str(over),
                difficulty,
            ]
        )
    header = [
        "Table",
        "Cells run in full",
        "Target",
        "Ratio to best published",
        "Verdict",
        "Worst cell",
        f"Cells over {CELL_LIMIT} by 2 se",
        "Our KILE over theirs, where run",
    ]
    return markdown(header, rows)


def paper_table(scores: Scores, table: str) -> str:
    """Every cell of one table: the best published figure, our fit, and the oracle."""
    rows = []
    for cell in TABLES[table]:
        figures = published().loc[(table, cell.name)]
        best = figures["ise"].idxmin()
        ours, oracle = (scores.get((method, table, cell.name)) for method in (OURS, "oracle"))
        ratio = None if ours is None else ours / figures.loc[best, "ise"]
        seeds = ABSENT if ours is None else str(len(ours))
        rows.append(
            [
                cell.name,
                f"{_quote(figures.loc[best])} {best}",
                score(ours),
                score(ratio),
                score(oracle),
                seeds,
            ]
        )
    return markdown(["Cell", "Best published", OURS, "Ratio", "Oracle", "Seeds"], rows)


def replication(scores: Scores, cells: list[Cell]) -> str:
    """Each rival beside the paper's figure for that same method."""
    rows = []
    for name, method in METHODS.items():
        found = [scores.get((name, cell.table, cell.name)) for cell in cells]
        if name in (OURS, "oracle") or all(ise is None for ise in found):
            continue
        row = [f"`{name}`"]
        for cell, ise in zip(cells, found, strict=True):
            theirs = published()["ise"].get((cell.table, cell.name, method.published))
            known = ise is not None and theirs is not None
            row.append(
                score(ise) + (f" / {theirs:g} = **{mean(ise) / theirs:.2f}**" if known else "")
            )
        rows.append(row)
    return markdown(["Method", *(cell.name for cell in cells)], rows)


def simulators(scores: Scores) -> str:
    """Methods that ignore the error, on the random curves: do we draw the paper's problems?"""
    rows = []
    cells = [(table, cell.name) for table in PAPER if table != "example1" for cell in TABLES[table]]
    for name, (table, cell) in product(METHODS, cells):
        key, ise = (table, cell, METHODS[name].published), scores.get((name, table, cell))
        if key[2] in ("KILE", "NN") and ise is not None and key in published().index:
            theirs = published().loc[key]
            # Where the paper gives no standard error, ours alone overstates the gap.
            gap = (mean(ise) - theirs["ise"]) / np.hypot(ise.sem(), np.nan_to_num(theirs["se"]))
            rows.append(
                [
                    f"`{name}`",
                    f"{PAPER[table][0]}, {cell}",
                    str(len(ise)),
                    score(ise),
                    _quote(theirs),
                    f"{mean(ise) / theirs['ise']:.2f}",
                    f"{gap:+.1f}",
                ]
            )
    return markdown(["Method", "Cell", "Seeds", "ISE", "Published", "Ratio", "Gap in se"], rows)


def away(scores: Scores) -> str:
    """Our fit against the best rival that applies, and against calibration on the line."""
    rows = []
    for cell in TABLES["away"]:
        found = {name: scores.get((name, "away", cell.name)) for name in METHODS}
        rivals = [ise for name in RIVALS if (ise := found[name]) is not None]
        best = min(rivals, key=mean, default=None)
        columns = [score(found[name]) for name in (*RIVALS, OURS)]
        rows.append([cell.name, *columns, *_versus(found[OURS], best, AWAY_LIMIT)])
        if (line := found["regression_calibration"]) is not None:
            label = f"{cell.name}, against regression calibration's {score(line)}"
            rows.append(
                [
                    label,
                    *[ABSENT] * len(RIVALS),
                    columns[-1],
                    *_versus(found[OURS], line, LINE_LIMIT),
                ]
            )
    return markdown(["Problem", *RIVALS, OURS, "Ratio to best", "Target", "Verdict"], rows)


def collapse(scores: Scores) -> str:
    """The worst of many fits, in the cell where bad optima are likeliest."""
    rows = [
        [
            f"`{name}`",
            str(len(ise)),
            score(ise),
            f"{ise.median():.3g}",
            f"{ise.max(skipna=False):.3g}",
            f"{(~(ise < NAIVE_ISE)).sum()}",
        ]
        for (name, table, _), ise in scores.items()
        if table == "collapse"
    ]
    return markdown(
        ["Method", "Seeds", "Mean ISE", "Median", "Worst", f"Fits at {NAIVE_ISE} or more"], rows
    )


def mean(ise: pd.Series) -> float:
    """A failed fit makes the mean NaN, where pandas would leave it out."""
    return float(ise.mean(skipna=False))


def _difficulty(scores: Scores, table: str) -> tuple[float, float]:
    """Our KILE over the paper's on the usual seeds: below one, we drew easier problems."""
    ratios = [
        scores[key].loc[: cell.seeds()[-1]] / published().loc[(table, cell.name, "KILE"), "ise"]
        for cell in TABLES[table]
        if (key := ("kile", table, cell.name)) in scores
    ]
    return geometric_mean(ratios) if ratios else (np.nan, np.nan)


def _versus(ours: pd.Series | None, rival: pd.Series | None, limit: float) -> list[str]:
    """The ratio of mean ISEs on the seeds that both have, with its paired standard error."""
    if ours is None or rival is None:
        return [ABSENT, f"{limit:g}", ABSENT]
    ours, rival = ours.align(rival, join="inner")
    ratio = mean(ours) / mean(rival)
    return [
        pair(ratio, (ours - ratio * rival).sem() / mean(rival)),
        f"{limit:g}",
        judge(ratio <= limit),
    ]


def judge(met: bool) -> str:
    return "met" if met else "**missed**"


def score(ise: pd.Series | None) -> str:
    if ise is None:
        return ABSENT
    return pair(mean(ise), ise.sem()) if np.isfinite(mean(ise)) else "**failed**"


def pair(value: float, se: float) -> str:
    """A value and its standard error, both to the place of the value's third digit."""
    if not np.isfinite(value):
        return ABSENT
    places = max(0, 2 - int(np.floor(np.log10(value or 1))))
    return f"{value:.{places}f}" + (f" ({se:.{places}f})" if np.isfinite(se) else "")


def _quote(figures: pd.Series) -> str:
    return f"{figures['ise']:g}" + (f" ({figures['se']:g})" if np.isfinite(figures["se"]) else "")


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
