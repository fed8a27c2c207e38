"""A model's Gaussian processes as one, for those that see only a vector of its unknowns."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from pyro_me.core.tensors import assign, flatten, positions
from pyro_me.marginal.curvature import inverse_root, positive
from pyro_me.networks.basis import Basis

MISSED = 3.0  # sds of a gradient


def informed(information: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """An estimated information's eigenvalues and eigenvectors, with one more row's worth in it.

    Near a mode, a gradient of many sds comes of a row that the estimate has missed. That row shows
    in dozens of directions, each of which would pass for a sign of a rougher curve.
    """
    sizes, axes = torch.linalg.eigh(information)
    scores = gradient @ axes
    excess = axes @ scores.where(scores.square() > MISSED**2 * sizes, 0.0)
    return torch.linalg.eigh(axes * sizes.relu() @ axes.T + excess.outer(excess) / MISSED**2)


class Kernels:
    """Their weights are a priori standard normal, and give the values u = root @ weights.

    It describes them as they stood when it was made.

    Args:
        bases: The Gaussian processes, of which there may be none.
        tensors: The unknowns.

    Attributes:
        where: The positions of their weights among those.
    """

    def __init__(self, bases: list[Basis], tensors: list[Tensor]) -> None:
        self.bases, self.tensors = bases, tensors
        self.where = positions([each.weights for each in bases], tensors)
        self.weights = flatten(each.weights for each in bases).detach()
        self.root = torch.block_diag(self.weights.diag()[:0, :0], *(b.root() for b in bases))

    def less_priors(self, precision: Tensor) -> Tensor:
        """A precision less the prior of the weights."""
        return precision.index_put((self.where,) * 2, precision.new_tensor(-1.0), accumulate=True)

    def penalty(self) -> float:
        """Minus the log prior of the hyperparameters as they stand."""
        return sum(float(basis.hyperparameter_penalty()) for basis in self.bases)

    def adapt(self, precisions: Tensor, slope: Tensor, early: bool) -> tuple[Tensor, float]:
        """Move each kernel up its evidence, under a normal with this gradient.

        Its precision is the first of `(count, size, size)`. The curves stay as they are.
        With `early`, no kernel may rule out a bend.

        Returns:
            The precisions in the new weights, and the gain in log evidence.
        """
        gain, every = 0.0, torch.arange(len(slope), device=slope.device)
        for basis in self.bases:
            own = positions([basis.weights], self.tensors).to(every)
            weights = basis.weights.detach().double()
            rest, root, unit = every[~torch.isin(every, own)], basis.root(), weights.new_ones(1)
            precision = precisions[0]
            spread = inverse_root(precision[rest][:, rest])  # the others are integrated out
            through = precision[own][:, rest] @ spread
            identity = unit.expand(len(own)).diag()
            information = precision[own][:, own] - through @ through.T - identity
            inverse = torch.linalg.solve_triangular(root, identity, upper=False)
            gradient = (slope[own] - through @ (slope[rest] @ spread) + weights) @ inverse
            sizes, axes = informed(inverse.T @ information @ inverse, gradient)
            information = axes * sizes @ axes.T
            gain += basis.adapt(information, gradient + information @ (root @ weights), early)

            change = torch.eye(len(slope)).to(slope)  # from the new unknowns to the old
            change[own[:, None], own] = inverse @ basis.root()
            new = torch.linalg.solve_triangular(basis.root(), root @ weights[:, None], upper=False)
            assign([basis.weights], new[:, 0])
            prior = torch.zeros_like(slope).index_fill(0, own, 1.0).diag()
            precisions = change.T @ (precisions - prior) @ change + prior
            precisions = torch.stack(
                [positive(p + p.T, torch.ones_like(slope)) / 2 for p in precisions]
            )
            slope = slope.index_add(0, own, weights) @ change
            slope = slope.index_add(0, own, -new[:, 0])
        return precisions, gain

    def _shares(self, hyperparameters: Tensor) -> Iterator[tuple[Basis, Tensor]]:
        sizes = [len(each.hyperparameters) for each in self.bases]
        return zip(self.bases, hyperparameters.split(sizes or [0], 1), strict=False)

    def named(self, hyperparameters: Tensor) -> dict[str, Tensor]:
        """The chief of `(count, size)` hyperparameters, each `(count, ...)`."""
        return {
            f"kernel{f'_{number}' * (number > 1)}.{name}": values
            for number, (basis, share) in enumerate(self._shares(hyperparameters), 1)
            for name, values in basis.named(share).items()
        }

    def hyperparameters(self) -> Tensor:
        """As they stand, in one vector."""
        return torch.cat([self.weights[:0], *(basis.hyperparameters for basis in self.bases)])

    def hyperparameter_moments(self) -> Tensor:
        """Their means and sds under the prior, `(2, size)`, if there are any."""
        return torch.cat([basis.hyperparameter_moments() for basis in self.bases], 1)

    def prior(self, hyperparameters: Tensor) -> tuple[Tensor, Tensor]:
        """The covariances of u, and the log prior, at `(count, size)` hyperparameters."""
        gram = hyperparameters.new_zeros(len(hyperparameters), *self.root.shape)
        log_prior, first = hyperparameters.new_zeros(len(hyperparameters)), 0
        for basis, share in self._shares(hyperparameters):
            own = slice(first, first := first + len(basis.weights))
            gram[:, own, own], penalty = basis.hyperprior(share)
            log_prior -= penalty
        return gram, log_prior

    @contextmanager
    def without_priors(self) -> Iterator[None]:
        """Inside, the model's penalty leaves out the prior of these weights."""
        before = [basis.weight_sd for basis in self.bases]
        try:
            for basis in self.bases:
                basis.weight_sd = math.inf
            yield
        finally:
            for basis, sd in zip(self.bases, before, strict=True):
                basis.weight_sd = sd
