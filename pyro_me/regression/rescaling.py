"""Refitting under a multiple of the error, for any function."""

import warnings
from dataclasses import replace

import torch

from pyro_me.core.results import FitWarning
from pyro_me.regression import curves
from pyro_me.regression.restarts import refit
from pyro_me.regression.state import State


def rescaled(state: State, multiple: float) -> State:
    """`refit`. With no error, it leaves out the rows that lack a reading, or a curve at it."""
    (table, law), units = state.training_data(), state.units
    if multiple or not (state.model.is_restricted or law.absent is not None):
        return refit(state, multiple)
    w, z = torch.tensor(units.w.forward(table.w)), torch.tensor(units.z.forward(table.z))
    kept = curves.predictor(state.model, w.to(units.device), z.to(units.device)).isfinite().cpu()
    kept &= True if law.absent is None else ~law.absent.any(1)
    if (count := int(kept.sum())) < len(kept):
        warnings.warn(
            f"The fit that ignores the error leaves out {len(kept) - count:,} of {len(kept):,} "
            "rows, "
            + "which lack a reading, or " * (law.absent is not None)
            + "at whose measured w the curve is not defined.",
            FitWarning,
            stacklevel=2,
        )
        table = table.take(kept.numpy())
        plan = replace(state.plan, batch_size=min(state.plan.batch_size, table.count))
        state = replace(state, table=table, error=law[kept.numpy()], plan=plan)
    return refit(state, 0.0)
