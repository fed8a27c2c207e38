"""The change between the user's units and standard units."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map `(value - loc) / scale`, column by column, in float64.

    Example:
        >>> Scaling.of([1990, 2010]).forward([2000, 2020])
        array([0., 2.])
    """

    loc: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, values: ArrayLike) -> "Scaling":
        """The means and standard deviations down (n,) or (n, d) values. A constant has scale 1."""
        array = np.asarray(values, dtype=np.float64)
        # Squares overflow near 1e154 and vanish near 1e-162. A power of two divides exactly.
        unit = np.ldexp(0.5, np.frexp(np.abs(array).max(0))[1])
        array = array / unit
        varies = np.ptp(array, axis=0) > 0
        return cls(np.asarray(array.mean(0) * unit), np.where(varies, array.std(0) * unit, 1.0))

    def forward(self, values: ArrayLike) -> np.ndarray:
        """From the user's units to standard units."""
        return (np.asarray(values, dtype=np.float64) - self.loc) / self.scale

    def inverse(self, values: ArrayLike) -> np.ndarray:
        """From standard units to the user's units."""
        return np.asarray(values, dtype=np.float64) * self.scale + self.loc
