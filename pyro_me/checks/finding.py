"""The outcome of one check, and how those of a fit become its table and its warnings."""

import math
from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pyro_me.data import listed

if TYPE_CHECKING:
    import pandas as pd

LEVEL = 0.003  # of each check, so that a sound fit passes them all at least 97 times in 100
ROWS = "<rows>"  # stands in a text for the labels of its rows
_MOST_TOLD = 3
# What a wrong law of the readings, or of who is in the sample, shows as in the other checks.
MISFITS = (
    *("law of", "moments", "stated error", "error bars", "repeated readings"),
    *("dispersion", "noise", "tails", "bend", "omitted term"),
)
# Likewise for a spread that is too small.
EXCESS_SCATTER = ("noise", "tails", "error bars", "moments")


@dataclass(frozen=True)
class Check:
    """A departure from the model. It fails if it is both beyond chance and large enough to matter.

    Attributes:
        name: Which check.
        term: The part of it that stood out most.
        size: The departure, in that term's units.
        tolerance: The largest size that is taken for harmless.
        p: The chance of such a departure in any of its terms; NaN if chance does not come into it.
        score: Its evidence in sds, which still ranks it when p is zero.
        text: What to say if it fails: the finding, its consequence and the remedy.
        rows: The positions of the rows to blame.
        alone: Whether it is of what the data can tell, which is no fault of the model.
        specific: Whether it has one cause, which other checks would fail for too. It goes first.
        explains: How the names begin of the checks that its fault fails too, which then are silent.
    """

    name: str
    term: str
    size: float
    tolerance: float
    p: float
    score: float
    text: str
    rows: tuple[int, ...] = ()
    alone: bool = False
    specific: bool = False
    explains: tuple[str, ...] = ()

    @property
    def failed(self) -> bool:
        return abs(self.size) > self.tolerance and (math.isnan(self.p) or self.p < LEVEL)

    def told(self, labels: Any) -> str:
        """The text with its rows' `labels`; or with None, only their number."""
        noun = "row" if len(self.rows) == 1 else "rows"
        if labels is None:
            return self.text.replace(ROWS, f"{len(self.rows):,} {noun}")
        return self.text.replace(ROWS, f"{noun} {listed([labels[row] for row in self.rows])}")


@dataclass(frozen=True)
class Findings:
    """The `checks` that apply to a fit, and why any others were `omitted`."""

    checks: tuple[Check, ...] = ()
    omitted: tuple[str, ...] = ()

    def __add__(self, other: "Findings") -> "Findings":
        omitted = tuple(dict.fromkeys(self.omitted + other.omitted))
        return Findings(self.checks + other.checks, omitted)

    @classmethod
    def of(cls, checks: Iterable[Check]) -> "Findings":
        return cls(tuple(checks))

    @classmethod
    def without(cls, what: str, cause: Any) -> "Findings":
        return cls((), (f"{what} not checked: {cause!s:.200}",))

    @property
    def failed(self) -> list[Check]:
        """The specific ones first, then by evidence; but a wrong spread explains wrong tails."""
        scores = {check.name: check.score for check in self.checks if check.failed}
        if "tails" in scores:
            scores["tails"] = min(scores["tails"], scores.get("dispersion", math.inf) - 1e-6)
        failed = (check for check in self.checks if check.failed)
        return sorted(failed, key=lambda check: (not check.specific, -scores[check.name]))

    def problems(self, labels: Any, said: Container[str] = ()) -> list[str]:
        """The warnings that have not been `said`. A fault that fails several checks has one."""
        causes = list[Check]()
        for check in sorted(self.failed, key=lambda check: not check.explains):
            causes += [] if any(check.name.startswith(c.explains) for c in causes) else [check]
        new = [c for c in self.failed if c in causes and c.told(labels) not in said]
        faults = enumerate(check for check in new if not check.alone)
        related = [check.told(labels) for k, check in faults if k < _MOST_TOLD or check.rows]
        related[1:] = [f"{text} (The fault above may be the cause.)" for text in related[1:]]
        return related + [check.told(labels) for check in new if check.alone][:1]

    def describe(self) -> str:
        """In a line."""
        failed = ", ".join(check.name for check in self.failed)
        passed = sum(not check.failed for check in self.checks)
        parts = f"failed: {failed}" * bool(failed), f"{passed} passed" * bool(passed), *self.omitted
        return "; ".join(filter(None, parts)) or "none applies"

    def table(self) -> "pd.DataFrame":
        """A row for each check."""
        import pandas as pd

        columns = ["term", "size", "tolerance", "p", "failed"]
        lines = [[getattr(check, column) for column in columns] for check in self.checks]
        index = pd.Index([check.name for check in self.checks], name="check")
        return pd.DataFrame(lines, index, columns).astype({"failed": bool})
