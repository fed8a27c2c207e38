"""The response, and what is known about it row by row."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyro_me.data.binary import has_text, meaning, read_binary
from pyro_me.data.cells import Cells, read_cells
from pyro_me.data.columns import Factor, as_factor, is_number
from pyro_me.data.labels import gap_marks, portable, refuse_respellings
from pyro_me.data.messages import listed
from pyro_me.data.options import MAX_OUTCOMES
from pyro_me.data.quantities import factor, is_array
from pyro_me.data.schema import Schema

RESPONSES = ("real", "positive", "binary", "ordinal", "categorical", "count", "time")
KNOWN = ("y_sd", "trials", "exposure", "censored", "event", "entry")
_SIDES = {"left": -1.0, "none": 0.0, "right": 1.0}
_CENSORING = (
    'Give -1 or "left" where the true y is at most the value given, 0 or "none" where it is '
    'exact, and 1 or "right" where it is at least that value'
)
AMBIGUOUS_FLAGS = (
    "censored holds only 0 and 1, and 1 was read as a lower limit: the true y is at least the "
    "value given. In linmix and in Surv, 1 marks an exact value instead. Name the side to be "
    'sure: censored=np.where(flag == 1, "right", "none") for lower limits, "left" for upper '
    'ones, or np.where(flag == 1, "none", ...) if 1 is exact.'
)
_EVENTS = "Give True or 1 where the event happened, and False or 0 where the time is censored"
_OTHER_EVENTS = f'{_EVENTS}: for other codes, event=(status == 2) or event=(status == "relapse").'


def read_response(y: Cells, response: str) -> tuple[np.ndarray, Any, tuple[str, ...]]:
    """A complete y as (n,) float64; the labels of its categories, if it has any; and warnings."""
    if response in ("ordinal", "categorical"):
        return *_read_levels(y, ordered=response == "ordinal"), ()
    if response == "binary":
        remedy = 'Use likelihood="ordinal" or "categorical"; or for successes out of several'
        return read_binary(y, remedy=f'{remedy} attempts, likelihood="binomial" with trials=.')
    levels = y.columns[0].seen() if isinstance(y.columns[0], Factor) else []
    if len(levels) == 2 and not all(map(is_number, levels)):
        raise y.not_numbers(0, ' For two labels, use likelihood="bernoulli".')
    values = y.numbers().ravel()
    if response == "count":
        _require(
            y,
            (values >= 0) & (values == np.round(values)),
            "must hold counts, neither negative nor fractional",
            "For a rate or a proportion, give the count itself with exposure= or trials=.",
        )
    if response == "positive":
        _require(
            y,
            values > 0,
            'must be positive under likelihood="gamma"',
            'For zeros that are below a limit, use likelihood="normal" on log y, with censored=.',
        )
    if response == "time":
        _require(
            y,
            values > 0,
            "must hold times that are positive",
            "Count from the start of follow-up, and give an event on the first day half a day.",
        )
    return values, None, ()


def first_code(levels: tuple[Any, ...]) -> float:
    """That of ordered categories: whole numbers in a row keep theirs, and others count from 0."""
    numbers = all(map(is_number, levels)) and not levels[0] % 1 and (np.diff(levels) == 1).all()
    return float(levels[0]) if numbers else 0.0


def _read_levels(y: Cells, ordered: bool) -> tuple[np.ndarray, tuple[Any, ...]]:
    column, title = as_factor(y.columns[0]), y.title(0)
    levels, text = column.seen(), has_text(column)
    if not column.declared:
        refuse_respellings(levels, title, "categories")
        if marks := gap_marks(levels):
            raise ValueError(
                f"{title} has {listed(marks)} among its categories. If that marks a gap, make it "
                'None and pass missing="drop". If not, use .astype("category").'
            )
    if len(levels) < 3:
        raise ValueError(f'{title} has only {listed(levels)}. For two, use likelihood="bernoulli".')
    if len(levels) > min(MAX_OUTCOMES, y.rows // 3):
        raise ValueError(
            f"{title} has {len(levels):,} categories in {y.rows:,} rows; the limit is "
            f"{MAX_OUTCOMES}, and a third of the rows. Merge some, or take y for a number."
        )
    if ordered and text and column.order != "chosen":
        raise ValueError(
            f"{title} has the labels {listed(levels)}, which do not say their order. Give whole "
            "numbers, or pd.Categorical(y, [lowest, ..., highest], ordered=True)."
        )
    labels = tuple(map(portable, levels))
    place = {level: code + ordered * first_code(labels) for code, level in enumerate(levels)}
    return column.spread([place.get(level, np.nan) for level in column.levels], np.nan), labels


def read_weights(cells: Cells) -> np.ndarray:
    """Complete sampling weights."""
    values = cells.numbers().ravel().astype(np.float64)
    _require(cells, values >= 0, "cannot be negative", "Give the inverse of each row's chance.")
    return values


def in_units_of(schema: Schema, given: Mapping[str, Cells]) -> dict[str, Cells]:
    """Known quantities, each one column, in the physical units that a fit has for them."""
    found = dict(given)
    for name, cells in given.items():
        if name in ("y_sd", "sigma") and cells.units:
            ratio = factor(cells.unit(), schema.y_unit, name, "y")
            found[name] = replace(cells, columns=[cells.number_column(0) * ratio], units=())
        elif name == "entry":
            found[name] = cells.in_units([schema.y_unit], "y")
        elif name == "exposure":
            found[name] = cells.in_units([schema.exposure_unit], "the fit's exposure")
    return found


def read_sigma(schema: Schema, sigma: Any) -> Any:
    """A `sigma` that has a unit as a number in y's, and any other as it is."""
    if not is_array(sigma) or sigma.shape:
        return sigma
    return float(in_units_of(schema, {"sigma": read_cells(sigma, "sigma")})["sigma"].numbers())


def read_known(given: Mapping[str, Cells], y: np.ndarray, rows: Cells) -> dict[str, np.ndarray]:
    """Each complete scalar or column in `given` as (n,) float64. `rows` labels the rows of y."""
    known = {name: np.broadcast_to(_read(name, c), y.shape).copy() for name, c in given.items()}
    if "trials" in known:
        remedy = "y is the number of successes, and trials the number of attempts."
        _require(rows, y <= known["trials"], "cannot exceed trials", remedy)
    if "entry" in known:
        remedy = "A row is at risk from its entry until its time, on one scale of time."
        _require(rows, y > known["entry"], "must be later than entry", remedy)
    if "event" in known and (times := len(np.unique(y[known["event"] == 1]))) < 2:
        found = "marks events at only one time" if times else "is false in every row"
        raise ValueError(
            f"event {found}, and a hazard needs events at two times or more. {_EVENTS}. For an "
            'outcome with no time, use likelihood="bernoulli".'
        )
    if "censored" in known and abs(known["censored"].sum()) == len(y):
        raise ValueError(
            f"censored marks every row as the same kind of limit, which fixes no curve. "
            f"{_CENSORING}."
        )
    if np.any(lopsided := np.not_equal(known.get("y_skew", 0) * known.get("censored", 0), 0)):
        raise ValueError(
            f"y_sd has unequal bars on a limit, in {rows.place(lopsided)}. A limit needs no bar: "
            "give NaN there, or two equal ones."
        )
    return known


def without_bars_on_limits(given: Mapping[str, Cells]) -> dict[str, Cells]:
    """With 0 for each bar that is NaN in a censored row: the limit is then on the true y."""
    found, flags = dict(given), given.get("censored")
    for name in found.keys() & {"y_sd", "y_skew"} if flags else ():
        values = found[name].numbers().ravel()
        if flags and found[name].shape and np.isnan(values).any():
            stated = np.flatnonzero(~flags.absent()[:, 0])
            limits = np.zeros(flags.rows, dtype=bool)
            limits[stated] = read_censoring(flags.take(stated)) != 0
            found[name] = replace(
                found[name], columns=[np.where(limits & np.isnan(values), 0, values)]
            )
    return found


def _read(name: str, cells: Cells) -> np.ndarray:
    if name == "censored":
        return read_censoring(cells)
    if name == "event":
        column = as_factor(cells.columns[0])
        flags = column.spread([v if v in (0, 1) else np.nan for v in column.levels], np.nan)
        _require(cells, ~np.isnan(flags), "must be true or false", _OTHER_EVENTS)
        return flags.astype(np.float64)
    values = cells.numbers().ravel()
    if name == "entry":
        _require(cells, values >= 0, "cannot be negative", "Give 0 for a row at risk throughout.")
    elif name == "y_sd":
        _require(cells, values >= 0, "cannot be negative", "Give standard deviations.")
    elif name == "y_skew":
        return values
    elif name == "exposure":
        remedy = "Give the exposure itself, not its logarithm, and leave out rows with none."
        _require(cells, values > 0, "must be positive", remedy)
    else:
        whole = (values >= 1) & (values == np.round(values))
        _require(cells, whole, "must be a whole number from 1 up", "Leave out rows with no trials.")
    return values


def code_events(event: Cells) -> tuple[Cells, tuple[str, ...]]:
    """With 0 and 1 in place of any labels; and warnings."""
    if not has_text(event.columns[0]):
        return event, ()
    levels = as_factor(event.columns[0]).seen()
    if len(levels) == 1:
        flag = meaning(levels[0])
        return event if flag is None else replace(event, columns=[np.full(event.rows, flag)]), ()
    coded = read_binary(event, remedy=_OTHER_EVENTS)
    return replace(event, columns=[coded.values]), coded.notes


def read_censoring(cells: Cells, of: str = "true y") -> np.ndarray:
    """One complete column of flags, as -1, 0 and 1."""
    column, remedy = as_factor(cells.columns[0]), _CENSORING.replace("true y", of)
    if any(isinstance(level, bool) for level in column.seen()):
        raise TypeError(
            f"{cells.argument} holds booleans, which do not say on which side the {of} lies. "
            f'{remedy}: for a detection limit, np.where(flag, "left", "none").'
        )
    sides = [
        _SIDES.get(level.strip().lower(), np.nan)
        if isinstance(level, str)
        else (float(level) if level in (-1, 0, 1) else np.nan)
        for level in column.levels
    ]
    values = column.spread(sides, np.nan)
    _require(cells, ~np.isnan(values), "must name a side", f"{remedy}.")
    return values


def ambiguous_flags(censored: Any) -> tuple[str, ...]:
    """A warning if `censored` is only 0 and 1, which other tools read in other ways."""
    if censored is None:
        return ()
    levels = set(as_factor(read_cells(censored, "censored").columns[0]).seen())
    if 1 not in levels or not levels <= {0, 1}:
        return ()
    return (AMBIGUOUS_FLAGS,)


def _require(cells: Cells, good: np.ndarray, rule: str, remedy: str) -> None:
    if not good.all():
        found = listed(as_factor(cells.columns[0][~good]).seen(), 3)
        where = f" in {cells.place(~good)}" if cells.shape else ""
        raise ValueError(f"{cells.argument} {rule}, but has {found}{where}. {remedy}")
