"""Running the guide and the model, with particles at the local sites only."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Delta
from pyro.distributions.util import sum_rightmost
from pyro.poutine import Trace
from pyro.poutine.guide import GuideMessenger
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_me.core.pyro_internals import broadcast
from pyro_me.infer.dependence import Dependence
from pyro_me.infer.layout import PARTICLE_PLATE, Layout
from pyro_me.infer.nesting import Nesting, members_of
from pyro_me.infer.sites import (
    Site,
    counted_entries,
    density_sites,
    in_plate,
    is_point_mass,
    needs_score,
)
from pyro_me.infer.slopes import SlopeSource, log_prob_and_slope
from pyro_me.infer.terms import Term, read_term

Values = dict[str, Tensor]


@dataclass(frozen=True)
class Call:
    """A model and a guide, with the arguments that both take."""

    model: Callable
    guide: Callable
    args: tuple
    kwargs: dict[str, Any]


class RandomState:
    """The present state of torch's generators."""

    def __init__(self) -> None:
        self.cpu = torch.get_rng_state()
        self.cuda = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []

    def restore(self) -> None:
        torch.set_rng_state(self.cpu)
        torch.cuda.set_rng_state_all(self.cuda)


class Gate:
    """The point between a draw and its uses at which DReG reweights the gradient.

    `used` stands in for the draw. A hook goes on `drawn`, one step nearer the guide's parameters,
    so that the gradient with respect to any tensor of the model stays the ordinary one.
    """

    def __init__(self, drawn: Tensor, event_dim: int, source: SlopeSource) -> None:
        self.drawn = drawn.view_as(drawn)
        self.used = self.drawn.view_as(drawn)
        self.event_dim, self.source = event_dim, source

    def install(self, site: Site) -> None:
        # A masked entry has no density in the weight, so there is no score to trade.
        counted, own = counted_entries(site), site["value"]
        value = site["value"] = self.used if counted is None else self.used.where(counted, own)
        if self.source == "jacobian":
            # The flow cannot take the stand-in, so give its density there to first order.
            log_prob, slope = log_prob_and_slope(site["fn"], own)
            log_prob = log_prob + sum_rightmost(slope * (value - own), self.event_dim)
            site["fn"] = Delta(value, log_prob, self.event_dim, validate_args=False)


@dataclass
class GuideRun:
    """One run of the guide.

    Attributes:
        trace: Its trace, with the gates in place.
        sites: The sites of `trace` that have a density.
        gates: By site name.
        scored: The sites that cannot be reparameterised, computed with no gate on their way.
    """

    trace: Trace
    sites: dict[str, Site]
    gates: dict[str, Gate] = field(default_factory=dict)
    scored: dict[str, Site] = field(default_factory=dict)


class _Handler(Messenger):
    """Adds the particle plate to local sites, and fills in the values that are given."""

    def __init__(self, runner: "Runner", given: Values, gates: dict[str, Gate]) -> None:
        super().__init__()
        self.runner, self.given, self.gates = runner, given, gates
        self.redrawn: Values = {}

    def _process_message(self, msg: Site) -> None:
        frame, plate = self.runner.frame, self.runner.layout.row_plate
        local = frame is not None and (in_plate(msg, plate) or members_of(msg, plate))
        if local:
            msg["cond_indep_stack"] = (frame, *msg["cond_indep_stack"])
        if msg["type"] != "sample" or msg["is_observed"]:
            return
        if msg["name"] in self.given:
            msg["value"], msg["done"] = self.given[msg["name"]], True
        elif local and not site_is_subsample(msg):
            if msg["value"] is not None:
                raise ValueError(
                    f"Site {msg['name']!r} already has a value, so no particles can be drawn "
                    "for it. Remove the handler that sets it, or observe it in the model."
                )
            broadcast(msg)

    def _pyro_post_sample(self, msg: Site) -> None:
        name, dependence = msg["name"], self.runner.dependence
        self.runner.reached.add(name)
        if name in self.gates:
            self.redrawn[name] = msg["value"]
            self.gates[name].install(msg)
        if dependence is None or msg["is_observed"] or site_is_subsample(msg):
            return
        if name not in self.given:
            if is_point_mass(msg["fn"]):  # Its value shares memory with a parameter or the data.
                msg["value"] = msg["value"].clone()
            dependence.mark(msg["value"], name)


class Runner:
    """Runs a model and guide with `particles` draws at each local site (None: no such plate)."""

    def __init__(self, call: Call, layout: Layout, particles: int | None) -> None:
        self.call, self.layout = call, layout
        self.dependence = Dependence() if layout.track else None
        self.frame = None
        self.reached: set[str] = set()  # the sites that the latest run got past
        if particles is not None:
            dim = -layout.depth - 1
            self.frame = CondIndepStackFrame(PARTICLE_PLATE, dim, particles, 0, particles)

    def _trace(self, fn: Callable, handler: _Handler) -> Trace:
        self.reached = set()
        with self.dependence or nullcontext(), handler:
            return poutine.trace(fn).get_trace(*self.call.args, **self.call.kwargs)

    def model(self, given: Values) -> Trace:
        model, layout = self.call.model, self.layout
        model = Nesting(layout.row_plate, layout.nested)(model) if layout.nested else model
        return self._trace(model, _Handler(self, given, {}))

    def _guide(self, handler: _Handler) -> GuideRun:
        trace = self._trace(self.call.guide, handler)
        if isinstance(poutine.unwrap(self.call.guide), GuideMessenger):
            # Such a guide runs the model inside itself.
            for name in trace.observation_nodes:
                trace.remove_node(name)
        return GuideRun(trace, density_sites(trace), handler.gates)

    def guide(self, given: Values, retry: bool = True) -> GuideRun:
        """Draw from the guide, with a gate after each of the layout's DReG sites."""
        state = RandomState()
        first = self._guide(_Handler(self, given, {}))
        first.scored = {name: site for name, site in first.sites.items() if needs_score(site)}
        gates = {
            name: Gate(site["value"], site["fn"].event_dim, self.layout.dreg_sites[name])
            for name, site in first.sites.items()
            if name in self.layout.dreg_sites
            and name not in first.scored
            and site["value"].requires_grad
        }
        if not gates:
            return first
        *earlier, last = (n for n, s in first.sites.items() if in_plate(s, self.layout.row_plate))
        if gates.keys().isdisjoint(earlier):
            with self.dependence or nullcontext():
                gates[last].install(first.sites[last])
            first.gates = gates
            return first

        # A draw may feed a later site. With its gate in that chain, the later site's gradient
        # would be reweighted twice. So the first run is kept for the paths from the parameters
        # to the draws, and a second, on the same random numbers, for all uses of the draws.
        state.restore()
        handler = _Handler(self, given, gates)
        second = self._guide(handler)
        second.scored = first.scored
        drawn, redrawn = drawn_values(first.trace), drawn_values(second.trace) | handler.redrawn
        if drawn.keys() == redrawn.keys() and all(
            torch.allclose(drawn[name], redrawn[name], atol=1e-5, equal_nan=True)
            for name in first.sites.keys() & drawn.keys()
        ):
            return second
        if retry:  # Parameters made on first use take random numbers only once.
            return self.guide(given, retry=False)
        raise ValueError(
            "The guide gave different draws when run twice from one state of torch's random "
            "generator, which DReG needs for a guide with several local sites. Take all its "
            "randomness from torch's default generator, or pass dreg=False."
        )

    def terms(self, sites: dict[str, Site]) -> list[Term]:
        with self.dependence or nullcontext():
            return [read_term(site, self.layout, self.dependence) for site in sites.values()]


def drawn_values(trace: Trace, keep: Callable[[Site], bool] | None = None) -> Values:
    """The latent values and subsamples of a trace, or those whose site passes `keep`."""
    nodes: dict[str, Site] = trace.nodes
    return {
        name: site["value"]
        for name, site in nodes.items()
        if site["type"] == "sample" and not site["is_observed"] and (keep is None or keep(site))
    }
