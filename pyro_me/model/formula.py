"""The model that `me.regress` writes: terms whose inputs are expressions in x and z.

The expressions here are in standard units, and name columns by position, as `x0` and `z3`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pyro_me.data import expressions
from pyro_me.data.expressions import Expression
from pyro_me.data.formula import Formula
from pyro_me.errors.base import ErrorLaw
from pyro_me.likelihoods import Likelihood
from pyro_me.model.regression import RegressionModel
from pyro_me.model.terms import ModelTerm
from pyro_me.priors import Prior

LINE, CURVE, MONOTONE, OFFSET = "line", "curve", "monotone", "offset"


def values_of(columns: Sequence[Expression], x: Tensor, z: Tensor) -> Tensor:
    """The expressions side by side."""

    def column(name: str) -> Tensor:
        return (x if name[0] == "x" else z)[..., int(name[1:])]

    found = [expressions.evaluate(each, column) for each in columns]
    found = [each if isinstance(each, Tensor) else z.new_full(z.shape[:-1], each) for each in found]
    return torch.stack(torch.broadcast_tensors(*found), -1)


@dataclass(frozen=True, eq=False)
class FormulaTerm(ModelTerm):
    """A function of some expressions.

    Attributes:
        kind: `LINE`, `CURVE`, `MONOTONE` or `OFFSET`.
        label: How the formula writes it.
        columns: Its inputs.
        factor: What it is multiplied by, such as the indicator of a level.
    """

    kind: str = LINE
    label: str = ""
    columns: tuple[Expression, ...] = ()
    factor: Expression | None = None

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return expressions.variables(*self.columns, self.factor or 1.0)

    @cached_property
    def restricted(self) -> bool:
        """Whether some x has no value under it."""
        risks = (each for column in self.columns for _, each in expressions.restrictions(column))
        return any(name[0] == "x" for name in expressions.variables(*risks))

    @cached_property
    def _whole(self) -> str | None:
        """`x` or `z`, if the inputs are the first columns of that as they are."""
        size = range(len(self.columns))
        return next((s for s in "xz" if self.columns == tuple(f"{s}{j}" for j in size)), None)

    def uses(self, d: int, q: int) -> set[int]:
        return {int(name[1:]) + d * (name[0] == "z") for name in self._names}

    def inputs(self, x: Tensor, z: Tensor) -> Tensor:
        if self._whole:
            return (x if self._whole == "x" else z)[..., : len(self.columns)]
        found = values_of(self.columns, x, z)
        if self.restricted and x.requires_grad:  # no gradient may come back through a NaN
            x = x.where(found.isfinite().all(-1, keepdim=True), x.detach())
            return values_of(self.columns, x, z)
        return found

    def multiplier(self, x: Tensor, z: Tensor) -> Tensor | float:
        return 1.0 if self.factor is None else values_of([self.factor], x, z)[..., 0]

    def value(self, function: nn.Module, x: Tensor, z: Tensor) -> Tensor:
        inputs = self.inputs(x, z)
        if self.restricted:
            defined = inputs.isfinite().all(-1)
            inputs = inputs.where(defined[..., None], 0.0)
        found = function(inputs.reshape(-1, inputs.shape[-1])).reshape(inputs.shape[:-1])
        found = found if self.factor is None else found * self.multiplier(x, z)
        return found.where(defined, torch.nan) if self.restricted else found


class Bend(NamedTuple):
    """The columns √((v - knot)² + width²) - level of an `expression` v, each times a `factor`.

    With v itself they span smooth curves that are straight beyond the outer knots.
    """

    expression: Expression
    knots: tuple[float, ...]
    width: float
    levels: tuple[float, ...]
    factor: Expression | None = None

    def values(self, z: Tensor) -> Tensor:
        gaps = values_of([self.expression], z, z) - z.new_tensor(self.knots)
        found = (gaps.square() + self.width**2).sqrt() - z.new_tensor(self.levels)
        return found if self.factor is None else found * values_of([self.factor], z, z)


@dataclass(frozen=True, eq=False)
class Design:
    """A formula, laid out for the columns and the units of one table.

    Attributes:
        terms: Those of the predictor.
        derived: What the law of x is given besides z: the exact terms that are not its columns.
        bends: And what stands there for the curves in exact variables.
        lower: The least value of each column of x, or None for one that has no bound.
        rigid: Whether it has no curve.
        straight: Whether it is a line in x besides.
        names: The source and the name of each coefficient, after the intercept.
        matrix: From the lines' weights, and then 1, to the intercept and those coefficients.
    """

    terms: tuple[FormulaTerm, ...]
    derived: tuple[Expression, ...]
    bends: tuple[Bend, ...]
    lower: tuple[float | None, ...]
    rigid: bool
    straight: bool
    names: tuple[tuple[str, str], ...]
    matrix: tuple[tuple[float, ...], ...]

    def bent(self, z: Tensor) -> Tensor:
        """The further columns that the law of x is given, and then z, which may have more."""
        derived = [values_of(self.derived, z, z)] if self.derived else []
        further = [*derived, *(bend.values(z) for bend in self.bends)]
        return torch.cat([*further, z], -1) if further else z

    def to_json(self) -> dict[str, Any]:
        """A dict that `json.dumps` accepts."""
        return asdict(self)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Design":
        """The inverse of `to_json`."""

        def tupled(fields: Mapping[str, Any]) -> dict[str, Any]:
            return {name: expressions.from_json(value) for name, value in fields.items()}

        fields = tupled(saved)
        fields["terms"] = tuple(FormulaTerm(**tupled(each)) for each in fields["terms"])
        fields["bends"] = tuple(Bend(*each) for each in fields["bends"])
        return cls(**fields)


class FormulaModel(RegressionModel):
    """A `RegressionModel` with the terms of a formula. Its law of x follows the exact ones.

    Args:
        formula: What was asked for.
        design: Its terms in standard units.
        functions: That of each term.
        prior: As for `RegressionModel`, as are the rest.
    """

    terms: tuple[FormulaTerm, ...]

    def __init__(
        self,
        formula: Formula,
        design: Design,
        functions: Sequence[nn.Module],
        prior: Prior | None,
        likelihood: Likelihood,
        context: int,
        known: tuple[str, ...],
    ) -> None:
        terms: dict[ModelTerm, nn.Module] = dict(zip(design.terms, functions, strict=True))
        super().__init__(terms, prior, likelihood, context, known=known)
        self.formula, self.design = formula, design

    def lay_out(self, design: Design) -> None:
        """Take the same terms in other units."""
        self.design, self.terms = design, design.terms

    def extra_repr(self) -> str:
        return self.formula.text

    @property
    def is_line(self) -> bool:
        return self.design.straight

    @property
    def is_rigid(self) -> bool:
        return self.design.rigid

    @property
    def is_restricted(self) -> bool:
        return any(term.restricted for term in self.terms)

    def bent(self, context: Tensor) -> Tensor:
        return self.design.bent(context)

    def grid(self, fineness: int, w: Tensor, y: Tensor, *, error: ErrorLaw, **rest: Any) -> Any:
        plain = self.terms[0].columns == ("x0",)
        return super().grid(fineness, w, y, error=error, **rest) if plain else None

    def lower(self, d: int) -> Tensor | None:
        if all(each is None for each in self.design.lower):
            return None
        lower = [-torch.inf if each is None else each for each in self.design.lower]
        return torch.tensor(lower, dtype=torch.float64)

    def slopes(self, term: Any) -> Tensor | None:
        if not (term.kind == LINE and term.noisy):
            return None
        return self.functions[term].weights[: len(term.columns)]
