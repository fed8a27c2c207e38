"""`fit.contrast`: differences of the curve between true values, on the link scale."""

from typing import Any

import numpy as np
import torch

from pyro_me.core.isolation import isolated
from pyro_me.core.results import Contrast, central, warn_if_far
from pyro_me.data import fraction, shared_index
from pyro_me.regression import curves
from pyro_me.regression.state import State
from pyro_me.regression.units import to_numpy

_POINTS = 512  # whose draws are held at a time


def contrast(state: State, x: Any, reference: Any, z: Any, level: float | None) -> Contrast:
    """The work of `Fit.contrast`. With no `level` it needs no posterior, and the ends are NaN."""
    schema, model = state.schema, state.model
    level = None if level is None else fraction("level", level)
    (x, z), reference = state.new_points(x, z), state.new_points(reference, 0, "reference")[0]
    values, base = schema.read_x(x), schema.read_x(reference, "reference")
    if len(base) not in (1, len(values)):
        raise ValueError(
            f"reference has {len(base):,} points and x has {len(values):,}. Give one reference, or "
            "one for each point of x."
        )
    if len(base) > 1:
        shared_index([schema.x_cells(x), schema.x_cells(reference, "reference")])
    warn_if_far(values, state.extent, schema.w_names, "x")
    warn_if_far(base, state.extent, schema.w_names, "reference")
    x, z = state.points(x, z, warn=False)
    against = state.points(base, warn=False)[0].expand_as(x)
    found = np.full((3, len(x)), np.nan)
    for first in range(0, len(x), _POINTS):
        part = slice(first, first + _POINTS)
        both = torch.cat([x[part], against[part]]), z[part].repeat(2, 1)
        found[0, part] = to_numpy(torch.sub(*curves.predictor(model, *both).chunk(2)))
        if level is not None:
            with isolated(0):
                drawn = curves.predictor_draws(model, state.deviations, *both)
            found[1:, part] = central(to_numpy(torch.sub(*drawn.chunk(2, 1))), level)
    return Contrast(*found * state.units.y.scale)
