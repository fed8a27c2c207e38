"""What a fit remembers of its input, so that it reads new points in the same way."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pyro_me.data.binary import has_text, recode
from pyro_me.data.cells import Cells, read_cells
from pyro_me.data.coding import ExactCovariate, encode, with_dummies
from pyro_me.data.messages import listed
from pyro_me.data.options import MAX_POINTS

_COMPLETE = "Fill them in or leave those rows out."


@dataclass(frozen=True)
class Schema:
    """The names and categories of the training data.

    Attributes:
        w_names: The columns of `w`.
        y_name: The response.
        terms: The columns of `z` as given.
        labels: The two labels of a binary y, for 0 and for 1.
        w_named: Whether `w_names` are the user's own, so that frames must match them.
        z_named: The same for `z`.
        binary: The columns of `w` that are yes or no.
        gaps: Whether some readings were absent, so that new ones may be.
        w_labels: For each yes-or-no column of `w` that held text: its position, and its labels
            for 0 and for 1.
        w_units: The physical unit of each column of `w`, or nothing if none had one.
        z_units: The same for `z`.
        y_unit: That of y, or None.
        exposure_unit: That of `exposure`, or None.
        y_levels: The categories of a y that has more than two.
        w_levels: For each column of `w` that was misclassified by a matrix: its position as it was
            given, its name and its levels. `w_names` has its dummies in its place.
        z_gaps: The positions among `terms` of those that had gaps.
        assigned: The columns of `w` with a Berkson error, where others have none.
    """

    w_names: tuple[str, ...]
    y_name: str = "y"
    terms: tuple[ExactCovariate, ...] = ()
    labels: tuple[Any, Any] | None = None
    w_named: bool = False
    z_named: bool = False
    binary: tuple[int, ...] = ()
    gaps: bool = False
    w_labels: tuple[tuple[int, Any, Any], ...] = ()
    w_units: tuple[str | None, ...] = ()
    z_units: tuple[str | None, ...] = ()
    y_unit: str | None = None
    exposure_unit: str | None = None
    y_levels: tuple[Any, ...] = ()
    w_levels: tuple[tuple[int, str, tuple[Any, ...]], ...] = ()
    z_gaps: tuple[int, ...] = ()
    assigned: tuple[int, ...] = ()

    @property
    def z_names(self) -> tuple[str, ...]:
        """The q coded columns of `z`. A dummy is named like `sex[male]`."""
        return tuple(name for term in self.terms for name in term.names)

    @property
    def w_given(self) -> tuple[str, ...]:
        """The columns of `w` as it was given, before any became dummies."""
        names = list(self.w_names)
        for position, name, levels in self.w_levels:
            names[position : position + len(levels) - 1] = [name]
        return tuple(names)

    def _has_dummies(self, cells: Cells) -> bool:
        """Whether new points come with the columns `w_names`, and not those of `w_given`."""
        if cells.is_frame and self.w_named:
            return set(self.w_names) <= set(cells.names or ())
        width = cells.shape[-1] if len(cells.shape) == 2 or len(self.w_given) > 1 else 0
        return width == len(self.w_names) > len(self.w_given)

    def x_cells(self, x: Any, argument: str = "x") -> Cells:
        """New points as a table with the columns of `w`, still carrying its row labels."""
        cells = read_cells(x, argument)
        if not self.w_levels or self._has_dummies(cells):
            cells = _arrange(cells, self.w_names, self.w_named)
        else:
            cells = _arrange(cells, self.w_given, self.w_named)
            for each in reversed(self.w_levels):
                cells = with_dummies(cells, *each)
        for position, *labels in self.w_labels:
            if has_text(cells.columns[position]):
                cells = cells.with_column(position, recode(cells, position, labels))
        return cells.in_units(self.w_units, "the fit's w")

    def z_cells(self, z: Any) -> Cells:
        """New exact covariates as a table with the columns that `z` had, not yet coded."""
        cells = read_cells(z, "z")
        if not self.terms and cells.shape[1:] != (0,):
            raise ValueError("z was given, but the fit has no exact covariates. Leave z out.")
        cells = _arrange(cells, tuple(term.name for term in self.terms), self.z_named)
        return cells.in_units(self.z_units, "the fit's z")

    def read_x(self, x: Any, argument: str = "x") -> np.ndarray:
        """New points as (m, d) float64.

        A frame or dict is matched by column name. A scalar is one point when d = 1, and a (d,)
        vector is one point when d > 1.
        """
        cells = self.x_cells(x, argument)
        values = cells.numbers().reshape(cells.rows, len(self.w_names))
        cells.require_complete(_COMPLETE)
        return values

    def read_z(self, z: Any, m: int, gaps: bool = False) -> np.ndarray:
        """Exact covariates for m points, coded, as (m, q) float64. One row serves every point.

        With `gaps`, those that had any in training may be NaN.
        """
        if z is None:
            if self.terms:
                names = listed([term.name for term in self.terms], 10)
                raise ValueError(f"z is needed: give {names}, for one row or for each.")
            return np.empty((m, 0))
        cells = self.z_cells(z)
        if cells.rows not in (1, m):
            raise ValueError(
                f"z has {cells.rows:,} rows for {m:,} points. Give one row, or one for each point."
            )
        allowed = self.z_gaps if gaps and not np.isinf(encode(cells, self.terms)).any() else ()
        whole = [j for j in range(len(self.terms)) if j not in allowed]
        (cells.pick(whole) if allowed else cells).require_complete(_COMPLETE)
        values = encode(cells, self.terms)
        return values if len(values) == m else np.repeat(values, m, axis=0)

    def to_json(self) -> dict[str, Any]:
        """A dict that `json.dumps` accepts."""
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Schema":
        """The inverse of `to_json`."""
        terms = [(t["name"], t["levels"] and tuple(t["levels"])) for t in saved["terms"]]
        return cls(
            tuple(saved["w_names"]),
            saved["y_name"],
            tuple(ExactCovariate(*term) for term in terms),
            saved["labels"] and tuple(saved["labels"]),
            saved["w_named"],
            saved["z_named"],
            tuple(saved.get("binary", ())),
            saved.get("gaps", False),
            tuple(map(tuple, saved.get("w_labels", ()))),
            tuple(saved.get("w_units", ())),
            tuple(saved.get("z_units", ())),
            saved.get("y_unit"),
            saved.get("exposure_unit"),
            tuple(saved.get("y_levels", ())),
            tuple((j, name, tuple(levels)) for j, name, levels in saved.get("w_levels", ())),
            tuple(saved.get("z_gaps", ())),
            tuple(saved.get("assigned", ())),
        )


def _arrange(cells: Cells, names: tuple[str, ...], named: bool) -> Cells:
    """`cells` with one column for each of `names`, in that order."""
    given, width = cells.shape, len(names)
    if cells.rows > MAX_POINTS:
        raise ValueError(
            f"{cells.argument} has {cells.rows:,} points, and the limit for one call is "
            f"{MAX_POINTS:,}. Pass them in pieces."
        )
    if given == (0,):
        return Cells(cells.argument, (0, width), np.empty((width, 0)))
    if len(given) == 1:
        # A row of a frame, such as df.iloc[0], carries the column names as its index.
        labelled = cells.index is not None and named and all(n in cells.index for n in names)
        if labelled or (width > 1 and cells.rows == width):
            cells = cells.as_row()
    if cells.is_frame and (named or set(names) <= set(cells.names or ())):
        return cells.select(names)
    if len(given) > 2 or len(cells.columns) != width:
        expected = "a number, (m,) or (m, 1)" if width == 1 else f"({width},) or (m, {width})"
        raise ValueError(
            f"{cells.argument} has shape {given}, but the fit has {width} such "
            f"column{'s' * (width != 1)} ({listed(names, 10)}). Give {expected}, a row for each "
            "point."
        )
    return cells
