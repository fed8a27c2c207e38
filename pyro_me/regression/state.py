"""Everything a fit consists of, for the modules that answer its methods."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.core.results import FitWarning, warn_if_far
from pyro_me.data import Schema, Table, shared_index
from pyro_me.errors import Berkson
from pyro_me.errors.base import ErrorLaw
from pyro_me.guides import AutoEncoder
from pyro_me.marginal.program import Program
from pyro_me.marginal.ragged import Ragged
from pyro_me.marginal.target import Target
from pyro_me.model.regression import RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.posterior.found import Posterior
from pyro_me.posterior.methods import Request
from pyro_me.posterior.solution import Solution
from pyro_me.regression.units import Units, to_numpy
from pyro_me.regression.validation import admit_new
from pyro_me.training.encoder import trained_copy
from pyro_me.training.engine import Training
from pyro_me.training.loop import History
from pyro_me.training.plan import Plan

NO_ROWS = (
    "The fit was saved without its rows, so the guide's encoder cannot be trained, and it draws x "
    "given w alone. Use the original fit, or one saved with data=True."
)


def program_of(model: RegressionModel, rows: Rows) -> Program:
    """The model with these rows, as the engine takes it."""
    data, units = rows.arguments(), rows.units
    ragged = Ragged(units, len(data["w"]), rows.arguments_of) if units else None
    return Program(model, data, model.plate, units.count if units else len(rows), ragged=ragged)


@dataclass(eq=False)
class State:
    """A trained regression model, with what ties it to the user's data.

    Attributes:
        schema: The names and categories of the columns.
        units: Their scalings.
        model: The model of the best restart.
        guide: Its guide.
        restarts: The models of the other restarts that did about as well.
        history: How the best restart's training went.
        plan: Its steps, particles and batch size.
        seed: The seed of the fit.
        extent: `(2, d)`, the least and greatest w, in the user's units.
        size: The number of training rows.
        dropped: The number of incomplete rows left out.
        table: The training rows; None if the fit was saved without them.
        error: Their law in the user's units; None if it is per row and went with them.
        notes: What went wrong at the start of training, or with the posterior.
        method: By which the posterior is found.
        saved: The posterior, if it was found with the fit or came in its file.
    """

    schema: Schema
    units: Units
    model: RegressionModel
    guide: AutoEncoder
    restarts: list[RegressionModel]
    history: History
    plan: Plan
    seed: int
    extent: np.ndarray
    size: int
    dropped: int
    table: Table | None
    error: ErrorLaw | None
    notes: tuple[str, ...] = ()
    method: str = "auto"
    saved: Posterior | None = None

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

    @cached_property
    def solution(self) -> Solution:
        """The model on its training rows, with its posterior."""
        with isolated(self.seed):
            target = Target(program_of(self.model, self.rows), self.guide)
        solution = Solution(target, self.seed, method=self.method)
        if self.saved:
            solution.posterior = self.saved
        return solution

    @cached_property
    def encoder(self) -> AutoEncoder:
        """The guide, trained. That is done to a copy, so that no other result changes."""
        if self.guide.is_trained:
            return self.guide
        if self.table is None:
            warnings.warn(NO_ROWS, FitWarning, stacklevel=4)
            return self.guide
        with isolated(self.seed):
            return trained_copy(self.solution.target)

    @property
    def posterior(self) -> Posterior:
        """That of the parameters. It raises a `ValueError` where there can be none."""
        return self.saved or self.solution.posterior

    @property
    def deviations(self) -> Tensor:
        """Posterior draws of `learned(model)`, less their estimates: `(draws, size)`, float64."""
        return self.posterior.deviations

    def settle(self, request: Request, run: Training) -> None:
        """Find the posterior after this run, and move the estimates to its centre."""
        self.solution = Solution(run.target, self.seed)
        self.notes += tuple(self.solution.settle(request, replace(run, history=self.history)))
        self.method, self.saved = self.solution.method, self.solution.settled

    def points(self, x: Any, z: Any = None, *, warn: bool = True) -> tuple[Tensor, Tensor]:
        """Checked true values `(m, d)` and exact covariates `(m, q)`, standardised, in float64."""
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

    def measurements(self, w: Any, error: Any, z: Any) -> tuple[Tensor, Tensor, ErrorLaw]:
        """Checked new w `(m, d)`, z `(m, q)` and error law, as the model takes them."""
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
        )
        if self.model.prior is None and not law.berkson:
            if law.exact is None or not law.exact.all():
                raise ValueError(
                    "error must be a Berkson law, as in training: this fit has no law of x with "
                    "which to undo a classical error. Use me.errors.Berkson(sd)."
                )
            law = Berkson(0.0).conform(*values.shape)
        if law.absent is not None:
            values = np.where(law.absent.numpy(), self.units.w.loc, values)
        warn_if_far(values, self.extent, self.schema.w_names, "w")
        w = self.units.tensor(self.units.w.forward(values))
        return w, self.units.tensor(self._standard_z(z, len(w))), self.units.law(law, w)

    def _standard_z(self, z: np.ndarray | None, m: int) -> np.ndarray:
        return np.zeros((m, self.model.context)) if z is None else self.units.z.forward(z)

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

    def coefficients(self, values: Tensor) -> np.ndarray:
        """z's coefficients `(..., q)`, or their sds, in the user's units."""
        return to_numpy(values) * (self.units.y.scale / self.units.z.scale[: values.shape[-1]])


# A `me.Fit`, which is built on the rooms that take one.
Fitted: TypeAlias = Any


def by_column(values: np.ndarray) -> np.ndarray:
    """`(..., d)` values, without the last axis if d = 1."""
    return values[..., 0] if values.shape[-1] == 1 else values
