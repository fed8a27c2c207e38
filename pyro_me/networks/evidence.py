"""Choosing a kernel's hyperparameters by how well they explain the data."""

from collections.abc import Callable

import torch
from torch import Tensor

from pyro_me.core.search import minimise
from pyro_me.networks.kernel import Kernel

EVALUATIONS = 8
REACH = 0.6  # in prior sds: the normal that stands for the likelihood holds only near the curve


class Evidence:
    """The likelihood of the hyperparameters, with f at the inducing points, u, integrated out.

    The data's log likelihood is taken to be `natural·u - u·information·u / 2`. They then act
    like observations `seen = factor.T @ u + N(0, I)`, one for each direction that they inform.

    Args:
        gram: From one vector of hyperparameters to the prior covariance of u.
        inputs: The kernel's number of inputs.
        information: `(points, points)`, in float64.
        natural: `(points,)`.
        hidden: See `Kernel.penalty`.
    """

    def __init__(
        self,
        gram: Callable[[Tensor], Tensor],
        inputs: int,
        information: Tensor,
        natural: Tensor,
        hidden: float,
    ) -> None:
        self.gram, self.inputs, self.hidden = gram, inputs, hidden
        sizes, directions = torch.linalg.eigh(information)
        kept = sizes > 1e-3
        self.factor = directions[:, kept] * sizes[kept].sqrt()
        self.seen = (natural @ directions[:, kept] / sizes[kept].sqrt())[:, None]

    def negative_log_posterior(self, hyperparameters: Tensor) -> Tensor:
        """Minus the log posterior of the hyperparameters, up to a constant."""
        gram, penalty = (
            self.gram(hyperparameters),
            Kernel(hyperparameters, self.inputs).penalty(self.hidden),
        )
        with torch.no_grad():
            covariance = self.factor.T @ gram @ self.factor
            covariance.diagonal().add_(1)
            root, failed = torch.linalg.cholesky_ex(covariance)
            white = torch.linalg.solve_triangular(root, self.seen, upper=False)
            misfit = torch.inf if failed else white.square().sum() / 2 + root.diagonal().log().sum()
            if not gram.requires_grad:
                return misfit + penalty
            # The gradient by hand, which is three times as fast as through the factorisation.
            design = torch.linalg.solve_triangular(root, self.factor.T, upper=False)
            fitted = design.T @ white
            slope = (design.T @ design - fitted @ fitted.T) / 2
        return misfit + penalty + ((gram - gram.detach()) * slope).sum()

    def climb(self, start: Tensor) -> tuple[Tensor, float]:
        """Hyperparameters a few steps nearer to a mode of the posterior, and what they gain."""
        found, least = minimise(
            self.negative_log_posterior, start, evaluations=EVALUATIONS, reach=REACH
        )
        return found, float(self.negative_log_posterior(start)) - least
