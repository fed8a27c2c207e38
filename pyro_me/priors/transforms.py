"""The invertible maps that the flows are built from.

Pyro's own spline assigns through a boolean mask, which `torch.func.vmap` cannot trace, and its
transforms are modules that keep their last input. These are made afresh at each call of a prior.
"""

import math
from collections.abc import Callable

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Transform
from torch.nn.functional import pad

from pyro_me.core.vector import check_columns

# A warp maps (values, raw parameters, to_noise) to (new values, log |d noise / d data|).
Warp = Callable[[Tensor, Tensor, bool], tuple[Tensor, Tensor]]

SPLINE_BOUND = 4.0
_LEAST_BIN = 0.02  # as a share of the mean bin
_LOG_SLOPE_LIMIT = math.log(1e3)


def translate(values: Tensor, raw: Tensor, to_noise: bool) -> tuple[Tensor, Tensor]:
    """The additive warp of NICE, which keeps volume."""
    return values - raw if to_noise else values + raw, torch.zeros_like(values)


def _knots(raw: Tensor) -> Tensor:
    """From the bins' log sizes. torch's softmax and cumsum are slow along so short an axis."""
    bins, sizes = raw.shape[-1], (raw - raw.detach().amax(-1, keepdim=True)).exp()
    before = torch.ones(bins, bins + 1, dtype=raw.dtype, device=raw.device).triu(1)
    sums, least = sizes @ before, _LEAST_BIN * before.mean(0)
    return SPLINE_BOUND * (2 * ((1 - _LEAST_BIN) * sums / sums[..., -1:] + least) - 1)


def spline(values: Tensor, raw: Tensor, to_noise: bool) -> tuple[Tensor, Tensor]:
    """A monotone rational-quadratic spline on ±4, and the identity beyond or when `raw` is 0.

    At the fraction t of a bin with mean slope s and end slopes a and b, the spline has risen by
    the fraction (s t² + a t (1 - t)) / (s + (a + b - 2 s) t (1 - t)).

    Args:
        values: `(..., m)`.
        raw: `(..., m * (3 * bins - 1))`: each column's widths, heights and inner log slopes.
        to_noise: Whether to apply the spline (data to noise) or its inverse.
    """
    raw = raw.unflatten(-1, (values.shape[-1], -1))
    widths, heights, log_slopes = raw.split((raw.shape[-1] + 1) // 3, -1)
    data, noise = _knots(widths), _knots(heights)
    slopes = pad(log_slopes.clamp(-_LOG_SLOPE_LIMIT, _LOG_SLOPE_LIMIT), (1, 1)).exp()
    inner = values.clamp(-SPLINE_BOUND, SPLINE_BOUND)
    below = (inner[..., None] >= (data if to_noise else noise)[..., 1:-1]).sum(-1, keepdim=True)
    ends = torch.cat([below, below + 1], -1)
    (left, right), (bottom, top), (a, b) = (
        knots.expand(*values.shape, -1).gather(-1, ends).unbind(-1)
        for knots in (data, noise, slopes)
    )
    s = (top - bottom) / (right - left)
    bend = a + b - 2 * s
    if to_noise:
        t = ((inner - left) / (right - left)).clamp(0, 1)
    else:
        risen = ((inner - bottom) / (top - bottom)).clamp(0, 1)
        linear = a - risen * bend
        t = 2 * s * risen / (linear + (linear**2 + 4 * (s - linear) * s * risen).relu().sqrt())
    middle = t * (1 - t)
    denominator = s + bend * middle
    if to_noise:
        moved = bottom + (top - bottom) * (s * t**2 + a * middle) / denominator
    else:
        moved = left + (right - left) * t
    slope = (s / denominator) ** 2 * (b * t**2 + 2 * s * middle + a * (1 - t) ** 2)
    inside = values.abs() < SPLINE_BOUND
    return torch.where(inside, moved, values), torch.where(inside, slope.log(), 0.0)


class _VectorBijection(Transform):
    domain = constraints.real_vector
    codomain = constraints.real_vector
    bijective = True


class Coupling(_VectorBijection):
    """Noise (a, b) ↦ data (warp(b; conditioner(a)), a), where a is the first `kept` columns.

    The halves change places, so a stack of couplings reaches every column.
    """

    def __init__(self, conditioner: Callable[[Tensor], Tensor], warp: Warp, kept: int) -> None:
        super().__init__()
        self.conditioner, self.warp, self.kept = conditioner, warp, kept
        self._latest: tuple[Tensor, Tensor] | None = None

    def _call(self, x: Tensor) -> Tensor:
        a, b = x.tensor_split([self.kept], -1)
        return torch.cat([self.warp(b, self.conditioner(a), False)[0], a], -1)

    def _pull_back(self, y: Tensor) -> tuple[Tensor, Tensor]:
        b, a = y.tensor_split([y.shape[-1] - self.kept], -1)
        b, log_slope = self.warp(b, self.conditioner(a), True)
        return torch.cat([a, b], -1), -log_slope.sum(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        # log_prob asks for the determinant next, and it came with the inverse.
        self._latest = self._pull_back(y)
        return self._latest[0]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        latest, self._latest = self._latest, None
        return (latest if latest and latest[0] is x else self._pull_back(y))[1]


class Colouring(_VectorBijection):
    """x ↦ loc + whitener⁻¹ x, for loc `(..., d)` and a lower triangular whitener `(d, d)`."""

    def __init__(self, loc: Tensor, whitener: Tensor) -> None:
        super().__init__()
        self.loc, self.whitener = loc, whitener

    def _call(self, x: Tensor) -> Tensor:
        return self.loc + x @ self.whitener.inverse().T

    def _inverse(self, y: Tensor) -> Tensor:
        check_columns(y, len(self.whitener))
        return (y - self.loc) @ self.whitener.to(y.dtype).T

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -self.whitener.diagonal().log().sum().expand(x.shape[:-1])
