"""A posterior as draws: what every table, band, export and saved file reads."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

METHODS = ("auto", "laplace", "sampled")
DRAWS, WIDE_DRAWS, WIDE = 4000, 2000, 100  # fewer are kept of a model with many numbers


def draw_count(size: int) -> int:
    """How many draws are made of so many numbers, where draws are cheap."""
    return DRAWS if size <= WIDE else WIDE_DRAWS


def standard_normals(count: int, size: int) -> Tensor:
    """`(count, size)` in opposite pairs, with exactly unit covariance if there are enough."""
    half = torch.randn(count // 2, size, dtype=torch.float64)
    if 3 * size <= len(half):
        axes, scales = torch.linalg.qr(half)
        half = axes * scales.diagonal().sign() * len(half) ** 0.5
    return torch.cat([half, -half])


@dataclass(frozen=True, eq=False)
class Posterior:
    """Equally weighted draws of a model's shared unknowns.

    Attributes:
        deviations: `(draws, size)`, from where `target.tensors` stand. They are in float64, and
            rounded as a file holds them.
        method: How they were found, in a few words.
        problems: Why they may not be trusted, each with its remedy.
        chains: If they are Markov chains for ArviZ, how many: they come one after another.
        hyperparameters: The kernels', by name, each `(draws, ...)`, if the chains hold them.
        diverging: `(draws,)`, for such chains.
        earlier: Whether they came in a file of format 3 or before, which gives the numbers that it
            gave: a model's estimates are means, and prediction intervals hold sigma.
        unlearned: A variance of the network's output that the draws leave out, and bands add.
    """

    deviations: Tensor
    method: str
    problems: tuple[str, ...] = ()
    chains: int = 0
    hyperparameters: dict[str, Tensor] = field(default_factory=dict)
    diverging: Tensor | None = None
    earlier: bool = False
    unlearned: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "deviations", self.deviations.float().double())

    def picked(self, count: int) -> Tensor:
        """The positions of `count` random draws, with no repeat until all have been taken."""
        rounds = -(-count // len(self.deviations))
        return torch.cat([torch.randperm(len(self.deviations)) for _ in range(rounds)])[:count]

    def thinned(self, count: int) -> Tensor:
        """The positions of at most `count` evenly spaced draws of each chain, `(chains, draws)`."""
        each = torch.arange(len(self.deviations)).view(self.chains, -1)
        return each[
            :, torch.linspace(0, each.shape[1] - 1, min(count, each.shape[1])).round().long()
        ]

    @cached_property
    def root(self) -> Tensor:
        """S with S Sᵀ the covariance, `(size, at most size)`."""
        centred = self.deviations - self.deviations.mean(0)
        return torch.linalg.qr(centred, mode="r").R.T / len(centred) ** 0.5
