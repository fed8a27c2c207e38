"""Questions about one sample site, or about its distribution."""

from typing import Any, TypeAlias

import torch
from pyro.distributions import Delta, Independent, MaskedDistribution
from pyro.poutine import Trace
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import TransformedDistribution, constraints

Site: TypeAlias = Any  # Pyro's message: a dict whose fields are all typed as optional.


def density_sites(trace: Trace) -> dict[str, Site]:
    """The sites that add to the log density: no subsamples, no deterministic values."""
    nodes: dict[str, Site] = trace.nodes
    return {
        name: site
        for name, site in nodes.items()
        if site["type"] == "sample"
        and not site_is_subsample(site)
        and not site["infer"].get("_deterministic")
    }


def in_plate(site: Site, name: str) -> bool:
    return any(frame.name == name for frame in site["cond_indep_stack"])


def needs_score(site: Site) -> bool:
    """Whether this guide site is drawn in a way that no gradient passes through."""
    return not site["is_observed"] and not site["fn"].has_rsample


def core(fn: Any) -> Any:
    """The distribution under any `.mask()` and `.to_event()`."""
    while isinstance(fn, MaskedDistribution | torch.distributions.Independent):
        fn = fn.base_dist
    return fn


def is_point_mass(fn: Any) -> bool:
    return isinstance(core(fn), Delta)


def unmasked(fn: Any) -> Any:
    """The law that the values are really drawn from."""
    if isinstance(fn, MaskedDistribution):
        return unmasked(fn.base_dist)
    if isinstance(fn, torch.distributions.Independent):
        return Independent(unmasked(fn.base_dist), fn.reinterpreted_batch_ndims)
    return fn


def counted_entries(site: Site) -> Tensor | None:
    """Which entries of the value have their density counted, or None if there is no mask."""
    fn = site["fn"]
    masks = [] if site["mask"] is None else [(site["mask"], fn.event_dim)]
    while isinstance(fn, MaskedDistribution | torch.distributions.Independent):
        if isinstance(fn, MaskedDistribution):
            masks.append((fn._mask, fn.event_dim))
        fn = fn.base_dist
    counted = None
    for mask, event_dim in masks:
        mask = torch.as_tensor(mask, device=site["value"].device)[(..., *[None] * event_dim)]
        counted = mask if counted is None else counted & mask
    return counted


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


def allows_dreg(site: Site) -> bool:
    """Whether this guide site's score can be traded for a derivative along its path.

    That takes a density that can be differentiated at a given value, on a support that stays
    put. Any other reparameterised site keeps the plain gradient, which is unbiased too.
    """
    fn = site["fn"]
    if site["is_observed"] or not fn.has_rsample or is_point_mass(fn):
        return False
    if _support_may_move(core(fn)):
        return False
    value = site["value"].detach().requires_grad_()
    try:
        log_prob = unmasked(fn).log_prob(value)
    except (NotImplementedError, KeyError, AssertionError):
        return False  # How flows with no inverse decline a value that is not in their cache.
    if not log_prob.requires_grad:
        return False
    (slope,) = torch.autograd.grad(log_prob.sum(), value, allow_unused=True, retain_graph=True)
    return slope is not None
