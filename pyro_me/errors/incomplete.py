"""A law of which some readings were never taken."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from pyro_me.errors.arguments import as_columns, as_tensor, lay_out, row_index
from pyro_me.errors.base import ErrorDistribution, ErrorLaw, ErrorUnknowns, State
from pyro_me.errors.correlated import Correlated


class Incomplete(ErrorLaw):
    """`law` for the readings that exist. An absent one has no density, whatever w holds there.

    Args:
        law: A conformed law.
        absent: `(rows, d)` mask.
        spread: `(1, d)`, roughly how far x lies from what stands in for an absent reading.
    """

    def __init__(self, law: ErrorLaw, absent: Tensor, spread: Tensor) -> None:
        if law.berkson:
            raise ValueError(
                'missing="model" needs a law of x, and a Berkson error has none: x is w plus the '
                "error. Give every row its set value."
            )
        self.law, self._absent, self._spread = law, absent, spread
        self._d, self._rows = absent.shape[1], len(absent)
        self.additive = law.additive  # type: ignore[misc]

    def _around(self, law: ErrorLaw, **changes: Any) -> Self:
        return self._copy(law=law, **changes)

    def _like(self, x: Tensor) -> Self:
        return self

    @property
    def absent(self) -> Tensor:
        return self._absent

    @property
    def complete(self) -> ErrorLaw:
        return self.law

    @property
    def per_row(self) -> bool:
        return True

    def conform(self, rows: int, d: int) -> Self:
        if (rows, d) != self._absent.shape:
            raise ValueError(f"error describes {self._rows:,} rows, but w has shape ({rows}, {d}).")
        return self

    def __getitem__(self, index: Any) -> Self:
        absent = self._absent[row_index(index)]
        return self._around(self.law[index], _absent=absent, _rows=len(absent))

    def of_columns(self, positions: Sequence[int]) -> ErrorLaw:
        own = list(positions)
        return Incomplete(self.law.of_columns(own), self._absent[:, own], self._spread[:, own])

    def shared(self) -> ErrorLaw | None:
        return self.law.shared()

    def to(self, dtype: torch.dtype | None = None, device: Any = None) -> Self:
        moved = {"_absent": self._absent.to(device), "_spread": self._spread.to(device, dtype)}
        return self._around(self.law.to(dtype, device), **moved)

    def standardized(self, loc: Any, scale: Any) -> Self:
        spread = self._spread / as_tensor(scale, "scale").to(self._spread)
        return self._around(self.law.standardized(loc, scale), _spread=spread)

    def scaled(self, factor: float) -> Self:
        return self._around(self.law.scaled(factor))

    def floored(self, floor: Any) -> Self:
        return self._around(self.law.floored(floor))

    def new_unknowns(self, names: Sequence[str] | None = None) -> list[ErrorUnknowns]:
        return self.law.new_unknowns(names)

    def using(self, unknowns: Iterable[Any] | None = None) -> Self:
        return self._around(self.law.using(unknowns))

    def used(self) -> list[ErrorUnknowns]:
        return self.law.used()

    def center(self, w: Tensor) -> Tensor:
        return self.law.center(w).where(~self._absent, as_columns(w))

    def sd(self, w: Tensor) -> Tensor:
        return self.law.sd(w).where(~self._absent, self._spread.to(w))

    def stated_sd(self, w: Tensor) -> Tensor | None:
        return self.law.stated_sd(w)

    def covariance(self, w: Tensor) -> Tensor:
        both = ~self._absent[:, :, None] & ~self._absent[:, None, :]
        alone = self._absent * self._spread.to(w).square()
        return self.law.covariance(w) * both + alone.diag_embed()

    @property
    def exact(self) -> Tensor | None:
        return None if self.law.exact is None else self.law.exact & ~self._absent

    @property
    def lower(self) -> Tensor | None:
        return self.law.lower

    @property
    def binary(self) -> tuple[int, ...]:
        return self.law.binary

    def bounds(self, w: Tensor) -> tuple[Tensor, Tensor] | None:
        if (ends := self.law.bounds(w)) is None:
            return None
        least = -math.inf if self.lower is None else self.lower
        return ends[0].where(~self._absent, least), ends[1].where(~self._absent, math.inf)

    def response_shift(self, w: Tensor, x: Tensor) -> tuple[Tensor, Tensor] | None:
        law = self.law
        if isinstance(law, Correlated):
            law = law._with(correlation=law.correlation * ~self._absent)
        return law.response_shift(w, x)

    def _distribution(self, x: Tensor) -> ErrorDistribution:
        return ErrorDistribution(self, x, has_rsample=False)

    def _log_prob(self, w: Tensor, x: Tensor) -> Tensor:
        return self.law.partial_log_prob(w, x, ~self._absent)

    def _draw(self, x: Tensor) -> Tensor:
        return self.law(x).sample()

    def _mean(self, x: Tensor) -> Tensor:
        return self.law(x).mean

    def state(self) -> State:
        saved, tensors = self.law.state()
        own = {"absent": self._absent.cpu().clone(), "absent_spread": self._spread.cpu().clone()}
        return {"law": "Incomplete", "of": saved}, tensors | own

    def arguments(self) -> dict[str, tuple[Any, int]]:
        return {}

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        return f"Incomplete({self.law}, absent={int(self._absent.sum())})"


def with_gaps(w: Tensor, law: ErrorLaw) -> tuple[Tensor, Incomplete]:
    """`(rows, d)` readings with a typical value in place of each NaN, and a law that ignores it."""
    absent = w.isnan()
    middle = w.nanmedian(0).values.nan_to_num(1.0)
    spread = (w - middle).square().nanmean(0, keepdim=True).sqrt()
    return w.where(~absent, middle), Incomplete(law, absent, spread.where(spread > 0, 1.0))


def without_gaps(law: ErrorLaw, absent: Tensor) -> ErrorLaw:
    """The law with a usable value wherever an argument is NaN because its reading is `absent`."""
    filled = {}
    for name, (given, axes) in law.arguments().items():
        value = as_tensor(given, f"error's {name}")
        if value.requires_grad or not value.isnan().any():
            continue
        value = value.reshape(lay_out(tuple(value.shape), f"error's {name}", axes, *absent.shape))
        typical, unused = value.nanmedian(0).values.nan_to_num(1.0), absent
        if axes == 2:
            typical, unused = typical.diagonal().diag(), absent[:, :, None] | absent[:, None, :]
        filled[name] = value.where(~unused, typical)
    return law.with_arguments(filled) if filled else law


def moments_of(w: Tensor, law: ErrorLaw, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """What a law of x starts from: the rows' centres, error variances and z, if fully measured."""
    found = law.center(w), law.sd(w).square(), z
    if law.absent is None or not (whole := ~law.absent.any(1)).any():
        return found
    return found[0][whole], found[1][whole], z[whole]
