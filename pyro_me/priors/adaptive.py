"""The default prior: as few components as the data need, each with a shape of its own.

A prior with freedom it does not need lets the curve slide sideways: mass moves along x, f moves
with it, and the data look the same. So this one penalises complexity.
"""

import math
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pyro_me.core.checks import count
from pyro_me.core.deconvolution import deconvolve
from pyro_me.core.part import standardised
from pyro_me.core.search import minimise
from pyro_me.core.tensors import assign, flatten
from pyro_me.priors.base import Conditional, log_sum, staggered, weight_penalty
from pyro_me.priors.ellipsoid import Ellipsoid
from pyro_me.priors.shapes import ComponentOffsets, MixtureOfShapes

MOST_COMPONENTS = 6
# What each further parameter must add to the log likelihood of w: between AIC and BIC.
COMPLEXITY_PENALTY = 1.5
SHAPE_SD, SHAPE_BOUNDS, BEYOND = 1.0, (-0.7, 2.7), 0.1
SKEW_SD = 0.15
GATE_SD = 3.0
GAIN_SD = 1.0
EVALUATIONS, NEGLIGIBLE = 20, 0.05  # and a gain in the log likelihood from each
ROUNDING = 1 / 32  # in sds: half the width of the sharpest edge


class AdaptiveMixture(Conditional):
    """A mixture whose components may be normal, peaked, flat-topped or skewed.

    Given z, the law moves by s = z · slope. With several components, each also gains `gate · s` in
    log weight and moves a further `gain * s`: where x has two modes or a long tail, z tells which
    part a row is in more than it moves the whole.

    Args:
        dim: The number of columns of x.
        components: The number of components.
        context: The number of columns of z. `me.fit` sets it.
        grow: Whether training may add components, up to six in all, where the data call for them.

    Example:
        >>> AdaptiveMixture(dim=2)().sample((5,)).shape
        torch.Size([5, 2])
    """

    gate: nn.Parameter | None
    gain: nn.Parameter | None
    standardised: Tensor

    def __init__(
        self, dim: int = 1, components: int = 1, context: int = 0, grow: bool = True
    ) -> None:
        super().__init__(dim, context)
        self.components, self.grow = count("components", components), grow
        self.logits = nn.Parameter(torch.zeros(self.components))
        self.ellipsoids = Ellipsoid(staggered(self.components, self.dim))
        self.shape = nn.Parameter(torch.zeros(self.components, self.dim))
        self.skew = nn.Parameter(torch.zeros(self.components, self.dim))
        self.register_buffer("standardised", torch.ones(()))
        self._reset_gating()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "skew" in state:  # weights from before there was a choice
            state.setdefault(prefix + "standardised", torch.zeros_like(self.standardised))
        super()._load_from_state_dict(state, prefix, *args)

    def _reset_gating(self) -> None:
        gated = self.context > 0 and self.components > 1
        for name in ("gate", "gain"):
            zeros = nn.Parameter(torch.zeros_like(self.shape)) if gated else None
            self.register_parameter(name, zeros)

    def forward(self, z: Tensor | None = None) -> MixtureOfShapes:
        parts, shift, offsets = self.ellipsoids, self._effect(z), None
        if shift is not None and self.gate is not None and self.gain is not None:
            offsets = ComponentOffsets(shift @ self.gate.T, shift.unsqueeze(-2) * self.gain)
        # It levels off beyond its bounds, as a kink there would stall Newton's method.
        inside = self.shape.clamp(*SHAPE_BOUNDS)
        power = 2 * (inside + BEYOND * ((self.shape - inside) / BEYOND).tanh()).exp()
        form = power, self.skew, shift, offsets, self.standardised
        return MixtureOfShapes(self.logits, parts.loc, parts.whitener(), *form)

    def penalty(self) -> Tensor:
        form = (self.shape / SHAPE_SD).square().sum() + (self.skew / SKEW_SD).square().sum()
        if self.gate is not None and self.gain is not None:
            form = (
                form + (self.gate / GATE_SD).square().sum() + (self.gain / GAIN_SD).square().sum()
            )
        mixing = self.ellipsoids.penalty() + weight_penalty(self.logits)
        return super().penalty() + mixing + form / 2

    def prepare(self, w: Tensor, error_variance: Tensor, z: Tensor, loc: Any, scale: Any) -> None:
        self._begin_at(self._regress(w, z), error_variance)
        self._reset_gating()

    @torch.no_grad()
    def _begin_at(self, values: Tensor, variance: Tensor) -> None:
        weights, *moments = deconvolve(values, variance, self.components)
        self.logits.copy_(weights.log() - weights.log().mean())
        self.ellipsoids.assign(*moments)
        self.shape.zero_()
        self.skew.zero_()
        self.standardised.fill_(1.0)

    @torch.no_grad()
    def _begin_tilted(self, x: Tensor, shift: Tensor) -> None:
        """Start at a mixture for x alone, updated by Bayes' rule as if s were normal given x.

        That multiplies it by exp(x s / r - λ x² / 2), where r is the variance of x - s and λ is
        how far 1 / r exceeds the precision of x.
        """
        assert self.gate is not None and self.gain is not None
        weights, means, covariances = deconvolve(x, torch.full_like(x[:1], 1e-4), self.components)
        r = (x - shift).var(0).double().clamp(min=1e-4)
        excess = (1 / r - 1 / x.var(0).double().clamp(min=1e-4)).clamp(min=0)
        precisions = covariances.inverse()
        narrowed = (precisions + excess.diag()).inverse()
        natural = (precisions @ means[..., None])[..., 0]
        loc = (narrowed @ natural[..., None])[..., 0]
        change = (natural * (loc - means)).sum(1) + narrowed.logdet() - covariances.logdet()
        logits = weights.log() + change / 2
        self.logits.copy_(logits - logits.mean())
        self.ellipsoids.assign(loc, narrowed)
        self.gate.copy_((loc - loc.mean(0)) / r)
        self.gain.copy_(narrowed.diagonal(dim1=1, dim2=2) / r - 1)

    def _enlarged(self, x: Tensor, z: Tensor) -> list["AdaptiveMixture"]:
        """Starting points with one more component, from a draw of each row's x."""
        larger = AdaptiveMixture(self.dim, self.components + 1, self.context).to(x)
        larger.slope, shift = self.slope, self._effect(z)
        larger._begin_at(x if shift is None else x - shift.detach(), torch.full_like(x[:1], 1e-4))
        if shift is None:
            return [larger]
        tilted = deepcopy(larger)
        tilted._begin_tilted(x, shift)
        return [larger, tilted]

    def refit(self, x: Tensor, log_weights: Tensor, z: Tensor | None, trained: bool) -> bool:
        """Add components while each gains more than its penalty, which doubles if `trained`."""
        if trained and not self.grow:
            return False
        penalty, best = COMPLEXITY_PENALTY * (1 + trained), deepcopy(self)
        best.input_units = best.output_units = None
        x = standardised(x, self.output_units)
        z = x[0, :, :0] if z is None else standardised(z, self.input_units)
        with torch.no_grad():
            others = log_weights - best(z).log_prob(x)
            draws = x.take_along_dim(torch.multinomial(log_weights.softmax(0).T, 1)[None], 0)[0]
        particles = _Particles.of(x, z, others)
        # Training may have seen fewer rows, and a larger mixture must not win by seeing these.
        record = _Trial(best, particles).run(penalty)
        while self.grow and best.components < MOST_COMPONENTS:
            starts = best._enlarged(draws, z)
            costs = [_Trial(start, particles).run(penalty, record=record) for start in starts]
            if not min(costs) < record:
                break
            record = min(costs)
            best = starts[costs.index(record)]
        if (grown := best.components > self.components) or not trained:
            self.components, self.ellipsoids = best.components, best.ellipsoids
            self._parameters.update(best._parameters)
            self.standardised.copy_(best.standardised)
        return grown

    def options(self) -> dict[str, Any]:
        return {**super().options(), "components": self.components, "grow": self.grow}


class _Particles(NamedTuple):
    """Values `x` of each row's truth, whose log weights but for the prior are `others`.

    With one column and no z they are rounded to a few values that all rows share, `(values, 1)`,
    and `others` are their weights themselves, `(rows, values)`.
    """

    x: Tensor
    z: Tensor | None
    others: Tensor

    @classmethod
    def of(cls, x: Tensor, z: Tensor, others: Tensor) -> "_Particles":
        if x.shape[-1] > 1 or z.shape[-1]:
            return cls(x, z, others)
        levels, index = (x[..., 0].asinh() / ROUNDING).round().unique(return_inverse=True)
        weights = others.nan_to_num(-torch.inf, neginf=-torch.inf).softmax(0).T.double()
        table = weights.new_zeros(len(weights), len(levels)).scatter_add_(1, index.T, weights)
        return cls((ROUNDING * levels).sinh()[:, None], None, table)

    def log_likelihood(self, mixture: AdaptiveMixture) -> Tensor:
        """Of each row, up to a constant."""
        log_prior = mixture(self.z).log_prob(self.x)
        if self.z is None:
            return (self.others @ log_prior.double().clamp(min=-600).exp()).log()
        return log_sum(log_prior + self.others).double()


class _Trial(nn.Module):
    """Fits a mixture to particles."""

    def __init__(self, mixture: AdaptiveMixture, particles: _Particles) -> None:
        super().__init__()
        self.mixture, self.particles = mixture, particles

    def forward(self) -> tuple[Tensor, Tensor]:
        """Minus the log likelihood, and the penalty."""
        return -self.particles.log_likelihood(self.mixture).sum(), self.mixture.penalty()

    def run(self, each: float, record: float = math.inf) -> float:
        """Fit the mixture, and return minus its log likelihood plus a penalty for `each` parameter.

        It stops early if that will not beat the `record`.
        """
        named = {name: value for name, value in self.named_parameters() if name != "mixture.slope"}

        rows = self.particles.others.shape[self.particles.z is not None]

        def unpacked(vector: Tensor) -> dict[str, Tensor]:
            parts = vector.split([value.numel() for value in named.values()])
            return {name: p.view_as(named[name]) for name, p in zip(named, parts, strict=True)}

        def objective(vector: Tensor) -> Tensor:
            misfit, penalty = torch.func.functional_call(self, unpacked(vector), ())
            return (misfit + penalty) / rows

        start = flatten(named.values()).detach().to(self.mixture.skew)
        complexity = each * (len(start) - self._redundant())
        with torch.no_grad():
            goal = (record - complexity + float(self.mixture.penalty())) / rows
        limits = {"goal": goal, "negligible": NEGLIGIBLE / rows}
        best, _ = minimise(objective, start, evaluations=EVALUATIONS, reach=3.0, **limits)
        assign(list(named.values()), best)
        with torch.no_grad():
            return self()[0].item() + complexity

    def _redundant(self) -> int:
        """How many entries of the gates and gains add no freedom."""
        mixture = self.mixture
        if mixture.gate is None:
            return 0
        # The gates' sum is free, and they see no more directions than z has. The gains' sum merely
        # rescales the slope.
        gates = (mixture.components - 1) * min(mixture.dim, mixture.context)
        return mixture.gate.numel() - gates + mixture.dim
