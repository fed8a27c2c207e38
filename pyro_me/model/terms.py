"""The terms whose sum is a regression's predictor."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from pyro_me.networks.linear import Effects, UncentredEffects
from pyro_me.networks.parametric import Parametric

NETWORK, EFFECTS = "network", "effects"


@dataclass(frozen=True)
class ModelTerm:
    """A function of some of a row's values. It has no parameters: the model holds the function.

    x is `(..., rows, d)`, and z is `(rows, q)`, or `(q,)` for all the rows alike.

    Attributes:
        name: The model's attribute that holds the function.
        noisy: Whether it depends on x, and so is worked out for each particle.
        exact: The columns of z that follow those of x among its inputs; None is all of them.
    """

    name: str
    noisy: bool = True
    exact: tuple[int, ...] | None = ()

    def inputs(self, x: Tensor, z: Tensor) -> Tensor:
        """What the function takes: `(..., rows, inputs)` if `noisy`, and else shaped like z."""
        if self.exact == ():
            return x
        z = z if self.exact is None else z[..., list(self.exact)]
        return torch.cat([x, z.expand(*x.shape[:-1], -1)], -1) if self.noisy else z

    def uses(self, d: int, q: int) -> set[int]:
        """Which it depends on, of the d columns of x and then the q of z."""
        exact = range(q) if self.exact is None else self.exact
        return {*range(d * self.noisy), *(d + j for j in exact)}

    def multiplier(self, x: Tensor, z: Tensor) -> Tensor | float:
        """What the function's output is multiplied by."""
        return 1.0

    def value(self, function: nn.Module, x: Tensor, z: Tensor) -> Tensor:
        """Its share of the predictor, which broadcasts to `(..., rows)`."""
        inputs = self.inputs(x, z)
        return function(inputs.reshape(-1, inputs.shape[-1])).reshape(inputs.shape[:-1])


def partially_linear(
    network: nn.Module, q: int, z_inside: bool = False, by: tuple[int, ...] = ()
) -> dict[ModelTerm, nn.Module]:
    """network(x) + z · coefficients, for q columns of z.

    With `z_inside` the network takes z after x, in place of those coefficients. The columns `by`
    are both inputs and linear terms.
    """
    if z_inside or not q:
        return {ModelTerm(NETWORK, exact=None if z_inside else ()): network}
    effects = UncentredEffects if isinstance(network, Parametric) else Effects
    return {
        ModelTerm(NETWORK, exact=by): network,
        ModelTerm(EFFECTS, noisy=False, exact=None): effects(q),
    }
