"""`fit.survival`: the chance of lasting to each time, at given true values."""

import warnings
from typing import Any

import numpy as np
import torch

from pyro_me.core.isolation import isolated
from pyro_me.core.results import FAR_OUTSIDE, FitWarning, Survival, central
from pyro_me.core.tensors import over_draws
from pyro_me.data import MAX_POINTS, fraction, listed, read_cells
from pyro_me.likelihoods.survival import Hazard
from pyro_me.regression import curves
from pyro_me.regression.state import State
from pyro_me.regression.units import to_numpy

_CELLS = 2048  # points or times, whose draws are held at once
_AT_ONCE = 64  # points times times, whose draws then stay in the processor's cache


def hazard_of(state: State) -> Hazard:
    """The fit's likelihood, if that is of times to an event."""
    if not isinstance(likelihood := state.model.likelihood, Hazard):
        raise ValueError(
            f"Survival curves need a fit of times to an event, and this one has the "
            f"{type(likelihood).__name__} likelihood. Fit with likelihood='weibull' or "
            "'proportional_hazards', and event=."
        )
    return likelihood


def read_times(hazard: Hazard, times: Any, start: Any, unit: str | None) -> np.ndarray:
    """The start, followed by the times, in the unit of y."""
    earliest, last = hazard.span.tolist()
    given = read_cells(earliest if start is None else start, "start"), read_cells(times, "times")
    for cells in given:
        cells.require_complete("Give finite times.")
    first, values = (cells.in_units([unit], "the fit's y").numbers() for cells in given)
    if first.ndim or first < 0:
        raise ValueError(f"start must be one time, of 0 or more, not {start!r:.60}.")
    if values.ndim > 1 or not values.size:
        raise ValueError(f"times has shape {values.shape}. Give a number, or a vector of them.")
    values = np.atleast_1d(values)
    if (early := values < first * (1 - 1e-6)).any():
        raise ValueError(
            f"times has {listed(values[early].tolist())}, before start={first:g}, from which "
            "survival is counted. That is the earliest entry, unless given. Give later times."
        )
    slack = FAR_OUTSIDE * (last - earliest)
    if values.max() > last + slack or first < earliest - slack:
        warnings.warn(
            f"Rows were at risk from {earliest:.6g} to {last:.6g}, and these curves run from "
            f"{first:.6g} to {values.max():.6g}. The data say nothing of the hazard so far outside "
            "that range. Check the units, or keep to it.",
            FitWarning,
            stacklevel=4,
        )
    return np.append(first, values)


def _compact(draws: torch.Tensor) -> torch.Tensor:
    """`(draws, m)` as `(m, draws)` in float32, small enough for a product of two to be finite."""
    return draws.T.clamp(max=1e18).float().cpu().contiguous()


@torch.no_grad()
def survival(state: State, times: Any, x: Any, z: Any, start: Any, level: float | None) -> Survival:
    """The work of `Fit.survival`. With no `level` it needs no posterior, and the ends are NaN."""
    model, hazard = state.model, hazard_of(state)
    level = None if level is None else fraction("level", level)
    x, z = state.points(x, z)
    at = x.new_tensor(read_times(hazard, times, start, state.schema.y_unit))
    if len(x) * len(at) > MAX_POINTS:
        raise ValueError(
            f"x has {len(x):,} points and times has {len(at) - 1:,}, and the limit for their "
            f"product is {MAX_POINTS:,}. Pass them in pieces."
        )
    found = np.full((3, len(x), len(at) - 1), np.nan)
    for first in range(1, len(at), _CELLS):
        some, columns = at[first : first + _CELLS], slice(first - 1, first - 1 + _CELLS)

        def since_start(some: torch.Tensor = some) -> torch.Tensor:
            return hazard.baseline().between(at[:1], some).clamp(min=0)

        ratios = curves.predictor(model, x, z).exp()
        found[0, :, columns] = to_numpy((-ratios[:, None] * since_start()).exp())
        if level is None:
            continue
        with isolated(0):
            hazards = _compact(over_draws(model, state.deviations, since_start))
            for rows in torch.arange(len(x)).split(_CELLS):
                drawn = curves.predictor_draws(model, state.deviations, x[rows], z[rows]).exp()
                for part, ratio in zip(
                    *(
                        each.split(max(1, _AT_ONCE // len(some)))
                        for each in (rows, _compact(drawn))
                    ),
                    strict=True,
                ):
                    # The chance falls as the cumulative hazard rises, so their ends correspond.
                    ends = central((ratio[:, None] * hazards).movedim(-1, 0).numpy(), level)
                    found[1:, part.numpy(), columns] = np.exp(-ends[::-1])
    return Survival(*found)
