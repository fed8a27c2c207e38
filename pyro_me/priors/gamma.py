"""The Gamma mixture, for a skewed covariate that is bounded on one side."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import Categorical, Gamma, constraints
from torch import Tensor, nn

from pyro_me.core.checks import count
from pyro_me.core.deconvolution import deconvolve
from pyro_me.core.vector import VectorLaw
from pyro_me.priors.base import Conditional, log_sum, staggered, vague, weight_penalty
from pyro_me.priors.bounds import box

Bound = float | Sequence[float | None] | None

# How far beyond the range of w a bound is placed when none is given, in sds of w.
_MARGIN = 0.25


class MixtureOfGammas(VectorLaw):
    """x = bound + side · exp(log_scale) · G, for G a mixture of independent gamma columns.

    `logits` is `(k,)`, `concentration` and `rate` are `(k, d)`, `bound` and `side` (±1) are
    `(d,)`, and `log_scale` is `(rows, d)` or `(d,)`.
    """

    def __init__(
        self,
        logits: Tensor,
        concentration: Tensor,
        rate: Tensor,
        bound: Tensor,
        side: Tensor,
        log_scale: Tensor,
    ) -> None:
        self.logits, self.concentration, self.rate = logits, concentration, rate
        self.bound, self.side, self.log_scale = bound, side, log_scale
        super().__init__(len(bound), log_scale)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        far = self.side * math.inf
        return box(torch.minimum(self.bound, far), torch.maximum(self.bound, far))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            chosen = Categorical(logits=self.logits).sample(self.shape(sample_shape)[:-1])
            gap = Gamma(self.concentration[chosen], self.rate[chosen]).sample()
            x = self.bound + self.side * gap * self.log_scale.exp()
            # A tiny gap is lost in the sum, and the bound itself has no density.
            return torch.where(x == self.bound, x.nextafter(self.side * math.inf), x)

    def _log_density(self, value: Tensor) -> Tensor:
        gap = self.side * (value - self.bound)
        inside = gap > 0
        log_gap = torch.where(inside, gap, 1.0).log() - self.log_scale
        shape, rate = self.concentration.to(gap.dtype), self.rate.to(gap.dtype)
        height = self.logits.log_softmax(0) + (shape * rate.log() - shape.lgamma()).sum(1)
        points = log_gap.reshape(-1, len(self.bound)).T
        terms = height[:, None] + (shape - 1) @ points - rate @ points.exp()
        log_density = log_sum(terms).view(log_gap.shape[:-1]) - self.log_scale.sum(-1)
        return torch.where(inside.all(-1), log_density, -math.inf)


class GammaMixture(Conditional):
    """x = lower + G, or upper - G for a left-skewed x, where G is a learned mixture of gammas.

    Within a component the columns are independent. Given z, G is multiplied by exp(z B).

    Args:
        dim: The number of columns of x.
        components: The number of components.
        lower: The least x, in your own units: a number, or a number or None for each column.
        upper: The greatest x, likewise. A column takes one bound. Given neither, `me.fit` puts
            one just beyond the range of w, opposite the long tail; in your own model it is 0.
        context: The number of columns of z. `me.fit` sets it.

    Example:
        >>> bool((GammaMixture(upper=2010)().sample((100,)) < 2010).all())
        True
    """

    bound: Tensor
    side: Tensor

    def __init__(
        self,
        dim: int = 1,
        components: int = 2,
        lower: Bound = None,
        upper: Bound = None,
        context: int = 0,
    ) -> None:
        super().__init__(dim, context)
        self.components = count("components", components)
        self.lower = _per_column("lower", lower, self.dim)
        self.upper = _per_column("upper", upper, self.dim)
        bound, side = self._given()
        self.register_buffer("bound", bound.to(torch.get_default_dtype()))
        self.register_buffer("side", torch.where(side == 0, 1, side).to(self.bound))
        self.logits = nn.Parameter(torch.zeros(self.components))
        # Mean and shape are orthogonal parameters of a gamma; rate and shape are not.
        log_mean = staggered(self.components, self.dim)
        self.log_mean = nn.Parameter(log_mean)
        self.log_shape = nn.Parameter(torch.ones_like(log_mean))

    def _given(self) -> tuple[Tensor, Tensor]:
        """The user's bounds in float64, and their sides: +1 lower, -1 upper, 0 neither."""
        pairs = list(zip(self.lower, self.upper, strict=True))
        if any(None not in pair for pair in pairs):
            raise ValueError(
                "GammaMixture takes lower or upper for a column, not both: drop one, or use a "
                "distribution on an interval as the prior."
            )
        bound = torch.tensor([low or high or 0.0 for low, high in pairs], dtype=torch.float64)
        return bound, torch.tensor([(high is None) - (low is None) for low, high in pairs])

    def forward(self, z: Tensor | None = None) -> MixtureOfGammas:
        effect = self._effect(z)
        log_scale = torch.zeros_like(self.bound) if effect is None else effect
        shape, rate = self.log_shape.exp(), (self.log_shape - self.log_mean).exp()
        return MixtureOfGammas(self.logits, shape, rate, self.bound, self.side, log_scale)

    def _place(self, w: Tensor, loc: Any, scale: Any) -> None:
        given, side = (each.to(w) for each in self._given())
        given = (given - w.new_tensor(loc.tolist())) / w.new_tensor(scale.tolist())
        if (side * (w.mean(0) - given) < 0).any():
            raise ValueError(
                f"The mean of w lies beyond GammaMixture's bound (lower={self.lower}, "
                f"upper={self.upper}): give the bound in the units of w, or leave it out."
            )
        left_skewed = (w - w.mean(0)).pow(3).mean(0) < 0
        beyond = torch.where(left_skewed, w.amax(0) + _MARGIN, w.amin(0) - _MARGIN)
        self.bound.copy_(torch.where(side == 0, beyond, given))
        self.side.copy_(torch.where(side == 0, 1 - 2 * left_skewed.to(w), side))

    @torch.no_grad()
    def prepare(self, w: Tensor, error_variance: Tensor, z: Tensor, loc: Any, scale: Any) -> None:
        self._place(w.double(), loc, scale)
        gap = self.side * (w.double() - self.bound)
        typical = gap.mean(0).clamp(min=0.01)
        # To first order, the slope of log E[G | z] is that of G over its mean.
        effect = gap / typical - self._regress(gap / typical, z)
        shrink = (-effect).clamp(-1, 1).exp() if self.context else 1.0
        weights, means, covariances = deconvolve(
            gap * shrink, error_variance * shrink**2, self.components
        )
        means = torch.maximum(means, typical / 10)
        shape = means.square() / covariances.diagonal(dim1=1, dim2=2)
        self.logits.copy_(weights.log() - weights.log().mean())
        self.log_mean.copy_(means.log())
        self.log_shape.copy_(shape.clamp(min=1).log())

    def start(self, w: Tensor, error_variance: Tensor, z: Tensor) -> None:
        columns = zip(self.lower, self.upper, w.mean(0).tolist(), strict=True)
        self.lower = [
            0.0 if low is high is None and mean > 0 else low for low, high, mean in columns
        ]
        super().start(w, error_variance, z)

    def penalty(self) -> Tensor:
        # The term in the shape itself is what stops a component from becoming a spike.
        spike = self.log_shape.exp().sum() / 100
        spread = vague(self.log_mean) + vague(self.log_shape) + spike
        return super().penalty() + spread + weight_penalty(self.logits)

    def options(self) -> dict[str, Any]:
        own = {"components": self.components, "lower": self.lower, "upper": self.upper}
        return {**super().options(), **own}


def _per_column(argument: str, bound: Any, dim: int) -> list[float | None]:
    bound = bound.tolist() if hasattr(bound, "tolist") else bound
    values = list(bound) if isinstance(bound, list | tuple) else [bound] * dim
    usable = [v is None or (isinstance(v, int | float) and math.isfinite(v)) for v in values]
    if len(values) != dim or not all(usable):
        raise ValueError(
            f"{argument} must be a finite number, or a number or None for each of the "
            f"dim={dim} columns, not {bound!r}."
        )
    return [None if value is None else float(value) for value in values]
