"""Replicates whose error is not one constant. The density is that of every single reading."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from pyro_me.errors.arguments import as_columns
from pyro_me.errors.base import ErrorLaw, ErrorUnknowns, State
from pyro_me.errors.estimated import Estimated, reliability_penalty
from pyro_me.errors.limits import pseudo_readings
from pyro_me.errors.multivariate import normal_log_density
from pyro_me.errors.replicated import Replicated, replicated
from pyro_me.errors.skewed import LOG_ROOT_TWO_PI, ErrorForm, relative_sd
from pyro_me.likelihoods.censoring import censor_like, log_normal_cdf

_OF_READINGS = "mean", "residual", "seen", "side", "bias", "vague"
_IN_UNITS = "single", "spread", "residual", "bias", "vague"


class VaryingError(ErrorUnknowns):
    """How far the `ErrorForm` of an error is from its estimate.

    Args:
        form: The estimate, flat.
        free: The positions of its entries that are learned.
        single: Each column's pooled sd of one reading, in its own units.
        spread: That of the rows' means, likewise.
        levels: The labels of the levels, if there are any.
        precision: What the replicates say of the free entries, if their rows are not the fit's.
        prefix: Of the names in the table of parameters.
        room: See `reliability_penalty`.
    """

    def __init__(
        self,
        form: list[float],
        free: list[int],
        single: list[float],
        spread: list[float],
        levels: list[str],
        precision: list[list[float]] | None,
        prefix: str = "",
        room: Sequence[Any] = (),
        **identity: Any,
    ) -> None:
        super().__init__(**identity)
        self.given: dict[str, Any] = {"form": form, "free": free}
        self.given |= {"single": single, "spread": spread}
        self.levels, self.precision, self.prefix, self.room = levels, precision, prefix, list(room)
        self.start = torch.tensor(form, dtype=torch.float64)
        self.places = torch.eye(len(form), dtype=torch.float64)[:, free]
        self.change = nn.Parameter(torch.zeros(len(free)))

    def forward(self) -> Tensor:
        """The form, flat and in float64."""
        change = self.change.double()
        return self.start.to(change) + self.places.to(change) @ change

    def _form(self, flat: Tensor) -> ErrorForm:
        return ErrorForm.of(flat, len(self.given["single"]))

    def penalty(self) -> Tensor:
        if self.precision is not None:
            change = self.change.double()
            return change @ torch.tensor(self.precision).to(change.device).double() @ change / 2
        form = self._form(self.forward())
        change = form.log_ratio - self._form(self.start).log_ratio.to(form.log_ratio)
        return form.penalty() + reliability_penalty((2 * change).exp().mean(0), self.room)

    def reported(self) -> dict[str, Tensor]:
        form, free = self._form(self.forward()), self._form(self.places.sum(1))
        noisy, found = free.log_ratio[0].nonzero()[:, 0].tolist(), {}
        for j in noisy:
            sds = self.given["single"][j] * form.log_ratio[:, j].exp()
            for k, level in enumerate(self.levels or [None]):
                found[self.label(f"{self.prefix}sd", j, level=level)] = sds[k]
            if free.growth[j]:
                slope = form.growth[j] * sds.mean() / self.given["spread"][j]
                found[self.label(f"{self.prefix}growth", j)] = slope
                found[self.label(f"{self.prefix}skewness", j)] = form.noise().skewness[j]
        for j, k in combinations(noisy, 2):
            found[self.label("correlation", j, k)] = form.root()[j] @ form.root()[k]
        return found

    def options(self) -> dict[str, Any]:
        own = {"levels": self.levels, "precision": self.precision, "prefix": self.prefix}
        return super().options() | self.given | own | {"room": self.room}


class VaryingReplicates(Estimated):
    """The law of each row's replicates, whose mean is w. It is always conformed.

    Its tensors are `form`, flat; the pooled sd of one reading, `single`; the `centre` and `spread`
    by which x is standardised; and each row's `count` of readings and `level`, one-hot. For the
    rows of the study there are also their `mean`, and for each reading, `(rows, occasions, d)`,
    its `residual` from that, whether it was `seen`, and on which `side` of a limit it lies. A row
    of limits alone is roughly a reading with a `bias`, and with a further sd that is `vague`.

    Attributes:
        unknown: The arguments of its `VaryingError`, and under `pooled` its `dof` and the
            variance of each level over it.
        raw: Whether w is yet to be compared with the study's means.
        index: The pandas index of the rows, if they had one.
        names: Those of the columns, if they had any.
        source: The study itself, from which it can be made again with its columns reordered.
    """

    additive = False
    source: Any = None
    raw = True
    index: Any = None
    names: tuple[str, ...] | None = None
    unknown: dict[str, Any]
    _own_of_means: ErrorUnknowns | None = None

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor], unknown: dict[str, Any], study: Any) -> Self:
        law = cls()._copy(unknown=unknown, _d=tensors["single"].shape[1])
        return law._holding(tensors)._from(study)

    def _holding(self, tensors: Mapping[str, Tensor]) -> Self:
        rows = max(map(len, tensors.values()))
        return self._copy(_given=dict(tensors), _rows=rows)._with()

    def _from(self, study: str | None) -> Self:
        super()._from(study)
        self._own_of_means = next(iter(self.of_means().new_unknowns()), None)
        return self

    @property
    def has_readings(self) -> bool:
        """Whether its rows are those of the study."""
        return "residual" in self._given

    def is_of(self, count: int) -> bool:
        """Whether a table of so many rows can be the one that it was estimated from."""
        return self.has_readings and self._rows == count

    def of_means(self) -> Self:
        """The law of the mean of as many readings, for rows whose single readings are unknown."""
        if not self.has_readings:
            return self
        kept = {name: v for name, v in self._given.items() if name not in _OF_READINGS}
        law = self._holding({n: v[:1] if (v == v[:1]).all() else v for n, v in kept.items()})
        own = self._own is not None and self.unknowns is self._own
        unknowns = self._own_of_means if own else self.unknowns
        changes = {"unknowns": unknowns, "_own": self._own and self._own_of_means}
        return law._copy(index=None, source=None, **changes)

    def shared(self) -> ErrorLaw | None:
        return None if (law := self.of_means()).per_row else law

    def conform(self, rows: int, d: int) -> Self:
        if self._rows not in (1, rows) and not (law := self.of_means()).per_row:
            return law.conform(rows, d)
        return super().conform(rows, d)

    def calibrated(self, w: Tensor) -> tuple[Tensor, Self]:
        """The readings count only beside the means that they gave, which may have been shifted."""
        if not (self.raw and self.has_readings):
            return w, self
        mean, size = self._given["mean"].to(w.device), self._given["spread"].to(w.device)
        shift = (w - mean).nanmedian(0).values.nan_to_num()
        rounding = 1e-3 * size + 1e-6 * (mean.abs() + w.abs())
        if (((w - mean - shift).abs() > rounding) | (mean.isnan() & ~w.isnan())).any():
            return w, self.of_means()._copy(raw=False)
        return w, self._with(centre=self._given["centre"] + shift.to(size).cpu())._copy(raw=False)

    def __getitem__(self, index: Any) -> Self:
        law = super().__getitem__(index)
        return law if law is self else law._copy(index=None, source=None)

    def using(self, unknowns: Iterable[Any] | None = None) -> Self:
        law = super().using(unknowns)
        return law._copy(_own=self._own) if unknowns is None else law

    def _new_unknowns(self, names: Sequence[str] | None) -> VaryingError:
        options = {name: value for name, value in self.unknown.items() if name != "pooled"}
        if self.has_readings:
            options["precision"] = None
        if names is None and len(single := options["single"]) > 1:
            names = self.names or [str(j) for j in range(len(single))]
        return VaryingError(**options, study=self.study, names=names)

    # As one normal error for each row, which is what moments and the classical methods take.

    @property
    def grows(self) -> bool:
        return bool(
            ErrorForm.of(self._given["form"][0], self._given["single"].shape[1]).growth.any()
        )

    def for_counts(self, share: np.ndarray) -> Self:
        """The law of means of other numbers of readings, whose covariance is `share` of one's."""
        shares = torch.tensor(share).to(self._given["share"])
        counts = {"share": shares, "count": 1 / shares.diagonal(dim1=1, dim2=2)}
        return (law := self.of_means())._holding(law._given | counts)

    def constant(self) -> ErrorLaw:
        return self if self.limits is not None else self._pooled()

    def _pooled(self) -> Replicated:
        given = {name: self._given[name].cpu().double() for name in ("level", "share")}
        single = self._given["covariance"][0].cpu().double()
        variances = given["level"] @ single.new_tensor(self.unknown["pooled"]["by level"])
        share = given["share"] * (variances[:, :, None] * variances[:, None]).sqrt()
        share = share[:1] if (share == share[:1]).all() else share
        return replicated(single.numpy(), share.numpy(), self.dof, self.index, self.names)

    @property
    def dof(self) -> float:
        """The degrees of freedom of `replicate_covariance`."""
        return self.unknown["pooled"]["dof"]

    @property
    def replicate_covariance(self) -> np.ndarray:
        """The (d, d) error covariance of a single measurement, pooled over the rows."""
        return self._pooled().replicate_covariance

    @property
    def scale(self) -> Any:
        """The sd of the error in a row's mean, pooled over the rows like it."""
        return self._pooled().scale  # type: ignore[attr-defined]

    @property
    def cov(self) -> Any:
        """Likewise its covariance, for several columns."""
        return self._pooled().cov  # type: ignore[attr-defined]

    def counts(self) -> Tensor:
        """How many readings each mean is of, `(1 or rows, d)`."""
        return self._given["count"]

    def as_additive(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return w, self._pooled().covariance(w)

    def scatter(self, w: Tensor) -> tuple[Tensor, Tensor] | None:
        if not self.has_readings or self.limits is not None:
            return None
        given, form = self._like(w)._given, self._form(w)
        count = given["seen"].sum(1)
        found = (given["residual"].square().sum(1) / (count - 1)).where(count > 1, torch.nan)
        # The square of a line in w exceeds that in x by the error's own share.
        slope, sd = form.growth / given["spread"], given["single"] * self._ratios(form)
        square = (1 + slope * (w - given["centre"])).square() - slope.square() * found / count
        return found, sd.square() * square

    @property
    def limits(self) -> Tensor | None:
        return self._given["side"].sum(1).sign() if "side" in self._given else None

    def center(self, w: Tensor) -> Tensor:
        w = as_columns(w)
        return w - self._like(w)._given.get("bias", 0.0)

    def sd(self, w: Tensor) -> Tensor:
        """At about where the reading puts x."""
        w = as_columns(w)
        law = self._like(w)
        given, pooled, centre = law._given, law._derived["sd"], law._given["centre"]
        reliability = (1 - (pooled / given["spread"]).square()).clamp(min=0.3)
        t = reliability * (law.center(w) - centre) / given["spread"]
        growth = ErrorForm.of(given["form"][0], w.shape[-1]).growth
        # A narrow proposal is the worse mistake, so the floor is higher than the law's.
        sd = pooled * (1 + growth * t).clamp(min=0.3)
        return sd.hypot(given["vague"]) if "vague" in given else sd

    def covariance(self, w: Tensor) -> Tensor:
        sd, given = self.sd(w), self._like(as_columns(w))._given
        root, share = ErrorForm.of(given["form"][0], sd.shape[1]).root(), given["share"]
        overlap = share * (given["count"][:, :, None] * given["count"][:, None]).sqrt()
        return sd[:, :, None] * (root @ root.T * overlap) * sd[:, None]

    def _derive(self) -> dict[str, Tensor]:
        given = self._given
        form = ErrorForm.of(given["form"][0], given["single"].shape[1])
        sd = given["single"] * self._ratios(form) / given["count"].sqrt()
        if not (exact := given["single"] == 0).any():
            return {"sd": sd}
        return {"sd": sd if self._floor is None else sd.where(~exact, self._floor), "exact": exact}

    def _rescale(self, factor: Any) -> dict[str, Tensor]:
        found = {n: self._given[n] * factor for n in ("single", "residual") if n in self._given}
        return found | {"covariance": self._given["covariance"] * factor**2}

    def _standardize(self, loc: Tensor, scale: Tensor) -> dict[str, Tensor]:
        given = self._given
        found = {name: given[name] / scale for name in _IN_UNITS if name in given}
        found |= {name: (given[name] - loc) / scale for name in ("centre", "mean") if name in given}
        return found | {"covariance": given["covariance"] / (scale.mT * scale)}

    def scaled(self, factor: float) -> Self:
        single = [factor * each for each in self.unknown["single"]]
        law = self._copy(unknown=self.unknown | {"single": single})
        return Estimated.scaled(law, factor)

    # The density.

    def _form(self, like: Tensor) -> ErrorForm:
        flat = self._given["form"][0] if self.unknowns is None else self.unknowns()
        return ErrorForm.of(flat.to(like), like.shape[-1])

    def _ratios(self, form: ErrorForm) -> Tensor:
        return self._given["level"].to(form.log_ratio) @ form.log_ratio.exp()

    def _noise_at(self, x: Tensor) -> tuple[ErrorForm, Tensor, Any]:
        """The form; and the sd and the law of one reading, or without readings of their mean."""
        given, form = self._given, self._form(x)
        count: Any = 1 if self.has_readings else given["count"]
        line = 1 + form.growth * (x - given["centre"]) / given["spread"]
        sd = given["single"] * self._ratios(form) / count**0.5 * relative_sd(line)
        return form, sd if self.exact is None else sd + self.exact, form.noise(count)

    def _log_prob(self, w: Tensor, x: Tensor) -> Tensor:
        return self.partial_log_prob(w, x, torch.ones_like(self._given["single"], dtype=torch.bool))

    def partial_log_prob(self, w: Tensor, x: Tensor, present: Tensor) -> Tensor:
        law = self._like(x)
        given, (form, sd, noise), exact = law._given, law._noise_at(x), law.exact
        log_sd, total = sd.log(), x.new_zeros(())
        if exact is not None:
            floor = law._derived["sd"]
            entries = -((w - x) / floor).square() / 2 - floor.log() - LOG_ROOT_TWO_PI
            total, present = entries.where(exact & present, 0.0).sum(-1), present & ~exact
        for k in range(given["seen"].shape[1] if law.has_readings else 1):
            reading = w + given["residual"][:, k] if law.has_readings else w
            seen = present & given["seen"][:, k] if law.has_readings else present
            score, log_slope = noise.score((reading - x) / sd)
            entries = log_slope - log_sd
            if (seen.sum(-1) > 1).any():
                correlation = (form.root() @ form.root().T)[None]
                total = total + normal_log_density(correlation, score, None if seen.all() else seen)
            else:
                entries = entries - score.square() / 2 - LOG_ROOT_TWO_PI
            if "side" in given:
                side = given["side"][:, k]
                entries = entries.where(side == 0, log_normal_cdf(-side * score))
            total = total + entries.where(seen, 0.0).sum(-1)
        return total

    def _log_tails(self, w: Tensor, x: Tensor, side: Tensor) -> Tensor:
        if self.has_readings or x.shape[-1] > 1:
            return super()._log_tails(w, x, side)
        _, sd, noise = self._noise_at(x)
        return log_normal_cdf(-side * noise.score((w - x) / sd)[0])

    def _readings(self, x: Tensor) -> Tensor:
        """Fresh ones, `(..., rows, occasions, d)`."""
        form, sd, noise = self._noise_at(x)
        occasions = self._given["seen"].shape[1] if self.has_readings else 1
        scores = x.new_empty(occasions, *x.shape).normal_() @ form.root().T
        sd = sd if self.exact is None else sd.where(~self.exact, self._derived["sd"])
        return (x + sd * noise.value(scores)).movedim(0, -2)

    def _draw(self, x: Tensor) -> Tensor:
        if not self.has_readings:
            return self._readings(x)[..., 0, :]
        seen = self._given["seen"] | ~self._given["seen"].any(1, keepdim=True)
        return (self._readings(x) * seen).sum(-2) / seen.sum(1)

    def redrawn(self, x: Tensor, w: Tensor) -> tuple[Tensor, Self]:
        if not self.has_readings:
            return super().redrawn(x, w)
        given, readings, changes = self._given, self._readings(x), {}
        seen = given["seen"]
        if "side" in given:
            before, side = w[:, None] + given["residual"], torch.zeros_like(readings)
            readings[seen], side[seen] = censor_like(
                readings[seen], before[seen], given["side"][seen]
            )
            changes = stand_ins(readings.where(seen, math.nan), side)
        mean = ((readings * seen).sum(1) / seen.sum(1)).where(seen.any(1), w)
        mean = mean if self.exact is None else mean.where(~self.exact, x)
        return mean, self._with(mean=mean, residual=(readings - mean[:, None]) * seen, **changes)

    def arguments(self) -> dict[str, tuple[Any, int]]:
        return {}

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        return self

    def state(self) -> State:
        saved, tensors = ErrorLaw.state(self)
        return saved | {"study": self.study, "unknown": self.unknown, "raw": self.raw}, tensors

    @classmethod
    def _restore(cls, saved: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        names = *_OF_READINGS, "form", "single", "covariance", "centre", "spread", "count", "share"
        own = {name: tensors[name] for name in (*names, "level") if name in tensors}
        own |= {"seen": own["seen"].bool()} if "seen" in own else {}
        law = cls.of(own, saved["unknown"], saved["study"])
        return law._copy(raw=saved["raw"], _floor=tensors.get("floor"))._with()

    def __repr__(self) -> str:
        found = VaryingError(**self._new_unknowns(None).options()).reported()
        shown = (f"{name.removeprefix('error.')}={v.item():.4g}" for name, v in found.items())
        return f"VaryingReplicates({', '.join(shown)})"


def stand_ins(readings: Tensor, side: Tensor) -> dict[str, Tensor]:
    """The tensors for limits among `(rows, occasions, 1)` readings, which are NaN if not taken."""
    mean, towards = readings.nanmean(1), side.sum(1)
    wholly = (towards.abs() == (~readings.isnan()).sum(1)) * towards.sign()
    bias, vague = pseudo_readings(mean, wholly)
    return {"side": side, "bias": bias, "vague": vague}
