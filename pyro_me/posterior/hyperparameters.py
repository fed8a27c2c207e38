"""Metropolis moves of the kernels' hyperparameters, under their evidence in a `Surrogate`."""

import torch
from torch import Tensor

from pyro_me.marginal.curvature import inverse_root
from pyro_me.posterior.hamiltonian import Streams
from pyro_me.posterior.surrogate import Surrogate


class Walk:
    """A random walk, shaped by the Fisher information at some `(count, size)` states."""

    def __init__(self, surrogate: Surrogate, states: Tensor) -> None:
        self.surrogate = surrogate
        precision = torch.stack([surrogate.hyperparameter_precision(h) for h in states]).mean(0)
        # The chief ones come last, so that a step in them alone leaves the others where they are.
        self.chief = surrogate.kernels.chief()
        order = self.chief.int().argsort(stable=True)
        back = order.argsort()
        self.root = inverse_root(precision[order][:, order])[back][:, back]

    def _steps(self, like: Tensor, streams: Streams) -> Tensor:
        """Each is in a few of the chief directions, which are far from normal, or in all."""
        chance, in_all = (
            streams.uniform(like).where(self.chief, 2.0),
            streams.uniform(like[:, :1]) < 0.35,
        )
        moved = in_all | (chance <= chance.amin(1, keepdim=True).clamp(min=0.4))
        length = (0.8 + 2.7 * streams.uniform(like[:, :1])) / moved.sum(1, keepdim=True).sqrt()
        return (moved * length * streams.normal(like)) @ self.root.T

    def moved(
        self, states: Tensor, level: Tensor, moves: int, streams: Streams
    ) -> tuple[Tensor, Tensor]:
        """The states after so many reversible moves, and their log evidence, which was `level`."""
        for _ in range(moves):
            tried = states + self._steps(states, streams)
            tried_level = self.surrogate.log_evidence(tried)
            taken = streams.accepted(tried_level - level)
            states, level = tried.where(taken[:, None], states), tried_level.where(taken, level)
        return states, level
