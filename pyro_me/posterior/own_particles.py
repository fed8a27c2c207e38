"""Particles of each row's latent values, for a user's model and any guide.

The guide's own draws will not do. They may have no density (`AutoDelta`, or one normal over all
sites), and they are too narrow for x given w alone. So the guide only says where a row's values
lie: half of the pool is spread around that, and half around the measurement or over the prior.
"""

import math
from collections.abc import Callable, Collection
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_me.guides import AutoEncoder
from pyro_me.guides.sites import is_discrete, start_of, transform_of
from pyro_me.guides.survey import Call, Survey
from pyro_me.posterior.own_runs import Chunk, Values, joined
from pyro_me.posterior.reweighting import POOL, Weights, particle_count, take, thin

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


def _around_guide(chunk: Chunk, guide: Callable[..., Any]) -> dict[str, _Spread]:
    rows = chunk.rows
    names = [name for name in chunk.latent if not is_discrete(chunk.sites[name])]
    # Other guides may hold parameters for each row, and then cannot be run on fewer.
    takes_chunks = isinstance(guide, AutoEncoder) or rows.own_batch
    call = chunk.call(guide) if takes_chunks else Call(guide, (), rows.data)
    spreads = {}
    for name, values in guide_draws(call, names, GUIDE_DRAWS).items():
        site = chunk.sites[name]
        if not takes_chunks:
            values = chunk.as_sampled(name, chunk.as_held(name, values)[:, chunk.index])
        free = transform_of(site).inv(values)
        sd = free.std(0).where((free != free[0]).any(0), start_of(site)[1] / 2)
        spreads[name] = _Spread(chunk, name, free.mean(0), sd)
    return spreads


class OwnParticles:
    """Particles for a chunk's rows, placed for the global values `shared`.

    Args:
        chunk: The model on those rows.
        guide: The trained guide.
        shared: A typical value of each global latent site.
        response: The observed sites that make up y. All other local sites make up x and w.

    Attributes:
        values: By site, `(particles, rows, ...)`.
        ess: The effective size of the pool that they were taken from, `(rows,)`.
    """

    def __init__(
        self, chunk: Chunk, guide: Callable[..., Any], shared: Values, response: Collection[str]
    ) -> None:
        self.chunk, self.response = chunk, response
        around_measurement = {
            name: _Spread(chunk, name, *start_of(site))
            for name, site in chunk.sites.items()
            if name in chunk.latent and "measurement" in site["infer"] and not is_discrete(site)
        }
        halves = _around_guide(chunk, guide), around_measurement
        runs = []
        for spreads in halves:
            drawn = {name: spread.sample(POOL // 2) for name, spread in spreads.items()}
            for start in range(0, POOL // 2, _AT_ONCE):
                some = {name: values[start : start + _AT_ONCE] for name, values in drawn.items()}
                runs.append(chunk.run(shared, some, _AT_ONCE))
        pool, terms = joined([run[0] for run in runs]), joined([run[1] for run in runs])

        def log_half(spreads: dict[str, _Spread]) -> Tensor:
            parts = [spreads[n].log_prob(pool[n]) if n in spreads else terms[n] for n in pool]
            return torch.stack(parts).sum(0) - math.log(2)

        log_q = torch.logaddexp(*map(log_half, halves))
        flat = torch.cat([values.reshape(*log_q.shape, -1) for values in pool.values()], -1)
        self.count = particle_count(flat.shape[-1])
        line = flat[..., 0] if flat.shape[-1] == 1 else None
        index, log_gain, self.ess = thin(*self._split(terms, log_q), self.count, line)
        self.values = {name: take(values, index) for name, values in pool.items()}
        self._log_q = take(log_q, index) + log_gain

    def _split(self, terms: Values, log_q: Tensor) -> tuple[Tensor, Tensor]:
        log_w = sum((term for name, term in terms.items() if name not in self.response), -log_q)
        return log_w, torch.stack([terms[name] for name in self.response]).sum(0)

    def under(self, shared: Values) -> Weights:
        """The weights at other global values."""
        _, terms = self.chunk.run(shared, self.values, self.count)
        return Weights(*self._split(terms, self._log_q))

    def at(self, index: Tensor) -> Values:
        """One particle of each row, from a `(1, rows)` index."""
        return {name: take(values, index)[0] for name, values in self.values.items()}
