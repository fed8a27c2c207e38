"""The one place where the data and its error law are checked against each other."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, overload

import numpy as np
import torch

from pyro_me import data
from pyro_me.data import Cells, Scaling, Schema, Table, quantities
from pyro_me.data.binary import has_text, read_binary
from pyro_me.errors import Berkson, Correlated, LogNormal, Misclassified
from pyro_me.errors.arguments import BadEntries, lay_out
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.by_column import ByColumn
from pyro_me.errors.incomplete import with_gaps, without_gaps
from pyro_me.errors.reading import as_law
from pyro_me.errors.replicated import Replicated
from pyro_me.errors.validated import Validated
from pyro_me.errors.varying import VaryingReplicates
from pyro_me.regression import recoding
from pyro_me.regression import subjects as by_subject
from pyro_me.regression.bars import with_skew

MOST_EXPOSURES = 3  # the fewest particles in use, 8, take each of their joint states once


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
    subjects: Any = None,
    groups: Any = None,
    weights: Any = None,
    w_censored: Any = None,
) -> tuple[Table, ErrorLaw | None]:
    """Check training data and its error law. The other arguments are those of `read_table`.

    Args:
        error: A law, a distribution, or the sd of a normal error.
        need_error: If false, `error` may be None, and then so is the law.
        w_censored: The flags of the readings that are only limits.

    Returns:
        The rows, and their law: conformed, in float64 and in the user's units. w is in the units
        of x, and holds a typical value where the law says that it is absent.

    Example:
        >>> table, law = admit(range(10), range(10), error=0.5)
        >>> table.w.shape, law
        ((10, 1), Normal(sd=0.5))
    """
    known = with_skew(known or {})
    options: dict[str, Any] = {"z": z, "known": known, "response": response, "missing": missing}
    options |= {
        "parameters": parameters,
        "subjects": subjects,
        "groups": groups,
        "weights": weights,
    }
    if error is None and not need_error:
        return data.read_table(w, y, **options), None
    law, w = as_law(error), data.read_covariates(w, "w")
    if isinstance(law, Correlated) and known.get("y_sd") is None:
        raise ValueError(
            "error=Correlated(...) needs y_sd, the standard deviation of the error in y that it "
            "is correlated with. Give y_sd, or use error=sd."
        )
    if isinstance(law, Correlated) and "y_skew" in known:
        raise ValueError("error=Correlated(...) takes a normal error in y: give y_sd as numbers.")
    side = recoding.read_sides(w_censored, w, law := _in_order(law, w, w.names))
    w, law, side, w_levels = recoding.with_categories(w, law, side)
    w, w_labels, notes = _code_exposures(law, w)
    pieces = _pieces(law, w, w.names)
    arguments = [_read_arguments(*piece, piece[1].names) for piece in pieces]
    per_row = [cells for each in arguments for cells in each.values() if cells.rows != 1]
    table = data.read_table(w, y, aligned={str(k): v for k, v in enumerate(per_row)}, **options)
    laws, w, owners = [], w.take(table.kept), table.subjects
    if owners:
        by_subject.require_one_reading(owners, w.numbers().reshape(w.rows, -1))
    for (each, cells), own in zip(pieces, arguments, strict=True):
        conformed = _conform(each, own, cells, table.kept)
        if isinstance(each, Validated) and isinstance(conformed, Validated):
            z, first = by_subject.mean_z(table), owners and owners.first
            notes += recoding.unseen_bias(table, cells.title(0))
            conformed = conformed.given(each.pairs, z, table.schema, table.kept, first)
        if owners and isinstance(conformed, Replicated):
            conformed = by_subject.counted_once(conformed, owners, cells.take(table.kept).absent())
        if isinstance(conformed, Replicated):
            order = [each.names.index(name) for name in w.names] if _is_permuted(each, w) else None  # type: ignore[attr-defined]
            conformed = conformed.of_rows(cells.rows, table.kept, order or slice(None))
        laws.append(conformed)
    side = None if side is None else side[table.kept]
    law = ByColumn(laws) if isinstance(law, ByColumn) else laws[0]
    values, law = _as_modelled(law, w, side)
    recoding.require_readings(law, w)
    if owners:
        by_subject.require_one_error(owners, law, values)
        by_subject.require_one_gap(owners, table)
    _require_signal(law, values, w)
    schema = replace(table.schema, binary=law.binary, gaps=law.absent is not None)
    schema = replace(schema, assigned=law.assigned)
    schema = recoding.with_levels(replace(schema, w_labels=w_labels), w_levels)
    return replace(table, w=values, schema=schema, notes=table.notes + notes), law


def _code_exposures(
    law: ErrorLaw, w: Cells
) -> tuple[Cells, tuple[tuple[int, Any, Any], ...], tuple[str, ...]]:
    """w with 0 and 1 for the labels of its misclassified columns; those labels; and warnings."""
    labels, notes = [], list[str]()
    for j in law.binary:
        if has_text(w.columns[j]):
            coded = read_binary(w, j, "For more categories, use Misclassified.from_matrix.")
            w = w.with_column(j, coded.values)
            labels.append((j, *coded.labels))
            notes += coded.notes
    return w, tuple(labels), tuple(notes)


def _is_permuted(law: Any, w: Cells) -> bool:
    """Whether a law from replicates has the columns of w in another order."""
    return bool(w.names and law.names and w.names != law.names and {*w.names} == {*law.names})


def _in_order(law: ErrorLaw, w: Cells, names: tuple[str, ...] | None) -> ErrorLaw:
    """The law with its columns in the order of w, which has these names and no dummies yet."""
    if isinstance(law, VaryingReplicates) and names and law.names and len(names) > 1:
        _require_same_columns(law.names, names)
        if names != law.names and law.source is None:
            raise ValueError(
                f"w must have the columns of error in order: {data.listed(law.names)}."
            )
        return law if names == law.names else law.source.in_order(names).law()[1]
    if not isinstance(law, ByColumn):
        return law
    laws, d = law.laws, len(names or w.columns)
    if law.names and names and set(law.names) == set(names):
        laws = [laws[law.names.index(name)] for name in names]
    elif len(laws) != d or (law.names and names):
        raise ValueError(
            f"error has a law for each of {data.listed(law.names) if law.names else len(laws)}, "
            f"but w has the columns {data.listed(names or range(d))}. Give one for each column."
        )
    return ByColumn(laws)


def _pieces(law: ErrorLaw, w: Cells, names: tuple[str, ...] | None) -> list[tuple[ErrorLaw, Cells]]:
    """Each law with the columns that it describes."""
    if not isinstance(law, ByColumn):
        return [(law, w)]
    w, pairs = replace(w, names=names), zip(law.firsts, law.laws, strict=True)
    return [(each, w.pick(range(j, j + each.width))) for j, each in pairs]


def _as_modelled(
    law: ErrorLaw, w: Cells, side: np.ndarray | None = None, moments: Any = None
) -> tuple[np.ndarray, ErrorLaw]:
    """The readings in the units of x and with their gaps filled, and the law that suits them."""
    readings = w.numbers().reshape(w.rows, len(w.columns))
    _require_support(law, readings, w)
    values, law = law.calibrated(torch.from_numpy(readings))
    if side is not None and side.any():
        values, law = with_gaps(values, law, torch.from_numpy(side), moments)
        try:
            law(values).log_prob(values)  # a law that can give no limit its chance says so now
        except BadEntries as refusal:
            where = data.place(np.atleast_1d(refusal.bad), w.index)  # type: ignore[arg-type]
            raise ValueError(f"{refusal.problem}, in {where}. {refusal.remedy}") from None
    elif values.isnan().any():
        values, law = with_gaps(values, law)
    return values.numpy(), law


def admit_new(
    schema: Schema,
    w: Any,
    error: Any,
    z: Any = None,
    usual_z: Any = None,
    learned: Iterable[Any] = (),
    limits: tuple[Any, Scaling] | None = None,
    z_gaps: bool = False,
) -> tuple[np.ndarray, ErrorLaw, np.ndarray | None]:
    """Check new measurements against the columns of a fit.

    Args:
        usual_z: (q,) what the fit takes z to be where it is not given.
        learned: The unknowns of the fit's error law.
        limits: The `w_censored` of these rows, and the mean and sd of the fit's w.
        z_gaps: Whether z may be NaN in the columns that had gaps in training.

    Returns:
        w (m, d), its law (conformed, in float64 and in the user's units), and z (m, q) or None.
    """
    law, w = as_law(error), replace(schema.x_cells(w, "w"), units=schema.w_units)
    values = w.numbers().reshape(w.rows, len(w.columns))
    if not schema.gaps or np.isinf(values).any():
        schema.read_x(w)
    names = schema.w_names if schema.w_named else w.names
    given = schema.w_given if schema.w_named or schema.w_levels else names
    law = recoding.as_dummies(_in_order(law, w, given))
    side = recoding.read_sides(limits and limits[0], replace(w, names=names), None)
    pieces = _pieces(law, w, names)
    alone = not isinstance(law, ByColumn)
    arguments = [_read_arguments(*piece, names if alone else piece[1].names) for piece in pieces]
    bare = error is not law and alone and "sd" in arguments[0]
    if bare and w.rows > 1 and arguments[0]["sd"].shape == values.shape == values.shape[::-1]:
        raise ValueError(
            f"error has shape {values.shape}, which could be read two ways. Use "
            "me.errors.Normal(sd) for an sd for each entry, or me.errors.MultivariateNormal(cov)."
        )
    others = [cells for each in arguments for cells in each.values()]
    for cells in () if schema.gaps else others:
        cells.require_complete("Fill them in or leave those rows out.")
    if z is not None:
        others.append(schema.z_cells(z))
        z = schema.read_z(others[-1], w.rows, z_gaps)
    data.shared_index([w, *(cells for cells in others if cells.rows != 1)])
    laws, lines = [], {each.study: each.line for each in learned if hasattr(each, "line")}
    for (each, cells), own in zip(pieces, arguments, strict=True):
        each = _conform(each, own, cells, np.arange(w.rows))
        each = each.for_new(cells) if isinstance(each, Validated) else each
        if isinstance(each, Validated) and each.study in lines:  # with the fit's terms in z
            columns = np.atleast_2d(usual_z if z is None else np.where(np.isnan(z), usual_z, z)).T
            each = each.under(lines[each.study], dict(zip(schema.z_names, columns, strict=True)))
        laws.append(each.of_rows(0, np.arange(0)) if isinstance(each, Replicated) else each)
    law = laws[0] if alone else ByColumn(laws)
    if law.assigned != schema.assigned:
        raise ValueError(
            f"error must be Berkson for {[schema.w_names[j] for j in schema.assigned]} and for no "
            "other column, as in training. For an exact value there, use me.errors.Berkson(0)."
        )
    if law.binary != schema.binary:
        raise ValueError(
            "error must be Misclassified for the yes-or-no columns of this fit, "
            f"{[schema.w_names[j] for j in schema.binary]}, and for no other. For a record that is "
            "right, use me.errors.Misclassified(1, 1)."
        )
    moments = limits and (torch.tensor(limits[1].loc), torch.tensor(limits[1].scale))
    return *_as_modelled(law, w, side, moments), z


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
        if cells.units:
            cells = _in_units(cells, shape, w, name in source.pure)
            shape = cells.shape
        if shape[0] == 1:
            values = cells.numbers()
            cells.require_complete("Give finite values.")
            cells = data.read_cells(values.reshape(shape), cells.argument)
        arguments[name] = replace(cells, shape=shape)
    return arguments


def _in_units(cells: Cells, shape: tuple[int, ...], w: Cells, pure: bool) -> Cells:
    """A law's argument, laid out as `shape`, as plain numbers in the units of the columns of w."""
    d, by_column = len(w.columns), cells.is_frame and len(cells.columns) > 1
    ratios = np.empty((d,) * (len(shape) - 1))
    for at in np.ndindex(ratios.shape):
        unit, to, owner = cells.unit(at[-1] * by_column), w.unit(at[0]), w.title(at[0])
        if pure:
            to, owner = "", "such a ratio"
        elif len(at) == 2:
            to, owner = quantities.product(to, w.unit(at[1])), "the covariance of w"
        ratios[at] = quantities.factor(unit, to, cells.argument, owner)
    values = cells.numbers().reshape(shape) * ratios
    return replace(data.read_cells(values, cells.argument), index=cells.index)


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
    matrix = data.read_cells(values[[labels.index(name) for name in names]], cells.argument)
    return replace(matrix, names=names, units=cells.select(names).units)


def _require_same_columns(estimated: tuple[str, ...], names: tuple[str, ...]) -> None:
    if set(names) != set(estimated):
        raise ValueError(
            f"error was estimated for the columns {data.listed(estimated)}, but w has "
            f"{data.listed(names)}. Pass the w that from_replicates returned with it."
        )


def _as_estimated(cells: Cells, law: Replicated, axes: int, names: tuple[str, ...] | None) -> Cells:
    """An argument of a law from replicates, with the labels that the replicates had."""
    if names and law.names and len(names) > 1 and names != law.names:
        _require_same_columns(law.names, names)
        order = [law.names.index(name) for name in names]
        cells = data.read_cells(cells.numbers()[..., order, :][..., order], cells.argument)
    return replace(cells, index=law.index) if len(cells.shape) > axes else cells


def _conform(law: ErrorLaw, arguments: dict[str, Cells], w: Cells, kept: np.ndarray) -> ErrorLaw:
    """The law of the rows kept. A refusal names rows and columns as the user does."""
    d, rows = len(w.columns), w.take(kept)
    if isinstance(law, Validated) and law.index is not None:
        data.shared_index([w, Cells("the w of from_validation", (law.rows,), [], None, law.index)])
    if isinstance(law, VaryingReplicates) and law.index is not None and law.shared() is None:
        data.shared_index([w, Cells("the w of from_replicates", (law.rows,), [], None, law.index)])
    if not arguments:
        law = law.conform(w.rows, d)
        return (law[kept] if len(kept) < w.rows else law).to(torch.float64, "cpu")
    values = {
        name: (cells if cells.rows == 1 else cells.take(kept)).numbers()
        for name, cells in arguments.items()
    }
    try:
        law, absent = law.with_arguments(values), torch.from_numpy(rows.absent())
        law = without_gaps(law, absent) if absent.any() else law
        return law.conform(len(kept), d).to(torch.float64, "cpu")
    except BadEntries as refusal:
        bad, where = np.atleast_1d(refusal.bad), ""  # type: ignore[arg-type]
        if len(bad) > 1:
            where = f" in {data.place(bad, rows.index, w.names)}"
        elif bad.ndim == 2 and d > 1:
            where = f" for {w.title(int(bad.argmax()))}"
        raise ValueError(f"{refusal.problem}{where}. {refusal.remedy}") from None


def _require_support(law: ErrorLaw, values: np.ndarray, w: Cells) -> None:
    if law.lower is not None and (bad := values < law.lower.numpy()).any():
        raise ValueError(
            f"w cannot be negative under a multiplicative error, but is in {w.place(bad)}. "
            "Use an additive error, as leaving out the lowest readings would bias the answer."
        )
    if (
        count := len(law.binary) - sum(len(v) - 2 for v in law.categories.values())
    ) > MOST_EXPOSURES:
        raise ValueError(
            f"error has {count} Misclassified columns, and the limit is "
            f"{MOST_EXPOSURES}. Pass those that are recorded best as z."
        )
    bad = np.isin(np.arange(values.shape[1]), law.binary) & (
        np.nan_to_num(values * (1 - values)) != 0
    )
    if bad.any():
        raise ValueError(
            f"w must be 0 or 1 under a Misclassified error, but is not in {w.place(bad)}. Code yes "
            "as 1 and no as 0, or pass booleans or two labels."
        )


def error_and_spread(law: ErrorLaw, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's typical error and its sd, `(d,)`; of logarithms under `LogNormal`."""
    read = np.ones(w.shape, dtype=bool) if law.gaps is None else ~law.gaps.numpy()
    if law.limits is not None and not isinstance(law.complete, LogNormal):
        w = law.center(torch.from_numpy(w)).numpy()  # the limits themselves vary too little
    if isinstance(law := law.complete, LogNormal):
        read = read & (above := w > law.lower.numpy())
        sd, w = law.scale.expand(w.shape), np.log(np.where(above, w - law.lower.numpy(), 1.0))
    else:
        sd = law.sd(torch.from_numpy(w))
    # The median lets a few rows have errors of any size.
    typical = np.array(
        [np.median(v[at]) for v, at in zip(sd.detach().numpy().T, read.T, strict=True)]
    )
    spread = np.array([data.Scaling.of(v[at]).scale for v, at in zip(w.T, read.T, strict=True)])
    for j in law.binary:  # whose error is all of it once the two rates of error sum to 1
        typical[j] = 2 * typical[j] ** 2 * spread[j] * (not law.of_columns([j]).categories)
    typical[list(law.assigned)] = 0.0
    return typical, spread


def _require_prevalence(law: ErrorLaw, values: np.ndarray, w: Cells) -> None:
    """Refuse a share of ones that no share of exposed rows gives, even by chance."""
    from scipy.special import bdtr, bdtrc

    for j in law.binary:
        own, seen = law.complete.of_columns([j]), values[:, j]
        if not isinstance(own, Misclassified):
            continue
        seen = seen if law.absent is None else seen[~law.absent[:, j].numpy()]
        (least, most), ones = own.reachable(), int(seen.sum())
        if min(bdtr(ones, len(seen), least), bdtrc(ones - 1, len(seen), most)) < 0.05:
            raise ValueError(
                f"{w.title(j)} is 1 in {seen.mean():.1%} of the rows, but this sensitivity and "
                f"specificity give from {least:.1%}, if no one is exposed, to {most:.1%}, if all "
                "are. Check that they are not swapped, or give Beta distributions if in doubt."
            )


def _require_signal(law: ErrorLaw, values: np.ndarray, w: Cells) -> None:
    """Refuse an error that leaves nothing of w's spread to x: Var(w) = Var(x) + Var(u)."""
    if law.berkson:
        return
    if law.binary:
        _require_prevalence(law, values, w)
    if isinstance(law.complete, LogNormal):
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
