"""The one place where the data and its error law are checked against each other."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal, overload

import numpy as np
import torch

from pyro_me import data
from pyro_me.data import Cells, Schema, Table
from pyro_me.errors import Berkson, Correlated, LogNormal
from pyro_me.errors.arguments import BadEntries, lay_out
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.reading import as_law
from pyro_me.errors.replicated import Replicated


@overload
def admit(
    w: Any, y: Any, *, error: Any, need_error: Literal[True] = True, **options: Any
) -> tuple[Table, ErrorLaw]: ...
@overload
def admit(
    w: Any, y: Any, *, error: Any, need_error: bool, **options: Any
) -> tuple[Table, ErrorLaw | None]: ...
def admit(  # type: ignore[misc]
    w: Any,
    y: Any,
    *,
    error: Any,
    z: Any = None,
    known: Mapping[str, Any] | None = None,
    response: str = "real",
    missing: str = "raise",
    need_error: bool = True,
    parameters: Callable[[int], int] | None = None,
) -> tuple[Table, ErrorLaw | None]:
    """Check training data and its error law. The other arguments are those of `read_table`.

    Args:
        error: A law, a distribution, or the sd of a normal error.
        need_error: If false, `error` may be None, and then so is the law.

    Returns:
        The complete rows, and their law: conformed, in float64 and in the user's units.

    Example:
        >>> table, law = admit(range(10), range(10), error=0.5)
        >>> table.w.shape, law
        ((10, 1), Normal(sd=0.5))
    """
    options: dict[str, Any] = {"z": z, "known": known, "response": response, "missing": missing}
    options["parameters"] = parameters
    if error is None and not need_error:
        return data.read_table(w, y, **options), None
    law, w = as_law(error), data.read_covariates(w, "w")
    if isinstance(law, Correlated) and (known or {}).get("y_sd") is None:
        raise ValueError(
            "error=Correlated(...) needs y_sd, the standard deviation of the error in y that it "
            "is correlated with. Give y_sd, or use error=sd."
        )
    arguments = _read_arguments(law, w, w.names)
    per_row = {name: cells for name, cells in arguments.items() if cells.rows != 1}
    table = data.read_table(w, y, aligned=per_row, **options)
    law = _conform(law, arguments, w, table.kept)
    w = w.take(table.kept)
    _require_support(law, table.w, w)
    _require_signal(law, table.w, w)
    return table, law


def admit_new(
    schema: Schema, w: Any, error: Any, z: Any = None
) -> tuple[np.ndarray, ErrorLaw, np.ndarray | None]:
    """Check new measurements against the columns of a fit.

    Returns:
        w (m, d), its law (conformed, in float64 and in the user's units), and z (m, q) or None.
    """
    law, w = as_law(error), schema.x_cells(w, "w")
    values = schema.read_x(w)
    arguments = _read_arguments(law, w, schema.w_names if schema.w_named else w.names)
    bare = error is not law and "sd" in arguments
    if bare and w.rows > 1 and arguments["sd"].shape == values.shape == values.shape[::-1]:
        raise ValueError(
            f"error has shape {values.shape}, which could be read two ways. Use "
            "me.errors.Normal(sd) for an sd for each entry, or me.errors.MultivariateNormal(cov)."
        )
    others = list(arguments.values())
    for cells in others:
        cells.require_complete("Fill them in or leave those rows out.")
    if z is not None:
        others.append(schema.z_cells(z))
        z = schema.read_z(others[-1], w.rows)
    data.shared_index([w, *(cells for cells in others if cells.rows != 1)])
    law = _conform(law, arguments, w, np.arange(w.rows))
    _require_support(law, values, w)
    return values, law, z


def _read_arguments(law: ErrorLaw, w: Cells, names: tuple[str, ...] | None) -> dict[str, Cells]:
    """The law's arguments, with their columns in w's order and a first axis of 1 or n."""
    source = law.law if isinstance(law, Berkson) else law
    d, arguments = len(w.columns), {}
    for name, (value, axes) in law.arguments().items():
        cells = data.read_cells(value, f"error's {name}")
        if isinstance(source, Replicated):
            cells = _as_estimated(cells, source, axes, names)
        elif names:
            cells = _by_name(cells, axes, names, w.rows)
        shape = lay_out(cells.shape, cells.argument, axes, w.rows, d)
        if shape[0] == 1:
            values = cells.numbers()
            cells.require_complete("Give finite values.")
            cells = data.read_cells(values.reshape(shape), cells.argument)
        arguments[name] = replace(cells, shape=shape)
    return arguments


def _by_name(cells: Cells, axes: int, names: tuple[str, ...], rows: int) -> Cells:
    """A frame, a dict or a Series of one value a column, put in the order of `names`."""
    if len(cells.shape) == 1 and cells.index is not None:
        # A short Series with other text labels is misnamed, and `select` will say so.
        misnamed = cells.rows == len(names) > 1
        if misnamed or (cells.rows != rows and names[0] in cells.index):
            row = cells.as_row()
            cells = row if row.is_frame else cells
    if not cells.is_frame or len(cells.columns) == len(names) == 1:
        return cells
    if axes == 1:
        return cells.select(names)
    # A matrix has its rows in the order of its columns, unless it labels them.
    labels = [] if cells.index is None else [str(label) for label in cells.index]
    if not any(label in names for label in labels):
        labels = list(cells.names or ())
    values = cells.select(names).numbers()
    if len(labels) != cells.rows or not set(names) <= set(labels):
        raise ValueError(
            f"{cells.argument} must have a row and a column for each of {data.listed(names)}."
        )
    return data.read_cells(values[[labels.index(name) for name in names]], cells.argument)


def _as_estimated(cells: Cells, law: Replicated, axes: int, names: tuple[str, ...] | None) -> Cells:
    """An argument of a law from replicates, with the labels that the replicates had."""
    if names and law.names and len(names) > 1 and names != law.names:
        if set(names) != set(law.names):
            raise ValueError(
                f"error was estimated for the columns {data.listed(law.names)}, but w has "
                f"{data.listed(names)}. Pass the w that from_replicates returned with it."
            )
        order = [law.names.index(name) for name in names]
        cells = data.read_cells(cells.numbers()[..., order, :][..., order], cells.argument)
    return replace(cells, index=law.index) if len(cells.shape) > axes else cells


def _conform(law: ErrorLaw, arguments: dict[str, Cells], w: Cells, kept: np.ndarray) -> ErrorLaw:
    """The law of the rows kept. A refusal names rows and columns as the user does."""
    d, rows = len(w.columns), w.take(kept)
    if not arguments:
        law = law.conform(w.rows, d)
        return (law[kept] if len(kept) < w.rows else law).to(torch.float64, "cpu")
    values = {
        name: (cells if cells.rows == 1 else cells.take(kept)).numbers()
        for name, cells in arguments.items()
    }
    try:
        return law.with_arguments(values).conform(len(kept), d).to(torch.float64, "cpu")
    except BadEntries as refusal:
        bad, where = np.atleast_1d(refusal.bad), ""  # type: ignore[arg-type]
        if len(bad) > 1:
            where = f" in {data.place(bad, rows.index, w.names)}"
        elif bad.ndim == 2 and d > 1:
            where = f" for {w.title(int(bad.argmax()))}"
        raise ValueError(f"{refusal.problem}{where}. {refusal.remedy}") from None


def _require_support(law: ErrorLaw, values: np.ndarray, w: Cells) -> None:
    if law.lower is not None and (bad := values <= law.lower.numpy()).any():
        raise ValueError(
            f"w must be positive under a multiplicative error, but is not in {w.place(bad)}. "
            "Leave those rows out, or use an additive error."
        )


def error_and_spread(law: ErrorLaw, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's typical error and its sd, `(d,)`; of logarithms under `LogNormal`."""
    if isinstance(law, LogNormal):
        sd, w = law.scale, np.log(w - law.lower.numpy())
    else:
        sd = law.sd(torch.from_numpy(w))
    # The median lets a few rows have errors of any size.
    return np.median(sd.detach().numpy(), axis=0), data.Scaling.of(w).scale


def _require_signal(law: ErrorLaw, values: np.ndarray, w: Cells) -> None:
    """Refuse an error that leaves nothing of w's spread to x: Var(w) = Var(x) + Var(u)."""
    if law.berkson:
        return
    if isinstance(law, LogNormal):
        of = "the logarithm of "
        hint = "LogNormal takes the sd of log w: 0.1 for an error of 10%."
    else:
        of = ""
        hint = "Was a variance given for a standard deviation, or is the error in other units?"
    typical, spread = error_and_spread(law, values)
    for column in np.flatnonzero(typical >= spread).tolist():
        raise ValueError(
            f"error has a typical sd of {typical[column]:.3g}, as large as the whole spread of "
            f"{of}{w.title(column)}, whose sd is {spread[column]:.3g}. That leaves no variation "
            f"for the true values. {hint}"
        )
