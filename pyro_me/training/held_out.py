"""The rows that judge a network's penalty and its stopping point, and train it only at the end."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me.data.options import FEW_COLUMNS
from pyro_me.guides import AutoEncoder
from pyro_me.marginal.target import Target
from pyro_me.networks.penalty import first_layer

SHARE, MOST_ROWS, FEWEST_UNITS = 0.2, 4000, 8


class HeldOut(NamedTuple):
    """The positions of those `units`, and of the `rest`, in a random order."""

    units: Tensor
    rest: Tensor

    @classmethod
    def of(cls, target: Target) -> "HeldOut | None":
        """None without a network of many inputs, or if the rows cannot be parted.

        With few inputs the usual penalty does better. A fine curve gains too slowly for a fifth of
        the rows to show it, and they would stop it early.
        """
        program, amortised = target.program, isinstance(target.guide, AutoEncoder)
        size = min(int(SHARE * program.count), program.worth(MOST_ROWS))
        firsts = (first_layer(network) for network in target.unknowns.networks)
        many = any(first is not None and first.shape[1] > FEW_COLUMNS for first in firsts)
        if not (many and amortised and program.divisible):
            return None
        order = torch.randperm(program.count)
        return cls(order[:size], order[size:]) if size >= FEWEST_UNITS else None


def gain(new: Tensor, old: Tensor) -> float:
    """The mean rise in the units' log likelihoods, in its standard errors."""
    changes = (new - old).double().nan_to_num(0.0, 1e6, -1e6)
    return float((changes.mean() / changes.std() * len(changes) ** 0.5).nan_to_num(0.0))
