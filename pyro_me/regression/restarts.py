"""Training a standard model from one start or several, and keeping the best."""

import os
from copy import deepcopy
from dataclasses import asdict, replace
from itertools import count

import numpy as np

from pyro_me import networks
from pyro_me.core.archive import PathLike
from pyro_me.core.isolation import isolated
from pyro_me.data import Table
from pyro_me.errors.base import ErrorLaw
from pyro_me.model.regression import RegressionModel
from pyro_me.regression.state import State
from pyro_me.regression.units import Units
from pyro_me.training.checkpoint import fingerprint
from pyro_me.training.standard import recipe, starts
from pyro_me.training.standard.recipe import Plan

# A restart whose log evidence is within this of the best is a rival account of the data.
RIVALRY = 5.0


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
) -> State:
    """Train copies of `template` from a fresh start, and keep the best."""
    rows, runs, passes = units.rows(table, law), [], count()

    def train(model: RegressionModel) -> recipe.Run:
        guide = starts.start_curve(model, rows)
        if checkpoint is None:
            return recipe.train(model, guide, rows, plan, progress=progress)
        # The starting values depend on every setting, so they stand for them.
        start = model.state_dict(), repr(model), model.weight_precision, repr(law)
        data = table.w, table.y, table.z, table.known, rows.error.sd(rows.w)
        digest = fingerprint(data, start, asdict(plan), seed)
        path = f"{os.fspath(checkpoint)}.{number}" if (number := next(passes)) else checkpoint
        return recipe.train(
            model, guide, rows, plan, progress=progress, checkpoint=path, fingerprint=digest
        )

    for number in range(restarts):
        with isolated(seed + 7919 * number):
            model = deepcopy(template)
            if number and type(model.network) is networks.MLP:  # with starting weights of its own
                model.network = networks.MLP(**model.network.options())
            starts.start_prior(model, rows, units.w.loc, units.w.scale)
            run = train(model)
            runs.append(train(model) if starts.enrich_prior(run, rows, plan) else run)
        if not runs[-1].history.finished:
            break
    finished = runs[-1].history.finished
    if not finished and len(runs) > 1:
        runs.pop()
    best, *others = sorted(runs, key=lambda run: -run.log_evidence)
    return State(
        schema=table.schema,
        units=units,
        model=best.model,
        guide=best.guide,
        rivals=[run.model for run in others if run.log_evidence > best.log_evidence - RIVALRY],
        history=replace(best.history, finished=finished),
        plan=plan,
        seed=seed,
        extent=np.stack([table.w.min(0), table.w.max(0)]),
        size=len(rows),
        dropped=table.dropped,
        table=table,
        error=law,
    )
