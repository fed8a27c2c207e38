"""`fit.prediction_interval`."""

from typing import Any

import numpy as np
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.core.results import Band
from pyro_me.data import Cells, choose, fraction, read_cells, shared_index
from pyro_me.data.responses import in_units_of, read_known
from pyro_me.errors import Correlated
from pyro_me.regression import intervals
from pyro_me.regression.bars import with_skew
from pyro_me.regression.groups import new_rows
from pyro_me.regression.state import State

# What a new row can be said to have, and what to pass where it does not apply.
_KNOWN = {
    "y_sd": "0 for a y measured exactly",
    "trials": "1 for a single trial",
    "exposure": "1 for one unit",
}


def prediction_interval(
    state: State, w: Any, error: Any, z: Any, level: float, groups: Any, known: dict[str, Any]
) -> Band:
    """The work of `Fit.prediction_interval`."""
    level = fraction("level", level)
    if state.model.likelihood.response == "time":
        raise ValueError(
            "A time to an event has no prediction interval, as its upper end would lie beyond the "
            "follow-up. Use fit.survival(times, x) for the chance of lasting to each time."
        )
    measured = state.measurements(w, error, z, known.pop("w_censored", None))
    correlated = isinstance(measured[2].complete, Correlated)
    values = known_of_new(state, known, state.schema.x_cells(w, "w"), correlated)
    models, posterior = [state.model, *state.restarts], state.posterior
    new = new_rows(state, w, measured[1], groups)
    with isolated(0):
        ends = intervals.interval(models, state.guide, posterior, *measured, values, level, new)
    return Band(*state.response(state.possible(ends.T).T))


def known_of_new(
    state: State, known: dict[str, Any], rows: Cells, correlated: bool
) -> dict[str, Tensor]:
    """The known quantities of some new rows, checked and in standard units, each `(m,)`."""
    known = {name: value for name, value in known.items() if value is not None}
    _check_names(state, list(known), correlated)
    return _read(state, with_skew(known), rows)


def _check_names(state: State, names: list[str], correlated: bool) -> None:
    if "censored" in names:
        raise ValueError(
            "censored does not apply to a prediction: the interval is that of y before any "
            "censoring. Leave it out."
        )
    for name in names:
        choose("A further argument for new rows", name, _KNOWN)
    likelihood = state.model.likelihood
    likelihood.check([*names, *{"censored"}.intersection(likelihood.requires)])
    for name in (*state.model.known, *["y_sd"] * correlated):
        if name in _KNOWN and name not in names:
            raise ValueError(
                f"{name} is needed for the new rows, as the spread of their y depends on it. Pass "
                f"{name}=..., one number or one for each row: {_KNOWN[name]}."
            )


def _read(state: State, known: dict[str, Any], w: Cells) -> dict[str, Tensor]:
    given = {name: read_cells(value, name) for name, value in known.items()}
    for name, cells in given.items():
        if len(cells.shape) > 2 or len(cells.columns) != 1:
            raise ValueError(f"{name} has shape {cells.shape}. Give a number, or one for each row.")
        cells.require_complete("Give finite values.")
    state.model.likelihood.check([*given, *state.model.likelihood.requires])
    shared_index([w, *(cells for cells in given.values() if cells.shape)])
    values = read_known(in_units_of(state.schema, given), np.zeros(w.rows), w)
    if "y_sd" in values:
        values["y_sd"] /= state.units.y.scale
    return {name: state.units.tensor(each) for name, each in values.items()}
