"""The Laplace approximation, narrowed until its draws fit the data.

The curvature at the estimate can be near zero along a direction in which the fit soon collapses:
a σ estimated as zero, the weights of the network in σ(x), the shape of a small mixture component.
Bands do not mind, being linear. Draws do. So the likelihood's parameters, and then the prior's,
get a further precision τ: the least with which trial draws lose about as much log likelihood as
the approximation expects. It is often zero, and hardly touches what the data pin down.
"""

import torch
from torch import Tensor

from pyro_me.guides.encoder import Encoder
from pyro_me.model.regression import RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.posterior.draws import CHUNK, RowParticles
from pyro_me.posterior.laplace import Laplace, parameters
from pyro_me.regression.curves import learned
from pyro_me.training.standard.recipe import at_speed

PAIRS = 16
RUNGS = 30  # each step up in τ halves the largest variance
# Trial draws may lose this many times the expected log likelihood, and this much besides.
RATIO, SLACK = 1.5, 0.5


def _losses(particles: RowParticles, size: int, deviations: Tensor) -> Tensor:
    """How far the log likelihood of `size` rows, and the log prior, fall on average."""
    levels = []
    for _, weights in particles.under(torch.cat([torch.zeros_like(deviations[:1]), deviations])):
        joint = weights.log_likelihood.double() + weights.log_density_w
        levels.append(torch.stack([size * joint.mean(), -particles.model.penalty().to(joint)]))
    return levels[0] - torch.stack(levels[1:]).mean(0)


def _narrow_block(root: Tensor, block: Tensor, particles: RowParticles, size: int) -> Tensor:
    """The root of the covariance, with τ added to the precision of the parameters in `block`."""
    _, sds, axes = torch.linalg.svd(root[block], full_matrices=False)
    directions = root @ axes.T
    # Opposite draws cancel the slope, which a sample of the rows has even at the estimate.
    noise = root.new_empty(PAIRS, len(sds)).normal_()
    noise = torch.cat([noise, -noise]) / noise.square().mean(0).sqrt()
    for rung in range(RUNGS):
        shrinkage = (1 + (2**rung - 1) * (sds / sds[0]).square()).rsqrt()
        of_data, of_prior = _losses(particles, size, noise * shrinkage @ directions.T)
        expected = (shrinkage.square().sum() / 2 - of_prior).clamp(min=0)
        if of_data <= RATIO * expected + SLACK:
            break
    return root - directions * (1 - shrinkage) @ axes


@torch.no_grad()
def narrowed(laplace: Laplace, model: RegressionModel, guide: Encoder, rows: Rows) -> Laplace:
    """The approximation to draw from. It draws random numbers."""
    root = laplace.root
    with at_speed(model):
        particles = RowParticles(model, guide, rows.sample(CHUNK))
        for part in (model.likelihood, model.prior):
            if own := set() if part is None else set(learned(part).values()):
                marks = [torch.full((value.numel(),), value in own) for value in parameters(model)]
                root = _narrow_block(root, torch.cat(marks), particles, len(rows))
    return Laplace(root)
