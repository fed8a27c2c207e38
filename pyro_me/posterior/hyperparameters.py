"""Metropolis moves of the kernels' hyperparameters, under their evidence in a `Surrogate`."""

import torch
from torch import Tensor

from pyro_me.marginal.curvature import inverse_root
from pyro_me.posterior.hamiltonian import accepted
from pyro_me.posterior.surrogate import Surrogate


class Walk:
    """A random walk whose steps are shaped by the Fisher information at some `(count, size)` states."""

    def __init__(self, surrogate: Surrogate, states: Tensor) -> None:
        self.surrogate = surrogate
        precisions = [surrogate.hyperparameter_precision(each) for each in states]
        self.root = inverse_root(torch.stack(precisions).mean(0))

    def _steps(self, count: int) -> Tensor:
        noise = self.root.new_empty(count, len(self.root)).normal_()
        chance, share = torch.rand_like(noise), torch.rand_like(noise[:, :1])
        moved = chance <= share.maximum(chance.amin(1, keepdim=True))
        length = (0.7 + 2.5 * torch.rand_like(share)) / moved.sum(1, keepdim=True).sqrt()
        return (moved * length * noise) @ self.root.T

    def moved(self, states: Tensor, level: Tensor, moves: int) -> tuple[Tensor, Tensor]:
        """The states after so many reversible moves, and their log evidence, which was `level`."""
        for _ in range(moves):
            tried = states + self._steps(len(states))
            tried_level = self.surrogate.log_evidence(tried)
            taken = accepted(tried_level - level)
            states, level = tried.where(taken[:, None], states), tried_level.where(taken, level)
        return states, level
