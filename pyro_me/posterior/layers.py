"""Normal draws of a network's large layers, whose covariance would not fit in memory.

A layer's Fisher information is taken to be the Kronecker product of its inputs' covariance and that
of the scores at its outputs (Martens and Grosse, 2015). Each layer is drawn as if the others were
known, so what several of them can do is counted for each.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace

import torch
from torch import Tensor, nn

from pyro_me.core.membership import Membership
from pyro_me.core.tensors import flatten, learned, positions
from pyro_me.marginal.scores import tapped
from pyro_me.marginal.slopes import wide_guides
from pyro_me.marginal.target import Target
from pyro_me.networks.penalty import WEIGHT_PENALTY, WeightPenalty
from pyro_me.posterior.found import Posterior

DENSE = 3000  # unknowns, up to which a full covariance takes a few seconds
LARGE = 256  # weights in a layer
ROWS, ROWS_AN_INPUT, PARTICLES = 4000, 10, 16
HELD, FEWEST_DRAWS = 2**22, 400  # the numbers in all the draws, unless that leaves too few


def large_layers(target: Target) -> dict[nn.Linear, float]:
    """Those that are drawn here, each with the prior precision of its weights.

    With many columns of x they are at any size. The penalty's bias is then as large as the sampling
    error, and a full covariance gives bands that cover too little.
    """
    if len(flatten(target.tensors)) <= DENSE and not wide_guides(target):
        return {}
    return {
        layer: 2 * ((WeightPenalty.of(network) or WeightPenalty()).of_bands or WEIGHT_PENALTY)
        for network in target.unknowns.networks
        for layer in network.modules()
        if isinstance(layer, nn.Linear) and layer.weight.numel() > LARGE
        if layer.weight in set(target.tensors)
    }


def _apart(target: Target) -> set[Tensor]:
    """Those layers' weights, and beside them a law of x's large ones, which are held."""
    if not (layers := large_layers(target)):
        return set()
    flows = (t for prior in target.unknowns.priors for t in learned(prior).values())
    return {layer.weight for layer in layers} | {t for t in flows if t.numel() > LARGE}


def dense_size(target: Target) -> int:
    """How many unknowns are left to a full covariance."""
    return len(flatten(target.tensors)) - sum(each.numel() for each in _apart(target))


@contextmanager
def _without(target: Target, weights: set[Tensor]) -> Iterator[Target]:
    """The target with these held. Their networks still count as such, with so few layers left."""
    rest, unknowns = copy(target), target.unknowns
    rest.tensors = [tensor for tensor in target.tensors if tensor not in weights]
    rest.unknowns = replace(
        unknowns,
        tensors=[tensor for tensor in unknowns.tensors if tensor not in weights],
        rates={tensor: rate for tensor, rate in unknowns.rates.items() if tensor not in weights},
    )
    try:
        for tensor in weights:
            tensor.requires_grad_(False)
        yield rest
    finally:
        for tensor in weights:
            tensor.requires_grad_()


@torch.enable_grad()
def _by_row(target: Target, layers: list[nn.Linear]) -> dict[nn.Module, tuple[Tensor, Tensor]]:
    """For some rows, each layer's mean input over the particles and the score at its output."""
    found: dict[nn.Module, list[tuple[Tensor, Tensor]]] = {layer: [] for layer in layers}
    rows = max(ROWS, ROWS_AN_INPUT * max(layer.in_features for layer in layers))
    for nodes in target.nodes(index := target.program.sample(rows), PARTICLES):
        with tapped(layers) as taps:
            total = nodes.log_likelihood(nodes.run(target.typical())).sum()
        calls = [(layer, *call) for layer, each in taps.items() for call in each]
        slopes = torch.autograd.grad(total, [c[2] for c in calls], materialize_grads=True)
        for (layer, x, _), slope in zip(calls, slopes, strict=True):
            particles = len(nodes.log_q) if x.numel() // x.shape[-1] % len(nodes.log_q) == 0 else 1
            x, slope = (each.reshape(particles, -1, each.shape[-1]) for each in (x, slope))
            scale = (target.program.count / len(index)) ** 0.5
            x, slope = x.detach().mean(0), scale * slope.sum(0).nan_to_num(0.0, 0.0, 0.0)
            if target.program.ragged:  # rows that share their particles have one score
                same = Membership.of(x.unique(dim=0, return_inverse=True)[1])
                x, slope = x[same.first], same.sum(slope, 0)
            found[layer].append((x, slope))
    return {layer: tuple(map(torch.cat, zip(*each, strict=True))) for layer, each in found.items()}  # type: ignore[misc]


def _draws(inputs: Tensor, scores: Tensor, prior: float, count: int) -> Tensor:
    """`(count, outputs, inputs)`, in opposite pairs."""
    inputs, scores = inputs.double(), scores.double()
    of_inputs, right = torch.linalg.eigh(inputs.T @ inputs / len(inputs))
    of_scores, left = torch.linalg.eigh(scores.T @ scores)
    sds = (of_scores.outer(of_inputs).relu() + prior).rsqrt()
    half = left @ (sds * sds.new_empty(count // 2, *sds.shape).normal_()) @ right.T
    return torch.cat([half, -half])


@torch.no_grad()
def with_large_layers(target: Target, find: Callable[[Target], Posterior]) -> Posterior:
    """What `find` makes of the other unknowns, which is normal, with any such layers' draws."""
    if not (layers := large_layers(target)):
        return find(target)
    with _without(target, _apart(target)) as rest:
        found = find(rest)
    size, halves = len(flatten(target.tensors)), found.deviations.unflatten(0, (2, -1))
    others = halves[:, : max(HELD // size, FEWEST_DRAWS) // 2].flatten(0, 1)
    draws = others.new_zeros(len(others), size)
    draws[:, positions(rest.tensors, target.tensors)] = others
    with target.running():
        seen = _by_row(target, list(layers))
    for layer, prior in layers.items():
        inputs, scores = seen[layer]
        has_bias = layer.bias is not None and layer.bias.requires_grad
        mean = inputs.mean(0) * has_bias  # the bias takes up the inputs' mean
        weights = _draws(inputs - mean, scores, prior, len(draws))
        draws[:, positions([layer.weight], target.tensors)] = weights.flatten(1)
        if has_bias:
            draws[:, positions([layer.bias], target.tensors)] -= weights @ mean.double()
    return replace(found, deviations=draws)
