"""A real response whose error bar is longer on one side."""

import math
from typing import Any, ClassVar

import torch
from pyro.distributions import Chi2, StudentT, TorchDistribution, constraints
from torch import Tensor

from pyro_me.likelihoods.censoring import log_normal_cdf, log_student_cdf


class SplitNoise(TorchDistribution):
    """y = loc + N(0, sigma²) + v, where v is the split normal of `me.errors.Asymmetric`.

    Each half of v makes a skew normal with the noise. With `df`, the sum is scaled as a Student's t
    is, and each is a skew t (Azzalini and Capitanio, 2003).

    Args:
        loc: The regression function.
        sigma: The scatter of the true y about it.
        y_sd: The mean length of the two bars.
        y_skew: (plus - minus) / (plus + minus).
        df: The degrees of freedom, or None for the normal.
        limits: The law of the rows that are censored, which have no skew; or None.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real

    def __init__(
        self, loc: Tensor, sigma: Tensor, y_sd: Any, y_skew: Tensor, df: Any, limits: Any
    ) -> None:
        self.loc, self.sigma, self.y_sd, self.y_skew = loc, sigma, y_sd, y_skew
        self.df, self.limits = df, limits
        shape = torch.broadcast_shapes(loc.shape, sigma.shape, y_skew.shape)
        super().__init__(shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "SplitNoise":
        loc = self.loc.expand(batch_shape)
        return SplitNoise(loc, self.sigma, self.y_sd, self.y_skew, self.df, self.limits)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self.shape(sample_shape)
        scatter, size = self.loc.new_empty(2, *shape).normal_()
        side = torch.where(2 * torch.rand_like(size) < 1 + self.y_skew, 1.0, -1.0)
        noise = self.sigma * scatter - side * size.abs() * self.y_sd * (1 + side * self.y_skew)
        if self.df is not None:
            noise = noise * (self.df / Chi2(self.df).sample(shape).to(noise)).sqrt()
        return self.loc + noise

    def _half(self, gap: Tensor, side: int) -> Tensor:
        """The log density that the truth is on this side of a reading `gap` below `loc`."""
        share = 1 + side * self.y_skew
        bar = self.y_sd * share
        width = (self.sigma.square() + bar.square()).sqrt()
        t, slant = gap / width, side * bar / self.sigma
        if self.df is None:
            density = -t.square() / 2 - math.log(2 * math.pi) / 2 + log_normal_cdf(slant * t)
        else:
            df = torch.as_tensor(self.df).to(t)
            tilt = log_student_cdf(slant * t * ((df + 1) / (df + t.square())).sqrt(), df + 1)
            density = StudentT(df, 0.0, 1.0, validate_args=False).log_prob(t) + tilt
        return density + share.log() - width.log()

    def log_prob(self, value: Tensor) -> Tensor:
        exact = torch.logaddexp(*(self._half(self.loc - value, side) for side in (1, -1)))
        if self.limits is None:
            return exact
        return exact.where(self.limits.censored == 0, self.limits.log_prob(value))
