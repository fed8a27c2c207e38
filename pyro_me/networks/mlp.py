"""The multilayer perceptron."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor, nn

from pyro_me.core.checks import count, look_up
from pyro_me.core.part import standardised, units_of
from pyro_me.networks.base import Network
from pyro_me.networks.penalty import WEIGHT_PENALTY, WeightPenalty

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


class MLP(Network):
    """A fully connected network with a linear last layer.

    In your own model it takes and gives values in your units: `me.train` standardises both ends of
    one that is still as it was made, and chooses its penalty as `me.fit` does.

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
        super().__init__(inputs)
        if not isinstance(hidden, Iterable):
            raise TypeError(f"hidden must list a width a layer, such as (32, 32), not {hidden!r}.")
        self.hidden = tuple(count("each width in hidden", width) for width in hidden)
        self.outputs = count("outputs", outputs)
        self.activation = activation
        self._activate = look_up("activation", activation, _ACTIVATIONS)
        widths = (self.inputs, *self.hidden, self.outputs)
        layers = [nn.Linear(before, after) for before, after in pairwise(widths)]
        with torch.no_grad():
            layers[0].weight *= _FIRST_GAIN.get(activation, 1.0)
        self.layers = nn.ModuleList(layers)
        self._first_weights = layers[0].weight.detach().clone()

    def forward(self, x: Tensor) -> Tensor:
        """Map `(..., inputs)` to `(..., outputs)`."""
        *inner, last = self.layers
        x = standardised(x, self.input_units)
        for layer in inner:
            x = self._activate(layer(x))
        return self._in_output_units(last(x))

    @property
    def fresh(self) -> bool:
        now = next(self.parameters())
        return not self.started and torch.equal(now, self._first_weights.to(now))

    def prepare(self, x: Tensor, margin: Tensor, error_sd: Tensor | float = 0.0) -> None:
        self.input_units = None if self.standard else units_of(x)

    def penalty(self) -> Tensor:
        # Without units of its own, nothing says how large a weight should be.
        usual = WeightPenalty(0.0 if self.output_units is None else WEIGHT_PENALTY)
        return (WeightPenalty.of(self) or usual)(self)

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
