"""A result's short report, as text and as HTML."""

import math
import textwrap
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


ENDS = {"lower": "2.5%", "upper": "97.5%"}  # as a summary heads them
_WIDTH = 88
SHOWN = 20  # the rows that are printed of a table that has over three times as many


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A report that prints as text, and shows as tables in a notebook.

    Attributes:
        title: What was regressed on what.
        facts: Lines of text, by their label.
        tables: Frames of numbers, by keys that do not depend on the likelihood.
        notes: Warnings, and what had to be left out.
        captions: Those of the tables that are printed, by key. None prints all, under their keys.
    """

    title: str
    facts: dict[str, str]
    tables: dict[str, "pd.DataFrame"]
    notes: tuple[str, ...]
    captions: dict[str, str] | None = None

    def _shown(self) -> list[tuple[str, "pd.DataFrame"]]:
        captions = {key: key for key in self.tables} if self.captions is None else self.captions
        return [_printed(caption, key, self.tables[key]) for key, caption in captions.items()]

    def __repr__(self) -> str:
        width = max(map(len, self.facts))
        blocks = [
            self.title,
            "\n".join(f"{label:<{width}}  {text}" for label, text in self.facts.items()),
            *(f"{caption}\n{table.to_string(col_space=10)}" for caption, table in self._shown()),
            *(textwrap.fill(note, _WIDTH) for note in self.notes),
        ]
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        facts = "".join(
            f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(text)}</td></tr>"
            for label, text in self.facts.items()
        )
        parts = [f"<p><strong>{escape(self.title)}</strong></p>", f"<table>{facts}</table>"]
        for caption, table in self._shown():
            parts.append(f"<p><strong>{escape(caption)}</strong></p>")
            parts.append(table.to_html(border=0, escape=True))
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        # These classes keep MathJax from reading a name's dollar signs as a formula.
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def number(value: float, se: float = math.nan) -> str:
    """With four digits, or as many more as show two of its standard error."""
    if math.isnan(value):
        return "-"
    digits = 4
    if 0 < se < abs(value) < math.inf:
        digits = min(
            max(digits, math.floor(math.log10(abs(value))) - math.floor(math.log10(se)) + 2), 15
        )
    whole = 10.0 ** max(4, digits - 1) <= abs(value) < 1e9
    return f"{value:,.0f}" if whole else f"{value:.{digits}g}"


def _printed(caption: str, key: str, table: "pd.DataFrame") -> tuple[str, "pd.DataFrame"]:
    """Of a long table, the estimates that lie most standard errors from 0, or else the first."""
    if len(table) <= 3 * SHOWN:
        return caption, _as_text(table)
    which, rows = "first", list(range(SHOWN))
    if "se" in table and table["se"].notna().all():
        scores = (table["estimate"] / table["se"]).abs().fillna(0).to_numpy()
        which, rows = "clearest", sorted((-scores).argsort()[:SHOWN])
    rest = f"the {SHOWN} {which} of {len(table):,}; all are in .tables[{key!r}]"
    return f"{caption} ({rest})", _as_text(table.iloc[rows])


def _as_text(table: "pd.DataFrame") -> "pd.DataFrame":
    ses = table.get("se", [math.nan] * len(table))
    return table.apply(lambda column: list(map(number, column, ses)))
