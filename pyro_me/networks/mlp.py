"""The multilayer perceptron."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor, nn

from pyro_me.core.checks import count, look_up
from pyro_me.core.part import Part

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "silu": nn.functional.silu,
    "relu": torch.relu,
    "tanh": torch.tanh,
    "sine": torch.sin,
}
# A sine is nearly linear over standardised inputs unless it starts at higher frequencies.
_FIRST_GAIN = {"sine": 4.0}


def squared_norm(module: nn.Module) -> Tensor:
    """The sum of the squares of all of a module's parameters."""
    return torch.stack([parameter.square().sum() for parameter in module.parameters()]).sum()


class MLP(Part):
    """A fully connected network with a linear last layer.

    Args:
        inputs: The number of columns of x.
        hidden: The width of each hidden layer.
        activation: `"silu"`, `"relu"`, `"tanh"` or `"sine"`.
        outputs: The number of columns of the result.

    Example:
        >>> MLP(2, hidden=(8, 8), activation="tanh")(torch.ones(5, 2)).shape
        torch.Size([5, 1])
    """

    def __init__(
        self,
        inputs: int = 1,
        hidden: Iterable[int] = (32, 32, 32),
        activation: str = "silu",
        outputs: int = 1,
    ) -> None:
        super().__init__()
        if not isinstance(hidden, Iterable):
            raise TypeError(f"hidden must list a width a layer, such as (32, 32), not {hidden!r}.")
        self.inputs = count("inputs", inputs)
        self.hidden = tuple(count("each width in hidden", width) for width in hidden)
        self.outputs = count("outputs", outputs)
        self.activation = activation
        self._activate = look_up("activation", activation, _ACTIVATIONS)
        widths = (self.inputs, *self.hidden, self.outputs)
        layers = [nn.Linear(before, after) for before, after in pairwise(widths)]
        with torch.no_grad():
            layers[0].weight *= _FIRST_GAIN.get(activation, 1.0)
        self.layers = nn.ModuleList(layers)

    def forward(self, x: Tensor) -> Tensor:
        """Map `(..., inputs)` to `(..., outputs)`."""
        *inner, last = self.layers
        for layer in inner:
            x = self._activate(layer(x))
        return last(x)

    def zeroed(self) -> Self:
        """Zero the last layer, so that a network which learns a correction starts at none."""
        for parameter in self.layers[-1].parameters():
            nn.init.zeros_(parameter)
        return self

    def options(self) -> dict[str, Any]:
        return {
            "inputs": self.inputs,
            "hidden": list(self.hidden),
            "activation": self.activation,
            "outputs": self.outputs,
        }
