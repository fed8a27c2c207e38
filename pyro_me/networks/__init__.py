"""Regression functions: modules that map `(..., inputs)` to `(..., 1)`."""

from collections.abc import Callable
from copy import deepcopy

import torch
from torch import nn

from pyro_me.core.checks import look_up
from pyro_me.networks.gaussian_process import GaussianProcess
from pyro_me.networks.linear import Linear
from pyro_me.networks.mlp import MLP
from pyro_me.networks.monotone import Monotone
from pyro_me.networks.parametric import Parametric
from pyro_me.networks.penalty import WeightPenalty
from pyro_me.networks.varying import VaryingGaussianProcess

__all__ = [
    "MLP",
    "GaussianProcess",
    "Linear",
    "Monotone",
    "VaryingGaussianProcess",
    "WeightPenalty",
]

NAMED: dict[str, Callable[[int], nn.Module]] = {
    "gaussian_process": GaussianProcess,
    "radial": GaussianProcess,
    "linear": Linear,
    "mlp": MLP,
}
_OWN_UNITS = (
    "For a formula in your own units, use function=me.Parametric(lambda x, a, b: a * x**b, a=1.0, "
    "b=2.0), with a starting value or a prior for each parameter."
)


def resolve(function: str | nn.Module, inputs: int) -> nn.Module:
    """A fresh network of `inputs` columns, from a name or a module (which is copied and tried)."""
    if isinstance(function, Parametric):  # which can be tried only on the data
        return deepcopy(function).to("cpu", torch.get_default_dtype())
    if callable(function) and not isinstance(function, nn.Module | type):
        raise TypeError(f"function is a bare function, with nothing to fit. {_OWN_UNITS}")
    if not isinstance(function, nn.Module):
        return look_up("function", function, NAMED, "a me.Parametric or a torch.nn.Module")(inputs)
    network = deepcopy(function).to("cpu", torch.get_default_dtype())
    wanted = f"function must map a tensor of shape (points, {inputs}) to (points, 1) or (points,)"
    try:
        with torch.no_grad():
            # A prime number of points, so that a wrong width cannot be reshaped to fit.
            values = network(torch.randn(23, inputs))
            shape = tuple(values.shape)
    except (RuntimeError, TypeError, AttributeError, IndexError, ValueError) as cause:
        raise ValueError(f"{wanted}, but failed on one: {cause}. {_OWN_UNITS}") from cause
    if shape not in ((23,), (23, 1)):
        raise ValueError(f"{wanted}, but turned 23 points into shape {shape}.")
    if not values.isfinite().all():
        raise ValueError(
            "function gives NaN or infinity: a module is given standardised inputs, of which about "
            f"half are negative, and must give the standardised mean of y. {_OWN_UNITS}"
        )
    return network
