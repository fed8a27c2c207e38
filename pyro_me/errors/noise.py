"""Moments and a safe log density for an arbitrary distribution of the error."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent, MixtureSameFamily

from pyro_me.core.distributions import bounds_of
from pyro_me.errors.measurement import IMPOSSIBLE

_IQR_OF_NORMAL = 1.349


def draws_of(noise: Any, count: int) -> Tensor:
    """The same draws at every call, leaving the caller's random state alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return noise.sample((count,))


def moments(noise: Any) -> tuple[Tensor, Tensor, Tensor | None]:
    """The mean, the sd, and the correlations within an event if it may have any.

    What the distribution does not state, or has no finite value for, is estimated from draws
    with their far tails clipped.
    """
    mean, variance = _stated(noise, "mean"), _stated(noise, "variance")
    joint = bool(noise.event_shape) and not isinstance(noise, Independent)
    cov = _stated(noise, "covariance_matrix") if joint else None
    if mean is None or variance is None or (joint and cov is None):
        size = max((noise.batch_shape + noise.event_shape).numel(), 1)
        draws = draws_of(noise, min(max(4_000_000 // size, 32), 8192)).sort(0)
        low, middle, high = (draws.values[len(draws.values) * k // 4] for k in (1, 2, 3))
        reach = 5 * (high - low) / _IQR_OF_NORMAL
        clipped = draws.values.clamp(middle - reach, middle + reach)
        mean = clipped.mean(0) if mean is None else mean
        variance = clipped.var(0) if variance is None else variance
        if joint and cov is None:
            centred = torch.empty_like(clipped).scatter(0, draws.indices, clipped) - clipped.mean(0)
            cov = torch.einsum("k...i,k...j->...ij", centred, centred)
    if cov is None:
        return mean, variance.sqrt(), None
    sd = cov.diagonal(dim1=-2, dim2=-1).sqrt()
    return mean, variance.sqrt(), cov / (sd[..., :, None] * sd[..., None, :])


def safe_log_prob(noise: Any, value: Tensor) -> Tensor:
    """`noise.log_prob(value)`, but `IMPOSSIBLE` outside the support, with finite gradients."""
    if isinstance(noise, Independent):
        density = safe_log_prob(noise.base_dist, value)
        axes = noise.reinterpreted_batch_ndims
        return density.sum(tuple(range(-axes, 0))) if axes else density
    events = len(noise.event_shape)
    if isinstance(noise, MixtureSameFamily):
        # Each component has its own support.
        parts = safe_log_prob(noise.component_distribution, value.unsqueeze(-1 - events))
        return (parts + noise.mixture_distribution.logits).logsumexp(-1)
    low, high = (bound.to(value) for bound in bounds_of(noise))
    # The edges count as outside: a density may be zero or infinite there, and its gradient NaN.
    inside = (low < value) & (value < high)
    inner = torch.where(low.isfinite(), low + low.abs() + 1, (high - high.abs() - 1).nan_to_num(0))
    inner = torch.where((high - low).isfinite(), (low + high) / 2, inner)
    density = noise.log_prob(torch.where(inside, value, inner))
    possible = (inside.all(-1) if events else inside) & density.isfinite()
    return torch.where(possible, density, IMPOSSIBLE)


def _stated(noise: Any, name: str) -> Tensor | None:
    try:
        value = getattr(noise, name)
    except (NotImplementedError, AttributeError):
        return None
    return value if value.isfinite().all() else None
