"""Coordinates in which a posterior is nearly a standard normal, found from draws and gradients.

A normal's covariance Σ takes each gradient to minus its draw. So Σ solves Σ Cov(gradients) Σ =
Cov(draws), which a few dozen draws pin down far better than they do Cov(draws) alone.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

RIDGE = 1e-3  # keeps the directions that the draws have not visited at their diagonal scale
CUTOFF = 2.0  # a variance that the diagonal misses by a smaller factor is not worth a direction
ROUNDS = 10  # each round halves the error in the logarithm of a normal's scales


def _power(matrix: Tensor, power: float) -> Tensor:
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp(min=RIDGE**3).pow(power) @ axes.T


@dataclass(frozen=True)
class Metric:
    """A `scale` for each coordinate, and then a `stretch` along a few orthonormal `axes`."""

    scale: Tensor
    axes: Tensor
    stretch: Tensor

    def __call__(self, white: Tensor) -> Tensor:
        """From `(..., size)` standard coordinates to deviations."""
        if len(self.stretch):
            white = white + (white @ self.axes * (self.stretch - 1)) @ self.axes.T
        return self.scale * white

    def pulled(self, slopes: Tensor) -> Tensor:
        """From gradients by the deviations to those by the standard coordinates."""
        slopes = self.scale * slopes
        return slopes + (slopes @ self.axes * (self.stretch - 1)) @ self.axes.T

    @classmethod
    def diagonal(cls, scale: Tensor) -> "Metric":
        return cls(scale, scale.new_zeros(len(scale), 0), scale[:0])

    @classmethod
    def around(cls, slopes_at: Callable[[Tensor], Tensor], widest: Tensor, probes: int) -> "Metric":
        """From the gradients at `(probes, size)` deviations from one point, before any draw."""
        scale = widest / 10
        for _ in range(ROUNDS):
            slopes = slopes_at(scale * torch.randn(probes, len(scale)).to(scale))
            found = (scale / slopes.std(0)).sqrt().minimum(widest)
            scale = found.where(found > 0, scale / 10)
        return cls.diagonal(scale)

    def refitted(self, draws: Tensor, slopes: Tensor, rotated: bool) -> "Metric":
        """From centred `(count, size)` draws and their gradients; with `rotated`, axes too."""
        scale = (draws.norm(dim=0) / slopes.norm(dim=0)).sqrt()
        scale = scale.where(scale.isfinite() & (scale > 0), self.scale)
        both = torch.stack([draws / scale, slopes * scale]) / len(draws) ** 0.5
        if not (rotated and both.isfinite().all()):
            return self.diagonal(scale)
        span = torch.linalg.qr(both.flatten(0, 1).T).Q
        of_draws, of_slopes = (
            each.T @ each + RIDGE * torch.eye(span.shape[1]).to(span) for each in both @ span
        )
        root, inverse = _power(of_slopes, 0.5), _power(of_slopes, -0.5)
        variances, axes = torch.linalg.eigh(inverse @ _power(root @ of_draws @ root, 0.5) @ inverse)
        kept = (variances > CUTOFF) | ((variances > 0) & (variances < 1 / CUTOFF))
        return Metric(scale, span @ axes[:, kept], variances[kept].sqrt())
