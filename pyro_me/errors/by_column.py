"""Columns that each have an error law of their own."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any, Self

import torch
from torch import Tensor

from pyro_me.errors.arguments import as_tensor
from pyro_me.errors.base import ErrorDistribution, ErrorLaw, ErrorUnknowns, State
from pyro_me.errors.correlated import Correlated


class ByColumn(ErrorLaw):
    """Independent errors, under a law of one column for each column. A list of laws means this.

    Attributes:
        laws: In the order of the columns.
        names: The columns' names, if the laws came in a dict.
        widths: How many columns each law takes, which is more than one for dummies.
        firsts: The first of those.
    """

    def __init__(self, laws: Sequence[ErrorLaw], names: Sequence[str] | None = None) -> None:
        for law in laws:
            if isinstance(law, Correlated | ByColumn):
                raise TypeError(
                    f"error has a law for each column, and {type(law).__name__} cannot be one of "
                    "several. Give it alone, for all the columns of w."
                )
        self.laws, self.names = list(laws), names and tuple(names)
        self.widths = [law.width for law in laws]
        self._d, self.firsts = sum(self.widths), [0, *accumulate(self.widths[:-1])]
        self.additive = all(law.additive for law in laws)  # type: ignore[misc]
        self.berkson = all(law.berkson for law in laws)  # type: ignore[misc]

    def _each(self, change: Callable[[int, ErrorLaw], ErrorLaw]) -> Self:
        return self._copy(laws=[change(j, law) for j, law in enumerate(self.laws)])

    def _pieces(self, *tables: Tensor) -> Iterable[Any]:
        """Each law, with its columns of each table."""
        return zip(self.laws, *(table.split(self.widths, -1) for table in tables), strict=True)

    def _by_law(self, read: Callable[[ErrorLaw], Tensor | None], otherwise: float) -> Tensor | None:
        """`read(law)` side by side, with a constant in place of None; None if all are."""
        found = [read(law) for law in self.laws]
        if (some := next((each for each in found if each is not None), None)) is None:
            return None
        pairs = zip(found, self.widths, strict=True)
        blank = torch.full_like(some[..., :1], otherwise)
        return _side_by_side([blank.repeat_interleave(n, -1) if v is None else v for v, n in pairs])

    def _joined(self, read: Callable[..., Tensor], *tables: Tensor) -> Tensor:
        """`read(law, *its column of each table)` side by side."""
        return _side_by_side([read(*each) for each in self._pieces(*tables)])

    def _like(self, x: Tensor) -> Self:
        return self

    def conform(self, rows: int, d: int) -> Self:
        if d != self._d:
            raise ValueError(
                f"error has {len(self.laws)} laws, but w has {d} column(s). Give one for each."
            )
        return self._each(lambda j, law: law.conform(rows, law.width))

    @property
    def rows(self) -> int:
        return next((law.rows for law in self.laws if law.rows != 1), 1)

    @property
    def per_row(self) -> bool:
        return any(law.per_row for law in self.laws)

    def __getitem__(self, index: Any) -> Self:
        return self._each(lambda j, law: law[index])

    def of_columns(self, positions: Sequence[int]) -> ErrorLaw:
        owners = [law for law in self.laws for _ in range(law.width)]
        laws = [owners[j].of_columns([0]) for j in positions]
        return laws[0] if len(laws) == 1 else ByColumn(laws)

    def shared(self) -> ErrorLaw | None:
        laws: list[Any] = [law.shared() for law in self.laws]
        return None if None in laws else ByColumn(laws)

    def to(self, dtype: torch.dtype | None = None, device: Any = None) -> Self:
        return self._each(lambda j, law: law.to(dtype, device))

    def _entry(self, value: Any, j: int) -> Tensor:
        values = as_tensor(value, "A value for each column").flatten().expand(sum(self.widths))
        return values[self.firsts[j]]

    def standardized(self, loc: Any, scale: Any) -> Self:
        return self._each(
            lambda j, law: law.standardized(self._entry(loc, j), self._entry(scale, j))
        )

    def scaled(self, factor: float) -> Self:
        return self._each(lambda j, law: law.scaled(factor))

    def floored(self, floor: Any) -> Self:
        return self._each(lambda j, law: law.floored(self._entry(floor, j)))

    @property
    def grows(self) -> bool:
        return any(law.grows for law in self.laws)

    def constant(self) -> ErrorLaw:
        return ByColumn([law.constant() for law in self.laws], self.names)

    def redrawn(self, x: Tensor, w: Tensor) -> tuple[Tensor, Self]:
        columns = self._pieces(x, w)
        pairs = [(v, law) if law.berkson else law.redrawn(at, v) for law, at, v in columns]
        return torch.cat([pair[0] for pair in pairs], 1), self._each(lambda j, law: pairs[j][1])

    def as_additive(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """A set value has no error as a reading."""
        values = self._joined(lambda law, v: law.as_additive(v)[0], w)
        variances = self._joined(
            lambda law, v: law.as_additive(v)[1].diagonal(0, 1, 2) * (not law.berkson), w
        )
        return values, variances.diag_embed()

    def scatter(self, w: Tensor) -> tuple[Tensor, Tensor] | None:
        found = [law.scatter(v) for law, v in self._pieces(w)]
        blanks = ((v * math.nan,) * 2 for _, v in self._pieces(w))
        seen, expected = zip(*(a or b for a, b in zip(found, blanks, strict=True)), strict=True)
        return (torch.cat(seen, 1), torch.cat(expected, 1)) if any(found) else None

    def calibrated(self, w: Tensor) -> tuple[Tensor, Self]:
        pairs = [law.calibrated(v) for law, v in self._pieces(w)]
        return torch.cat([pair[0] for pair in pairs], 1), self._each(lambda j, law: pairs[j][1])

    def new_unknowns(self, names: Sequence[str] | None = None) -> list[ErrorUnknowns]:
        found = []
        for j, law in zip(self.firsts, self.laws, strict=True):
            for each in law.new_unknowns(names and names[j : j + 1]):
                each.column = j
                found.append(each)
        return found

    def using(self, unknowns: Iterable[Any] | None = None) -> Self:
        if unknowns is None:
            return self._each(lambda j, law: law.using())
        by_law = [[each for each in unknowns if each.column == j] for j in self.firsts]
        return self._each(lambda j, law: law.using(by_law[j]))

    def used(self) -> list[ErrorUnknowns]:
        return [each for law in self.laws for each in law.used()]

    def center(self, w: Tensor) -> Tensor:
        return self._joined(lambda law, v: law.center(v), w)

    def sd(self, w: Tensor) -> Tensor:
        return self._joined(lambda law, v: law.sd(v), w)

    def stated_sd(self, w: Tensor) -> Tensor:
        return self._joined(lambda law, v: 0 * v if (sd := law.stated_sd(v)) is None else sd, w)

    def covariance(self, w: Tensor) -> Tensor:
        return self._joined(lambda law, v: law.covariance(v).diagonal(0, 1, 2), w).diag_embed()

    @property
    def exact(self) -> Tensor | None:
        return self._by_law(lambda law: law.exact, False)

    @property
    def limits(self) -> Tensor | None:
        return self._by_law(lambda law: law.limits, 0.0)

    @property
    def lower(self) -> Tensor | None:
        return self._by_law(lambda law: law.lower, -math.inf)

    @property
    def assigned(self) -> tuple[int, ...]:
        pairs = zip(self.firsts, self.laws, strict=True)
        return () if self.berkson else tuple(j for j, law in pairs if law.berkson)

    @property
    def categories(self) -> dict[int, tuple[Any, ...]]:
        pairs = zip(self.firsts, self.laws, strict=True)
        return {j: law.categories[0] for j, law in pairs if law.categories}

    @property
    def binary(self) -> tuple[int, ...]:
        pairs = zip(self.firsts, self.laws, strict=True)
        return tuple(first + j for first, law in pairs for j in law.binary)

    def bounds(self, w: Tensor) -> tuple[Tensor, Tensor] | None:
        ends = [law.bounds(v) for law, v in self._pieces(w)]
        if not any(ends):
            return None
        far = torch.full_like(w, math.inf).split(self.widths, 1)
        low, high = zip(*(a or (-b, b) for a, b in zip(ends, far, strict=True)), strict=True)
        return torch.cat(low, 1), torch.cat(high, 1)

    def _distribution(self, x: Tensor) -> ErrorDistribution:
        return ErrorDistribution(self, x, has_rsample=False)

    def _entries(self, w: Tensor, x: Tensor) -> Tensor:
        def entry(law: ErrorLaw, v: Tensor, at: Tensor) -> Tensor:
            turned = law.berkson and not self.berkson  # its density is that of x given w
            total = (law(v).log_prob(at) if turned else law(at).log_prob(v))[..., None]
            return total if law.width == 1 else (total / law.width).repeat_interleave(law.width, -1)

        return self._joined(entry, w, x)

    def limits_log_prob(self, w: Tensor, x: Tensor, side: Tensor, present: Tensor) -> Tensor:
        columns = self._pieces(w, x, side, present)
        terms = (law.limits_log_prob(*own) for law, *own in columns if own[2].any())
        return sum(terms, x.new_zeros(()))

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


def _side_by_side(blocks: Sequence[Tensor]) -> Tensor:
    """Joined along their last axis, and broadcast along the others."""
    shape = torch.broadcast_shapes(*(each.shape[:-1] for each in blocks))
    return torch.cat([each.expand(*shape, -1) for each in blocks], -1)
