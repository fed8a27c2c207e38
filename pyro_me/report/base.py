"""The one table, summary, diagnostics and list of problems of a result."""

import warnings
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Generic

import numpy as np
import torch
from torch import Tensor

from pyro_me.checks.suite import R, Suite
from pyro_me.core.results import FitWarning, posterior_table
from pyro_me.data import whole_number
from pyro_me.data.responses import AMBIGUOUS_FLAGS
from pyro_me.posterior.weights import PARTICLES
from pyro_me.report import diagnostics
from pyro_me.report.diagnostics import Diagnostics
from pyro_me.report.summary import ENDS, Summary

if TYPE_CHECKING:
    import pandas as pd

Named = dict[str, np.ndarray]
Tables = dict[str, "pd.DataFrame"]
_SAMPLE = 1000  # the rows behind a summary's weights


def by_entry(name: str, values: Any, lead: int = 0) -> dict[str, Any]:
    """`name[i, j]` for each entry of the axes after the first `lead`."""
    entries = np.ndindex(*values.shape[lead:])
    return {name + str(list(at)) * bool(at): values[(..., *at)] for at in entries}


class Report(ABC, Generic[R]):
    """What is told of a result whose parameters are in place. A subclass gives names and units."""

    def __init__(self, checks: Suite[R]) -> None:
        self.checks, self.result = checks, checks.result

    @abstractmethod
    def has_names(self) -> bool:
        """Whether there is any named unknown, without working out the posterior."""

    @abstractmethod
    def named(self, deviations: Tensor) -> Named:
        """Each named unknown under these draws, `(draws, ...)`."""

    @abstractmethod
    def estimates(self, drawn: Named) -> dict[str, float]:
        """The estimate of each entry, given its draws if there are any."""

    @abstractmethod
    def title(self) -> str:
        """What was fitted."""

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """The summary's lines about the data and the model."""

    @abstractmethod
    def tables(self, notes: list[str]) -> tuple[Tables, dict[str, str] | None]:
        """The summary's tables and captions. What is left out of them goes in `notes`."""

    @abstractmethod
    def reliability(self) -> dict[str, float]:
        """That of each measured column."""

    @abstractmethod
    def places(self) -> tuple[Any, Any]:
        """The labels of the lines of `Diagnostics.rows`, and their positions in the plate."""

    def conditional_reliability(self) -> dict[str, float]:
        """That of each measured column given the other covariates, if they are known."""
        return {}

    def caveats(self) -> list[str]:
        """What the draws leave out."""
        return []

    def has_weights(self) -> bool:
        """Whether there are rows whose latent values are integrated out."""
        return self.result.row_labels is not None

    def deviations(self) -> tuple[Tensor | None, list[str]]:
        """The posterior's draws, or None; and what a reader of intervals must know."""
        try:
            return self.result.deviations, self.caveats()
        except ValueError as refusal:
            return None, [f"There are no intervals. {refusal}"]

    def draws(self, count: int | None, seed: int) -> Named:
        """So many joint draws, with no repeat until all have been taken; or with None, all."""
        rng = np.random.default_rng(whole_number("seed", seed))
        if not self.has_names():
            return {}
        deviations = self.result.deviations
        for caveat in self.caveats():
            warnings.warn(caveat, FitWarning, stacklevel=3)
        if count is not None:
            size = len(deviations)
            rounds = [min(size, count - start) for start in range(0, count, size)]
            picked = np.concatenate([rng.choice(size, each, replace=False) for each in rounds])
            deviations = deviations[torch.from_numpy(picked)]
        return self.named(deviations)

    def table(self, named: Named) -> "pd.DataFrame":
        """The estimate, sd and 95% interval of each entry; with no draws, the estimate alone."""
        entries = {k: v for name, each in named.items() for k, v in by_entry(name, each, 1).items()}
        entries = {name: values.astype(float) for name, values in entries.items()}
        estimates = self.estimates(entries)
        drawn = np.stack(list(entries.values()), 1) if entries else None
        return posterior_table(list(estimates), np.array([*estimates.values()]), drawn)

    def parameters(self) -> "pd.DataFrame":
        """The `table` of every named unknown."""
        deviations, caveats = self.deviations() if self.has_names() else (None, [])
        for caveat in caveats:
            warnings.warn(caveat, FitWarning, stacklevel=3)
        return self.table({} if deviations is None else self.named(deviations))

    def problems(self) -> list[str]:
        """What is amiss, each with its remedy."""
        result = self.result
        solution = result.solution if self.has_weights() else None
        ending = diagnostics.training_problems(result.history, result.plan, solution)
        found = [*self.checks.problems(), *result.notes, *ending]
        return sorted(found, key=lambda text: text != AMBIGUOUS_FLAGS)  # which may explain the rest

    def problems_unless_interrupted(self) -> list[str]:
        """Those to warn of at the end of a fit. Ctrl-C meanwhile must not lose that fit."""
        try:
            return self.problems()
        except KeyboardInterrupt:
            stopped = "The checks of the fit were interrupted. Its diagnostics() runs them."
            return [*self.result.notes, stopped]

    def row_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The effective sample size and Pareto k of every entry of the plate."""
        return diagnostics.row_weights(self.result.solution)

    def diagnostics(self) -> Diagnostics:
        """The diagnostics of all the rows."""
        import pandas as pd

        history, (index, places) = self.result.history, self.places()
        (ess, k), findings = self.row_weights(), self.checks.findings()
        return Diagnostics(
            rows=pd.DataFrame({"ess": ess[places], "pareto_k": k[places]}, index=index),
            particles=PARTICLES,
            reliability=diagnostics.reliabilities(self.reliability()),
            finished=history.finished,
            converged=history.converged,
            recovered=history.recovered,
            problems=tuple(self.problems()),
            checks=findings.table(),
            checked=findings.describe(),
            conditional_reliability=diagnostics.reliabilities(self.conditional_reliability()),
        )

    def summary(self) -> Summary:
        """The short report. What cannot be worked out is left blank, with a note."""
        result, history = self.result, self.result.history
        notes = [f"Warning: {problem}" for problem in self.problems()]
        if result.row_labels is None:
            notes.append("The fit was saved without its rows, so what needs them is left out.")
        tables, captions = self.tables(notes)
        for table in tables.values():
            table.columns = [ENDS.get(column, column) for column in table.columns]
        ending = history.finished, history.converged, history.recovered
        facts = self.facts()
        facts["Training"] = (
            f"{diagnostics.describe_training(*ending)}, {len(history.losses):,} steps"
        )
        if self.has_weights():
            weights = diagnostics.row_weights(result.solution, _SAMPLE)
            facts["Weights"] = diagnostics.describe_weights(*weights)
        with suppress(ValueError):  # a note says why there is none
            facts["Posterior"] = result.posterior.method
        facts["Checks"] = self.checks.findings().describe()
        title = self.title() + " (UNFINISHED)" * (not history.finished)
        return Summary(title, facts, tables, tuple(notes), captions)
