"""Nodes that follow each row's posterior as the shared unknowns move."""

import math
from functools import cache, reduce
from itertools import combinations
from operator import add
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me.core.lattice import lattice
from pyro_me.guides.sites import Values, is_discrete, transform_of
from pyro_me.likelihoods.grouped import hermite
from pyro_me.marginal.chunk import Chunk

MOST_DIMENSIONS = 8
LOGISTIC_SCALE = 0.8  # in sds: wider than the normal
LEAST_CURVATURE = 0.1  # of a parabola, in that of the normal over which it is taken


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Each row's `(rows, d, d)` matrix times its `(..., rows, d)` vectors."""
    return reduce(add, (matrix[..., j] * vectors[..., j, None] for j in range(matrix.shape[-1])))


def _product(left: Tensor, right: Tensor) -> Tensor:
    return left * right if left.shape[-1] == 1 else left @ right


class _Normal(NamedTuple):
    """One for each row: the `mean`, a `root` of the covariance, its `inverse` and log volume."""

    mean: Tensor
    root: Tensor
    inverse: Tensor
    log_volume: Tensor

    @classmethod
    def of(cls, points: Tensor) -> "_Normal":
        """With the moments of `(count, rows, d)` points, and no narrower than their rounding."""
        centred = points.double() - (mean := points.double().mean(0))
        covariance = torch.einsum("kri,krj->rij", centred, centred) / len(points)
        kind = torch.finfo(points.dtype)
        least = (kind.eps * mean).square() + kind.tiny**0.8
        covariance += (1e-6 * covariance.diagonal(dim1=1, dim2=2) + least).diag_embed()
        if mean.shape[1] == 1:
            inverse = 1 / (root := covariance.sqrt())
        else:
            inverse = (root := torch.linalg.cholesky(covariance)).inverse()
        return cls(*(each.to(points) for each in (mean, root, inverse, _log_determinant(root))))

    def at(self, t: Tensor) -> Tensor:
        return self.mean + _times(self.root, t)

    def log_logistic(self, points: Tensor) -> Tensor:
        """The log density of logistic coordinates with about these moments."""
        t = (_times(self.inverse, points - self.mean) / LOGISTIC_SCALE).abs()
        return (-t - 2 * (-t).exp().log1p() - math.log(LOGISTIC_SCALE)).sum(-1) - self.log_volume


def _log_determinant(triangular: Tensor) -> Tensor:
    return triangular.diagonal(dim1=-2, dim2=-1).log().sum(-1)


@cache
def _stencil(d: int) -> tuple[Tensor, Tensor]:
    """The points that fix a parabola; and the map from its values to its gradient and -Hessian."""
    axes = torch.eye(d, dtype=torch.float64)
    points = torch.stack([0 * axes[0], *axes, *-axes, *(a + b for a, b in combinations(axes, 2))])
    products = (points[:, :, None] * points[:, None]).flatten(1)
    return points, torch.linalg.pinv(torch.cat([points, -products / 2], 1))


@cache
def _gauss_hermite(d: int) -> tuple[Tensor, Tensor]:
    """Nodes `(count, d)`, and their log weights for an integral over all of space."""
    if d > 2:  # exact for a normal times a cubic
        nodes = torch.cat([torch.eye(d), -torch.eye(d)]).double() * d**0.5
        log_weights = nodes.new_full((2 * d,), -math.log(2 * d))
    else:
        line, weights = hermite(7 - 2 * d)
        nodes = torch.cartesian_prod(*[line] * d).view(-1, d)
        log_weights = torch.cartesian_prod(*[weights] * d).view(-1, d).log().sum(1)
    return nodes, log_weights + (nodes.square().sum(1) + d * math.log(2 * math.pi)) / 2


def _factors(precision: Tensor) -> tuple[Tensor, Tensor]:
    """Upper triangular S and S⁻¹ with Sᵀ P S = I, by Gram-Schmidt. Small pivots are raised."""
    axes, columns, inverse = torch.eye(precision.shape[-1]).to(precision), list[Tensor](), []
    for j, axis in enumerate(axes):
        shares = [(each * precision[..., j]).sum(-1, keepdim=True) for each in columns]
        column = axis - sum(share * each for share, each in zip(shares, columns, strict=True))
        square = (column * _times(precision, column)).sum(-1, keepdim=True)
        length = square.clamp(min=LEAST_CURVATURE).sqrt()
        columns.append(column / length)
        inverse.append(torch.cat([*shares, length, *[0 * length] * (len(axes) - j - 1)], -1))
    return torch.stack(columns, -1), torch.stack(inverse, -1)


class Parabola:
    """Places each row's nodes by a parabola through its log integrand.

    So a line with normal errors is integrated exactly, however tightly y pins x.

    Args:
        chunk: The model on the rows.
        start: Particles, over whose spread the parabola is taken.
        wide: With None, the rule is Gauss-Hermite's. Otherwise it has `count` nodes, of which half
            stay spread like these particles in case the parabola misleads.
        count: Of the nodes.
        repeats: How many parabolas are taken, each over the spread that the last one gave.
        shifted: Whether each row's nodes have a random shift, so that the rows' errors cancel.
    """

    def __init__(
        self,
        chunk: Chunk,
        start: Values,
        wide: Values | None = None,
        count: int = 0,
        repeats: int = 1,
        shifted: bool = True,
    ) -> None:
        self.chunk, self.repeats = chunk, repeats
        self.transforms = {name: transform_of(chunk.sites[name]) for name in chunk.latent}
        self.shapes = {
            name: transform.inverse_shape(chunk.sites[name]["fn"].event_shape)
            for name, transform in self.transforms.items()
        }
        self.start = _Normal.of(self._free(start))
        self.wide = None if wide is None else _Normal.of(self._free(wide))
        like, d = self.start.mean, self.start.mean.shape[1]
        self.stencil, self.derivatives = (each.to(like) for each in _stencil(d))
        if wide is None:
            self.nodes, self.log_weights = (each.to(like)[:, None] for each in _gauss_hermite(d))
        else:
            levels = lattice(-(-count // 2), d).to(like)[:, None] + torch.rand_like(like) * shifted
            self.nodes = LOGISTIC_SCALE * levels.frac().logit(1e-6)

    @staticmethod
    def dimensions(chunk: Chunk) -> int | None:
        """How many latent numbers a row has; None unless a parabola can follow them."""
        sites = [chunk.sites[name] for name in chunk.latent]
        if chunk.clusters or not chunk.program.smooth:  # a cluster's entries depend on each other
            return None
        if any(is_discrete(site) or len(site["fn"].batch_shape) > 1 for site in sites):
            return None
        d = sum(transform_of(s).inverse_shape(s["fn"].event_shape).numel() for s in sites)
        return d if 0 < d <= MOST_DIMENSIONS else None

    @staticmethod
    def points(d: int, count: int, repeats: int) -> int:
        """How many densities a row takes."""
        return repeats * len(_stencil(d)[0]) + (count or len(_gauss_hermite(d)[0]))

    def _free(self, values: Values) -> Tensor:
        parts = [transform.inv(values[name]) for name, transform in self.transforms.items()]
        return torch.cat([part.reshape(*part.shape[:2], -1) for part in parts], -1)

    def _constrained(self, free: Tensor) -> tuple[Values, Tensor | float]:
        """The sites' values at `(count, rows, d)` points, and the log Jacobian."""
        values, log_jacobian = {}, 0.0
        pieces = free.split([shape.numel() for shape in self.shapes.values()], -1)
        for (name, transform), piece in zip(self.transforms.items(), pieces, strict=True):
            piece = piece.reshape(*piece.shape[:2], *self.shapes[name])
            values[name] = transform(piece)
            log_jacobian = log_jacobian + transform.log_abs_det_jacobian(piece, values[name])
        return values, log_jacobian

    def _fitted(self, shared: Values, over: _Normal) -> _Normal:
        values, log_jacobian = self._constrained(over.at(self.stencil[:, None]))
        terms = self.chunk.run(shared, values, len(self.stencil)).terms.values()
        heights, d = reduce(add, terms) + log_jacobian, over.mean.shape[1]
        found = (heights - heights[0]).nan_to_num(-1.0, -1.0, -1.0).T @ self.derivatives.T
        root, inverse = _factors(found[:, d:].reshape(-1, d, d))
        return _Normal(
            over.at(_times(root, _times(root.mT, found[:, :d]))),
            _product(over.root, root),
            _product(inverse, over.inverse),
            over.log_volume - _log_determinant(inverse),
        )

    def placed(self, shared: Values) -> tuple[Values, Tensor]:
        """The nodes and their log density, as `Nodes` holds them, with a gradient."""
        near = self.start
        with torch.no_grad():  # the last parabola hardly depends on where it is taken
            for _ in range(self.repeats - 1):
                near = self._fitted(shared, near)
        near = self._fitted(shared, near)
        free = near.at(self.nodes)
        if self.wide is None:
            log_q = -self.log_weights - near.log_volume - math.log(len(free))
        else:
            free = torch.cat([free, self.wide.at(-self.nodes)])
            both, half = (near.log_logistic(free), self.wide.log_logistic(free)), len(self.nodes)
            # Veach's power heuristic: a wide node that strays into a narrow peak then has no say.
            own = torch.cat([both[0][:half], both[1][half:]])
            log_q = torch.logaddexp(2 * both[0], 2 * both[1]) - own - math.log(2)
        values, log_jacobian = self._constrained(free)
        return values, log_q - log_jacobian
