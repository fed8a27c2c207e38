"""Averages over each row's unknown x, worked out in chunks of rows."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_me.core.part import unannounced
from pyro_me.errors.base import ErrorLaw
from pyro_me.guides import AutoEncoder
from pyro_me.guides.proposal import Proposal
from pyro_me.likelihoods.grouped import hermite
from pyro_me.marginal.chunk import Chunk
from pyro_me.marginal.nodes import Nodes
from pyro_me.marginal.program import EVERY, Program
from pyro_me.model.covariates import joined
from pyro_me.model.regression import RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.regression.interpolation import interpolated

PARTICLES = 128
CHUNK = 512
_NODES = 21  # for a random intercept
# Up to this many rows, a prediction evaluates f itself and not the table it was trained on.
_FEW_ROWS = 2000
# What interpolating between rows may cost: in sds of the error, and in standard units of y.
_X_TOLERANCE, _Y_TOLERANCE = 5e-3, 1e-4


class Weighted(NamedTuple):
    """Particles `x`, `(particles, rows, d)`, and their `log_weights`, `(particles, rows)`."""

    x: Tensor
    log_weights: Tensor

    @property
    def weights(self) -> Tensor:
        """The weights, summing to one in each row."""
        return self.log_weights.softmax(0)


class Intercepts(NamedTuple):
    """The posterior of some random intercepts.

    Attributes:
        mean: At the estimate, `(m,)`.
        variance: Given the shared unknowns, `(m,)`.
        drawn: The mean under some draws of those, `(draws, m)`.
        deviations: These draws; None if no mean depends on them.
    """

    mean: Tensor
    variance: Tensor
    drawn: Tensor
    deviations: Tensor | None


class NewRows(NamedTuple):
    """What their subjects and groups add to m new rows.

    Attributes:
        context: What the law of x is given, `(m, c)`.
        fresh: Which rows are of a new group, `(m,)`. Their law is a mixture.
        offsets: What its components add to the context, `(components, c)`.
        log_shares: Their log weights, up to a constant.
        intercepts: Those of the rows, if there are groups.
    """

    context: Tensor
    fresh: Tensor
    offsets: Tensor
    log_shares: Tensor
    intercepts: Intercepts | None


def weighted(
    model: Callable[..., Any], guide: AutoEncoder, data: dict[str, Any], particles: int = PARTICLES
) -> Weighted:
    """Fixed particles, so that a row's answer depends on that row alone. `data` may lack y."""
    return _with_sites(model, guide, data, particles)[1]


@torch.no_grad()
def _with_sites(
    model: Callable[..., Any], guide: AutoEncoder, data: dict[str, Any], particles: int
) -> tuple[dict[str, Tensor], Weighted]:
    with unannounced():
        (plate,) = guide.layout["plates"]
        chunk = Chunk(Program(model, data, plate, len(data["w"])), EVERY, {})
        marginal = Nodes.of(chunk, guide, particles, "lattice", blind="y" not in data)
        sites = {name: marginal.true_values(name) for name in chunk.latent}
        return sites, Weighted(joined(sites).to(data["w"]), marginal.log_weights())


def weighted_chunks(
    model: RegressionModel, guide: AutoEncoder, rows: Rows
) -> Iterator[tuple[Rows, Weighted]]:
    """Each chunk of the rows, with weighted particles of x given w and y.

    The rows of a subject repeat its particles.
    """
    for chunk in rows.chunks(CHUNK):
        with model.approximated():
            drawn = weighted(model, guide, chunk.arguments())
        if chunk.subjects:
            drawn = Weighted(*(each[:, chunk.subjects.index] for each in drawn))
        yield chunk, _where_defined(model, drawn, chunk.z)


@torch.no_grad()
def _where_defined(model: RegressionModel, drawn: Weighted, z: Tensor) -> Weighted:
    """A particle at which the predictor is NaN gets no weight, and its row's best value."""
    if not model.is_restricted:
        return drawn
    undefined = model.predictor(drawn.x, z).isnan()
    log_weights = drawn.log_weights.masked_fill(undefined, -torch.inf)
    best = drawn.x.take_along_dim(log_weights.argmax(0)[None, :, None], 0)
    return Weighted(drawn.x.where(~undefined[..., None], best), log_weights)


def weighted_without_y(
    model: RegressionModel,
    guide: AutoEncoder,
    w: Tensor,
    z: Tensor,
    error: ErrorLaw,
    flat: bool = False,
    new: NewRows | None = None,
) -> Iterator[tuple[slice, Weighted]]:
    """Each chunk's positions, with weighted particles of x given w alone.

    With `flat`, the prior of x is left out, so x given w is the error's law turned around.
    """
    for start in range(0, len(w), CHUNK):
        part = slice(start, start + CHUNK)
        if flat and not error.berkson:
            drawn = _under_flat_prior(w[part], model.measuring(error[part]))
        elif new:
            drawn = _under_mixture(model, guide, w[part], error[part], new, part)
        else:
            data = {"w": w[part], "z": z[part], "error": error[part]}
            drawn = weighted(model.covariates, guide, data)
        yield part, _where_defined(model, drawn, z[part])


def _under_mixture(
    model: RegressionModel,
    guide: AutoEncoder,
    w: Tensor,
    error: ErrorLaw,
    new: NewRows,
    part: slice,
) -> Weighted:
    particles, found = PARTICLES if len(new.offsets) == 1 else PARTICLES // 4, []
    for offset, log_share in zip(new.offsets, new.log_shares, strict=True):
        data = {"w": w, "z": new.context[part] + offset * new.fresh[part, None], "error": error}
        x, log_weights = weighted(model.covariates, guide, data, particles)
        found.append((x, log_weights + log_share))
    return Weighted(*map(torch.cat, zip(*found, strict=True)))


@torch.no_grad()
def _under_flat_prior(w: Tensor, error: ErrorLaw) -> Weighted:
    if error.binary or error.absent is not None or error.limits is not None:
        raise ValueError(
            'prior="flat" needs a continuous reading in every entry of w: a limit, or a missing or '
            "misclassified one, says too little without the law of x. Leave prior out."
        )
    proposal = Proposal(error.center(w), 1 / error.sd(w), error.bounds(w), "lattice")
    x = proposal.sample((PARTICLES,))
    log_weights = error(x).log_prob(w) - proposal.log_prob(x)
    return Weighted(x if error.exact is None else x.where(~error.exact, w), log_weights)


def true_values(model: RegressionModel, guide: AutoEncoder, rows: Rows) -> tuple[Tensor, Tensor]:
    """The mean and the sd of each row's x given its w and y, each `(rows, d)`."""

    def of_pairs(pairs: Tensor) -> Tensor:
        given = Rows(pairs[:, :-1], pairs[:, -1], pairs[:, :0], rows.error)
        return _moments(model, guide, given)

    alike = not (rows.error.per_row or rows.known or model.context or model.binary or rows.units)
    if not alike or model.likelihood.response != "real":
        moments = _moments(model, guide, rows)
    else:
        tolerance = _X_TOLERANCE * float(rows.error.sd(rows.w).min())
        moments = interpolated(of_pairs, torch.column_stack([rows.w, rows.y]), tolerance)
    mean, sd = moments.chunk(2, 1)
    return mean, sd


def true_values_at(
    model: RegressionModel, guide: AutoEncoder, rows: Rows, positions: Tensor
) -> tuple[Tensor, Tensor]:
    """`true_values` of some rows, given the whole of their units."""
    if not rows.units:
        return true_values(model, guide, rows[positions])
    units = rows.units.index
    whole = torch.isin(units, units[positions]).nonzero()[:, 0]
    mean, sd = true_values(model, guide, rows[whole])
    place = torch.searchsorted(whole, positions.to(whole))
    return mean[place], sd[place]


def _moments(model: RegressionModel, guide: AutoEncoder, rows: Rows) -> Tensor:
    """The means, then the sds, `(rows, 2 d)`."""
    means, sds = [], []
    for _, drawn in weighted_chunks(model, guide, rows):
        weights = drawn.weights[..., None]
        means.append((weights * drawn.x).sum(0))
        sds.append((weights * (drawn.x - means[-1]).square()).sum(0).sqrt())
    return rows.in_order(torch.cat([torch.cat(means), torch.cat(sds)], 1))


@torch.no_grad()
def predict(
    model: RegressionModel,
    guide: AutoEncoder,
    w: Tensor,
    z: Tensor,
    error: ErrorLaw,
    flat: bool,
    new: NewRows | None = None,
) -> Tensor:
    """E[y | w, z], `(rows,)`."""
    if z.isnan().any():
        return _means_over_gaps(model, guide, w, z, error, flat)
    if error.per_row or model.context or model.binary or new:
        return _means(model, guide, w, z, error, flat, new)
    return interpolated(
        lambda at: _means(model, guide, at, at[:, :0], error, flat)[:, None], w, _Y_TOLERANCE
    )[:, 0]


def _means_over_gaps(
    model: RegressionModel, guide: AutoEncoder, w: Tensor, z: Tensor, error: ErrorLaw, flat: bool
) -> Tensor:
    if flat:
        raise ValueError(
            'prior="flat" has no law from which to fill the gaps in z. Leave prior out.'
        )
    means = []
    for part in torch.arange(len(w)).split(CHUNK):
        data = {"w": w[part], "z": z[part], "error": error[part]}
        sites, drawn = _with_sites(model.covariates, guide, data, 4 * PARTICLES)
        eta = model.predictor(drawn.x, model.filled(drawn.x, z[part], sites=sites))
        weights = drawn.log_weights.masked_fill(eta.isnan(), -torch.inf).softmax(0)
        means.append((weights * model.likelihood.mean(eta.nan_to_num())).sum(0))
    return torch.cat(means)


def _means(
    model: RegressionModel,
    guide: AutoEncoder,
    w: Tensor,
    z: Tensor,
    error: ErrorLaw,
    flat: bool,
    new: NewRows | None = None,
) -> Tensor:
    means = w.new_empty(len(w))
    for part, drawn in weighted_without_y(model, guide, w, z, error, flat, new):
        with model.approximated(len(w) > _FEW_ROWS and model.covers(drawn.x, z[part])):
            eta = model.predictor(drawn.x, z[part])
        if new and (u := new.intercepts):
            eta, sd = eta + u.mean[part], u.variance[part].sqrt()
            rule = hermite(_NODES).T.tolist()
            values: Any = sum(share * model.likelihood.mean(eta + t * sd) for t, share in rule)
        else:
            values = model.likelihood.mean(eta)
        means[part] = (drawn.weights * values).sum(0)
    return means


@torch.no_grad()
def density(model: RegressionModel, x: Tensor, z: Tensor) -> Tensor:
    """The prior's density at x `(m, d)`, averaged over the first axis of z `(draws, m or 1, q)`."""
    assert model.prior is not None
    if not z.shape[-1]:
        return torch.cat([model.prior().log_prob(part).exp() for part in x.split(CHUNK**2)])
    total = sum(model.prior(each).log_prob(x).exp() for each in z)
    return total / len(z)  # type: ignore[return-value]
