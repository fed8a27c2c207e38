"""Error bars that are longer on one side."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from pyro_me.errors.arguments import as_columns, as_tensor, require
from pyro_me.errors.base import ErrorLaw


class Asymmetric(ErrorLaw):
    """Bars that say that the truth may lie `minus` below a reading and `plus` above it.

    They are taken as a split normal. With s = `plus` where x > w, and `minus` elsewhere,

        p(w | x) = √(2 / π) / (minus + plus) · exp(-(x - w)² / 2s²).

    So the reading is the most likely value, the log likelihood has fallen by 1/2 at the end of
    each bar, and 68% of it lies between those ends. It serves as `error` and as `y_sd`.

    Args:
        minus: The length of the lower bar, not negative, shaped as the sd of `Normal`.
        plus: That of the upper bar. Two zeros mark an exact entry.

    Example:
        >>> Asymmetric(0.1, 0.6).center(torch.tensor([[3.0]]))
        tensor([[3.3989]])
    """

    _axes: ClassVar[dict[str, int]] = {"minus": 1, "plus": 1}

    def __init__(self, minus: Any, plus: Any) -> None:
        super().__init__(minus=minus, plus=plus)

    @property
    def minus(self) -> Any:
        """How far below the reading the truth may lie."""
        return self._given["minus"]

    @property
    def plus(self) -> Any:
        """How far above it."""
        return self._given["plus"]

    def center(self, w: Tensor) -> Tensor:
        w = as_columns(w)
        return w - self._like(w)._derived["bias"]

    def _check(self, name: str, value: Tensor) -> None:
        super()._check(name, value)
        remedy = "Give the length of each bar: 0.1 and 0.3 for a value quoted as -0.1, +0.3."
        require(value >= 0, f"{self._title(name)} is negative", remedy)

    def _rescale(self, factor: Any) -> dict[str, Tensor]:
        return {name: as_tensor(self._given[name], name) * factor for name in self._axes}

    def _derive(self) -> dict[str, Tensor]:
        minus, plus = torch.broadcast_tensors(self.minus, self.plus.to(self.minus))
        require(
            (exact := minus == 0) == (plus == 0),
            "error has a bar of zero on one side only",
            "Give that side a small length, or both sides 0 for an exact reading.",
        )
        if self._floor is not None:
            minus, plus = (bar.where(~exact, self._floor) for bar in (minus, plus))
        sd = ((1 - 2 / math.pi) * (plus - minus).square() + minus * plus).sqrt()
        bias = math.sqrt(2 / math.pi) * (minus - plus)
        derived = {"sd": sd, "bias": bias, "minus": minus, "plus": plus}
        return derived | {"exact": exact} if exact.any() else derived

    def _entries(self, w: Tensor, x: Tensor) -> Tensor:
        minus, plus = self._derived["minus"], self._derived["plus"]
        squares = ((x - w) / torch.where(x > w, plus, minus)).square()
        return -squares / 2 - (math.sqrt(math.pi / 2) * (minus + plus)).log()

    def _log_prob(self, w: Tensor, x: Tensor) -> Tensor:
        return self._entries(w, x).sum(-1)

    def _draw(self, x: Tensor) -> Tensor:
        minus, plus = self._derived["minus"], self._derived["plus"]
        above = torch.rand_like(x) * (minus + plus) < plus
        return x + torch.randn_like(x).abs() * torch.where(above, -plus, minus)

    def _mean(self, x: Tensor) -> Tensor:
        return x + self._derived["bias"]
