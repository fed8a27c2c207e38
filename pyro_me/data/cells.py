"""Any array, list, tensor or frame, as columns with their names and row labels."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from math import prod
from typing import Any

import numpy as np

from pyro_me.data import columns as col
from pyro_me.data import quantities
from pyro_me.data.columns import Column, Factor
from pyro_me.data.messages import listed, place
from pyro_me.data.quantities import Unit

_ACCEPTED = "a number, a list, an array, a tensor, or a column or table, as of pandas or polars"


@dataclass(frozen=True, eq=False)
class Cells:
    """One argument, unwrapped but not yet converted. It may share the user's memory.

    Attributes:
        argument: Its name, for messages.
        shape: Its shape as given.
        columns: Its columns; axes after the first are flattened.
        names: The names of the columns, if it has any.
        index: The pandas index of the rows, if it has one.
        units: The physical unit of each column, or nothing if none has one.
    """

    argument: str
    shape: tuple[int, ...]
    columns: Sequence[Column] | np.ndarray
    names: tuple[str, ...] | None = None
    index: Any = None
    units: tuple[Unit, ...] = ()

    @property
    def rows(self) -> int:
        """The length of the first axis; 1 for a scalar."""
        return self.shape[0] if self.shape else 1

    @property
    def is_frame(self) -> bool:
        """Whether it is a table with named columns."""
        return len(self.shape) == 2 and self.names is not None

    def title(self, column: int) -> str:
        """How a message names one column."""
        if self.names:
            return f"{self.argument} (column {self.names[column]!r})"
        return f"{self.argument} (column {column})" if len(self.columns) > 1 else self.argument

    def unit(self, column: int = 0) -> Unit:
        """The physical unit of one column, or None."""
        return self.units[column] if self.units else None

    def in_units(self, units: Sequence[Unit], owner: str) -> "Cells":
        """With each column that has a unit converted to its one of `units`, those of `owner`."""
        cells = self
        for j, (unit, to) in enumerate(zip(self.units, units or repeat(None), strict=False)):
            if unit is not None and not isinstance(self.columns[j], Factor):
                values = np.asarray(self.columns[j], dtype=np.float64)
                values = quantities.converted(values, unit, to, self.title(j), owner)
                cells = cells.with_column(j, values)
        return replace(cells, units=tuple(units)) if self.units else self

    def place(self, bad: np.ndarray) -> str:
        """Where a mask over the cells is true, in the user's names and labels."""
        return place(bad.reshape(self.rows, -1), self.index, self.names)

    def take(self, rows: np.ndarray) -> "Cells":
        """Some rows, which keep their labels or their first positions for messages."""
        if len(rows) == self.rows:
            return self
        return replace(
            self,
            shape=(len(rows), *self.shape[1:]),
            columns=[column[rows] for column in self.columns],
            index=rows if self.index is None else self.index[rows],
        )

    def select(self, names: Sequence[str]) -> "Cells":
        """The columns with these names, in this order."""
        have = self.names or ()
        if lacking := [name for name in names if name not in have]:
            raise ValueError(
                f"{self.argument} is matched by name and lacks {listed(lacking)}; it has "
                f"{listed(have, 10)}. Rename its columns, or pass a plain array in the order "
                f"{listed(names, 10)}."
            )
        return self.pick([have.index(name) for name in names])

    def pick(self, positions: Sequence[int]) -> "Cells":
        """The table of the columns at these positions."""
        return replace(
            self,
            shape=(self.rows, len(positions)),
            columns=[self.columns[j] for j in positions],
            names=self.names and tuple(self.names[j] for j in positions),
            units=self.units and tuple(self.units[j] for j in positions),
        )

    def with_column(self, position: int, column: Column) -> "Cells":
        """With another column at this position."""
        columns = list(self.columns)
        columns[position] = column
        return replace(self, columns=columns)

    def as_row(self) -> "Cells":
        """A vector as one row of a table. A Series' text labels become the column names."""
        labelled = self.index is not None and any(isinstance(key, str) for key in self.index)
        names = _distinct(self.index, self.argument) if labelled else None
        cells = [self.columns[0][row : row + 1] for row in range(self.rows)]
        return Cells(self.argument, (1, self.rows), cells, names, units=self.units * self.rows)

    def absent(self) -> np.ndarray:
        """(rows, columns) mask of the cells that hold nothing, NaN or infinity."""
        masks = [col.absent(column) for column in self.columns]
        return np.array(masks, dtype=bool).reshape(len(masks), self.rows).T

    def require_complete(self, remedy: str) -> None:
        """Refuse missing and infinite values."""
        bad = self.absent()
        if bad.any():
            where = f" in {self.place(bad)}" if self.shape else ""
            raise ValueError(
                f"{self.argument} has missing or infinite values (NaN, inf){where}. {remedy}"
            )

    def numbers(self) -> np.ndarray:
        """A new float64 array of the given shape, NaN where missing. Refuses text and dates."""
        values = np.empty((self.rows, len(self.columns)))
        for position in range(len(self.columns)):
            values[:, position] = self.number_column(position)
        return values.reshape(self.shape)

    def number_column(self, position: int) -> np.ndarray:
        """One column as numbers, (rows,)."""
        column = self.columns[position]
        if not isinstance(column, Factor):
            return column
        numeric = [col.is_number(level) for level in column.levels]
        if not column.spread(numeric, True).all():
            raise self.not_numbers(position)
        levels = zip(column.levels, numeric, strict=True)
        return column.spread([float(level) if ok else np.nan for level, ok in levels], np.nan)

    def not_numbers(self, position: int, alternative: str = "") -> Exception:
        """The refusal of a column that should hold numbers."""
        column = col.as_factor(self.columns[position])
        # One stray cell makes a reader keep a whole column as text: point at that cell.
        bad = column.spread([not _reads_as_number(level) for level in column.levels], False)
        if not bad.any():
            bad = column.spread([not col.is_number(level) for level in column.levels], False)
        examples = [column.levels[code] for code in dict.fromkeys(column.codes[bad][:3])]
        start = f"{self.title(position)} must hold numbers, but has"
        where = f"in {place(bad, self.index)}: {listed(examples)}."
        if isinstance(examples[0], col.DATES):
            return TypeError(
                f"{start} dates or durations {where} Convert them to numbers in a unit of your "
                'choice, such as (t - t.min()) / np.timedelta64(1, "D") for days.'
            )
        if isinstance(examples[0], str):
            return ValueError(
                f"{start} text {where} Convert it to numbers first: pandas.read_csv takes "
                'decimal=",", thousands= and na_values=, and a limit such as "<0.2" needs a '
                f"number in its place.{alternative}"
            )
        kind = type(examples[0]).__name__
        return TypeError(f"{start} {kind} values {where} Give real numbers.")


def read_cells(value: Any, argument: str) -> Cells:
    """Unwrap `value`, importing no library that the caller has not already used."""
    if isinstance(value, Cells):
        return value
    try:
        return _unwrap(value, argument)
    except TypeError as problem:
        if "unhashable" not in str(problem):
            raise
        raise TypeError(
            f"{argument} has lists or arrays inside its cells. Give each number its own column."
        ) from None


def shared_index(inputs: Iterable[Cells]) -> Any:
    """The pandas index of inputs that describe the same rows, or None if none has one.

    Raises:
        ValueError: If their lengths or their indexes differ.
    """
    first, *others = inputs
    labelled = first
    for cells in others:
        if cells.rows != first.rows:
            raise ValueError(
                f"{cells.argument} has {cells.rows:,} rows but {first.argument} has "
                f"{first.rows:,}. Their lengths must agree: give one entry for each row."
            )
        if labelled.index is None:
            labelled = cells
        elif cells.index is not None and not _same_labels(cells.index, labelled.index):
            raise ValueError(
                f"The pandas indexes of {cells.argument} ({listed(cells.index)}) and "
                f"{labelled.argument} ({listed(labelled.index)}) disagree, so their rows may not "
                "belong together. Align them with .loc or .reindex, or pass .to_numpy() to pair "
                "them by position."
            )
    return labelled.index


def _same_labels(one: Any, other: Any) -> bool:
    # `equals` tells a nullable integer index from a plain one with the same labels.
    return one.equals(other) or one.astype(object).equals(other.astype(object))


def _unwrap(value: Any, argument: str) -> Cells:
    if pandas := sys.modules.get("pandas"):
        if isinstance(value, pandas.DataFrame):
            columns = [col.from_pandas(series) for _, series in value.items()]
            names = _distinct(value.columns, argument)
            return Cells(argument, value.shape, columns, names, value.index)
        if isinstance(value, pandas.Series):
            name = None if value.name is None else (str(value.name),)
            return Cells(argument, value.shape, [col.from_pandas(value)], name, value.index)
        if isinstance(value, pandas.Index | pandas.api.extensions.ExtensionArray):
            return Cells(argument, (len(value),), [col.from_pandas(pandas.Series(value))])
    if quantities.is_table(value):
        return _from_mapping(quantities.columns_of(value), argument)
    if quantities.is_array(value := quantities.joined(value, argument)):
        array, unit = quantities.bare(value)
        bare = _unwrap(array, argument)
        if array.dtype.names and unit is not None:
            return replace(bare, units=tuple(unit.values()))
        return bare if unit is None else replace(bare, units=(unit,) * len(bare.columns))
    if type(value).__module__.startswith("astropy.time"):
        raise TypeError(
            f"{argument} holds astropy's times. Give numbers, such as t.mjd, or (t - t0).to('day')."
        )
    if isinstance(value, Mapping):
        return _from_mapping(value, argument)
    if (pyarrow := sys.modules.get("pyarrow")) and isinstance(value, pyarrow.DictionaryArray):
        value = pyarrow.chunked_array([value])  # narwhals knows no other
    library = type(value).__module__.partition(".")[0]
    if library not in ("builtins", "numpy", "torch") and (cells := _from_frame(value, argument)):
        return cells
    array = _as_array(value, argument)
    if array.dtype.names:
        return _from_mapping({name: array[name] for name in array.dtype.names}, argument)
    table = array.reshape(array.shape[0] if array.ndim else 1, prod(array.shape[1:])).T
    if array.dtype.kind in "biuf" and not np.ma.isMaskedArray(array):
        return Cells(argument, array.shape, table)
    return Cells(argument, array.shape, [col.from_array(column) for column in table])


def _from_mapping(value: Mapping[Any, Any], argument: str) -> Cells:
    """A dict of columns. A scalar among them holds for every row."""
    parts = [read_cells(part, f"{argument}[{name!r}]") for name, part in value.items()]
    if not parts or any(len(part.columns) != 1 for part in parts):
        raise ValueError(f"{argument} must map each of its names to one value or one column.")
    long = [part for part in parts if part.shape] or parts
    index, rows = shared_index(long), long[0].rows
    first = np.zeros(rows, dtype=np.intp)
    columns = [part.columns[0] if part.shape else part.columns[0][first] for part in parts]
    units = tuple(part.unit() for part in parts) if any(part.units for part in parts) else ()
    return Cells(argument, (rows, len(parts)), columns, _distinct(value, argument), index, units)


def _from_frame(value: Any, argument: str) -> Cells | None:
    import narwhals as nw

    frame = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{argument} is a lazy frame. Call .collect() or .compute() on it first.")
    if isinstance(frame, nw.DataFrame):
        columns = [col.from_narwhals(frame[name]) for name in frame.columns]
        return Cells(argument, frame.shape, columns, tuple(frame.columns))
    if isinstance(frame, nw.Series):
        name = (frame.name,) if frame.name else None
        return Cells(argument, (len(frame),), [col.from_narwhals(frame)], name)
    return None


def _as_array(value: Any, argument: str) -> np.ndarray:
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
        tensor = value.detach().cpu().to_dense()
        return (tensor.double() if tensor.is_floating_point() else tensor).numpy()
    if np.ma.isMaskedArray(value):
        return value
    if hasattr(value, "toarray"):
        raise TypeError(f"{argument} is a sparse matrix. Pass {argument}.toarray().")
    try:
        array = np.asarray(value)
    except (ValueError, RuntimeError) as problem:
        raise ValueError(
            f"{argument} cannot be read as an array ({problem}). Give rows of equal length that "
            "hold plain numbers."
        ) from None
    if array.dtype.kind == "U" and not isinstance(value, np.ndarray):
        # numpy turns the numbers in a mixed list into text.
        return np.asarray(value, dtype=object)
    if array.dtype == object and array.ndim == 0 and not col.is_number(array.item()):
        raise TypeError(f"{argument} must be {_ACCEPTED}, not {type(value).__name__}.")
    return array


def _distinct(labels: Iterable[Any], argument: str) -> tuple[str, ...]:
    names = tuple(map(str, labels))
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{argument} has two columns named {twice!r}. Drop or rename one.")
    return names


def _reads_as_number(level: Any) -> bool:
    if not isinstance(level, str):
        return col.is_number(level)
    try:
        float(level)
    except ValueError:
        return False
    return True
