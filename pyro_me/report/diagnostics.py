"""Signs that a fit should not be trusted."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from pyro_me.checks import of_fit
from pyro_me.checks.finding import Findings
from pyro_me.core.isolation import isolated
from pyro_me.core.results import FitWarning
from pyro_me.data.responses import AMBIGUOUS_FLAGS
from pyro_me.errors.base import ErrorLaw
from pyro_me.posterior import weights
from pyro_me.posterior.solution import Solution
from pyro_me.regression.reliability import conditional_reliability
from pyro_me.regression.state import State
from pyro_me.regression.units import to_numpy
from pyro_me.training.engine import needs_adam
from pyro_me.training.loop import History
from pyro_me.training.plan import Plan

if TYPE_CHECKING:
    import pandas as pd

HIGH_K = 0.7
# Weights are poor if this share of the rows had under one effective particle in a training step.
POOR_SHARE = 0.25
_QUICK_DRAWS = 8192


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """How far a fit can be trusted.

    Attributes:
        rows: By the labels of the training rows: `ess`, the effective sample size out of
            `particles`, and `pareto_k`, the shape of the weights' tail. Above 0.7, that row's
            true value is unreliable.
        particles: The number of independent draws of each row's x behind `rows`.
        reliability: By column of w: var(x) / var(w), or its inverse for a Berkson error.
        finished: False if training was interrupted.
        converged: Whether it finished, and more steps would not move the answer.
        recovered: How many steps were not finite, and were skipped or rolled back.
        problems: What the fit warned of, each with its remedy.
        checks: A row for each check of the model's assumptions: the `term` that stood out most,
            its `size`, the `tolerance` up to which that is harmless, `p`, and whether it `failed`.
        checked: Their outcome in a line, with why any were not run.
        conditional_reliability: By column of w, that given z and the other columns, which is what
            flattens its slope. It is empty for a model of your own.
    """

    rows: "pd.DataFrame"
    particles: int
    reliability: "pd.Series"
    finished: bool
    converged: bool
    recovered: int
    problems: tuple[str, ...]
    checks: "pd.DataFrame" = field(default_factory=lambda: Findings().table())
    checked: str = ""
    conditional_reliability: "pd.Series" = field(default_factory=lambda: _reliabilities({}))

    def __repr__(self) -> str:
        ratios = ", ".join(f"{name} {value:.2f}" for name, value in self.reliability.items())
        lines = [
            f"Diagnostics of {len(self.rows):,} rows",
            f"Training: {describe_training(self.finished, self.converged, self.recovered)}",
            f"Weights: {describe_weights(*self.rows[['ess', 'pareto_k']].to_numpy().T)}",
            f"Reliability: {ratios}",
            f"Checks: {self.checked}",
        ]
        return "\n".join([*lines, *(f"Warning: {problem}" for problem in self.problems)])


def _reliabilities(reliability: dict[str, float]) -> "pd.Series":
    import pandas as pd

    return pd.Series(reliability, name="reliability", dtype=float)


def describe_training(finished: bool, converged: bool, recovered: int) -> str:
    """How training ended, in a few words."""
    ending = "converged" if converged else "not converged" if finished else "unfinished"
    return ending + (f"; steps skipped as not finite: {recovered:,}" if recovered else "")


def describe_weights(ess: np.ndarray, k: np.ndarray) -> str:
    """The rows' effective sample sizes and Pareto shapes, in a line."""
    return (
        f"median ESS {np.median(ess):.0f} of {weights.PARTICLES}; "
        f"Pareto k > {HIGH_K} in {np.mean(k > HIGH_K):.1%} of rows"
    )


def _readings(state: State) -> np.ndarray:
    """The training w, NaN where it is absent."""
    table, law = state.training_data()
    return table.w if law.absent is None else np.where(law.absent.numpy(), np.nan, table.w)


def spread_of_w(state: State) -> np.ndarray:
    """The sd of each column's readings, `(d,)`."""
    plain = state.table is None or not (state.schema.gaps or state.schema.binary)
    return state.units.w.scale if plain else np.nanstd(_readings(state), 0)


def _sizes_of_readings(state: State, law: ErrorLaw) -> tuple[np.ndarray, np.ndarray]:
    """`error_sizes` over the readings that exist; NaN for a yes-or-no column, which has no sd."""
    w = state.units.w.loc[None] if state.table is None else _readings(state)
    sd = to_numpy(law.complete.sd(torch.from_numpy(w)))
    size = np.sqrt(np.nanmean(np.where(np.isnan(w), np.nan, sd**2), 0))
    size[list(law.binary)] = np.nan
    return size, (1 - (size / spread_of_w(state)) ** 2).clip(0)


def error_sizes(state: State) -> tuple[np.ndarray, np.ndarray]:
    """Each column's root mean square error and reliability, `(d,)`; NaN if they left with the rows.

    The reliability is 1 - var(u) / var(w), or var(w) / (var(w) + var(u)) for a Berkson error.
    """
    law, scaling = state.error, state.units.w
    if law is not None and (law.absent is not None or law.binary):
        return _sizes_of_readings(state, law)
    if law is None or (state.table is None and not (law.additive or law.berkson)):
        return np.full_like(scaling.loc, np.nan), np.full_like(scaling.loc, np.nan)
    w = torch.tensor(scaling.loc[None] if state.table is None else state.table.w)
    ratio = np.mean((to_numpy(law.sd(w)) / scaling.scale) ** 2, axis=0)
    if state.table is not None and not (law.additive or law.berkson):
        # A multiplicative error's sd is that of w with its bias removed, which varies less.
        share = ratio / np.var(to_numpy(law.center(w)) / scaling.scale, axis=0)
    else:
        share = ratio / (1 + ratio) if law.berkson else ratio
    return np.sqrt(ratio) * scaling.scale, (1 - share).clip(0)


def row_weights(solution: Solution, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The effective sample size and Pareto k of every true value, or of a sample of `most`."""
    program = solution.target.program
    with isolated(solution.seed):
        index = program.sample(most) if most else torch.arange(program.count)
        ess, k = weights.weight_diagnostics(solution.target, index)
    return ess.numpy(), k.numpy()


def diagnose(
    solution: Solution,
    history: History,
    index: Any,
    reliability: dict[str, float],
    found: list[str],
    findings: Findings,
    places: Any = slice(None),
) -> Diagnostics:
    """The diagnostics of all the rows, with the labels `index` and these `places` in the plate."""
    import pandas as pd

    ess, k = row_weights(solution)
    return Diagnostics(
        rows=pd.DataFrame({"ess": ess[places], "pareto_k": k[places]}, index=index),
        particles=weights.PARTICLES,
        reliability=_reliabilities(reliability),
        finished=history.finished,
        converged=history.converged,
        recovered=history.recovered,
        problems=tuple(found),
        checks=findings.table(),
        checked=findings.describe(),
    )


def diagnostics(state: State) -> Diagnostics:
    """Those of a regression."""
    index = state.training_data()[0].index.copy()
    reliability = dict(zip(state.schema.w_names, error_sizes(state)[1], strict=True))
    rows, places = state.rows, torch.arange(state.size)
    if rows.units:
        subjects = rows.of_units(torch.arange(rows.units.count)).subjects
        places = rows.in_order(subjects.index if subjects else places)
    found = reliability, problems(state), of_fit.findings(state), places.cpu().numpy()
    given = zip(state.schema.w_names, conditional_reliability(*state.training_data()), strict=True)
    whole = diagnose(state.solution, state.history, index, *found)
    return replace(whole, conditional_reliability=_reliabilities(dict(given)))


def _poor_weights(solution: Solution, plan: Plan) -> list[str]:
    """Whether a training step has under one effective particle in many of a sample of rows."""
    target, particles = solution.target, min(max(2 * plan.particles, 64), 512)
    with isolated(solution.seed):
        index = target.program.sample(max(_QUICK_DRAWS // particles, 32))
        ess = weights.weight_diagnostics(target, index, particles)[0]
    if (share := float((ess * plan.particles < particles).double().mean())) <= POOR_SHARE:
        return []
    return [
        f"The importance weights are poor: in about {share:.0%} of the rows, hardly any of the "
        "draws of x fit both w and y, so the curve may be too flat and the noise too large. Fit "
        f"again with particles={min(max(4 * plan.particles, 32), 10_000)} or more steps, and check "
        "that the error is not overstated."
    ]


def training_problems(history: History, plan: Plan, solution: Solution | None) -> list[str]:
    """What is amiss with how a run ended, each with its remedy."""
    if not history.finished:
        return [
            "Training was interrupted, so this is the best fit up to then. Fit again to finish."
        ]
    steps = plan.steps
    unconverged = (
        f"Training had not converged after {steps:,} step{'s' * (steps > 1)}, so the answer may "
        f"still be moving. Give more steps, such as steps={max(3 * steps, 300)}."
    )
    found = [] if history.converged else [unconverged]
    # Newton's method has checked its own rule of integration.
    return (
        found + _poor_weights(solution, plan) if solution and needs_adam(solution.target) else found
    )


def problems(state: State) -> list[str]:
    """What is amiss, each with its remedy."""
    solution = None if state.table is None else state.solution
    ending = training_problems(state.history, state.plan, solution)
    found = [*of_fit.problems_found(state), *state.notes, *ending]
    return sorted(found, key=lambda text: text != AMBIGUOUS_FLAGS)  # which may explain the rest


def warn_of_problems(state: State) -> None:
    """Warn the caller of `me.fit` of anything amiss."""
    for problem in unless_interrupted(lambda: problems(state), state.notes):
        warnings.warn(problem, FitWarning, stacklevel=3)


def unless_interrupted(find: Callable[[], list[str]], notes: Sequence[str]) -> list[str]:
    """The problems that are found. Ctrl-C meanwhile must not lose a finished fit."""
    try:
        return find()
    except KeyboardInterrupt:
        return [*notes, "The checks of the fit were interrupted. Its diagnostics() runs them."]
