"""Regression functions: modules that map `(..., inputs)` to `(..., 1)`."""

from collections.abc import Callable
from copy import deepcopy

import torch
from torch import nn

from pyro_me.core.checks import look_up
from pyro_me.networks.gaussian_process import GaussianProcess
from pyro_me.networks.linear import Linear
from pyro_me.networks.mlp import MLP

__all__ = ["MLP", "GaussianProcess", "Linear"]

NAMED: dict[str, Callable[[int], nn.Module]] = {
    "gaussian_process": GaussianProcess,
    "radial": GaussianProcess,
    "linear": Linear,
    "mlp": MLP,
}


def resolve(function: str | nn.Module, inputs: int) -> nn.Module:
    """A fresh network of `inputs` columns, from a name or a module (which is copied and tried)."""
    if not isinstance(function, nn.Module):
        return look_up("function", function, NAMED, "a torch.nn.Module")(inputs)
    network = deepcopy(function).to("cpu", torch.get_default_dtype())
    wanted = f"function must map a tensor of shape (points, {inputs}) to (points, 1) or (points,)"
    try:
        with torch.no_grad():
            # A prime number of points, so that a wrong width cannot be reshaped to fit.
            shape = tuple(network(torch.randn(23, inputs)).shape)
    except (RuntimeError, TypeError, AttributeError, IndexError, ValueError) as cause:
        raise ValueError(f"{wanted}, but failed on one: {cause}") from cause
    if shape not in ((23,), (23, 1)):
        raise ValueError(f"{wanted}, but turned 23 points into shape {shape}.")
    return network
