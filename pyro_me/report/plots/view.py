"""Which part of a regression function a plot shows, and where the data lie in it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from pyro_me.data.coding import ExactCovariate
from pyro_me.regression import curves
from pyro_me.regression.state import State
from pyro_me.report.plots.canvas import column_number, spread_out, true_values

_TRIMMED = 0.002


@dataclass(frozen=True)
class View:
    """One or two columns of x that vary, with the others and z held still.

    Attributes:
        state: The fit.
        columns: The positions of those that vary.
        held: `(d,)`, the value of each column that does not.
        z: One row of exact covariates as the user gave it; None is their mean.
    """

    state: State
    columns: tuple[int, ...]
    held: np.ndarray
    z: Any

    @classmethod
    def of(cls, state: State, column: Any, at: Any, z: Any) -> "View":
        """From the options of a plot: `column` is one or a pair, and `at` maps others to values."""
        given = list(column) if isinstance(column, list | tuple) else [column]
        columns = tuple(column_number(state, each) for each in given)
        if len(columns) not in (1, 2) or len(set(columns)) < len(columns):
            raise ValueError(f"column must be one column of w or two different ones, not {column}.")
        if at is not None and not isinstance(at, Mapping):
            raise TypeError(f"at must be a dict from columns of w to values, not {at!r:.60}.")
        held = list(state.units.w.loc)
        for name, value in (at or {}).items():
            if (number := column_number(state, name, "each key of at")) in columns:
                raise ValueError(f"at holds {name!r} still, but it is plotted. Leave it out of at.")
            if np.ndim(value):
                raise ValueError(f"at must give one number for {name!r}, not {value!r:.60}.")
            held[number] = value
        if z is not None:
            state.schema.read_z(z, 1)
        return cls(state, columns, state.schema.read_x([held], "at")[0], z)

    @property
    def names(self) -> list[str]:
        """Those of the columns that vary."""
        return [self.state.schema.w_names[j] for j in self.columns]

    @property
    def title(self) -> str:
        """What is held still, if anything."""
        schema = self.state.schema
        names = [term.name for term in schema.terms]
        held = [
            f"{name} = {self.held[j]:.4g}"
            for j, name in enumerate(schema.w_names)
            if j not in self.columns
        ]
        if self.z is not None:
            coded = dict(zip(schema.z_names, schema.read_z(self.z, 1)[0], strict=True))
            held += [f"{term.name} = {_decoded(term, coded)}" for term in schema.terms]
        held = _few(held, "more fixed")
        if self.z is None and names:
            *others, last = _few(names, "more")
            held.append(f"the average {', '.join(others)}{' and ' if others else ''}{last}")
        if self.state.model.groups is not None:
            held.append("a typical group")
        return f"At {', '.join(held)}" if held else ""

    @property
    def adjusts(self) -> bool:
        """Whether y is moved to this view, by taking away the effect of what is held still."""
        model = self.state.model
        hides = len(self.held) > len(self.columns) or model.context > 0
        return hides and model.likelihood.response == "real"

    def points(self, *values: np.ndarray) -> np.ndarray:
        """`(m, d)` points, from the values `(m,)` of each column that varies."""
        x = np.tile(self.held, (len(values[0]), 1))
        x[:, self.columns] = np.stack(values, 1)
        return x

    def limits(self, given: Any) -> np.ndarray:
        """`(columns, 2)` ends of the plot: by default, those of the rows' corrected x.

        w reaches further than x does, and the data say little of the curve out there.
        """
        state, count = self.state, len(self.columns)
        if given is not None:
            return read_limits(given, count)
        if state.table is None:
            return state.extent.T[list(self.columns)]
        mean, sd = (v[:, self.columns] for v in true_values(state, spread_out(state.size, 2000)))
        low = np.quantile(mean - sd / 2, _TRIMMED, axis=0, method="lower")
        high = np.quantile(mean + sd / 2, 1 - _TRIMMED, axis=0, method="higher")
        return np.stack([low, high], 1)

    def sizes(self, rows: np.ndarray) -> np.ndarray:
        """The trials or the exposure of some rows; or 1, where y has neither."""
        known = self.state.training_data()[0].known
        sizes = known.get("trials", known.get("exposure"))
        return np.ones(len(rows)) if sizes is None else sizes[rows]

    def responses(self, rows: np.ndarray) -> np.ndarray:
        """The y of some rows on the curve's scale: proportions, rates or partial residuals."""
        state = self.state
        sizes = self.sizes(rows)
        y = state.training_data()[0].y[rows] / np.where(sizes > 0, sizes, np.nan)
        if not self.adjusts:
            return y
        x = true_values(state, rows)[0]
        own = state.points(x, warn=False)[0], state.rows.z[torch.from_numpy(rows)].double()
        here = state.points(self.points(*x[:, self.columns].T), self.z, warn=False)
        mean = state.model.likelihood.mean
        moved, was = (state.response(mean(curves.predictor(state.model, *p))) for p in (here, own))
        return y + moved - was

    @property
    def quantity(self) -> str:
        """What the curve is, in the user's names."""
        schema, known = self.state.schema, self.state.model.known
        if schema.labels is not None:
            return f"P({schema.y_name} = {schema.labels[1]})"
        if "event" in known:
            return "Log hazard ratio"
        per = " per trial" * ("trials" in known) + " per unit of exposure" * ("exposure" in known)
        return schema.y_name + per


def _decoded(term: ExactCovariate, coded: Mapping[str, float]) -> str:
    """An exact covariate's value as the user gave it, from the values of the coded columns."""
    if term.levels is None:
        return f"{coded[term.name]:.4g}"
    return str(term.levels[np.argmax([0.5, *(coded[name] for name in term.names)])])


def _few(items: list[str], rest: str) -> list[str]:
    """No more of them than a title has room for, and then a count of the `rest`."""
    return items if len(items) <= 4 else [*items[:3], f"{len(items) - 3} {rest}"]


def read_limits(given: Any, count: int) -> np.ndarray:
    """The option `limits`, checked, as `(count, 2)`."""
    form = "(low, high)" if count == 1 else "a (low, high) for each of the two columns"
    refusal = ValueError(f"limits must be {form}, with low below high, not {given!r:.60}.")
    try:
        ends = np.asarray(given, dtype=float).reshape(count, 2)
    except (TypeError, ValueError):
        raise refusal from None
    if not np.isfinite(ends).all() or (ends[:, 0] >= ends[:, 1]).any():
        raise refusal
    return ends
