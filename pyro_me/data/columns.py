"""One column, from any library, as numbers or as coded labels."""

import datetime
import math
import sys
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from pyro_me.data.messages import plain

DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


@dataclass(frozen=True, eq=False)
class Factor:
    """A column that is not plainly numeric: row i holds `levels[codes[i]]`, or nothing at -1.

    `declared` says that its owner typed it as categorical, so the order of `levels` is theirs.
    """

    codes: np.ndarray
    levels: list[Any]
    declared: bool = False

    def __getitem__(self, rows: Any) -> "Factor":
        return Factor(self.codes[rows], self.levels, self.declared)

    def spread(self, by_level: Any, absent: Any) -> np.ndarray:
        """One value for each level, as one for each row."""
        return np.array([*by_level, absent])[self.codes]

    def counts(self) -> np.ndarray:
        """The number of rows at each level."""
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def seen(self) -> list[Any]:
        """The levels that occur, in their declared order or else sorted."""
        levels = [level for level, count in zip(self.levels, self.counts(), strict=True) if count]
        if self.declared:
            return levels
        return sorted(levels, key=None if all(map(is_number, levels)) else str)


Column = np.ndarray | Factor
"""A numeric column is an array of booleans, integers or floats, with NaN where it is missing."""


def is_number(value: Any) -> bool:
    """Whether one cell holds a real number."""
    return isinstance(value, Real | Decimal) and not isinstance(value, DATES)


def absent(column: Column) -> np.ndarray:
    """The rows that hold nothing, NaN or infinity."""
    if not isinstance(column, Factor):
        return ~np.isfinite(column)
    return column.spread([is_number(level) and math.isinf(level) for level in column.levels], True)


def as_factor(column: Column) -> Factor:
    """A column as a factor, even if it is numeric."""
    if isinstance(column, Factor):
        return column
    levels, codes = np.unique(column, return_inverse=True)
    return _factor(codes, levels.tolist())


def from_array(array: np.ndarray) -> Column:
    """A one-dimensional numpy array, perhaps masked."""
    if np.ma.isMaskedArray(array):
        column, hidden = from_array(np.ma.getdata(array)), np.ma.getmaskarray(array)
        if isinstance(column, Factor):
            return Factor(np.where(hidden, -1, column.codes), column.levels)
        return np.where(hidden, np.nan, column)
    if array.dtype.kind in "biuf":
        return array
    # `tolist` would turn nanosecond dates into integers.
    cells = list(array) if array.dtype.kind in "mM" else array.tolist()
    found: dict[Any, int] = {}
    codes = [found.setdefault(cell, len(found)) for cell in cells]
    return _factor(np.array(codes, dtype=np.intp), list(found))


def from_pandas(series: Any) -> Column:
    """A pandas Series or Index."""
    if series.dtype.name == "category":
        codes = np.asarray(series.array.codes, dtype=np.intp)
        return _factor(codes, list(series.array.categories), declared=True)
    if series.dtype.kind in "biuf":
        if series.hasnans:
            return series.to_numpy(dtype=np.float64, na_value=np.nan)
        return from_array(series.to_numpy())
    codes, levels = series.factorize()
    return _factor(codes, list(levels))


def from_narwhals(series: Any) -> Column:
    """A Series of polars, PyArrow or another library that narwhals wraps."""
    import narwhals as nw

    if series.dtype.is_numeric() or (series.dtype == nw.Boolean and not series.null_count()):
        return from_array(series.to_numpy())
    column = as_factor(from_array(np.fromiter(series.to_list(), dtype=object, count=len(series))))
    if series.dtype == nw.Enum:
        levels = list(series.dtype.categories)
    elif series.dtype == nw.Categorical:
        levels = column.seen()
    else:
        return column
    position = {level: code for code, level in enumerate(levels)}
    codes = column.spread([position.get(level, -1) for level in column.levels], -1)
    return Factor(codes, levels, declared=True)


def _factor(codes: np.ndarray, levels: list[Any], declared: bool = False) -> Factor:
    """A factor in which every spelling of "nothing" has the code -1."""
    levels = [level if isinstance(level, DATES) else plain(level) for level in levels]
    real = np.array([not _is_blank(level) for level in levels], dtype=bool)
    recode = np.append(np.where(real, real.cumsum() - 1, -1), -1)
    kept = [level for level, keep in zip(levels, real, strict=True) if keep]
    return Factor(recode[codes], kept, declared)


def _is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    if isinstance(cell, float | Decimal):
        return math.isnan(cell)
    pandas = sys.modules.get("pandas")
    return cell is None or (pandas is not None and (cell is pandas.NA or cell is pandas.NaT))
