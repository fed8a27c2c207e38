"""Several measurements of the same columns, and results in the containers that they came in."""

import warnings
from typing import Any

import numpy as np

from pyro_me.core.results import FitWarning
from pyro_me.data.cells import Cells
from pyro_me.data.messages import listed, place
from pyro_me.data.responses import read_censoring


def read_like(cells: Cells, named: Cells, convert: bool = True) -> np.ndarray:
    """One measurement as (n, d), in the order of `named`, and with `convert` in its units."""
    d = len(named.columns)
    if len(cells.columns) != d:
        raise ValueError(
            f"{cells.argument} has {len(cells.columns)} column(s) but {named.argument} has {d}. "
            "Give every covariate each time, with NaN where it was not measured."
        )
    own, names = cells.names, named.names
    if own and names and d > 1:
        if set(own) == set(names):
            cells = cells.select(names)
        elif any(a != b and a in names for a, b in zip(own, names, strict=True)):
            raise ValueError(
                f"{cells.argument} has the columns {listed(own)} and "
                f"{named.argument} has {listed(names)}, which match neither by name "
                "nor by position. Give them the same names."
            )
    if convert:
        cells = cells.in_units(named.units, named.argument)
    values = cells.numbers().reshape(cells.rows, d)
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"{cells.argument} is infinite in {cells.place(infinite)}. Use NaN where nothing was "
            "measured."
        )
    return values


def read_limits(flags: Cells, values: np.ndarray) -> np.ndarray:
    """The flags of `(n, k)` readings, as -1, 0 and 1. A reading that is NaN needs no flag."""
    side, blank, gaps = np.zeros(values.shape), flags.absent(), np.isnan(values)
    if (blank & ~gaps).any():
        raise ValueError(
            f'w_censored is missing in {flags.place(blank & ~gaps)}. Give 0 or "none" where the '
            "reading is no limit."
        )
    for j, stated in enumerate(~blank.T):
        own = flags.pick([j]).take(np.flatnonzero(stated))
        side[stated, j] = read_censoring(own, "reading")
        if set(np.unique(side[:, j])) == {0, 1} and isinstance(own.columns[0], np.ndarray):
            warnings.warn(
                "w_censored holds only 0 and 1, and 1 was read as a reading above the value given. "
                'For one below a detection limit, give -1 or "left". "right" ends this warning.',
                FitWarning,
                stacklevel=2,
            )
    if (unstated := gaps & (side != 0)).any():
        raise ValueError(
            f"w_censored marks a limit where the reading is NaN, in "
            f"{place(unstated, flags.index)}. Give the limit itself as the reading."
        )
    return side


def labelled(
    means: np.ndarray,
    measurements: tuple[Any, ...],
    given: list[Cells],
    named: Cells,
    index: Any,
    names: tuple[str, ...] | None,
) -> Any:
    """The means, in the kind of container that the measurements came in."""
    for value, cells in zip(measurements, given, strict=True):
        if cells.index is not None and hasattr(value, "iloc"):
            import pandas as pd

            if value.ndim == 1:
                name = names[0] if names and names != named.names else value.name
                return pd.Series(means[:, 0], index=index, name=name)
            columns = value.columns if cells is named and names == named.names else names
            return pd.DataFrame(means, index=index, columns=columns)
    if names:
        import narwhals as nw

        columns = dict(zip(names, means.T, strict=True))
        source = next(v for v, cells in zip(measurements, given, strict=True) if cells is named)
        wrapped = nw.from_native(source, allow_series=True, pass_through=True)
        if not isinstance(wrapped, nw.DataFrame | nw.Series):
            return columns
        frame = nw.from_dict(columns, backend=wrapped.implementation)
        return (frame if named.is_frame else frame[names[0]]).to_native()
    return means[:, 0] if len(given[0].shape) == 1 else means
