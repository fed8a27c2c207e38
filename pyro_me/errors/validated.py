"""The error of an instrument that was compared with a reference, and may be biased."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from pyro_me import data
from pyro_me.core.results import FitWarning
from pyro_me.data import Schema
from pyro_me.data.calibration import PAIRS_A_TERM, CalibrationLine, calibration_line
from pyro_me.data.coding import encode, find_terms
from pyro_me.data.quantities import name_of
from pyro_me.data.readings import labelled, read_like
from pyro_me.errors.base import ErrorLaw, ErrorUnknowns, State
from pyro_me.errors.by_column import ByColumn
from pyro_me.errors.estimated import Estimated, digest
from pyro_me.errors.independent import Normal
from pyro_me.errors.returned import Returned


class CalibrationUnknowns(ErrorUnknowns):
    """How far the line and its sd are from those of the study, whose likelihood is the penalty.

    The prior is flat in the coefficients and in log sd.

    Attributes:
        shifts: Of the line's level, and of its slopes on the standardised x and terms, in sds.
        log_ratio: Of the sd to the study's.
    """

    def __init__(self, line: dict[str, Any], **identity: Any) -> None:
        super().__init__(**identity)
        self.line = CalibrationLine(**line)
        self.shifts = nn.Parameter(torch.zeros(len(self.line.coefficients)))
        self.log_ratio = nn.Parameter(torch.zeros(()))

    def forward(self, x: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
        """The shift of a reading in sds, and the ratio of its sd, at standardised values."""
        shifts = self.shifts.to(x)
        level = shifts[0] + (terms * shifts[2:]).sum(-1, keepdim=True)
        return level + shifts[1] * x, self.log_ratio.to(x).exp()

    def penalty(self) -> Tensor:
        line, shifts, log_ratio = self.line, self.shifts.double(), self.log_ratio.double()
        correlation = torch.tensor(line.correlation, dtype=shifts.dtype, device=shifts.device)
        misfit = shifts[0].square() + shifts[1:] @ correlation @ shifts[1:]
        squares = line.pairs * misfit + line.pairs - len(line.coefficients)
        return line.pairs * log_ratio + squares * (-2 * log_ratio).exp() / 2

    def reported(self) -> dict[str, Tensor]:
        line = self.line
        shifts = self.shifts.double() * math.copysign(line.sd, line.coefficients[1])
        slopes = [shifts[1 + j] / spread for j, spread in enumerate(line.spread)]
        level = shifts[0] - sum(b * at for b, at in zip(slopes, line.centre, strict=True))
        names = ["intercept", "slope", *(f"effect[{term}]" for term in line.terms)]
        rows = zip(names, line.coefficients, [level, *slopes], strict=True)
        found = {name: estimate + change for name, estimate, change in rows}
        found["sd"] = line.sd * self.log_ratio.double().exp()
        return {self.label(name): value for name, value in found.items()}

    def options(self) -> dict[str, Any]:
        return super().options() | {"line": asdict(self.line)}


class Pairs(NamedTuple):
    """A study as it was given, from which `me.fit` adds the terms in its z.

    Attributes:
        w: The readings.
        x: Their references. Either may be NaN.
        internal: Whether these are the rows of the main study.
        z: The covariates of an external study, as given; or None.
        title: How messages name the readings.
        noise: The variance of each reference's own error, if it has one.
    """

    w: np.ndarray
    x: np.ndarray
    internal: bool
    z: Any
    title: str
    noise: np.ndarray | None = None

    def line(
        self, rows: Any = slice(None), z: dict[str, np.ndarray] | None = None
    ) -> CalibrationLine:
        """That of these rows, whose columns z has. A term that is left out is warned of."""
        w, x, z = self.w[rows], self.x[rows], z or {}
        both = ~(np.isnan(w) | np.isnan(x))
        noise = 0.0 if self.noise is None or not both.any() else self.noise[rows][both].mean()
        columns = {name: values[both] for name, values in z.items()}
        line = calibration_line(w[both], x[both], columns, self.title, noise)
        if unseen := [name for name in z if name not in line.terms]:
            warnings.warn(
                f"The {line.pairs:,} validated rows cannot show whether the bias of {self.title} "
                f"depends on {data.listed(unseen)}, so it is assumed not to. To learn that, "
                f"validate at least {PAIRS_A_TERM * (2 + len(z))} rows, among which z varies.",
                FitWarning,
                stacklevel=2,
            )
        return line


class Validated(Estimated, Normal):
    """w = a + b x + c · z + u for one column. It is always conformed.

    A model sees `calibrated` readings, (w - a - c · z) / b under the study's line, whose error is
    about classical, with the sd `scale`. That is 0 in a row that holds its reference.

    Attributes:
        line: The study's.
        raw: Whether it still describes readings in the instrument's units.
        pairs: The study itself, if the terms in z are yet to be chosen.
        index: The pandas index of the rows, if they had one.
        returned: The w of an internal study, whichever of its rows the law describes.
    """

    _axes: ClassVar[dict[str, int]] = {"sd": 1, "centre": 1, "spread": 1, "terms": 1}
    line: CalibrationLine
    raw = True
    pairs: Pairs | None = None
    index: Any = None
    returned: Returned | None = None

    @classmethod
    def of(
        cls, line: CalibrationLine, study: Any, exact: Any, z: Mapping[str, np.ndarray]
    ) -> "Validated":
        """For rows with this mask of references, or None, and with these columns of z."""
        columns = [z[name] for name in line.terms if z]
        terms = np.column_stack(columns) if columns else np.array([line.centre[1:]])
        given = {
            "sd": np.where(
                False if exact is None else exact, 0, line.sd / abs(line.coefficients[1])
            ),
            "centre": line.centre[0],
            "spread": line.spread[0],
        }
        tensors = {k: torch.tensor(v, dtype=torch.float64).view(-1, 1) for k, v in given.items()}
        tensors["terms"] = torch.from_numpy((terms - line.centre[1:]) / line.spread[1:])
        rows = max(map(len, tensors.values()))
        saved = {"d": 1, "rows": rows, "line": asdict(line), "raw": True, "study": study}
        return cls._restore(saved, tensors)

    def given(
        self,
        pairs: Pairs | None,
        z: np.ndarray,
        schema: Schema,
        kept: np.ndarray,
        first: Any = None,
    ) -> "Validated":
        """The law of a fit's rows `kept`, with a term in their z if `pairs` can show one.

        If they repeat their subjects' readings, only the `first` of each counts.
        """
        line, columns = self.line, dict(zip(schema.z_names, z.T, strict=True))
        if lacking := [name for name in line.terms if name not in columns]:
            raise ValueError(
                f"error has terms in {data.listed(lacking)}, which z lacks. Give me.fit the z that "
                "from_validation was given."
            )
        if pairs and pairs.internal and first is not None:
            line = pairs.line(kept[first], {name: z[first] for name, z in columns.items()})
        elif first is not None and self._counts_repeats(first):
            raise ValueError(
                "error counts every row of a validated subject as a pair. Call from_validation "
                "without z, and me.fit adds its z and counts each subject once."
            )
        elif pairs and columns and pairs.internal:
            line = pairs.line(kept, columns)
        elif pairs and pairs.z is not None:
            theirs = schema.read_z(pairs.z, len(pairs.w))
            line = pairs.line(z=dict(zip(schema.z_names, theirs.T, strict=True)))
        return self.under(line, columns)

    def _counts_repeats(self, first: np.ndarray) -> bool:
        exact = self.exact
        if exact is None or not self.per_row:
            return False
        return bool(exact[first].sum() < self.line.pairs == exact.sum())

    def under(self, line: CalibrationLine, z: Mapping[str, np.ndarray]) -> "Validated":
        """The same rows, whose columns z has, under another line of the same study."""
        exact = None if self.exact is None else self.exact.numpy()
        return self.of(line, self.study, exact, z)._copy(returned=self.returned)

    def shared(self) -> "Validated":
        return self.of(self.line, self.study, None, {})._copy(returned=self.returned)

    def for_new(self, w: data.Cells) -> "Validated":
        """The law of new rows, which may be those of the study with their references in place."""
        exact = None if self.per_row or not self.returned else self.returned.references_in(w)
        return self if exact is None else self.of(self.line, self.study, exact, {})

    def __getitem__(self, index: Any) -> Self:
        law = super().__getitem__(index)
        if law is self or self.pairs is None:
            return law
        return law._copy(index=None, pairs=None if self.pairs.internal else self.pairs)

    def calibrated(self, w: Tensor) -> tuple[Tensor, Self]:
        if not self.raw:
            return w, self
        line, terms = self.line, self._given["terms"].to(w.device, torch.float64)
        z = terms * terms.new_tensor(line.spread[1:]) + terms.new_tensor(line.centre[1:])
        level = line.coefficients[0] + z @ terms.new_tensor(line.coefficients[2:])[:, None]
        values = ((w - level) / line.coefficients[1]).to(w)
        return values if self.exact is None else values.where(~self.exact, w), self._copy(raw=False)

    def limits_log_prob(self, w: Tensor, x: Tensor, side: Tensor, present: Tensor) -> Tensor:
        if self.line.coefficients[1] < 0:
            raise ValueError(
                "w_censored needs an instrument that reads higher where x is higher, and this one "
                "reads lower. Change the sign of its readings, and the sides of their limits."
            )
        return super().limits_log_prob(w, x, side, present)

    def scaled(self, factor: float) -> Self:
        law = super().scaled(factor)
        return law._copy(line=replace(self.line, sd=factor * self.line.sd))._from(law.study)

    def arguments(self) -> dict[str, tuple[Any, int]]:
        return {}

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        return self

    def state(self) -> State:
        saved, tensors = super().state()
        if self.returned and self.per_row:  # a file without the rows must not hold them here
            tensors["returned"] = torch.tensor(self.returned.values)
            tensors["is_reference"] = torch.tensor(self.returned.is_reference)
        return saved | {"line": asdict(self.line), "raw": self.raw}, tensors

    def __repr__(self) -> str:
        (a, b, *_), line = self.line.coefficients, self.line
        return f"Validated(intercept={a:.4g}, slope={b:.4g}, sd={line.sd:.4g}, pairs={line.pairs})"

    @classmethod
    def _restore(cls, saved: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        own = {"line": CalibrationLine(**saved["line"]), "raw": saved["raw"]}
        if "returned" in tensors:
            own["returned"] = Returned(tensors["returned"].numpy(), tensors["is_reference"].numpy())
        return super()._restore(saved, tensors)._copy(**own)._from(saved["study"])

    def _new_unknowns(self, names: Sequence[str] | None) -> CalibrationUnknowns:
        return CalibrationUnknowns(asdict(self.line), study=self.study, names=names)

    def _standardize(self, loc: Tensor, scale: Tensor) -> dict[str, Tensor]:
        centre, spread = self._given["centre"], self._given["spread"]
        return self._rescale(1 / scale) | {
            "centre": (centre - loc) / scale,
            "spread": spread / scale,
        }

    def _distribution(self, x: Tensor) -> dist.TorchDistribution:
        given, sd, loc = self._given, self._derived["sd"], x
        if self.unknowns is not None:
            shift, ratio = self.unknowns((x - given["centre"]) / given["spread"], given["terms"])
            loc, sd = x + given["sd"] * shift, sd + given["sd"] * (ratio - 1)
        return dist.Independent(dist.Normal(loc, sd, validate_args=False), 1, False)


def coded_z(z: Any, cells: data.Cells) -> tuple[dict[str, np.ndarray], Schema]:
    """The columns that the z of some readings becomes, and what reads another study's alike."""
    data.shared_index([cells, given := data.read_cells(z, "z")])
    given.require_complete("Fill them in.")
    units = tuple(map(name_of, given.units))
    schema = Schema((), terms=find_terms(given), z_named=bool(given.names), z_units=units)
    return _coded(z, schema, "z", cells.rows), schema


def _coded(z: Any, schema: Schema, argument: str, rows: int) -> dict[str, np.ndarray]:
    cells = schema.z_cells(z)
    if cells.rows != rows:
        raise ValueError(
            f"{argument} has {cells.rows:,} rows for {rows:,} readings. Give one each."
        )
    cells.require_complete("Fill them in.")
    return dict(zip(schema.z_names, encode(cells, schema.terms).T, strict=True))


def from_validation(
    w: Any, reference: Any = None, *, external: Any = None, z: Any = None
) -> tuple[Any, ErrorLaw]:
    """Learn an instrument's bias and error from rows in which the truth was measured too.

    The law is w = a + b x + c · z + u, with u ~ N(0, sd²). A fit learns a, b, c and the sd along
    with everything else, and its x is in the units of the reference, which is taken to be exact.
    Each column of w has a line of its own, and their errors are independent.

    Args:
        w: The readings, (n,) or (n, d).
        reference: For an internal study, the true values, shaped like w, with NaN where they were
            not measured. `me.fit` adds the term in its z.
        external: For a study of other rows, their `(w, reference)`; or `(w, reference, z)` for a
            term in z.
        z: In a model of your own, the exact covariates of w's rows, for a term in them.

    Returns:
        w, with the reference in its place where there is one; and the law of its error.

    Example:
        >>> reference = [1.0, 2.0, 3.0, 4.0, 5.0, None]
        >>> w, error = from_validation([12.0, 14.5, 15.5, 18.0, 20.0, 17.0], reference)
        >>> w
        array([ 1.,  2.,  3.,  4.,  5., 17.])
        >>> error
        Validated(intercept=10.15, slope=1.95, sd=0.3979, pairs=5)
    """
    if (reference is None) == (external is None):
        raise ValueError(
            "from_validation takes one study: reference for rows of w that were validated, or "
            "external=(w2, x2) for other rows. Give one of the two."
        )
    if external is not None and not (
        isinstance(external, tuple | list) and len(external) in (2, 3)
    ):
        raise TypeError("external must be the other study's (w, reference) or (w, reference, z).")
    cells, internal = data.read_covariates(w, "w"), external is None
    names = ("w", "reference") if internal else ("external's w", "external's reference")
    study = [
        data.read_covariates(*each) for each in zip(external or (w, reference), names, strict=False)
    ]
    index = data.shared_index(study)
    values, theirs = read_like(cells, cells), read_like(study[0], cells)
    truth = read_like(study[1], cells, convert=False)  # x is in the reference's own unit
    their_z = z if internal else (*(external or ()), None)[2]
    columns, their_columns = dict[str, np.ndarray](), dict[str, np.ndarray]()
    if z is not None:
        if their_z is None:
            raise ValueError("A term in z needs the study's z too: pass external=(w2, x2, z2).")
        columns, schema = coded_z(z, cells)
        their_columns = _coded(their_z, schema, "external's z", len(theirs))
    laws = []
    for j in range(values.shape[1]):
        pairs = Pairs(theirs[:, j], truth[:, j], internal, their_z, cells.title(j))
        line, exact = pairs.line(z=their_columns), ~np.isnan(pairs.x) if internal else None
        law = Validated.of(line, digest(line.coefficients, line.sd), exact, columns)
        if exact is not None:
            values[exact, j] = pairs.x[exact]
            law = law._copy(index=index, returned=Returned(values[:, j].copy(), exact, index))
        laws.append(law._copy(pairs=pairs if z is None else None))
    labels = labelled(values, (w,), [cells], cells, cells.index, cells.names)
    return labels, laws[0] if len(laws) == 1 else ByColumn(laws, cells.names)
