"""Additive errors that are independent from column to column."""

import math
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_me.core.quick import QuickNormal
from pyro_me.errors.arguments import as_tensor, require
from pyro_me.errors.base import ErrorLaw
from pyro_me.likelihoods.censoring import log_student_cdf


class ScaleLaw(ErrorLaw):
    """A law with a size for each entry, which is zero where the entry is exact."""

    _axes: ClassVar[dict[str, int]] = {"sd": 1}
    _size: ClassVar[str] = "sd"

    def __init__(self, sd: Any) -> None:
        super().__init__(sd=sd)

    @property
    def scale(self) -> Any:
        """The law's first argument: its sd, or the scale of a Student-t."""
        return self._given[self._size]

    def _check(self, name: str, value: Tensor) -> None:
        super()._check(name, value)
        if name == self._size:
            remedy = "Give a positive value, or 0 where the measurement is exact."
            require(value >= 0, f"{self._title(name)} is negative", remedy)

    def _rescale(self, factor: Any) -> dict[str, Tensor]:
        return {self._size: as_tensor(self.scale, self._title(self._size)) * factor}

    def _derive(self) -> dict[str, Tensor]:
        return self._floor_exact(self.scale)

    def _floor_exact(self, sd: Tensor) -> dict[str, Tensor]:
        exact = sd == 0
        if not exact.any():
            return {"sd": sd}
        floored = sd if self._floor is None else torch.where(exact, self._floor, sd)
        return {"sd": floored, "exact": exact}


class Normal(ScaleLaw):
    """Normal error: w = x + u, u ~ N(0, sd²). A number or array given as `error` means this.

    Args:
        sd: The standard deviation, in the units of w: a number, (d,), (n,) when d = 1, or
            (n, d). Zero marks an exact entry.

    Example:
        >>> Normal(0.2)(torch.zeros(5, 1)).batch_shape
        torch.Size([5])
    """

    def _distribution(self, x: Tensor) -> dist.TorchDistribution:
        return _joint(QuickNormal(x, self._derived["sd"], validate_args=False))


class Laplace(ScaleLaw):
    """Laplace error: w = x + u, p(u) ∝ exp(-√2 |u| / sd).

    Args:
        sd: The standard deviation (√2 times the usual scale), shaped as for `Normal`.

    Example:
        >>> Laplace(0.5)(torch.zeros(1, 1)).variance
        tensor([[0.2500]])
    """

    def _distribution(self, x: Tensor) -> dist.TorchDistribution:
        return _joint(dist.Laplace(x, self._derived["sd"] / math.sqrt(2), validate_args=False))

    def _log_tails(self, w: Tensor, x: Tensor, side: Tensor) -> Tensor:
        t = side * (x - w) * math.sqrt(2) / self._derived["sd"]
        return torch.where(t < 0, t - math.log(2), (-(-t.clamp(min=0)).exp() / 2).log1p())


class StudentT(ScaleLaw):
    """Heavy-tailed error: w = x + scale · t, where t has `df` degrees of freedom.

    Its sd is scale · √(df / (df - 2)). Below df = 3, √3 · scale stands in for the sd wherever a
    rough size is needed; the density is always exact.

    Args:
        scale: In the units of w, shaped as the sd of `Normal`. Zero marks an exact entry.
        df: Positive degrees of freedom, in any of the same shapes.

    Example:
        >>> StudentT(1.0, df=4).sd(torch.zeros(1, 1))
        tensor([[1.4142]])
    """

    pure = ("df",)
    _axes: ClassVar[dict[str, int]] = {"scale": 1, "df": 1}
    _size = "scale"

    def __init__(self, scale: Any, df: Any) -> None:
        ErrorLaw.__init__(self, scale=scale, df=df)

    @property
    def df(self) -> Any:
        """The degrees of freedom."""
        return self._given["df"]

    def _check(self, name: str, value: Tensor) -> None:
        super()._check(name, value)
        if name == "df":
            require(value > 0, "error's df is not positive", "Give degrees of freedom, such as 4.")

    def _derive(self) -> dict[str, Tensor]:
        df = self.df.clamp(min=3).to(self.scale)
        ratio = (df / (df - 2)).sqrt()
        derived = self._floor_exact(self.scale * ratio)
        return derived | {"scale": derived["sd"] / ratio}

    def _noise(self) -> dist.StudentT:
        # Centred on zero, so that its gamma functions are not computed for every particle.
        scale = self._derived["scale"]
        return dist.StudentT(self.df.to(scale), 0.0, scale, validate_args=False)

    def _entries(self, w: Tensor, x: Tensor) -> Tensor:
        return self._noise().log_prob(w - x)

    def _log_prob(self, w: Tensor, x: Tensor) -> Tensor:
        return self._entries(w, x).sum(-1)

    def _log_tails(self, w: Tensor, x: Tensor, side: Tensor) -> Tensor:
        t = side * (x - w) / self._derived["scale"]
        return log_student_cdf(t, self.df.expand(t.shape[-2:]))

    def _draw(self, x: Tensor) -> Tensor:
        return x + self._noise().expand(x.shape).rsample()


def _joint(columns: dist.TorchDistribution) -> dist.TorchDistribution:
    return dist.Independent(columns, 1, validate_args=False)
