"""The penalty on a network's weights."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

WEIGHT_PENALTY = 0.1  # what multiplies the sum of the squared weights, unless the data choose
_KNEE, _ROUNDED = 1 / 3, 1e-4  # the weight beyond which the sparse penalty eases; its tip, squared


def first_layer(network: nn.Module) -> Tensor | None:
    """The first matrix among its learned weights, which is taken to be the one on its inputs."""
    return next((p for p in network.parameters() if p.dim() == 2 and p.requires_grad), None)


def low_rank(weights: Tensor) -> Tensor:
    """Σ log(1 + singular value), of `(..., units, inputs)`. It favours few directions of x."""
    weights = weights if weights.shape[-2] < weights.shape[-1] else weights.mT
    return (torch.linalg.eigvalsh(weights @ weights.mT).relu() + _ROUNDED).sqrt().log1p().sum(-1)


def sparse(weights: Tensor) -> Tensor:
    """Σ log(1 + 3 |weight|) / 3. It favours units that take few inputs."""
    return _KNEE * ((weights.square() + _ROUNDED).sqrt() / _KNEE).log1p().sum((-2, -1))


class WeightPenalty(NamedTuple):
    """What multiplies the sum of all squared weights, and `low_rank` and `sparse` of the first.

    The last two level off, so they remove small weights and hardly shrink large ones. `me.train`
    chooses one on held-out rows, for a network with many inputs that has none.

    Example:
        >>> from pyro_me.networks import MLP
        >>> WeightPenalty(ridge=0.5).attach(network := MLP(30))
        >>> WeightPenalty.of(network).ridge
        0.5
    """

    ridge: float = WEIGHT_PENALTY
    low_rank: float = 0.0
    sparse: float = 0.0

    def __call__(self, network: nn.Module) -> Tensor:
        total, first = torch.zeros(()), first_layer(network)
        if self.ridge:
            total = self.ridge * sum((each.square().sum() for each in network.parameters()), total)
        if first is not None and self.low_rank:
            total = total + self.low_rank * low_rank(first)
        if first is not None and self.sparse:
            total = total + self.sparse * sparse(first)
        return total

    @staticmethod
    def of(network: nn.Module) -> "WeightPenalty | None":
        """The one that was given or chosen for a network, if any has been."""
        return vars(network).get("_weight_penalty")

    def attach(self, network: nn.Module) -> None:
        """Make it the network's. It goes with a copy, and is no part of a `state_dict`."""
        vars(network)["_weight_penalty"] = self

    @property
    def of_bands(self) -> float:
        """The `ridge` that a posterior takes, which leaves out the terms on the first layer.

        Their curvature would hold a removed weight at zero, as if that were known to be right. A
        strong ridge beside them only keeps the later layers from evading them, so it goes too.
        """
        return min(self.ridge, WEIGHT_PENALTY) if self.low_rank or self.sparse else self.ridge

    def __str__(self) -> str:
        kind = "few directions" if self.low_rank else "few inputs a unit" if self.sparse else ""
        ridge = f"{self.ridge:.2g} on the squared weights"
        return f"{self.low_rank + self.sparse:.3g} for {kind}, and {ridge}" if kind else ridge


@contextmanager
def ridge_only(networks: Iterable[nn.Module]) -> Iterator[None]:
    """Inside, each network's penalty is its `of_bands`."""
    before = {each: penalty for each in networks if (penalty := WeightPenalty.of(each))}
    try:
        for network, penalty in before.items():
            WeightPenalty(penalty.of_bands).attach(network)
        yield
    finally:
        for network, penalty in before.items():
            penalty.attach(network)
