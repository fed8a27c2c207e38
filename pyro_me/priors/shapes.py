"""The distribution that the default prior returns."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from pyro.distributions import Categorical, Gamma, constraints
from torch import Tensor

from pyro_me.core.vector import VectorLaw
from pyro_me.priors.base import log_sum

# Past a density of exp(-exp(_FAR)) of its peak, a tail falls as a power, so that an outlier's
# gradient stays moderate. The mass this adds is under 1e-8.
_FAR = 3.0


@dataclass(frozen=True)
class ComponentOffsets:
    """What each row adds to each component's `logits`, `(rows, k)`, and `loc`, `(rows, k, d)`."""

    logits: Tensor
    loc: Tensor


class MixtureOfShapes(VectorLaw):
    """A mixture in which t = A (x - shift - loc) has independent two-piece exponential powers.

    Each has density ∝ exp(-(|t - m| / (a · exp(±skew)))^power), the sign being that of t - m. With
    `standardised` 1, m and `a` give it mean 0 and variance 1, so that a change of skew need not be
    made up for by the location and the scale; with 0, they would do so without skew. Power 2 is
    the normal, 1 the Laplace, and 20 near the uniform.
    `logits` is `(k,)`, `whitener` `(k, d, d)`, `shift` `(rows, d)` or None, the rest `(k, d)`.
    `offsets` need a `shift`.
    """

    support = constraints.real_vector

    def __init__(
        self,
        logits: Tensor,
        loc: Tensor,
        whitener: Tensor,
        power: Tensor,
        skew: Tensor,
        shift: Tensor | None,
        offsets: ComponentOffsets | None = None,
        standardised: Tensor | float = 1.0,
    ) -> None:
        self.loc, self.whitener, self.shift, self.offsets = loc, whitener, shift, offsets
        self.log_shares = (logits if offsets is None else logits + offsets.logits).log_softmax(-1)
        self.power, self.skew = power, skew
        first, second, third = torch.stack([1 / power, 2 / power, 3 / power]).lgamma()
        lean = 2 * standardised * skew.sinh()
        self.mean_past_peak = lean * (second - first).exp()  # in units of a
        variance = (third - first).exp() * (1 + lean.square()) - self.mean_past_peak.square()
        self.log_width = variance.log() / -2
        super().__init__(loc.shape[-1], shift)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            batch = self.shape(sample_shape)[:-1]
            rows = self.log_shares.shape[:-1]
            choice = Categorical(logits=self.log_shares)
            k = choice.expand(batch).sample() if rows else choice.sample(batch)
            power, skew = self.power[k], self.skew[k]
            side = 2 * (2 * skew).sigmoid().bernoulli() - 1
            # Gamma(1/p) = Gamma(1 + 1/p) · Uniform^p, which does not underflow at a high power.
            size = Gamma(1 + 1 / power, 1.0).sample() ** (1 / power) * torch.rand_like(power)
            t = (side * size * (side * skew).exp() - self.mean_past_peak[k]) * self.log_width[
                k
            ].exp()
            x = self.loc[k] + (self.whitener.inverse()[k] @ t.unsqueeze(-1)).squeeze(-1)
            if self.offsets is not None:
                moves = self.offsets.loc.expand(*batch, *self.loc.shape)
                x = x + moves.take_along_dim(k[..., None, None], -2).squeeze(-2)
            return x if self.shift is None else x + self.shift

    def _log_density(self, value: Tensor) -> Tensor:
        k, d = self.loc.shape
        x = value if self.shift is None else value - self.shift
        points = x.shape[:-1]

        def by_point(values: Tensor) -> Tensor:
            """`(*batch, c)` as `(c, points)`."""
            return values.expand(*points, -1).movedim(-1, 0).reshape(values.shape[-1], -1)

        # Components first and points last, so that each reduction runs along whole rows.
        whitener = (self.whitener * (-self.log_width).exp().unsqueeze(-1)).to(x.dtype)
        if self.offsets is None:
            centre = (whitener @ self.loc.to(x.dtype).unsqueeze(-1)).view(-1, 1)
            log_shares = self.log_shares[:, None]
        else:
            loc = (self.loc + self.offsets.loc).to(x.dtype)
            centre = by_point(torch.einsum("kij,...kj->...ki", whitener, loc).flatten(-2))
            log_shares = by_point(self.log_shares)
        t = torch.addmm(
            self.mean_past_peak.to(x.dtype).view(-1, 1) - centre,
            whitener.reshape(-1, d),
            x.reshape(-1, d).T,
        )
        size = torch.addcmul((t.abs() + 1e-6).log(), t.detach().sign(), -self.skew.view(-1, 1))
        level = size * self.power.view(-1, 1)
        fall = level.clamp(-30, _FAR).exp() + math.exp(_FAR) * (level - _FAR).relu()
        volume = (1 + 1 / self.power).lgamma() + (2 * self.skew.cosh()).log()
        height = (whitener.diagonal(dim1=1, dim2=2).log() - volume).sum(1, keepdim=True)
        terms = log_shares + height - fall.view(k, d, -1).sum(1)
        return (terms[0] if k == 1 else log_sum(terms)).view(points)
