"""A law of which some readings were never taken, or are only limits."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from pyro_me.errors.arguments import as_columns, as_tensor, lay_out, row_index
from pyro_me.errors.base import ErrorDistribution, ErrorLaw, ErrorUnknowns, State
from pyro_me.errors.correlated import Correlated
from pyro_me.errors.limits import pseudo_readings
from pyro_me.likelihoods.censoring import censor_like


class Incomplete(ErrorLaw):
    """`law` for the readings that exist. A limit has the chance of lying beyond it, and a gap none.

    Args:
        law: A conformed law.
        absent: `(rows, d)` mask.
        spread: `(1 or rows, d)`, roughly how far x lies from what stands in for an absent reading.
        limits: `(rows, 2, d)`, if there are any: the side of each, and how far it lies above what
            stands in for it. Both are 0 elsewhere.
    """

    def __init__(
        self, law: ErrorLaw, absent: Tensor, spread: Tensor, limits: Tensor | None = None
    ) -> None:
        if law.berkson or absent[:, list(law.assigned)].any():
            raise ValueError(
                'missing="model" and w_censored need a law of x, and a Berkson error has none: x '
                "is w plus the error. Give every row its set value."
            )
        self.law, self._absent, self._spread, self._limits = law, absent, spread, limits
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
    def limits(self) -> Tensor | None:
        return self.law.limits if self._limits is None else self._limits[:, 0]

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
        absent = self._absent[rows := row_index(index)]
        changes = {"_absent": absent, "_rows": len(absent)}
        if self._limits is not None:
            changes |= {"_limits": self._limits[rows], "_spread": self._spread[rows]}
        return self._around(self.law[index], **changes)

    def of_columns(self, positions: Sequence[int]) -> ErrorLaw:
        own = list(positions)
        law, absent = self.law.of_columns(own), self._absent[:, own]
        if law.berkson:  # beside other columns, and with every set value given
            return law
        limits = None if self._limits is None or law.binary else self._limits[..., own]
        spread = self._spread[: 1 if limits is None else None, own]
        return Incomplete(law, absent, spread, limits)

    def shared(self) -> ErrorLaw | None:
        return self.law.shared()

    def to(self, dtype: torch.dtype | None = None, device: Any = None) -> Self:
        moved = {"_absent": self._absent.to(device), "_spread": self._spread.to(device, dtype)}
        if self._limits is not None:
            moved["_limits"] = self._limits.to(device, dtype)
        return self._around(self.law.to(dtype, device), **moved)

    def standardized(self, loc: Any, scale: Any) -> Self:
        unit = as_tensor(scale, "scale").to(self._spread)
        changes = {"_spread": self._spread / unit}
        if self._limits is not None:
            changes["_limits"] = torch.stack([self._limits[:, 0], self._limits[:, 1] / unit], 1)
        return self._around(self.law.standardized(loc, scale), **changes)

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
        stand_in = as_columns(w) - (0.0 if self._limits is None else self._limits[:, 1].to(w))
        return self.law.center(w).where(~self._absent, stand_in)

    def scatter(self, w: Tensor) -> tuple[Tensor, Tensor] | None:
        return self.law.scatter(w)

    def redrawn(self, x: Tensor, w: Tensor) -> tuple[Tensor, Self]:
        drawn, law = self.law.redrawn(x, w)
        if self._limits is None:
            return drawn.where(~self._absent, w), self._around(law)
        side, taken = self._limits[:, 0].clone(), ~self.gaps  # type: ignore[operator]
        for j, at in enumerate(taken.T):
            drawn[at, j], side[at, j] = censor_like(drawn[at, j], w[at, j], side[at, j])
        return with_gaps(drawn.where(taken, torch.nan), law, side)  # type: ignore[return-value]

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

    @property
    def assigned(self) -> tuple[int, ...]:
        return self.law.assigned

    @property
    def categories(self) -> dict[int, tuple[Any, ...]]:
        return self.law.categories

    def bounds(self, w: Tensor) -> tuple[Tensor, Tensor] | None:
        ends, far = self.law.bounds(w), torch.full_like(w, math.inf)
        side = torch.zeros_like(w) if self._limits is None else self._limits[:, 0]
        if self._limits is not None and (exact := self.law.exact) is not None:
            low, high = ends or (-far, far)  # a limit on an exact reading is one on x
            ends = low.where(~exact | (side <= 0), w), high.where(~exact | (side >= 0), w)
        if ends is None:
            return None
        least = -far if self.lower is None else self.lower
        low = ends[0].where(~self._absent | (side > 0), least)
        return low, ends[1].where(~self._absent | (side < 0), far)

    def response_shift(self, w: Tensor, x: Tensor) -> tuple[Tensor, Tensor] | None:
        law = self.law
        if isinstance(law, Correlated):
            law = law._with(correlation=law.correlation * ~self._absent)
        return law.response_shift(w, x)

    def _distribution(self, x: Tensor) -> ErrorDistribution:
        return ErrorDistribution(self, x, has_rsample=False)

    def _log_prob(self, w: Tensor, x: Tensor) -> Tensor:
        total = self.law.partial_log_prob(w, x, ~self._absent)
        if self._limits is None:
            return total
        return total + self.law.limits_log_prob(w, x, self._limits[:, 0].to(x), ~self._absent)

    def _draw(self, x: Tensor) -> Tensor:
        return self.law(x).sample()

    def _mean(self, x: Tensor) -> Tensor:
        return self.law(x).mean

    def state(self) -> State:
        saved, tensors = self.law.state()
        own = {"absent": self._absent.cpu().clone(), "absent_spread": self._spread.cpu().clone()}
        own |= {} if self._limits is None else {"limits": self._limits.cpu().clone()}
        return {"law": "Incomplete", "of": saved}, tensors | own

    def arguments(self) -> dict[str, tuple[Any, int]]:
        return {}

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        return f"Incomplete({self.law}, absent={int(self._absent.sum())})"


def with_gaps(
    w: Tensor, law: ErrorLaw, side: Tensor | None = None, moments: Any = None
) -> tuple[Tensor, Incomplete]:
    """`(rows, d)` readings with a typical value in place of each NaN, and a law that ignores it.

    Where `side` is -1 or 1, w is a limit. `moments` are those of `pseudo_readings`.
    """
    absent = w.isnan()
    middle = w.nanmedian(0).values.nan_to_num(1.0)
    spread = (w - middle).square().nanmean(0, keepdim=True).sqrt()
    filled, spread = w.where(~absent, middle), spread.where(spread > 0, 1.0)
    if side is None:
        return filled, Incomplete(law, absent, spread)
    bias, vague = pseudo_readings(w, side, moments)
    if law.lower is not None:  # x then lies between that bound and a limit above it
        room = (filled - law.lower).where(side < 0, math.inf)
        bias, vague = bias.minimum(0.4 * room), vague.minimum(0.4 * room)
    spread = vague.hypot(law.sd(filled)).where(side != 0, spread)
    return filled, Incomplete(law, absent | (side != 0), spread, torch.stack([side, bias], 1))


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


def variances_of(w: Tensor, law: ErrorLaw) -> Tensor:
    """Those of the errors, `(1 or rows, d)`, which are infinite where there is no reading."""
    variance = law.sd(w if law.per_row or not law.additive else w[:1]).square()
    return variance if law.gaps is None else variance.masked_fill(law.gaps, math.inf)


def moments_of(
    w: Tensor, law: ErrorLaw, z: Tensor, gaps: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """What a law of x starts from: the rows' centres, error variances and z.

    Unless that law takes `gaps`, they are of the rows that have none.
    """
    if gaps:
        return law.center(w), variances_of(w, law), z
    found = law.center(w), law.sd(w).square(), z
    if law.gaps is None or not (whole := ~law.gaps.any(1)).any():
        return found
    return found[0][whole], found[1][whole], z[whole]
