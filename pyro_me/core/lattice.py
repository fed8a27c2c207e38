"""Evenly spread points, for integrating over x with few particles."""

from functools import lru_cache

import torch
from torch import Tensor


@lru_cache(maxsize=32)
def lattice(points: int, d: int) -> Tensor:
    """`(points, d)` in the unit cube, in float64, with one point in each slab of each axis."""
    sobol = torch.quasirandom.SobolEngine(d).draw(points, dtype=torch.float64)
    return (sobol.argsort(0).argsort(0).double() + 0.5) / points
