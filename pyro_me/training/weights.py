"""A normal approximation to the posterior of the weights that a model's functions are linear in."""

from itertools import pairwise

import torch
from torch import Tensor

from pyro_me.core.tensors import assign, flatten
from pyro_me.networks.basis import Basis, Search


class LinearWeights:
    """The weights of some bases, as one float64 vector.

    Each basis is held as `root @ weights`, the values at its inducing points, which keep their
    meaning when the kernel changes.

    Attributes:
        mean: The current estimate.
        information: The Fisher information that all the rows hold on it.
        outside: What the model's terms outside the plate of rows add to that.
        blocks: Where each basis lies in them.
        widest: The block of the basis with the most weights.
    """

    def __init__(self, bases: list[Basis]) -> None:
        self.bases, self.tensors = bases, list[Tensor](basis.weights for basis in bases)
        ends = torch.tensor([0, *map(len, self.tensors)]).cumsum(0).tolist()
        self.blocks = [slice(*pair) for pair in pairwise(ends)]
        self.widest = max(self.blocks, key=lambda block: block.stop - block.start)
        self.follow_kernel()
        self.mean = self._root @ flatten(self.tensors).detach()
        self.information, self.outside = (torch.zeros_like(self._root) for _ in range(2))

    def follow_kernel(self) -> None:
        """Work out what depends on the kernels."""
        self._root = torch.block_diag(*(basis.root() for basis in self.bases))
        self._identity = torch.eye(len(self._root)).to(self._root)
        self._inverse = torch.linalg.solve_triangular(self._root, self._identity, upper=False)
        self._precision = flatten(torch.full_like(b.weights, b.weight_sd**-2) for b in self.bases)

    def assign(self, values: Tensor) -> None:
        """Put a vector like `mean` into the model."""
        assign(self.tensors, self._inverse @ values)

    def from_model(self, gradients: Tensor) -> Tensor:
        """Gradients `(..., size)` by the model's parameters, as gradients by `mean`."""
        return gradients.double() @ self._inverse

    def information_from_model(self, information: Tensor) -> Tensor:
        """Information on the model's parameters, as information on `mean`."""
        return self.from_model(self.from_model(information).T)

    def prior_gradient(self, values: Tensor) -> Tensor:
        """The gradient of the log prior."""
        return self.from_model(-self._precision * (self._inverse @ values))

    def _whitened_root(self, information: Tensor) -> Tensor:
        # In the model's own coordinates, where the prior is diagonal and this is well conditioned.
        data = self._root.T @ (information + self.outside) @ self._root
        return torch.linalg.cholesky(data + torch.diag(self._precision + 1e-12 * data.diagonal()))

    def covariance_root(self, damping: float = 0.0, information: Tensor | None = None) -> Tensor:
        """S, where S Sᵀ inverts the prior precision + `information` + `outside` + damping · I."""
        information = self.information if information is None else information
        root = self._whitened_root(information + damping * self._identity)
        return torch.linalg.solve_triangular(root, self._root.T, upper=False).T

    def occam_factor(self) -> float:
        """The log of the posterior's volume over the prior's."""
        return float(
            self._precision.log().sum() / 2
            - self._whitened_root(self.information).diagonal().log().sum()
        )

    def adapt(
        self, information: Tensor, centre: Tensor, gradient: Tensor, search: Search, floor: bool
    ) -> None:
        """Refit each kernel to a log likelihood with this curvature and gradient at `centre`.

        `outside` is added to the curvature. For `floor` see `Basis.floor_amplitude`.
        """
        information = information + self.outside
        natural = information @ centre + gradient
        for basis, own in zip(self.bases, self.blocks, strict=True):
            # The other bases' weights are integrated out.
            rest = torch.ones_like(natural, dtype=torch.bool)
            rest[own] = False
            total = information + self._inverse.T * self._precision @ self._inverse
            through = torch.linalg.solve(total[rest][:, rest], information[rest, own]).T
            reduced = information[own, own] - through @ information[rest, own]
            basis.adapt(reduced, natural[own] - through @ natural[rest], search)
            if floor:
                basis.floor_amplitude()
            self.follow_kernel()
