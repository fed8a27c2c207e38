"""The subjects and the groups of the rows, from labels of any kind."""

from dataclasses import dataclass

import numpy as np

from pyro_me.data.cells import Cells
from pyro_me.data.columns import Factor, as_factor
from pyro_me.data.labels import refuse_respellings
from pyro_me.data.messages import listed

FEWEST_GROUPS = 3


def _factor(cells: Cells) -> Factor:
    column = cells.columns[0]
    floats = column if isinstance(column, np.ndarray) and column.dtype.kind == "f" else np.zeros(0)
    if (abs(floats) >= 2.0 ** (np.finfo(floats.dtype).nmant + 1)).any():
        raise ValueError(
            f"{cells.argument} has numbers too long for floating point, in which a column with "
            "gaps is held, so labels may have merged. Read and pass them as text."
        )
    return as_factor(column)


@dataclass(frozen=True, eq=False)
class Identifiers:
    """Row i has the label `labels[codes[i]]`. Every label occurs."""

    codes: np.ndarray
    labels: np.ndarray

    @classmethod
    def of(cls, cells: Cells) -> "Identifiers":
        """From one complete column. The labels are sorted, or in their declared order."""
        column = _factor(cells)
        place = {label: code for code, label in enumerate(column.seen())}
        if not column.declared:
            refuse_respellings(list(place), cells.title(0), "labels")
        codes = column.spread([place.get(label, -1) for label in column.levels], -1)
        return cls(codes.astype(np.int64), np.fromiter(place, dtype=object))

    def take(self, rows: np.ndarray) -> "Identifiers":
        """Those of some rows."""
        seen, codes = np.unique(self.codes[rows], return_inverse=True)
        return Identifiers(codes, self.labels[seen])

    @property
    def first(self) -> np.ndarray:
        """The position of each label's first row."""
        return np.unique(self.codes, return_index=True)[1]

    def varying(self, values: np.ndarray) -> str:
        """The labels whose rows of `(n, ...)` values differ by more than rounding, listed."""
        same = np.isclose(values, values[self.first][self.codes], 1e-12, 0, equal_nan=True)
        found = self.labels[np.unique(self.codes[~same.reshape(len(same), -1).all(1)])]
        return listed(found) if len(found) else ""

    def find(self, cells: Cells) -> np.ndarray:
        """The code of each label in one column, or -1 where it is blank."""
        column, place = _factor(cells), {v: k for k, v in enumerate(self.labels)}
        if unseen := [label for label in column.seen() if label not in place]:
            raise ValueError(
                f"{cells.argument} has labels that the fit never saw: {listed(unseen)}. It has "
                f"{listed(self.labels)}. For a new group give None, or leave {cells.argument} out."
            )
        return column.spread([place.get(label, -1) for label in column.levels], -1)


def require_design(
    subjects: Identifiers | None, groups: Identifiers | None, needed: int, response: str
) -> None:
    """Refuse too few subjects or groups, and groups that cannot be integrated one by one."""
    if subjects and (count := len(subjects.labels)) < needed:
        raise ValueError(
            f"subjects has {count} distinct label{'s' * (count > 1)}, and so there are that few "
            f"true values; this fit needs at least {needed}. Give data on more subjects."
        )
    if not groups:
        return
    if len(groups.labels) < FEWEST_GROUPS:
        raise ValueError(
            f"groups has only {listed(groups.labels)}, and the sd of the intercepts needs at least "
            f"{FEWEST_GROUPS} groups. Pass two as a category in z, and leave groups out."
        )
    if len(groups.labels) == len(groups.codes) and response != "count":
        raise ValueError(
            "groups has another label in every row, so its intercepts cannot be told from the "
            "noise in y. Give the label that rows share, or leave groups out."
        )
    if subjects:
        require_nested(subjects, groups)


def require_nested(subjects: Identifiers, groups: Identifiers) -> None:
    """Refuse a subject that lies in several groups."""
    if crossing := subjects.varying(groups.codes):
        raise ValueError(
            f"Each subject must lie within one group, but subjects {crossing} lie in several. If "
            "subjects are numbered afresh in each group, join the two labels into one. If they do "
            "move between groups, pass the groups as a category in z."
        )
