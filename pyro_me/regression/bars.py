"""Asymmetric error bars on y, as the known quantities that a likelihood takes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyro_me.data import read_cells, shared_index
from pyro_me.data.quantities import factor
from pyro_me.errors import Asymmetric
from pyro_me.errors.base import ErrorLaw

POINTER = "Lower and upper bars go in y_sd=me.errors.Asymmetric(minus, plus)."


def with_skew(known: Mapping[str, Any]) -> dict[str, Any]:
    """An `Asymmetric` y_sd as its mean bar, and `y_skew`, (plus - minus) / (plus + minus)."""
    bars = known.get("y_sd")
    if not isinstance(bars, Asymmetric):
        if isinstance(bars, ErrorLaw):
            raise TypeError(
                f"y_sd takes standard deviations, not a {type(bars).__name__}. {POINTER}"
            )
        shape = () if bars is None else read_cells(bars, "y_sd").shape
        if len(shape) == 2 and 2 in shape and 1 not in shape:
            raise ValueError(f"y_sd has shape {shape}. Give one sd for each row. {POINTER}")
        return dict(known)
    sides = [read_cells(getattr(bars, name), f"y_sd's {name}") for name in ("minus", "plus")]
    for cells in sides:
        if len(cells.columns) != 1:
            raise ValueError(f"{cells.argument} has shape {cells.shape}. Give one for each row.")
        if (negative := cells.numbers() < 0).any():
            raise ValueError(
                f"{cells.argument} is negative in {cells.place(negative)}. Give the length of each "
                "bar: 0.1 and 0.3 for a value quoted as -0.1, +0.3."
            )
    index = shared_index([cells for cells in sides if cells.shape] or sides)
    minus, plus = (cells.numbers().reshape(cells.shape[:1]) for cells in sides)
    units = sides[0].units or sides[1].units
    if sides[0].units:
        plus = plus * factor(sides[1].unit(), sides[0].unit(), "y_sd's plus", "y_sd's minus")
    total = minus + plus
    found = {"y_sd": total / 2, "y_skew": (plus - minus) / np.where(total > 0, total, 1.0)}
    both = {k: replace(read_cells(v, "y_sd"), index=index, units=units) for k, v in found.items()}
    return {**known, **both}
