"""What every prior offers, and the dependence on exact covariates that the learned ones share."""

from typing import Any

import torch
from torch import Tensor, nn

from pyro_me.core.checks import count
from pyro_me.core.part import Part

# The prior sd of locations and slopes: it barely acts in standard units, but leaves no
# direction flat for the Laplace approximation.
VAGUE_SD = 5.0


def vague(parameter: Tensor) -> Tensor:
    """Minus the log density of N(0, VAGUE_SD²), summed, up to a constant."""
    return parameter.square().sum() / (2 * VAGUE_SD**2)


class Prior(Part):
    """The base of laws of the true covariates: `prior(z=None)` is a Pyro distribution of x.

    Its event shape is `(dim,)`, and its batch shape `()`, or `(rows,)` given z `(rows, context)`.
    A subclass needs only `forward`.

    Args:
        dim: The number of columns of x.
        context: The number of columns of z. `me.fit` sets it.
    """

    def __init__(self, dim: int = 1, context: int = 0) -> None:
        super().__init__()
        self.dim = count("dim", dim)
        self.context = count("context", context, low=0)

    def prepare(self, w: Tensor, error_variance: Tensor, z: Tensor, loc: Any, scale: Any) -> None:
        """Move to standard units, (x - loc) / scale, and start near the deconvolved law.

        Args:
            w: The standardised noisy values, `(n, dim)`.
            error_variance: The variance of their errors, `(n or 1, dim)`.
            z: The standardised exact covariates, `(n, q)`; q may be 0.
            loc: What was subtracted from each column, `(dim,)` in float64.
            scale: What each column was then divided by, likewise.
        """
        self.context = z.shape[-1]

    def penalty(self) -> Tensor:
        """Minus the log prior of the parameters, up to a constant."""
        return torch.zeros(())

    def options(self) -> dict[str, Any]:
        return {"dim": self.dim, "context": self.context}


class Conditional(Prior):
    """A prior that depends on z through `z @ slope`, with `slope` of shape `(context, dim)`."""

    slope: nn.Parameter | None

    def __init__(self, dim: int, context: int) -> None:
        super().__init__(dim, context)
        self._set_slope(torch.zeros(self.context, self.dim))

    def _set_slope(self, slope: Tensor) -> None:
        self.context = len(slope)
        self.register_parameter("slope", nn.Parameter(slope.contiguous()) if len(slope) else None)

    def _effect(self, z: Tensor | None) -> Tensor | None:
        """`z @ slope`, shaped `(rows, dim)`, or None where that is zero for want of z."""
        if z is None:
            return None
        if z.shape[-1:] != (self.context,):
            raise ValueError(
                f"z has shape {tuple(z.shape)}, but this prior has context={self.context}: "
                "pass z as (rows, q) to a prior made with context=q."
            )
        return None if self.slope is None else z @ self.slope

    def _regress(self, values: Tensor, z: Tensor) -> Tensor:
        """Start `slope` at the regression of `values` on z, and return `values - z @ slope`."""
        values, z = values.double(), z.double()
        centred = z - z.mean(0)
        # One row's worth of ridge, so that collinear columns of z still have an answer.
        gram = centred.T @ centred + torch.eye(z.shape[1]).to(z)
        slope = torch.linalg.solve(gram, centred.T @ values)
        self._set_slope(slope.to(next(self.parameters())))
        return values - z @ slope

    def penalty(self) -> Tensor:
        return super().penalty() if self.slope is None else vague(self.slope)
