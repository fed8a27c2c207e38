"""Features of one or two inputs, worked out once on a grid and then interpolated."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

SIDE = {1: 512, 2: 64}


class Lookup:
    """A grid over the box from `low` to `high`. Points outside take the value at its edge.

    Args:
        features: From `(points, inputs)` to `(points, width)`.
        low: `(inputs,)`.
        high: `(inputs,)`.
    """

    def __init__(self, features: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> None:
        self.inputs = len(low)
        self.side = SIDE[self.inputs]
        self.centre, self.half = (low + high) / 2, (high - low) / 2
        axis = torch.linspace(-1, 1, self.side).to(low)
        # The first input runs fastest, as `grid_sample` has it.
        unit = torch.cartesian_prod(*[axis] * self.inputs).reshape(-1, self.inputs).flip(1)
        self.features = features(self.centre + self.half * unit)

    def _unit(self, t: Tensor) -> Tensor:
        return (t - self.centre) / self.half

    def values(self, t: Tensor, weights: Tensor) -> Tensor:
        """`features(t) @ weights`, for t `(points, inputs)`."""
        image = (self.features @ weights[:, None]).view(1, 1, -1, self.side)
        unit = nn.functional.pad(self._unit(t), (0, 2 - self.inputs))
        return nn.functional.grid_sample(
            image, unit[None, None], padding_mode="border", align_corners=True
        ).view(-1)

    def weighted_features(self, t: Tensor, factors: Tensor) -> Tensor:
        """Σₖ factors[k, i] · features(t[k, i]), shaped `(rows, width)`."""
        position = ((self._unit(t) + 1) * ((self.side - 1) / 2)).clamp(0, self.side - 1)
        cell = position.floor().clamp(max=self.side - 2)
        index, share = torch.zeros_like(factors, dtype=torch.long), factors
        for axis in range(self.inputs):  # each axis doubles the corners
            stride = self.side**axis
            lower, fraction = cell[..., axis].long() * stride, (position - cell)[..., axis]
            index = torch.stack([index + lower, index + lower + stride])
            share = torch.stack([share * (1 - fraction), share * fraction])
        index, share = (each.flatten(0, -2).T.contiguous() for each in (index, share))
        return nn.functional.embedding_bag(
            index, self.features, per_sample_weights=share, mode="sum"
        )
