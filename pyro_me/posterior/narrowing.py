"""The Laplace approximation, narrowed until its draws fit the data.

The curvature at the estimate can be near zero along a direction in which the fit soon collapses:
a σ estimated as zero, the weights of the network in σ(x), the shape of a small mixture component.
Bands do not mind, being linear. Draws do. So each likelihood's and prior's parameters in turn
get a further precision τ: the least with which trial draws lose about as much log likelihood as
the approximation expects. It is often zero, and hardly touches what the data pin down.
"""

from contextlib import closing

import torch
from torch import Tensor

from pyro_me.core.tensors import learned, positions
from pyro_me.marginal.likelihood import Marginal
from pyro_me.marginal.target import Target
from pyro_me.posterior.draws import Draws
from pyro_me.posterior.laplace import Laplace

ROWS = 512
PAIRS = 16
RUNGS = 30  # each step up in τ halves the largest variance
# Trial draws may lose this many times the expected log likelihood, and this much besides.
RATIO, SLACK = 1.5, 0.5


def _losses(target: Target, marginal: Marginal, deviations: Tensor) -> Tensor:
    """How far the log likelihood of all the rows, and the log prior, fall on average."""
    deviations = torch.cat([torch.zeros_like(deviations[:1]), deviations])
    levels, drawn = [], target.sites.shapes if target.sites else {}
    with closing(iter(Draws.of(target, deviations))) as draws:  # type: ignore[type-var]
        for sites in draws:
            run = marginal.run({name: sites[name] for name in drawn})
            of_data = target.program.count * marginal.log_likelihood(run).double().mean()
            levels.append(torch.stack([of_data, run.outside - target.unknowns.penalty()]))
    return levels[0] - torch.stack(levels[1:]).mean(0)


def _narrow_block(root: Tensor, block: Tensor, target: Target, marginal: Marginal) -> Tensor:
    """The root of the covariance, with τ added to the precision of the parameters in `block`."""
    _, sds, axes = torch.linalg.svd(root[block], full_matrices=False)
    directions = root @ axes.T
    # Opposite draws cancel the slope, which a sample of the rows has even at the estimate.
    noise = root.new_empty(PAIRS, len(sds)).normal_()
    noise = torch.cat([noise, -noise]) / noise.square().mean(0).sqrt()
    for rung in range(RUNGS):
        shrinkage = (1 + (2**rung - 1) * (sds / sds[0]).square()).rsqrt()
        of_data, of_prior = _losses(target, marginal, noise * shrinkage @ directions.T)
        expected = (shrinkage.square().sum() / 2 - of_prior).clamp(min=0)
        if of_data <= RATIO * expected + SLACK:
            break
    return root - directions * (1 - shrinkage) @ axes


@torch.no_grad()
def narrowed(laplace: Laplace, target: Target) -> Laplace:
    """The approximation to draw from. It draws random numbers."""
    root, unknowns, program = laplace.root, target.unknowns, target.program
    blocks = [list(learned(part).values()) for part in unknowns.nuisances]
    functions = [t for m in (*unknowns.bases, *unknowns.networks) for t in m.parameters()]
    taken = {*functions, *(tensor for block in blocks for tensor in block)}
    blocks.append([tensor for tensor in unknowns.tensors if tensor not in taken])
    with target.running():
        chunk = next(target.chunks(program.pieces(program.sample(ROWS), ROWS)))
        marginal = Marginal.thinned(chunk, target.guide, chunk.response)[0]
        for block in blocks:
            if root[where := positions(block, target.tensors)].any():
                root = _narrow_block(root, where, target, marginal)
    return Laplace(root)
