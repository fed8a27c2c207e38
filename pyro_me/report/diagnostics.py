"""Signs that a fit should not be trusted."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import torch

from pyro_me.checks.finding import Findings
from pyro_me.core.isolation import isolated
from pyro_me.posterior import weights
from pyro_me.posterior.solution import Solution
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
            true value is unreliable. It is empty if NUTS sampled the whole model.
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
    conditional_reliability: "pd.Series" = field(default_factory=lambda: reliabilities({}))

    def __repr__(self) -> str:
        ratios = ", ".join(f"{name} {value:.2f}" for name, value in self.reliability.items())
        by_row = describe_weights(*self.rows[["ess", "pareto_k"]].to_numpy().T)
        lines = [
            f"Diagnostics of {len(self.rows):,} rows" if len(self.rows) else "Diagnostics",
            f"Training: {describe_training(self.finished, self.converged, self.recovered)}",
            f"Weights: {by_row}",
            f"Reliability: {ratios}",
            f"Checks: {self.checked}",
        ]
        return "\n".join([*lines, *(f"Warning: {problem}" for problem in self.problems)])


def reliabilities(reliability: dict[str, float]) -> "pd.Series":
    """By column, as `Diagnostics` holds them."""
    import pandas as pd

    return pd.Series(reliability, name="reliability", dtype=float)


def describe_training(finished: bool, converged: bool, recovered: int) -> str:
    """How training ended, in a few words."""
    ending = "converged" if converged else "not converged" if finished else "unfinished"
    return ending + (f"; steps skipped as not finite: {recovered:,}" if recovered else "")


def describe_weights(ess: np.ndarray, k: np.ndarray) -> str:
    """The rows' effective sample sizes and Pareto shapes, in a line."""
    if not len(ess):
        return "none, as no latent value was integrated out"
    return (
        f"median ESS {np.median(ess):.0f} of {weights.PARTICLES}; "
        f"Pareto k > {HIGH_K} in {np.mean(k > HIGH_K):.1%} of rows"
    )


def row_weights(solution: Solution, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The effective sample size and Pareto k of every true value, or of a sample of `most`."""
    program = solution.target.program
    with isolated(solution.seed):
        index = program.sample(most) if most else torch.arange(program.count)
        ess, k = weights.weight_diagnostics(solution.target, index)
    return ess.numpy(), k.numpy()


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
