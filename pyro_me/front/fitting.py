"""`me.fit`: from the user's table to a trained standard model."""

import os
import secrets
import warnings
from copy import deepcopy
from dataclasses import asdict, replace
from itertools import count
from typing import Any

import numpy as np
from torch import nn

from pyro_me import likelihoods, networks, priors
from pyro_me.data import MAX_PARTICLES, Table, choose, whole_number
from pyro_me.front.door import admit
from pyro_me.front.fitted import Fit
from pyro_me.front.results import FitWarning
from pyro_me.front.state import State
from pyro_me.front.trouble import warn_of_trouble
from pyro_me.front.units import Units
from pyro_me.likelihoods import Likelihood
from pyro_me.model.laws import ErrorLaw
from pyro_me.model.naming import positive
from pyro_me.model.standard import WEIGHT_PENALTY, StandardModel
from pyro_me.networks.basis import Basis
from pyro_me.training.archive import PathLike
from pyro_me.training.checkpoint import fingerprint
from pyro_me.training.isolation import isolated
from pyro_me.training.standard import recipe, starts
from pyro_me.training.standard.recipe import Plan

MAX_STEPS = 10_000_000
MAX_RESTARTS = 100
MAX_DRAWS = 2**24  # particles × batch_size × d in one step
# A restart whose log evidence is within this of the best is a rival account of the data.
RIVALRY = 5.0


def fit(
    w: Any,
    y: Any,
    error: Any,
    *,
    z: Any = None,
    y_sd: Any = None,
    censored: Any = None,
    trials: Any = None,
    exposure: Any = None,
    likelihood: str | Likelihood = "normal",
    prior: Any = None,
    function: str | nn.Module = "radial",
    z_inside: bool = False,
    penalty: float | None = None,
    missing: str = "raise",
    steps: int | None = None,
    particles: int | None = None,
    batch_size: int | None = None,
    restarts: int = 1,
    seed: int | None = 0,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    dtype: Any = None,
    device: Any = "cpu",
) -> Fit:
    """Estimate E[y | x] from y and a noisy measurement w of x.

    Data may be lists, arrays, tensors, pandas or polars, and results are in their units. The
    objects passed are copied, never changed.

    Args:
        w: The measured covariates, `(n,)` or `(n, d)`.
        y: The response, `(n,)`.
        error: The sd of a normal error in w, as a number, `(d,)`, `(n,)` when d = 1, or `(n, d)`;
            or a law from `me.errors`; or a Pyro distribution of the error. An sd of 0 is exact.
        z: Covariates measured exactly, `(n,)` or `(n, k)`. Categories are coded for you.
        y_sd: The known sd of the error in each y. Further noise, `fit.sigma`, is still learned.
        censored: -1 or `"left"` where the true y is at most the value given, 1 or `"right"` where
            it is at least that, and 0 or `"none"` where it is exact.
        trials: The number of trials behind each binomial count.
        exposure: The time or size behind each Poisson or negative binomial count.
        likelihood: `"normal"`, `"heteroscedastic"`, `"student_t"`, `"censored"`, `"bernoulli"`,
            `"binomial"`, `"poisson"`, `"negative_binomial"`, or an object from `me.likelihoods`.
        prior: The law of x: `"adaptive"` (the default), `"mixture"`, `"nice"`, `"spline"`,
            `"gamma"`, `"student_t"`, an object from `me.priors`, or a Pyro distribution.
        function: `"radial"`, a network that takes its smoothness from the data; `"linear"`;
            `"mlp"`; or a `torch.nn.Module` from standardised inputs `(points, d)` to the
            standardised mean of y, or its link, `(points, 1)`.
        z_inside: Make z further inputs of the function, rather than a linear term.
        penalty: For `"mlp"` or your own module, what the sum of its squared weights is multiplied
            by and taken from the log likelihood. The default is 0.1.
        missing: `"raise"`, or `"drop"` to leave out incomplete rows.
        steps: The number of training steps.
        particles: The number of draws of each row's x in a step.
        batch_size: The number of rows in a step.
        restarts: How many times to fit. The best is kept, and bands take in their disagreement.
        seed: The same seed gives the same fit. None draws one.
        progress: Whether to show a progress bar.
        checkpoint: A file to save progress to, and to resume from if it exists. Restarts and second
            passes add `.1`, `.2` and so on to its name.
        dtype: `"float32"` or `"float64"`, the precision of training. By default, torch's.
        device: The torch device to train on.

    Example:
        >>> import pyro_me as me
        >>> data = me.datasets.example1(500)
        >>> fit = me.fit(data.w, data.y, error=data.error, progress=False)
        >>> fit.curve([0.2, 0.4]).shape
        (2,)
    """
    response = likelihoods.resolve(likelihood)
    given = {"y_sd": y_sd, "censored": censored, "trials": trials, "exposure": exposure}
    known = {name: value for name, value in given.items() if value is not None}
    response.check(known)
    restarts = whole_number("restarts", restarts, 1, MAX_RESTARTS)
    seed = secrets.randbits(32) if seed is None else whole_number("seed", seed)
    choose("progress", progress, (True, False))
    table, law = admit(
        w, y, error=error, z=z, known=known, response=response.response, missing=missing
    )
    units = Units.of(table, response.response, dtype, device)
    with isolated(seed):
        model = _assemble(table, law, function, prior, response, z_inside, penalty)
    plan = _plan(table, model, steps, particles, batch_size)
    if table.dropped:
        warnings.warn(
            f"Dropped {table.dropped:,} of {table.dropped + len(table.y):,} rows, which had "
            "missing values.",
            FitWarning,
            stacklevel=2,
        )
    state = train_state(
        model, table, law, units, plan, seed, restarts, progress=progress, checkpoint=checkpoint
    )
    warn_of_trouble(state)
    return Fit(state)


def _assemble(
    table: Table,
    law: ErrorLaw,
    function: str | nn.Module,
    prior: Any,
    likelihood: Likelihood,
    z_inside: bool,
    penalty: float | None,
) -> StandardModel:
    d, q = table.w.shape[1], table.z.shape[1]
    if choose("z_inside", z_inside, (True, False)) and not q:
        raise ValueError("z_inside=True needs exact covariates: pass z, or leave z_inside out.")
    if law.berkson and prior is not None:
        raise ValueError("A Berkson error already gives the law of x: leave prior out.")
    network = networks.resolve(function, d + q * z_inside)
    if penalty is not None and isinstance(network, Basis):
        raise ValueError(
            "penalty applies to function='mlp' or your own module. This function sets its own "
            "smoothness: leave penalty out."
        )
    of_x = None if law.berkson else priors.resolve("adaptive" if prior is None else prior, d)
    penalty = WEIGHT_PENALTY if penalty is None else positive("penalty", penalty)
    return StandardModel(network, of_x, likelihood, q, z_inside, penalty)


def _plan(table: Table, model: StandardModel, steps: Any, particles: Any, batch_size: Any) -> Plan:
    n, d = table.w.shape
    plan = Plan.default(n, model)
    if steps is not None:
        plan = replace(plan, steps=whole_number("steps", steps, 1, MAX_STEPS))
    if particles is not None:
        plan = replace(plan, particles=whole_number("particles", particles, 1, MAX_PARTICLES))
    if batch_size is not None:
        plan = replace(plan, batch_size=min(n, whole_number("batch_size", batch_size, 1)))
    if plan.particles * plan.batch_size * d > MAX_DRAWS:
        raise ValueError(
            f"particles × batch_size × the columns of w is {plan.particles:,} × "
            f"{plan.batch_size:,} × {d}, and the limit is {MAX_DRAWS:,}. Lower the first two."
        )
    return plan


def train_state(
    template: StandardModel,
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

    def train(model: StandardModel) -> recipe.Trained:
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
