"""Conditional moment tests (Newey, 1985; Tauchen, 1985), calibrated by simulating from the fit.

A moment is a score of a row's residual times a weight, such as x². Its total has mean zero under
the model. Estimating the unknowns absorbs part of any departure, so the total is regressed on the
scores of the likelihood, and only what is left is compared with simulated data.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me.checks import residuals
from pyro_me.checks.residuals import Residuals, Response
from pyro_me.core.membership import Membership
from pyro_me.core.tensors import flatten, gradient, learned
from pyro_me.marginal.nodes import Nodes
from pyro_me.marginal.scores import scores
from pyro_me.marginal.slopes import wide_guides
from pyro_me.marginal.target import Target
from pyro_me.priors import Prior

LOCATION, SCALE, SKEWNESS, KURTOSIS = range(4)
SIMULATED, LEAST_UNITS = 2000, 200  # rows; and the units that are simulated, however large
_UNITS_EACH = 10  # simulated, for each unknown that is regressed out
_MOST_PASSES = 40  # unknowns that cost a backward pass each
_MOST_RUNS = 4  # of a model that cannot be run on repeated rows
_PARTICLES = 16  # for each of a row's latent numbers, up to two
_ABSORBED = 0.05  # a moment with less of its variance left is one that the fit sets to zero
_DISTINCT = 0.1  # likewise a plain total that the likelihood's scores stand for
_LEAKED = 0.02  # of what is absorbed, which stays in as the regression is only of first order
_NOTHING = 1e-3  # a variance that is no test: the model has no noise


class Reference(NamedTuple):
    """Data simulated from the fit.

    Attributes:
        rows: The position of each simulated row among the real ones of the sample.
        scores: Those of its residual, `(rows, 4)`.
        units: Its independent unit.
        slopes: Each unit's scores of the likelihood, `(units, unknowns)`.
        total: Their total over the real sample, `(unknowns,)`.
        own: How many of them come before those of the law of x.
    """

    rows: Tensor
    scores: Tensor
    units: Membership
    slopes: Tensor
    total: Tensor
    own: int = 0

    @classmethod
    def of_independent(cls, count: int, width: float = 0.0) -> "Reference":
        """For independent rows whose residuals fill intervals of this width; none is estimated."""
        rows = torch.arange(max(2 * SIMULATED, count)) % count
        below = torch.rand(len(rows), dtype=torch.float64)
        below = (below / width).floor() * width if width else below
        found = Residuals(below, 1 - width - below).scores()
        each = Membership(torch.arange(len(rows)), len(rows))
        return cls(rows, found, each, found[:, :0], found[0, :0])


def _estimated(target: Target) -> tuple[list[Tensor], list[Tensor]]:
    """The unknowns that are regressed out, and those of the law of x.

    Flexible curves are in neither: a prior holds them back, and leaving them in is cautious. Nor
    is anything where x has many columns, as a few particles give biased scores there.
    """
    if wide_guides(target):
        return [], []
    unknowns = target.unknowns
    priors = [part for part in unknowns.nuisances if isinstance(part, Prior)]
    of_x = {t for part in priors for t in learned(part).values()}
    rigid = [basis.weights for basis in unknowns.bases if not basis.has_kernel]

    def affordable(tensors: list[Tensor]) -> list[Tensor]:
        return tensors if len(flatten(tensors)) <= _MOST_PASSES else []

    wanted = {*rigid, *affordable([tensor for tensor in target.plain if tensor not in of_x])}
    own = [tensor for tensor in target.tensors if tensor in wanted]
    return own, affordable([tensor for tensor in target.tensors if tensor in of_x])


def simulate(
    target: Target, name: str, real: Response, index: Tensor, particles: int
) -> Reference | None:
    """Fresh responses for the units `index`, given their readings; None if there can be none."""
    program, (own, of_x) = target.program, _estimated(target)
    count = max(program.worth(SIMULATED), min(LEAST_UNITS, program.worth(2 * SIMULATED)))
    count = count if program.divisible else min(count, _MOST_RUNS * program.count)
    if count < min(LEAST_UNITS, program.worth(SIMULATED)) or program.own_batch:
        return None
    own = own if _UNITS_EACH * len(flatten(own)) <= count else []
    tensors = own + of_x if _UNITS_EACH * len(flatten(own + of_x)) <= count else own
    repeated = index[torch.randperm(len(index))][torch.arange(count) % len(index)]
    informed, found, first = min(particles // 2, 2 * _PARTICLES), [], 0
    for given_w in target.nodes(repeated, particles, blind=True):
        law, log_weights = residuals.predictive(given_w, name)
        if (chunk := given_w.chunk.resimulated(given_w.draw(log_weights))) is None:
            return None
        if len(chunk.response) > 1 or residuals.has_spells(chunk, name):  # it depends on the data
            law = residuals.predictive(replace(given_w, chunk=chunk), name)[0]
        slopes = log_weights.new_zeros(chunk.count, 0)
        if tensors:
            slopes = scores(target, Nodes.of(chunk, target.guide, informed), tensors)[0]
        entries = chunk.clusters.index if chunk.clusters else torch.arange(chunk.size)
        units = residuals.of_rows(chunk, entries.to(slopes.device)) + first
        rows = torch.searchsorted(real.rows, residuals.positions_of(chunk)[0])
        found.append((rows, law.place(chunk.sites[name])[0].scores(), units, slopes.double()))
        first += chunk.count
    rows, values, units, slopes = (torch.cat(each).cpu() for each in zip(*found, strict=True))
    total = _total_score(target, index, informed, tensors)
    members, slopes = Membership(units, first), slopes.nan_to_num(0, 0, 0)
    return Reference(rows, values, members, slopes, total, len(flatten(own)))


@torch.enable_grad()
def _total_score(target: Target, index: Tensor, particles: int, tensors: list[Tensor]) -> Tensor:
    total = torch.zeros_like(flatten(tensors)).detach()
    for marginal in target.nodes(index, particles) if tensors else ():
        total += gradient(marginal.log_likelihood(marginal.run(target.shared()[0])).sum(), tensors)
    return total.cpu()


class Tested(NamedTuple):
    """Some moments, each `(moments,)`.

    Attributes:
        z: The total in its sds; NaN if there is nothing to test.
        size: The departure that would give it, in units of the residual's score per unit of weight.
        skewness: That of z under the model.
        kurtosis: Likewise, its excess.
        left: The share of its variance that the estimates do not absorb.
    """

    z: Tensor
    size: Tensor
    skewness: Tensor
    kurtosis: Tensor
    left: Tensor


def _without(columns: Tensor, others: Tensor, totals: Tensor) -> tuple[Tensor, Tensor, int]:
    """Columns less their regression on others; that regression at their `totals`; and its rank."""
    scale = others.norm(dim=0)
    scale = scale.where(scale > 1e-12, torch.inf)
    axes, sizes, turn = torch.linalg.svd(others / scale, full_matrices=False)
    axes, sizes, turn = axes[:, (kept := sizes > 1e-3)], sizes[kept], turn[kept]
    along = axes.T @ columns
    return columns - axes @ along, (turn @ (totals / scale) / sizes) @ along, len(sizes)


def test(
    observed: Tensor,
    reference: Reference,
    orders: list[int],
    weights: Tensor,
    besides: tuple[int, ...] = (),
    estimated: bool = True,
) -> Tested:
    """Test the moments `observed[:, orders] * weights`.

    Args:
        observed: The scores of the real residuals, `(rows, 4)`.
        reference: What they are compared with.
        orders: Which score each moment takes.
        weights: `(rows, moments)`.
        besides: Scores whose plain totals are regressed out, as other checks answer for them.
        estimated: Whether to regress out the scores of the likelihood.
    """
    units, extra = reference.units, list(besides)
    columns = units.sum(reference.scores[:, orders] * weights[reference.rows], 0)
    plain = units.sum(reference.scores[:, extra], 0), observed[:, extra].sum(0)

    if estimated and reference.own and extra:
        # What little the scores leave of such a total is their bend, which hides a real one.
        rest = _without(
            plain[0], reference.slopes[:, : reference.own], reference.total[: reference.own]
        )
        distinct = rest[0].square().sum(0) > _DISTINCT * plain[0].square().sum(0)
        plain = plain[0][:, distinct], plain[1][distinct]

    def without(count: int) -> tuple[Tensor, Tensor, int]:
        others = torch.cat([reference.slopes[:, : count * estimated], plain[0]], 1)
        return _without(
            columns, others, torch.cat([reference.total[: count * estimated], plain[1]])
        )

    # The law of x is shrunk and of a chosen form. The pull of that is taken off the total, and no
    # credit is taken for what it absorbs.
    total = (observed[:, orders] * weights).sum(0) - without(len(reference.total))[1]
    left, _, rank = without(reference.own)
    times, squares = len(observed) / len(units.index), left.square().sum(0)
    absorbed = columns.square().sum(0) - squares
    variance = (squares / (1 - rank / units.count) + _LEAKED * absorbed) * times
    share = squares / columns.square().sum(0)
    # The size is per row, however much less the rows tell for sharing a unit.
    apart = (reference.scores[:, orders] * weights[reference.rows]).square().sum(0) * times
    z = (total / variance.sqrt()).where((share > _ABSORBED) & (apart > _NOTHING), torch.nan)
    size = total / (share * apart)
    excess = (left.pow(4).sum(0) - 3 * squares**2 / units.count) * times / variance**2
    return Tested(z, size, left.pow(3).sum(0) * times / variance**1.5, excess, share)


def two_sided(z: float, skewness: float, kurtosis: float) -> float:
    """Twice a total's own tail, under the gamma law with its skewness or else a heavier t.

    The t has whatever kurtosis the gamma lacks. The gamma's short tail ends too soon to be trusted.
    """
    from scipy.special import gammaincc, stdtr

    freedom = 4 + 6 / max(kurtosis - 1.5 * skewness**2, 1e-6)
    tail = stdtr(freedom, -abs(z) * (freedom / (freedom - 2)) ** 0.5)
    if (outwards := skewness if z > 0 else -skewness) > 1e-3:
        shape = 4 / outwards**2
        tail = max(tail, gammaincc(shape, shape + abs(z) * shape**0.5))
    return min(1.0, 2 * float(tail))


def polynomials(values: Tensor, degree: int) -> Tensor:
    """Orthonormal ones of degree 1 and up, `(rows, at most degree)`, with a positive top term.

    The values are cut at 3 sds, so that no single row decides a test.
    """
    centred = (values - values.nanmean()).nan_to_num()
    if not centred.std() > 1e-6 * values.abs().nanmean():
        return values.new_zeros(len(values), 0)
    t = (centred / centred.std()).clamp(-3, 3)
    powers = torch.stack([t**k for k in range(min(degree + 1, len(t)))], 1)
    axes, triangle = torch.linalg.qr(powers)
    new = (triangle.diagonal().abs() > 0.02 * powers.norm(dim=0)).cumprod(0).bool()
    return (axes * triangle.diagonal().sign() * len(t) ** 0.5)[:, new][:, 1:]
