"""A formula's frame as the arguments of `me.fit`, and new frames as those of a fit's methods."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import torch

from pyro_me.data import MIN_ROWS, Cells, choose, listed, read_cells
from pyro_me.data.columns import Factor, as_factor
from pyro_me.data.expressions import Expression, evaluate, restrictions, text, variables
from pyro_me.data.formula import Formula, Noisy, mistake
from pyro_me.data.readings import read_limits
from pyro_me.data.responses import KNOWN
from pyro_me.errors import MultivariateNormal, Normal, from_replicates
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.by_column import ByColumn
from pyro_me.errors.reading import as_law
from pyro_me.errors.varying import VaryingReplicates

BY_ROW = (*KNOWN, "subjects", "groups", "weights")
_LIMITS = "w_censored"
_SIDES = ("left", "right", "none")  # which are values of an argument, as well as possible names


class Frame:
    """The columns of a table that are `wanted`. The others may hold anything."""

    def __init__(self, data: Any, wanted: Iterable[str], argument: str) -> None:
        pandas, wanted = sys.modules.get("pandas"), set(wanted)
        if pandas and isinstance(data, pandas.Series) and not wanted.isdisjoint(data.index):
            data = data.to_dict()  # one row of a frame
        if isinstance(data, Mapping):
            self.names = tuple(map(str, data))
            data = {name: value for name, value in data.items() if str(name) in wanted}
            self.cells = read_cells(data, argument) if data else Cells(argument, (0, 0), [], ())
        elif pandas and isinstance(data, pandas.DataFrame):
            self.names = tuple(map(str, data.columns))
            self.cells = read_cells(data.loc[:, [n in wanted for n in self.names]], argument)
        else:
            self.cells = read_cells(data, argument)
            self.names = (self.cells.names or ()) if self.cells.is_frame else ()

    def has(self, *expressions: Expression) -> bool:
        return all(name in self.names for name in variables(*expressions))

    def require(self, term: str, *expressions: Expression) -> None:
        for name in (name for name in variables(*expressions) if name not in self.names):
            near = get_close_matches(name, self.names, 1)
            hint = f"Is it {near[0]!r}?" if near else f"It has {listed(self.names, 10)}."
            raise mistake(term, f"{self.cells.argument} has no column {name!r}. {hint}")

    def column(self, expression: Expression) -> Cells:
        """One column, `(rows,)`, or an expression in several."""
        cells, name = self.cells, text(expression)
        if isinstance(expression, str):
            return replace(cells.select([expression]), shape=(cells.rows,))
        given = cells.select(variables(expression))
        numbers = dict(zip(given.names or (), torch.tensor(given.numbers()).T, strict=True))
        values = evaluate(expression, numbers.__getitem__).numpy()
        found = Cells(cells.argument, (cells.rows,), [values], (name,), cells.index)
        if (bad := ~np.isfinite(values) & ~given.absent().any(1)).any():
            raise mistake(name, f"it is not finite in {found.place(bad)}. Check those values.")
        return found

    def table(self, columns: Mapping[str, Any]) -> Cells:
        """Some columns of these rows, by name."""
        return replace(read_cells(columns, self.cells.argument), index=self.cells.index)

    def readings(self, noisy: Noisy) -> np.ndarray:
        """`(replicates, rows)`."""
        return np.stack([self.column(each).numbers() for each in noisy.readings])

    def mean(self, noisy: Noisy) -> Any:
        """Each row's reading, or the mean of those that it has."""
        if len(noisy.readings) == 1:
            return self.column(noisy.readings[0])
        values = self.readings(noisy)
        counts = (~np.isnan(values)).sum(0)
        return np.nansum(values, 0) / np.where(counts > 0, counts, np.nan)


def _wanted(formula: Formula) -> list[str]:
    measured = [each for noisy in formula.noisy for each in (noisy.name, *noisy.readings, noisy.sd)]
    columns = [formula.response, formula.group, *formula.exact, *formula.by_row.values()]
    return list(variables(*(each for each in (*measured, *columns) if each is not None)))


def _sd_key(name: str) -> str:
    return f"errors[{name!r}]"


def _limit_key(name: str) -> str:
    return f"{_LIMITS}[{name!r}]"


def _flagged(formula: Formula, given: Any) -> dict[str, Any]:
    """`w_censored` by the names of the readings that have limits. Each is flags or their column."""
    readings = [text(each) for noisy in formula.noisy for each in noisy.readings]
    if given is None or isinstance(given, Mapping):
        return {choose("A key of w_censored", k, readings): v for k, v in (given or {}).items()}
    listing = isinstance(given, list | tuple) and len(given) == len(readings)
    if not listing and len(readings) > 1:
        raise ValueError(
            "w_censored must say which readings its flags are of, as in "
            f"w_censored={{{readings[0]!r}: 'flags'}}. The formula has {listed(readings)}."
        )
    return dict(zip(readings, given if listing else [given], strict=True))


def _flags(formula: Formula, frame: Frame, noisy: Noisy, given: Mapping[str, Any]) -> list[Any]:
    """Those of each of a variable's readings, or None."""
    names = [text(each) for each in noisy.readings]
    columns = [formula.by_row.get(_limit_key(name)) for name in names]
    for name, column in zip(names, columns, strict=True):
        frame.require(_limit_key(name), column or 0.0)
    return [frame.column(c) if c else given.get(n) for n, c in zip(names, columns, strict=True)]


def _stated_sd(formula: Formula, noisy: Noisy) -> Expression | None:
    return formula.by_row.get(_sd_key(noisy.name), noisy.sd)


def _as_categories(cells: Cells, reference: Any) -> Cells:
    column, name = as_factor(cells.columns[0]), (cells.names or ("",))[0]
    levels = column.seen()
    if reference is not None and reference not in levels:
        raise mistake(f"C({name})", f"reference must be one of {listed(levels, 20)}.")
    levels.sort(key=lambda level: level != reference)
    codes = column.spread([levels.index(e) if e in levels else -1 for e in column.levels], -1)
    return cells.with_column(0, Factor(codes, levels, declared=True, order="chosen"))


def _joined(laws: dict[str, Any], frame: Frame) -> Any:
    """One `error` from each column's law or sd."""
    if len(laws) == 1:
        return next(iter(laws.values()))
    if all(isinstance(each, float | int | Cells) for each in laws.values()):
        sds = frame.table(laws)
        return Normal(sds if any(isinstance(each, Cells) for each in laws.values()) else laws)
    return {name: as_law(each) for name, each in laws.items()}


def _are_bars(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether a second column is an sd, as in brms. A replicate would spread as the first does."""
    both = np.isfinite(first + second)
    first, second = first[both], second[both]
    return len(first) >= MIN_ROWS and second.min() >= 0 and 3 * second.std() < first.std()


def _measured(
    formula: Formula, frame: Frame, errors: Any, limits: Mapping[str, list[Any]]
) -> tuple[Cells, Any]:
    """w and its error. `limits` has the flags of the variables that have any."""
    names = [each.name for each in formula.noisy]
    joint = errors is not None and not isinstance(errors, Mapping)
    given = dict.fromkeys(names) if joint else {str(k): v for k, v in (errors or {}).items()}
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"errors has a law for {listed(unknown)}, but the formula's noisy variables are "
            f"{listed(names)}. Mark each in the formula, as in me({unknown[0]})."
        )
    for noisy in formula.noisy:
        term = f"me({', '.join(map(text, noisy.readings))})"
        sd = _stated_sd(formula, noisy)
        frame.require(term, *noisy.readings, 0.0 if sd is None else sd)
        if len(noisy.readings) == 2 and _are_bars(*frame.readings(noisy)):
            first, second = map(text, noisy.readings)
            raise mistake(
                term,
                f"{second} varies far less than {first}, so it is no replicate of it. If it holds "
                f"the error's sd, write me({first}, sd={second}).",
            )
        stated = noisy.sd is not None or len(noisy.readings) > 1
        if stated and noisy.name in given:
            raise mistake(term, "its error is given here, and in errors too. Give it once.")
        if not stated and noisy.name not in given:
            raise mistake(
                term,
                f"its error is not given. Write me({noisy.name}, sd=...), list replicates as in "
                f"me(w1, w2), or pass errors={{{noisy.name!r}: a law from me.errors}}.",
            )
    w = {noisy.name: frame.mean(noisy) for noisy in formula.noisy}
    counts = {len(noisy.readings) for noisy in formula.noisy}
    if joint:
        return frame.table(w), errors
    if (
        len(names) > 1 and len(counts) == 1 and counts != {1} and not limits
    ):  # one occasion's may be correlated
        means, law = from_replicates(*np.stack([frame.readings(n) for n in formula.noisy], 2))
        return frame.table(dict(zip(names, means.T, strict=True))), law
    laws = dict[str, Any]()
    for noisy in formula.noisy:
        if len(noisy.readings) > 1:
            w[noisy.name], laws[noisy.name] = from_replicates(
                *frame.readings(noisy), w_censored=limits.get(noisy.name)
            )
        elif (sd := _stated_sd(formula, noisy)) is not None:
            laws[noisy.name] = sd if isinstance(sd, float) else frame.column(sd)
        else:
            laws[noisy.name] = given[noisy.name]
    return frame.table(w), _joined(laws, frame)


def arguments(
    formula: Formula, data: Any, errors: Any, options: Mapping[str, Any]
) -> dict[str, Any]:
    """Those of `me.fit`, with the formula as its `function`."""
    by_row = {name: value for name in BY_ROW if isinstance(value := options.get(name), str)}
    if formula.group is not None:
        if options.get("groups") is not None:
            raise mistake(f"(1 | {formula.group})", "groups is an argument too. Give one of them.")
        by_row["groups"] = formula.group
    sds = errors.items() if isinstance(errors, Mapping) else ()
    by_row |= {_sd_key(str(name)): value for name, value in sds if isinstance(value, str)}
    flagged = _flagged(formula, options.get(_LIMITS))
    by_row |= {_limit_key(name): value for name, value in flagged.items() if isinstance(value, str)}
    frame = Frame(data, _wanted(replace(formula, by_row=by_row)), "data")
    if not frame.names:
        raise TypeError(
            "data must be a table with named columns, such as a pandas or polars frame or a dict, "
            f"not {type(data).__name__}."
        )
    by_row = {k: name for k, name in by_row.items() if frame.has(name) or name not in _SIDES}
    formula = replace(formula, by_row=by_row)
    frame.require(text(formula.response), formula.response)
    frame.require(f"(1 | {formula.group})", formula.group or 0.0)
    for term, expressions in formula.terms().items():
        frame.require(term, *(name for name in variables(*expressions) if name in formula.exact))
    for argument, name in by_row.items():
        if argument in BY_ROW and not frame.has(name):
            raise ValueError(
                f"{argument}={name!r} names no column. data has {listed(frame.names, 10)}."
            )
    limits = {noisy.name: _flags(formula, frame, noisy, flagged) for noisy in formula.noisy}
    limits = {name: each for name, each in limits.items() if any(v is not None for v in each)}
    w, error = _measured(formula, frame, errors, limits)
    z = {name: frame.column(name) for name in formula.exact}
    z |= {name: _as_categories(z[name], first) for name, first in formula.categories.items()}
    found = {**options, **{k: frame.column(name) for k, name in by_row.items() if k in BY_ROW}}
    if flagged:  # those among replicates are in the error
        found[_LIMITS] = {name: each[0] for name, each in limits.items() if len(each) == 1} or None
    terms = (each for term in formula.terms().values() for each in term)
    if found.get("dtype") is None and any(map(restrictions, terms)):
        found["dtype"] = "float64"  # a logarithm needs digits near zero that float32 rounds away
    found |= {"w": w, "y": frame.column(formula.response), "error": error, "function": formula}
    return found | {"z": frame.table(z) if z else None}


def shared_arguments(
    formulas: Iterable[Formula], data: Any, errors: Any, options: Mapping[str, Any]
) -> tuple[dict[str, Any], list[Formula]]:
    """`arguments` but for `function`, with a z that serves all the formulas; and those."""
    every = [arguments(each, data, errors, options) for each in formulas]
    functions = [each.pop("function") for each in every]
    first, z, codings = functions[0], dict[str, Cells](), dict[str, Any]()
    for formula, own in zip(functions, every, strict=True):
        z |= {name: own["z"].select([name]) for name in formula.exact}
        coded = ((name, formula.categories.get(name, ())) for name in formula.exact)
        same = all(codings.setdefault(name, coding) == coding for name, coding in coded)
        same &= (formula.response, formula.group) == (first.response, first.group)
        if not (same and {*formula.noisy} == {*first.noisy}):
            raise ValueError(
                f"The formulas {first} and {formula} are not of the same data, so their scores do "
                "not compare. Give them the same response, me(...), C(...) and (1 | group)."
            )
    shared = {name: value for each in reversed(every) for name, value in each.items()}
    return shared | {"z": read_cells(z, "data") if z else None}, functions


def _exact(formula: Formula, frame: Frame, z: Any) -> Any:
    """z as it was given, or else from the frame, if that has any of its columns."""
    if z is not None or not any(name in frame.names for name in formula.exact):
        return z
    for term, expressions in formula.terms().items():
        frame.require(term, *(name for name in variables(*expressions) if name in formula.exact))
    return frame.cells.select(formula.exact)


def new_points(formula: Formula, x: Any, z: Any, argument: str = "x") -> tuple[Any, Any]:
    """x and z from a frame. A true value is the column of its name, or else its mean reading."""
    frame = Frame(x, _wanted(formula), argument)
    if not frame.names:
        return x, z
    columns = {}
    for noisy in formula.noisy:
        named = frame.has(noisy.name) or not frame.has(*noisy.readings)
        frame.require(f"me({noisy.name})", noisy.name if named else 0.0)
        columns[noisy.name] = frame.column(noisy.name) if named else frame.mean(noisy)
    return frame.table(columns), _exact(formula, frame, z)


def _of_replicates(trained: Any, readings: np.ndarray) -> ErrorLaw:
    """The error of the means of `(replicates, rows, d)` readings, by the fit's estimate.

    For other numbers of readings than the fit's rows had, a normal one is taken as known.
    """
    seen, single = ~np.isnan(readings), trained.complete.replicate_covariance
    counts = np.maximum(seen.sum(0), 1)
    together = np.einsum("rnj,rnk->njk", seen, seen, dtype=np.float64)
    share = together / (counts[:, :, None] * counts[:, None])
    share[:, range(len(single)), range(len(single))] = 1 / counts
    if isinstance(law := trained.complete, VaryingReplicates):
        return law.for_counts(share)
    cov = single * share
    if (shared := trained.shared()) is not None:
        usual = shared.scale**2 if len(single) == 1 else shared.cov
        if np.allclose(cov, np.asarray(usual), rtol=1e-4, atol=0):
            return shared
    return Normal(np.sqrt(cov[:, 0])) if len(single) == 1 else MultivariateNormal(cov)


def _new_error(formula: Formula, frame: Frame, trained: ErrorLaw | None) -> Any:
    """That of a frame's rows; None if it is the fit's own, or if the fit has none to offer."""
    sds = [_stated_sd(formula, noisy) for noisy in formula.noisy]
    repeated = [len(noisy.readings) > 1 and frame.has(*noisy.readings) for noisy in formula.noisy]
    if not any(repeated) and not any(isinstance(sd, str | tuple) for sd in sds):
        return None
    if all(repeated) and trained and hasattr(trained.complete, "replicate_covariance"):
        return _of_replicates(trained, np.stack([frame.readings(n) for n in formula.noisy], 2))
    laws = dict[str, Any]()
    for j, (noisy, sd) in enumerate(zip(formula.noisy, sds, strict=True)):
        if sd is not None:
            frame.require(f"me({noisy.name}, sd={text(sd)})", sd)
            laws[noisy.name] = sd if isinstance(sd, float) else frame.column(sd)
        elif trained is None:
            return None
        else:
            own = trained.complete
            own = own.laws[j] if isinstance(own, ByColumn) else own
            again = frame.readings(noisy)[..., None] if repeated[j] else None
            laws[noisy.name] = own.shared() if again is None else _of_replicates(own, again)
    return None if any(each is None for each in laws.values()) else _joined(laws, frame)


def _new_limits(formula: Formula, frame: Frame) -> dict[str, np.ndarray] | None:
    """From the columns of flags that the fit had. A mean is a limit if all its readings are."""
    found = {}
    for noisy in formula.noisy:
        columns = [formula.by_row.get(_limit_key(text(each))) for each in noisy.readings]
        if all(column in frame.names for column in columns) and frame.has(*noisy.readings):
            readings, flags = frame.readings(noisy).T, map(frame.column, filter(None, columns))
            total = read_limits(frame.table(dict(enumerate(flags))), readings).sum(1)  # type: ignore[arg-type]
            found[noisy.name] = np.sign(total) * (np.abs(total) == (~np.isnan(readings)).sum(1))
    sides = np.array(["none", "right", "left"])
    return {name: sides[each.astype(int)] for name, each in found.items()} or None


def new_rows(
    formula: Formula, trained: ErrorLaw | None, given: Mapping[str, Any], by_row: Sequence[str]
) -> dict[str, Any]:
    """The arguments `given` for new rows, completed from their frame `w`.

    Those are `error`, `z`, and any of `by_row` that the fit took from a column.
    """
    frame, found = Frame(given["w"], _wanted(formula), "w"), dict(given)
    if not frame.names:
        return found
    columns = {}
    for noisy in formula.noisy:
        read = frame.has(*noisy.readings) or not frame.has(noisy.name)
        frame.require(f"me({noisy.name})", *noisy.readings * read)
        columns[noisy.name] = frame.mean(noisy) if read else frame.column(noisy.name)
    found |= {"w": frame.table(columns), "z": _exact(formula, frame, given["z"])}
    if given["error"] is None:
        found["error"] = _new_error(formula, frame, trained)
    if _LIMITS in by_row and given.get(_LIMITS) is None:
        found[_LIMITS] = _new_limits(formula, frame)
    for argument in by_row:
        if given.get(argument) is None and formula.by_row.get(argument) in frame.names:
            found[argument] = frame.column(formula.by_row[argument])
    return found
