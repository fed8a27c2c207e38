"""The columns of w that are not plain readings: limits, and categories that become dummies."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyro_me import data
from pyro_me.data import Cells, Schema, Table
from pyro_me.data.coding import ExactCovariate, with_dummies
from pyro_me.data.readings import read_limits
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.by_column import ByColumn
from pyro_me.errors.misclassified import MisclassifiedLevels
from pyro_me.errors.replicated import Replicated
from pyro_me.errors.varying import VaryingReplicates

FEWEST_READINGS = 5  # in a column, beside its limits
Levels = tuple[tuple[int, str, tuple[Any, ...]], ...]


def _entries(law: ErrorLaw) -> list[ErrorLaw]:
    return law.laws if isinstance(law, ByColumn) else [law]


def read_sides(flags: Any, w: Cells, law: ErrorLaw | None) -> np.ndarray | None:
    """`w_censored` as `(n, d)` of -1, 0 and 1, or None. `law` is that of training rows."""
    if flags is None:
        return None
    cells, d = data.read_cells(flags, "w_censored"), len(w.columns)
    columns = list(range(d))
    if cells.is_frame and w.names and d > 1:
        columns = [
            w.names.index(data.choose("A name in w_censored", n, w.names))
            for n in cells.names or ()
        ]
    if not cells.shape and w.rows == 1:
        cells = replace(cells, shape=(1,))
    if not 0 < len(cells.shape) < 3 or len(cells.columns) != len(columns):
        raise ValueError(
            f"w_censored has shape {cells.shape}, but w has {w.rows:,} rows and {d} column(s). "
            "Give a flag for each entry of w, or a dict of the columns that have limits. For "
            "limits among replicates, pass w_censored to from_replicates."
        )
    data.shared_index([w, cells])
    side = np.zeros((w.rows, d))
    side[:, columns] = read_limits(cells, np.where(w.absent(), np.nan, 0.0)[:, columns])
    for j in np.flatnonzero(side.any(0)).tolist() if law else ():
        own = _entries(law)[j if isinstance(law, ByColumn) else 0]  # type: ignore[arg-type]
        if own.binary:
            raise ValueError(f"w_censored marks limits in {w.title(j)}, which holds categories.")
        if isinstance(own, Replicated | VaryingReplicates) and own.is_of(w.rows):
            raise ValueError(
                f"w_censored marks limits in {w.title(j)}, which is a mean of replicates, and the "
                "limits have already distorted the estimate of its error. Pass each measurement's "
                "flags to from_replicates(..., w_censored=[first_flags, second_flags]) instead."
            )
    return side


def require_readings(law: ErrorLaw, w: Cells) -> None:
    """Refuse a column of little but limits."""
    if law.absent is None or law.limits is None:
        return
    for j, count in enumerate((~law.absent).sum(0).tolist()):
        if count < FEWEST_READINGS and law.limits[:, j].any():
            raise ValueError(
                f"{w.title(j)} has only {count} readings beside its limits, and the law of x needs "
                f"at least {FEWEST_READINGS}. Pass whether it was detected as a column of z."
            )


def as_dummies(law: ErrorLaw) -> ErrorLaw:
    """The law with each misclassification by a matrix taking a dummy for each further level."""
    laws = [e.as_dummies() if isinstance(e, MisclassifiedLevels) else e for e in _entries(law)]
    return ByColumn(laws) if isinstance(law, ByColumn) else laws[0]


def with_categories(
    w: Cells, law: ErrorLaw, side: np.ndarray | None
) -> tuple[Cells, ErrorLaw, np.ndarray | None, Levels]:
    """w, its law and its flags with dummies for the columns in categories; and their `Levels`."""
    d, found = len(w.columns), []
    if law.binary and not isinstance(law, ByColumn) and d > 1:
        raise ValueError(
            f"Misclassified describes one column, and w has {d}. Give each column its own "
            "error, as in error=[me.errors.Misclassified(0.8, 0.9), 0.3]."
        )
    for j, each in enumerate(_entries(law)):
        if each.categories:
            name = w.names[j] if w.names else f"x{j}" if d > 1 else "x"
            found.append((j, name, each.categories[0]))
    for j, name, levels in reversed(found):
        w = with_dummies(w, j, name, levels)
        side = None if side is None else np.insert(side, [j] * (len(levels) - 2), 0.0, 1)
    return w, as_dummies(law), side, tuple(found)


def with_levels(schema: Schema, levels: Levels) -> Schema:
    """With the dummies named after their columns, even if w had no names."""
    if not levels or schema.w_named:
        return replace(schema, w_levels=levels)
    count = len(schema.w_names) - sum(len(each) - 2 for *_, each in levels)
    names = [f"x{j}" for j in range(count)]
    for j, name, each in reversed(levels):
        names[j : j + 1] = ExactCovariate(name, each).names
    return replace(schema, w_levels=levels, w_names=tuple(names))


def unseen_bias(table: Table, title: str) -> tuple[str, ...]:
    """A warning that an instrument's bias cannot follow the gaps in z."""
    if not (names := [table.schema.terms[j].name for j in table.schema.z_gaps]):
        return ()
    return (
        f"Where {data.listed(names)} is missing, the bias of {title} is taken at its mean. If that "
        "bias depends much on it, as fit.parameters shows, compare with a fit to the complete "
        "rows.",
    )
