"""What a guide reads off one sample site of a model: its plates, its support, where to start."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import biject_to

from pyro_me.core.columns import bare_support
from pyro_me.infer.sites import core

Site = dict[str, Any]
Values = dict[str, Tensor]


def row_frame(site: Site) -> Any:
    """The frame of the site's plate at dim -1, or `None`."""
    return next((frame for frame in site["cond_indep_stack"] if frame.dim == -1), None)


def plate_of(site: Site) -> str | None:
    """The name of the site's plate at dim -1, or `None`."""
    frame = row_frame(site)
    return None if frame is None else frame.name


def is_discrete(site: Site) -> bool:
    return bool(site["fn"].support.is_discrete)


def holds(site: Site, argument: Tensor) -> bool:
    """Whether what a site observes is this argument of the model."""
    value = torch.as_tensor(site["value"])
    if not site["is_observed"] or value.numel() != argument.numel() or not value.numel():
        return False
    return bool((value.flatten() == argument.flatten().to(value.device)).all())


def support_of(site: Site) -> Any:
    """Where the site's value can lie: a log-normal error bounds it even if its prior does not."""
    fn, measurement = site["fn"], site["infer"].get("measurement")
    support = bare_support(fn.support)
    lower = measurement.law.lower if measurement else None
    if support is constraints.real and lower is not None and lower.isfinite().all():
        return constraints.greater_than(lower.reshape(fn.event_shape))
    return support


def transform_of(site: Site) -> Any:
    """The map from unconstrained numbers to one event of a continuous site."""
    support = support_of(site)
    extra = site["fn"].event_dim - support.event_dim
    return biject_to(constraints.independent(support, extra) if extra else support)


def _template(fn: Any) -> Tensor:
    """A tensor with the dtype and device of the distribution's values."""
    for attribute in vars(fn).values():
        if isinstance(attribute, torch.distributions.Distribution):
            return _template(attribute)
        if isinstance(attribute, Tensor) and attribute.is_floating_point():
            return attribute
    return torch.empty(0)


def like(site: Site) -> Tensor:
    """A floating tensor with the dtype and device of the site's values, or of its logits."""
    return site["value"] if not is_discrete(site) else _template(site["fn"])


def _moments(site: Site) -> tuple[Tensor, Tensor]:
    """The mean and sd that the measurement, or else the prior, gives; NaN where there are none."""
    fn, measurement = site["fn"], site["infer"].get("measurement")
    if measurement:
        law, w, shape = measurement.law, measurement.w, (-1, *fn.event_shape)
        return law.center(w).reshape(shape), law.sd(w).reshape(shape)
    try:
        return fn.mean, fn.variance.sqrt()
    except NotImplementedError:
        unknown = _template(fn).new_full(fn.shape(), math.nan)
        return unknown, unknown


def start_of(site: Site, moments: tuple[Tensor, Tensor] | None = None) -> tuple[Tensor, Tensor]:
    """The centre and spread, unconstrained, of a normal that roughly has these moments."""
    mean, sd = moments or _moments(site)
    support = support_of(site)
    transform = biject_to(support)
    if support.event_dim:
        centre = mean.new_zeros(transform.inverse_shape(mean.shape))
        return centre, torch.ones_like(centre)
    centre, spread = mean, sd
    if support is not constraints.real:
        low = torch.as_tensor(getattr(support, "lower_bound", -math.inf)).to(mean)
        high = torch.as_tensor(getattr(support, "upper_bound", math.inf)).to(mean)
        margin = torch.minimum(sd / 2, (high - low) / 4)
        inside = mean.clamp(low + margin, high - margin)
        centre = transform.inv(inside)
        spread = (sd / transform.log_abs_det_jacobian(centre, inside).exp()).clamp(max=1.5)
    return centre.nan_to_num(0.0, 0.0, 0.0), spread.nan_to_num(1.0, 1.0, 1.0)


def typical_value(site: Site) -> Tensor:
    """A value the site can take. No random draw is made, since a vague prior's may overflow."""
    fn = site["fn"]
    if not is_discrete(site):
        return transform_of(site)(start_of(site)[0]).expand(fn.shape())
    base = core(fn)
    if isinstance(base, dist.Categorical | dist.OneHotCategorical):
        return base.mode
    lowest = getattr(bare_support(fn.support), "lower_bound", 0)
    return _template(fn).new_zeros(fn.shape()) + lowest
