"""The guide of a true value with many columns: its law given w, moved in a few directions.

y tells of about one direction of x. A proposal that is slightly wrong in each of a hundred others
has useless weights, so those are left as they are.
"""

from functools import lru_cache
from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor, nn

from pyro_me.core.part import units_of
from pyro_me.core.vector import VectorLaw
from pyro_me.errors.incomplete import variances_of
from pyro_me.errors.reading import is_normal
from pyro_me.guides.calibration import box_of
from pyro_me.guides.proposal import Sampling
from pyro_me.guides.sites import Site, is_discrete, support_of
from pyro_me.model.true_value import Measurement
from pyro_me.networks.mlp import MLP
from pyro_me.priors import GivenErrorSize, LowRankMixture
from pyro_me.priors.factor_laws import FactorMixture, FactorPosterior

# Beyond so many columns no quadrature is affordable, and a full proposal costs their square.
WIDE = 8
DIRECTIONS = 8
LONGEST_SHIFT, NARROWEST = 4.0, 1.5  # in sds; and minus the log of the least share of an sd
_FLAT = 1e3  # in a Berkson error's sds: a law of x that has no say


def is_wide(site: Site) -> bool:
    """Whether a latent site is one for a `WideGuide`."""
    seen = site["infer"].get("measurement")
    if not seen or is_discrete(site) or site["fn"].event_dim != 1 or not is_normal(seen.law):
        return False
    if support_of(site) is not constraints.real or box_of(site) is not None:
        return False
    many = seen.w.shape[1] > WIDE and not isinstance(seen.prior, GivenErrorSize)
    return many or isinstance(seen.prior, LowRankMixture)


@lru_cache(maxsize=8)
def _fixed_noise(count: int, size: int) -> Tensor:
    """`(count, 1, size)` in opposite pairs, with 0 for an odd one out."""
    generator = torch.Generator().manual_seed(0)
    half = torch.randn(count // 2, 1, size, generator=generator, dtype=torch.float64)
    half = half / half.square().mean(0).sqrt()
    return torch.cat([half, -half, half.new_zeros(count % 2, 1, size)])


class MovedPosterior(VectorLaw):
    """x₀ + (t' - t) · moves, for x₀ from `base`, whose standard scores are t in a few directions.

    t' is t with its part along `axis` multiplied by exp(`log_scale`), plus `shift`.

    Args:
        base: The law given w.
        sampling: See `Proposal`. Draws that are not independent come in opposite pairs.
        change: `scores` and `moves`, each `(1 or rows, r, d)`; `shift` and the unit `axis`, each
            `(rows, r)`; and `log_scale`, `(rows,)`. With none, it is `base`.
    """

    has_rsample = True
    support = constraints.real_vector

    def __init__(self, base: FactorPosterior, sampling: Sampling, *change: Tensor) -> None:
        super().__init__(base.w.shape[1], base.w)
        self.base, self.sampling, self.change = base, sampling, change

    def _from_base(self, count: int) -> Tensor:
        base, rows = self.base, len(self.base.w)
        if self.sampling == "independent":
            return base.rsample((count,))
        slots = torch.arange(count).to(base.w)[:, None]
        if self.sampling == "lattice" and count == 1:
            return base.mean[None]
        if self.sampling == "lattice":
            return base.at(_fixed_noise(count, base.noise_size).to(slots), (slots + 0.5) / count)
        half = slots.new_empty(-(-count // 2), rows, base.noise_size).normal_()
        levels = (slots / count + slots.new_empty(rows).uniform_()).frac()
        return base.at(torch.cat([half, -half])[:count], levels)

    def _moved(self, x: Tensor, inverse: bool) -> Tensor:
        scores, moves, shift, axis, log_scale = self.change
        t = _by_row(x - self.base.mean, scores.mT) - shift * inverse
        gain = (-log_scale if inverse else log_scale).expm1()[:, None]
        step = gain * axis * (t * axis).sum(-1, keepdim=True) + (-shift if inverse else shift)
        return x + _by_row(step, moves)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self.shape(torch.Size(sample_shape))
        x = self._from_base(shape[:-2].numel())
        return (self._moved(x, False) if self.change else x).view(shape)

    def _log_density(self, value: Tensor) -> Tensor:
        if not self.change:
            return self.base.log_prob(value)
        return self.base.log_prob(self._moved(value, True)) - self.change[-1]


def _by_row(vectors: Tensor, matrices: Tensor) -> Tensor:
    """`(..., rows, i)` times each row's `(1 or rows, i, j)` matrix."""
    if len(matrices) == 1:
        return vectors @ matrices[0]
    return torch.einsum("...ri,rij->...rj", vectors, matrices)


class WideGuide(nn.Module):
    """An encoder from a row's other data, and its place along a few directions, to a move in those.

    Args:
        dim: The number of columns of x.
        context: That of z, if the guide needs a law of x of its own; None if the prior serves.
        inputs: That of the row's other data.
        hidden: The width of the encoder's two hidden layers.
    """

    units: Tensor

    def __init__(self, dim: int, context: int | None, inputs: int, hidden: int) -> None:
        super().__init__()
        self.law = None if context is None else LowRankMixture(dim, context=context)
        self.register_buffer("units", torch.ones(2, dim))
        r = min(DIRECTIONS, dim)
        self.directions = nn.Parameter(nn.init.orthogonal_(torch.empty(r, dim), dim**0.5))
        self.network = MLP(2 * r + inputs, (hidden, hidden), outputs=2 * r + 1).zeroed()
        next(self.network.parameters()).data *= 3  # livelier first features

    @property
    def is_fresh(self) -> bool:
        """Whether it is still at its start, where its last layer is zero."""
        return not [*self.network.parameters()][-2].any()

    @staticmethod
    def context_of(seen: Measurement) -> int | None:
        """The argument `context` for a site."""
        if seen.law.berkson or isinstance(seen.prior, LowRankMixture):
            return None
        return 0 if seen.z is None else seen.z.shape[1]

    def prepare(self, seen: list[Measurement]) -> None:
        """Take units from the readings, and fit any law of its own to them."""
        w = torch.cat([each.law.center(each.w) for each in seen])
        self.units.copy_(units_of(w))
        if self.law is not None:
            variance = torch.cat([variances_of(e.w, e.law).expand_as(e.w) for e in seen])
            z = torch.cat([each.w[:, :0] if each.z is None else each.z for each in seen])
            self.law.start(w, variance[:1] if (variance == variance[:1]).all() else variance, z)

    @torch.no_grad()
    def orient(self, gradients: Tensor) -> None:
        """Turn to the directions in which these `(rows, d)` gradients by x are largest."""
        scaled = (gradients * self.units[1]).double().nan_to_num(0.0, 0.0, 0.0)
        axes = torch.linalg.eigh(scaled.T @ scaled).eigenvectors.flip(1)
        self.directions.copy_(axes.T[: len(self.directions)] * len(axes) ** 0.5)

    @torch.no_grad()
    def given_readings(self, seen: Measurement) -> FactorPosterior:
        """p(x | w, z): exactly, under a `LowRankMixture` or a Berkson error."""
        w, variance = seen.law.center(seen.w), variances_of(seen.w, seen.law)
        if seen.law.berkson:
            none, sd = w.new_zeros(w.shape[1], 0), _FLAT * variance.amax(0).sqrt()
            law = FactorMixture(w.new_zeros(1), 0 * sd[None], sd, none, none[0], w)
        else:
            law = (seen.prior if self.law is None else self.law).forward(seen.z)
        return FactorPosterior(law, w, variance)

    def forward(self, seen: Measurement, inputs: Tensor | None, sampling: Sampling) -> Any:
        """The proposal. With no `inputs`, `(rows, columns)`, it ignores all but w and z."""
        base = self.given_readings(seen)
        if inputs is None:
            return MovedPosterior(base, sampling)
        unit = nn.functional.normalize(self.directions, dim=1)
        directions, r = unit / self.units[1], len(unit)
        spread = base.times_covariance(directions.double())  # exact columns make it near singular
        covariance = spread @ directions.T.double()
        sds = covariance.diagonal(dim1=1, dim2=2).sqrt()
        root = torch.linalg.cholesky(covariance + 1e-9 * sds.square().diag_embed())
        whitener = torch.linalg.solve_triangular(root, torch.eye(r).to(root), upper=False)
        place = ((base.mean - self.units[0]) @ directions.T).asinh()
        outputs = self.network(torch.cat([place, sds.to(unit).expand_as(place), inputs], 1))
        shift, axis, log_scale = outputs.split([r, r, 1], 1)
        return MovedPosterior(
            base,
            sampling,
            (whitener @ directions.double()).to(unit),
            (whitener @ spread).to(unit),
            LONGEST_SHIFT * (shift / LONGEST_SHIFT).tanh(),
            nn.functional.normalize(axis + torch.eye(r).to(axis)[0], dim=1),
            NARROWEST * log_scale[:, 0].tanh(),
        )
