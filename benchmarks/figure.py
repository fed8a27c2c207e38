"""The accuracy figure: measured and published ISE in each cell of the paper's tables."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from benchmarks.cells import PAPER, TABLES, published
from benchmarks.store import Scores

# The method, its label, colour and marker.
SHOWN = [
    ("pyro_me", "pyro_me", "#0072b2", "o"),
    ("kile", "KILE, run here", "#d55e00", "x"),
    ("kale", "KALE, run here", "#cc79a7", "D"),
]
LAYOUT: Any = [["example1", "example2"], ["example3_1_steep", "example3_2"]]


def draw(scores: Scores, path: Path) -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    panels = figure.subplot_mosaic(LAYOUT)
    for table, (title, rival) in PAPER.items():
        axes = panels[table]
        names = [cell.name for cell in TABLES[table]]
        rows = np.arange(len(names))
        if not rival:
            figures = published().loc[table]
            every = [names.index(cell) for cell in figures.index.get_level_values("cell")]
            axes.plot(figures["ise"], every, "|", color="0.65", label="other published methods")
            best = figures.loc[figures.groupby("cell")["ise"].idxmin()[names]]
            ise, se = best["ise"], best["se"]
            axes.errorbar(ise, rows, xerr=se, fmt="ks", ms=4, label="best published")
        for method, label, colour, marker in SHOWN:
            found = [scores.get((method, table, name)) for name in names]
            if any(ise is not None for ise in found):
                means, ses = np.transpose(
                    [(np.nan, 0) if s is None else (s.mean(skipna=False), s.sem()) for s in found]
                )
                at = rows if method == rival else rows + 0.25
                axes.errorbar(means, at, xerr=ses, fmt=marker, ms=4, c=colour, label=label)
        axes.set(title=title, xscale="log", xlabel="mean ISE ± standard error")
        axes.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5)),
            major_formatter=StrMethodFormatter("{x:g}"),
            minor_formatter=NullFormatter(),
        )
        axes.set_yticks(rows, names, fontsize=8)
        axes.tick_params(axis="x", labelsize=8)
        axes.invert_yaxis()
        axes.grid(axis="x", color="0.9")
    legend = {
        label: handle
        for axes in panels.values()
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=90)
