"""From a list of moments to the checks that they make up."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me.checks import moments
from pyro_me.checks.finding import Check

_MOST_EXACT = 20


@dataclass(frozen=True)
class Setting:
    """What the checks are told of a model, beyond what they can read from its sites.

    Attributes:
        y: The response's name, if that is not its site's.
        columns: Those of the measured columns, in the order of their sites.
        exact: The exact covariates by name, each with a value for every row.
        rigid: Whether the curve has a fixed form, which may miss a bend.
        free_scale: Whether the response has a learned spread; None if that is not known.
        remedies: What to do, by the kind of fault. `<x>` and `<z>` stand for the columns at fault.
        additive: For each exact covariate that is only a linear term, the column it was coded from.
        gaps: `(rows, columns)` mask of those in the exact covariates, which are not among `exact`.
        flexible: The columns that have a curve of their own, and the pairs that act together.
    """

    y: str
    columns: Sequence[str]
    exact: Mapping[str, Tensor]
    rigid: bool
    free_scale: bool | None
    remedies: Mapping[str, str]
    additive: Mapping[str, str]
    gaps: Tensor | None = None
    flexible: Collection[frozenset[str]] = ()

    def allows(self, *names: str) -> bool:
        """Whether the model has a bend in this column, or the product of these two."""
        return frozenset(self.additive.get(name, name) for name in names) in self.flexible

    def exact_of(self, rows: Tensor) -> dict[str, Tensor]:
        """Those of the exact covariates that are looked at, in some rows."""
        return {name: self.exact[name][rows].double() for name in list(self.exact)[:_MOST_EXACT]}

    def remedy(self, fault: str, x: str = "", z: str = "") -> str:
        return self.remedies[fault].replace("<x>", x).replace("<z>", z)


class MomentCondition(NamedTuple):
    """One moment of a check, and what to say if it is the one that fails.

    Attributes:
        check: The check's name.
        name: Its own.
        order: Which of the residual's scores it takes.
        weight: `(rows,)`, with a mean square of 1.
        tolerance: The largest harmless size.
        text: The finding, its consequence and the remedy.
        if_low: The text for a total below zero, if that is another fault.
    """

    check: str
    name: str
    order: int
    weight: Tensor
    tolerance: float
    text: str
    if_low: str | None = None


def arguments(terms: Sequence[MomentCondition]) -> tuple[list[int], Tensor]:
    """Their orders and weights, as `moments.test` takes them."""
    return [term.order for term in terms], torch.stack([term.weight for term in terms], 1)


def checks_of(terms: Sequence[MomentCondition], tested: moments.Tested) -> list[Check]:
    """Each check's worst term, with Bonferroni's allowance for the others."""
    results = zip(terms, *(each.tolist() for each in tested), strict=True)
    usable = [result for result in results if math.isfinite(result[1])]
    counts, by_name = Counter(term.check for term, *_ in usable), dict[str, list[Check]]()
    for term, z, size, skewness, kurtosis, _ in usable:
        p = min(1.0, counts[term.check] * moments.two_sided(z, skewness, kurtosis))
        text = term.if_low if term.if_low and z < 0 else term.text
        check = Check(term.check, term.name, size, term.tolerance, p, _score(z, skewness), text)
        by_name.setdefault(term.check, []).append(check)
    return [max(each, key=lambda c: (c.failed, c.score)) for each in by_name.values()]


def _score(z: float, skewness: float) -> float:
    """The signed root of the likelihood ratio of a gamma total, without its sign."""
    step = z * skewness / 2
    return abs(z) if step < 1e-3 else abs(z) * math.sqrt(2 * (step - math.log1p(step))) / step
