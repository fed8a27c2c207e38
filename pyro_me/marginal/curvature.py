"""Hessians of a function of a few tensors, whose units may be anything."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from pyro_me.core.tensors import gradient, gradients

Products = Callable[[Tensor], Tensor]  # from `(count, size)` steps to a Hessian times each
NO_PRECISION = (
    "The curvature of the log posterior is not finite. Look for extreme values in the data, and "
    "rescale very large or very small columns."
)
FEW_GROUPS = 16  # up to here, finding out that a block is diagonal costs more than it saves


def times_hessian(value: Tensor, tensors: list[Tensor], together: int = 1) -> Products:
    """That of a number that was computed from these tensors, for so many steps `together`."""
    slope = gradient(value, tensors, graph=True)
    return lambda steps: gradients(slope, tensors, steps, together)


def positive(hessian: Tensor, fallback: Tensor, ridge: float = 1e-12) -> Tensor:
    """The Hessian with its eigenvalues made positive, in a way that no change of units alters.

    Where its diagonal is zero, that is taken from the vector `fallback`. `ridge` is the share of
    the diagonal that is added.
    """
    diagonal = hessian.diagonal()
    hessian = hessian + torch.where(diagonal != 0, ridge * diagonal.abs(), fallback).diag()
    unit = hessian.diagonal().abs().sqrt()
    scaled = hessian / unit.outer(unit)
    if torch.linalg.cholesky_ex(scaled).info == 0:
        return hessian
    values, vectors = torch.linalg.eigh(scaled)
    return (vectors * values.abs().clamp(min=1e-7)) @ vectors.T * unit.outer(unit)


def positive_near(hessian: Tensor, guess: Tensor) -> Tensor:
    """`positive` in the units of the precision `guess`.

    There, unknowns that trade off against each other lose nothing to rounding.
    """
    if torch.linalg.cholesky_ex(hessian).info == 0:
        return hessian
    root = inverse_root(guess)
    white, back = root.T @ hessian @ root, guess @ root
    return back @ positive(white, torch.ones_like(white[0]), 1e-6) @ back.T


def cholesky(precision: Tensor) -> Tensor:
    """Its lower factor. If rounding has made it indefinite, a share of its diagonal is added."""
    lower, failed = torch.linalg.cholesky_ex(precision)
    for power in range(14, -1, -2):
        if not failed:
            return lower
        ridge = (0.1**power * precision.diagonal().abs()).diag()
        lower, failed = torch.linalg.cholesky_ex(precision + ridge)
    raise FloatingPointError(NO_PRECISION)


def inverse_root(precision: Tensor) -> Tensor:
    """The lower triangular S for which S Sᵀ is the inverse of `precision`."""
    upper = cholesky(precision.flip(0, 1)).flip(0, 1)
    return torch.linalg.solve_triangular(upper.T, torch.eye(len(upper)).to(upper), upper=False)


class Pattern:
    """Which entries of a Hessian can be found together.

    Where no term of the function holds two groups' effects, one product with a vector gives the
    diagonal for all the groups at once. So a thousand groups cost no more products than two.

    Attributes:
        grouped: `(effects, groups)`, the positions of such effects. It may be empty.
        dense: The other positions.
    """

    def __init__(self, size: int, grouped: Tensor | None = None) -> None:
        self.grouped = torch.zeros(0, 0, dtype=torch.long) if grouped is None else grouped
        self.dense = torch.arange(size)[~torch.isin(torch.arange(size), self.grouped)]

    @property
    def products(self) -> int:
        """How many a Hessian takes."""
        return len(self.dense) + len(self.grouped)

    @classmethod
    def find(cls, shapes: list[torch.Size], products: Products, scale: Tensor) -> Self:
        """The pattern for tensors of these shapes, tried with steps of about `scale`."""
        spans = torch.arange(len(scale)).split([shape.numel() for shape in shapes])
        groups = max((shape[0] for shape in shapes if shape), default=0)
        if groups <= FEW_GROUPS:
            return cls(len(scale))
        pairs = zip(spans, shapes, strict=True)
        grouped = torch.cat([span.view(groups, -1).T for span, s in pairs if s[:1] == (groups,)])
        for bit in range((groups - 1).bit_length()):  # any two groups differ in some bit
            half, step = (torch.arange(groups) >> bit) % 2 == 1, torch.zeros_like(scale)
            step[grouped[:, half]] = (scale * torch.randn_like(scale))[grouped[:, half]]
            if products(step[None])[0, grouped[:, ~half]].any():
                return cls(len(scale))
        return cls(len(scale), grouped)

    def hessian(self, products: Products, guess: Tensor) -> Tensor:
        """The Hessian, from its products with steps of one sd under the precision `guess`."""
        dense, grouped, hessian = self.dense, self.grouped, torch.zeros_like(guess)
        steps, root = hessian.new_zeros(self.products, len(guess)), guess[dense][:, dense]
        steps[: len(dense), dense] = (root := inverse_root(root)).T
        for step, where in zip(steps[len(dense) :], grouped, strict=True):
            # Signs that alternate keep the groups' steps from adding up in what they share.
            step[where] = guess.diagonal()[where].rsqrt() * (-1) ** torch.arange(len(where))
        found = products(steps)
        for step, product, where in zip(
            steps[len(dense) :], found[len(dense) :], grouped, strict=True
        ):
            hessian[grouped, where] = product[grouped] / step[where]
        columns = found[: len(dense)].T
        columns = torch.linalg.solve_triangular(root, columns, upper=False, left=False)
        hessian[:, dense] = columns
        hessian[dense] = columns.T
        return (hessian + hessian.T) / 2
