"""Which of two labels is the event: one rule for a binary y, `event` and a misclassified w."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyro_me.data.cells import Cells
from pyro_me.data.columns import Column, Factor, as_factor, is_number
from pyro_me.data.labels import gap_marks, portable, refuse_respellings, spelling
from pyro_me.data.messages import listed, place

_USUAL = (
    ("no n", "yes y"),
    ("false f", "true t"),
    ("negative neg -", "positive pos +"),
    ("alive", "dead"),
    ("absent", "present"),
    ("0", "1"),
)
# For each word, which pair it is of, and whether it is the event.
_MEANINGS = {
    word: (number, event)
    for number, pair in enumerate(_USUAL)
    for event, words in enumerate(pair)
    for word in words.split()
}


class Coded(NamedTuple):
    """A column as 0 and 1, NaN where it is blank; the labels that became those; and warnings."""

    values: np.ndarray
    labels: tuple[Any, Any]
    notes: tuple[str, ...] = ()


def has_text(column: Column) -> bool:
    """Whether it holds labels other than numbers and booleans."""
    return isinstance(column, Factor) and not all(map(is_number, column.seen()))


def meaning(label: Any) -> int | None:
    """1 for a word such as "Yes" or "dead", 0 for its opposite, and None for any other."""
    return _MEANINGS.get(spelling(label), (None, None))[1]


def by_meaning(labels: Sequence[Any]) -> list[Any] | None:
    """One of the usual pairs with its event last; None for any other two labels."""
    first, second = (_MEANINGS.get(spelling(label)) for label in labels)
    if first and second and first[0] == second[0] and first != second:
        return list(labels if second[1] else labels[::-1])
    return None


def read_binary(cells: Cells, position: int = 0, remedy: str = "") -> Coded:
    """A column of two labels. `remedy` is for one that has more.

    The event is the greater of two numbers; or the second in an order that its owner chose; or the
    one that means yes; or else, with a warning, the second in the column's order.
    """
    column, title = as_factor(cells.columns[position]), cells.title(position)
    levels, notes = column.seen(), list[str]()
    if len(levels) == 1:
        raise ValueError(
            f"{title} is constant: it has one class, {levels[0]!r}. Give rows of both classes."
        )
    text = has_text(column)
    if text and (len(levels) > 2 or column.order != "chosen"):
        _refuse_false_classes(cells, position, column)
    if len(levels) > 2 or (not text and any(level % 1 for level in levels)):
        raise ValueError(
            f"{title} must be binary (0 and 1, booleans, or two labels), but holds "
            f"{listed(levels)}. {remedy}"
        )
    if not text:
        levels.sort()
    elif column.order != "chosen":
        if usual := by_meaning(levels):
            levels = usual
        else:
            levels.sort(key=column.levels.index if column.declared else str)
            notes.append(_unsure(title, *levels))
    values = column.spread([float(level == levels[1]) for level in column.levels], np.nan)
    return Coded(values, (portable(levels[0]), portable(levels[1])), tuple(notes))


def recode(cells: Cells, position: int, labels: Sequence[Any]) -> np.ndarray:
    """New rows of a column that had these two labels in training, as 0, 1 and NaN."""
    column = as_factor(cells.columns[position])
    if unseen := [level for level in column.seen() if portable(level) not in labels]:
        raise ValueError(
            f"{cells.title(position)} has labels that the fit never saw: {listed(unseen)}. Use "
            f"{labels[0]!r} or 0, and {labels[1]!r} or 1."
        )
    return column.spread([float(portable(level) == labels[1]) for level in column.levels], np.nan)


def _unsure(title: str, other: Any, event: Any) -> str:
    return (
        f"{title} has the labels {other!r} and {event!r}, and {event!r} was taken for the event, "
        "coded 1, only because it comes second. The other choice changes the result, as a rule its "
        f"sign. To choose, pass booleans, such as column == {other!r} or column == {event!r}; or "
        "an ordered category with the event last."
    )


def _refuse_false_classes(cells: Cells, position: int, column: Factor) -> None:
    """Refuse two spellings of one word, and a mark for a gap beside the classes."""
    levels, title = column.seen(), cells.title(position)
    refuse_respellings(levels, title, "labels", "pass booleans")
    words: dict[tuple[int, int], Any] = {}
    for level in levels:
        if (key := _MEANINGS.get(spelling(level))) and words.setdefault(key, level) is not level:
            raise ValueError(
                f"{title} has the labels {words[key]!r} and {level!r}, which are two spellings of "
                "one word. Give them one spelling, or pass booleans if they are distinct."
            )
    if len(levels) > 2 and len(levels) - len(marks := gap_marks(levels)) == 2:
        rows = column.spread([level in marks for level in column.levels], False)
        raise ValueError(
            f"{title} has {listed(marks)} beside its two labels, in {place(rows, cells.index)}. If "
            'that marks a gap, make it None and pass missing="drop".'
        )
