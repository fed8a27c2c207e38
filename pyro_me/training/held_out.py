"""The rows that judge a network's penalty and its stopping point, and train it only at the end."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me.guides import AutoEncoder
from pyro_me.marginal.target import Target

SHARE, MOST_ROWS, FEWEST_UNITS = 0.2, 4000, 8


class HeldOut(NamedTuple):
    """The positions of those `units`, and of the `rest`, in a random order."""

    units: Tensor
    rest: Tensor

    @classmethod
    def of(cls, target: Target) -> "HeldOut | None":
        """None without a network, or if some rows cannot be fitted and others judged."""
        program, amortised = target.program, isinstance(target.guide, AutoEncoder)
        size = min(int(SHARE * program.count), program.worth(MOST_ROWS))
        if not (target.unknowns.networks and amortised and program.divisible):
            return None
        order = torch.randperm(program.count)
        return cls(order[:size], order[size:]) if size >= FEWEST_UNITS else None


def gain(new: Tensor, old: Tensor) -> float:
    """The mean rise in the units' log likelihoods, in its standard errors."""
    changes = (new - old).double().nan_to_num(0.0, 1e6, -1e6)
    return float((changes.mean() / changes.std() * len(changes) ** 0.5).nan_to_num(0.0))
