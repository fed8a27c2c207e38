"""Columns that each have an error law of their own."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from pyro_me.errors.arguments import as_tensor
from pyro_me.errors.base import ErrorDistribution, ErrorLaw, ErrorUnknowns, State
from pyro_me.errors.correlated import Correlated
from pyro_me.errors.lognormal import LogNormal


class ByColumn(ErrorLaw):
    """Independent errors, under a law of one column for each column. A list of laws means this.

    Attributes:
        laws: In the order of the columns.
        names: The columns' names, if the laws came in a dict.
    """

    def __init__(self, laws: Sequence[ErrorLaw], names: Sequence[str] | None = None) -> None:
        for law in laws:
            if law.berkson or isinstance(law, Correlated | LogNormal | ByColumn):
                raise TypeError(
                    f"error has a law for each column, and {type(law).__name__} cannot be one of "
                    "several. Give it alone, for all the columns of w."
                )
        self.laws, self.names = list(laws), names and tuple(names)
        self._d = len(self.laws)
        self.additive = all(law.additive for law in laws)  # type: ignore[misc]

    def _each(self, change: Callable[[int, ErrorLaw], ErrorLaw]) -> Self:
        return self._copy(laws=[change(j, law) for j, law in enumerate(self.laws)])

    def _joined(self, read: Callable[..., Tensor], *tables: Tensor) -> Tensor:
        """`read(law, *its column of each table)` side by side."""
        columns = zip(self.laws, *(table.split(1, -1) for table in tables), strict=True)
        return torch.cat(torch.broadcast_tensors(*(read(*each) for each in columns)), -1)

    def _like(self, x: Tensor) -> Self:
        return self

    def conform(self, rows: int, d: int) -> Self:
        if d != len(self.laws):
            raise ValueError(
                f"error has {len(self.laws)} laws, but w has {d} column(s). Give one for each."
            )
        return self._each(lambda j, law: law.conform(rows, 1))

    @property
    def rows(self) -> int:
        return next((law.rows for law in self.laws if law.rows != 1), 1)

    @property
    def per_row(self) -> bool:
        return any(law.per_row for law in self.laws)

    def __getitem__(self, index: Any) -> Self:
        return self._each(lambda j, law: law[index])

    def of_columns(self, positions: Sequence[int]) -> ErrorLaw:
        laws = [self.laws[j] for j in positions]
        return laws[0] if len(laws) == 1 else ByColumn(laws)

    def shared(self) -> ErrorLaw | None:
        laws: list[Any] = [law.shared() for law in self.laws]
        return None if None in laws else ByColumn(laws)

    def to(self, dtype: torch.dtype | None = None, device: Any = None) -> Self:
        return self._each(lambda j, law: law.to(dtype, device))

    def _entry(self, value: Any, j: int) -> Tensor:
        return as_tensor(value, "A value for each column").flatten().expand(len(self.laws))[j]

    def standardized(self, loc: Any, scale: Any) -> Self:
        return self._each(
            lambda j, law: law.standardized(self._entry(loc, j), self._entry(scale, j))
        )

    def scaled(self, factor: float) -> Self:
        return self._each(lambda j, law: law.scaled(factor))

    def floored(self, floor: Any) -> Self:
        return self._each(lambda j, law: law.floored(self._entry(floor, j)))

    def calibrated(self, w: Tensor) -> tuple[Tensor, Self]:
        pairs = [law.calibrated(v) for law, v in zip(self.laws, w.split(1, 1), strict=True)]
        return torch.cat([pair[0] for pair in pairs], 1), self._each(lambda j, law: pairs[j][1])

    def new_unknowns(self, names: Sequence[str] | None = None) -> list[ErrorUnknowns]:
        found = []
        for j, law in enumerate(self.laws):
            for each in law.new_unknowns(names and names[j : j + 1]):
                each.column = j
                found.append(each)
        return found

    def using(self, unknowns: Iterable[Any] | None = None) -> Self:
        if unknowns is None:
            return self._each(lambda j, law: law.using())
        return self._each(lambda j, law: law.using(u for u in unknowns if u.column == j))

    def used(self) -> list[ErrorUnknowns]:
        return [each for law in self.laws for each in law.used()]

    def center(self, w: Tensor) -> Tensor:
        return self._joined(lambda law, v: law.center(v), w)

    def sd(self, w: Tensor) -> Tensor:
        return self._joined(lambda law, v: law.sd(v), w)

    def stated_sd(self, w: Tensor) -> Tensor:
        return self._joined(lambda law, v: 0 * v if (sd := law.stated_sd(v)) is None else sd, w)

    def covariance(self, w: Tensor) -> Tensor:
        return self._joined(lambda law, v: law.covariance(v)[:, 0], w).diag_embed()

    @property
    def exact(self) -> Tensor | None:
        masks = [law.exact for law in self.laws]
        if (some := next((mask for mask in masks if mask is not None), None)) is None:
            return None
        masks = [torch.zeros_like(some) if mask is None else mask for mask in masks]
        return torch.cat(torch.broadcast_tensors(*masks), 1)

    @property
    def binary(self) -> tuple[int, ...]:
        return tuple(j for j, law in enumerate(self.laws) if law.binary)

    def bounds(self, w: Tensor) -> tuple[Tensor, Tensor] | None:
        ends = [law.bounds(v) for law, v in zip(self.laws, w.split(1, 1), strict=True)]
        if not any(ends):
            return None
        far = torch.full_like(w[:, :1], math.inf)
        low, high = zip(*(each or (-far, far) for each in ends), strict=True)
        return torch.cat(low, 1), torch.cat(high, 1)

    def _distribution(self, x: Tensor) -> ErrorDistribution:
        return ErrorDistribution(self, x, has_rsample=False)

    def _entries(self, w: Tensor, x: Tensor) -> Tensor:
        return self._joined(lambda law, v, at: law(at).log_prob(v)[..., None], w, x)

    def _log_prob(self, w: Tensor, x: Tensor) -> Tensor:
        return self._entries(w, x).sum(-1)

    def _draw(self, x: Tensor) -> Tensor:
        return self._joined(lambda law, at: law(at).sample(), x)

    def _mean(self, x: Tensor) -> Tensor:
        return self._joined(lambda law, at: law(at).mean, x)

    def state(self) -> State:
        states = [law.state() for law in self.laws]
        tensors = {f"{j}.{k}": v for j, (_, own) in enumerate(states) for k, v in own.items()}
        return {"law": "ByColumn", "of": [saved for saved, _ in states]}, tensors

    def arguments(self) -> dict[str, tuple[Any, int]]:
        return {}

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        return f"ByColumn({self.laws})"
