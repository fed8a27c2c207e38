"""One column, from any library, as numbers or as coded labels."""

import datetime
import math
import sys
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import numpy as np

from pyro_me.data.messages import plain

DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


@dataclass(frozen=True, eq=False)
class Factor:
    """A column that is not plainly numeric: row i holds `levels[codes[i]]`, or nothing at -1.

    Attributes:
        declared: Whether its owner typed it as categorical, so that `levels` have an order.
        order: How that came about. Libraries sort the levels, or take them as they first appear,
            so only another order, or one that is marked as such, is known to be chosen.
    """

    codes: np.ndarray
    levels: list[Any]
    declared: bool = False
    order: Literal["sorted", "appearance", "chosen"] = "sorted"

    def __getitem__(self, rows: Any) -> "Factor":
        return replace(self, codes=self.codes[rows])

    def spread(self, by_level: Any, absent: Any) -> np.ndarray:
        """One value for each level, as one for each row."""
        return np.array([*by_level, absent])[self.codes]

    def counts(self) -> np.ndarray:
        """The number of rows at each level."""
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def seen(self) -> list[Any]:
        """The levels that occur, in their declared order or else sorted."""
        levels = [level for level, count in zip(self.levels, self.counts(), strict=True) if count]
        if self.declared and self.order != "appearance":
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
        levels = series.array.categories
        chosen = series.array.ordered or not levels.is_monotonic_increasing
        order: Literal["chosen", "sorted"] = "chosen" if chosen else "sorted"
        return replace(_factor(codes, list(levels)), declared=True, order=order)
    if hasattr(getattr(series.dtype, "pyarrow_dtype", None), "ordered"):
        return _from_dictionary(sys.modules["pyarrow"].array(series.array))
    if series.dtype.kind in "biuf":
        if series.hasnans:
            return series.to_numpy(dtype=np.float64, na_value=np.nan)
        return from_array(series.to_numpy())
    codes, levels = series.factorize()
    return _factor(codes, list(levels))


def from_narwhals(series: Any) -> Column:
    """A Series of polars, PyArrow or another library that narwhals wraps."""
    import narwhals as nw

    if series.dtype == nw.Categorical and series.implementation.is_pyarrow():
        return _from_dictionary(series.to_native())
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
    return Factor(codes, levels, True, "chosen" if series.dtype == nw.Enum else "sorted")


def _from_dictionary(array: Any) -> Factor:
    """Arrow's categorical array, whole or in chunks."""
    array = array.combine_chunks() if hasattr(array, "chunks") else array
    codes = array.indices.cast("int64").fill_null(-1).to_numpy()
    column = replace(_factor(codes, array.dictionary.to_pylist()), declared=True)
    levels = column.seen()
    if array.type.ordered:
        return replace(column, order="chosen")
    if levels == replace(column, declared=False).seen():
        return column
    first_rows = np.unique(column.codes[column.codes >= 0], return_index=True)[1]
    return replace(column, order="appearance" if (np.diff(first_rows) > 0).all() else "chosen")


def _factor(codes: np.ndarray, levels: list[Any]) -> Factor:
    """A factor in which every spelling of "nothing" has the code -1."""
    levels = [level if isinstance(level, DATES) else plain(level) for level in levels]
    real = np.array([not _is_blank(level) for level in levels], dtype=bool)
    recode = np.append(np.where(real, real.cumsum() - 1, -1), -1)
    kept = [level for level, keep in zip(levels, real, strict=True) if keep]
    return Factor(recode[codes], kept)


def _is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    if isinstance(cell, float | Decimal):
        return math.isnan(cell)
    pandas = sys.modules.get("pandas")
    return cell is None or (pandas is not None and (cell is pandas.NA or cell is pandas.NaT))
