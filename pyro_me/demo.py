"""`python -m pyro_me.demo PATH`: fit simulated data, and draw the result beside the truth."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pyro_me as me
from pyro_me.api.fitted import Fit
from pyro_me.datasets import Simulation
from pyro_me.report.naive import naive_fit

ROWS, ERROR_SD, NOISE_SD = 2000, 0.1, 0.3


def draw(fit: Fit, data: Simulation, path: Path) -> None:
    """Save a picture of the data and of the corrected, naive and true curves."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.2), dpi=100, layout="constrained")
    ax = figure.subplots()
    grid = data.grid
    ax.plot(grid, data.truth(grid), color="black", linewidth=1.2, zorder=4, label="Truth")
    fit.plot(ax=ax, limits=(grid[0], grid[-1]), error_bars=False)
    ax.set(xlabel=f"x (the points are at w = x + an error of sd {data.error:g})", ylabel="y")
    ax.spines[["top", "right"]].set_visible(False)
    handles = ax.get_legend_handles_labels()[0]
    ax.get_legend().remove()  # type: ignore[union-attr]
    figure.legend(loc="outside upper center", ncols=len(handles), frameon=False)
    figure.savefig(path)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the demonstration with command-line arguments."""
    from matplotlib.backend_bases import FigureCanvasBase

    parser = argparse.ArgumentParser(prog="python -m pyro_me.demo", description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, default="demo.png", help="the picture")
    path = parser.parse_args(arguments).path
    if not path.parent.is_dir():
        parser.error(f"the folder {path.parent} does not exist")
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        parser.error(f"{path} must end in a picture format, such as .png, .pdf or .svg")
    data = me.datasets.example1(ROWS, error_sd=ERROR_SD, noise_sd=NOISE_SD)
    print(f"Fitting {ROWS:,} simulated rows whose x is measured with an error of sd {ERROR_SD}.")
    fit = me.fit(data.w, data.y, error=data.error)
    corrected, naive = data.ise(fit.curve), data.ise(naive_fit(fit).curve)
    print("Mean squared error against the true curve:")
    print(f"  corrected  {corrected:.5f}")
    print(f"  naive      {naive:.5f}  ({naive / corrected:.1f} times as large)")
    draw(fit, data, path)
    print(f"Saved the picture to {path}")


if __name__ == "__main__":
    main()
