"""The Gaussian mixture."""

import math
from typing import Any

import torch
from pyro.distributions import Categorical, constraints
from torch import Tensor, nn

from pyro_me.core.checks import count
from pyro_me.core.deconvolution import deconvolve
from pyro_me.core.vector import VectorLaw
from pyro_me.priors.base import Conditional, log_sum, staggered, weight_penalty
from pyro_me.priors.ellipsoid import Ellipsoid


class MixtureOfNormals(VectorLaw):
    """x - shift ~ Σₖ softmax(logits)ₖ N(locₖ, (AₖᵀAₖ)⁻¹), for lower triangular whiteners A.

    `logits` is `(k,)`, `loc` `(k, d)`, `whitener` `(k, d, d)` and `shift` `(rows, d)` or None.
    """

    support = constraints.real_vector

    def __init__(self, logits: Tensor, loc: Tensor, whitener: Tensor, shift: Tensor | None) -> None:
        self.logits, self.loc, self.whitener, self.shift = logits, loc, whitener, shift
        super().__init__(loc.shape[-1], shift)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            shape = self.shape(sample_shape)
            chosen = Categorical(logits=self.logits).sample(shape[:-1])
            noise = self.loc.new_empty(*shape, 1).normal_()
            x = self.loc[chosen] + (self.whitener.inverse()[chosen] @ noise).squeeze(-1)
            return x if self.shift is None else x + self.shift

    def _log_density(self, value: Tensor) -> Tensor:
        k, d = self.loc.shape
        x = value if self.shift is None else value - self.shift
        # Components first and points last: one matrix product whitens every point for every
        # component, and each reduction runs along whole rows of points.
        whitener = self.whitener.to(x.dtype)
        offset = whitener @ self.loc.to(x.dtype).unsqueeze(-1)
        white = torch.addmm(-offset.view(-1, 1), whitener.reshape(-1, d), x.reshape(-1, d).T)
        distance = white * white if d == 1 else (white * white).view(k, d, -1).sum(1)
        height = self.logits.log_softmax(0) + whitener.diagonal(dim1=1, dim2=2).log().sum(1)
        terms = torch.add(height[:, None] - d * math.log(2 * math.pi) / 2, distance, alpha=-0.5)
        return log_sum(terms).view(x.shape[:-1])


class GaussianMixture(Conditional):
    """x ~ Σₖ πₖ N(mₖ + z B, Vₖ), with everything learned and full covariances.

    Args:
        dim: The number of columns of x.
        components: The number of components.
        context: The number of columns of z. `me.fit` sets it.

    Example:
        >>> GaussianMixture(dim=2)().sample((5,)).shape
        torch.Size([5, 2])
    """

    def __init__(self, dim: int = 1, components: int = 4, context: int = 0) -> None:
        super().__init__(dim, context)
        self.components = count("components", components)
        self.logits = nn.Parameter(torch.zeros(self.components))
        self.ellipsoids = Ellipsoid(staggered(self.components, self.dim))

    def forward(self, z: Tensor | None = None) -> MixtureOfNormals:
        parts = self.ellipsoids
        return MixtureOfNormals(self.logits, parts.loc, parts.whitener(), self._effect(z))

    @torch.no_grad()
    def prepare(self, w: Tensor, error_variance: Tensor, z: Tensor, loc: Any, scale: Any) -> None:
        weights, *moments = deconvolve(self._regress(w, z), error_variance, self.components)
        self.logits.copy_(weights.log() - weights.log().mean())
        self.ellipsoids.assign(*moments)

    def penalty(self) -> Tensor:
        return super().penalty() + self.ellipsoids.penalty() + weight_penalty(self.logits)

    def options(self) -> dict[str, Any]:
        return {**super().options(), "components": self.components}
