"""All the checks of a result, whether of `me.fit` or of `me.train`."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

from torch import Tensor

from pyro_me.checks.battery import battery
from pyro_me.checks.finding import Check, Findings
from pyro_me.checks.identification import NO_DRAWS, identification
from pyro_me.checks.terms import Setting
from pyro_me.core.isolation import isolated
from pyro_me.posterior.result import Result

R = TypeVar("R", bound=Result)
CUT_SHORT = Findings.without("residuals", "training was cut short")
_found: "WeakKeyDictionary[Result, Findings]" = WeakKeyDictionary()


class Answers(NamedTuple):
    """The `names` of what a model is fitted for, their `(draws, names)`, and each draw's prior."""

    names: list[str]
    draws: Tensor
    log_prior: Tensor


class Suite(ABC, Generic[R]):
    """The checks of a result whose parameters are in place. A subclass names the model's parts."""

    def __init__(self, result: R) -> None:
        self.result = result

    @abstractmethod
    def setting(self) -> Setting:
        """The model's names and remedies."""

    @abstractmethod
    def has_answers(self) -> bool:
        """Whether it has named unknowns that their priors could decide."""

    @abstractmethod
    def answers(self) -> Answers | None:
        """Those unknowns, under the draws that there are."""

    def own(self) -> list[Check]:
        """The checks that only this kind of model has, and that need no converged fit."""
        return []

    def further(self) -> Findings:
        """Likewise, those of its answers."""
        return Findings()

    def _identification(self) -> Findings:
        if not self.has_answers():
            return Findings()
        if self.result.saved is None:  # finding the draws would cost more than the fit did
            return NO_DRAWS
        if (answers := self.answers()) is None:
            return self.further()
        remedy = self.setting().remedies["prior"]
        return self.further() + Findings.of(identification(*answers, remedy))

    def _run(self) -> Findings:
        own, shared = self.own(), CUT_SHORT
        if self.result.has_settled:
            shared = battery(self.result.solution, self.setting) + self._identification()
        # Of two checks with one name, this model's own stands if it has found anything.
        taken = {check.name for check in own if check.size > 0}
        general = [check for check in shared.checks if check.name not in taken]
        own = [check for check in own if check.name not in {each.name for each in general}]
        return replace(shared, checks=(*own, *general))

    def findings(self) -> Findings:
        """What they find. That is kept for as long as the result is."""
        if self.result.row_labels is None:
            return Findings.without("assumptions", "the rows were not saved")
        if self.result not in _found:
            with isolated(self.result.seed):
                _found[self.result] = self._run()
        return _found[self.result]

    def problems(self, labelled: bool = True) -> list[str]:
        """Their warnings. Older files hold some of these among their notes."""
        labels = self.result.row_labels if labelled else None
        return self.findings().problems(labels, self.result.notes)
