"""Regression functions that are straight lines."""

import math

from torch import Tensor, nn

from pyro_me.core.checks import count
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


class Effects(Basis):
    """z · weights: the linear effects of standardised exact covariates."""

    weight_sd = COEFFICIENT_SD

    def __init__(self, inputs: int) -> None:
        super().__init__(inputs, inputs)

    def features(self, x: Tensor) -> Tensor:
        return x
