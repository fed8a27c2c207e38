"""What every baseline returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyro_me.data import Schema

CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Estimate:
    """A curve fitted by one of the baselines. It can be pickled.

    Attributes:
        method: The name of the function that made it.
        settings: The tuning it ended with, chosen or given, keyed by that function's argument
            names: passing them back with the same data gives the same curve.
        coefficients: The slope of each linear term by name, in the user's units (on the log-odds
            scale for a binary response). Empty where the method has none.
    """

    method: str
    settings: dict[str, Any]
    _schema: Schema = field(repr=False)
    # Maps x of shape (m, d), and z of shape (m, q) if there is one, to (m,).
    _function: Callable[..., np.ndarray] = field(repr=False)
    _z_mean: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    coefficients: dict[str, float] = field(default_factory=dict)

    def curve(self, x: Any, z: Any = None) -> np.ndarray:
        """The estimate of `E[y | true x, z]`.

        Args:
            x: Points `(m, d)`, or `(m,)` for one covariate.
            z: The exact covariates, one row or `m`. The default is their training mean.

        Returns:
            An array `(m,)`; for a binary response, probabilities.
        """
        inputs = [self._schema.read_x(x)]
        m = len(inputs[0])
        if z is not None:
            if not self._z_mean.size:
                raise ValueError(f"z was given, but this {self.method} had none: leave it out.")
            inputs.append(self._schema.read_z(z, m))
        elif self._z_mean.size:
            inputs.append(np.broadcast_to(self._z_mean, (m, len(self._z_mean))))
        values = np.empty(m)
        for start in range(0, m, CHUNK):
            rows = slice(start, start + CHUNK)
            values[rows] = self._function(*(part[rows] for part in inputs))
        return values
