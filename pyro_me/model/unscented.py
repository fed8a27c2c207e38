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
Normal = tuple[Tensor, Tensor]  # the mean `(rows, d)`, and the upper root of the precision
Curve = Callable[[Tensor], Tensor]


def _along_axes(law: Normal, mean: Curve, steps: list[float]) -> Tensor:
    """The curve so many sds along each of the law's axes, `(steps, d, rows)`."""
    axes = law[1].inverse().permute(2, 0, 1)
    points = law[0] + axes.new_tensor(steps)[:, None, None, None] * axes
    return mean(points.flatten(0, 1)).unflatten(0, points.shape[:2])


def _step(prior: Normal, around: Normal, y: Tensor, mean: Curve, variance: Tensor) -> Normal:
    """The conjugate update of `prior`, by the line that best fits the curve over `around`."""
    below, middle, above = _along_axes(around, mean, [-_REACH, 0.0, _REACH])
    bends = (above + below - 2 * middle) / (2 * _REACH**2)
    slope = ((above - below).T[:, None] @ around[1])[:, 0] / (2 * _REACH)
    gap = y - middle[0] - bends.sum(0) - (slope * (prior[0] - around[0])).sum(1)
    sd = (variance + _CAUTION * 2 * bends.square().sum(0)).sqrt()
    # Where the curve is NaN, nothing changes.
    slope, gap = ((each / sd).nan_to_num(0.0, 0.0, 0.0) for each in (slope.T, gap))
    root = torch.linalg.qr(torch.cat([prior[1], slope.T[:, None]], 1), mode="r").R
    root = root * root.diagonal(dim1=1, dim2=2).sign()[..., None]
    move = torch.cholesky_solve((slope * gap).T[..., None], root, upper=True)
    return prior[0] + move[..., 0], root


def updated(law: Normal, y: Tensor, mean: Curve, variance: Tensor, repeats: int = 0) -> Normal:
    """The unscented Kalman update of a normal law of x by y ~ N(mean(x), variance).

    It is exact for a line. The more the curve bends over the spread of x, the less it changes.

    Args:
        law: The mean `(rows, d)`, and the upper root of the precision, `(1 or rows, d, d)`.
        y: `(rows,)`.
        mean: From `(points, rows, d)` to `(points, rows)`, in float64.
        variance: `(rows,)`, infinite where y is to be ignored.
        repeats: How many times to linearise again, over the result. Rows within reach of a turn of
            the curve are left out of that, as their x may have two places.
    """
    prior = law[0].double(), law[1].double().expand(len(law[0]), -1, -1)
    loc, root = found = _step(prior, prior, y, mean, variance)
    if repeats:
        for _ in range(repeats):
            found = _step(prior, found, y, mean, variance)
        rises = _along_axes(prior, mean, [_REACH * k for k in range(-2, 3)]).diff(dim=0)
        monotone = ((rises >= 0).all(0) | (rises <= 0).all(0)).all(0)[:, None]
        loc, root = found[0].where(monotone, loc), found[1].where(monotone[..., None], root)
    return loc.to(law[0]), root.to(law[1])
