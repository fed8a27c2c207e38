"""Exact covariates as a numeric matrix, with a dummy for each category but the first."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyro_me.data.cells import Cells
from pyro_me.data.columns import DATES, Factor, as_factor, is_number
from pyro_me.data.messages import listed, place, plain
from pyro_me.data.options import MAX_CATEGORIES

# Numbers and dates as people type them: "1,5", "<0.2", "$1 200", "(3.5)", "12%", "2024-01-31".
_TYPED_NUMBER = re.compile(
    r"[\s'<>=≤≥~$€£(+−–-]*[.,]?\d[\d\s.,'’]*([eE][+-]?\d+)?[\s%$€£)-]*"
    r"|\s*\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}([ T].*)?"
)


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


def portable(level: Any) -> Any:
    """A label as a value that JSON keeps unchanged."""
    level = plain(level)
    return level if isinstance(level, str | int | float) else str(level)


def find_terms(z: Cells) -> tuple[ExactCovariate, ...]:
    """Decide which columns of `z` are categorical, and list their categories."""
    names = z.names or [f"z{position}" for position in range(len(z.columns))]
    return tuple(
        ExactCovariate(name, _categories(z, position)) for position, name in enumerate(names)
    )


def encode(z: Cells, terms: tuple[ExactCovariate, ...]) -> np.ndarray:
    """The (rows, q) float64 matrix of a complete `z` whose columns are `terms`."""
    blocks = [np.empty((z.rows, 0))]
    for position, term in enumerate(terms):
        if term.levels is None:
            blocks.append(z.number_column(position)[:, None])
            continue
        column = as_factor(z.columns[position])
        known = {level: code for code, level in enumerate(term.levels)}
        codes = column.spread([known.get(portable(level), -1) for level in column.levels], -1)
        if (unseen := codes < 0).any():
            raise ValueError(
                f"{z.title(position)} has categories that the fit never saw, in "
                f"{place(unseen, z.index)}: {listed(column[unseen].seen())}. Use one of "
                f"{listed(term.levels, 20)}."
            )
        blocks.append(codes[:, None] == np.arange(1, len(term.levels)))
    return np.concatenate(blocks, axis=1, dtype=np.float64)


def _categories(z: Cells, position: int) -> tuple[Any, ...] | None:
    column = z.columns[position]
    if not isinstance(column, Factor):
        return None
    levels, title = column.seen(), z.title(position)
    if not column.declared:
        if all(map(is_number, levels)):
            return None
        if _meant_as_numbers(column):
            raise z.not_numbers(position, ' If these are categories, use .astype("category").')
        _refuse_respellings(levels, title)
    if len(levels) == 1:
        raise ValueError(f"{title} is constant: every row is {levels[0]!r}. Leave it out.")
    if len(levels) > min(MAX_CATEGORIES, z.rows // 2):
        raise ValueError(
            f"{title} has {len(levels):,} categories in {z.rows:,} rows ({listed(levels, 3)}); "
            f"the limit is {MAX_CATEGORIES}, and half the rows. Leave out an identifier, convert "
            "text that stands for numbers, or merge rare categories."
        )
    return tuple(map(portable, levels))


def _meant_as_numbers(column: Factor) -> bool:
    """Whether most rows, or most distinct values, are numbers or dates in some spelling."""
    numeric = np.array(
        [
            bool(_TYPED_NUMBER.fullmatch(level))
            if isinstance(level, str)
            else is_number(level) or isinstance(level, (*DATES, complex))
            for level in column.levels
        ]
    )
    counts = column.counts()
    return bool(np.average(numeric, weights=counts) > 0.5 or numeric[counts > 0].mean() > 0.75)


def _refuse_respellings(levels: list[Any], title: str) -> None:
    spellings: dict[str, Any] = {}
    for level in levels:
        letters = unicodedata.normalize("NFKC", str(level)).casefold()
        key = "".join(filter(str.isprintable, letters)).replace(" ", "").rstrip(".,;")
        first = spellings.setdefault(key, level)
        if first is not level:
            raise ValueError(
                f"{title} has the categories {first!a} and {level!a}, which differ only in case, "
                "spacing, a final stop or Unicode form. Give them one spelling, or use "
                '.astype("category") if they are distinct.'
            )
