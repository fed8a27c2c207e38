"""Turning the accuracy results into Markdown tables, each a snippet for the docs to include."""

from collections.abc import Iterable, Sequence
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


def write(scores: Scores, folder: Path) -> str:
    """Write every snippet and the figure into `folder`, and return the summary table."""
    snippets = {
        "summary": summary(scores),
        "away": away(scores),
        "classical": replication(scores, [c for c in TABLES["example1"] if c.n == 1000]),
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
    """For each of the paper's tables, our ISE over the one that it is set beside."""
    rows = []
    for table, (title, rival) in PAPER.items():
        ratios = {c.name: r for c in TABLES[table] if (r := _ratio(scores, c)) is not None}
        beside = f"{METHODS[rival].published}, same data" if rival else "Best published"
        figures = [ABSENT] * 2
        if ratios:
            worst = max(ratios, key=lambda cell: np.nan_to_num(mean(ratios[cell]), nan=np.inf))
            overall = pair(*geometric_mean(list(ratios.values())))
            figures = [overall, f"{score(ratios[worst])} at {worst}"]
        cells = f"{len(ratios)} of {len(TABLES[table])}"
        rows.append([title, beside, cells, *figures, pair(*_difficulty(scores, table))])
    header = ["Table", "Beside", "Cells", "ISE ratio", "Highest", "Our KILE over theirs, where run"]
    return markdown(header, rows)


def replication(scores: Scores, cells: list[Cell]) -> str:
    """Each rival beside the paper's figure for that same method."""
    rows = []
    for name, method in METHODS.items():
        found = [scores.get((name, cell.table, cell.name)) for cell in cells]
        if name == OURS or all(ise is None for ise in found):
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


def away(scores: Scores) -> str:
    """Our fit against the best rival that applies, and against calibration on the line."""
    rows = []
    for cell in TABLES["away"]:
        found = {name: scores.get((name, "away", cell.name)) for name in METHODS}
        rivals = [ise for name in RIVALS if (ise := found[name]) is not None]
        best = min(rivals, key=mean, default=None)
        columns = [score(found[name]) for name in (*RIVALS, OURS)]
        rows.append([cell.name, *columns, score(_paired(found[OURS], best))])
        if (line := found["regression_calibration"]) is not None:
            label = f"{cell.name}, against regression calibration's {score(line)}"
            ratio = score(_paired(found[OURS], line))
            rows.append([label, *[ABSENT] * len(RIVALS), columns[-1], ratio])
    return markdown(["Problem", *RIVALS, OURS, "Ratio to best"], rows)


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


def _best_published(cell: Cell) -> pd.Series:
    figures = published().loc[(cell.table, cell.name)]
    return figures.loc[figures["ise"].idxmin()]


def _ratio(scores: Scores, cell: Cell) -> pd.Series | None:
    """By seed, our ISE over the one that its table sets it beside."""
    ours, rival = scores.get((OURS, cell.table, cell.name)), PAPER[cell.table][1]
    if rival:
        return _paired(ours, scores.get((rival, cell.table, cell.name)))
    return None if ours is None else ours / _best_published(cell)["ise"]


def _paired(ours: pd.Series | None, rival: pd.Series | None) -> pd.Series | None:
    """The ratio of mean ISEs on the seeds that both have, linearised by seed.

    The result's mean is that ratio, and its standard error is the delta method's for pairs.
    """
    if ours is None or rival is None:
        return None
    ours, rival = ours.align(rival, join="inner")
    ratio = mean(ours) / mean(rival)
    return ratio + (ours - ratio * rival) / mean(rival)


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


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
