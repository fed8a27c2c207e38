"""Training a regression model from one start or several, and keeping the best."""

import os
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from pyro_me import networks
from pyro_me.core.archive import PathLike
from pyro_me.core.isolation import isolated
from pyro_me.data import Table
from pyro_me.errors import Berkson, Misclassified, Normal
from pyro_me.errors.base import ErrorLaw, ErrorUnknowns
from pyro_me.errors.by_column import ByColumn
from pyro_me.errors.questionnaire import Questionnaire
from pyro_me.errors.replicated import ReplicateCovariance
from pyro_me.errors.varying import VaryingError
from pyro_me.guides import AutoEncoder
from pyro_me.model.regression import RegressionModel
from pyro_me.networks.penalty import WeightPenalty
from pyro_me.posterior.methods import Request
from pyro_me.posterior.solution import INTERRUPTED
from pyro_me.priors import Fixed
from pyro_me.regression.law_of_x import choose_prior
from pyro_me.regression.reliability import leftovers
from pyro_me.regression.state import State, program_of
from pyro_me.regression.units import Units
from pyro_me.training import engine
from pyro_me.training.plan import Plan

# A restart whose log evidence is within this of the best is another account of the data.
COMPARABLE = 5.0
_EXACT_PARTICLES = 4


def _unknowns_of_error(table: Table, law: ErrorLaw, model: RegressionModel) -> list[ErrorUnknowns]:
    """Those of replicates are told how much of w's spread they could take up, if x's is learned."""
    names = table.schema.w_names
    found = law.new_unknowns(names if len(names) > 1 else None)
    replicated = [each for each in found if isinstance(each, ReplicateCovariance | VaryingError)]
    if not replicated or isinstance(model.prior, Fixed):
        return found
    for left in leftovers(table, law):
        if law.limits is not None or isinstance(
            law.complete.of_columns([left.column]), Questionnaire
        ):
            continue  # the spread of w is then not that of the replicates' means
        edge = max(1.0, (left.spread / left.own) ** 2), (2 / left.freedom) ** 0.5
        for each in replicated:
            if each.column in (None, left.column):
                each.room.append([left.column if each.column is None else 0, *map(float, edge)])
    return found


def _extent(table: Table, law: ErrorLaw) -> np.ndarray:
    """The least and the greatest reading; or beyond a limit, about as far as x lies."""
    values = table.w
    if law.limits is not None:
        w = torch.from_numpy(table.w)
        values = np.vstack(
            [values, w.where(law.limits == 0, law.center(w) + law.limits * law.sd(w)).numpy()]
        )
    return np.stack([values.min(0), values.max(0)])


def train_state(
    template: RegressionModel,
    table: Table,
    law: ErrorLaw,
    units: Units,
    plan: Plan,
    seed: int,
    restarts: int = 1,
    *,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    jobs: int = 1,
) -> tuple[State, engine.Training]:
    """Train copies of `template` from a fresh start, and keep the best, with its run."""
    rows, runs = units.rows(table, law), list[engine.Training]()
    for number in range(restarts):
        with isolated(seed + 7919 * number):
            model = deepcopy(template)
            if number and type(model.network) is networks.MLP:  # with starting weights of its own
                model.network.load_state_dict(networks.MLP(**model.network.options()).state_dict())
            model.learn(_unknowns_of_error(table, law, model))
            model.prepare(rows, torch.from_numpy(units.w.loc), torch.from_numpy(units.w.scale))
            path = f"{os.fspath(checkpoint)}.{number}" if number and checkpoint else checkpoint
            # The starting values depend on every setting, so they stand for them.
            settings = model.state_dict(), repr(model), model.weight_penalty, seed
            program, guide = program_of(model, rows), AutoEncoder.default(model)
            runs.append(
                engine.train(
                    program,
                    guide,
                    plan,
                    progress=progress,
                    checkpoint=path,
                    settings=settings,
                    jobs=jobs,
                )
            )
        if not runs[-1].history.finished:
            break
    finished = runs[-1].history.finished
    if not finished and len(runs) > 1:
        runs.pop()
    best, *others = sorted(runs, key=lambda run: -run.log_evidence)
    kept = [best, *(run for run in others if run.log_evidence > best.log_evidence - COMPARABLE)]
    models: list[Any] = [run.target.program.model for run in kept]
    state = State(
        schema=table.schema,
        units=units,
        model=models[0],
        guide=best.target.guide,  # type: ignore[arg-type]
        restarts=models[1:],
        history=replace(
            best.history, finished=finished, converged=finished and best.history.converged
        ),
        plan=plan,
        seed=seed,
        extent=_extent(table, law),
        size=len(rows),
        dropped=table.dropped,
        table=table,
        error=law,
        notes=best.notes,
    )
    return state, best


def _exact(law: ErrorLaw) -> ErrorLaw:
    """The same kind of law, with no error."""
    if law.binary:
        laws = getattr(law.complete, "laws", [law.complete])
        plain = [Misclassified(1, 1) if each.binary else Normal(0.0) for each in laws]
        return ByColumn(
            [a.scaled(0) if a.categories else b for a, b in zip(laws, plain, strict=True)]
        )
    return Berkson(0.0) if law.berkson else Normal(0.0)


def refit(state: State, multiple: float) -> State:
    """The same model fitted afresh with `multiple` times the error; 0 takes w for the truth."""
    table, law = state.training_data()
    template, plan = deepcopy(state.model), state.plan
    if multiple:
        law = law.scaled(multiple)
    else:
        law = _exact(law).conform(*table.w.shape).to(torch.float64, "cpu")
        plan = replace(plan, particles=min(plan.particles, _EXACT_PARTICLES))
        if template.prior is not None:
            # The prior has no say in the curve now, but w may lie outside the user's one.
            with isolated(state.seed):
                template.prior = choose_prior(
                    None, table, law, bool(WeightPenalty.of(template.network))
                )
    result, run = train_state(template, table, law, state.units, plan, state.seed)
    if not result.history.finished:
        raise KeyboardInterrupt
    result.settle(Request("laplace" if state.method == "laplace" else "auto"), run)
    if INTERRUPTED in result.notes:
        raise KeyboardInterrupt
    return result
