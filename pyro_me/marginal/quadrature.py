"""Rules that integrate each row's latent values out, for many values of the shared unknowns."""

import math
from functools import cache, reduce
from itertools import combinations
from operator import add

import torch
from torch import Tensor

from pyro_me.core.lattice import lattice
from pyro_me.guides.sites import Values, is_discrete, transform_of
from pyro_me.likelihoods.grouped import hermite
from pyro_me.marginal.chunk import Chunk, Run
from pyro_me.marginal.likelihood import Marginal
from pyro_me.marginal.reweighting import take

MOST_DIMENSIONS = 8
LOGISTIC_SCALE = 0.62  # in sds: a little wider than the normal
LEAST_CURVATURE = 0.1  # of a parabola, in that of the guide's proposal


def _total(run: Run) -> Tensor:
    return reduce(add, run.terms.values()).nan_to_num(-math.inf, neginf=-math.inf)


class FixedParticles:
    """Importance sampling on the guide's particles, which stay where they are."""

    def __init__(self, marginal: Marginal) -> None:
        self.chunk, self.size = marginal.chunk, round(marginal.log_q.numel() * marginal.chunk.work)
        self.values, self.log_q = marginal.values, marginal.log_q + math.log(len(marginal.log_q))
        self.has_gaps = not marginal.log_weights().isfinite().all()

    def terms(self, shared: Values) -> tuple[Tensor, Tensor]:
        values, log_q = self.values, self.log_q
        if self.has_gaps:
            # Going backward through a particle that is ruled out gives NaN, so another stands in.
            # Which are ruled out may change with the unknowns, as under sqrt(x - c).
            with torch.no_grad():
                run = self.chunk.run(shared, values, len(log_q), log_q)
                possible = (_total(run) - log_q).isfinite()
            own = torch.arange(len(log_q), device=log_q.device)[:, None]
            source = own.where(possible, possible.int().argmax(0))
            values = {name: take(each, source) for name, each in values.items()}
            log_q = log_q.where(possible, math.inf)
        run = self.chunk.run(shared, values, len(log_q), log_q)
        return self.chunk.by_unit((_total(run) - log_q).logsumexp(0)), run.outside

    def rows(self, terms: Tensor) -> Tensor:
        return terms


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Each row's `(rows, d, d)` matrix times its `(..., rows, d)` vectors."""
    return reduce(add, (matrix[..., j] * vectors[..., j, None] for j in range(matrix.shape[-1])))


def _moments(points: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and a lower triangular root of the covariance of `(count, rows, d)` points."""
    centred = points.double() - (mean := points.double().mean(0))
    covariance = torch.einsum("kri,krj->rij", centred, centred) / len(points)
    covariance += (1e-6 * covariance.diagonal(dim1=1, dim2=2) + 1e-300).diag_embed()
    return mean.to(points), torch.linalg.cholesky(covariance).to(points)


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


def _log_logistic(t: Tensor) -> Tensor:
    t = (t / LOGISTIC_SCALE).abs()
    return (-t - 2 * (-t).exp().log1p() - math.log(LOGISTIC_SCALE)).sum(-1)


class Adaptive:
    """Nodes that follow each row's posterior as the shared unknowns move.

    They are placed by a parabola through the log integrand, so a line with normal errors is
    integrated exactly, however tightly y pins x.

    Args:
        guided: The guide's particles, about which the parabola is taken.
        blind: Those that ignore y.
        count: With 0, a Gauss-Hermite rule. Otherwise importance sampling on so many particles, of
            which half stay spread like `blind` in case the parabola misleads.
    """

    def __init__(self, guided: Marginal, blind: Marginal, count: int) -> None:
        self.chunk = chunk = guided.chunk
        self.transforms = {name: transform_of(chunk.sites[name]) for name in chunk.latent}
        self.shapes = {
            name: transform.inverse_shape(chunk.sites[name]["fn"].event_shape)
            for name, transform in self.transforms.items()
        }
        self.centre, self.root = _moments(self._free(guided.values))
        self.log_volume = self.root.diagonal(dim1=1, dim2=2).log().sum(1)
        rows, d = self.centre.shape
        self.stencil, self.derivatives = (each.to(self.centre) for each in _stencil(d))
        self.count, self.size = count, round(rows * self.points(d, count) * chunk.work)
        if not count:
            self.nodes, self.log_weights = (e.to(self.centre)[:, None] for e in _gauss_hermite(d))
            return
        levels = lattice(count // 2, d).to(self.centre)[:, None] + torch.rand_like(self.centre)
        self.nodes = LOGISTIC_SCALE * levels.frac().logit(1e-6)
        # The blind law, in the guide's standard coordinates, in which all else is done.
        inverse, (mean, root) = self.root.inverse(), _moments(self._free(blind.values))
        self.wide_mean, self.wide_inverse = (
            _times(inverse, mean - self.centre),
            root.inverse() @ self.root,
        )
        self.wide = self.wide_mean + _times(inverse @ root, -self.nodes)

    @staticmethod
    def dimensions(chunk: Chunk) -> int | None:
        """How many latent numbers a row has; None unless they are few and all continuous."""
        sites = [chunk.sites[name] for name in chunk.latent]
        if chunk.clusters:  # an entry's integrand depends on the others
            return None
        if any(is_discrete(site) or len(site["fn"].batch_shape) > 1 for site in sites):
            return None
        d = sum(transform_of(s).inverse_shape(s["fn"].event_shape).numel() for s in sites)
        return d if d <= MOST_DIMENSIONS else None

    @staticmethod
    def points(d: int, count: int) -> int:
        """How many densities a row takes."""
        return len(_stencil(d)[0]) + (count or len(_gauss_hermite(d)[0]))

    def _free(self, values: Values) -> Tensor:
        parts = [transform.inv(values[name]) for name, transform in self.transforms.items()]
        return torch.cat([part.reshape(*part.shape[:2], -1) for part in parts], -1)

    def _integrand(self, shared: Values, t: Tensor) -> tuple[Tensor, Tensor]:
        """Its logarithm at `(count, rows or 1, d)` points, and the outside sites' log density."""
        free, values, total = self.centre + _times(self.root, t), {}, self.log_volume
        pieces = free.split([shape.numel() for shape in self.shapes.values()], -1)
        for (name, transform), piece in zip(self.transforms.items(), pieces, strict=True):
            piece = piece.reshape(*piece.shape[:2], *self.shapes[name])
            values[name] = transform(piece)
            total = total + transform.log_abs_det_jacobian(piece, values[name])
        run = self.chunk.run(shared, values, len(free))
        return total + _total(run), run.outside

    def terms(self, shared: Values) -> tuple[Tensor, Tensor]:
        heights, d = self._integrand(shared, self.stencil[:, None])[0], self.centre.shape[1]
        found = (heights - heights[0]).nan_to_num(-1.0, -1.0, -1.0).T @ self.derivatives.T
        root, inverse = _factors(found[:, d:].reshape(-1, d, d))
        mean = _times(root, _times(root.mT, found[:, :d]))
        t, log_height = mean + _times(root, self.nodes), _log_determinant(inverse)
        if not self.count:
            log_weights = self.log_weights - log_height
        else:
            t = torch.cat([t, self.wide])
            near = _log_logistic(_times(inverse, t - mean)) + log_height
            far = _log_logistic(_times(self.wide_inverse, t - self.wide_mean))
            far = far + _log_determinant(self.wide_inverse)
            log_weights = -torch.logaddexp(near, far) - math.log(len(self.nodes))
        heights, outside = self._integrand(shared, t)
        return (heights + log_weights).logsumexp(0), outside

    def rows(self, terms: Tensor) -> Tensor:
        return terms


def _log_determinant(triangular: Tensor) -> Tensor:
    return triangular.diagonal(dim1=-2, dim2=-1).log().sum(-1)
