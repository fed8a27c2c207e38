"""The w that `from_validation` returns, known again when it is passed back as new rows."""

from typing import Any, NamedTuple

import numpy as np

from pyro_me.data import Cells, place

# A match of values that chance would give more often than this shows nothing.
CHANCE = 0.01


class Returned(NamedTuple):
    """One column of that w. It mixes two scales: that of the readings, and that of x.

    Attributes:
        values: (n,) the references where there are any, and the readings elsewhere.
        is_reference: (n,) which are which.
        labels: The pandas index of the rows, or None.
    """

    values: np.ndarray
    is_reference: np.ndarray
    labels: Any = None

    def references_in(self, new: Cells) -> np.ndarray | None:
        """The mask of the references in one new column, or None if it holds readings alone.

        Raises:
            ValueError: It holds some of the rows, but nothing says which.
        """
        # Single precision, since a pipeline may have cast the column.
        own, values = self.values.astype(np.float32), new.number_column(0).astype(np.float32)
        for rows in self._pairings(new):
            if np.array_equal(own[rows], values, equal_nan=True):
                return self.is_reference[rows] if self.is_reference[rows].any() else None
        distinct, counts = np.unique(own, return_counts=True)
        found = np.isin(values, own[self.is_reference]) & ~np.isin(values, own[~self.is_reference])
        # The Good-Turing chance that a fresh value is one already seen, as rounded ones often are.
        tie = 1 - (counts == 1).sum() / (len(own) + 1)
        familiar = np.isin(values[~np.isnan(values)], distinct).all()
        if familiar and tie ** len(np.unique(values[found])) < CHANCE:
            raise ValueError(
                f"w is part of what from_validation returned, which holds references and not "
                f"readings in {place(found, new.index)}. Pass the error of these rows with them, "
                "as error=error[rows], or the readings as the instrument gave them."
            )
        return None

    def _pairings(self, new: Cells) -> list[np.ndarray]:
        """The positions that the new rows may have had: by their order, and by their labels."""
        found = [np.arange(new.rows)] if new.rows == len(self.values) else []
        if new.index is not None and self.labels is not None and self.labels.is_unique:
            found.append(self.labels.get_indexer(new.index))
        return [rows for rows in found if (rows >= 0).all()]
