"""Particles of each row's latent values that need no density from the guide.

A guide's own draws may have none (`AutoDelta`, or one normal over all sites), and they are too
narrow for x given w alone. So here the guide only says where a row's values lie: half of a pool is
spread around that, and half around the measurement or over the prior.
"""

import math
from collections.abc import Callable, Collection
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_me.guides import AutoEncoder
from pyro_me.guides.enumeration import is_exposure, level_count
from pyro_me.guides.sites import Site, Values, is_discrete, like, start_of, transform_of
from pyro_me.guides.survey import ModelCall, Survey
from pyro_me.marginal.chunk import Chunk, joined

GUIDE_DRAWS = 24
SCALE = 0.7  # of a logistic law, in sds: a little wider than the normal, and heavier in its tails
_AT_ONCE = 128


class _Spread:
    """Independent logistic laws over a site's unconstrained values, with this centre and sd."""

    def __init__(self, chunk: Chunk, name: str, centre: Tensor, sd: Tensor) -> None:
        self.chunk, self.name, self.transform = chunk, name, transform_of(chunk.sites[name])
        shape = self.transform.inverse_shape(chunk.sites[name]["fn"].shape())
        self.law = dist.Logistic(centre.expand(shape), SCALE * sd)

    def sample(self, count: int) -> Tensor:
        """A Latin hypercube."""
        jitter, order = self.law.loc.new_empty(2, count, *self.law.batch_shape).uniform_()
        levels = ((order.argsort(0) + jitter) / count).clamp(1e-6, 1 - 1e-6)
        return self.chunk.as_held(self.name, self.transform(self.law.icdf(levels)))

    def log_prob(self, values: Tensor) -> Tensor:
        """`(particles, rows)`."""
        law = self.law.to_event(self.transform.domain.event_dim)
        moved = dist.TransformedDistribution(law, self.transform)
        term = moved.log_prob(self.chunk.as_sampled(self.name, values))
        return term.reshape(len(term), -1, term.shape[-1]).sum(1).nan_to_num(-math.inf)


class _Balanced:
    """Each level of a misclassified exposure equally often, however rare one is."""

    def __init__(self, site: Site) -> None:
        self.value, self.like, self.levels = site["value"], like(site), level_count(site)

    def sample(self, count: int) -> Tensor:
        order = self.like.new_empty(count, len(self.value)).uniform_().argsort(0)
        turn = torch.randint_like(order[0], self.levels) if count % self.levels else 0
        return ((order + turn) % self.levels).to(self.value)

    def log_prob(self, values: Tensor) -> Tensor:
        return self.like.new_full(values.shape, -math.log(self.levels))


def guide_draws(call: Callable[[], Any], names: Collection[str], count: int) -> Values:
    """The values of some sites in `count` runs of a guide, `(count, *its shape)`."""
    runs = []
    for _ in range(count):
        sites = Survey(lambda site: None).of(call).sites
        if missing := [name for name in names if name not in sites]:
            raise ValueError(
                f"guide does not sample the model's latent sites {missing}. Pass the guide that "
                "was trained with this model, and every observed value in data."
            )
        runs.append({name: sites[name]["value"][None] for name in names})
    return joined(runs)


def _around_guide(chunk: Chunk, guide: Callable[..., Any], blind: bool) -> dict[str, Any]:
    program = chunk.program
    names = [name for name in chunk.latent if not is_discrete(chunk.sites[name])]
    if isinstance(guide, AutoEncoder):
        call = None if blind else chunk.model
        drawn = guide.propose(program.plate, chunk.survey, call, GUIDE_DRAWS, "stratified")[0]
    elif blind:  # it knows only the rows that it was trained on
        return {}
    elif program.own_batch:
        drawn = guide_draws(chunk.call(guide), names, GUIDE_DRAWS)
    else:  # it may hold parameters for each row, and then cannot be run on fewer
        drawn = guide_draws(ModelCall(guide, (), program.data), names, GUIDE_DRAWS)
        drawn = {
            n: chunk.as_sampled(n, chunk.as_held(n, v)[:, chunk.index]) for n, v in drawn.items()
        }
    exposures = (name for name in chunk.latent if is_exposure(chunk.sites[name]))
    spreads: dict[str, Any] = {name: _Balanced(chunk.sites[name]) for name in exposures}
    for name in names:
        site = chunk.sites[name]
        free = transform_of(site).inv(drawn[name])
        sd = free.std(0).where((free != free[0]).any(0), start_of(site)[1] / 2)
        spreads[name] = _Spread(chunk, name, free.mean(0), sd)
    return spreads


@torch.no_grad()
def pooled(
    chunk: Chunk,
    guide: Callable[..., Any],
    size: int,
    response: Collection[str] = (),
    blind: bool = False,
) -> tuple[Values, Tensor, Values]:
    """About `size` particles `(particles, rows, ...)`, their log density, and the sites' terms.

    Half owe nothing to the sites of the `response`, and with `blind` none does.
    """
    unread = {chunk.sites[name]["infer"].get("measures") for name in response}
    around_measurement = {
        name: _Spread(chunk, name, *start_of(site))
        for name, site in chunk.sites.items()
        if name in set(chunk.latent) - unread
        and "measurement" in site["infer"]
        and not is_discrete(site)
    }
    halves, half, runs = (_around_guide(chunk, guide, blind), around_measurement), -(-size // 2), []
    for spreads in halves:
        drawn = {name: spread.sample(half) for name, spread in spreads.items()}
        for start in range(0, half, _AT_ONCE):
            some = {name: values[start : start + _AT_ONCE] for name, values in drawn.items()}
            runs.append(chunk.run({}, some, min(_AT_ONCE, half - start)))
    pool, terms = joined([run.values for run in runs]), joined([run.terms for run in runs])

    def log_half(spreads: dict[str, _Spread]) -> Tensor:
        parts = [spreads[n].log_prob(pool[n]) if n in spreads else terms[n] for n in pool]
        return torch.stack(parts).sum(0) - math.log(2)

    return pool, torch.logaddexp(*map(log_half, halves)), terms
