"""Readings that are only limits: roughly where they put x, for proposals and starting values."""

import math

import torch
from torch import Tensor

from pyro_me.likelihoods.censoring import log_normal_cdf

_STEPS = 30  # of the EM algorithm, which are ample for a start


def _beyond(limit: Tensor, side: Tensor, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of a normal, given that it lies on this side of a limit."""
    t = (side * (mean - limit) / sd).clamp(-4, 3)
    ratio = (-t.square() / 2 - math.log(2 * math.pi) / 2 - log_normal_cdf(t)).exp()
    return limit + side * sd * (t + ratio), sd.square() * (1 - ratio * (t + ratio))


def tobit(w: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and sd of each column of `(rows, d)` readings with limits and NaN, as a normal."""
    filled, left = w, torch.zeros_like(w)
    for _ in range(_STEPS):
        mean = filled.nanmean(0)
        sd = ((filled - mean).square() + left).nanmean(0).sqrt().clamp(min=1e-30)
        expected, variance = _beyond(w, side, mean, sd)
        filled, left = expected.where(side != 0, w), variance.where(side != 0, 0.0)
    return mean, sd


def pseudo_readings(
    w: Tensor, side: Tensor, moments: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """The bias and sd of the normal reading that would tell as much as each limit; elsewhere 0.

    That is to a normal with these `moments`, by default the columns' own: the two leave it the same
    mean and variance.
    """
    mean, sd = moments or tobit(w, side)
    expected, variance = _beyond(w, side, mean, sd)
    vague = 1 / (1 / variance - 1 / sd.square())
    centre = mean + (expected - mean) * (1 + vague / sd.square())
    return (w - centre).where(side != 0, 0.0), vague.sqrt().where(side != 0, 0.0)
