"""Joint draws of a user's model: its global sites, each row's latent values, fresh responses."""

from collections.abc import Callable, Collection
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_me.guides import AutoEncoder
from pyro_me.guides.sites import Site, plate_of, transform_of
from pyro_me.guides.survey import Call
from pyro_me.posterior.own_particles import OwnParticles, guide_draws
from pyro_me.posterior.own_runs import Chunk, Values, joined, rows_first
from pyro_me.training.own.rows import EVERY, OwnRows

CHUNK = 1024


def global_draws(rows: OwnRows, guide: Callable[..., Any], names: list[str], count: int) -> Values:
    """The guide's draws of the global sites `names`, each `(count, *its shape)`."""
    if not names:
        return {}
    if isinstance(guide, AutoEncoder) and (shared := guide.shared):
        free = shared.split(shared.law().sample(torch.Size([count])))
        if free.keys() >= set(names):
            return {name: transform_of(rows.survey.sites[name])(free[name]) for name in names}
    return guide_draws(Call(guide, (), rows.data), names, count)


def _restored(site: Site, value: Tensor) -> Tensor:
    """A true value whose error is zero is its measurement."""
    seen = site["infer"].get("measurement")
    if seen is None or seen.law.exact is None:
        return value
    exact = seen.law.exact.expand_as(seen.w).reshape(value.shape)
    return value.where(~exact, seen.w.reshape(value.shape))


def _deterministic(chunk: Chunk, sites: dict[str, Site]) -> tuple[Values, Values]:
    """The values of `pyro.deterministic` that have a line for each row, and the others."""
    size = len(rows_first(chunk.sites[chunk.latent[0]]))
    per_row, others = {}, {}
    for name, site in sites.items():
        if site["type"] == "sample" and site["infer"].get("_deterministic"):
            value = site["value"]
            if value.shape[:1] == (size,):
                per_row[name] = value
            elif size in value.shape and plate_of(site) == chunk.rows.plate:
                per_row[name] = value.movedim(value.shape.index(size), 0)
            else:
                others[name] = value
    return per_row, others


def _of_chunk(particles: OwnParticles, shared: list[Values], varies: bool) -> dict[str, Values]:
    chunk, found = particles.chunk, []
    data = [n for n in particles.response if not isinstance(chunk.sites[n]["fn"], dist.Unit)]
    derives, weights = True, particles.under(shared[0])
    for values in shared:
        weights = particles.under(values) if varies else weights
        given_both, given_w = map(particles.at, weights.resample())
        per_row, others = _deterministic(chunk, chunk.trace(values, given_both) if derives else {})
        derives = bool(per_row or others)
        fresh = chunk.trace(values, given_w, redraw=data)
        ess = weights.ess().minimum(particles.ess)
        latent = {name: _restored(chunk.sites[name], x) for name, x in given_both.items()}
        found.append(
            {
                "derived": others,
                "local": latent | per_row,
                "predictive": {name: rows_first(fresh[name]) for name in data},
                "measures": {"log_likelihood": weights.log_likelihood, "ess": ess},
            }
        )
    return {
        kind: {name: torch.stack([draw[kind][name] for draw in found]) for name in first}
        for kind, first in found[0].items()
    }


def own_draws(
    rows: OwnRows,
    guide: Callable[..., Any],
    shared: Values,
    response: Collection[str],
    kept: Tensor,
    count: int,
) -> dict[str, Values]:
    """What the rows `kept` give under each of `count` draws `shared` of the global sites.

    Returns:
        Values by name under five keys. `local`, `predictive`, `measures` and `observed` are
        `(count, rows, ...)`, the last without the draws; `derived` is `(count, ...)`.
    """
    each = [{name: values[s] for name, values in shared.items()} for s in range(count)]
    varies = any((values != values[0]).any() for values in shared.values())
    if rows.size_near(min(len(kept), CHUNK)) == rows.count:
        chunks, wanted = [EVERY], kept
    else:
        size = rows.size_near(-(-len(kept) // -(-len(kept) // CHUNK)))
        # The last chunk wraps around, since a plate that subsamples takes only one size.
        positions = torch.arange(-(-len(kept) // size) * size) % len(kept)
        chunks, wanted = list(kept[positions].split(size)), torch.arange(len(kept))
    parts, seen = [], []
    for index in chunks:
        chunk = Chunk(rows, index, each[0])
        parts.append(_of_chunk(OwnParticles(chunk, guide, each[0], response), each, varies))
        seen.append({name: rows_first(chunk.sites[name]) for name in parts[0]["predictive"]})
    found = {
        kind: {n: v[:, wanted] for n, v in joined([part[kind] for part in parts], 1).items()}
        for kind in ("local", "predictive", "measures")
    }
    observed = {name: values[wanted] for name, values in joined(seen).items()}
    return found | {"derived": parts[0]["derived"], "observed": observed}
