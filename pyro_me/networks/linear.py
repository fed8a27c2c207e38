"""Regression functions that are straight lines."""

import math

import torch
from torch import Tensor, nn

from pyro_me.core.checks import count
from pyro_me.core.part import Part
from pyro_me.networks.basis import COEFFICIENT_SD, Basis


class Linear(Basis):
    """An affine map, which starts at zero. Its `weights` are the slopes, then the intercept.

    In your own model they are in your units, and have no prior.

    Args:
        inputs: The number of columns of x.

    Example:
        >>> import torch
        >>> Linear(2)(torch.ones(5, 2)).shape
        torch.Size([5, 1])
    """

    weight_sd = math.inf

    def __init__(self, inputs: int = 1) -> None:
        super().__init__(inputs, count("inputs", inputs) + 1)

    def features(self, x: Tensor) -> Tensor:
        return nn.functional.pad(x, (0, 1), value=1.0)

    def reported(self) -> dict[str, Tensor]:
        return {"intercept": self.weights[-1], "slope": self.weights[:-1].squeeze(0)}


class Effects(Basis):
    """z · weights: the linear effects of standardised exact covariates."""

    weight_sd = COEFFICIENT_SD

    def __init__(self, inputs: int) -> None:
        super().__init__(inputs, inputs)

    def features(self, x: Tensor) -> Tensor:
        return x


class UncentredEffects(Part):
    """(z - origin) · weights, beside a curve that has no free level to take up the mean of z.

    It is no `Basis`, so that its weights take Newton steps together with the curve's parameters.
    """

    origin: Tensor

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(inputs))
        self.register_buffer("origin", torch.zeros(inputs))

    def features(self, z: Tensor) -> Tensor:
        """What the weights multiply."""
        return z - self.origin.to(z.dtype)

    def forward(self, z: Tensor) -> Tensor:
        """Map `(..., inputs)` to `(..., 1)`."""
        return self.features(z) @ self.weights.to(z.dtype)[:, None]

    def penalty(self) -> Tensor:
        return self.weights.square().sum() / (2 * COEFFICIENT_SD**2)
