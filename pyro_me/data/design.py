"""Checks that the columns of a table can be told apart."""

from collections.abc import Sequence

import numpy as np

from pyro_me.data.messages import listed
from pyro_me.data.scaling import Scaling

# The share of a column's variance below which it counts as explained by the others.
_UNEXPLAINED = 1e-10


def require_variation(values: np.ndarray, titles: Sequence[str], remedy: str) -> None:
    """Refuse a column of (n, k) `values` that is constant, to within rounding."""
    for column, title in zip(values.T, titles, strict=True):
        low, high = column.min(), column.max()
        if high - low <= 2 * np.spacing(abs(high)):
            raise ValueError(f"{title} is constant: every row is {high:g}. {remedy}")


def require_independence(w: np.ndarray, z: np.ndarray, names: Sequence[str]) -> None:
    """Refuse a column of z that a constant, w and the earlier columns of z add up to.

    Args:
        w: (n, d).
        z: (n, q).
        names: The d + q names of their columns.
    """
    if not z.shape[1]:
        return
    both = np.concatenate([w, z], axis=1)
    both = Scaling.of(both).forward(both)
    correlation = both.T @ both / len(both)
    # Eliminating a column leaves on the diagonal what it does not explain of the later ones.
    rest = correlation.copy()
    for column, name in enumerate(names):
        if rest[column, column] > _UNEXPLAINED:
            rest -= np.outer(rest[column], rest[column]) / rest[column, column]
        elif column >= w.shape[1]:
            earlier = correlation[:column, :column]
            weights = np.linalg.lstsq(earlier, correlation[:column, column], rcond=None)[0]
            partners = [names[other] for other in range(column) if abs(weights[other]) > 1e-4]
            raise ValueError(
                f"z (column {name!r}) is collinear with {listed(partners)}, so their effects "
                "cannot be told apart. Leave one of them out."
            )
