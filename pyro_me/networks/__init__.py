"""Regression functions: modules that map `(..., inputs)` to `(..., 1)`."""

from pyro_me.networks.linear import Linear
from pyro_me.networks.mlp import MLP

__all__ = ["MLP", "Linear"]
