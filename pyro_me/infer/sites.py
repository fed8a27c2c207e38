"""Questions about one sample site, or about its distribution."""

from typing import Any, TypeAlias

import torch
from pyro.distributions import Delta, Independent, MaskedDistribution
from pyro.poutine import Trace
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_me.core.pyro_internals import is_deterministic, mask_of

Site: TypeAlias = Any  # Pyro's message: a dict whose fields are all typed as optional.


def density_sites(trace: Trace) -> dict[str, Site]:
    """The sites that add to the log density: no subsamples, no deterministic values."""
    nodes: dict[str, Site] = trace.nodes
    return {
        name: site
        for name, site in nodes.items()
        if site["type"] == "sample" and not site_is_subsample(site) and not is_deterministic(site)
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
            masks.append((mask_of(fn), fn.event_dim))
        fn = fn.base_dist
    counted = None
    for mask, event_dim in masks:
        mask = torch.as_tensor(mask, device=site["value"].device)[(..., *[None] * event_dim)]
        counted = mask if counted is None else counted & mask
    return counted
