"""The slope ∂log q/∂z that DReG needs: which guide sites have it, and how a flow gives it."""

from typing import Any, Literal

import torch
from torch import Tensor
from torch.distributions import TransformedDistribution, constraints

from pyro_me.infer.sites import Site, core, is_point_mass, unmasked

SlopeSource = Literal["log_prob", "jacobian"]

# How Pyro's flows decline a value that is not in their cache.
_NO_INVERSE = (NotImplementedError, KeyError, AssertionError)


def _transforms(fn: Any) -> list:
    fn = core(fn)
    if not isinstance(fn, TransformedDistribution):
        return []
    return _transforms(fn.base_dist) + fn.transforms


def log_prob_and_slope(fn: Any, drawn: Tensor) -> tuple[Tensor, Tensor]:
    """log q(z) with its graph, and ∂log q/∂z without, at the latest draw z of a flow.

    A flow with no inverse knows the density only of that draw, through its cache. With
    z = T(x), the slope solves (∂T/∂x)ᵀ slope = ∂log q(T(x))/∂x, which needs T only forward.
    That takes one backward pass through the flow for each entry of an event.
    """
    log_prob = fn.log_prob(drawn)
    transforms, base = _transforms(fn), drawn
    for transform in reversed(transforms):
        base = transform.inv(base)
    again = base = base.detach().requires_grad_()
    for transform in transforms:
        again = transform(again)

    def pull_back(output: Tensor) -> Tensor:
        (gradient,) = torch.autograd.grad(output.sum(), base, retain_graph=True)
        return gradient.reshape(*fn.batch_shape, -1)

    entries = again.reshape(*fn.batch_shape, -1).unbind(-1)
    transposed_jacobian = torch.stack([pull_back(entry) for entry in entries], -1)
    slope, _ = torch.linalg.solve_ex(transposed_jacobian, pull_back(fn.log_prob(again))[..., None])
    return log_prob, slope.reshape(drawn.shape)


def _plain_support(fn: Any) -> Any:
    try:
        support = fn.support
    except NotImplementedError:
        support = None
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support or constraints.real


def _support_may_move(fn: Any) -> bool:
    if isinstance(fn, TransformedDistribution) and (
        type(fn).support is TransformedDistribution.support
    ):
        # It reports the range of its last transform, wherever the base's edges end up.
        return _plain_support(fn.base_dist) is not constraints.real
    bounds = (getattr(_plain_support(fn), side, None) for side in ("lower_bound", "upper_bound"))
    return any(isinstance(bound, Tensor) and bound.requires_grad for bound in bounds)


def _has_own_slope(fn: Any, value: Tensor) -> bool:
    value = value.detach().requires_grad_()
    log_prob = fn.log_prob(value).sum()
    if not log_prob.requires_grad:
        return False
    return torch.autograd.grad(log_prob, value, allow_unused=True, retain_graph=True)[0] is not None


def find_slope(site: Site) -> SlopeSource | None:
    """Where a guide site's slope comes from; None if its score cannot be traded for a slope.

    The trade takes a density that is smooth in the value, on a support that stays put. Any other
    reparameterised site keeps the plain gradient, which is unbiased too.
    """
    fn = unmasked(site["fn"])
    if site["is_observed"] or not fn.has_rsample or is_point_mass(fn):
        return None
    if _support_may_move(core(fn)):
        return None
    try:
        return "log_prob" if _has_own_slope(fn, site["value"]) else None
    except _NO_INVERSE:
        try:
            log_prob_and_slope(site["fn"], site["fn"].rsample())
        except (*_NO_INVERSE, RuntimeError):  # No flow, or one that changes an event's size.
            return None
        return "jacobian"
