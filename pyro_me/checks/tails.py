"""Where an observed value lies in its law at each particle: P(Y < y) and P(Y > y)."""

from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution, MaskedDistribution
from torch import Tensor

from pyro_me.guides.sites import Site
from pyro_me.likelihoods.asymmetric import SplitNoise
from pyro_me.likelihoods.censoring import CensoredNormal, CensoredStudentT
from pyro_me.likelihoods.grouped import Grouped
from pyro_me.likelihoods.ordinal import Ordered
from pyro_me.likelihoods.survival import EventTime
from pyro_me.model.restricted import Restricted

Tails = tuple[Tensor, Tensor]
DRAWS = 128  # of each row, from a law whose distribution function is not at hand
_NODES, _SPACING = 7, 1.5  # for a random intercept, in its sds


def _inner(law: Any) -> Any:
    if isinstance(law, MaskedDistribution | ExpandedDistribution):
        return law.base_dist
    return law.base if isinstance(law, Restricted) else None


def _layers(law: Any) -> list[Any]:
    """The law and all that it wraps, down to that of one row."""
    inner = law.law(law.eta, law.x) if isinstance(law, Grouped) else _inner(law)
    return [law, *([] if inner is None else _layers(inner))]


def bare(law: Any) -> Any:
    """The law without what masks, restricts or censors it."""
    while (inner := _inner(law)) is not None:
        law = inner
    return law.uncensored if isinstance(law, CensoredNormal | CensoredStudentT) else law


def kind_of(site: Site) -> str | None:
    """`"real"`, `"count"`, `"binary"` or `"time"`; None for categories, which have no order."""
    law = _layers(site["fn"])[-1]
    if isinstance(law, EventTime):
        return "time"
    if isinstance(law, dist.Categorical):
        return None
    if isinstance(law, dist.Binomial) and (law.total_count == 1).all():
        return "binary"
    return "binary" if isinstance(law, dist.Bernoulli) else "count" * _counts(law) or "real"


def _counts(law: Any) -> bool:
    return bool(law.support.is_discrete)


def open_ends(site: Site) -> Tails:
    """Whether the truth may lie anywhere below the site's value, and whether anywhere above."""
    side, seen = torch.zeros(()), torch.as_tensor(True if site["mask"] is None else site["mask"])
    for law in _layers(site["fn"]):
        law = law.limits if isinstance(law, SplitNoise) else law
        if isinstance(law, MaskedDistribution):
            seen = seen & torch.as_tensor(vars(law)["_mask"])
        elif isinstance(law, CensoredNormal | CensoredStudentT):
            side = law.censored
        elif isinstance(law, EventTime):
            side = 1 - torch.as_tensor(law.event)
    return (side < 0) | ~seen, (side > 0) | ~seen


def has_shared_frailty(site: Site) -> bool:
    """Whether times with delayed entry share random intercepts."""
    first, *_, last = [site["fn"], *_layers(site["fn"])]
    return isinstance(first, Grouped) and isinstance(last, EventTime) and last.entry is not None


def entry_of(law: Any) -> Tensor | None:
    """When each row came to be at risk, if it is a time with delayed entry."""
    law = bare(law)
    return law.entry if isinstance(law, EventTime) else None


def is_defined(law: Any) -> Tensor:
    """Where the regression function has a value."""
    found = (each.defined for each in _layers(law) if isinstance(each, Restricted))
    return next(found, torch.tensor(True))


def centre_and_scale(law: Any) -> Tails:
    """Roughly where the law lies and how wide it is; or 0 and 1 if it does not say."""
    if isinstance(law, Grouped):
        centre, scale = centre_and_scale(last := _layers(law)[-1])
        is_real = last.support is dist.constraints.real
        return centre, (scale.square() + law.sd_squared).sqrt() if is_real else scale
    law = bare(law)
    if isinstance(law, dist.Normal | dist.StudentT):
        return law.loc, law.scale
    if isinstance(law, SplitNoise):
        return law.loc, law.sigma.hypot(law.y_sd.to(law.sigma))
    if isinstance(law, EventTime):
        return law.eta, torch.ones(())
    try:
        return law.mean.nan_to_num(0.0, 0.0, 0.0), law.stddev.nan_to_num(1.0, 1.0)
    except NotImplementedError:
        return torch.zeros(()), torch.ones(())


def _special(name: str, *arguments: Tensor) -> Tensor:
    from scipy import special

    arrays = (each.double().cpu().numpy() for each in arguments)
    return torch.from_numpy(np.asarray(getattr(special, name)(*arrays))).to(arguments[-1].device)


def _at_most(law: Any, y: Tensor) -> Tensor | None:
    """P(Y ≤ y) of a count."""
    if isinstance(law, Ordered):
        return law.cdf(y)
    if isinstance(law, dist.Poisson):
        return torch.special.gammaincc(y + 1, law.rate.double())
    if isinstance(law, dist.NegativeBinomial):
        return _special("betainc", law.total_count, y + 1, (-law.logits.double()).sigmoid())
    if isinstance(law, dist.Binomial):
        left, failure = law.total_count - y, (-law.logits.double()).sigmoid()
        return _special("betainc", left.clamp(min=1), y + 1, failure).where(left > 0, 1.0)
    return None


def _over_intercepts(law: Grouped, y: Tensor) -> Tails | None:
    """By the trapezoid rule, shifted at random for each particle so that its errors cancel."""
    steps = torch.arange(_NODES).to(law.eta).view(-1, *[1] * law.eta.dim())
    t = _SPACING * (steps - _NODES / 2 + torch.rand_like(law.eta))
    found = exact_tails(law.law(law.eta + t * law.sd_squared.sqrt().to(t), law.x), y)
    weights = (-t.double().square() / 2).softmax(0)
    return found and ((weights * found[0]).sum(0), (weights * found[1]).sum(0))


def exact_tails(law: Any, y: Tensor) -> Tails | None:
    """In float64, if the law has a distribution function."""
    law, value = bare(law), y.double()
    if isinstance(law, Grouped):
        return _over_intercepts(law, y)
    if isinstance(law, dist.Normal | dist.StudentT):
        t = (value - law.loc) / law.scale
        if isinstance(law, dist.Normal):
            far = torch.special.erfc(t.abs() / 2**0.5) / 2
        else:
            far = _special("stdtr", law.df, -t.abs())
        return far.where(t < 0, 1 - far), far.where(t > 0, 1 - far)
    if isinstance(law, dist.Gamma):
        shape, t = law.concentration.double(), law.rate.double() * value
        return torch.special.gammainc(shape, t), torch.special.gammaincc(shape, t)
    if isinstance(law, dist.Bernoulli):
        logits = law.logits.double()
        return value * (-logits).sigmoid(), (1 - value) * logits.sigmoid()
    if isinstance(law, EventTime):
        entry = torch.zeros_like(value) if law.entry is None else law.entry
        hazard = law.baseline.between(entry, value) * law.eta.double().exp()
        return -(-hazard).expm1(), (-hazard).exp()
    if (upto := _at_most(law, value)) is not None:
        return (upto - law.log_prob(y).double().exp()).clamp(min=0) * (y > 0), 1 - upto
    try:
        below = law.cdf(y).double()
    except NotImplementedError:
        return None
    return None if _counts(law) else (below, 1 - below)


def simulated_tails(law: Any, y: Tensor, repeats: int) -> Tails:
    """The shares of so many draws from each particle."""
    draws = law.sample((repeats,))
    return (draws < y).double().mean(0), (draws > y).double().mean(0)
