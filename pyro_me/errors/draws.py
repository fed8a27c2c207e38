"""An error law whose size differs from one posterior draw to the next, in a plate of draws."""

import math
from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_me.core.distributions import map_parameters
from pyro_me.core.vector import VectorLaw
from pyro_me.errors.additive import Additive
from pyro_me.errors.base import ErrorLaw


def _flat(noise: Any, draws: tuple[int, ...], shape: torch.Size) -> Any:
    """A distribution whose batch starts `(*draws, rows)`, with one axis for those; or None."""
    (rows, d), lead = shape, len(draws) + 1
    try:
        wide = noise.expand((*draws, rows, *noise.batch_shape[lead:]))
    except (RuntimeError, ValueError):
        return None
    lacks_columns = d > 1 and len(wide.batch_shape + wide.event_shape) == lead

    def flat(value: Tensor) -> Tensor:
        return (
            value.flatten(0, lead - 1)[..., None] if lacks_columns else value.flatten(0, lead - 1)
        )

    return map_parameters(wide, flat)


def unrolled(
    law: ErrorLaw, shape: torch.Size, plates: dict[int, int]
) -> tuple[tuple[int, ...], ErrorLaw]:
    """The sizes of the plates of draws, and the conformed law with a row for each draw and row.

    Arguments that suit a w of this `shape` as they stand are read so, and give no plates.
    """
    rows, d = shape
    draws = tuple(plates.get(dim, 1) for dim in range(min(plates), -1))
    try:
        return (), law.conform(rows, d)
    except ValueError as refusal:
        if draws and type(law) is Additive and (noise := _flat(law.distribution, draws, shape)):
            return draws, Additive(noise).conform(math.prod(draws) * rows, d)
        arguments = {}
        for name, (value, axes) in law.arguments().items():
            value = torch.as_tensor(value)
            if value.dim() == len(draws) + 1 and value.shape[:-1] == draws:
                value = value[(..., *[None] * axes)]  # one number for all the columns
            elif value.shape == (rows,):
                value = value[:, None]
            try:
                arguments[name] = value.expand(*draws, rows, *[d] * axes).flatten(0, len(draws))
            except RuntimeError:
                raise refusal from None
        if not (draws and arguments):
            raise
    return draws, law.with_arguments(arguments).conform(math.prod(draws) * rows, d)


class ForEachDraw(VectorLaw):
    """`law(centre)` with the batch shape `(*draws, rows)`, for a law from `unrolled`."""

    support = constraints.real_vector

    def __init__(self, law: ErrorLaw, centre: Tensor, draws: tuple[int, ...]) -> None:
        centre = centre.expand(*draws, *centre.shape[-2:])
        self.unrolled = law(centre.flatten(0, -2))
        super().__init__(centre.shape[-1], centre)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.unrolled.sample(sample_shape).reshape(self.shape(sample_shape))

    def _log_density(self, value: Tensor) -> Tensor:
        return self.unrolled.log_prob(value.expand(self.shape()).flatten(0, -2)).view(
            self.batch_shape
        )
