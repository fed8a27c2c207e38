"""Metropolis moves of the kernels' hyperparameters, under their evidence in a `Surrogate`."""

import torch
from torch import Tensor

from pyro_me.marginal.curvature import inverse_root
from pyro_me.posterior.hamiltonian import Dice
from pyro_me.posterior.surrogate import Surrogate


class Walk:
    """A random walk whose steps are shaped by the Fisher information at some `(count, size)` states."""

    def __init__(self, surrogate: Surrogate, states: Tensor) -> None:
        self.surrogate = surrogate
        precisions = [surrogate.hyperparameter_precision(each) for each in states]
        self.root = inverse_root(torch.stack(precisions).mean(0))

    def _steps(self, like: Tensor, dice: Dice) -> Tensor:
        """Each is in a random share of the directions, as some are far from normal."""
        chance, share = dice.uniform(like), dice.uniform(like[:, :1])
        moved = chance <= share.maximum(chance.amin(1, keepdim=True))
        length = (0.7 + 2.5 * dice.uniform(share)) / moved.sum(1, keepdim=True).sqrt()
        return (moved * length * dice.normal(like)) @ self.root.T

    def moved(self, states: Tensor, level: Tensor, moves: int, dice: Dice) -> tuple[Tensor, Tensor]:
        """The states after so many reversible moves, and their log evidence, which was `level`."""
        for _ in range(moves):
            tried = states + self._steps(states, dice)
            tried_level = self.surrogate.log_evidence(tried)
            taken = dice.accepted(tried_level - level)
            states, level = tried.where(taken[:, None], states), tried_level.where(taken, level)
        return states, level
