"""Priors that are a standard shape, moved and stretched."""

from collections.abc import Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Transform

from pyro_me.core.checks import positive
from pyro_me.core.deconvolution import deconvolve
from pyro_me.core.tensors import constant
from pyro_me.priors.base import Conditional
from pyro_me.priors.ellipsoid import Ellipsoid
from pyro_me.priors.transforms import Colouring


class LocationScale(Conditional):
    """x = m + z B + L g(e), with independent e and a learned triangular L."""

    def __init__(self, dim: int, context: int) -> None:
        super().__init__(dim, context)
        self.ellipsoid = Ellipsoid(torch.zeros(self.dim))

    def _push(
        self, e: dist.TorchDistribution, g: Sequence[Transform], z: Tensor | None
    ) -> dist.TransformedDistribution:
        effect = self._effect(z)
        loc = self.ellipsoid.loc if effect is None else self.ellipsoid.loc + effect
        base = dist.Independent(e.expand(loc.shape), 1, validate_args=False)
        transforms = [*g, Colouring(loc, self.ellipsoid.whitener())]
        return dist.TransformedDistribution(base, transforms, validate_args=False)

    @torch.no_grad()
    def prepare(self, w: Tensor, error_variance: Tensor, z: Tensor, loc: Any, scale: Any) -> None:
        _, means, covariances = deconvolve(self._regress(w, z), error_variance, 1)
        self.ellipsoid.assign(means[0], covariances[0])

    def penalty(self) -> Tensor:
        return super().penalty() + self.ellipsoid.penalty()


class StudentT(LocationScale):
    """x = m + z B + L t, where t has independent Student-t columns and L is triangular.

    Args:
        dim: The number of columns of x.
        df: The degrees of freedom, held fixed.
        scale: If given, nothing is learned, z is ignored, and x = scale · t. `me.fit` reads it
            in standard units; for a law in your own units, pass `me.fit` the distribution.
        context: The number of columns of z. `me.fit` sets it.

    Example:
        >>> round(StudentT(df=3, scale=2)().log_prob(torch.zeros(1)).item(), 3)
        -1.694
    """

    def __init__(
        self, dim: int = 1, df: float = 3, scale: float | None = None, context: int = 0
    ) -> None:
        super().__init__(dim, context)
        self.df = positive("df", df)
        self.scale = None if scale is None else positive("scale", scale)
        if self.scale is not None:
            self.slope = None
            self.ellipsoid.freeze()

    def forward(self, z: Tensor | None = None) -> dist.TransformedDistribution:
        df = constant(self.df, self.ellipsoid.loc)
        t = dist.StudentT(df, 0.0, self.scale or 1.0, validate_args=False)
        return self._push(t, [], z if self.scale is None else None)

    @torch.no_grad()
    def prepare(self, w: Tensor, error_variance: Tensor, z: Tensor, loc: Any, scale: Any) -> None:
        if self.scale is None:
            super().prepare(w, error_variance, z, loc, scale)
            # A t is wider than its scale; this narrowing is finite even where the variance is not.
            self.ellipsoid.log_scale.sub_(0.5 / max(self.df, 1))
        self.context = z.shape[-1]

    def options(self) -> dict[str, Any]:
        return {**super().options(), "df": self.df, "scale": self.scale}
