"""The distribution from which the guide draws a row's particles."""

from functools import reduce
from operator import add, mul
from typing import Any, Literal

import torch
from pyro.distributions import constraints
from torch import Tensor, nn

from pyro_me.core.lattice import lattice
from pyro_me.core.vector import VectorLaw

Sampling = Literal["independent", "stratified", "lattice"]

# A logistic of this scale is closest to the standard normal. Its heavier tails keep the
# importance weights bounded where a normal's would not.
SCALE = 0.57
Box = tuple[Tensor, Tensor]
_FAR = 1e4  # stands for no bound, in scales; infinity would make gradients NaN


def transformed(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Each row's matrix `(rows, d, d)`, or diagonal `(rows, d)`, times its `(..., rows, d)`."""
    if matrix.dim() == 2:
        return matrix * vectors
    if matrix.shape[-1] > 3 or vectors.dim() == 2:
        return torch.einsum("rij,...rj->...ri", matrix, vectors)
    entries = vectors.movedim(-1, 0).unsqueeze(-2)  # (d, ..., 1, rows)
    columns = matrix.permute(2, 1, 0).contiguous()  # (d, d, rows)
    return reduce(add, map(mul, columns, entries)).transpose(-1, -2)


def _by_column(values: Tensor) -> Tensor:
    """The same `(rows, d)` values, laid out so that arithmetic runs along rows, not the tiny d."""
    return values.mT.contiguous().mT


class Proposal(VectorLaw):
    """whitener (x - loc) has independent logistic coordinates, perhaps cut to a box.

    Args:
        loc: `(..., rows, d)`.
        whitener: Upper triangular `(rows, d, d)`, or its diagonal `(rows, d)`.
        box: The least and greatest x, each `(rows, d)`. It needs a diagonal whitener.
        sampling: How draws along the leading batch dimensions relate. "stratified" spreads them
            evenly, each still with the right law; "lattice" does so with no randomness at all.
        first: The first of the lattice's columns to use, so that a row's sites have their own.
    """

    has_rsample = True
    support = constraints.real_vector

    def __init__(
        self, loc: Tensor, whitener: Tensor, box: Box | None, sampling: Sampling, first: int = 0
    ) -> None:
        super().__init__(loc.shape[-1], loc)
        if box is not None:
            # Near enough to the box that its mass does not underflow.
            loc = loc.clamp(box[0] - 2 / whitener, box[1] + 2 / whitener)
            reach = _FAR / whitener.detach()
            box = box[0].maximum(loc.detach() - reach), box[1].minimum(loc.detach() + reach)
        self.loc, self.whitener = _by_column(loc), whitener / SCALE
        self.box, self.sampling, self.column = box, sampling, first
        diagonal = self.whitener if whitener.dim() == 2 else self.whitener.diagonal(dim1=1, dim2=2)
        self.log_height = diagonal.log().sum(-1)
        if box is not None:
            self.first, last = (((end - loc) * self.whitener).sigmoid() for end in box)
            self.mass = (last - self.first).clamp(min=1e-6)
            self.log_height = self.log_height - self.mass.log().sum(-1)

    def _uniform(self, shape: torch.Size) -> Tensor:
        if self.sampling == "independent":
            return self.loc.new_empty(shape).uniform_()
        points = lattice(shape[:-2].numel(), self.column + shape[-1])[:, self.column :]
        points = points.to(self.loc).view(*shape[:-2], -1, 1)
        if self.sampling == "lattice":
            return points.mT.expand(shape)
        return (points + self.loc.new_empty(shape[-1], shape[-2]).uniform_()).frac_().mT

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        level = self._uniform(self.shape(torch.Size(sample_shape)))
        if self.box is not None:
            level = self.first + self.mass * level
        level = level.clamp(1e-6, 1 - 1e-6)
        noise = (level / (1 - level)).log()
        if self.whitener.dim() == 3:
            identity = torch.eye(self.event_shape[0]).to(noise).expand_as(self.whitener)
            root = torch.linalg.solve_triangular(self.whitener, identity, upper=True)
            return self.loc + transformed(root, noise)
        x = self.loc + noise / self.whitener
        if self.box is None:
            return x
        low, high = self.box
        return x.clamp(low.nextafter(high), high.nextafter(low))

    def _log_density(self, value: Tensor) -> Tensor:
        t = transformed(self.whitener, value - self.loc)
        return self.log_height + (2 * nn.functional.logsigmoid(t) - t).sum(-1)
