"""Exact covariates as a numeric matrix, with a dummy for each category but the first."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyro_me.data import labels
from pyro_me.data.cells import Cells
from pyro_me.data.columns import Factor, as_factor, is_number
from pyro_me.data.labels import AS_CATEGORY, portable
from pyro_me.data.messages import listed, place
from pyro_me.data.options import MAX_CATEGORIES

_TO_NUMBERS = "Convert amounts and times of day to plain numbers in one unit."


@dataclass(frozen=True)
class ExactCovariate:
    """One column of `z` as given: numeric, or categorical with `levels[0]` as the reference."""

    name: str
    levels: tuple[Any, ...] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns that it becomes."""
        if self.levels is None:
            return (self.name,)
        return tuple(f"{self.name}[{level}]" for level in self.levels[1:])


def find_terms(z: Cells) -> tuple[ExactCovariate, ...]:
    """Decide which columns of `z` are categorical, and list their categories."""
    names = z.names or [f"z{position}" for position in range(len(z.columns))]
    return tuple(
        ExactCovariate(name, _categories(z, position)) for position, name in enumerate(names)
    )


def encode(z: Cells, terms: tuple[ExactCovariate, ...]) -> np.ndarray:
    """The (rows, q) float64 matrix of a `z` whose columns are `terms`, with NaN in any gaps."""
    blocks = [np.empty((z.rows, 0))]
    for position, term in enumerate(terms):
        if term.levels is None:
            blocks.append(z.number_column(position)[:, None])
            continue
        column = as_factor(z.columns[position])
        known = {level: code for code, level in enumerate(term.levels)}
        codes = column.spread([known.get(portable(level), -1) for level in column.levels], -1)
        if (unseen := (codes < 0) & (column.codes >= 0)).any():
            raise ValueError(
                f"{z.title(position)} has categories that the fit never saw, in "
                f"{place(unseen, z.index)}: {listed(column[unseen].seen())}. Use one of "
                f"{listed(term.levels, 20)}."
            )
        dummies = codes[:, None] == np.arange(1, len(term.levels))
        blocks.append(np.where(codes[:, None] < 0, np.nan, dummies))
    return np.concatenate(blocks, axis=1, dtype=np.float64)


def with_dummies(w: Cells, position: int, name: str, levels: tuple[Any, ...]) -> Cells:
    """With a dummy for each of these levels but the first, in place of one column of labels."""
    column = as_factor(w.columns[position])
    known = {str(level): level for level in levels} | {level: level for level in levels}
    if unknown := [level for level in column.seen() if portable(level) not in known]:
        raise ValueError(
            f"{w.title(position)} has {listed(unknown)}, but the categories of its error are "
            f"{listed(levels, 20)}. Give from_matrix a frame whose columns name them all."
        )
    term = ExactCovariate(name, levels)
    column = replace(column, levels=[known.get(portable(level)) for level in column.levels])
    dummies = encode(w.pick([position]).with_column(0, column), (term,))

    def spliced(others: Any, own: Any) -> Any:
        return (*others[:position], *own, *others[position + 1 :])

    columns = list(spliced(list(w.columns), dummies.T))
    names = w.names and spliced(w.names, term.names)
    units = w.units and spliced(w.units, [None] * len(term.names))
    return replace(w, shape=(w.rows, len(columns)), columns=columns, names=names, units=units)


def _categories(z: Cells, position: int) -> tuple[Any, ...] | None:
    column = z.columns[position]
    if not isinstance(column, Factor):
        return None
    levels, title = column.seen(), z.title(position)
    if not column.declared:
        if all(map(is_number, levels)):
            return None
        if labels.are_numbers(column):
            raise z.not_numbers(position, f" If these are categories, use {AS_CATEGORY}.")
        labels.refuse_respellings(levels, title, "categories")
    if len(levels) == 1:
        raise ValueError(f"{title} is constant: every row is {levels[0]!r}. Leave it out.")
    if len(levels) > min(MAX_CATEGORIES, z.rows // 2):
        remedy = (
            "Pass sites, clinics and the like as groups=, which gives each a random intercept. "
            "Otherwise leave out an identifier, or merge rare categories."
        )
        raise ValueError(
            f"{title} has {len(levels):,} categories in {z.rows:,} rows ({listed(levels, 3)}); "
            f"the limit is {MAX_CATEGORIES}, and half the rows. "
            f"{_TO_NUMBERS if labels.are_measures(column) else remedy}"
        )
    return tuple(map(portable, levels))


def doubts(z: Cells, terms: tuple[ExactCovariate, ...]) -> list[str]:
    """Warnings of the text in `z` that became categories, and may not be meant so."""
    found = []
    for position, (column, term) in enumerate(zip(z.columns, terms, strict=True)):
        if term.levels and isinstance(column, Factor) and not column.declared:
            found += labels.doubts_of_gaps(z, position, "category")
            if labels.are_measures(column):
                found.append(
                    f"{z.title(position)} has text such as {listed(term.levels[:3])}, and each of "
                    f"its {len(term.levels)} values was taken for a category. {_TO_NUMBERS} If "
                    f"they are categories, use {AS_CATEGORY}."
                )
    return found
