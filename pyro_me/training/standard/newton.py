"""A normal approximation to the posterior of the weights that the predictor is linear in."""

import torch
from torch import Tensor

from pyro_me.model.regression import RegressionModel
from pyro_me.networks.basis import COEFFICIENT_SD, Basis, Search


class LinearWeights:
    """The network's last layer and z's coefficients, as one float64 vector.

    The layer is held as `root @ weights`, the values at its nodes, which keep their meaning when
    the kernel changes.

    Attributes:
        mean: The current estimate.
        information: The Fisher information that all the rows hold on it.
    """

    def __init__(self, model: RegressionModel) -> None:
        assert isinstance(model.network, Basis)
        self.network, self.coefficients = model.network, model.coefficients
        self.width = len(self.network.weights)
        self.follow_kernel()
        self.mean = (
            self._root @ torch.cat([self.network.weights, self.coefficients]).detach().double()
        )
        self.information = torch.zeros_like(self._root)

    def follow_kernel(self) -> None:
        """Work out what depends on the network's kernel."""
        root = self.network.root()
        self._root = torch.block_diag(root, torch.eye(len(self.coefficients)).to(root))
        self._identity = torch.eye(len(self._root)).to(root)
        self._inverse = torch.linalg.solve_triangular(self._root, self._identity, upper=False)
        self._precision = torch.full_like(self._root[0], COEFFICIENT_SD**-2)
        self._precision[: self.width] = self.network.weight_sd**-2

    def assign(self, values: Tensor) -> None:
        """Put a vector like `mean` into the model."""
        weights = self._inverse @ values
        self.network.weights.data.copy_(weights[: self.width])
        self.coefficients.data.copy_(weights[self.width :])

    def from_model(self, gradients: Tensor) -> Tensor:
        """Gradients `(..., size)` by the model's parameters, as gradients by `mean`."""
        return gradients.double() @ self._inverse

    def prior_gradient(self, values: Tensor) -> Tensor:
        """The gradient of the log prior."""
        return self.from_model(-self._precision * (self._inverse @ values))

    def _whitened_root(self, damping: float) -> Tensor:
        # In the model's own coordinates, where the prior is diagonal and this is well conditioned.
        data = self._root.T @ (self.information + damping * self._identity) @ self._root
        return torch.linalg.cholesky(data + torch.diag(self._precision + 1e-12 * data.diagonal()))

    def covariance_root(self, damping: float = 0.0) -> Tensor:
        """S, where S Sᵀ is the inverse of the prior's precision + `information` + damping · I."""
        return torch.linalg.solve_triangular(
            self._whitened_root(damping), self._root.T, upper=False
        ).T

    def occam_factor(self) -> float:
        """The log of the posterior's volume over the prior's."""
        return float(
            self._precision.log().sum() / 2 - self._whitened_root(0).diagonal().log().sum()
        )

    def adapt(
        self,
        information: Tensor,
        centre: Tensor,
        gradient: Tensor,
        *,
        search: Search = "near",
        supple: bool = False,
    ) -> None:
        """Refit the kernel to a log likelihood with this curvature and gradient at `centre`.

        For `supple` see `Basis.stay_supple`.
        """
        pull, m = information @ centre + gradient, self.width
        # z's coefficients are integrated out.
        others = information[m:, m:] + torch.diag(self._precision[m:])
        through = torch.linalg.solve(others, information[m:, :m]).T
        self.network.adapt(
            information[:m, :m] - through @ information[m:, :m],
            pull[:m] - through @ pull[m:],
            search,
        )
        if supple:
            self.network.stay_supple()
        self.follow_kernel()


def limited(step: Tensor, longest: float) -> Tensor:
    """The step, shortened if need be so that no entry exceeds `longest`."""
    return step * (longest / step.abs().max().clamp(min=longest))
