"""Which of a model's sites are its response, and the law of that given the rest of a row.

Usually the rest of a row does not depend on the response y, and its terms alone give p(w). If they
do, as under recall bias or selection on y, p(w) is their sum over all that y might have been.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_me.core.part import Part
from pyro_me.core.tensors import leaves_of
from pyro_me.data import choose
from pyro_me.data.model_arguments import optional_arguments
from pyro_me.guides.sites import Site, Values, holds, is_discrete, transform_of
from pyro_me.infer.independence import same
from pyro_me.infer.sites import core
from pyro_me.marginal.chunk import Chunk, joined
from pyro_me.marginal.nodes import Nodes
from pyro_me.marginal.reweighting import take
from pyro_me.marginal.structure import other_value

PILOT = 128  # draws of y, whose spread places its nodes
NODES, REACH = 33, 3.0  # of y, at sinh(u) sds for u within ±REACH: dense in the middle, out to 10


def is_factor(site: Site) -> bool:
    return isinstance(site["fn"], dist.Unit)


def _typical(chunk: Chunk) -> Values:
    return {name: chunk.as_held(name, chunk.sites[name]["value"]) for name in chunk.latent}


def _terms(chunk: Chunk, local: Values) -> Values:
    return chunk.run({}, {name: value[None] for name, value in local.items()}, 1).terms


def _support(site: Site) -> Tensor | None:
    """All the values that a site can take, `(values, *its shape)`, if they are few."""
    with suppress(NotImplementedError):
        values = core(site["fn"]).enumerate_support()
        return values if len(values) <= NODES else None
    return None


@torch.no_grad()
def dependents(chunk: Chunk, name: str) -> list[str]:
    """The other sites of the rows whose density changes with the argument that a site observes."""
    if isinstance(chunk.program.model, Part) or not (argument := chunk.argument_of(name)):
        return []
    local, given = _typical(chunk), chunk.model.kwargs[argument]
    if (support := _support(chunk.sites[name])) is not None:
        others = [chunk.as_held(name, support[k]) for k in (0, -1)]
    else:
        try:
            others = [chunk.simulate({}, local, [name])[name]]
        except NotImplementedError:  # a distribution with a density and no sampler
            others = []
        others = [given.roll(1, 0)] if (given != given[:1]).any() else others
    before = _terms(chunk, local)
    after = [_terms(chunk.changed({argument: each.to(given)}), local) for each in others]
    return [n for n in before if n != name and not all(same(before[n], each[n]) for each in after)]


def _data_sites(chunk: Chunk) -> list[str]:
    """The observed sites that are no readings, if it is clear which those are."""
    data = [name for name in chunk.response if not is_factor(chunk.sites[name])]
    marks = ("measures", "measurement")
    measured = any(mark in site["infer"] for site in chunk.sites.values() for mark in marks)
    if not chunk.program.doubtful and (measured or len(data) < 2):
        return data
    optional = optional_arguments(chunk.program.model, chunk.model.kwargs).values()
    left_out = [n for n in data if any(holds(chunk.sites[n], each) for each in optional)]
    if 0 < len(left_out) < len(data):
        return left_out
    observed = [n for n, site in chunk.sites.items() if site["is_observed"] and not is_factor(site)]
    raise ValueError(
        f"The model does not show which of the sites {observed} are readings and which is the "
        f"response. Name the response, as in response={observed[-1]!r}, or site= for a prediction."
    )


@torch.enable_grad()
def factors_of(chunk: Chunk, data: Collection[str], strict: bool = True) -> list[str]:
    """The factors that are a part of these sites' likelihood, as one for censored rows is.

    Such a factor depends on the row's latent values, and on unknowns that only the response has.
    Any other is a matter of selection, and is taken as given. With `strict`, a `ValueError` refuses
    one that could be either.
    """
    if not (factors := [name for name in chunk.response if is_factor(chunk.sites[name])]):
        return []
    shared = {
        n: v.detach().clone().requires_grad_(v.is_floating_point()) for n, v in chunk.shared.items()
    }
    local = _typical(chunk)
    terms = chunk.run(shared, {name: value[None] for name, value in local.items()}, 1).terms

    def reached(names: Collection[str]) -> set[Tensor]:
        return {leaf for name in names for leaf in leaves_of(terms[name].sum())}

    own = reached(data) - reached([name for name in terms if name not in chunk.response])
    moved = _terms(chunk, {n: chunk.as_held(n, other_value(chunk.sites[n])) for n in local})
    shaping = [name for name in factors if own & reached([name])]
    found = [name for name in shaping if not same(terms[name].detach(), moved[name].detach())]
    selecting = {each for name in data for each in dependents(chunk, name)} & set(factors)
    if strict and (unclear := [n for n in shaping if n not in found]) and not selecting - {*found}:
        raise ValueError(
            f"The factor {unclear[0]!r} depends on the unknowns of {list(data)}, as if rows were "
            "selected by their response, and the model does not say how. Write the selection as a "
            f"factor of the response itself, or choose: response={list(data)} leaves the factor "
            f"out of the log likelihood, and response={[*data, *unclear]} counts it."
        )
    return found


def response_sites(chunk: Chunk, asked: Any, argument: str = "response") -> list[str]:
    """The sites that a user asked for, checked; or with None, the model's response."""
    observed = [name for name in chunk.sites if name not in chunk.latent]
    if asked is None:
        data = _data_sites(chunk)
        asked = data + factors_of(chunk, data) if data else chunk.response
    names = list(dict.fromkeys(asked)) if isinstance(asked, list | tuple) else [asked]
    if not names:
        raise ValueError(
            f"There is no response among the observed sites {observed} of the plate "
            f"{chunk.program.plate!r}. Put the response in data, or name one with {argument}=."
        )
    return [choose(argument, name, observed) for name in names]


class Alternatives:
    """All that one site of the response might have been, each with particles of its own.

    Args:
        nodes: Particles that suit the rows as they are.
        name: The site, on which the rest of a row depends.
        response: All the sites of the response.
        particles: Gives what puts a chunk's particles under a draw of the outside sites.
    """

    def __init__(
        self,
        nodes: Nodes,
        name: str,
        response: Collection[str],
        particles: Callable[[Chunk], Callable[[Values], Nodes]],
    ) -> None:
        chunk = nodes.chunk
        self.name, self.site = name, chunk.sites[name]
        self.others = [each for each in response if each != name]
        if (support := _support(self.site)) is None:
            self._lay_out(nodes, response)
        else:
            self._free, self._widths, self._transform = support, torch.ones_like(support), None
        self.values, self.log_weights = self._constrained(self._free), self._widths.float().log()
        if self._transform:
            self.log_weights += self._transform.log_abs_det_jacobian(self._free, self.values)
        argument = chunk.argument_of(name) or name
        like = chunk.model.kwargs[argument]
        self._particles = [particles(chunk.changed({argument: y.to(like)})) for y in self.values]

    def _lay_out(self, nodes: Nodes, response: Collection[str]) -> None:
        weights = nodes.weights({}, response).given_w
        index = torch.multinomial(weights.T, PILOT, replacement=True).T
        run = nodes.chunk.run({}, {n: take(v, index) for n, v in nodes.values.items()}, PILOT)
        pilot = torch.cat(
            [s[self.name]["fn"].sample().reshape(-1, index.shape[1]) for s in run.sites]
        )
        steps = torch.arange(NODES).to(pilot)[:, None]
        if is_discrete(self.site):
            low, high = pilot.aminmax(dim=0)
            first = (low - (high - low) // 4).clamp(min=0)
            stride = (1.5 * (high - low + 1) / NODES).ceil()
            self._free, self._transform = first + stride * steps, None
            self._widths = stride.expand_as(self._free)
            return
        self._transform = transform_of(self.site)
        free, spacing = self._transform.inv(pilot), 2 * REACH / (NODES - 1)
        u = spacing * steps - REACH
        self._free = free.mean(0) + free.std(0) * u.sinh()
        self._widths = free.std(0) * u.cosh() * spacing

    def _constrained(self, free: Tensor) -> Tensor:
        return self._transform(free) if self._transform else free

    def weigh(self, shared: Values) -> tuple[Tensor, Tensor, Values]:
        """log p(w), `(rows,)`; and given w, a draw of the site and of the latent values with it."""
        nodes = [each(shared) for each in self._particles]
        weights = [each.weights(shared, self.others) for each in nodes]
        masses = torch.stack([each.log_density_w for each in weights]) + self.log_weights
        masses = masses.nan_to_num(-torch.inf, neginf=-torch.inf)
        which = dist.Categorical(logits=masses.T).sample()[None]
        drawn = [
            {name: value[None] for name, value in each.at(own.resample()[1]).items()}
            for each, own in zip(nodes, weights, strict=True)
        ]
        free, width = take(self._free, which)[0], take(self._widths, which)[0]
        within = torch.rand_like(masses[0]) * width
        free = free + (within - width / 2 if self._transform else within.floor().to(free))
        local = {name: take(values, which)[0] for name, values in joined(drawn).items()}
        return masses.logsumexp(0), self._constrained(free), local


class Dependents:
    """What in a row depends on the sites of its `response`.

    Attributes:
        passed_on: Those sites whose argument the model uses again, in the model's order.
        given: The one of them on which a site outside the response depends, if there is one.
    """

    def __init__(self, chunk: Chunk, response: Collection[str]) -> None:
        self.chunk, self.response = chunk, [name for name in chunk.sites if name in response]
        found = {name: dependents(chunk, name) for name in self.response}
        self.passed_on = [name for name in self.response if found[name]]
        given = [name for name in self.response if set(found[name]) - set(response)]
        self.given = given[0] if given else None
        if self.given and (
            len(given) > 1
            or chunk.sites[self.given]["fn"].shape() != (chunk.size,)
            or self.given in chunk.nested
        ):
            rest = sorted({each for name in given for each in found[name]} - set(response))
            raise ValueError(
                f"The sites {rest} depend on {given}, so the response's law given them is a sum "
                "over all its values. That is done only for one number a unit. Score them "
                f"together instead, with response={[*rest, *self.response]}."
            )

    def simulate(self, shared: Values, local: Values, known: Values) -> Values:
        """A fresh response at `(rows, ...)` latent values, of which some sites are `known`."""
        chunk, fresh, changes = self.chunk, dict[str, Tensor](), dict[str, Tensor]()
        left = [name for name in self.response if not is_factor(chunk.sites[name])]
        for name in self.passed_on:
            fresh[name] = (
                known[name] if name in known else chunk.simulate(shared, local, left)[name]
            )
            left.remove(name)
            if left:
                argument = self.chunk.argument_of(name) or name
                changes[argument] = fresh[name].to(self.chunk.model.kwargs[argument])
                chunk = self.chunk.changed(changes)
        return fresh | (chunk.simulate(shared, local, left) if left else {})
