"""One draw of all the particles, and their importance weights."""

import math
from collections.abc import Collection
from functools import reduce
from operator import add

import torch
from pyro.poutine import Trace
from pyro.poutine.util import prune_subsample_sites, site_is_subsample
from torch import Tensor

from pyro_me.core.pyro_internals import is_deterministic
from pyro_me.infer.layout import Layout
from pyro_me.infer.sampling import Call, GuideRun, Runner, Values, drawn_values
from pyro_me.infer.sites import Site, density_sites, in_plate
from pyro_me.infer.terms import Term, check_match, join, row_scale


class Draw:
    """The guide's particles, and the model run on them.

    Each list has one entry if the particles are vectorised, and one for each particle if not.

    Attributes:
        proposals: The runs of the guide.
        model_traces: The runs of the model.
        guide_terms: The guide's log densities, over all particles.
        model_terms: The model's.
        impossible: Which particles have weight zero, `(particles, rows)`; None if none has.
    """

    def __init__(
        self,
        call: Call,
        layout: Layout,
        particles: int,
        vectorize: bool,
        subsamples: Values | None = None,
    ) -> None:
        self.call, self.layout, self.particles, self.vectorize = call, layout, particles, vectorize
        self.runner = Runner(call, layout, particles if vectorize else None)
        self.impossible: Tensor | None = None
        self._shared = dict(subsamples or {})
        self.proposals: list[GuideRun] = []
        terms = []
        for _ in range(1 if vectorize else particles):
            proposal = self.runner.guide(self._shared)
            # Read at once: the next run would overwrite what a flow has cached.
            terms.append(self.runner.terms(proposal.sites))
            self.proposals.append(proposal)
            if not vectorize:
                self._shared |= drawn_values(proposal.trace, self._is_shared)
        self.guide_terms = join(terms)
        values = [drawn_values(proposal.trace) for proposal in self.proposals]
        self.model_traces, self.model_terms = self._run_model(values)
        self._set_aside_impossible(values)

    def _is_shared(self, site: Site) -> bool:
        return site_is_subsample(site) or not in_plate(site, self.layout.row_plate)

    def _run_model(self, values: list[Values]) -> tuple[list[Trace], list[Term]]:
        traces, terms = [], []
        for proposal, given in zip(self.proposals, values, strict=True):
            trace = self.runner.model(self._shared | given)
            sites = density_sites(trace)
            check_match(sites, proposal.sites)
            self._shared |= drawn_values(trace, site_is_subsample)
            traces.append(trace)
            terms.append(self.runner.terms(sites))
        return traces, join(terms)

    def _set_aside_impossible(self, values: list[Values]) -> None:
        """Find the particles of weight zero, and keep them out of the model's graph.

        Going backward through such a particle multiplies zero by infinity, and the NaN would
        reach the parameters, as a NaN computed from it would reach a weighted mean. So the model
        is run again with another of the row's particles in its place; the weight stays zero.
        """
        local = [term.log_prob.detach() for term in self.model_terms if term.local]
        if not local:
            raise ValueError(
                f"The model has no site in the plate of rows {self.layout.row_plate!r} on this "
                "call. Use a new TraceGraph_DReG for a model whose plates have changed."
            )
        if math.isfinite(sum(log_prob.sum().item() for log_prob in local)):
            return
        # Beside a density of zero, another site's NaN (the log of a negative x, say) is moot.
        zeros = reduce(add, (self.layout.by_row(p.isneginf().int()) for p in local))
        if not zeros.any():
            return
        self.impossible = zeros.expand(self.particles, -1) > 0
        own = torch.arange(self.particles, device=zeros.device)[:, None]
        source = torch.where(self.impossible, self.impossible.int().argmin(0), own)
        for name, site in self.proposals[0].sites.items():
            if name in values[0] and not self._is_shared(site):
                index = self.layout.spread(source, site["fn"].event_dim)
                drawn = self._stack([given[name] for given in values], site["fn"].event_dim)
                parts = drawn.take_along_dim(index, 0).chunk(len(values))
                for given, part in zip(values, parts, strict=True):
                    given[name] = part.reshape(given[name].shape)
        self.model_traces, terms = self._run_model(values)
        for term, mended in zip(self.model_terms, terms, strict=True):
            term.log_prob, term.given = mended.log_prob, mended.given

    def _stack(self, values: list[Tensor], event_dim: int) -> Tensor:
        return torch.cat([self.layout.pad(value, event_dim) for value in values])

    def log_weights(self, scaled: bool = False, constant: Collection[str] = ()) -> Tensor:
        """log p - log q over each row's sites, shape `(particles, rows)`.

        Args:
            scaled: Whether each site is multiplied by its scale.
            constant: Guide sites whose log q is cut from the graph.
        """
        if given := next((term.given for term in self.model_terms if term.given), None):
            total = self._separate_log_weights(False, constant)
            scale = row_scale(self.model_terms + self.guide_terms, self.layout) if scaled else 1.0
            return (total + given(total)) * scale
        return self._separate_log_weights(scaled, constant)

    def _separate_log_weights(self, scaled: bool, constant: Collection[str]) -> Tensor:
        total = self.local_sum(self.model_terms, scaled)
        for term in self.guide_terms:
            if term.local:
                log_q = self.local_sum([term], scaled)
                total = total - (log_q.detach() if term.name in constant else log_q)
        if len(total) != self.particles:
            total = total.expand(self.particles, -1)
        return total if self.impossible is None else total.masked_fill(self.impossible, -math.inf)

    def local_sum(self, terms: list[Term], scaled: bool) -> Tensor:
        """The sum of those of `terms` that are local, shape `(particles or 1, rows)`."""
        parts = (term.scaled() if scaled else term.log_prob for term in terms if term.local)
        return reduce(add, map(self.layout.by_row, parts))

    def subsamples(self) -> Values:
        return drawn_values(self.proposals[0].trace, site_is_subsample) | drawn_values(
            self.model_traces[0], site_is_subsample
        )

    def traces(self) -> tuple[Trace, Trace]:
        """The model's trace and the guide's, with every particle's value at the local sites."""
        return self._merge(self.model_traces), self._merge([p.trace for p in self.proposals])

    def _merge(self, traces: list[Trace]) -> Trace:
        merged = prune_subsample_sites(traces[0])
        if self.vectorize:
            return merged
        nodes: dict[str, Site] = merged.nodes
        for name, site in nodes.items():
            if site["type"] != "sample" or self._is_shared(site):
                continue
            values: list[Site] = [trace.nodes[name]["value"] for trace in traces]
            if not site["is_observed"]:
                nodes[name] = {**site, "value": self._stack(values, site["fn"].event_dim)}
            elif is_deterministic(site):
                nodes[name] = {**site, "value": torch.stack(values)}
        return merged
