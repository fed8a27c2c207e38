"""The straight-line regression function."""

from typing import Any

import torch
from torch import Tensor, nn

from pyro_me.model.naming import count
from pyro_me.model.part import Part


class Linear(Part):
    """The affine map `x @ weight.T + bias`, which starts at zero.

    Args:
        inputs: The number of columns of x. `weight` is `(1, inputs)` and `bias` is `(1,)`.

    Example:
        >>> Linear(2)(torch.ones(5, 2)).shape
        torch.Size([5, 1])
    """

    def __init__(self, inputs: int = 1) -> None:
        super().__init__()
        self.inputs = count("inputs", inputs)
        self.weight = nn.Parameter(torch.zeros(1, self.inputs))
        self.bias = nn.Parameter(torch.zeros(1))

    def forward(self, x: Tensor) -> Tensor:
        """Map `(..., inputs)` to `(..., 1)`."""
        return nn.functional.linear(x, self.weight, self.bias)

    def options(self) -> dict[str, Any]:
        return {"inputs": self.inputs}
