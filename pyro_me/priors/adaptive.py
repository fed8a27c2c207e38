"""The default prior: as few components as the data need, each with a shape of its own.

A prior with freedom it does not need lets the curve slide sideways: mass moves along x, f moves
with it, and the data look the same. So this one is frugal.
"""

import math
from copy import deepcopy
from typing import Any

import torch
from pyro.distributions import Categorical, Gamma, constraints
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from pyro_me.model.naming import count
from pyro_me.model.search import minimise
from pyro_me.priors.base import Conditional
from pyro_me.priors.components import log_sum, staggered, weight_penalty
from pyro_me.priors.deconvolution import deconvolve
from pyro_me.priors.ellipsoid import Ellipsoid
from pyro_me.priors.vector import VectorLaw

MOST_COMPONENTS = 6
SHAPE_SD = 1.0
SKEW_SD = 0.15
# Past a density of exp(-exp(_FAR)) of its peak, a tail falls as a power, so that an outlier's
# gradient stays moderate. The mass this adds is under 1e-8.
_FAR = 3.0


class MixtureOfShapes(VectorLaw):
    """A mixture in which t = A (x - shift - loc) has independent two-piece exponential powers.

    Each has density ∝ exp(-(|t| / (a · exp(±skew)))^power), the sign being t's, and `a` such that
    the variance is 1 without skew. Power 2 is the normal, 1 the Laplace, and 20 near the uniform.
    `logits` is `(k,)`, `whitener` `(k, d, d)`, `shift` `(rows, d)` or None, the rest `(k, d)`.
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
    ) -> None:
        self.logits, self.loc, self.whitener, self.shift = logits, loc, whitener, shift
        self.power, self.skew = power, skew
        self.log_width = ((1 / power).lgamma() - (3 / power).lgamma()) / 2
        super().__init__(loc.shape[-1], shift)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            k = Categorical(logits=self.logits).sample(self.shape(sample_shape)[:-1])
            power, skew = self.power[k], self.skew[k]
            side = 2 * (2 * skew).sigmoid().bernoulli() - 1
            # Gamma(1/p) = Gamma(1 + 1/p) · Uniform^p, which does not underflow at a high power.
            size = Gamma(1 + 1 / power, 1.0).sample() ** (1 / power) * torch.rand_like(power)
            t = side * size * (self.log_width[k] + side * skew).exp()
            x = self.loc[k] + (self.whitener.inverse()[k] @ t.unsqueeze(-1)).squeeze(-1)
            return x if self.shift is None else x + self.shift

    def _log_density(self, value: Tensor) -> Tensor:
        k, d = self.loc.shape
        x = value if self.shift is None else value - self.shift
        # Components first and points last, so that each reduction runs along whole rows.
        whitener = (self.whitener * (-self.log_width).exp().unsqueeze(-1)).to(x.dtype)
        offset = whitener @ self.loc.to(x.dtype).unsqueeze(-1)
        t = torch.addmm(-offset.view(-1, 1), whitener.reshape(-1, d), x.reshape(-1, d).T)
        size = torch.addcmul((t.abs() + 1e-6).log(), t.detach().sign(), -self.skew.view(-1, 1))
        level = size * self.power.view(-1, 1)
        fall = level.clamp(-30, _FAR).exp() + math.exp(_FAR) * (level - _FAR).relu()
        volume = (1 + 1 / self.power).lgamma() + (2 * self.skew.cosh()).log()
        height = (whitener.diagonal(dim1=1, dim2=2).log() - volume).sum(1)
        terms = (self.logits.log_softmax(0) + height)[:, None] - fall.view(k, d, -1).sum(1)
        return (terms[0] if k == 1 else log_sum(terms)).view(x.shape[:-1])


class AdaptiveMixture(Conditional):
    """A mixture whose components may be normal, peaked, flat-topped or skewed.

    Args:
        dim: The number of columns of x.
        components: The number of components.
        context: The number of columns of z. `me.fit` sets it.
        grow: Whether `me.fit` may add components, up to six in all, where the data call for them.

    Example:
        >>> AdaptiveMixture(dim=2)().sample((5,)).shape
        torch.Size([5, 2])
    """

    def __init__(
        self, dim: int = 1, components: int = 1, context: int = 0, grow: bool = True
    ) -> None:
        super().__init__(dim, context)
        self.components, self.grow = count("components", components), grow
        self.logits = nn.Parameter(torch.zeros(self.components))
        self.ellipsoids = Ellipsoid(self.dim, (self.components,))
        self.shape = nn.Parameter(torch.zeros(self.components, self.dim))
        self.skew = nn.Parameter(torch.zeros(self.components, self.dim))
        with torch.no_grad():
            self.ellipsoids.loc.copy_(staggered(self.components, self.dim))

    def forward(self, z: Tensor | None = None) -> MixtureOfShapes:
        parts = self.ellipsoids
        power = 2 * self.shape.clamp(-0.7, 2.7).exp()
        return MixtureOfShapes(
            self.logits, parts.loc, parts.whitener(), power, self.skew, self._effect(z)
        )

    def penalty(self) -> Tensor:
        form = (self.shape / SHAPE_SD).square().sum() + (self.skew / SKEW_SD).square().sum()
        mixing = self.ellipsoids.penalty() + weight_penalty(self.logits)
        return super().penalty() + mixing + form / 2

    def prepare(self, w: Tensor, error_variance: Tensor, z: Tensor, loc: Any, scale: Any) -> None:
        self._begin_at(self._regress(w, z), error_variance)

    @torch.no_grad()
    def _begin_at(self, values: Tensor, variance: Tensor) -> None:
        weights, *moments = deconvolve(values, variance, self.components)
        self.logits.copy_(weights.log() - weights.log().mean())
        self.ellipsoids.assign(*moments)
        self.shape.zero_()
        self.skew.zero_()

    def refitted(
        self, x: Tensor, log_weights: Tensor, z: Tensor, price: float
    ) -> "AdaptiveMixture":
        """A copy fitted to weighted particles, with further components while each pays its way.

        Args:
            x: Particles of each row's true value, `(particles, rows, dim)`.
            log_weights: Their log weights under this prior, `(particles, rows)`.
            z: `(rows, context)`.
            price: What each further parameter must add to the log likelihood.
        """
        with torch.no_grad():
            shift = self._effect(z)
            x = x if shift is None else x - shift
            others = log_weights - self().log_prob(x)
            draws = x.take_along_dim(torch.multinomial(log_weights.softmax(0).T, 1)[None], 0)[0]
        best = deepcopy(self)
        record = _Trial(best, x, others).run(price)
        while self.grow and best.components < MOST_COMPONENTS:
            larger = AdaptiveMixture(self.dim, best.components + 1, self.context).to(x)
            larger.slope = best.slope
            larger._begin_at(draws, torch.full_like(draws[:1], 1e-4))
            if (cost := _Trial(larger, x, others).run(price)) >= record:
                break
            best, record = larger, cost
        return best

    def options(self) -> dict[str, Any]:
        return {**super().options(), "components": self.components, "grow": self.grow}


class _Trial(nn.Module):
    """Fits a mixture to particles x whose log weights, but for the prior, are `others`."""

    def __init__(self, mixture: AdaptiveMixture, x: Tensor, others: Tensor) -> None:
        super().__init__()
        self.mixture, self.x, self.others = mixture, x, others

    def forward(self) -> tuple[Tensor, Tensor]:
        """Minus the log likelihood, and the penalty."""
        terms = self.mixture().log_prob(self.x) + self.others
        return -log_sum(terms).double().sum(), self.mixture.penalty()

    def run(self, price: float) -> float:
        """Move the mixture, and return minus its log likelihood plus its parameters' price."""
        named = {name: value for name, value in self.named_parameters() if name != "mixture.slope"}

        def unpacked(vector: Tensor) -> dict[str, Tensor]:
            parts = vector.split([value.numel() for value in named.values()])
            return {name: p.view_as(named[name]) for name, p in zip(named, parts, strict=True)}

        def objective(vector: Tensor) -> Tensor:
            misfit, penalty = torch.func.functional_call(self, unpacked(vector))
            return (misfit + penalty) / self.x.shape[1]

        start = parameters_to_vector(named.values()).detach()
        best, _ = minimise(objective, start, evaluations=20, reach=3.0)
        self.load_state_dict(unpacked(best), strict=False)
        with torch.no_grad():
            return self()[0].item() + price * len(best)
