"""Everything a fit consists of, for the modules that answer its methods."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.core.results import warn_if_far
from pyro_me.data import Schema, Table, place, shared_index
from pyro_me.data.formula import Formula
from pyro_me.errors import Berkson
from pyro_me.errors.base import ErrorLaw
from pyro_me.guides import AutoEncoder
from pyro_me.marginal.program import Program
from pyro_me.marginal.ragged import Ragged
from pyro_me.marginal.target import Target
from pyro_me.model.formula import FormulaModel
from pyro_me.model.regression import PLATE, RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.posterior.result import Result
from pyro_me.posterior.solution import Solution
from pyro_me.regression import frames
from pyro_me.regression.units import Units, to_numpy
from pyro_me.regression.validation import admit_new


def program_of(model: RegressionModel, rows: Rows) -> Program:
    """The model with these rows, as the engine takes it."""
    data, units = rows.arguments(), rows.units
    ragged = Ragged(units, len(data["w"]), rows.arguments_of) if units else None
    count, clusters = units.count if units else len(rows), rows.sampling_units()
    return Program(model, data, model.plate, count, ragged=ragged, clusters=clusters)


@dataclass(eq=False, kw_only=True)
class State(Result):
    """A trained regression model, with what ties it to the user's data.

    Attributes:
        schema: The names and categories of the columns.
        units: Their scalings.
        model: The model of the best restart.
        guide: Its guide.
        restarts: The models of the other restarts that did about as well.
        extent: `(2, d)`, the least and greatest w, in the user's units.
        size: The number of training rows.
        dropped: The number of incomplete rows left out.
        table: The training rows; None if the fit was saved without them.
        error: Their law in the user's units; None if it is per row and went with them.
    """

    schema: Schema
    units: Units
    model: RegressionModel
    guide: AutoEncoder
    restarts: list[RegressionModel]
    extent: np.ndarray
    size: int
    dropped: int
    table: Table | None
    error: ErrorLaw | None

    def training_data(self) -> tuple[Table, ErrorLaw]:
        """The training rows and their law, in the user's units."""
        if self.table is None or self.error is None:
            raise ValueError(
                "This needs the training rows, and the fit was saved without them. Use the "
                "original fit, or one saved with data=True."
            )
        return self.table, self.error

    @cached_property
    def rows(self) -> Rows:
        """The training rows, as the model takes them."""
        return self.units.rows(*self.training_data())

    def _solution(self) -> Solution:
        with isolated(self.seed):
            target = Target(program_of(self.model, self.rows), self.guide)
        return Solution(target, self.seed, method=self.method)

    @property
    def row_labels(self) -> Any:
        return None if self.table is None else self.table.index

    @property
    def formula(self) -> Formula | None:
        """That of a fit by `me.regress`."""
        return self.model.formula if isinstance(self.model, FormulaModel) else None

    def new_points(self, x: Any, z: Any = None, argument: str = "x") -> tuple[Any, Any]:
        """x and z as `me.fit` has them. For a formula, one frame may hold both."""
        return frames.new_points(self.formula, x, z, argument) if self.formula else (x, z)

    def new_rows(self, *by_row: str, **given: Any) -> dict[str, Any]:
        """Likewise `w`, `error`, `z` and some arguments `by_row`, for rows that have readings."""
        if self.formula is None:
            return given
        groups = self.model.groups
        if groups is None or (self.model.plate != PLATE and not groups.shared):
            by_row = tuple(name for name in by_row if name != "groups")  # none can be a known one
        return frames.new_rows(self.formula, self.error, given, by_row)

    def points(self, x: Any, z: Any = None, *, warn: bool = True) -> tuple[Tensor, Tensor]:
        """Checked true values `(m, d)` and exact covariates `(m, q)`, standardised, in float64."""
        x, z = self.new_points(x, z)
        values = self.schema.read_x(x)
        if z is not None:
            cells = self.schema.x_cells(x), self.schema.z_cells(z)
            if cells[0].rows == cells[1].rows > 1:
                shared_index(list(cells))
            z = self.schema.read_z(z, len(values))
        if warn:
            warn_if_far(values, self.extent, self.schema.w_names, "x")
        x = torch.tensor(self.units.w.forward(values), device=self.units.device)
        return x, torch.tensor(self._standard_z(z, len(x)), device=self.units.device)

    def measurements(
        self, w: Any, error: Any, z: Any, w_censored: Any = None, z_gaps: bool = False
    ) -> tuple[Tensor, Tensor, ErrorLaw]:
        """Checked new w `(m, d)`, z `(m, q)` and error law, as the model takes them.

        With `z_gaps`, z may be NaN in the columns that had gaps in training.
        """
        trained = None if self.error is None else self.error.shared()
        if error is None and trained is None:
            raise ValueError(
                "error is needed: each training row had an error of its own, so none applies to "
                "new rows. Pass error=..., as to me.fit."
            )
        values, law, z = admit_new(
            self.schema,
            w,
            trained if error is None else error,
            z,
            self.units.z.loc,
            self.model.errors or (),
            None if w_censored is None else (w_censored, self.units.w),
            z_gaps and not self.units.context,
        )
        if self.model.prior is None and not law.berkson:
            if law.exact is None or not law.exact.all():
                raise ValueError(
                    "error must be a Berkson law, as in training: this fit has no law of x with "
                    "which to undo a classical error. Use me.errors.Berkson(sd)."
                )
            law = Berkson(0.0).conform(*values.shape)
        if law.gaps is not None:
            values = np.where(law.gaps.numpy(), self.units.w.loc, values)
        warn_if_far(values, self.extent, self.schema.w_names, "w")
        w = self.units.tensor(self.units.w.forward(values))
        return w, self.units.tensor(self._standard_z(z, len(w))), self.units.law(law, w)

    def _standard_z(self, z: np.ndarray | None, m: int) -> np.ndarray:
        if z is None:
            return np.zeros((m, self.model.context))
        z = self.units.z.forward(z)
        if (bad := ~self.model.bent(torch.tensor(z).nan_to_num()).isfinite().all(1)).any():
            raise ValueError(
                f"A term of the formula is not finite in {place(bad.numpy(), None)} of z, as where "
                "it takes the logarithm of 0. Check those values."
            )
        return z

    @staticmethod
    def possible(values: Tensor) -> Tensor:
        """Results `(m, ...)` for new rows, refused if a row had no x that the model allows."""
        if values.isnan().any():
            positions = values.isnan().nonzero()[:, 0].unique()[:5].tolist()
            raise ValueError(
                f"w is impossible under this prior and error in rows {positions}: no true value "
                "could have been measured so. Check those rows, or widen the prior's support."
            )
        return values

    def response(self, values: Tensor) -> np.ndarray:
        """Values of y, or of its mean, in the user's units."""
        return self.units.y.inverse(to_numpy(values))

    def slopes(self, values: Tensor) -> np.ndarray:
        """Derivatives `(..., m, d)` in the user's units, without the last axis if d = 1."""
        return by_column(to_numpy(values) * (self.units.y.scale / self.units.w.scale))


# A `me.Fit`, which is built on the rooms that take one.
Fitted: TypeAlias = Any


def by_column(values: np.ndarray) -> np.ndarray:
    """`(..., d)` values, without the last axis if d = 1."""
    return values[..., 0] if values.shape[-1] == 1 else values
