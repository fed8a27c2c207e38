"""A fit's variables by name, noisy or exact, as columns of x and z side by side."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.results import warn_if_far
from pyro_me.data import choose, read_cells
from pyro_me.data.binary import has_text, recode
from pyro_me.data.coding import ExactCovariate, encode
from pyro_me.regression.population import Population, weighted_quantiles
from pyro_me.regression.state import State

TRIMMED = 0.01  # of the rows, at each end of a default grid


@dataclass(frozen=True, eq=False)
class FitVariable:
    """One column of w, or one of z as it was given.

    Attributes:
        state: The fit.
        name: Its name.
        columns: Where it lies among the columns of x and then z. A category has several.
        levels: Its values, if it is a category or is yes or no.
        unit: Its physical unit, if it had one.
    """

    state: State
    name: str
    columns: list[int]
    levels: tuple[Any, ...] | None
    unit: str | None

    @classmethod
    def all_of(cls, state: State) -> dict[str, "FitVariable"]:
        """By name. A column of z that has the name of one of w's is `z.name`."""
        schema, found = state.schema, {}
        labels = dict.fromkeys(schema.binary, (0, 1)) | {j: tuple(v) for j, *v in schema.w_labels}
        for j, name in enumerate(schema.w_names):
            unit = schema.w_units[j] if schema.w_units else None
            found[name] = cls(state, name, [j], labels.get(j), unit)
        for _, name, levels in schema.w_levels:
            columns = [found.pop(each).columns[0] for each in ExactCovariate(name, levels).names]
            found[name] = cls(state, name, columns, levels, None)
        first = len(schema.w_names)
        for j, term in enumerate(schema.terms):
            name = f"z.{term.name}" if term.name in found else term.name
            columns = list(range(first, first := first + len(term.names)))
            unit = schema.z_units[j] if schema.z_units else None
            found[name] = cls(state, name, columns, term.levels, unit)
        return found

    @classmethod
    def named(cls, state: State, name: Any, argument: str = "variable") -> "FitVariable":
        """The one of this name."""
        known = cls.all_of(state)
        return known[choose(argument, name, known)]

    @property
    def noisy(self) -> bool:
        return self.columns[0] < len(self.state.schema.w_names)

    @property
    def scaling(self) -> np.ndarray:
        """The loc and the scale of its columns, `(2, columns)`."""
        w, z = self.state.units.w, self.state.units.z
        return np.array([np.append(w.loc, z.loc), np.append(w.scale, z.scale)])[:, self.columns]

    def numbers(self, values: Any, argument: str) -> np.ndarray:
        """The user's values, checked and coded, `(m, columns)`."""
        cells = replace(read_cells(values, argument), names=None)
        if len(cells.shape) > 2 or len(cells.columns) != 1 or not cells.rows:
            raise ValueError(f"{argument} must be one value of {self.name}, or a list of them.")
        cells.require_complete("Give finite values.")
        if self.levels and (not self.noisy or self.name not in self.state.schema.w_names):
            return encode(cells, (ExactCovariate(self.name, self.levels),))
        if self.levels and has_text(cells.columns[0]):
            cells = cells.with_column(0, recode(cells, 0, list(self.levels)))
        return cells.in_units([self.unit], f"the fit's {self.name}").numbers().reshape(-1, 1)

    def read(self, values: Any, argument: str) -> Tensor:
        """The user's values in standard units, `(m, columns)`, with a warning if they are far."""
        state, found, (loc, scale) = self.state, self.numbers(values, argument), self.scaling
        if self.noisy and not self.levels:
            warn_if_far(found, state.extent[:, self.columns], [self.name], argument)
        elif state.table is not None and not self.levels:
            seen = state.table.z[:, self.columns[0] - len(state.schema.w_names)]
            warn_if_far(found, np.array([[seen.min()], [seen.max()]]), [self.name], argument)
        return torch.tensor((found - loc) / scale, device=state.units.device)

    def quantiles(self, population: Population, levels: Any) -> np.ndarray:
        """Those of a numeric variable, in the user's units."""
        found = weighted_quantiles(
            population.points[:, self.columns[0]], population.weights, levels
        )
        return self.scaling[0] + self.scaling[1] * found

    def grid(self, population: Population, count: int) -> Any:
        """Its levels, or so many values that span nearly all the rows."""
        if self.levels:
            return list(self.levels)
        low, high = self.quantiles(population, [TRIMMED, 1 - TRIMMED])
        return np.linspace(low, high, count)


def held(state: State, at: Any, *varying: FitVariable) -> dict[int, float]:
    """The option `at`, as the standard value of each column that it holds still."""
    if at is not None and not isinstance(at, Mapping):
        raise TypeError(f"at must be a dict from variables to values, not {at!r:.60}.")
    found = dict[int, float]()
    for name, value in (at or {}).items():
        variable = FitVariable.named(state, name, "each key of at")
        if any(variable.name == each.name for each in varying):
            raise ValueError(f"at holds {name!r} still, but it is to vary. Leave it out of at.")
        if len(values := variable.read(value, f"at[{name!r}]")) > 1:
            raise ValueError(f"at must give one value for {name!r}, not {value!r:.60}.")
        found |= zip(variable.columns, values[0].tolist(), strict=True)
    return found
