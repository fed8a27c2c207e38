"""What the plots share: axes, colours, labels and the thinning of rows."""

import math
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from pyro_me.core.isolation import isolated
from pyro_me.data import choose, whole_number
from pyro_me.regression import integrals
from pyro_me.regression.state import State
from pyro_me.regression.units import to_numpy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
CORRECTED, NAIVE, DATA = "#0072B2", "#D55E00", "#555555"
PALETTE = CORRECTED, "#E69F00", "#009E73", "#CC79A7", "#56B4E9", NAIVE, "#000000"
MAX_POINTS = 2000
GRID = 200
_ALL_BARS, _FEW_BARS = 200, 20
_MOST_LEGEND_ROWS = 6  # under the axes: more would leave them too little room
_CLEAR_OF_RUGS = 0, 0.03, 1, 0.94  # left, bottom, width and height, as shares of the axes


class Canvas:
    """The user's axes, or new ones made on first use, so that a refusal leaves no empty figure."""

    def __init__(self, ax: Any) -> None:
        from matplotlib.axes import Axes

        if ax is not None and not isinstance(ax, Axes):
            raise TypeError(
                f"ax must be one matplotlib Axes, not {type(ax).__name__}. From "
                "plt.subplots(1, 2), pass axes[0]."
            )
        self._given = ax

    @cached_property
    def ax(self) -> "Axes":
        """The axes to draw on."""
        if self._given is not None:
            return self._given
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
        return ax

    def finish(self, x: str, y: str, title: str = "") -> None:
        """Label the axes, and add a legend if anything has a name."""
        self.ax.set(xlabel=literal(x), ylabel=literal(y))
        if title:
            self.ax.set_title(literal(title), fontsize="medium", wrap=True)
        if labels := self.ax.get_legend_handles_labels()[1]:
            # In an opaque box with a border, the legend's markers cannot pass for data.
            box: Any = {"framealpha": 1, "edgecolor": "0.3", "fontsize": "small"}
            legend = self.ax.legend(**box, **self._place_for(labels))
            legend.get_frame().set_linewidth(0.6)
            for handle in legend.legend_handles:
                # A crowd of points is drawn faint, and one of them alone would not show.
                if handle is not None and "PathCollection" in type(handle).__name__:
                    handle.set_alpha(0.8)

    def _place_for(self, labels: list[str]) -> dict[str, Any]:
        """Under the axes, where a legend hides no point, if the figure's layout will make room."""
        from matplotlib import font_manager, transforms

        ax, figure = self.ax, self.ax.figure.figure  # the whole figure, past any subfigure
        em = font_manager.FontProperties(size="small").get_size_in_points() / 72 * figure.dpi
        # A column is its marker and spacing, and about half an em for each letter.
        column = em * (4 + sum(map(len, labels)) / len(labels) / 2)
        rows = math.ceil(len(labels) / max(1, int(ax.bbox.width / column)))
        if figure.get_layout_engine() is None or rows > _MOST_LEGEND_ROWS:
            return {"loc": "best", "bbox_to_anchor": _CLEAR_OF_RUGS}
        drop = ((ax.xaxis.get_tightbbox() or ax.bbox).y0 - ax.bbox.y0) / figure.dpi
        return {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, 0),
            "bbox_transform": transforms.offset_copy(ax.transAxes, figure, y=drop),
            "ncols": math.ceil(len(labels) / rows),
        }

    def points(self, x: np.ndarray, y: np.ndarray, crowd: int, **style: Any) -> None:
        """Scatter points, smaller and fainter the larger the `crowd` they belong to."""
        size = float(np.clip(200 / crowd**0.5, 6, 18)) * style.pop("grow", 1)
        usual: Any = {"color": DATA, "linewidths": 0, "alpha": opacity(crowd), "zorder": 1.5}
        self.ax.scatter(x, y, s=size, **usual | style)

    def rug(self, x: np.ndarray, top: bool, crowd: int, label: str | None = None) -> None:
        """Ticks along the top or the bottom edge, which leave the vertical axis to the curve."""
        style: Any = {"color": DATA, "alpha": opacity(crowd), "label": label and literal(label)}
        heights = np.full(len(x), 0.985 if top else 0.015)
        self.ax.plot(x, heights, "|", transform=self.ax.get_xaxis_transform(), **style)

    def bars(self, x: np.ndarray, y: np.ndarray, color: str, **sds: np.ndarray | None) -> None:
        """Error bars, `xerr` and `yerr`. In a crowd, only a few points get them."""
        crowded = len(x) > _ALL_BARS
        some = spread_out(len(x), _FEW_BARS if crowded else _ALL_BARS)
        style: dict[str, Any] = {name: sd[..., some] for name, sd in sds.items() if sd is not None}
        style |= {"fmt": "o", "markersize": 3, "capsize": 1.5} if crowded else {"fmt": "none"}
        self.ax.errorbar(
            x[some], y[some], color=color, elinewidth=0.7, alpha=0.6, zorder=1.6, **style
        )


def ratio_axis(ax: "Axes") -> None:
    """Make the vertical axis logarithmic, with plain numbers on it."""
    from matplotlib import ticker

    ax.set_yscale("log")
    decades = np.ptp(np.log10(ax.get_ylim()))
    if decades < 0.7:
        ax.yaxis.set_major_locator(ticker.MaxNLocator(6))
    else:
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    ax.yaxis.set(major_formatter="{x:g}", minor_locator=ticker.NullLocator())


def opacity(crowd: int) -> float:
    """How solid to draw each of so many points."""
    return float(np.clip(10 / crowd**0.5, 0.25, 0.75))


def literal(text: str) -> str:
    """Text that matplotlib will not read as a formula."""
    return text.replace("$", r"\$")


def spread_out(size: int, most: int) -> np.ndarray:
    """The positions of at most `most` of `size` rows: random, but the same every time."""
    if size <= most:
        return np.arange(size)
    return np.sort(np.random.default_rng(0).choice(size, most, replace=False))


def shown_rows(state: State, max_points: Any) -> tuple[np.ndarray, str]:
    """The positions of the rows to draw, and words for a label if they are not all."""
    rows = spread_out(state.size, whole_number("max_points", max_points, 1))
    return rows, f" ({len(rows):,} of {state.size:,} rows)" * (len(rows) < state.size)


def column_number(state: State, column: Any, argument: str = "column") -> int:
    """The position of a column of w, given by name or position. None is the first."""
    names = state.schema.w_names
    if column is None:
        return 0
    if isinstance(column, Integral):
        return whole_number(argument, column, 0, len(names) - 1)
    return names.index(choose(argument, column, names))


def wanted(state: State, argument: str, value: Any) -> bool:
    """Whether to draw something that needs the training rows. None draws it if they are there."""
    if value is None:
        return state.table is not None
    if choose(argument, value, (True, False)):
        state.training_data()
    return value


def true_values(state: State, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of the x of some rows, each `(rows, d)`, in the user's units."""
    with isolated(0):
        some = state.rows, torch.from_numpy(rows)
        mean, sd = map(to_numpy, integrals.true_values_at(state.model, state.guide, *some))
    return state.units.w.inverse(mean), sd * state.units.w.scale
