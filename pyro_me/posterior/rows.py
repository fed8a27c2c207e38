"""What follows for each row: its latent values, fresh responses and its log likelihood."""

from collections.abc import Callable, Collection
from contextlib import closing

import torch
from torch import Tensor

from pyro_me.core.pyro_internals import is_deterministic
from pyro_me.guides.sites import Site, Values, plate_of
from pyro_me.marginal.chunk import Chunk, joined, rows_first
from pyro_me.marginal.nodes import Nodes
from pyro_me.marginal.reweighting import Weights, take
from pyro_me.posterior.draws import Draws

CHUNK = 1024
PARTICLES, CLUSTERED_PARTICLES = 256, 32


def _deterministic(chunk: Chunk, sites: dict[str, Site]) -> tuple[Values, Values]:
    """The values of `pyro.deterministic` that have a line for each row, and the others."""
    per_row, others = {}, {}
    nested = {len(members.index) for members in chunk.nested.values()}
    for name, site in sites.items():
        if site["type"] == "sample" and is_deterministic(site):
            value = site["value"]
            if value.dim() and len(value) in (chunk.size, *nested):
                per_row[name] = value
            elif chunk.size in value.shape and plate_of(site) == chunk.program.plate:
                per_row[name] = value.movedim(value.shape.index(chunk.size), 0)
            else:
                others[name] = value
    return per_row, others


def _particles(
    draws: Draws, chunk: Chunk, response: Collection[str]
) -> tuple[Nodes, Callable[[Values], Weights], Tensor]:
    """Some particles, what weighs them given the global sites, and the most that their ESS is."""
    guide = draws.target.guide
    if not chunk.clusters:
        marginal, ess = Nodes.thinned(chunk, guide, response)
        return marginal, lambda shared: marginal.weights(shared, response), ess
    # Clusters cannot be thinned entry by entry, so x given w has particles of its own.
    both, blind = (Nodes.of(chunk, guide, CLUSTERED_PARTICLES, blind=b) for b in (False, True))

    def weigh(shared: Values) -> Weights:
        given_w = blind.log_weights(blind.run(shared, blind=True), blind=True)
        return Weights.apart(given_w, both.log_weights(both.run(shared)))

    values = joined([blind.values, both.values])
    return (
        Nodes(chunk, values, torch.cat([blind.log_q, both.log_q])),
        weigh,
        torch.tensor(torch.inf),
    )


def _of_chunk(draws: Draws, chunk: Chunk, response: Collection[str]) -> dict[str, Values]:
    marginal, weigh, pool_ess = _particles(draws, chunk, response)
    restored = {name: marginal.true_values(name) for name in marginal.values}
    found, derives = list[dict[str, Values]](), True
    with closing(iter(draws)) as each:  # type: ignore[type-var]
        for shared in each:
            weights = weigh(shared)
            given_both, given_w = weights.resample()
            sites = chunk.trace(shared, marginal.at(given_both)) if derives else {}
            per_row, others = _deterministic(chunk, sites)
            derives, fresh = (
                bool(per_row or others),
                chunk.simulate(shared, marginal.at(given_w), response),
            )
            ess = weights.ess().minimum(pool_ess)
            measures = {
                "log_likelihood": chunk.by_unit(weights.log_likelihood),
                "log_density_w": chunk.by_unit(weights.log_density_w),
                "ess": chunk.clusters.least(ess) if chunk.clusters else ess,
            }
            found.append(
                {
                    "derived": others,
                    "local": {n: take(v, given_both)[0] for n, v in restored.items()} | per_row,
                    "predictive": {name: fresh[name] for name in response if name in fresh},
                    "measures": measures,
                }
            )
    stacked = {
        kind: {name: torch.stack([draw[kind][name] for draw in found]) for name in first}
        for kind, first in found[0].items()
    }
    return stacked | {
        "observed": {n: rows_first(chunk.sites[n])[None] for n in stacked["predictive"]}
    }


@torch.no_grad()
def row_draws(draws: Draws, response: Collection[str], kept: Tensor) -> dict[str, Values]:
    """What the rows `kept` give under each draw, by kind and then by name.

    `local` values are given all the data, and `predictive` ones given all but the `response`. They
    and the `measures` are `(draws, rows, ...)`; `observed` is `(1, rows, ...)`; and `derived`, the
    deterministic values that belong to no row, is `(draws, ...)`.

    Where `kept` are units of several rows, the measures are theirs, and nested values have a line
    for each of their rows, unit by unit.
    """
    target, program = draws.target, draws.target.program
    with target.running():
        parts = [_of_chunk(draws, c, response) for c in target.chunks(program.pieces(kept, CHUNK))]

    def picked(kind: str, name: str) -> Tensor:
        pieces = [part[kind][name] for part in parts]
        # Only a program that is run whole needs to be told which values are nested.
        nested = (
            kind != "measures" and name not in target.local and pieces[0].shape[1] == program.rows
        )
        return program.picked(pieces, kept, 1, nested)

    return {
        kind: {name: picked(kind, name) for name in first}
        for kind, first in parts[0].items()
        if kind != "derived"
    } | {"derived": parts[0]["derived"]}


@torch.no_grad()
def moments(draws: Draws, name: str) -> tuple[Tensor, Tensor]:
    """The mean and the sd of a latent site in every row, over the draws and its particles."""
    target, rows, parts = draws.target, torch.arange(draws.target.program.count), []
    with target.running():
        for marginal in target.nodes(rows, PARTICLES):
            with closing(iter(draws)) as each:  # type: ignore[type-var]
                weights = [
                    marginal.log_weights(marginal.run(shared)).double().softmax(0)
                    for shared in each
                ]
            x = marginal.true_values(name).double()
            weight = torch.stack(weights).mean(0).reshape(*x.shape[:2], *[1] * (x.dim() - 2))
            if weight.isnan().any():
                raise FloatingPointError(
                    f"Some rows have no value of {name!r} that the model allows. Look for extreme "
                    "values in the data."
                )
            mean = x[0] + (weight * (x - x[0])).sum(0)  # an exact entry stays exact
            parts.append(torch.stack([mean, (weight * (x - mean).square()).sum(0).sqrt()]))
    mean, sd = target.program.picked(parts, rows, 1)
    return mean, sd
