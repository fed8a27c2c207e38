"""The one result of `me.fit` and `me.train`: a trained model, how training went, and its draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.data.model_arguments import Labels
from pyro_me.guides import AutoEncoder
from pyro_me.marginal.target import Target
from pyro_me.posterior.found import Posterior
from pyro_me.posterior.methods import Request
from pyro_me.posterior.solution import Solution
from pyro_me.training.encoder import trained_copy
from pyro_me.training.engine import Training
from pyro_me.training.loop import History
from pyro_me.training.plan import Plan


@dataclass(eq=False, kw_only=True)
class Result(ABC):
    """What every table, report, check, export and file is made from.

    Attributes:
        guide: The model's guide.
        history: How training went.
        plan: Its steps, particles and batch size.
        seed: The seed of the fit.
        notes: What went wrong at the start of training, or with the posterior.
        method: By which the posterior is found.
        saved: The posterior, if it was found with the fit or came in its file.
        progress: Whether the call that made it shows its progress.
    """

    guide: Callable[..., Any]
    history: History
    plan: Plan
    seed: int
    notes: tuple[str, ...] = ()
    method: str = "auto"
    saved: Posterior | None = None
    progress: bool = False

    @abstractmethod
    def _solution(self) -> Solution:
        """The model on its training rows."""

    @property
    @abstractmethod
    def row_labels(self) -> Any:
        """Those of the training rows; None if the result was saved without its rows."""

    @cached_property
    def solution(self) -> Solution:
        """The model on its training rows, with its posterior."""
        solution = self._solution()
        if self.saved:
            solution.posterior = self.saved
        return solution

    @cached_property
    def encoder(self) -> Any:
        """The guide, trained. That is done to a copy, so that no other result changes."""
        if not isinstance(self.guide, AutoEncoder) or self.guide.is_trained:
            return self.guide
        with isolated(self.seed), torch.enable_grad():
            return trained_copy(self.solution.target)

    @property
    def posterior(self) -> Posterior:
        """That of the shared unknowns. It raises a `ValueError` where there can be none."""
        return self.saved or self.solution.posterior

    @property
    def deviations(self) -> Tensor:
        """Posterior draws of the model's tensors less their estimates: `(draws, size)`, float64."""
        return self.posterior.deviations

    @property
    def has_settled(self) -> bool:
        """Whether a misfit would be the model's, and not that of a run that was stopped early."""
        history, plan = self.history, self.plan
        return history.converged or (history.finished and plan.steps > plan.easy)

    def settle(self, request: Request, run: Training) -> None:
        """Find the posterior after this run, and move the estimates to its centre."""
        self.solution, self.progress = Solution(run.target, self.seed), request.progress
        self.notes += tuple(self.solution.settle(request, replace(run, history=self.history)))
        self.method, self.saved = self.solution.method, self.solution.settled


@dataclass(eq=False, kw_only=True)
class ModelResult(Result):
    """That of a user's model.

    Attributes:
        target: The model with its data and guide.
        labels: Those of its data.
        precision: See `Solution`.
    """

    target: Target
    labels: Labels
    precision: Tensor | None = None

    def _solution(self) -> Solution:
        return Solution(self.target, self.seed, self.precision, self.method)

    @property
    def row_labels(self) -> Any:
        rows = self.target.program.rows
        return self.labels.indexes.get(rows, range(rows))

    @property
    def posterior(self) -> Posterior:
        """That of the shared unknowns; or the guide's, with the parameters held."""
        return self.solution.drawn_from
