"""Regression functions whose dependence on x varies with some exact covariates.

Each takes the columns of x and then those covariates, and adds nothing to their linear effects at
x = 0, which in standard units is the mean of w.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pyro_me.core.checks import count
from pyro_me.networks.basis import Basis
from pyro_me.networks.gaussian_process import GaussianProcess

_CHUNK = 2048


class VaryingLine(Basis):
    """A line with product terms. Its `weights` are x's slopes, those of x ⊗ z, and the intercept.

    Args:
        inputs: The number of columns of x and z together.
        by: How many of those are z's.
    """

    weight_sd = torch.inf

    def __init__(self, inputs: int, by: int) -> None:
        super().__init__(inputs, (inputs - count("by", by)) * (1 + by) + 1)
        self.by = by

    def features(self, x: Tensor) -> Tensor:
        x, z = x[:, : -self.by], x[:, -self.by :]
        products = (x[:, :, None] * z[:, None]).flatten(1)
        return nn.functional.pad(torch.cat([x, products], 1), (0, 1), value=1.0)

    def options(self) -> dict[str, Any]:
        return {"inputs": self.inputs, "by": self.by}


class VaryingGaussianProcess(GaussianProcess):
    """f(x, z) = Σⱼ mⱼ(z) gⱼ(x) - Σⱼ (mⱼ(z) - mⱼ(0)) gⱼ(0), a varying-coefficient model.

    The gⱼ are independent Gaussian processes with one kernel, and m(z) is (1, z) whitened over the
    distinct rows of z. So each level of a category has a curve with the same prior, whichever is
    the reference. It takes the columns of x and then those of z, in standard units, and
    leaves z's effects at x = 0 to a linear term. Its weights hold one gⱼ after another.

    Args:
        inputs: The number of columns of x, which the kernel takes.
        width: The number of inducing points of each gⱼ.
        by: The number of columns of z.
    """

    mixing: Tensor

    def __init__(self, inputs: int = 1, width: int | None = None, by: int = 1) -> None:
        super().__init__(inputs, width)
        self.by = count("by", by)
        self.weights = nn.Parameter(torch.zeros((1 + by) * len(self.inducing)))
        self.register_buffer("mixing", torch.eye(1 + by) / (1 + by) ** 0.5)

    @torch.no_grad()
    def prepare(self, x: Tensor, margin: Tensor, error_sd: Tensor | float = 0.0) -> None:
        d, weights = self.inputs, self.to(x).weights
        error_sd = torch.as_tensor(error_sd).to(x).expand(x.shape[1])
        # The inducing points are placed for one curve, and counted by its weights.
        self.weights = nn.Parameter(weights[: len(self.inducing)].clone())
        try:
            super().prepare(x[:, :d], margin[..., :d], error_sd[:d])
        finally:
            self.weights = weights
        weights.zero_()
        design = nn.functional.pad(x[:, d:].unique(dim=0).double(), (1, 0), value=1.0)
        # The ridge is for a column that is constant in these rows, as in a fold.
        moments = design.T @ design / len(design) + 1e-3 * torch.eye(1 + self.by).to(design)
        self.mixing.copy_(torch.linalg.cholesky((1 + self.by) * moments).inverse().T)

    def _gram(self, hyperparameters: Tensor) -> Tensor:
        return torch.block_diag(*[super()._gram(hyperparameters)] * (1 + self.by))

    def _features(self, layer: tuple[Tensor, Tensor]) -> Tensor:
        """Those of one gⱼ."""
        (kernel, inducing), width = self._kernel(), len(self.inducing)
        return kernel(layer, inducing) @ self._derived()["inverse"][:width, :width].T

    def _parts(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """x, m(z) and m(z) - m(0), for `(..., inputs + by)` points."""
        mixing = self.mixing.to(points)
        change = points[..., self.inputs :] @ mixing[1:]
        return points[..., : self.inputs], mixing[0] + change, change

    def _at_zero(self) -> Tensor:
        """One gⱼ's features at x = 0, `(width,)`."""
        if "zero" not in (memo := self._derived()):
            memo["zero"] = self._features(self._layer(self.centre.double()[None] * 0))[0]
        return memo["zero"]

    def features(self, x: Tensor) -> Tensor:
        at, loadings, change = self._parts(x.double())
        own = loadings[:, :, None] * self._features(self._layer(at))[:, None]
        return (own - change[:, :, None] * self._at_zero()).flatten(1).to(x.dtype)

    def forward(self, x: Tensor) -> Tensor:
        """Map `(..., inputs + by)` to `(..., 1)`."""
        values = self._values(x.reshape(-1, x.shape[-1]))
        return self._in_output_units(values.view(*x.shape[:-1], 1))

    def _values(self, points: Tensor) -> Tensor:
        (x, loadings, change), weights = self._parts(points), self.weights.view(1 + self.by, -1)
        if table := self._table():
            t = self._layer(x)[1]
            curves = torch.stack([table.values(t, each) for each in weights], 1)
        else:
            pieces = (self._features(self._layer(at)) for at in x.double().split(_CHUNK))
            curves = torch.cat([each @ weights.double().T for each in pieces]).to(x)
        return (loadings * curves).sum(1) - change @ (weights.double() @ self._at_zero()).to(x)

    def weighted_features(self, x: Tensor, factors: Tensor) -> Tensor:
        if not (table := self._table()):
            pairs = zip(x, factors, strict=True)
            return sum(factor[:, None] * self.features(at) for at, factor in pairs)  # type: ignore[return-value]
        at, loadings, change = self._parts(x)
        t, shifts = self._layer(at)[1], (factors[..., None] * change).sum(0)
        own = [table.weighted_features(t, factors * each) for each in loadings.unbind(-1)]
        return (torch.stack(own, 1) - shifts[:, :, None] * self._at_zero().to(x)).flatten(1)

    def central(self) -> Tensor:
        return super().central().repeat(1 + self.by)

    def covers(self, x: Tensor) -> bool:
        return super().covers(x[..., : self.inputs])

    def missed_variance(self, x: Tensor) -> Tensor:
        at, loadings, _ = self._parts(x.double())
        layer = self._layer(at)
        missed = self._kernel()[0].variance(layer) - self._features(layer).square().sum(1)
        return (missed.clamp(min=0) * loadings.square().sum(1) * self.output_scale**2).to(x.dtype)

    def options(self) -> dict[str, Any]:
        return {"inputs": self.inputs, "width": len(self.inducing), "by": self.by}


class GaussianProcessByExposure(VaryingGaussianProcess):
    """The same, varying with some yes-or-no inputs too. These have no linear term beside it.

    Args:
        inputs: The number of continuous inputs, which the kernel takes.
        width: The number of inducing points of each curve.
        by: The number of yes-or-no inputs, plus that of the columns of z, which come last.
        binary: The positions of the yes-or-no inputs.
    """

    def __init__(self, inputs: int, width: int | None, by: int, binary: Sequence[int]) -> None:
        super().__init__(inputs, width, by)
        self.binary, own = list(binary), inputs + len(binary)
        continuous = [j for j in range(own) if j not in binary]
        self.order = [*continuous, *binary, *range(own, inputs + by)]

    def prepare(self, x: Tensor, margin: Tensor, error_sd: Tensor | float = 0.0) -> None:
        error_sd = torch.as_tensor(error_sd).to(x).expand(x.shape[1])
        super().prepare(x[:, self.order], margin[..., self.order], error_sd[self.order])

    def _parts(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, loadings, _ = super()._parts(points[..., self.order])
        z = points[..., self.inputs + len(self.binary) :]
        return x, loadings, z @ self.mixing[1 + len(self.binary) :].to(z)

    def covers(self, x: Tensor) -> bool:
        return super().covers(x[..., self.order])

    def options(self) -> dict[str, Any]:
        return super().options() | {"binary": self.binary}
