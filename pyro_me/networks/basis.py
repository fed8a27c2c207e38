"""Regression functions that are linear in their weights, so that Newton steps can train them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from pyro_me.core.checks import count
from pyro_me.networks.base import PARAMETRIC, Network

# The prior sd of a linear coefficient in standard units: it acts only where the data say nothing.
COEFFICIENT_SD = 10.0


class Basis(Network):
    """f(x) = features(x) · weights, where the weights are a priori N(0, weight_sd²).

    Args:
        inputs: The number of columns of x.
        width: The number of features.

    Attributes:
        has_kernel: Whether the prior has `hyperparameters`, which `adapt` chooses.
    """

    effort = PARAMETRIC
    weight_sd: float = 1.0
    has_kernel: ClassVar[bool] = False
    hyperparameters: Tensor

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__(inputs)
        self.weights = nn.Parameter(torch.zeros(count("width", width)))

    @property
    def fresh(self) -> bool:
        # In units of its own it starts afresh each time: new data may lie beyond the old ones.
        return not (self.started and self.standard)

    def features(self, x: Tensor) -> Tensor:
        """Map `(points, inputs)` to `(points, width)`, in standard units of the output."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        """Map `(..., inputs)` to `(..., 1)`."""
        if x.shape[-1:] != (self.inputs,):
            raise ValueError(
                f"{type(self).__name__}({self.inputs}) takes x of shape (..., {self.inputs}), not "
                f"{tuple(x.shape)}. For one covariate, pass x.unsqueeze(-1)."
            )
        values = self._values(x.reshape(-1, self.inputs))
        return self._in_output_units(values.view(*x.shape[:-1], 1))

    def _values(self, points: Tensor) -> Tensor:
        return self.features(points) @ self.weights.to(points.dtype)

    @property
    def output_scale(self) -> Tensor | float:
        """What a standard unit of the output is worth."""
        return 1.0 if self.output_units is None else self.output_units[1, 0]

    def weighted_features(self, x: Tensor, factors: Tensor) -> Tensor:
        """Σₖ factors[k, i] · features(x[k, i]), shaped `(rows, width)`."""
        return (factors[..., None] * self.features(x.flatten(0, 1)).unflatten(0, x.shape[:2])).sum(
            0
        )

    def penalty(self) -> Tensor:
        return self.weights.square().sum() / (2 * self.weight_sd**2)

    def root(self) -> Tensor:
        """The float64 triangular L for which `L @ weights` keeps its meaning through `adapt`."""
        return torch.eye(len(self.weights), dtype=torch.float64, device=self.weights.device)

    def adapt(self, information: Tensor, natural: Tensor, early: bool) -> float:
        """Refit the prior to data whose log likelihood is `natural·u - u·information·u / 2`.

        Here `u = root() @ weights`. The caller sets the weights afterwards. With `early`, it may
        not rule out a bend that the search has yet to find. It gives the gain in log evidence.
        """
        raise NotImplementedError

    def hyperparameter_penalty(self) -> Tensor:
        """Minus the log prior of the hyperparameters as they stand."""
        raise NotImplementedError

    def restart(self, rough: bool) -> None:
        """Begin again at zero, with a kernel that is smooth or `rough`."""
        raise NotImplementedError

    def central(self) -> Tensor:
        """Which entries of u lie where most of the data are."""
        raise NotImplementedError

    def scatter(self) -> Tensor:
        """The mean outer product of the features over the range of the data, in float64."""
        raise NotImplementedError

    def hyperprior(self, hyperparameters: Tensor) -> tuple[Tensor, Tensor]:
        """The covariance of u, and minus the log prior, at `(count, size)` hyperparameters."""
        raise NotImplementedError

    def hyperparameter_moments(self) -> Tensor:
        """Their means and sds under the prior, roughly, `(2, size)`."""
        raise NotImplementedError

    def named(self, hyperparameters: Tensor) -> dict[str, Tensor]:
        """The chief of `(count, size)` hyperparameters, as a reader would have them."""
        raise NotImplementedError

    def missed_variance(self, x: Tensor) -> Tensor:
        """The prior variance of f at `(points, inputs)` that the features cannot express."""
        return x.new_zeros(len(x))

    def covers(self, x: Tensor) -> bool:
        """Whether `approximated` is accurate at all of `(..., inputs)`."""
        return True

    @contextmanager
    def approximated(self, on: bool = True) -> Iterator[None]:
        """Inside, a little accuracy may be traded for speed, and second derivatives may fail."""
        yield

    def options(self) -> dict[str, Any]:
        return {"inputs": self.inputs}
