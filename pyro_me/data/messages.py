"""The phrases with which a refusal points at the input."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """A numpy scalar as the Python value that it holds."""
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def listed(values: Any, most: int = 5) -> str:
    """The first few values, and how many are left out."""
    text = ", ".join(repr(plain(value)) for value in islice(values, most))
    return text if len(values) <= most else f"{text} and {len(values) - most:,} more"


def place(bad: np.ndarray, index: Any = None, names: Sequence[str] | None = None) -> str:
    """Where a mask, (rows,) or (rows, columns), is true: "column 'age', rows 3, 8".

    Rows go by their labels in `index`, and otherwise by position.
    """
    prefix = ""
    if bad.ndim > 1:
        column = int(bad.any(0).argmax())
        if names is not None or bad.shape[1] > 1:
            prefix = f"column {names[column] if names else column!r}, "
        bad = bad[:, column]
    rows = np.flatnonzero(bad)
    labels = rows if index is None else index[rows]
    return f"{prefix}{'row' if len(rows) == 1 else 'rows'} {listed(labels)}"
