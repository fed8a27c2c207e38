"""Any response with a normal random intercept, which adaptive quadrature integrates out.

With K particles for each true value and J nodes for the intercept u, a group's likelihood is

    Σⱼ ωⱼ N(uⱼ; 0, sd²) Π_subjects (1/K) Σₖ weightₖ Π_rows p(y | xₖ, uⱼ).

So a row costs J · K densities, whatever the size of its group.
"""

import math
from collections.abc import Callable
from copy import copy
from functools import cache, reduce
from operator import add
from typing import Any, ClassVar

import numpy as np
import torch
from pyro.distributions import Normal, constraints
from torch import Tensor, nn

from pyro_me.core.membership import Membership
from pyro_me.infer.nesting import Clustered
from pyro_me.likelihoods.base import Likelihood

Law = Callable[[Tensor, Tensor], Any]  # from eta and x to the distribution of y
Height = Callable[[Tensor], Tensor]  # from `(points, ..., groups)` intercepts to log likelihoods
SD_FREEDOM, SD_SCALE = 3.0, 2.5  # of the half-t prior on the sd, in standard units
_REACH, _FIRST_STEP, _MOST_STEPS = 1.5, 0.5, 30  # of a parabola: in sds, in standard units
_NEGLIGIBLE = 1e-30  # a particle's weight


@cache
def hermite(count: int) -> Tensor:
    """The nodes and the weights of the Gauss-Hermite rule for a standard normal, `(2, count)`."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return torch.tensor(np.stack([nodes, weights / weights.sum()]))


@torch.no_grad()
def _peak(
    height: Height, centre: Tensor, step: Tensor, variance: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The mode and the sd of each intercept's posterior, by parabolas through its log likelihood.

    It goes on until all have settled; or under `vmap`, which cannot tell that, for `steps`.
    """
    last = torch.zeros_like(centre)
    for number in range(1, _MOST_STEPS):
        low, middle, high = height(torch.stack([centre - step, centre, centre + step]))
        curvature = ((2 * middle - low - high) / step.square()).nan_to_num(0.0, 0.0, 0.0)
        sd = (curvature.clamp(min=0) + 1 / variance).rsqrt()
        move = (((high - low) / (2 * step) - centre / variance) * sd.square()).nan_to_num(0.0)
        farthest = torch.where(curvature > 0, 4.0, 1.5) * step
        move = move.maximum(-farthest).minimum(farthest)
        centre, settled = centre + move, (move.abs() < sd.minimum(step)) & (step < 2 * _REACH * sd)
        try:
            if settled.all():
                break
        except RuntimeError:
            if number >= steps:
                break
        fitting = (_REACH * sd).maximum(step / 4).minimum(2 * step)
        step, last = fitting.where(move.abs() <= step, step.where(move * last >= 0, step / 2)), move
    return centre, sd


class Grouped(Clustered):
    """`law(eta + u, x)`, where the rows of a group share u ~ N(0, sd²).

    `log_prob` shares each group's log density equally among its rows. The rule grows finer with
    the number of particles, so that a comparison with more of them checks it too.

    Args:
        law: That of y.
        eta: `(..., rows)`.
        x: `(..., rows, d)`.
        sd: Of the intercepts.
        groups: Those of the rows.
        subjects: Which true value each row has; None if each has its own.
        shared: Whether a group may hold several true values.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(
        self,
        law: Law,
        eta: Tensor,
        x: Tensor,
        sd: Tensor,
        groups: Membership,
        subjects: Membership | None,
        shared: bool,
    ) -> None:
        self.law, self.eta, self.x, self.sd_squared = law, eta, x, sd.double().square()
        self.groups, self.subjects = groups, subjects
        self.owners = Membership(groups.index[subjects.first], groups.count) if subjects else groups
        self.clusters = self.owners if shared else None
        super().__init__(eta.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.law(self.eta, self.x).support

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Grouped":
        twin = copy(self)
        twin.eta, twin._batch_shape = self.eta.expand(batch_shape), torch.Size(batch_shape)
        return twin

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        noise = self.eta.new_empty(*self.shape(sample_shape)[:-1], self.groups.count).normal_()
        u = self.groups.spread(noise) * self.sd_squared.sqrt().to(noise)
        return self.law(self.eta + u, self.x).sample()

    @property
    def _fineness(self) -> int:
        return max(3, self.eta.shape[:-1].numel().bit_length() - 1)

    def _by_subject(self, values: Tensor) -> Tensor:
        return self.subjects.sum(values) if self.subjects else values

    def _of_subjects(self, y: Tensor, plus: Tensor | float = 0.0) -> Height:
        """From the groups' intercepts to the log density of each subject's y, `plus` a constant."""
        eta, law = self.eta, self.law(self.eta, self.x)

        def general(u: Tensor) -> Tensor:
            shifted = self.law(eta + self.groups.spread(u.to(eta)), self.x)
            return self._by_subject(shifted.log_prob(y)) + plus

        if type(law) is not Normal:
            return general
        # A subject's rows make one parabola in u.
        weights = law.scale.square().reciprocal()
        precision = self._by_subject(weights)
        mode = self._by_subject(weights * (y - law.loc)) / precision
        rest = y - self.subjects.spread(mode) if self.subjects else law.loc
        top, bend = self._by_subject(law.log_prob(rest)) + plus, -precision / 2
        return lambda u: (self.owners.spread(u.to(eta)) - mode).pow_(2).mul_(bend).add_(top)

    @torch.no_grad()
    def _rough(self, y: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The likelihood's precision times its mode, and that precision, at one eta a row."""
        groups, variance = self.groups, self.sd_squared
        x = self.x.reshape(-1, *self.x.shape[-2:]).mean(0)

        def height(u: Tensor) -> Tensor:
            return groups.sum(self.law(eta + groups.spread(u.to(eta)), x).log_prob(y).double())

        if type(law := self.law(eta, x)) is Normal:
            weights = law.scale.double().pow(-2)
            return groups.sum(weights * (y - law.loc)), groups.sum(weights)
        start = groups.mean(y - eta).double()
        if law.support is not constraints.real:
            start = torch.zeros_like(start)
        start = start.maximum(-4 * variance.sqrt()).minimum(4 * variance.sqrt())
        step = (_REACH * variance.sqrt()).clamp(max=_FIRST_STEP).expand_as(start)
        centre, sd = _peak(height, start, step, variance, 3 + self._fineness)
        return centre / sd.square(), (sd.pow(-2) - 1 / variance).clamp(min=0)

    def _nodes(self, height: Height, natural: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """Each group's nodes, and their log weights under the prior, from a rough likelihood."""
        variance, fineness = self.sd_squared, self._fineness
        sd = (precision + 1 / variance.detach()).rsqrt().expand_as(natural)
        centre, sd = _peak(height, natural * sd**2, _REACH * sd, variance, fineness // 2 - 1)
        t, weights = hermite(max(5, 2 * fineness - 3)).to(sd).view(2, -1, *[1] * sd.dim())
        u = centre + sd * t
        return u, (weights * sd).log() + (t.square() - u.square() / variance - variance.log()) / 2

    def _each_particle(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes and the integrand's log, `(nodes, ..., groups)`, with x known."""

        of_subjects = self._of_subjects(y)

        def height(u: Tensor) -> Tensor:
            return self.owners.sum(of_subjects(u)).double()

        eta = self.eta.detach().nan_to_num()
        typical = eta.reshape(-1, eta.shape[-1]).mean(0)
        natural, precision = self._rough(y, typical)
        natural = natural - precision * self.groups.mean(eta - typical)
        u, log_weights = self._nodes(height, natural, precision)
        return u, log_weights + height(u)

    def _all_particles(self, y: Tensor, log_weights: Tensor) -> tuple[Tensor, ...]:
        """The nodes and the integrand's log, `(nodes, groups)`, with x summed over.

        Then the particles' weights at each node, `(nodes, particles, subjects)`, up to a factor.
        """
        weighted = self._of_subjects(y, log_weights)

        def of_subjects(u: Tensor) -> tuple[Tensor, Tensor]:
            each = weighted(u[:, None])  # the largest tensor by far, so it is used in place
            top = each.detach().amax(1, keepdim=True)
            each = each.sub_(top).exp_()
            return each, self.owners.sum(each.sum(1).log().double() + top[:, 0])

        eta, weights = self.eta.detach().nan_to_num(), log_weights.detach().softmax(0)
        weights = self.subjects.spread(weights) if self.subjects else weights
        natural, precision = self._rough(y, typical := (weights * eta).sum(0))
        # Not knowing x blurs the intercept.
        variance = self.groups.mean((weights * (eta - typical).square()).sum(0)) / self.owners.sizes
        kept = 1 / (1 + precision * variance)
        u, log_prior = self._nodes(lambda u: of_subjects(u)[1], kept * natural, kept * precision)
        each, heights = of_subjects(u)
        return u, log_prior + heights, each

    def log_prob(self, value: Tensor) -> Tensor:
        total = self._each_particle(value)[1].logsumexp(0)
        return self.groups.spread((total / self.groups.sizes).to(self.eta))

    def given(self, value: Tensor, log_weights: Tensor) -> Tensor:
        _, integrand, each = self._all_particles(value, log_weights)
        total = integrand.logsumexp(0)
        with torch.no_grad():  # each subject's y, given its x and the rest of its group
            nodes = self.owners.spread((integrand - total).exp().to(each)) / each.sum(1)
            weights = reduce(add, map(torch.mul, each, nodes))
            predictive = weights.clamp(min=_NEGLIGIBLE).log() - log_weights
            predictive = predictive.where(log_weights.isfinite(), 0.0)
            ruled_out = self._by_subject(self.rules_out(value).to(each)) > 0
            predictive = predictive.masked_fill(ruled_out, -math.inf)
        share = self.owners.spread((total / self.owners.sizes).to(each))
        return predictive + (share - (log_weights + predictive).logsumexp(0))

    @torch.no_grad()
    def rules_out(self, value: Tensor) -> Tensor:
        return self.law(self.eta, self.x).log_prob(value).isneginf()

    @torch.no_grad()
    def intercepts(self, y: Tensor, log_weights: Tensor) -> Tensor:
        """Their posterior means and variances, `(2, groups)`. The arguments are as for `given`."""
        if self.clusters:
            u, integrand = self._all_particles(y, log_weights)[:2]
        else:
            u, integrand = self._each_particle(y)
            u, integrand = u.flatten(0, 1), (integrand + self.owners.sum(log_weights)).flatten(0, 1)
        mean = ((weights := integrand.softmax(0)) * u).sum(0)
        return torch.stack([mean, (weights * (u - mean).square()).sum(0)])


class RandomIntercept(Likelihood):
    """The sd of the groups' intercepts, under a half-t prior on 3 degrees of freedom of scale 2.5.

    Args:
        shared: Whether a group may hold several true values.
    """

    def __init__(self, shared: bool) -> None:
        super().__init__()
        self.shared, self.log_sd = shared, nn.Parameter(torch.tensor(math.log(0.5)))

    def forward(
        self, eta: Tensor, x: Tensor, law: Law, groups: Membership, subjects: Membership | None
    ) -> Grouped:
        return Grouped(law, eta, x, self.log_sd.exp(), groups, subjects, self.shared)

    def reported(self) -> dict[str, Tensor]:
        return {"groups.sd": self.log_sd.exp()}

    def penalty(self) -> Tensor:
        square = (2 * self.log_sd).exp() / (SD_FREEDOM * SD_SCALE**2)
        return (SD_FREEDOM + 1) / 2 * square.log1p() - self.log_sd

    def options(self) -> dict[str, Any]:
        return {"shared": self.shared}
