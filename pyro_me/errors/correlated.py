"""Normal errors in w that are correlated with the error in y."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from pyro_me.errors.arguments import as_columns, require
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.independent import Normal


class Correlated(Normal):
    """Normal errors in w and y that are correlated within a row. Use it with `y_sd`.

    With u = w - x independent across columns and v the measurement error of y,

        v | u ~ N(y_sd · Σⱼ ρⱼ uⱼ / sdⱼ,  y_sd² · (1 - Σⱼ ρⱼ²)).

    Args:
        sd: The standard deviation of the error in w, shaped as for `Normal`.
        correlation: ρ, between each column's error and y's, in any of the same shapes. A row's
            squares must sum to less than 1. It has no effect on an exact entry.

    Example:
        >>> Correlated(0.5, 0.6).response_shift(torch.ones(1, 1), torch.zeros(1, 1))
        (tensor([1.2000]), tensor([0.8000]))
    """

    additive = False
    pure = ("correlation",)
    _axes: ClassVar[dict[str, int]] = {"sd": 1, "correlation": 1}

    def __init__(self, sd: Any, correlation: Any) -> None:
        ErrorLaw.__init__(self, sd=sd, correlation=correlation)

    @property
    def correlation(self) -> Any:
        """The correlation between the errors in w and in y."""
        return self._given["correlation"]

    def response_shift(self, w: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        if w.ndim == 1:
            w, x = as_columns(w), x.unsqueeze(-1)
        derived = self._like(w)._derived
        return ((w - x) * derived["slope"]).sum(-1), derived["kept"]

    def _check(self, name: str, value: Tensor) -> None:
        super()._check(name, value)
        if name == "correlation":
            problem = "error's correlation is not strictly between -1 and 1"
            require(value.abs() < 1, problem, "Give a correlation, not a covariance.")

    def _derive(self) -> dict[str, Tensor]:
        noisy = self.scale > 0
        correlation = self.correlation.to(self.scale) * noisy
        left = 1 - correlation.square().sum(-1)
        require(
            left > 0,
            "error's correlations have squares that sum to 1 or more",
            "Independent errors in w cannot all follow y's so closely: give smaller ones.",
        )
        slope = correlation / torch.where(noisy, self.scale, 1.0)
        return super()._derive() | {"slope": slope, "kept": left.sqrt()}
