"""Normal laws that remember the replicates they were estimated from."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from pyro_me.errors.arguments import as_tensor
from pyro_me.errors.base import ErrorLaw, State
from pyro_me.errors.independent import Normal
from pyro_me.errors.multivariate import MultivariateNormal, stretch_matrix


class Replicated(ErrorLaw):
    """The error of a mean of replicates. Row i has the covariance `share[i] * single`, entrywise.

    Args:
        single: (d, d) estimated covariance of one measurement.
        share: (1 or n, d, d); 1 / count where a row's columns were measured together.
        dof: The degrees of freedom of `single`.
        index: The pandas index of the rows, if they had one.
        names: The names of the columns, if they had any.
    """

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

    @property
    def replicate_covariance(self) -> np.ndarray:
        """The (d, d) error covariance of a single measurement."""
        single = as_tensor(self._given["single"], "single").detach().cpu().double().numpy()
        return single.reshape(single.shape[-2:]).copy()

    def __getitem__(self, index: Any) -> Self:
        law = super().__getitem__(index)
        return law if self.index is None else law._copy(index=None)

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        return super().with_arguments(arguments)._copy(index=None, names=None)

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
        return saved | {"dof": self.dof}, tensors

    def __repr__(self) -> str:
        single = [[float(f"{value:.4g}") for value in row] for row in self.replicate_covariance]
        return f"{type(self).__name__}(replicate_covariance={single}, dof={self.dof:g})"

    @classmethod
    def _restore(cls, saved: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        return super()._restore(saved, tensors)._copy(dof=saved["dof"], index=None, names=None)

    def _stretch(self, factor: Any) -> dict[str, Tensor]:
        return super()._stretch(factor) | {"single": stretch_matrix(self._given["single"], factor)}

    def _of_mean(self, single: Any, share: Any) -> dict[str, Tensor]:
        return {"cov": as_tensor(share, "share") * as_tensor(single, "single")}


class ReplicatedNormal(Replicated, Normal):
    """The error of the mean of replicates of one covariate."""

    _axes: ClassVar[dict[str, int]] = {"sd": 1, "single": 2, "share": 2}

    def _of_mean(self, single: Any, share: Any) -> dict[str, Tensor]:
        return {"sd": super()._of_mean(single, share)["cov"].sqrt()[..., 0]}


class ReplicatedMultivariateNormal(Replicated, MultivariateNormal):
    """The error of the mean of replicates of several covariates."""

    _axes: ClassVar[dict[str, int]] = {"cov": 2, "single": 2, "share": 2}
