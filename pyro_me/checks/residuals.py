"""Quantile residuals (Dunn and Smyth, 1996) of a response given its readings, x integrated out.

If F is the law of y given w and z, Φ⁻¹(F(y)) is standard normal under the model, whatever the
likelihood. A count or a censored value fixes F(y) only to an interval.
"""

from dataclasses import dataclass, fields
from functools import cache
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from pyro_me.checks import tails
from pyro_me.guides.wide import WIDE
from pyro_me.marginal.chunk import Chunk
from pyro_me.marginal.nodes import Nodes
from pyro_me.marginal.target import Target

FARTHEST = 37.0  # the residual whose tail is the least that float64 holds
_PARTICLES = (32, 64, 128)  # for one latent number a row, for two, and for more
_MOST_PARTICLES, _FINER = 2**13, 16
_POINTS = 2**15  # particles times rows: the least that a pass is worth
_RESOLVED = 2.0  # effective particles behind a tail probability
_UNREACHED = 0.05  # of one particle's share: a smaller tail is in doubt, however many agree
_PLAINLY_OUT = 6.0  # sds, beyond which a row is far out however few the particles
_CLIP, _SOFT, _GRID = 4.0, 2.5, 2001


@cache
def _polynomials() -> tuple[Tensor, Tensor, Tensor]:
    """Cuts in probability, and the scores between them and summed up to them, `(cuts, 4)`.

    The scores are orthonormal under the normal, like Hermite's polynomials, and bounded so that
    their sums are nearly normal too.
    """
    r = torch.linspace(-_CLIP, _CLIP, _GRID, dtype=torch.float64)
    cuts = torch.cat([r.new_zeros(1), ndtr((r[1:] + r[:-1]) / 2), r.new_ones(1)])
    mass, soft = cuts.diff()[:, None], (r / _SOFT).tanh()
    raw = torch.stack([r**0, r, r**2, r * soft**2, (r * soft) ** 2], 1)
    axes, triangle = torch.linalg.qr(raw * mass.sqrt())
    scores = (axes * triangle.diagonal().sign() / mass.sqrt())[:, 1:]
    return cuts, scores, (scores * mass).cumsum(0) - scores * mass


@dataclass(frozen=True)
class Residuals:
    """The probabilities of lying `below` and `above` each value. The rest is the value's own."""

    below: Tensor
    above: Tensor

    @property
    def width(self) -> Tensor:
        return (1 - self.below - self.above).clamp(min=0)

    @property
    def tail(self) -> Tensor:
        """The chance of a value at least as far out, on its own side."""
        return self.below.minimum(self.above) + self.width.where(self.width > 1e-12, 0.0)

    def randomised(self) -> Tensor:
        """The residual at a uniform draw from each interval."""
        width, share = self.width.where(self.width > 1e-12, 0.0), torch.rand_like(self.below)
        low, high = self.below + share * width, self.above + (1 - share) * width
        return ndtri(low).where(low < high, -ndtri(high)).clamp(-FARTHEST, FARTHEST)

    def scores(self) -> Tensor:
        """Those of location, scale, skewness and kurtosis, `(..., 4)`.

        Each is its mean over the interval, so it has mean zero and no noise of randomising.
        """
        cuts, scores, totals = (each.to(self.below) for each in _polynomials())

        def upto(level: Tensor) -> tuple[Tensor, Tensor]:
            cell = (torch.searchsorted(cuts, level.contiguous()) - 1).clamp(0, len(scores) - 1)
            return totals[cell] + (level - cuts[cell])[..., None] * scores[cell], scores[cell]

        (low, at), width = upto(self.below), self.width[..., None]
        return ((upto(self.below + self.width)[0] - low) / width).where(width > 1e-9, at)


class Predictive(NamedTuple):
    """A site's law given the readings: its `laws` at some particles, and their `weights`."""

    laws: list[Any]
    weights: Tensor

    def _stacked(self, pairs: Any) -> tuple[Tensor, ...]:
        """`(particles, rows)` of each half of the laws' pairs."""
        rows = self.weights.shape[1]
        return tuple(
            torch.cat(
                [
                    each.to(self.weights).expand(law.batch_shape).reshape(-1, rows)
                    for each, law in zip(half, self.laws, strict=True)
                ]
            )
            for half in zip(*pairs, strict=True)
        )

    def centre_and_scale(self) -> tuple[Tensor, Tensor]:
        centres, scales = self._stacked(map(tails.centre_and_scale, self.laws))
        centre = (self.weights * centres).sum(0)
        return centre, (self.weights * (scales**2 + (centres - centre) ** 2)).sum(0).sqrt()

    def place(self, site: dict[str, Any]) -> tuple[Residuals, Tensor]:
        """The residuals of a site's values, and which lie too far out for these particles."""
        y, count = site["value"], len(self.weights)
        exact = [tails.exact_tails(law, y) for law in self.laws]
        repeats = -(-tails.DRAWS // count)
        pairs = (tails.simulated_tails(law, y, repeats) for law in self.laws)
        parts = [
            (self.weights * each).where(self.weights > 0, 0.0)
            for each in self._stacked(exact if exact[0] else pairs)
        ]
        below, above = (part.sum(0) for part in parts)
        lesser = parts[0].where(below < above, parts[1])
        beyond = ~((lesser / lesser.sum(0)).square().sum(0) < 1 / _RESOLVED)
        if not exact[0]:  # the value is one more draw, and takes a draw's share
            below, above = (e * (1 - 1 / (1 + count * repeats)) for e in (below, above))
        downwards, upwards = (each.to(y.device) for each in tails.open_ends(site))
        found = Residuals(below * ~downwards, above * ~upwards)
        # Where the curve is flat many particles agree, and none may have reached the turn beyond.
        doubtful = found.tail < torch.where(beyond, 1.0, _UNREACHED) / count
        return found, doubtful & bool(exact[0])


@dataclass(frozen=True)
class Response:
    """One observed site over some rows. Every attribute has them on its first axis.

    Attributes:
        rows: Their positions among all the rows.
        units: Those of their independent units.
        y: Their values, NaN where masked.
        below, above: As for `Residuals`.
        unresolved: Whether the value lies beyond the particles' reach.
        centre, scale: Roughly those of its law given the readings.
        x: The mean of each measured column's true value, given the readings.
        w: The readings, NaN where there is none.
        sd: Their errors, 0 where exact and NaN where there is no reading.
    """

    rows: Tensor
    units: Tensor
    y: Tensor
    below: Tensor
    above: Tensor
    unresolved: Tensor
    centre: Tensor
    scale: Tensor
    x: Tensor
    w: Tensor
    sd: Tensor

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def residuals(self) -> Residuals:
        return Residuals(self.below, self.above)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """In the order of the rows. Of a row that comes twice, the later is kept."""
        whole = [torch.cat([getattr(p, each.name) for p in parts]) for each in fields(cls)]
        rows, order = whole[0].sort(stable=True)
        last = order[rows.diff(append=rows[-1:] + 1) > 0]
        return cls(*(each[last] for each in whole))


def positions_of(chunk: Chunk) -> tuple[Tensor, Tensor]:
    """Those of a chunk's rows among all the rows, and of the unit of each."""
    program, index = chunk.program, chunk.index
    if isinstance(index, slice):
        rows = torch.arange(program.rows)
        return rows, program.ragged.members.index.cpu() if program.ragged else rows
    if not program.ragged:
        return index, index
    rows, own = program.ragged.members.take(index)
    return rows.cpu(), index[own.index.cpu()]


def of_rows(chunk: Chunk, values: Tensor, dim: int = 0) -> Tensor:
    """Values of the plate's entries, repeated on the rows that are nested in them."""
    members = next(iter(chunk.nested.values()), None)
    return values.index_select(dim, members.index) if members else values


def has_spells(chunk: Chunk, name: str) -> bool:
    """Whether a site's rows are subjects' spells at risk."""
    return name in chunk.nested and tails.entry_of(chunk.sites[name]["fn"]) is not None


def _earlier_spells(chunk: Chunk, name: str, laws: list[Any]) -> Tensor:
    """Their log likelihood, for each row. To have lasted until its entry tells of a subject's x."""
    site, members = chunk.sites[name], chunk.nested[name]
    size, entry = len(members.index), tails.entry_of(site["fn"])
    assert entry is not None
    terms = torch.cat([law.log_prob(site["value"]).reshape(-1, size) for law in laws]).double()
    terms, order = terms.nan_to_num().clamp(min=-1e4), entry.expand(size).argsort(stable=True)
    order = order[members.index[order].argsort(stable=True)]
    before = terms[:, order].cumsum(1) - terms[:, order]
    starts = (members.sizes.cumsum(0) - members.sizes)[members.index[order]]
    return (before - before[:, starts])[:, order.argsort()]


def predictive(marginal: Nodes, name: str) -> tuple[Predictive, Tensor]:
    """That of a response from blind particles; and their log weights, `(particles, entries)`."""
    run = marginal.run(blind=True)
    log_weights = marginal.log_weights(run, blind=True).double().nan_to_num(-torch.inf)
    laws = [sites[name]["fn"] for sites in run.sites]
    spread = of_rows(marginal.chunk, log_weights, 1)
    if has_spells(marginal.chunk, name):
        spread = spread + _earlier_spells(marginal.chunk, name, laws)
    masks = [tails.is_defined(law).expand(law.batch_shape) for law in laws]
    defined = torch.cat([each.reshape(-1, spread.shape[1]) for each in masks]).to(spread.device)
    return Predictive(laws, spread.masked_fill(~defined, -torch.inf).softmax(0)), log_weights


def measurements(chunk: Chunk) -> dict[str, Any]:
    """The `Measurement` of each true value that has one number or one vector a row."""
    found = {name: site["infer"].get("measurement") for name, site in chunk.sites.items()}
    return {n: seen for n, seen in found.items() if seen and len(chunk.sites[n]["fn"].shape()) < 3}


def error_sd(seen: Any) -> Tensor:
    """That of each of a `Measurement`'s readings: 0 where exact, and NaN where there is none."""
    law, sd = seen.law, seen.law.sd(seen.w)
    sd = sd if law.exact is None else sd * ~law.exact
    return sd if law.absent is None else sd.masked_fill(law.absent, torch.nan)


def _read(marginal: Nodes, name: str) -> Response:
    chunk, (law, log_weights) = marginal.chunk, predictive(marginal, name)
    columns = [log_weights.new_zeros(3, chunk.size, 0)]
    for site, seen in measurements(chunk).items():
        drawn = marginal.true_values(site).reshape(*log_weights.shape, -1)
        x, sd = (log_weights.softmax(0)[..., None] * drawn).sum(0), error_sd(seen)
        columns.append(torch.stack([x, seen.w.masked_fill(sd.isnan(), torch.nan).to(x), sd.to(x)]))
    residuals, unresolved = law.place(chunk.sites[name])
    y = chunk.sites[name]["value"].expand_as(unresolved).double()
    y = y.masked_fill(
        torch.logical_and(*tails.open_ends(chunk.sites[name])).to(y.device), torch.nan
    )
    found = [y, residuals.below, residuals.above, unresolved, *law.centre_and_scale()]
    found += of_rows(chunk, torch.cat(columns, 2), 1).unbind()
    return Response(*positions_of(chunk), *(each.cpu() for each in found))


def particles_for(chunk: Chunk) -> int:
    """How many integrate a row's latent values well enough for a residual."""
    numbers = sum(chunk.sites[name]["value"].numel() for name in chunk.latent) // chunk.size
    # The guide of many columns is exact in all but the one direction that y tells of.
    return _PARTICLES[0 if numbers > WIDE else min(numbers, len(_PARTICLES)) - 1]


def response_of(target: Target, name: str, index: Tensor, particles: int) -> Response:
    """The residuals of the units `index`. The few far out get more particles, while that is cheap.

    Use it without gradients, inside `target.running()`.
    """

    def at(units: Tensor, count: int) -> list[Response]:
        return [_read(each, name) for each in target.nodes(units, count, blind=True)]

    program, found = target.program, Response.joined(at(index, particles))
    budget = max(len(found) * particles // 2, 2 * _POINTS)
    while found.unresolved.any() and particles < _MOST_PARTICLES:
        tail = found.residuals.tail.where(found.unresolved, torch.inf)
        suspects = found.units[tail.argsort()[: int(found.unresolved.sum())]]
        affordable = program.worth(budget // (_FINER * particles))
        units = torch.tensor(list(dict.fromkeys(suspects.tolist()))[:affordable])
        if not (program.divisible and program.vectorized and affordable):
            units = units[:0]
        found = _blurred(found, found.unresolved & ~torch.isin(found.units, units), 1 / particles)
        particles = min(_FINER * particles, _MOST_PARTICLES)
        found = Response.joined([found, *at(units, particles)]) if len(units) else found
    return found


def _blurred(found: Response, which: Tensor, share: float) -> Response:
    """With these rows only known to lie in the outer `share` of their law, unless far out."""
    low, changes = found.below < found.above, {"unresolved": found.unresolved & ~which}
    which = which & ((found.y - found.centre).abs() < _PLAINLY_OUT * found.scale)
    for name, side in ("below", low), ("above", ~low):
        changes[name] = ((1 - share) * (~side).double()).where(which, getattr(found, name))
    return Response(**vars(found) | changes)
