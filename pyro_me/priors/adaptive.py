"""The default prior: as few components as the data need, each with a shape of its own.

A prior with freedom it does not need lets the curve slide sideways: mass moves along x, f moves
with it, and the data look the same. So this one is frugal.
"""

import math
from typing import Any

import torch
from pyro.distributions import Categorical, Gamma, constraints
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from pyro_me.model.lattice import lattice
from pyro_me.model.naming import count
from pyro_me.model.search import minimise
from pyro_me.priors.base import Conditional
from pyro_me.priors.components import log_sum, staggered, weight_penalty
from pyro_me.priors.deconvolution import deconvolve
from pyro_me.priors.ellipsoid import Ellipsoid
from pyro_me.priors.vector import VectorLaw

MOST_COMPONENTS = 6
# What each further parameter must add to the log likelihood of w: between AIC and BIC.
PRICE = 1.5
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
        components: The number of components. By default `me.fit` takes as many as the
            measurements call for, up to six; in your own model the default is one.
        context: The number of columns of z. `me.fit` sets it.

    Example:
        >>> AdaptiveMixture(dim=2)().sample((5,)).shape
        torch.Size([5, 2])
    """

    def __init__(self, dim: int = 1, components: int | None = None, context: int = 0) -> None:
        super().__init__(dim, context)
        self._choose = components is None
        self._build(1 if components is None else count("components", components))

    def _build(self, components: int) -> None:
        self.components = components
        self.logits = nn.Parameter(torch.zeros(components))
        self.ellipsoids = Ellipsoid(self.dim, (components,))
        self.shape = nn.Parameter(torch.zeros(components, self.dim))
        self.skew = nn.Parameter(torch.zeros(components, self.dim))
        with torch.no_grad():
            self.ellipsoids.loc.copy_(staggered(components, self.dim))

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
        residual = self._regress(w, z).to(w)
        rows = torch.randperm(len(w))[: min(max(2000, len(w) // 20), 30_000)]
        trials = _Trials(residual[rows], error_variance.expand_as(w)[rows])
        best, record = None, math.inf
        for components in range(1, MOST_COMPONENTS + 1) if self._choose else [self.components]:
            candidate, cost = trials.fit(components)
            if best is not None and cost >= record:
                break
            best, record = candidate, cost
        assert best is not None
        self.components, self.logits, self.ellipsoids = (
            best.components,
            best.logits,
            best.ellipsoids,
        )
        self.shape, self.skew, self._choose = best.shape, best.skew, False

    def options(self) -> dict[str, Any]:
        return {**super().options(), "components": self.components}


class _Trials(nn.Module):
    """Fits mixtures to w `(rows, d)`, taking the errors as normal and integrating x on a lattice."""

    def __init__(self, w: Tensor, error_variance: Tensor) -> None:
        super().__init__()
        self.w, self.error_variance = w, error_variance
        spread = (w.var(0) - error_variance.median(0).values).clamp(min=0.05 * w.var(0))
        kept = spread / (spread + error_variance)
        sd = 1.2 * (kept * error_variance).sqrt()
        shifted = (lattice(16, w.shape[1]).to(w)[:, None] + torch.rand_like(w)) % 1
        noise = torch.special.ndtri(shifted.clamp(1e-4, 1 - 1e-4))
        self.x = w.mean(0) + kept * (w - w.mean(0)) + sd * noise
        self.log_weights = (noise.square() - (w - self.x).square() / error_variance).sum(-1) / 2

    def forward(self) -> tuple[Tensor, Tensor]:
        """Minus the candidate's log likelihood, up to a constant, and its penalty."""
        terms = self.candidate().log_prob(self.x) + self.log_weights
        return -log_sum(terms).double().sum(), self.candidate.penalty()

    def fit(self, components: int) -> tuple[AdaptiveMixture, float]:
        """The fitted mixture, and minus its log likelihood plus the price of its parameters."""
        self.candidate = mixture = AdaptiveMixture(self.w.shape[1], components).to(self.w)
        weights, *moments = deconvolve(self.w, self.error_variance, components)
        mixture.logits.data.copy_(weights.log() - weights.log().mean())
        mixture.ellipsoids.assign(*moments)
        named = dict(self.named_parameters())

        def objective(vector: Tensor) -> Tensor:
            parts = vector.split([value.numel() for value in named.values()])
            values = {name: p.view_as(named[name]) for name, p in zip(named, parts, strict=True)}
            misfit, penalty = torch.func.functional_call(self, values)
            return (misfit + penalty) / len(self.w)

        start = parameters_to_vector(named.values()).detach()
        best, _ = minimise(objective, start, evaluations=20, reach=3.0)
        for parameter, value in zip(
            named.values(), best.split([p.numel() for p in named.values()]), strict=True
        ):
            parameter.data.copy_(value.view_as(parameter))
        with torch.no_grad():
            return mixture, self()[0].item() + PRICE * len(best)
