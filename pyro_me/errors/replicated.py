"""Normal error laws that are estimated from repeated measurements, and remember it."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, ClassVar, Self

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from pyro_me.errors.arguments import as_tensor
from pyro_me.errors.base import ErrorLaw, ErrorUnknowns, State
from pyro_me.errors.estimated import Estimated, digest, reliability_penalty
from pyro_me.errors.independent import Normal
from pyro_me.errors.multivariate import MultivariateNormal, normal_log_density, rescale_cov


class ReplicateCovariance(ErrorUnknowns):
    """The covariance Σ of one reading, whose estimate L Lᵀ has `dof` degrees of freedom.

    Σ⁻¹ = L⁻ᵀ B Bᵀ L⁻¹ for a lower triangular B. The penalty is the Wishart likelihood of the spread
    within rows under Jeffreys' prior, by which B has Bartlett's law.

    Args:
        room: See `reliability_penalty`.

    Attributes:
        factor: The logarithms of B's diagonal, and then its other entries.
    """

    def __init__(
        self, single: list[list[float]], dof: float, room: Sequence[Any] = (), **identity: Any
    ) -> None:
        super().__init__(**identity)
        self.single, self.dof, self.room = single, dof, list(room)
        estimate = torch.tensor(single, dtype=torch.float64)
        self.sd = estimate.diagonal().sqrt()
        self.noisy = self.sd.nonzero()[:, 0].tolist()
        k, correlation = len(self.noisy), estimate / self.sd.outer(self.sd)
        self.root = estimate.new_zeros(len(single), k)
        self.root[self.noisy] = torch.linalg.cholesky(correlation[self.noisy][:, self.noisy])
        rows, columns = torch.tril_indices(k, k, -1)
        self.places = torch.eye(k * k)[:, rows * k + columns].view(k, k, len(rows))
        self.factor = nn.Parameter(torch.zeros(k + len(rows)))

    def forward(self) -> Tensor:
        """Σ, with each column in units of its estimated sd, `(d, d)`."""
        factor, k = self.factor.double(), len(self.noisy)
        root = self.root.to(factor.device)
        if k == 1:
            return root @ root.T * (-2 * factor).exp()
        lower = factor[:k].exp().diag_embed() + self.places.to(factor.device).double() @ factor[k:]
        half = torch.linalg.solve_triangular(lower, root.T, upper=False)
        return half.T @ half

    def penalty(self) -> Tensor:
        factor, k = self.factor.double(), len(self.noisy)
        squares = (2 * factor[:k]).exp().sum() + factor[k:].square().sum()
        freedom = (self.dof - torch.arange(k, device=factor.device)).clamp(min=1)
        total = self.dof * squares / 2 - (freedom * factor[:k]).sum()
        return total + reliability_penalty(self.forward().diagonal(), self.room)

    def reported(self) -> dict[str, Tensor]:
        relative = self.forward()
        ratio = relative.diagonal().sqrt()
        found = {self.label("sd", j): float(self.sd[j]) * ratio[j] for j in self.noisy}
        for j, k in combinations(self.noisy, 2):
            found[self.label("correlation", j, k)] = relative[j, k] / (ratio[j] * ratio[k])
        return found

    def options(self) -> dict[str, Any]:
        return super().options() | {"single": self.single, "dof": self.dof, "room": self.room}


class Replicated(Estimated):
    """The error of a mean of replicates. Row i has the covariance `share[i] * single`, entrywise.

    Args:
        single: (d, d) estimated covariance of one measurement.
        share: (1 or n, d, d); 1 / count where a row's columns were measured together.
        dof: The degrees of freedom of `single`.
        index: The pandas index of the rows, if they had one.
        names: The names of the columns, if they had any.
    """

    _scatter: Tensor | None = None  # each row's variance over the pooled one, for checks alone

    def __init__(
        self,
        single: np.ndarray,
        share: np.ndarray,
        dof: float,
        index: Any = None,
        names: tuple[str, ...] | None = None,
    ) -> None:
        spread = {name: value.numpy() for name, value in self._of_mean(single, share).items()}
        if len(share) == 1:
            spread = {name: value.squeeze()[()] for name, value in spread.items()}
        ErrorLaw.__init__(self, **spread, single=single, share=share)
        self.dof, self.index, self.names = dof, index, names
        self._from(digest(single, dof) if single.any() else None)

    @property
    def replicate_covariance(self) -> np.ndarray:
        """The (d, d) error covariance of a single measurement."""
        single = as_tensor(self._given["single"], "single").detach().cpu().double().numpy()
        return single.reshape(single.shape[-2:]).copy()

    def __getitem__(self, index: Any) -> Self:
        law = super().__getitem__(index)
        if self.index is None and self._scatter is None:
            return law
        return law._copy(index=None, _scatter=None)

    def with_scatter(self, scatter: np.ndarray) -> Self:
        """With the variance of each row's readings, `(n, d)`, which is NaN for a single one."""
        variance = self.replicate_covariance.diagonal()
        return self._copy(_scatter=torch.tensor(scatter / np.where(variance > 0, variance, 1.0)))

    def is_of(self, count: int) -> bool:
        """Whether a table of so many rows can be the one that it was estimated from."""
        return self._scatter is not None and len(self._scatter) == count

    def of_rows(self, count: int, kept: np.ndarray, order: Any = slice(None)) -> Self:
        """With the scatter of these rows and columns, if a table of `count` can be the study's."""
        ours = self.is_of(count)
        return self._copy(_scatter=self._scatter[kept][:, order] if ours else None)  # type: ignore[index]

    def scatter(self, w: Tensor) -> tuple[Tensor, Tensor] | None:
        if self._scatter is None or self._scatter.shape != w.shape:
            return None
        variance = w.new_tensor(self.replicate_covariance.diagonal().copy())
        return self._scatter.to(w) * variance, variance.expand_as(w)

    def counts(self) -> Tensor:
        """How many readings each mean is of, `(1 or rows, d)`."""
        return 1 / self._conformed()._given["share"].diagonal(dim1=1, dim2=2)

    def shared(self) -> ErrorLaw | None:
        return None if self.per_row else self._copy(_scatter=None)

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        return super().with_arguments(arguments)._copy(index=None, names=None)

    def with_freedom(self, dof: float) -> Self:
        """The same estimate, on so many degrees of freedom."""
        return self._copy(dof=dof)._from(self.study)

    def resampled(self, rng: np.random.Generator) -> Self:
        """The law with its covariance redrawn from Wishart(dof, estimate / dof)."""
        from scipy.stats import wishart

        single = self.replicate_covariance
        noisy = np.ix_(*[single.diagonal() > 0] * 2)
        if size := len(single[noisy]):
            single[noisy] = wishart.rvs(max(self.dof, size), single[noisy], random_state=rng)
            single /= max(self.dof, size)
        share = as_tensor(self._given["share"], "share")
        drawn = torch.from_numpy(single).to(share)[None]
        return self._with(single=drawn, **self._of_mean(drawn, share))

    def state(self) -> State:
        saved, tensors = super().state()
        own = {} if self._scatter is None else {"scatter": self._scatter.clone()}
        return saved | {"dof": self.dof}, tensors | own

    def __repr__(self) -> str:
        single = [[float(f"{value:.4g}") for value in row] for row in self.replicate_covariance]
        return f"{type(self).__name__}(replicate_covariance={single}, dof={self.dof:g})"

    @classmethod
    def _restore(cls, saved: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        law = super()._restore(saved, tensors)._copy(dof=saved["dof"], index=None, names=None)
        return law._copy(_scatter=tensors.get("scatter"))._from(saved.get("study"))

    def _new_unknowns(self, names: Sequence[str] | None) -> ReplicateCovariance:
        single = self.replicate_covariance.tolist()
        if names is None and len(single) > 1:
            names = self.names or [str(j) for j in range(len(single))]
        return ReplicateCovariance(single, self.dof, study=self.study, names=names)

    def _rescale(self, factor: Any) -> dict[str, Tensor]:
        return super()._rescale(factor) | {"single": rescale_cov(self._given["single"], factor)}

    def _of_mean(self, single: Any, share: Any) -> dict[str, Tensor]:
        return {"cov": as_tensor(share, "share") * as_tensor(single, "single")}


class ReplicatedNormal(Replicated, Normal):
    """The error of the mean of replicates of one covariate."""

    _axes: ClassVar[dict[str, int]] = {"sd": 1, "single": 2, "share": 2}

    def _of_mean(self, single: Any, share: Any) -> dict[str, Tensor]:
        return {"sd": super()._of_mean(single, share)["cov"].sqrt()[..., 0]}

    def _distribution(self, x: Tensor) -> dist.TorchDistribution:
        if self.unknowns is None:
            return super()._distribution(x)
        sd = self._derived["sd"] * self.unknowns().sqrt().to(x)
        return dist.Independent(dist.Normal(x, sd, validate_args=False), 1, False)


class ReplicatedMultivariateNormal(Replicated, MultivariateNormal):
    """The error of the mean of replicates of several covariates."""

    _axes: ClassVar[dict[str, int]] = {"cov": 2, "single": 2, "share": 2}

    def _current_cov(self) -> Tensor:
        cov = super()._current_cov()
        if self.unknowns is None:
            return cov
        sd = self._given["single"][0].diagonal().sqrt()
        floors = (cov.diagonal(dim1=1, dim2=2) * (sd == 0)).diag_embed()
        return self._given["share"] * sd.outer(sd) * self.unknowns().to(cov) + floors

    def _log_prob(self, w: Tensor, x: Tensor) -> Tensor:
        if self.unknowns is None:
            return super()._log_prob(w, x)
        return normal_log_density(self._current_cov(), w - x)

    def _draw(self, x: Tensor) -> Tensor:
        if self.unknowns is None:
            return super()._draw(x)
        root = torch.linalg.cholesky(self._current_cov())
        return x + (root @ torch.randn_like(x)[..., None])[..., 0]


def replicated(
    single: np.ndarray, share: np.ndarray, dof: float, index: Any, names: tuple[str, ...] | None
) -> Replicated:
    """The law for so many columns."""
    kind = ReplicatedNormal if len(single) == 1 else ReplicatedMultivariateNormal
    return kind(single, share, dof, index, names)
