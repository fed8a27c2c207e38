"""Moments and a safe log density for an arbitrary distribution of the error."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent, MixtureSameFamily

from .measurement import IMPOSSIBLE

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
    support = _support(noise)
    if getattr(support, "base_constraint", support) is torch.distributions.constraints.real:
        return noise.log_prob(value).nan_to_num(torch.nan, neginf=IMPOSSIBLE)
    inside = support.check(value)
    if hasattr(support, "lower_bound"):
        # On the edge a density may be zero or infinite, and its gradient NaN.
        inside = inside & (value != support.lower_bound)
    inner = _interior(noise, support, value)
    value = torch.where(inside.reshape(inside.shape + (1,) * events), value, inner)
    density = noise.log_prob(value)
    return torch.where(inside & density.isfinite(), density, IMPOSSIBLE)


def _support(noise: Any) -> Any:
    # A transformed distribution reports its last transform's codomain, which may be too wide.
    support = noise.support
    if isinstance(noise, torch.distributions.TransformedDistribution) and not noise.event_shape:
        base = _support(noise.base_dist)
        edges = [getattr(base, edge, None) for edge in ("lower_bound", "upper_bound")]
        if support is torch.distributions.constraints.real and edges != [None, None]:
            like = draws_of(noise.base_dist, 1)[0]
            low, high = (
                torch.zeros_like(like) + (sign * torch.inf if edge is None else edge)
                for sign, edge in zip((-1, 1), edges, strict=True)
            )
            for transform in noise.transforms:
                low, high = transform(low), transform(high)
            return torch.distributions.constraints.interval(low.minimum(high), low.maximum(high))
    return support


def _interior(noise: Any, support: Any, like: Tensor) -> Tensor:
    """Some point well inside the support."""
    low = torch.as_tensor(getattr(support, "lower_bound", -torch.inf)).to(like)
    high = torch.as_tensor(getattr(support, "upper_bound", torch.inf)).to(like)
    if low.isfinite().all() and high.isfinite().all():
        return (low + high) / 2
    if low.isfinite().all():
        return low + low.abs() + 1
    return draws_of(noise, 1)[0]


def _stated(noise: Any, name: str) -> Tensor | None:
    try:
        value = getattr(noise, name)
    except (NotImplementedError, AttributeError):
        return None
    return value if value.isfinite().all() else None
