"""The training data, checked and lined up row by row."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyro_me.data.cells import Cells, read_cells, shared_index
from pyro_me.data.coding import doubts, encode, find_terms
from pyro_me.data.identifiers import FEWEST_GROUPS, Identifiers, require_design, require_nested
from pyro_me.data.labels import doubts_of_gaps
from pyro_me.data.messages import listed
from pyro_me.data.options import MAX_COVARIATES, MAX_EXACT_COLUMNS, MIN_ROWS, choose
from pyro_me.data.quantities import name_of
from pyro_me.data.responses import (
    KNOWN,
    RESPONSES,
    code_events,
    in_units_of,
    read_known,
    read_response,
    read_weights,
    without_bars_on_limits,
)
from pyro_me.data.scaling import Scaling
from pyro_me.data.schema import Schema

# The share of a column's variance below which it counts as explained by the others.
_UNEXPLAINED = 1e-10
_IF_RANDOM = ", which biases the answer if the gaps depend on y."


@dataclass(frozen=True, eq=False)
class Table:
    """Complete rows as float64 arrays in the user's units. It shares no memory with the input.

    Attributes:
        w: (n, d) measured covariates.
        y: (n,) response; 0 or 1 if binary.
        z: (n, q) exact covariates, with categories coded; q may be 0.
        known: (n,) arrays with names among `KNOWN`, such as `y_sd`.
        index: (n,) row labels: those of pandas input, and otherwise `kept`.
        kept: (n,) positions of these rows in the input.
        dropped: The number of incomplete rows left out.
        schema: Names and categories.
        subjects: Which rows share a true value, if any do.
        groups: Which rows share a random intercept, if any do.
        notes: Warnings of input that may have been meant in another way than it was read.
        weights: (n,) sampling weights, or None.
        clusters: With weights, the sampling unit of each row, if that is not the row or subject.
        z_absent: (n, q) mask of the gaps in z, which hold their columns' means; or None.
    """

    w: np.ndarray
    y: np.ndarray
    z: np.ndarray
    known: dict[str, np.ndarray]
    index: np.ndarray
    kept: np.ndarray
    dropped: int
    schema: Schema
    subjects: Identifiers | None = None
    groups: Identifiers | None = None
    notes: tuple[str, ...] = ()
    weights: np.ndarray | None = None
    clusters: Identifiers | None = None
    z_absent: np.ndarray | None = None

    @property
    def units(self) -> Identifiers | None:
        """The independent unit of each row; None if that is the row itself."""
        return self.groups or self.subjects

    @property
    def count(self) -> int:
        """The number of independent units."""
        return len(self.units.labels if self.units else self.y)

    def take(self, rows: np.ndarray) -> "Table":
        """The table of the rows in a mask."""
        names = "w", "y", "z", "index", "kept", "weights", "z_absent"
        columns = {name: v[rows] for name in names if (v := getattr(self, name)) is not None}
        columns["clusters"] = self.clusters and self.clusters.take(rows)
        known = {name: values[rows] for name, values in self.known.items()}
        subjects, groups = (each and each.take(rows) for each in (self.subjects, self.groups))
        return replace(self, known=known, subjects=subjects, groups=groups, **columns)


def read_table(
    w: Any,
    y: Any,
    *,
    z: Any = None,
    known: Mapping[str, Any] | None = None,
    aligned: Mapping[str, Any] | None = None,
    response: str = "real",
    missing: str = "raise",
    parameters: Callable[[int], int] | None = None,
    subjects: Any = None,
    groups: Any = None,
    weights: Any = None,
) -> Table:
    """Check the training data and convert it.

    Args:
        w: (n,) or (n, d) measured covariates.
        y: (n,) or (n, 1) response.
        z: (n,) or (n, k) exact covariates. Text and categorical columns are coded.
        known: Quantities named in `KNOWN`, each a scalar or (n,). None is skipped.
        aligned: Other per-row input. Its length, index and gaps count; it is not returned.
        response: One of `RESPONSES`.
        missing: "raise" refuses NaN and infinity; "drop" leaves out the rows that have them;
            "model" lets w be NaN, there and in `aligned`, and puts its column's median there.
            z may then have gaps too.
        parameters: How many a line or a parametric curve has, beside z's effects, given the number
            of columns of w. One row more is enough. None is a flexible curve, which needs ten.
        subjects: (n,) labels, as is `groups`.
        weights: (n,) sampling weights. Rows of weight 0 are left out, and `groups` are clusters.

    Example:
        >>> table = read_table(range(15), [0.5, None, 2.0] * 5, missing="drop")
        >>> table.w.shape, table.dropped
        ((10, 1), 5)
    """
    choose("response", response, RESPONSES)
    choose("missing", missing, ("raise", "drop", "model"))
    w, y = read_covariates(w, "w"), _one_column(read_cells(y, "y"))
    z = Cells("z", (w.rows, 0), []) if z is None else _per_row(read_cells(z, "z"))
    _limit_exact_columns(len(z.columns))
    extras = {
        choose("known", name, (*KNOWN, "y_skew")): _one_column(read_cells(value, name))
        for name, value in (known or {}).items()
        if value is not None
    }
    others = [read_cells(value, name) for name, value in (aligned or {}).items()]
    others = [cells for cells in others if cells.shape]
    given = {"subjects": subjects, "groups": groups}
    design = {name: _labels(value, name) for name, value in given.items() if value is not None}
    columns = [z, *(cells for cells in extras.values() if cells.shape), *design.values()]
    sampled = [] if weights is None else [_labels(weights, "weights", "a number")]
    index = shared_index([w, _per_row(y), *columns, *others, *sampled])
    extras = without_bars_on_limits(extras)
    if missing == "model":  # the law's own checks find the gaps in it that matter
        w, others = _filled(w), []
    per_row = [w, y, *(cells for cells in extras.values() if cells.shape), *others, *sampled]
    per_row[2:2] = [] if missing == "model" else [z]
    per_row += design.values()
    for cells in extras.values():
        if not cells.shape:
            cells.require_complete("Give a finite value.")

    total = w.rows
    kept = np.flatnonzero(sampled[0].numbers().ravel() != 0) if sampled else np.arange(total)
    kept = kept[_complete_rows([cells.take(kept) for cells in per_row], missing)]
    d = len(w.columns)
    if parameters is None:
        hint = ' A line (function="linear") or a me.Parametric curve needs fewer.'
        _require_rows(len(kept), total, MIN_ROWS, hint * (len(kept) > d + 1))
    else:
        _require_rows(len(kept), total, parameters(d) + 1)
    w, y, z = w.take(kept), y.take(kept), z.take(kept)
    extras = {name: cells.take(kept) if cells.shape else cells for name, cells in extras.items()}

    w_values = w.numbers().reshape(-1, d)
    y_values, labels, notes = read_response(y, response)
    if "event" in extras:
        extras["event"], unsure = code_events(extras["event"])
        notes += unsure
    design = {name: cells.take(kept) for name, cells in design.items()}
    for name, cells in design.items():
        notes += tuple(doubts_of_gaps(cells, 0, name.removesuffix("s")))
    schema = Schema(
        w_names=w.names or (("x",) if d == 1 else tuple(f"x{column}" for column in range(d))),
        y_name=y.names[0] if y.names else "y",
        terms=find_terms(z),
        labels=labels if response == "binary" else None,
        y_levels=labels if response in ("ordinal", "categorical") else (),
        z_gaps=tuple(np.flatnonzero(z.absent().any(0)).tolist()),
        w_named=w.names is not None,
        z_named=z.names is not None,
        w_units=tuple(map(name_of, w.units)),
        z_units=tuple(map(name_of, z.units)),
        y_unit=name_of(y.unit()),
        exposure_unit=name_of(extras["exposure"].unit()) if "exposure" in extras else None,
    )
    _limit_exact_columns(len(schema.z_names))
    _require_rows(
        len(kept), total, (parameters(d) if parameters else d + 1) + len(schema.z_names) + 1
    )
    identifiers: dict[str, Any] = {name: Identifiers.of(cells) for name, cells in design.items()}
    z_values, z_absent = _without_gaps(z, schema)
    table = Table(
        w=w_values,
        y=y_values,
        z=z_values,
        z_absent=z_absent,
        known=read_known(in_units_of(schema, extras), y_values, y),
        index=kept.copy() if index is None else np.asarray(index)[kept],
        kept=kept,
        dropped=total - len(kept),
        schema=schema,
        notes=(*notes, *doubts(z, schema.terms)),
        **identifiers,
    )
    if sampled:
        table = _weighted(table, read_weights(sampled[0].take(kept)))
    needed = max(parameters(d) + 1, d + 2) if parameters else MIN_ROWS
    require_design(table.subjects, table.groups, needed, response)
    _require_information(table, w, y)
    return table


def read_covariates(value: Any, argument: str) -> Cells:
    """Measured covariates, (n,) or (n, d), refused before any copy if d is past the limit."""
    cells = _per_row(read_cells(value, argument))
    if not 1 <= len(cells.columns) <= MAX_COVARIATES:
        raise ValueError(
            f"{argument} has shape {cells.shape}, but must have a row for each observation and "
            f"from 1 to {MAX_COVARIATES:,} columns. Transpose it if its rows are variables, and "
            "pass covariates that are measured exactly as z."
        )
    return cells


def _per_row(cells: Cells) -> Cells:
    if len(cells.shape) not in (1, 2):
        raise ValueError(
            f"{cells.argument} has shape {cells.shape}. Give a vector or a table, with a row for "
            "each observation."
        )
    return cells


def _one_column(cells: Cells) -> Cells:
    if len(cells.shape) > 2 or len(cells.columns) != 1:
        raise ValueError(
            f"{cells.argument} has shape {cells.shape}. Give one column: (n,) or (n, 1)."
        )
    return cells


def _labels(value: Any, argument: str, what: str = "a label") -> Cells:
    if isinstance(value, str):
        raise TypeError(
            f"{argument} must hold {what} for each row, not a name: pass df[{value!r}]."
        )
    return _per_row(_one_column(read_cells(value, argument)))


def _limit_exact_columns(count: int) -> None:
    if count > MAX_EXACT_COLUMNS:
        raise ValueError(
            f"z has {count:,} columns, counting a dummy for each category, and the limit is "
            f"{MAX_EXACT_COLUMNS}. Leave some out, or transpose z if its rows are variables."
        )


def _filled(w: Cells) -> Cells:
    values = w.numbers().reshape(w.rows, -1)
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"w is infinite in {w.place(infinite)}. Use NaN where there is no reading."
        )
    absent, needed = np.isnan(values), values.shape[1] + 2
    if absent.any() and (whole := int((~absent.any(1)).sum())) < needed:
        raise ValueError(
            f"Too few rows of w have all their readings: {whole}, and the law of x needs at least "
            f"{needed} to fill the gaps from. Measure more rows, or leave a rarely read column out."
        )
    return replace(w, columns=np.where(absent, np.nanmedian(values, 0), values).T)


def _without_gaps(z: Cells, schema: Schema) -> tuple[np.ndarray, np.ndarray | None]:
    """The coded z with its column's mean in each gap, and the mask of the gaps if there are any."""
    values = encode(z, schema.terms)
    if np.isinf(values).any():
        z.require_complete("Use NaN where there is no value.")
    if not schema.z_gaps:
        return values, None
    needed = values.shape[1] + 3
    for j in schema.z_gaps:
        if (seen := int((~z.absent()[:, j]).sum())) < needed:
            raise ValueError(
                f"{z.title(j)} has a value in only {seen} rows, and its gaps need at least "
                f"{needed} to be filled from. Leave it out."
            )
    absent = np.isnan(values)
    return np.where(absent, np.nanmean(values, 0), values), absent


def _weighted(table: Table, weights: np.ndarray) -> Table:
    """With sampling weights, under which its groups are the sampling units."""
    subjects, clusters = table.subjects, table.groups
    if subjects and (differing := subjects.varying(weights)):
        raise ValueError(
            f"weights differ between the rows of subjects {differing}, but a subject is sampled "
            "whole. Repeat its weight on all its rows."
        )
    if clusters and len(clusters.labels) < FEWEST_GROUPS:
        raise ValueError(
            f"groups has only {listed(clusters.labels)}, and with weights the intervals come from "
            f"how the groups differ, which takes at least {FEWEST_GROUPS}. Pass strata in z."
        )
    if subjects and clusters:
        require_nested(subjects, clusters)
    return replace(table, weights=weights, clusters=clusters, groups=None)


def _complete_rows(inputs: list[Cells], missing: str) -> np.ndarray:
    incomplete = np.zeros(inputs[0].rows, dtype=bool)
    for cells in inputs:
        if missing == "drop":
            incomplete |= cells.absent().any(1)
        elif missing == "model":
            cells.require_complete(
                'missing="model" is for gaps in w and z. Fill these in, or leave their rows '
                f"out{_IF_RANDOM}"
            )
        else:
            keep = "Fill them in"
            if cells.argument in ("w", "z"):
                keep = 'Pass missing="model" to keep those rows'
            cells.require_complete(f'{keep}. missing="drop" leaves them out{_IF_RANDOM}')
    return np.flatnonzero(~incomplete)


def _require_rows(rows: int, total: int, needed: int, hint: str = "") -> None:
    if rows < needed:
        after = f" once {total - rows:,} incomplete ones are dropped" if rows < total else ""
        raise ValueError(
            f"Too few rows: w and y have {rows}{after}, and this fit needs at least {needed}. "
            f"Give more data, with a row for each observation.{hint}"
        )


def _require_information(table: Table, w: Cells, y: Cells) -> None:
    schema = table.schema
    titles = [w.title(column) for column in range(len(w.columns))]
    _require_variation(table.w, titles, "A covariate must vary: leave it out.")
    # Equal counts still inform when their trials or exposures differ.
    rate = table.y / table.known.get("trials", 1.0) / table.known.get("exposure", 1.0)
    if np.ptp(rate) == 0 and not np.ptp(table.known.get("censored", 0.0)):
        _require_variation(table.y[:, None], [y.title(0)], "There is nothing to explain.")
    titles = [f"z (column {name!r})" for name in schema.z_names]
    _require_variation(table.z, titles, "Leave it out: the curve has its own intercept.")
    _require_independence(table.w, table.z, schema.w_names + schema.z_names)


def _require_variation(values: np.ndarray, titles: Sequence[str], remedy: str) -> None:
    """Refuse a column of (n, k) `values` that is constant, to within rounding."""
    for column, title in zip(values.T, titles, strict=True):
        low, high = column.min(), column.max()
        if high - low <= 2 * np.spacing(abs(high)):
            raise ValueError(f"{title} is constant: every row is {high:g}. {remedy}")


def _require_independence(w: np.ndarray, z: np.ndarray, names: Sequence[str]) -> None:
    """Refuse a column of z that a constant, w and the earlier columns of z add up to.

    Args:
        w: (n, d).
        z: (n, q).
        names: The d + q names of their columns.
    """
    if not z.shape[1]:
        return
    both = np.concatenate([w, z], axis=1)
    both = Scaling.of(both).forward(both)
    correlation = both.T @ both / len(both)
    # Eliminating a column leaves on the diagonal what it does not explain of the later ones.
    rest = correlation.copy()
    for column, name in enumerate(names):
        if rest[column, column] > _UNEXPLAINED:
            rest -= np.outer(rest[column], rest[column]) / rest[column, column]
        elif column >= w.shape[1]:
            earlier = correlation[:column, :column]
            weights = np.linalg.lstsq(earlier, correlation[:column, column], rcond=None)[0]
            partners = [names[other] for other in range(column) if abs(weights[other]) > 1e-4]
            raise ValueError(
                f"z (column {name!r}) is collinear with {listed(partners)}, so their effects "
                "cannot be told apart. Leave one of them out."
            )
