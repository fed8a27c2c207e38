"""The data that the standard model takes."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from pyro_me.errors.base import ErrorLaw


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows in standard units.

    Attributes:
        w: The measurements, `(rows, d)`.
        y: The response, `(rows,)`.
        z: The exact covariates, `(rows, q)`; q may be 0.
        error: The law of w given x, conformed and floored.
        known: What the likelihood needs besides, such as `y_sd`, each `(rows,)`.
    """

    w: Tensor
    y: Tensor
    z: Tensor
    error: ErrorLaw
    known: dict[str, Tensor] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.w)

    def __getitem__(self, index: Tensor | slice) -> "Rows":
        known = {name: value[index] for name, value in self.known.items()}
        return Rows(self.w[index], self.y[index], self.z[index], self.error[index], known)

    def chunks(self, size: int) -> Iterator["Rows"]:
        """Consecutive pieces of at most `size` rows."""
        return (self[start : start + size] for start in range(0, len(self), size))

    def sample(self, size: int) -> "Rows":
        """`size` random rows, or all of them if there are no more."""
        if len(self) <= size:
            return self
        if len(self) > 20 * size:  # repeats are rare then, and cheaper than a permutation
            return self[torch.randint(len(self), (size,))]
        return self[torch.randperm(len(self))[:size]]

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of the model and the guide."""
        return {"w": self.w, "y": self.y, "z": self.z, "error": self.error, **self.known}
