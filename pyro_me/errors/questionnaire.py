"""A calibration study: a biased reading of everyone, beside unbiased but noisy ones of some."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_me import data
from pyro_me.core.distributions import under
from pyro_me.data.calibration import CalibrationLine
from pyro_me.data.readings import labelled, read_like
from pyro_me.errors.arguments import as_columns
from pyro_me.errors.base import ErrorDistribution, ErrorLaw, ErrorUnknowns, State
from pyro_me.errors.estimated import digest
from pyro_me.errors.replicates import FEWEST_REPEATS, read_study
from pyro_me.errors.validated import CalibrationUnknowns, Pairs, Validated, coded_z
from pyro_me.errors.varying import VaryingReplicates

# Prior sds: of the line's shifts, in sds of its residuals; and of the log of that sd, which the
# recalls bound only from above.
_SHIFT_SD, _LOG_SD = 5.0, 1.0


class QuestionnaireUnknowns(CalibrationUnknowns):
    """Those of a line that the fit's own rows show, so that the penalty is only a vague prior."""

    def penalty(self) -> Tensor:
        return ((self.shifts / _SHIFT_SD).square().sum() + (self.log_ratio / _LOG_SD).square()) / 2


class Questionnaire(Validated):
    """w = a + b x + c · z + u, times the density of each row's recalls.

    Attributes:
        recalls: Their law, which holds them. None for new rows, which have none.
    """

    additive = False
    recalls: VaryingReplicates | None = None

    @property
    def grows(self) -> bool:
        return self.recalls is not None and self.recalls.grows

    def _and(self, change: Callable[[VaryingReplicates], Any], law: Self) -> Self:
        return law if self.recalls is None else law._beside(change(self.recalls))

    def _beside(self, recalls: VaryingReplicates) -> Self:
        return self._copy(recalls=recalls, _rows=recalls.rows)

    def under(self, line: CalibrationLine, z: Mapping[str, np.ndarray]) -> Self:
        return self._and(lambda recalls: recalls, super().under(line, z))  # type: ignore[arg-type]

    def __getitem__(self, index: Any) -> Self:
        return self._and(lambda recalls: recalls[index], super().__getitem__(index))

    def to(self, dtype: torch.dtype | None = None, device: Any = None) -> Self:
        return self._and(lambda recalls: recalls.to(dtype, device), super().to(dtype, device))

    def standardized(self, loc: Any, scale: Any) -> Self:
        law = super().standardized(loc, scale)
        return self._and(lambda recalls: recalls.standardized(loc, scale), law)

    def scaled(self, factor: float) -> Self:
        if factor != 1:
            raise ValueError(
                "A calibration study's own rows fix the size of its errors, so there is no stated "
                "error to multiply. fit.parameters has their intervals."
            )
        return self

    def new_unknowns(self, names: Sequence[str] | None = None) -> list[ErrorUnknowns]:
        others = [] if self.recalls is None else self.recalls.new_unknowns(names)
        return [*super().new_unknowns(names), *others]

    def _new_unknowns(self, names: Sequence[str] | None) -> QuestionnaireUnknowns:
        return QuestionnaireUnknowns(asdict(self.line), study=self.study, names=names)

    def using(self, unknowns: Iterable[Any] | None = None) -> Self:
        given = None if unknowns is None else list(unknowns)
        if given is None and (law := super().using()) is not self:  # which unbound the recalls
            return self._and(lambda recalls: recalls.using(), law)
        return self._and(lambda recalls: recalls.using(given), super().using(given))

    def used(self) -> list[ErrorUnknowns]:
        return [*super().used(), *([] if self.recalls is None else self.recalls.used())]

    def _recalled(self, like: Tensor) -> tuple[VaryingReplicates, Tensor, Tensor]:
        """The recalls' law, their means, and which rows have any."""
        assert self.recalls is not None
        recalls = self.recalls._like(like)
        means = recalls._given["mean"]
        return recalls, means.where(~means.isnan(), recalls._given["centre"]), ~means.isnan()

    def _together(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of the reading and the recalls, weighted by precision; and its sd."""
        w = as_columns(w)
        sd = super().sd(w)
        if self.recalls is None:
            return w, sd
        recalls, means, taken = self._recalled(w)
        precision = taken / recalls.sd(means).square()
        total = precision + sd.pow(-2)
        return w + (means - w) * precision / total, total.rsqrt()

    def center(self, w: Tensor) -> Tensor:
        return self._together(w)[0]

    def sd(self, w: Tensor) -> Tensor:
        return self._together(w)[1]

    def covariance(self, w: Tensor) -> Tensor:
        return self.sd(w).square()[..., None]

    def as_additive(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return w, super().sd(w).square()[..., None]

    def _distribution(self, x: Tensor) -> dist.TorchDistribution:
        return super()._distribution(x) if self.recalls is None else ErrorDistribution(self, x)

    def _log_prob(self, w: Tensor, x: Tensor) -> Tensor:
        return self.partial_log_prob(w, x, torch.ones_like(w, dtype=torch.bool))

    def partial_log_prob(self, w: Tensor, x: Tensor, present: Tensor) -> Tensor:
        """A row without the questionnaire keeps its recalls."""
        own = Validated._distribution(self._like(x), x).log_prob(w).where(present[..., 0], 0.0)
        if self.recalls is None:
            return own
        recalls, means, taken = self._recalled(x)
        return own + recalls.partial_log_prob(means, x, taken)

    def _log_tails(self, w: Tensor, x: Tensor, side: Tensor) -> Tensor:
        return Validated._log_tails(self._copy(recalls=None), w, x, side)

    def _draw(self, x: Tensor) -> Tensor:
        return super()._distribution(x).rsample()

    def redrawn(self, x: Tensor, w: Tensor) -> tuple[Tensor, Self]:
        if self.recalls is None:
            return super().redrawn(x, w)
        recalls = self.recalls._like(x)
        return self._draw(x), self._beside(recalls.redrawn(x, recalls._given["mean"])[1])

    def state(self) -> State:
        saved, tensors = super().state()
        if self.recalls is not None:
            saved["recalls"], theirs = self.recalls.state()
            tensors |= {f"recalls.{name}": value for name, value in theirs.items()}
        return saved, tensors

    @classmethod
    def _restore(cls, saved: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        law = super()._restore(saved, tensors)
        if "recalls" not in saved:
            return law
        return law._beside(VaryingReplicates._restore(saved["recalls"], under("recalls.", tensors)))

    def __repr__(self) -> str:
        line = super().__repr__().removeprefix("Validated").removesuffix(")")
        return f"Questionnaire{line}, recalls={self.recalls})"


def from_calibration(
    questionnaire: Any,
    *recalls: Any,
    z: Any = None,
    shifts: bool = True,
    by: Any = None,
    varying: bool | None = None,
) -> tuple[Any, ErrorLaw]:
    """Learn a questionnaire's bias and error from unbiased but noisy recalls of some people.

    The questionnaire is a + b x + c · z + u, with u ~ N(0, sd²), which takes in each person's own
    bias. The recalls are replicates of x, as in `from_replicates`, and their errors are independent
    of u. A fit learns all of that along with everything else, and its x is in the recalls' units.

    Args:
        questionnaire: Everyone's reading, (n,).
        *recalls: Two or more, each (n,), with NaN where none was taken.
        z: In a model of your own, the exact covariates of the rows, for a term in them. `me.fit`
            adds the term in its z.
        shifts: For the recalls, as in `from_replicates`.
        by: Likewise.
        varying: Likewise.

    Returns:
        w, which is the questionnaire; and the law of its error, which holds the recalls.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x = rng.normal(size=2000)
        >>> first, second = np.where(np.arange(2000) < 800, rng.normal(x, 1, (2, 2000)), np.nan)
        >>> w, error = from_calibration(rng.normal(1 + 0.5 * x, 0.4), first, second)
        >>> np.round(error.line.coefficients, 1)
        array([1. , 0.5])
    """
    twice = "Give two or more recalls, each as its own argument, with NaN where none was taken"
    if len(recalls) < 2:
        raise ValueError(
            "from_calibration needs two recalls of at least some people: with one, its error "
            f"cannot be told from the spread of the true values. {twice}. For a reference that is "
            "exact, use from_validation."
        )
    cells = data.read_covariates(questionnaire, "questionnaire")
    study, given, _ = read_study(recalls, "recall", by, None, shifts, varying)
    if len(cells.columns) > 1 or study.values.shape[2] > 1:
        raise ValueError(
            "from_calibration takes one column. Call it for each, and give me.fit their errors as "
            "a list."
        )
    index, counts = data.shared_index([cells, *given]), (~np.isnan(study.values)).sum(1)[:, 0]
    if (repeats := int((counts > 1).sum())) < FEWEST_REPEATS:
        raise ValueError(
            f"Too few people have two recalls: {repeats}, and their error cannot be told from the "
            f"spread of the true values with under {FEWEST_REPEATS}. {twice}."
        )
    means, theirs = replace(study, titles=["the recalls"]).law(every_reading=True)
    assert isinstance(theirs, VaryingReplicates)
    if theirs.exact is not None:
        raise ValueError(
            "The recalls never differ within a person, so they have no error. Pass one of them as "
            "the reference of from_validation."
        )
    values, noise = read_like(cells, cells), theirs.replicate_covariance.item() / counts.clip(min=1)
    pairs = Pairs(values[:, 0], means[:, 0], True, None, cells.title(0), noise)
    columns = {} if z is None else coded_z(z, cells)[0]
    line = pairs.line(z=columns)
    law: Any = Questionnaire.of(line, digest(line.coefficients, line.sd), None, columns)
    theirs = theirs._copy(unknown=theirs.unknown | {"prefix": "recalls."}, raw=False, source=None)
    law = law._beside(theirs._from(theirs.study))
    w = labelled(values, (questionnaire,), [cells], cells, cells.index, cells.names)
    return w, law._copy(index=index, pairs=pairs if z is None else None)
