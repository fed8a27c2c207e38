"""A trained model with its posterior: the one source of draws."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.core.tensors import flatten
from pyro_me.data.model_arguments import Labels
from pyro_me.marginal.curvature import inverse_root
from pyro_me.marginal.target import Target
from pyro_me.posterior.draws import Draws
from pyro_me.posterior.laplace import MOST_PARAMETERS, Laplace
from pyro_me.posterior.narrowing import narrowed
from pyro_me.training.loop import History
from pyro_me.training.plan import Plan


@dataclass(eq=False)
class Solution:
    """The posterior of a model's shared unknowns, worked out when first needed.

    Attributes:
        target: The trained model and guide.
        seed: Fixes the simulations behind the posterior.
        precision: Training's, of `target.plain`. If those are all the unknowns, it is the answer.
        hold_parameters: Whether to draw only the global sites, from the guide.
    """

    target: Target
    seed: int
    precision: Tensor | None = None
    hold_parameters: bool = False

    @property
    def _is_plain(self) -> bool:
        return self.precision is not None and len(self.target.plain) == len(self.target.tensors)

    @cached_property
    def laplace(self) -> Laplace:
        """The normal approximation that bands and standard errors rest on."""
        if self._is_plain:
            return Laplace(inverse_root(self.precision))  # type: ignore[arg-type]
        with isolated(self.seed):
            return Laplace.of(self.target)

    @cached_property
    def _drawn_from(self) -> Laplace:
        target, size = self.target, len(flatten(self.target.unknowns.tensors))
        if self._is_plain:
            return self.laplace
        if self.hold_parameters or not size or len(flatten(target.tensors)) > MOST_PARAMETERS:
            root = (
                target.sites.tril().detach().double()
                if target.sites
                else torch.zeros(0, 0).double()
            )
            return Laplace(torch.nn.functional.pad(root, (0, 0, size, 0)))
        with isolated(self.seed):
            return narrowed(self.laplace, target)

    @torch.no_grad()
    def draws(self, count: int) -> Draws:
        """Independent draws, from the global random generator."""
        with self.target.running():
            return Draws.of(self.target, self._drawn_from.draw(count))


@dataclass(frozen=True, eq=False)
class Result:
    """A user's model with its `solution`, how training went, and the `labels` of its data."""

    solution: Solution
    history: History
    plan: Plan
    notes: tuple[str, ...]
    labels: Labels
