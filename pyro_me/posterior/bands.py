"""Confidence bands from the linearised Laplace approximation."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_me.core.results import normal_quantile
from pyro_me.model.regression import RegressionModel
from pyro_me.networks.basis import Basis
from pyro_me.posterior.laplace import Laplace
from pyro_me.regression import curves

DRAWS = 4000
_CHUNK = 1024


def ends(
    model: RegressionModel, centre: Tensor, half: Tensor, derivative: bool
) -> tuple[Tensor, Tensor]:
    """`centre ± half`. The curve's band is made on the link scale, and the derivative's is not."""
    if derivative:
        return centre - half, centre + half
    return model.likelihood.mean(centre - half), model.likelihood.mean(centre + half)


def _piece(
    models: Sequence[RegressionModel], laplace: Laplace, x: Tensor, z: Tensor, derivative: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The estimate, its loadings on standard normal variables, and the variance they leave out."""
    best, *rivals = models
    value, jacobian = (
        (curves.derivative, curves.derivative_jacobian)
        if derivative
        else (curves.predictor, curves.jacobian)
    )
    estimate = value(best, x, z)
    gaps = [(value(rival, x, z) - estimate)[..., None] / len(models) ** 0.5 for rival in rivals]
    loadings = torch.cat([laplace.spread(jacobian(best, x, z)), *gaps], -1)
    if derivative or not isinstance(best.network, Basis):
        return estimate, loadings, torch.zeros_like(estimate)
    return estimate, loadings, best.network.missed_variance(best.inputs(x, z))


@torch.no_grad()
def band(
    models: Sequence[RegressionModel],
    laplace: Laplace,
    x: Tensor,
    z: Tensor,
    *,
    level: float,
    simultaneous: bool,
    derivative: bool,
) -> tuple[Tensor, Tensor]:
    """The lower and upper ends, `(m,)` for the curve and `(m, d)` for its derivative.

    The curve's band is symmetric on the link scale. A simultaneous band is as many sds wide as
    the largest deviation over the points is in `level` of the posterior's draws. For two points
    or more, and a network that chose its own smoothness, those are from Student's t: one missed
    wiggle loses the band.

    Args:
        models: The fit, then any restarts that did about as well; their spread counts too.
        laplace: The approximation at the first.
        x: `(m, d)` in float64.
        z: `(m, q)` in float64.
        level: The probability of covering.
        simultaneous: Whether to cover all the points at once.
        derivative: Whether the band is the derivative's.
    """
    estimates, sds = [], []
    generator = torch.Generator().manual_seed(0)
    size = len(laplace.root) + len(models) - 1, DRAWS * simultaneous
    noise = torch.randn(size, generator=generator, dtype=torch.float64).to(x.device)
    network, largest = models[0].network, x.new_zeros(size[1])
    if isinstance(network, Basis) and network.freedom and x.shape[0] > 1:
        scales = torch.randn(network.freedom, size[1], generator=generator).to(noise)
        noise = noise / scales.square().mean(0).sqrt()
    for at, given in zip(x.split(_CHUNK), z.split(_CHUNK), strict=True):
        estimate, loadings, missed = _piece(models, laplace, at, given, derivative)
        variance = loadings.square().sum(-1)
        estimates.append(estimate)
        sds.append((variance + missed).sqrt())
        if simultaneous and len(at):
            unit = loadings / variance.sqrt().clamp(min=1e-300)[..., None]
            largest = largest.maximum((unit.flatten(0, -2) @ noise).abs().amax(0))
    reach = max(normal_quantile(level), float(largest.quantile(level)) if simultaneous else 0)
    return ends(models[0], torch.cat(estimates), reach * torch.cat(sds), derivative)
