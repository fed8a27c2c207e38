"""A mixture of normals that share a low-rank covariance, and its posterior under normal errors.

    x = shift + locₖ + L u + sd · e,    with u and e standard normal and k the component.

With d columns and q factors, a density or a draw costs d q. Errors that differ by row cost d q²
more for each row.
"""

import math
from functools import cached_property
from typing import Any

import torch
from pyro.distributions import Categorical, constraints
from torch import Tensor

from pyro_me.core.vector import VectorLaw
from pyro_me.priors.base import log_sum

_LOG_2_PI = math.log(2 * math.pi)


class FactorMixture(VectorLaw):
    """The law above, with L = sd · axes · stretch.

    Args:
        logits: `(k,)`.
        loc: `(k, d)`.
        sd: `(d,)`.
        axes: `(d, q)`, orthonormal.
        stretch: `(q,)`.
        shift: `(rows, d)`, or None.
    """

    support = constraints.real_vector

    def __init__(
        self,
        logits: Tensor,
        loc: Tensor,
        sd: Tensor,
        axes: Tensor,
        stretch: Tensor,
        shift: Tensor | None = None,
    ) -> None:
        self.logits, self.loc, self.sd, self.shift = logits, loc, sd, shift
        self.axes, self.stretch = axes, stretch
        super().__init__(len(sd), shift)

    @property
    def loadings(self) -> Tensor:
        """L, `(d, q)`."""
        return self.sd[:, None] * self.axes * self.stretch

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self.shape(sample_shape)
        factors = self.loc.new_empty(*shape[:-1], len(self.stretch)).normal_()
        x = self.loc[Categorical(logits=self.logits).sample(shape[:-1])]
        x = x + factors @ self.loadings.T + self.sd * torch.randn_like(x)
        return x if self.shift is None else x + self.shift

    def _whitened(self, centred: Tensor) -> Tensor:
        scaled, axes = (centred / self.sd).reshape(-1, len(self.sd)), self.axes.to(centred)
        along = scaled @ (axes * (1 - (1 + self.stretch.square()).rsqrt()))
        return torch.addmm(scaled, along, axes.T, alpha=-1)

    def _log_density(self, value: Tensor) -> Tensor:
        centre = self.loc[0] if self.shift is None else self.loc[0] + self.shift
        white = self._whitened(centred := value - centre)
        volume = self.sd.log().sum() + self.stretch.square().log1p().sum() / 2
        density = -white.square().sum(1) / 2 - volume - len(self.sd) * _LOG_2_PI / 2
        if len(self.loc) > 1:
            means = self._whitened((self.loc - self.loc[0]).to(white))
            heights = self.logits.log_softmax(0) - means.square().sum(1) / 2
            density = density + log_sum(torch.addmm(heights[:, None], means, white.T))
        return density.view(centred.shape[:-1])


class FactorPosterior(VectorLaw):
    """The law of x given readings w ~ N(x, variance), which is a mixture of normals too.

    Args:
        law: That of x.
        w: `(rows, d)`, finite.
        variance: `(1 or rows, d)`, which is infinite where there is no reading.

    Attributes:
        means: The components', `(rows, k, d)`.
        shares: Their weights, `(rows, k)`.
        log_evidence: log p(w), `(rows,)`.
        is_read: Where there is a reading, shaped like `variance`.
    """

    support = constraints.real_vector
    has_rsample = True

    def __init__(self, law: FactorMixture, w: Tensor, variance: Tensor) -> None:
        super().__init__(w.shape[1], w)
        self.law, self.w, self._precision = law, w, 1 / variance
        own, loadings = law.sd.square(), law.loadings
        total = 1 / (own + variance)  # the precision of w given the factors
        self._kept = 1 / (1 + own * self._precision)  # how much of the factors' part x keeps
        self._loadings, self._own = loadings, own * self._kept
        gram = (loadings.T * total[:, None]) @ loadings + torch.ones_like(law.stretch).diag()
        self._root = torch.linalg.cholesky(gram)

        residuals = (w if law.shift is None else w - law.shift)[:, None] - law.loc
        factors = self._solved((residuals * total[:, None]) @ loadings)
        residuals = residuals - factors @ loadings.T
        self.means = w[:, None] - self._kept[:, None] * residuals
        misfit = (residuals.square() * total[:, None]).sum(-1) + factors.square().sum(-1)
        terms = law.logits.log_softmax(0) - misfit / 2
        self.shares, self.is_read = terms.softmax(1), (read := total > 0)
        heights = (total.log() - _LOG_2_PI).where(read, 0.0).sum(1) / 2
        volume = self._root.diagonal(dim1=1, dim2=2).log().sum(1)
        self.log_evidence = terms.logsumexp(1) + heights - volume
        self._height = (self._precision.log() - _LOG_2_PI).where(read, 0.0).sum(1) / 2

    def _solved(self, vectors: Tensor, whole: bool = True) -> Tensor:
        """`(rows, m, q)` times the factors' covariance; unless `whole`, times a root of it."""
        root, shape = self._root.to(vectors), vectors.shape
        if len(root) == 1:
            root, vectors = root[0], vectors.flatten(0, 1)
        if whole:
            vectors = torch.linalg.solve_triangular(root.mT, vectors, upper=True, left=False)
        return torch.linalg.solve_triangular(root, vectors, upper=False, left=False).reshape(shape)

    @cached_property
    def mean(self) -> Tensor:
        return (self.shares[..., None] * self.means).sum(1)

    def times_covariance(self, directions: Tensor) -> Tensor:
        """`([rows,] m, d)` directions times a component's covariance, `(1 or rows, m, d)`."""
        kept, loadings = self._kept[:, None], self._loadings.to(directions)
        shared = self._solved((kept * directions) @ loadings) @ loadings.T
        return self._own[:, None] * directions + kept * shared

    def at(self, noise: Tensor, levels: Tensor) -> Tensor:
        """x for standard normals `(count, 1 or rows, d + q)` and uniforms `(count, 1 or rows)`."""
        own, factors = noise.split([len(self.law.sd), len(self.law.stretch)], -1)
        factors = factors.expand(-1, max(factors.shape[1], len(self._root)), -1)
        factors = self._solved(factors.transpose(0, 1), whole=False).transpose(0, 1)
        x = torch.addcmul((factors @ self._loadings.T) * self._kept, own, self._own.sqrt())
        if self.means.shape[1] == 1:
            return x + self.means[:, 0]
        chosen = (levels[..., None] > self.shares.cumsum(1)[:, :-1]).sum(-1)
        return x + self.means[torch.arange(len(self.w), device=x.device), chosen]

    @property
    def noise_size(self) -> int:
        """d + q."""
        return sum(self._loadings.shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self.shape(sample_shape)
        noise = self.w.new_empty(shape[:-2].numel(), len(self.w), self.noise_size).normal_()
        return self.at(noise, torch.rand_like(noise[..., 0])).view(shape)

    def _log_density(self, value: Tensor) -> Tensor:
        misfit = ((value - self.w).square() * self._precision).sum(-1)
        return self.law.log_prob(value) - misfit / 2 + (self._height - self.log_evidence)
