"""The base of our own distributions of x."""

from copy import copy
from typing import Any, Self

import torch
from pyro.distributions import TorchDistribution


def check_columns(x: torch.Tensor, dim: int) -> None:
    """Refuse an x that would be broadcast or reshaped into `dim` columns."""
    if x.shape[-1:] != (dim,):
        raise ValueError(
            f"x has shape {tuple(x.shape)}, but this prior has dim={dim}: "
            "give x a last axis of that length."
        )


class VectorLaw(TorchDistribution):
    """A law of `(dim,)` vectors whose parameters are shared by the batch or broadcast against it.

    Expanding only relabels the batch shape, so plates of particles cost nothing. Values are
    never validated: outside the support the density is zero, which is not an error.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, dim: int, per_row: torch.Tensor | None = None) -> None:
        batch_shape = torch.Size() if per_row is None else per_row.shape[:-1]
        super().__init__(batch_shape, torch.Size([dim]), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        expanded = copy(self)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        check_columns(value, self.event_shape[0])
        log_density = self._log_density(value)
        return torch.broadcast_tensors(log_density, value.new_empty(()).expand(self.batch_shape))[0]

    def _log_density(self, value: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError
