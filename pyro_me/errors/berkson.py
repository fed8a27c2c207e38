"""Berkson error: the truth scatters about a set value."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from pyro_me.errors.arguments import as_columns
from pyro_me.errors.base import ErrorLaw, ErrorUnknowns, State
from pyro_me.errors.by_column import ByColumn
from pyro_me.errors.reading import as_law
from pyro_me.errors.validated import Validated


class Berkson(ErrorLaw):
    """Berkson error: x = w + u, where w is a set or assigned value and the truth scatters about it.

    Here `law(w)` is the distribution of x, and x needs no prior.

    Args:
        sd: The standard deviation of a normal u, shaped as for `Normal`; or the law of u, as
            another additive law or a distribution.

    Attributes:
        law: The law of u.

    Example:
        >>> Berkson(0.5)(torch.tensor([[2.0]])).mean
        tensor([[2.]])
    """

    berkson = True
    additive = False

    def __init__(self, sd: Any) -> None:
        self.law = as_law(sd).constant()
        if not self.law.additive or isinstance(self.law, ByColumn | Validated):
            raise TypeError(
                f"Berkson takes an sd or an additive law, and {type(self.law).__name__} is not "
                "one. Use Normal, MultivariateNormal, Laplace, StudentT or a distribution."
            )

    def __call__(self, w: Tensor) -> TorchDistribution:
        """The distribution of x given w, (..., rows, d), with one event dimension."""
        return self.law(w)

    def _around(self, law: ErrorLaw) -> Self:
        return self if law is self.law else self._copy(law=law)

    def conform(self, rows: int, d: int) -> Self:
        return self._around(self.law.conform(rows, d))

    @property
    def rows(self) -> int:
        return self.law.rows

    @property
    def per_row(self) -> bool:
        return self.law.per_row

    def __getitem__(self, index: Any) -> Self:
        return self._around(self.law[index])

    def to(self, dtype: torch.dtype | None = None, device: Any = None) -> Self:
        return self._around(self.law.to(dtype, device))

    def standardized(self, loc: Any, scale: Any) -> Self:
        return self._around(self.law.standardized(loc, scale))

    def scaled(self, factor: float) -> Self:
        return self._around(self.law.scaled(factor))

    def floored(self, floor: Any) -> Self:
        return self._around(self.law.floored(floor))

    def resampled(self, rng: np.random.Generator) -> Self:
        return self._around(self.law.resampled(rng))

    def new_unknowns(self, names: Sequence[str] | None = None) -> list[ErrorUnknowns]:
        return self.law.new_unknowns(names)

    def using(self, unknowns: Iterable[Any] | None = None) -> Self:
        return self._around(self.law.using(unknowns))

    def used(self) -> list[ErrorUnknowns]:
        return self.law.used()

    def center(self, w: Tensor) -> Tensor:
        # The mean of u is added here, where the classical law takes it away.
        return 2 * as_columns(w) - self.law.center(w)

    def bounds(self, w: Tensor) -> tuple[Tensor, Tensor] | None:
        classical = self.law.bounds(w)
        if classical is None:
            return None
        return 2 * as_columns(w) - classical[1], 2 * as_columns(w) - classical[0]

    def sd(self, w: Tensor) -> Tensor:
        return self.law.sd(w)

    def covariance(self, w: Tensor) -> Tensor:
        return self.law.covariance(w)

    @property
    def exact(self) -> Tensor | None:
        return self.law.exact

    def state(self) -> State:
        saved, tensors = self.law.state()
        return {"law": "Berkson", "of": saved}, tensors

    def arguments(self) -> dict[str, tuple[Any, int]]:
        return self.law.arguments()

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        return self._around(self.law.with_arguments(arguments))

    def __repr__(self) -> str:
        return f"Berkson({self.law})"
