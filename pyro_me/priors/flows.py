"""Normalising flows: a standard normal bent by a few small coupling layers."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from pyro_me.core.checks import count
from pyro_me.data.options import FEW_COLUMNS
from pyro_me.networks.mlp import MLP, squared_norm
from pyro_me.priors.location_scale import LocationScale
from pyro_me.priors.transforms import Coupling, Warp, spline, translate


class _Constant(nn.Module):
    """The conditioner when x has one column, and so nothing to condition on."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.raw = nn.Parameter(torch.zeros(outputs))

    def forward(self, nothing: Tensor) -> Tensor:
        return self.raw


class _Flow(LocationScale):
    """Couplings that start at the identity, then the learned scaling and shift."""

    def __init__(
        self, dim: int, layers: int, hidden: int, context: int, warp: Warp, per_column: int
    ) -> None:
        super().__init__(dim, context)
        self.layers, self.hidden = count("layers", layers), count("hidden", hidden)
        self._warp, self._kept = warp, self.dim // 2
        self._outputs = (self.dim - self._kept) * per_column
        self._build()

    def _build(self) -> None:
        self.conditioners = nn.ModuleList(
            MLP(self._kept, (self.hidden,), "tanh", self._outputs).zeroed()
            if self._kept
            else _Constant(self._outputs)
            for _ in range(self.layers)
        ).to(self.ellipsoid.loc)

    def forward(self, z: Tensor | None = None) -> dist.TransformedDistribution:
        normal = dist.Normal(self.ellipsoid.loc.new_zeros(()), 1.0, validate_args=False)
        couplings = [Coupling(each, self._warp, self._kept) for each in self.conditioners]
        return self._push(normal, couplings, z)

    def prepare(self, w: Tensor, error_variance: Tensor, z: Tensor, loc: Any, scale: Any) -> None:
        # Fresh weights, so that a fit depends on its own seed and not on when the prior was made.
        self._build()
        super().prepare(w, error_variance, z, loc, scale)

    def learning_rates(self) -> dict[Tensor, float]:
        # A covariance of many columns is too costly for Newton's method, and starts near its mode.
        slow = self.parameters() if self.dim > FEW_COLUMNS else ()
        rates: dict[Tensor, float] = dict.fromkeys(slow, 0.002)
        rates.update(dict.fromkeys(self.conditioners.parameters(), 0.005 if self._kept else 0.04))
        return rates

    def penalty(self) -> Tensor:
        return super().penalty() + squared_norm(self.conditioners) / 2

    def options(self) -> dict[str, Any]:
        return {**super().options(), "layers": self.layers, "hidden": self.hidden}


class NICE(_Flow):
    """Additive couplings, (a, b) ↦ (b + m(a), a), then a learned scaling and shift.

    The couplings keep volume, so the last layer alone sets the spread. It is NICE's diagonal
    scaling, with a linear shear that carries the correlations.

    Args:
        dim: The number of columns of x, at least 2. For one column use `SplineFlow`.
        layers: The number of couplings.
        hidden: The width of the one hidden layer of each m.
        context: The number of columns of z. `me.fit` sets it.

    Example:
        >>> NICE(2)().sample((5,)).shape
        torch.Size([5, 2])
    """

    def __init__(self, dim: int = 2, layers: int = 4, hidden: int = 16, context: int = 0) -> None:
        if dim == 1:
            raise ValueError("NICE couples columns, so it needs dim >= 2: use SplineFlow(1).")
        super().__init__(dim, layers, hidden, context, translate, 1)


class SplineFlow(_Flow):
    """Couplings of monotone rational-quadratic splines, then a learned scaling and shift.

    Args:
        dim: The number of columns of x.
        bins: The number of pieces in each spline.
        layers: The number of couplings.
        hidden: The width of the network that shapes a spline from the other columns.
        context: The number of columns of z. `me.fit` sets it.

    Example:
        >>> SplineFlow()().log_prob(torch.zeros(5, 1)).shape
        torch.Size([5])
    """

    def __init__(
        self, dim: int = 1, bins: int = 8, layers: int = 2, hidden: int = 8, context: int = 0
    ) -> None:
        bins = count("bins", bins, low=2)
        super().__init__(dim, layers, hidden, context, spline, 3 * bins - 1)
        self.bins = bins

    def options(self) -> dict[str, Any]:
        return {**super().options(), "bins": self.bins}
