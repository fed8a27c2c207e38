"""Normal errors that are correlated from column to column."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from pyro_me.errors.arguments import as_tensor, require
from pyro_me.errors.base import ErrorLaw
from pyro_me.likelihoods.censoring import log_normal_cdf


class MultivariateNormal(ErrorLaw):
    """Correlated normal errors: w = x + u, u ~ N(0, cov).

    Args:
        cov: The covariance, (d, d), or (n, d, d) for one a row. It must be positive definite,
            except that a row and column of zeros mark an exact entry.

    Example:
        >>> MultivariateNormal([[4.0, 1.0], [1.0, 9.0]]).sd(torch.zeros(1, 2))
        tensor([[2., 3.]])
    """

    _axes: ClassVar[dict[str, int]] = {"cov": 2}

    def __init__(self, cov: Any) -> None:
        super().__init__(cov=cov)

    @property
    def cov(self) -> Any:
        """The covariance of the error."""
        return self._given["cov"]

    def _check(self, name: str, value: Tensor) -> None:
        super()._check(name, value)
        variance = value.diagonal(dim1=-2, dim2=-1) if value.ndim else value
        problem = f"{self._title(name)} is not positive definite: it has a negative variance"
        require(variance >= 0, problem, "Give variances on the diagonal.")

    def _rescale(self, factor: Any) -> dict[str, Tensor]:
        return {"cov": rescale_cov(self.cov, factor)}

    def _derive(self) -> dict[str, Tensor]:
        # Factorising the correlations makes the checks blind to the columns' units.
        cov = self.cov.double()
        variance = cov.diagonal(dim1=-2, dim2=-1)
        exact = variance == 0
        sd = torch.where(exact, 1.0, variance).sqrt()
        correlation = cov / (sd[:, :, None] * sd[:, None, :]) + torch.diag_embed(exact)
        symmetric = ((correlation - correlation.mT).abs() < 1e-5).flatten(1).all(1)
        remedy = "Give the whole covariance matrix, not a triangle or a factor of it."
        require(symmetric, "error's cov is not symmetric", remedy)
        root, failed = torch.linalg.cholesky_ex(correlation)
        pivots = root.diagonal(dim1=-2, dim2=-1)
        stray = (exact[:, :, None] & (cov != 0)).flatten(1).any(1)
        require(
            (failed == 0) & (pivots > 1e-6).all(1) & ~stray,
            "error's cov is not positive definite",
            "Each covariance must be smaller in size than the product of the two sds, and an "
            "exact column needs zeros in its whole row and column.",
        )
        sd = torch.where(exact, 0.0 if self._floor is None else self._floor.double(), sd)
        identity = torch.eye(sd.shape[-1]).to(root)
        derived = {
            "sd": sd,
            "cov": cov + torch.diag_embed(exact * sd.square()),
            "root": sd[:, :, None] * root,
            "whiten": torch.linalg.solve_triangular(root, identity, upper=False) / sd[:, None, :],
            "constant": -(math.sqrt(2 * math.pi) * sd * pivots).log().sum(1),
        }
        derived = {name: value.to(self.cov.dtype) for name, value in derived.items()}
        return derived | {"exact": exact} if exact.any() else derived

    def _log_prob(self, w: Tensor, x: Tensor) -> Tensor:
        white = _apply(self._derived["whiten"], w - x)
        return self._derived["constant"] - 0.5 * white.square().sum(-1)

    def _current_cov(self) -> Tensor:
        return self._derived["cov"]

    def partial_log_prob(self, w: Tensor, x: Tensor, present: Tensor) -> Tensor:
        return normal_log_density(self._like(x)._current_cov(), w - x, present)

    def limits_log_prob(self, w: Tensor, x: Tensor, side: Tensor, present: Tensor) -> Tensor:
        law, limited = self._like(x), side != 0
        others = ~torch.eye(w.shape[-1], dtype=torch.bool, device=w.device)
        taken = (present | limited)[:, :, None] & (present | limited)[:, None]
        linked = (law._derived["cov"] != 0) & taken & others
        require(
            ~((limited.sum(1) > 1) & (linked & limited[:, :, None]).any(2).any(1)),
            "w_censored marks several columns whose errors are correlated",
            "Give each column an error of its own, as a list.",
        )
        # An entry's residual given the others, in its sds, is (P e) / √P for the precision P.
        precision = law._current_cov().where(taken, (~others).to(x)).inverse()
        scores = _apply(precision, (w - x) * (present | limited))
        scores = scores / precision.diagonal(dim1=1, dim2=2).sqrt()
        return log_normal_cdf(-side * scores).where(limited, 0.0).sum(-1)

    def _draw(self, x: Tensor) -> Tensor:
        return x + _apply(self._derived["root"], torch.randn_like(x))


def normal_log_density(cov: Tensor, errors: Tensor, present: Tensor | None = None) -> Tensor:
    """That of the `present` entries of `(..., rows, d)` errors, under `(1 or rows, d, d)`."""
    identity = torch.eye(cov.shape[-1], dtype=cov.dtype, device=cov.device)
    count: Any = len(identity)
    if present is not None:
        cov = cov.where(present[:, :, None] & present[:, None, :], identity)
        errors, count = errors * present, present.sum(1).to(cov)
    root = torch.linalg.cholesky_ex(cov).L
    white = _apply(torch.linalg.solve_triangular(root, identity, upper=False), errors)
    height = -root.diagonal(dim1=1, dim2=2).log().sum(1) - count * math.log(2 * math.pi) / 2
    return height - white.square().sum(-1) / 2


def rescale_cov(cov: Any, factor: Any) -> Tensor:
    """The covariance of an error that is multiplied by a number or a (1, d) factor."""
    matrix = as_tensor(cov, "error's cov")
    return matrix * (factor.mT * factor if isinstance(factor, Tensor) else factor**2)


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """(1 or rows, d, d) matrices times (..., rows, d) vectors."""
    if len(matrices) == 1:
        return vectors @ matrices[0].mT
    return torch.einsum("rij,...rj->...ri", matrices, vectors)
