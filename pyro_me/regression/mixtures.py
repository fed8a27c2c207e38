"""Quantiles of a weighted mixture of response laws, a mixture for each row."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

# The search runs over t, where y is sinh(t) or a count is about exp(t), so it needs no bracket.
_FARTHEST = 45.0
_HALVINGS = 48
# A bracket that holds this share of the tail's probability is narrow enough to interpolate in.
_SLIVER = 0.02
_DRAWS = 32


def _special(name: str, *arguments: Tensor) -> Tensor:
    from scipy import special

    values = getattr(special, name)(*(each.double().cpu().numpy() for each in arguments))
    return torch.from_numpy(values).to(arguments[0].device)


def distribution_function(law: Any) -> Callable[[Tensor], Tensor]:
    """y ↦ P(Y ≤ y). Torch lacks it for most of our laws; for unknown ones it is simulated."""
    if isinstance(law, dist.StudentT):
        return lambda y: _special("stdtr", law.df, (y - law.loc) / law.scale)
    if isinstance(law, dist.Gamma):
        return lambda y: _special("gammainc", law.concentration, law.rate * y.clamp(min=0))
    if isinstance(law, dist.Poisson):
        return lambda y: _special("gammaincc", y + 1, law.rate)
    if isinstance(law, dist.NegativeBinomial):
        return lambda y: _special("betainc", law.total_count, y + 1, (-law.logits).sigmoid())
    if isinstance(law, dist.Binomial | dist.Bernoulli):
        trials, miss = getattr(law, "total_count", 1), (-law.logits).sigmoid()
        return lambda y: _special("betainc", trials - y, y + 1, miss).where(y < trials, 1.0)
    try:
        law.cdf(law.sample())
    except NotImplementedError:
        draws = law.sample((_DRAWS,))
        return lambda y: sum((draw <= y).double() for draw in draws) / _DRAWS  # type: ignore[return-value]
    return law.cdf


def quantiles(law: Any, weights: Tensor, levels: Tensor, whole: bool) -> Tensor:
    """The least y at which each row's mixture reaches each level, `(levels, rows)`, by bisection.

    Args:
        law: A distribution with batch shape `(components, rows)`.
        weights: `(components, rows)`, summing to one in each row.
        levels: `(levels,)` probabilities, in float64.
        whole: Whether y is a count.
    """

    def y_at(t: Tensor) -> Tensor:
        return t.exp().floor() - 1 if whole else t.sinh()

    cdf, levels = distribution_function(law), levels[:, None].to(weights.device)
    high = levels.new_full((len(levels), weights.shape[1]), _FARTHEST)
    low = torch.full_like(high, -1.0) if whole else -high
    below, above = torch.zeros_like(high), torch.ones_like(high)  # the mass up to low, and high
    enough = _SLIVER * levels.minimum(1 - levels)
    for _ in range(_HALVINGS):
        # A settled end stays put, so that it does not depend on the other rows.
        open_ = y_at(high) - y_at(low) > 1 if whole else above - below > enough
        if not open_.any():
            break
        middle = (low + high) / 2
        y = y_at(middle)
        mass = (weights * cdf((y.clamp(min=0) if whole else y)[:, None])).sum(1)
        reached = (mass >= levels) & ((y >= 0) | (not whole))
        lowers, raises = open_ & reached, open_ & ~reached
        high, above = middle.where(lowers, high), mass.where(lowers, above)
        low, below = middle.where(raises, low), mass.where(raises, below)
    return y_at(high if whole else low.lerp(high, (levels - below) / (above - below)))
