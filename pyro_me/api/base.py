"""What the results of `me.fit` and `me.train` have in common."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, Generic

from pyro_me.checks.suite import R
from pyro_me.core.progress import stage
from pyro_me.core.results import warn_caller
from pyro_me.report.base import Report
from pyro_me.report.diagnostics import Diagnostics

if TYPE_CHECKING:
    import pandas as pd


class BaseResult(ABC, Generic[R]):
    """A model with its posterior draws."""

    def __init__(self, state: R) -> None:
        self._state = state

    @property
    @abstractmethod
    def _report(self) -> Report[R]:
        """What tells of it, in the user's names and units."""

    def _evaluating(self, seed: int = 0) -> AbstractContextManager[Any]:
        """A context in which the parameters are as training left them."""
        return nullcontext()

    def _warn(self, category: type[Warning]) -> None:
        """Warn the caller of `me.fit` or `me.train` of anything amiss."""
        with stage("Checking the fit", self._state.progress), self._evaluating():
            problems = self._report.problems_unless_interrupted()
        for problem in problems:
            warn_caller(problem, category)

    @property
    def finished(self) -> bool:
        """False if training was interrupted, and this is the best fit up to then."""
        return self._state.history.finished

    @property
    def converged(self) -> bool:
        """Whether training finished and more steps would not move the fit."""
        return self._state.history.converged

    @property
    def parameters(self) -> "pd.DataFrame":
        """Every named unknown: `estimate`, `se`, and the 95% posterior interval `lower`, `upper`.

        The rows are the entries of `draws`: a vector has one for each, such as `slope[0]`.
        """
        with self._evaluating():
            return self._report.parameters()

    def diagnostics(self) -> Diagnostics:
        """The checks of the model, convergence, the reliability and each row's weights."""
        with self._evaluating():
            return self._report.diagnostics()
