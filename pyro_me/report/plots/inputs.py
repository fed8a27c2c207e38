"""The average effect of each noisy input."""

import numpy as np

from pyro_me.data import fraction, whole_number
from pyro_me.regression.state import Fitted
from pyro_me.report.of_fit import spread_of_w
from pyro_me.report.plots.canvas import CORRECTED, Canvas, literal


def average_effects(fit: Fitted, canvas: Canvas, *, most: int = 20, level: float = 0.95) -> None:
    """The `most` largest, each for one sd of its column, so that they can be compared."""
    most, level = whole_number("most", most, 1), fraction("level", level)
    table = fit.average_effects(level=level).mul(spread_of_w(fit._state), axis=0)
    shown = table.iloc[table["estimate"].abs().argsort().to_numpy()[-most:]]
    ax, places = canvas.ax, np.arange(len(shown))
    ax.axvline(0, color="0.6", linewidth=0.7, zorder=0)
    ax.hlines(places, shown["lower"], shown["upper"], color=CORRECTED, linewidth=1.5)
    ax.plot(shown["estimate"], places, "o", color=CORRECTED, markersize=4)
    ax.set_yticks(places, [literal(str(name)) for name in shown.index])
    ax.set_ylim(-0.6, len(shown) - 0.4)
    which = f"The {len(shown)} largest of {len(table):,}" if len(table) > most else "All"
    canvas.finish(
        f"Mean change in {fit._state.schema.y_name} per sd of the input",
        "",
        f"{which} average effects, with {100 * level:g}% intervals",
    )
