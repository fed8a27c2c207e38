"""Labels as people type them: other spellings, marks for a gap, and numbers written as text."""

import html
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyro_me.data.cells import Cells
from pyro_me.data.columns import DATES, Factor, is_number
from pyro_me.data.messages import listed, place, plain

AS_CATEGORY = '.astype("category")'
# Numbers and dates as people type them: "1,5", "<0.2", "$1 200", "(3.5)", "12%", "2024-01-31".
_NUMBER = r"[\s'<>=≤≥~$€£(+−–-]*[.,]?\d[\d\s.,'’]*([eE][+-]?\d+)?"
_TYPED_NUMBER = re.compile(
    rf"{_NUMBER}[\s%$€£)-]*|\s*\d{{1,4}}[-/.]\w{{1,3}}[-/.]\d{{1,4}}([ T].*)?"
)
# "61 kg", "5.2mmol/L", "37 °C" and "8:30 pm", but neither "2nd" nor the stage "2b".
_MEASURE = re.compile(
    rf"{_NUMBER}(?!(st|nd|rd|th)\b|[a-fA-F]\s*$)([^\W\d_]|°)[\w°/^·.%]*\s*"
    r"|\s*\d{1,3}:\d\d(:\d\d)?([.,]\d+)?\s*([apAP]\.?[mM]\.?)?\s*"
)
# "none" and "unknown" are left out, as people mean them for categories.
_GAP = re.compile(r"[?._*–—-]*|#?n[/.]?a|n[/.]d|nan|nat|null|<na>|\\n|#[a-z/0]+[!?]")
# What copying leaves around a text: a terminal's colours, HTML's tags and Markdown's emphasis.
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?(?:b|i|em|strong|span|br|p)\b[^>]*>|^\*\*(.+)\*\*$")


def portable(level: Any) -> Any:
    """A label as a value that JSON keeps unchanged."""
    level = plain(level)
    return level if isinstance(level, str | int | float) else str(level)


def spelling(label: Any) -> str:
    """What is left of a label without its case, spacing, markup, final stop, Unicode form and type.

    Example:
        >>> spelling(" North East."), spelling(7.0), spelling("1 12")
        ('northeast', '7', '1 12')
    """
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    text = html.unescape(_MARKUP.sub(r"\1", str(label)))
    letters = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    # A space between digits stays: clinic 1's patient 12 is not clinic 11's patient 2.
    return re.sub(r"(?<!\d) | (?!\d)", "", "".join(filter(str.isprintable, letters))).rstrip(".,;")


def refuse_respellings(
    levels: Sequence[Any], title: str, noun: str, if_distinct: str = f"use {AS_CATEGORY}"
) -> None:
    """Refuse two labels that are probably one."""
    numbers = {level: level for level in levels if is_number(level)}
    if len(numbers) == len(levels):
        return
    spellings: dict[str, Any] = {}
    for level in levels:
        # Beside the number 7, the text "007" is that number as another file held it.
        digits = isinstance(level, str) and re.fullmatch(r"\s*-?\d+(\.\d*)?\s*", level)
        key = spelling(numbers.get(float(level), level) if digits else level)
        if (first := spellings.setdefault(key, level)) is not level:
            raise ValueError(
                f"{title} has the {noun} {first!a} and {level!a}, which differ only in case, "
                "spacing, markup, a final stop, Unicode form or type. Give them one spelling, or "
                f"{if_distinct} if they are distinct."
            )
    for level in levels:
        head, *rest = re.split(r"[\t\r\n]", str(level).strip())
        if rest and (first := spellings.get(spelling(head), level)) is not level:
            raise ValueError(
                f"{title} has the {noun} {first!a} and {level!a}, which is the same with more text "
                f"after a tab or a line break. Remove that, or {if_distinct} if they are distinct."
            )


def gap_marks(levels: Sequence[Any]) -> list[str]:
    """The labels, such as "?" and "n/a", that people type where they have no value."""
    marks = [each for each in levels if isinstance(each, str) and _GAP.fullmatch(spelling(each))]
    signs = any(isinstance(each, str) and each.strip() == "+" for each in levels)
    return [each for each in marks if not (signs and each.strip() == "-")]


def doubts_of_gaps(cells: Cells, position: int, noun: str) -> list[str]:
    """A warning if a mark for a gap is being taken for a label."""
    column = cells.columns[position]
    if not isinstance(column, Factor) or column.declared or not (marks := gap_marks(column.seen())):
        return []
    rows = column.spread([level in marks for level in column.levels], False)
    return [
        f"{cells.title(position)} has {listed(marks)} in {place(rows, cells.index)}, and that was "
        f"taken for a {noun} like any other. If it marks a gap, make it None, as "
        f'pandas.read_csv(na_values=...) does, and pass missing="drop". If not, use {AS_CATEGORY}.'
    ]


def are_numbers(column: Factor) -> bool:
    """Whether the labels are mostly numbers or dates in some spelling."""
    return _mostly(column, _TYPED_NUMBER)


def are_measures(column: Factor) -> bool:
    """Whether they are mostly numbers with a unit, or times of day."""
    return _mostly(column, _MEASURE, _TYPED_NUMBER)


def _mostly(column: Factor, *patterns: re.Pattern[str]) -> bool:
    """Whether most rows, or most distinct values, are numbers or text of these patterns."""
    numeric = np.array(
        [
            any(pattern.fullmatch(level) for pattern in patterns)
            if isinstance(level, str)
            else is_number(level) or isinstance(level, (*DATES, complex))
            for level in column.levels
        ]
    )
    counts = column.counts()
    return bool(np.average(numeric, weights=counts) > 0.5 or numeric[counts > 0].mean() > 0.75)
