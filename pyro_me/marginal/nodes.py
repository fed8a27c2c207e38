"""Values of each row's latent sites, with the weights that integrate those out."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import torch
from torch import Tensor

from pyro_me.guides import AutoEncoder
from pyro_me.guides.proposal import Sampling
from pyro_me.guides.readings import centres, movable
from pyro_me.guides.sites import Values
from pyro_me.marginal.chunk import Chunk, Run
from pyro_me.marginal.pool import pooled
from pyro_me.marginal.quadrature import Parabola
from pyro_me.marginal.reweighting import POOL, Weights, particle_count, take, thin

_FEWEST = 32  # of a parabola's nodes, as they are in two halves
_MOMENTS = 16  # particles, from which a proposal's mean and spread are taken


def log_total(log_weights: Tensor) -> Tensor:
    """`logsumexp(0)`, whose gradient stays a weighted mean however large the logarithms are."""
    top = log_weights.detach().amax(0).clamp(min=torch.finfo(log_weights.dtype).min)
    return top + (log_weights - top).exp().sum(0).log()


def parabola(
    chunk: Chunk, guide: AutoEncoder, count: int, repeats: int, shifted: bool = True
) -> Parabola:
    """One that starts from the guide's proposal. See `Parabola`."""

    def spread(blind: bool) -> Values:
        return Nodes.proposed(chunk, guide, _MOMENTS, "lattice", blind).values

    return Parabola(chunk, spread(False), spread(True) if count else None, count, repeats, shifted)


@dataclass(frozen=True)
class Nodes:
    """With the particles held fixed, this is a smooth function of the shared unknowns alone.

    It reads parameters as they stand, and the global sites from the `shared` that it is given.

    Attributes:
        chunk: The model on these rows.
        values: The particles, by site, `(particles, rows, ...)`.
        log_q: Their log density under the proposal, `(particles, rows)`.
    """

    chunk: Chunk
    values: Values
    log_q: Tensor

    @classmethod
    def of(
        cls,
        chunk: Chunk,
        guide: Callable[..., Any],
        particles: int,
        sampling: Sampling = "stratified",
        blind: bool = False,
    ) -> "Nodes":
        """For x given all of a row's data; or with `blind`, given all but its response."""
        untrained = isinstance(guide, AutoEncoder) and not guide.is_trained
        if blind or not (untrained and Parabola.dimensions(chunk)):
            return cls.proposed(chunk, guide, particles, sampling, blind)
        assert isinstance(guide, AutoEncoder)
        with torch.no_grad():
            rule = parabola(chunk, guide, max(particles, _FEWEST), 3, sampling != "lattice")
            return cls(chunk, *rule.placed({}))

    @classmethod
    def proposed(
        cls,
        chunk: Chunk,
        guide: Callable[..., Any],
        particles: int,
        sampling: Sampling = "stratified",
        blind: bool = False,
    ) -> "Nodes":
        """On the guide's particles; with `blind`, on those of its start, which ignores y."""
        if not isinstance(guide, AutoEncoder):
            return cls(chunk, *pooled(chunk, guide, particles)[:2])
        call = None if blind else chunk.model
        return cls(
            chunk, *guide.propose(chunk.program.plate, chunk.survey, call, particles, sampling)
        )

    @classmethod
    def known(cls, chunk: Chunk, local: Values) -> "Nodes":
        """With the latent values known to be `local`, `(rows, ...)`."""
        values = {name: each[None] for name, each in local.items()}
        return cls(chunk, values, torch.zeros(1, chunk.size, device=values[chunk.latent[0]].device))

    @classmethod
    def thinned(
        cls, chunk: Chunk, guide: Callable[..., Any], response: Collection[str], blind: bool = False
    ) -> tuple["Nodes", Tensor]:
        """On a few of a large pool, good with and without the `response`; and the pool's ESS.

        With `blind`, the response's values are only stand-ins, and play no part.
        """
        pool, log_q, terms = pooled(chunk, guide, POOL, response, blind)
        terms |= {name: torch.zeros_like(log_q) for name in response if blind}
        flat = torch.cat([values.reshape(*log_q.shape, -1) for values in pool.values()], -1)
        line = flat[..., 0] if flat.shape[-1] == 1 else None
        count = particle_count(flat.shape[-1])
        index, log_gain, ess = thin(*_split(terms, log_q, response), count, line)
        values = {name: take(values, index) for name, values in pool.items()}
        return cls(chunk, values, take(log_q, index) + log_gain), ess

    def following(self) -> Callable[[Values], "Nodes"]:
        """From a draw of the unknowns to these nodes, shifted as it shifts the readings' centre.

        Under an unknown zero point, nodes that stood still would miss the true values.
        """
        names = [name for name in movable(self.chunk.sites) if name in self.values]
        first = centres(self.chunk.sites, names)

        def at(shared: Values) -> "Nodes":
            now = centres(self.chunk.surveyed(shared), names) if names else {}
            names[:] = [n for n in names if not torch.equal(now[n], first[n])]  # they never will
            shifted = {name: self.values[name] + (now[name] - first[name]) for name in names}
            return replace(self, values=self.values | shifted)

        return at

    def placed(self, shared: Values) -> tuple[Values, Tensor]:
        """`values` and `log_q`, which are the same whatever the shared unknowns are."""
        return self.values, self.log_q

    def _run(self, shared: Values, values: Values, log_q: Tensor, blind: bool) -> Run:
        given = log_q if self.chunk.clusters and not blind else None
        return self.chunk.run(shared, values, len(log_q), given)

    def plain_run(self, shared: Values) -> Run:
        """The model on the particles. One that it rules out may make a gradient NaN."""
        run = self._run(shared, self.values, self.log_q, False)
        return run._replace(terms={"all": _total(run)})

    def guarded_run(self, shared: Values, blind: bool = False) -> Run:
        """As `run`, at twice the cost and with no branch on values, so it can be batched."""
        total = _total(self._run(shared, self.values, self.log_q, blind)).detach()
        possible, own = total.isfinite(), torch.arange(len(total), device=total.device)[:, None]
        # Going backward through a particle that is ruled out gives NaN, so another stands in.
        source = own.where(possible, total.argmax(0))
        values = {name: take(each, source) for name, each in self.values.items()}
        run = self._run(shared, values, self.log_q.where(possible, math.inf), blind)
        return run._replace(terms={n: t.where(possible, -math.inf) for n, t in run.terms.items()})

    def run(self, shared: Values | None = None, blind: bool = False) -> Run:
        """The model on the particles. One that it rules out has a term of -inf and no gradient.

        With `blind`, the response's terms may be left out.
        """
        run = self._run(shared or {}, self.values, self.log_q, blind)
        if (possible := _total(run).isfinite()).all():
            return run
        if torch.is_grad_enabled():
            return self.guarded_run(shared or {}, blind)
        return run._replace(terms={n: t.where(possible, -math.inf) for n, t in run.terms.items()})

    def log_weights(self, run: Run | None = None, blind: bool = False) -> Tensor:
        """log p - log q, `(particles, rows)`; with `blind`, less the response's terms."""
        terms = (run or self.run(blind=blind)).terms
        kept = (term for name, term in terms.items() if not (blind and name in self.chunk.response))
        return reduce(add, kept, -self.log_q)

    def log_likelihood(self, run: Run | None = None) -> Tensor:
        """Each unit's log density with its latent values integrated out, `(units,)`, weighted."""
        each = log_total(self.log_weights(run)) - math.log(len(self.log_q))
        return self.chunk.by_unit(self.chunk.weighted(each))

    def of_response(self, shared: Values) -> tuple[Tensor, Tensor]:
        """Each unit's log density of its response at the first node; and `Run.outside`."""
        chunk = self.chunk
        skipped = () if chunk.clusters else chunk.sites.keys() - {*chunk.response}
        run = chunk.run(shared, self.values, len(self.log_q), self.log_q, skipped)
        rows = reduce(add, (run.terms[name][0] for name in chunk.response), 0 * self.log_q[0])
        return chunk.by_unit(chunk.weighted(rows)), run.outside

    def weights(self, shared: Values, response: Collection[str]) -> Weights:
        """The weights with and without these observed sites."""
        terms = self.chunk.run(shared, self.values, len(self.log_q), self.log_q).terms
        return Weights(*_split(terms, self.log_q, response))

    def at(self, index: Tensor) -> Values:
        """One particle of each row, from a `(1, rows)` index."""
        return {name: take(values, index)[0] for name, values in self.values.items()}

    def draw(self, log_weights: Tensor) -> Values:
        """One particle of each row, by importance resampling."""
        weights = log_weights.detach().softmax(0)
        if weights.isnan().any():
            raise FloatingPointError(
                "Some rows have no true value that the model allows. Look for extreme values in "
                "the data, and for measurements that the prior's support rules out."
            )
        return self.at(torch.multinomial(weights.T, 1).T)

    def true_values(self, name: str) -> Tensor:
        """A site's particles, in which an entry whose error is zero is its measurement."""
        values, seen = self.values[name], self.chunk.sites[name]["infer"].get("measurement")
        if seen is None or seen.law.exact is None:
            return values
        exact = seen.law.exact.expand_as(seen.w).reshape(values.shape[1:])
        return values.where(~exact, seen.w.reshape(exact.shape))


def _total(run: Run) -> Tensor:
    total = reduce(add, run.terms.values())
    return total.where(total < math.inf, -math.inf)


def _split(terms: Values, log_q: Tensor, response: Collection[str]) -> tuple[Tensor, Tensor]:
    log_w = sum((term for name, term in terms.items() if name not in response), -log_q)
    return log_w, sum((terms[name] for name in response), torch.zeros_like(log_q))
