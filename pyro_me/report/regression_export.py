"""`fit.to_arviz()`: draws from a regression, in the user's names and units."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.guides.sites import Values
from pyro_me.model.covariates import joined
from pyro_me.posterior.draws import Draws
from pyro_me.regression import categories, curves, parameters
from pyro_me.regression.state import State, by_column
from pyro_me.regression.units import to_numpy
from pyro_me.report.converter import ROW, Variable, storable
from pyro_me.report.export import Export, Options

POINT, COVARIATE, TERM, LEVEL = "point", "covariate", "term", "level"


def _default_grid(state: State) -> np.ndarray:
    """A line, a square, or beyond two covariates a line along each through the mean."""
    d = state.extent.shape[1]
    lines = np.linspace(state.extent[0], state.extent[1], {1: 50, 2: 15}.get(d, 20))
    if d == 2:
        return np.stack(np.meshgrid(*lines.T, indexing="ij"), -1).reshape(-1, 2)
    return np.concatenate([np.where(axis, lines, state.units.w.loc) for axis in np.eye(d)])


def _over_covariates(name: str, dims: tuple[str, ...], values: np.ndarray) -> Variable:
    """`(..., d)` values, whose last axis is dropped if d = 1."""
    return Variable(name, (*dims, COVARIATE) if values.shape[-1] > 1 else dims, by_column(values))


@torch.no_grad()
def _parameters(state: State, x: Tensor, z: Tensor, draws: Draws) -> list[Variable]:
    model, d, deviations = state.model, x.shape[1], draws.deviations
    if model.further is not None:
        chances = torch.cat([*categories.pieces(state, x, z, deviations)], 1)
        return [Variable("curve", (POINT, LEVEL), to_numpy(chances))]
    pieces = zip(x.split(2048), z.split(2048), strict=True)
    eta = torch.cat([curves.link_draws(model, deviations, *at) for at in pieces], 1)
    variables = [Variable("curve", (POINT,), state.response(model.likelihood.mean(eta)))]
    named, sources = parameters.draws(state, deviations), [key[0] for key in parameters.keys(state)]
    own = [name for source, name in parameters.keys(state) if source == parameters.W]
    if model.is_line and own == list(state.schema.w_names):
        slopes = named[:, np.equal(sources, parameters.W)]
        variables.append(_over_covariates("slope", (), slopes))
    # The first point is the mean of w, where `fit.sigma` is taken.
    at = torch.cat([x.new_zeros(1, d), x]).to(model.offset)
    if model.likelihood.sigma(at) is not None:
        drawn: list[Any] = [model.likelihood.sigma(at) for _ in draws]
        sigma = to_numpy(torch.stack(drawn)) * state.units.y.scale
        variables.append(Variable("sigma", (), sigma[:, 0]))
        if np.ptp(sigma, axis=1).any():
            variables.append(Variable("sigma_at", (POINT,), sigma[:, 1:]))
    if model.effects is not None:
        variables.append(
            Variable("coefficients", (TERM,), named[:, np.equal(sources, parameters.Z)])
        )
    return variables


def _named(state: State, draws: Draws) -> list[Variable]:
    """The rows of `Fit.parameters`, but for sigma, which is there already."""
    columns = zip(parameters.names(state), parameters.draws(state, draws.deviations).T, strict=True)
    is_sigma = (key == (parameters.NOISE, "sigma") for key in parameters.keys(state))
    return [Variable(name, (), values) for name, values in columns if not next(is_sigma)]


def _constants(state: State, kept: np.ndarray, grid: np.ndarray) -> list[Variable]:
    table, law = state.training_data()
    names = *state.schema.w_names, *state.schema.z_names
    law, w = law[torch.tensor(kept)], torch.tensor(table.w[kept])
    sd = law.sd(w).index_fill(1, torch.tensor(law.binary, dtype=torch.long), torch.nan)
    if law.absent is not None:
        w, sd = w.masked_fill(law.gaps, torch.nan), sd.masked_fill(law.absent, torch.nan)  # type: ignore[arg-type]
    z = table.z if table.z_absent is None else np.where(table.z_absent, np.nan, table.z)
    columns, more = np.concatenate([w.numpy(), z[kept]], 1).T, list[Variable]()
    if law.limits is not None:
        more.append(_over_covariates("w_censored", (ROW,), to_numpy(law.limits).copy()))
    if table.weights is not None:
        more.append(Variable("weights", (ROW,), table.weights[kept]))
    return [
        *(Variable(name, (ROW,), column) for name, column in zip(names, columns, strict=True)),
        _over_covariates("error_sd", (ROW,), to_numpy(sd).copy()),
        *(Variable(name, (ROW,), values[kept]) for name, values in table.known.items()),
        *(
            Variable(name, (ROW,), storable(design.labels[design.codes[kept]]))
            for name, design in (
                ("subjects", table.subjects),
                ("groups", table.groups or table.clusters),
            )
            if design
        ),
        *more,
        _over_covariates("grid", (POINT,), grid),
    ]


def _measures(state: State, kept: np.ndarray, drawn: dict[str, Tensor]) -> dict[str, np.ndarray]:
    """The log densities per unit of the user's y and w, and the effective sample sizes."""
    table, units = state.training_data()[0], state.units
    known, own = table.known, table.take(kept)

    def total(values: Any) -> Any:
        return np.bincount(own.units.codes, values * np.ones(len(kept))) if own.units else values

    # A censored row has a probability, which no unit changes.
    is_density = known["censored"][kept] == 0 if "censored" in known else True
    measures = {
        "log_likelihood": to_numpy(drawn["log_likelihood"])
        - total(is_density * np.log(units.y.scale)),
        "ess": to_numpy(drawn["ess"]),
    }
    if state.model.prior is not None:
        of_w = units.log_scale_of(state.rows.error[torch.tensor(kept)])
        repeats = np.bincount(own.subjects.codes)[own.subjects.codes] if own.subjects else 1
        measures["log_density_w"] = to_numpy(drawn["log_density_w"]) - total(of_w / repeats)
    return measures


class FitExport(Export):
    """See `Fit.to_arviz`."""

    response = ("y",)

    def __init__(self, state: State, options: Options, grid: Any) -> None:
        self.state, (self.table, self.law) = state, state.training_data()
        unit = "group" if self.table.groups else "subject" if self.table.subjects else ROW
        super().__init__(state.solution, options, self.table.count, state.rows.units, unit)
        self.name = state.schema.y_name
        grid, z = state.new_points(grid, None, "grid") if grid is not None else (None, None)
        grid = _default_grid(state) if grid is None else state.schema.read_x(grid, "grid").copy()
        if not len(grid):
            raise ValueError("grid has no points. Give at least one, or leave grid out.")
        self.require_room(per_row=grid.shape[1] + 1, besides=2 * len(grid))
        self.grid, self.points = grid, state.points(grid, z)

    def posterior(self, draws: Draws, found: dict[str, Values]) -> list[Variable]:
        state, table = self.state, self.table
        x = state.units.w.inverse(to_numpy(joined(found["local"])))
        if table.subjects and (subjects := state.rows.of_units(torch.tensor(self.kept)).subjects):
            x = x[:, np.asarray(subjects)]
        if (exact := self.law[torch.tensor(self.rows)].exact) is not None:
            x = np.where(exact.numpy(), table.w[self.rows], x)
        shared = _parameters(state, *self.points, draws)
        return [*shared, _over_covariates("x", (ROW,), x), *_named(state, draws)]

    def responses(self, found: dict[str, Values]) -> tuple[list[Variable], list[Variable]]:
        # ArviZ tells counts from measurements by their type.
        kind = (
            float if self.state.model.likelihood.response in ("real", "positive", "time") else int
        )
        y = Variable(self.name, (ROW,), self.table.y[self.rows].astype(kind))
        return [y._replace(values=self.state.response(found["predictive"]["y"]).astype(kind))], [y]

    def constants(self, found: dict[str, Values]) -> list[Variable]:
        return _constants(self.state, self.rows, self.grid)

    def coords(self) -> dict[str, Any]:
        table, schema = self.table, self.state.schema
        terms = list(parameters.exact_terms(self.state))
        coords = {ROW: table.index[self.rows], COVARIATE: schema.w_names, TERM: terms}
        if table.units:
            coords[self.unit] = table.units.labels[self.kept]
        if self.grid.shape[1] == 1:
            coords[POINT] = self.grid[:, 0]
        if schema.y_levels:
            coords[LEVEL] = [str(level) for level in schema.y_levels]
        return coords

    def measures(self, drawn: Values) -> dict[str, np.ndarray]:
        return _measures(self.state, self.rows, drawn)
