"""The study's own rows with their true values, over which effects are averaged."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.data import choose, read_cells
from pyro_me.model.rows import Rows
from pyro_me.regression import integrals
from pyro_me.regression.state import State, by_column
from pyro_me.regression.units import to_numpy

# Each row's x is drawn so often as to give this many points, within these bounds.
POINTS, FEWEST_COPIES, MOST_COPIES = 16_000, 2, 32
QUANTILE_ROWS = 20_000
_drawn: "WeakKeyDictionary[State, Population]" = WeakKeyDictionary()


class Population(NamedTuple):
    """Points in standard units and float64: x and z side by side, and `weights` that sum to 1."""

    points: Tensor
    weights: Tensor

    @classmethod
    def of(cls, x: Tensor, z: Tensor, weights: Tensor | None = None) -> "Population":
        weights = x.new_ones(len(x)) if weights is None else weights
        return cls(torch.cat([x, z], 1).double(), weights.double() / weights.double().sum())

    def thinned(self, count: int) -> "Population":
        """At most so many of its points: random, but the same every time."""
        if len(self.points) <= count:
            return self
        some = torch.from_numpy(np.random.default_rng(0).choice(len(self.points), count, False))
        return Population(self.points[some], self.weights[some] / self.weights[some].sum())


def as_read(state: State) -> Population:
    """The rows at their readings, for when their true values will all be replaced."""
    return Population.of(state.rows.w, state.rows.z, state.rows.weights)


def _weights(rows: Rows) -> Tensor:
    return rows.w.new_ones(len(rows)) if rows.weights is None else rows.weights


def _with_gaps_drawn(state: State, rows: Rows, x: Tensor) -> Tensor:
    """The z that goes with `(copies, rows, d)` true values. A gap is drawn from its law given x."""
    x, z = x.flatten(0, 1), rows.z.repeat(len(x), 1)
    if rows.z_absent is None:
        return z
    return state.model.imputation.redrawn(x, z, rows.z_absent.repeat(len(z) // len(rows), 1))


def with_true_values(state: State) -> Population:
    """The rows, each at several draws of its x given its w and y. They are kept with the fit."""
    if state not in _drawn:
        copies = min(max(POINTS // state.size, FEWEST_COPIES), MOST_COPIES)
        x, z, weights = [], [], []
        with isolated(state.seed):
            for rows, drawn in integrals.weighted_chunks(state.model, state.guide, state.rows):
                reached = drawn.weights.cumsum(0).T.contiguous()
                levels = (torch.rand(len(rows), 1) + torch.arange(copies)).to(reached) / copies
                picked = torch.searchsorted(reached, levels * reached[:, -1:]).T
                x.append(drawn.x.take_along_dim(picked[..., None], 0).flatten(0, 1))
                z.append(_with_gaps_drawn(state, rows, x[-1].view(copies, len(rows), -1)))
                weights.append(_weights(rows).repeat(copies))
        _drawn[state] = Population.of(torch.cat(x), torch.cat(z), torch.cat(weights))
    return _drawn[state]


def weighted_quantiles(values: Tensor, weights: Tensor, levels: np.ndarray) -> np.ndarray:
    """Those of `(points,)` values, in the shape of `levels`."""
    ordered, order = values[weights > 0].sort()
    shares = to_numpy(weights[weights > 0][order])
    return np.interp(levels, (shares.cumsum() - shares / 2) / shares.sum(), to_numpy(ordered))


def quantiles(state: State, levels: Any, name: str | None) -> np.ndarray:
    """The work of `Fit.quantiles`."""
    names, wanted = state.schema.w_names, read_cells(levels, "levels").numbers()
    if wanted.ndim > 1 or not ((wanted > 0) & (wanted < 1)).all():
        raise ValueError(
            f"levels must lie between 0 and 1, such as [0.1, 0.9], not {levels!r:.60}."
        )
    columns = range(len(names)) if name is None else [names.index(choose("variable", name, names))]
    rows, x, weights = state.rows, [], []
    with isolated(state.seed):
        if len(rows) > QUANTILE_ROWS:
            count = rows.units.count if rows.units else len(rows)
            rows = rows.of_units(torch.randperm(count)[: count * QUANTILE_ROWS // len(rows) + 1])
        for chunk, drawn in integrals.weighted_chunks(state.model, state.guide, rows):
            own: Any = chunk.subjects.first if chunk.subjects else slice(None)
            x.append(drawn.x[:, own].flatten(0, 1))
            weights.append((drawn.weights * _weights(chunk))[:, own].flatten())
    values, shares, units = torch.cat(x), torch.cat(weights), state.units.w
    found = [weighted_quantiles(values[:, j], shares, wanted) for j in columns]
    return by_column(np.stack(found, -1) * units.scale[list(columns)] + units.loc[list(columns)])
