"""What a normal y says of its row's x, for a proposal to start from.

A precise y can pin x hundreds of times more tightly than w does, at a place that moves with the
curve. An encoder, which does not see the curve, cannot follow that.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_REACH = math.sqrt(3)  # of the sigma points, in sds
_CAUTION = 4.0  # what the variance of the curve about its tangent is multiplied by


def updated(
    loc: Tensor, root: Tensor, y: Tensor, mean: Callable[[Tensor], Tensor], variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The unscented Kalman update of a normal law of x by y ~ N(mean(x), variance).

    It is exact for a line. The more the curve bends over the spread of x, the less it changes.

    Args:
        loc: `(rows, d)`.
        root: The upper root of the precision, `(1 or rows, d, d)`.
        y: `(rows,)`.
        mean: From `(points, rows, d)` to `(points, rows)`, in float64.
        variance: `(rows,)`, infinite where y is to be ignored.

    Returns:
        The new `loc` and `root`.
    """
    centre, whitener = loc.double(), root.double().expand(len(loc), -1, -1)
    axes = whitener.inverse().permute(2, 0, 1)
    values = mean(centre + _REACH * torch.cat([axes, -axes, 0 * axes[:1]]))
    (above, below), middle = values[:-1].chunk(2), values[-1]
    slopes, bends = (above - below) / (2 * _REACH), (above + below - 2 * middle) / (2 * _REACH**2)
    variance = variance + _CAUTION * 2 * bends.square().sum(0)
    gain = slopes * (y - middle - bends.sum(0)) / (variance + slopes.square().sum(0))
    # Where the curve is NaN, nothing changes.
    gain, slopes = (each.nan_to_num(0.0, 0.0, 0.0) for each in (gain, slopes / variance.sqrt()))
    upper = torch.linalg.qr(torch.cat([whitener, slopes.T[:, None] @ whitener], 1), mode="r").R
    upper = upper * upper.diagonal(dim1=1, dim2=2).sign()[..., None]
    return (centre + (gain[..., None] * axes).sum(0)).to(loc), upper.to(root)
