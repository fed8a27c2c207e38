"""A tensor with the value of the bound and the gradient of our estimator.

Autograd's own gradient of the bound is right for the model and for plainly reparameterised
sites. The other guide sites have their log q cut from the bound, and get their gradient from
surrogate terms of value zero, each made of a tensor and the gradient it is to receive.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from pyro_me.infer.bound import Bound
from pyro_me.infer.draw import Draw
from pyro_me.infer.sites import unmasked
from pyro_me.infer.terms import Term, join, read_term

SurrogateTerm = tuple[Tensor, Tensor]


def surrogate(draw: Draw, alpha: float) -> Tensor:
    first = draw.proposals[0]
    apart = first.gates.keys() | first.scored.keys()
    bound = Bound(draw, alpha, apart)
    value = bound.value
    if not apart or not math.isfinite(value.item()):
        return value
    weights = bound.weights()
    terms = [*_path_terms(bound, weights, apart), *_score_terms(bound, weights)]
    for tensor, gradient in terms:
        value = value + ((tensor - tensor.detach()) * gradient).sum()
    return value


def _reweight(factor: Tensor, gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else gradient * factor


def _path_terms(bound: Bound, weights: Tensor, apart: set[str]) -> Iterator[SurrogateTerm]:
    """DReG: the path from the guide's parameters to a draw takes αv + (1-α)v² in place of v.

    The model's backward pass brings v ∂log p/∂z to each gate, and the term adds -v ∂log q/∂z at
    fixed parameters. The gate multiplies their sum by α + (1-α)v.
    """
    draw = bound.draw
    gates = [(k, gate) for k, run in enumerate(draw.proposals) for gate in run.gates.values()]
    if not gates:
        return
    log_q = draw.local_sum([term for term in draw.guide_terms if term.name in apart], bound.linear)
    slopes: tuple[Tensor | None, ...] = (None,) * len(gates)
    if log_q.requires_grad:
        slopes = torch.autograd.grad(
            log_q,
            [gate.used for _, gate in gates],
            weights * -bound.scale,
            retain_graph=True,
            allow_unused=True,
        )
    factor = bound.alpha + (1 - bound.alpha) * weights if bound.alpha else weights
    for (k, gate), slope in zip(gates, slopes, strict=True):
        if not bound.linear:  # There the factor is one.
            own = draw.layout.spread(factor if draw.vectorize else factor[k, None], gate.event_dim)
            own = own.reshape(own.shape[own.dim() - gate.drawn.dim() :]).to(gate.drawn.dtype)
            gate.drawn.register_hook(partial(_reweight, own))
        if slope is not None:
            yield gate.used, slope


def _scored_log_q(draw: Draw, masked: bool) -> list[Term]:
    """log q at the sites that cannot be reparameterised, on a graph that passes no gate."""
    runs = []
    for proposal in draw.proposals:
        sites = list(proposal.scored.values())
        if not masked:
            sites = [{**site, "fn": unmasked(site["fn"]), "mask": None} for site in sites]
        runs.append([read_term(site, draw.layout) for site in sites])
    return join(runs)


def _score_terms(bound: Bound, weights: Tensor) -> Iterator[SurrogateTerm]:
    """The score-function gradient, (cost - baseline) ∇log q, for each site that needs it."""
    draw = bound.draw
    if not draw.proposals[0].scored:
        return
    # A mask takes a density out of the weight, but the value is drawn from it all the same.
    terms = _scored_log_q(draw, masked=False)
    local = [term for term in terms if term.local]
    if local and bound.linear:
        for term in local:
            cost = _downstream_cost(bound, term)
            if draw.particles > 1:
                cost = cost - (cost.sum(0) - cost) / (draw.particles - 1)
            yield term.log_prob, cost / draw.particles
    elif local:
        # The log-sum-exp ties all of a row's terms together, so the cost is the row's bound.
        yield draw.local_sum(local, False), _gain_over_others(bound) * bound.scale
        # The weight's own -log q. Adding 1/K changes no mean, and cancels it at an exact guide.
        own = (1 / draw.particles - weights) * bound.scale
        yield draw.local_sum(_scored_log_q(draw, masked=True), False), own
    if len(local) < len(terms):
        # All particles share a global draw, so leaving it out takes a second, independent one.
        with torch.no_grad():
            layout = replace(draw.layout, dreg_sites={})
            spare = Draw(draw.call, layout, draw.particles, draw.vectorize, draw.subsamples())
            other = Bound(spare, bound.alpha)
        twins = {(term.name, term.log_prob.shape): term for term in spare.guide_terms}
        for term in terms:
            if not term.local:
                cost = _downstream_cost(bound, term)
                if twin := twins.get((term.name, term.log_prob.shape)):
                    cost = cost - _downstream_cost(other, twin).nan_to_num(0, 0, 0)
                yield term.log_prob, cost


@torch.no_grad()
def _gain_over_others(bound: Bound) -> Tensor:
    """Each row's bound less the bound from all particles but the k-th: `(particles, rows)`."""
    tempered = bound.log_weights * (1 - bound.alpha)
    nothing = torch.full_like(tempered[:1], -math.inf)
    before = torch.cat([nothing, tempered[:-1]]).logcumsumexp(0)
    after = torch.cat([nothing, tempered.flip(0)[:-1]]).logcumsumexp(0).flip(0)
    others = (before.logaddexp(after) - math.log(len(tempered) - 1)) / (1 - bound.alpha)
    return bound.rows - others.nan_to_num(0, 0, 0)


@torch.no_grad()
def _downstream_cost(bound: Bound, site: Term) -> Tensor:
    """The terms of the bound that depend on each entry of `site`, shaped like its log_prob."""
    draw = bound.draw
    dependence = draw.runner.dependence
    untracked = dependence is None or site.name in dependence.escaped
    cost = torch.zeros_like(site.log_prob)
    reaches_rows = False
    for sign, terms in ((1, draw.model_terms), (-1, draw.guide_terms)):
        for term in terms:
            if not (untracked or site.name in (term.parents or ())):
                continue
            if term.local != site.local:
                reaches_rows |= term.local
                continue
            part = term.scaled()
            for plate, dim in term.plates.items():
                if site.plates.get(plate) != dim and part.dim() >= -dim:
                    part = part.sum(dim, keepdim=True)
            cost = cost + sign * part
    return cost + bound.local if reaches_rows else cost
