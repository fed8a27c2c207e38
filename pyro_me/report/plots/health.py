"""How training went, and how good the importance weights are."""

import numpy as np

from pyro_me.posterior.weights import PARTICLES
from pyro_me.regression.state import Fitted
from pyro_me.report import diagnostics
from pyro_me.report.plots.canvas import CORRECTED, MAX_POINTS, NAIVE, Canvas, shown_rows, spread_out
from pyro_me.training.loop import WINDOW

_MOST_STEPS = 5000


def training(fit: Fitted, canvas: Canvas) -> None:
    """The loss at each step, and its running mean."""
    history, ax = fit._state.history, canvas.ax
    losses = history.losses
    steps = np.arange(1, len(losses) + 1)
    some = spread_out(len(losses), _MOST_STEPS)
    window = max(WINDOW, len(losses) // 100)
    ax.locator_params(axis="x", integer=True)
    if len(losses) < 2 * window:
        ax.plot(steps, losses, "o-", color=CORRECTED, markersize=3, label="Each step")
    else:
        ax.plot(steps[some], losses[some], color="0.7", linewidth=0.7, label="Each step")
        totals = np.append(0, losses.cumsum(dtype=float))
        means = (totals[window:] - totals[:-window]) / window
        some = spread_out(len(means), _MOST_STEPS)
        label = f"Mean of {window:,} steps"
        ax.plot(some + (window + 1) / 2, means[some], color=CORRECTED, linewidth=2, label=label)
    ending = diagnostics.describe_training(history.finished, history.converged, history.recovered)
    canvas.finish("Step", "Loss per row", f"Training: {ending}")


def weights(fit: Fitted, canvas: Canvas, *, max_points: int = MAX_POINTS) -> None:
    """Each row's Pareto k against its effective sample size."""
    rows, thinned = shown_rows(fit._state, max_points)
    ess, k = diagnostics.row_weights(fit._state.solution, len(rows))
    high = k > diagnostics.HIGH_K
    # A row with no usable weight has an infinite k, and must not vanish from the picture.
    shown = k.clip(max=max(2.0, k[np.isfinite(k)].max(initial=0)))
    canvas.points(ess[~high], shown[~high], len(k), color=CORRECTED, label=f"Rows{thinned}")
    if high.any():
        style = {"color": NAIVE, "alpha": 0.9, "marker": "^", "grow": 2, "label": "Unreliable rows"}
        canvas.points(ess[high], shown[high], len(k), **style)
    ax = canvas.ax
    limit = f"k = {diagnostics.HIGH_K}"
    ax.axhline(diagnostics.HIGH_K, color=NAIVE, linewidth=1, linestyle="--", label=limit)
    ax.set_xlim(0, 1.02 * PARTICLES)
    title = diagnostics.describe_weights(ess, k)
    label = f"Effective sample size, of {PARTICLES} draws"
    canvas.finish(label, "Pareto k", title[0].upper() + title[1:])
