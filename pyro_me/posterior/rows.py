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
from pyro_me.posterior.responses import Alternatives, Dependents

CHUNK = 1024
# With fewer effective particles than this, a row's draws and its integral are rough.
FEW_PARTICLES = 5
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
    draws: Draws, chunk: Chunk, response: Collection[str], blind: bool
) -> tuple[Nodes, Callable[[Values], tuple[Nodes, Weights]], Tensor]:
    """Some particles, what places and weighs them under a draw, and the most that their ESS is."""
    guide = draws.target.guide
    if not chunk.clusters:
        thinned, ess = Nodes.thinned(chunk, guide, response, blind)
        follow = thinned.following()
        return thinned, lambda shared: (at := follow(shared), at.weights(shared, response)), ess
    # Clusters cannot be thinned entry by entry, so x given w has particles of its own.
    both, of_w = (Nodes.of(chunk, guide, CLUSTERED_PARTICLES, blind=b) for b in (False, True))
    nodes = Nodes(chunk, joined([of_w.values, both.values]), torch.cat([of_w.log_q, both.log_q]))

    def weigh(shared: Values) -> tuple[Nodes, Weights]:
        given_w = of_w.log_weights(of_w.run(shared, blind=True), blind=True)
        return nodes, Weights.apart(given_w, both.log_weights(both.run(shared)))

    return nodes, weigh, torch.tensor(torch.inf)


def _of_chunk(
    draws: Draws, chunk: Chunk, response: Collection[str], blind: bool
) -> dict[str, Values]:
    first, weigh, pool_ess = _particles(draws, chunk, response, blind)
    dependents, alternatives = Dependents(chunk, response), None
    if dependents.given:
        others = [name for name in response if name != dependents.given]

        def particles(changed: Chunk) -> Callable[[Values], Nodes]:
            return Nodes.thinned(changed, draws.target.guide, others, True)[0].following()

        alternatives = Alternatives(first, dependents.given, response, particles)
    found, derives = list[dict[str, Values]](), not blind
    with closing(iter(draws)) as each:  # type: ignore[type-var]
        for shared in each:
            marginal, weights = weigh(shared)
            given_both, given_w = weights.resample()
            sites = chunk.trace(shared, marginal.at(given_both)) if derives else {}
            per_row, derived = _deterministic(chunk, sites)
            derives, local, known = bool(per_row or derived), marginal.at(given_w), {}
            log_likelihood, log_density_w = weights.log_likelihood, weights.log_density_w
            if alternatives:
                log_density_w, known[alternatives.name], local = alternatives.weigh(shared)
                log_likelihood = log_likelihood + weights.log_density_w - log_density_w
            fresh = dependents.simulate(shared, local, known)
            ess = (1 / weights.given_w.square().sum(0) if blind else weights.ess()).minimum(
                pool_ess
            )
            measures = {
                "log_likelihood": chunk.by_unit(log_likelihood),
                "log_density_w": chunk.by_unit(log_density_w),
                "ess": chunk.clusters.least(ess) if chunk.clusters else ess,
            }
            restored = {n: take(marginal.true_values(n), given_both)[0] for n in marginal.values}
            found.append(
                {
                    "derived": derived,
                    "local": restored | per_row,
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
def row_draws(
    draws: Draws, response: Collection[str], kept: Tensor, blind: bool = False
) -> dict[str, Values]:
    """What the rows `kept` give under each draw, by kind and then by name.

    `local` values are given all the data, and `predictive` ones given all but the `response`. They
    and the `measures` are `(draws, rows, ...)`; `observed` is `(1, rows, ...)`; and `derived`, the
    deterministic values that belong to no row, is `(draws, ...)`.

    Where `kept` are units of several rows, the measures are theirs, and nested values have a line
    for each of their rows, unit by unit. With `blind` the response's values are only stand-ins, and
    nothing but `predictive` and the `ess` means anything.
    """
    target, program = draws.target, draws.target.program
    with target.running():
        parts = [
            _of_chunk(draws, c, response, blind) for c in target.chunks(program.pieces(kept, CHUNK))
        ]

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
            follow, origin = marginal.following(), marginal.true_values(name)[0].double()
            powers = origin.new_zeros(
                2, *origin.shape
            )  # about `origin`: an exact entry stays exact
            with closing(iter(draws)) as each:  # type: ignore[type-var]
                for shared in each:
                    nodes = follow(shared)
                    weight = nodes.log_weights(nodes.run(shared)).double().softmax(0)
                    x = nodes.true_values(name).double() - origin
                    weight = weight.reshape(*x.shape[:2], *[1] * (x.dim() - 2))
                    powers += torch.stack([weight * x, weight * x**2]).sum(1) / len(
                        draws.deviations
                    )
            if powers.isnan().any():
                raise FloatingPointError(
                    f"Some rows have no value of {name!r} that the model allows. Look for extreme "
                    "values in the data."
                )
            variance = (powers[1] - powers[0] ** 2).clamp(min=0)
            parts.append(torch.stack([origin + powers[0], variance.sqrt()]))
    mean, sd = target.program.picked(parts, rows, 1)
    return mean, sd
