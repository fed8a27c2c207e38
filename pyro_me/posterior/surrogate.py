"""The posterior under a normal likelihood, in which the kernels' hyperparameters keep their place.

Given hyperparameters h it is normal, with a mean m(h) and a root S(h) in closed form, and so is the
evidence for h. It is the mixture over kernels that a curve's posterior begins as,
and it gives a sampler its coordinates: ε in m(h) + S(h) ε is nearly standard normal whatever h is.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me.marginal.curvature import cholesky, inverse_root, positive
from pyro_me.marginal.kernels import Kernels, informed

LEAST_INFORMATION = 0.01  # on any direction of a curve in standard units; it keeps roots finite
NUDGE = 1e-3


def _solved(root: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, right, upper=False)


class Surrogate:
    """exp(natural·d - d·precision·d / 2) times the kernels' priors, for deviations d.

    Args:
        kernels: The Gaussian processes.
        precision: Of the likelihood and of every prior but theirs, `(size, size)`.
        natural: `(size,)`, the gradient of the same at no deviation.
    """

    def __init__(self, kernels: Kernels, precision: Tensor, natural: Tensor) -> None:
        self.kernels, self.precision, own = kernels, precision, kernels.where
        rest = torch.arange(len(natural))[~torch.isin(torch.arange(len(natural)), own)]
        # The other unknowns are normal given the weights, and are integrated out first.
        inner = positive(precision[rest][:, rest], torch.full_like(natural[rest], 1e300))
        spread = inverse_root(inner)
        slopes = -spread @ (spread.T @ precision[rest][:, own])
        information = precision[own][:, own] + precision[own][:, rest] @ slopes
        gradient = natural[own] + natural[rest] @ slopes
        inverse = _solved(kernels.root, torch.eye(len(own)).to(natural))
        sizes, axes = informed(inverse.T @ information @ inverse, gradient @ inverse)
        # The best informed directions come first, so that a change of h hardly moves them.
        sizes, axes = sizes.flip(0).clamp(min=LEAST_INFORMATION).sqrt(), axes.flip(1)
        # The data act like observations `seen` = factor.T @ u + N(0, I).
        self.factor, self.fitted = axes * sizes, kernels.root @ kernels.weights @ axes * sizes
        self.seen = self.fitted + gradient @ inverse @ axes / sizes
        # The deviations are offset + basis @ (factor.T @ u - fitted, standard normals).
        self.offset, self.basis = torch.zeros_like(natural), torch.zeros_like(precision)
        self.basis[own, : len(own)] = inverse @ axes / sizes
        self.basis[rest, : len(own)] = slopes @ self.basis[own, : len(own)]
        self.basis[rest, len(own) :], self.offset[rest] = spread, spread @ (natural[rest] @ spread)
        self._inverse, self.peak = torch.linalg.inv(self.basis), torch.zeros_like(natural)
        self.peak[: len(own)] = self.seen - self.fitted

    @classmethod
    def around(cls, draws: Tensor, guess: Tensor) -> "Surrogate":
        """With no kernel: the normal of correlated `(count, size)` draws and a guessed root."""
        centred, trust = draws - draws.mean(0), len(draws) / (len(draws) + 10 * draws.shape[1])
        covariance = (guess @ guess.T).lerp(centred.T @ centred / len(draws), trust)
        precision = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
        return cls(Kernels([], []), precision, precision @ draws.mean(0))

    def white(self, deviations: Tensor) -> Tensor:
        """`(count, size)` deviations as factor.T @ u - fitted, and the others' standard normals."""
        return (deviations - self.offset) @ self._inverse.T

    def _observed(self, hyperparameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The prior covariance of factor.T @ u, the root of that of `seen`, and the evidence."""
        gram, log_prior = self.kernels.prior(hyperparameters)
        prior = self.factor.T @ (gram @ self.factor)
        root, failed = torch.linalg.cholesky_ex(prior + torch.ones_like(self.seen).diag())
        misfit = _solved(root, self.seen[:, None]).square().sum((1, 2)) / 2
        evidence = log_prior - misfit - root.diagonal(dim1=1, dim2=2).log().sum(1)
        return prior, root, evidence.masked_fill((failed > 0) | evidence.isnan(), -math.inf)

    def log_evidence(self, hyperparameters: Tensor) -> Tensor:
        """The log posterior of `(count, size)` hyperparameters, up to a constant."""
        return self._observed(hyperparameters)[2]

    def hyperparameter_precision(self, hyperparameters: Tensor, caution: float) -> Tensor:
        """The prior's, plus the Fisher information at `(size,)` hyperparameters over `caution`."""
        identity = torch.ones_like(hyperparameters).diag()
        nudged = torch.cat([hyperparameters[None], hyperparameters + NUDGE * identity])
        prior, root, _ = self._observed(nudged)
        changes = _solved(root[0], _solved(root[0], (prior[1:] - prior[0]) / NUDGE).mT).flatten(1)
        sds = self.kernels.hyperparameter_moments()[1]
        return changes @ changes.T / (2 * caution) + sds.pow(-2).diag()

    def given(self, hyperparameters: Tensor) -> "ConditionalNormal":
        """The posterior given each of `(count, size)` hyperparameters."""
        prior, root, _ = self._observed(hyperparameters)
        covariance = torch.cholesky_solve(prior, root)
        covariance = (covariance + covariance.mT) / 2
        jitter = (1e-9 * covariance.diagonal(dim1=1, dim2=2) + 1e-13).diag_embed()
        root, failed = torch.linalg.cholesky_ex(covariance + jitter)
        for k in failed.nonzero()[:, 0]:  # rounding has made it indefinite
            root[k] = cholesky(covariance[k] + jitter[k])
        return ConditionalNormal(self, covariance @ self.seen - self.fitted, root)


class ConditionalNormal(NamedTuple):
    """A surrogate given some hyperparameters: the `mean` and `root` of factor.T @ u - fitted."""

    surrogate: Surrogate
    mean: Tensor
    root: Tensor

    def picked(self, which: Tensor | list[int]) -> "ConditionalNormal":
        """Given some of those hyperparameters."""
        return ConditionalNormal(self.surrogate, self.mean[which], self.root[which])

    def white(self, noise: Tensor) -> Tensor:
        """`Surrogate.white` for `(..., count, size)` standard normal numbers."""
        size = self.mean.shape[1]
        own = self.mean + torch.einsum("cij,...cj->...ci", self.root, noise[..., :size])
        return torch.cat([own, noise[..., size:]], -1)

    def at(self, noise: Tensor) -> Tensor:
        """The deviations for such numbers."""
        return self.surrogate.offset + self.white(noise) @ self.surrogate.basis.T

    def noise_of(self, deviations: Tensor) -> Tensor:
        """The inverse of `at`, for `(count, size)`."""
        size, white = self.mean.shape[1], self.surrogate.white(deviations)
        own = _solved(self.root, (white[:, :size] - self.mean)[..., None])[..., 0]
        return torch.cat([own, white[:, size:]], 1)

    def by_noise(self, gradient: Tensor) -> Tensor:
        """A `(count, size)` gradient by `white`, as one by the noise."""
        size = self.mean.shape[1]
        return torch.cat([(gradient[:, None, :size] @ self.root)[:, 0], gradient[:, size:]], 1)
