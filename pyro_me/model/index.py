"""The marginal likelihood of a line in many columns, as an integral over one number a row.

y depends on x only through the index t = β · x. Under a `LowRankMixture` and normal errors, t given
w is a mixture of normals, whose moments are in closed form.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.incomplete import variances_of
from pyro_me.priors.factor_laws import FactorPosterior

NODES, PARABOLAS, REACH = 24, 6, 6.0  # the last in sds
HELD = 2**24  # numbers in one piece's factorisation
COLUMNS_A_DENSITY = 50  # products with a slope that cost what a density does


def log_mean(log_likelihood: Callable[[Tensor], Tensor], like: Tensor, nodes: int) -> Tensor:
    """log E exp(`log_likelihood`(u)) for a standard normal u, entry by entry.

    Parabolas find the integrand's peak. The trapezoid rule then takes steps that grow with the
    distance from it, and so covers both a narrow peak and the whole of the normal.
    """

    def height(u: Tensor) -> Tensor:
        return log_likelihood(u) - u.square() / 2

    peak, width, axes = torch.zeros_like(like), torch.ones_like(like), [1] * like.dim()
    for _ in range(PARABOLAS):
        steps = torch.arange(-1, 2).to(peak).view(-1, *axes)
        below, here, above = height(peak + width * steps).detach()
        bend = (2 * here - below - above).nan_to_num(0.0, 0.0, 0.0).maximum(width.square())
        step = (width * (above - below) / (2 * bend)).nan_to_num(0.0, 0.0, 0.0)
        peak = peak + step.clamp(-1, 1)  # under an exponential link, it would overshoot
        width = width * bend.rsqrt()
    end = ((peak.abs() + REACH) / width).asinh()
    v = end * torch.linspace(-1, 1, nodes).to(peak).view(-1, *axes)
    volumes = width * v.cosh() * end * (2 / (nodes - 1) / math.sqrt(2 * math.pi))
    return (height(peak + width * v.sinh()) + volumes.log()).logsumexp(0)


class IndexIntegral:
    """The rows' log p(y | w, z), for a `RegressionModel` whose function is a `Linear`."""

    runs = 1

    def __init__(
        self,
        model: Any,
        fineness: int,
        w: Tensor,
        y: Tensor,
        error: ErrorLaw,
        z: Tensor,
        weights: Tensor | None = None,
        **known: Tensor,
    ) -> None:
        self.model, self.y, self.z, self.known = model, y, z, known
        self.nodes, self.weights = (
            NODES * fineness,
            torch.ones_like(y) if weights is None else weights,
        )
        (n, d), (components, rank) = w.shape, (len(model.prior.loc), len(model.prior.stretch))
        self.given = []
        for rows in torch.arange(n).split(
            max(1, HELD // (d * (components + rank * error.per_row)))
        ):
            at, own = w[rows], error[rows]
            law = model.prior(model.given(at, z[rows], own))
            self.given.append(FactorPosterior(law, own.center(at), variances_of(at, own)))
        self.size = n * (
            components * self.nodes + d * (1 + rank * error.per_row) // COLUMNS_A_DENSITY
        )
        self.log_shares = torch.cat([each.shares for each in self.given]).T.clamp(min=1e-30).log()
        self.origin = w.new_zeros(1, d).expand(n, d)

    def terms(self, shared: dict[str, Tensor], guarded: bool) -> tuple[Tensor, Tensor]:
        """That log likelihood; and 0, as there is no other site."""
        model, origin = self.model, self.origin
        slopes = model.network.weights[: origin.shape[1]]
        level = model.predictor(origin if model.z_inside else origin[:1], self.z)
        means = torch.cat([each.means @ slopes for each in self.given]).T + level
        variances = [(each.times_covariance(slopes[None]) @ slopes)[:, 0] for each in self.given]
        variances = [v.expand(len(e.w)) for v, e in zip(variances, self.given, strict=True)]
        sds = (torch.cat(variances) + 1e-12).sqrt()

        def log_likelihood(u: Tensor) -> Tensor:
            return model.likelihood(means + sds * u, origin, **self.known).log_prob(self.y)

        rows = (self.log_shares + log_mean(log_likelihood, means.detach(), self.nodes)).logsumexp(0)
        return (rows * self.weights).double().sum(), origin.new_zeros(())

    def total(self, terms: Tensor) -> Tensor:
        return terms
