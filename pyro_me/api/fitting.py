"""`me.fit`: from the user's table to a trained regression model."""

import secrets
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from pyro_me import likelihoods
from pyro_me.api.categorical import fit_of
from pyro_me.api.fitted import Fit
from pyro_me.core.archive import PathLike
from pyro_me.core.isolation import isolated
from pyro_me.core.results import FitWarning, warn_caller
from pyro_me.data import choose, whole_number
from pyro_me.data.responses import ambiguous_flags, read_sigma
from pyro_me.likelihoods import Likelihood
from pyro_me.networks import Linear
from pyro_me.networks.basis import Basis
from pyro_me.networks.parametric import Parametric
from pyro_me.posterior.methods import Request, require_no_network
from pyro_me.regression.law_of_x import ignored_clustering, ignored_dependence, too_few_factors
from pyro_me.regression.reliability import require_room
from pyro_me.regression.restarts import train_state
from pyro_me.regression.settings import (
    MAX_RESTARTS,
    assemble,
    chosen_function,
    in_units,
    make_plan,
    parameter_count,
)
from pyro_me.regression.units import PRECISE, Units
from pyro_me.regression.validation import admit


def fit(
    w: Any,
    y: Any,
    error: Any,
    *,
    z: Any = None,
    by: Any = None,
    subjects: Any = None,
    groups: Any = None,
    weights: Any = None,
    w_censored: Any = None,
    y_sd: Any = None,
    sigma: float | None = None,
    censored: Any = None,
    trials: Any = None,
    exposure: Any = None,
    event: Any = None,
    entry: Any = None,
    likelihood: str | Likelihood = "normal",
    prior: Any = None,
    function: str | nn.Module = "auto",
    z_inside: bool = False,
    penalty: float | None = None,
    missing: str = "raise",
    posterior: str = "auto",
    jobs: int | None = None,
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

    Data may be lists, arrays, tensors, pandas, polars or astropy, and results are in their units.
    The objects passed are copied, never changed.

    Args:
        w: The measured covariates, `(n,)` or `(n, d)`: up to 1,000, or 20 unless errors are normal.
        y: The response, `(n,)`.
        error: The sd of a normal error in w, as a number, `(d,)`, `(n,)` when d = 1, or `(n, d)`;
            or a law from `me.errors`; or a Pyro distribution of the error. An sd of 0 is exact.
            A list or a dict that holds a law has an entry for each column.
        z: Covariates measured exactly, `(n,)` or `(n, k)`. Categories are coded for you.
        by: The column or columns of z, by name or position, with which x's effect differs: product
            terms for a line, and curves that share their smoothness for the Gaussian process.
        subjects: A label for each row. The rows of a subject share one true value, and repeat its
            one reading and error.
        groups: A label for each row. The rows of a group share a normal random intercept.
        weights: Sampling weights, on any scale. Intervals then come from the sandwich variance,
            and `groups` are its clusters, with no random intercept.
        w_censored: The readings that are only limits, coded as `censored` is, with the limit in w:
            shaped like w, or a dict of the columns that have any.
        y_sd: The known sd of the error in each y. Further noise, `fit.sigma`, is still learned.
            Unequal bars go in a `me.errors.Asymmetric`. A censored y needs none, and may have NaN.
        sigma: That further noise, if it is known. 0 says that `y_sd` is all of it: York's case.
        censored: -1 or `"left"` where the true y is at most the value given, 1 or `"right"` where
            it is at least that, and 0 or `"none"` where it is exact.
        trials: The number of trials behind each binomial count.
        exposure: The time or size behind each Poisson or negative binomial count.
        event: Where y is a time: true if the event happened then, false if the time is censored.
            Two labels, such as "dead" and "alive", are read as those of a binary y are.
        entry: The time from which each row was at risk, if that is later than 0.
        likelihood: `"normal"`, `"heteroscedastic"`, `"student_t"`, `"censored"`, `"bernoulli"`,
            `"binomial"`, `"poisson"`, `"negative_binomial"`, `"gamma"`, `"ordinal"`,
            `"categorical"`, `"weibull"`,
            `"proportional_hazards"`, or an object from `me.likelihoods`.
        prior: The law of x: `"adaptive"` (the default for a few columns), `"low_rank"` (for many),
            `"mixture"`, `"nice"`, `"spline"`, `"gamma"`, `"student_t"`, an object from
            `me.priors`, or a Pyro distribution.
        function: `"gaussian_process"` (or `"radial"`), which takes its smoothness from the data;
            `"mlp"`, a neural network; `"auto"`, the first for up to 5 columns or where another
            argument needs it, and else the second; `"linear"`; a formula of your own, as a
            `me.Parametric`; or a `torch.nn.Module` from standardised inputs `(points, d)` to the
            standardised mean of y, or its link, `(points, 1)`. Dropout and batch statistics act
            only while its starting values are found.
        z_inside: Make z further inputs of the function, rather than a linear term.
        penalty: For `"mlp"` or your own module, what the sum of its squared weights is multiplied
            by and taken from the log likelihood. By default it is 0.1, or with over 5 inputs
            chosen on held-out rows.
        missing: `"raise"`; `"model"` to keep the rows with gaps in w or z, as unknown values,
            which is right if the gaps depend only on what was observed; or `"drop"` to leave out
            incomplete rows, which is right only if the gaps do not depend on y.
        posterior: `"auto"` checks a normal approximation, and corrects it or samples within a
            budget; `"laplace"` is that approximation alone; `"sampled"` runs chains until they mix.
        jobs: The number of workers that share those chains, and the rows of a fit to hundreds of
            thousands; -1 is one a core.
        steps: The most steps of Newton's method, or for a network of Adam. Training stops sooner
            once it has converged.
        particles: The fewest values of each row's x that it is integrated over; for a network, the
            number of draws in a step.
        batch_size: The most rows in one run of the model; or groups, or else subjects, if there
            are any. For a network, that is the minibatch.
        restarts: How many times to fit. The best is kept, and bands take in their disagreement.
        seed: The same seed gives the same fit. None draws one.
        progress: Whether to show the progress of any stage that lasts over a second.
        checkpoint: A file to save progress to, and to resume from if it exists. Restarts add `.1`,
            `.2` and so on to its name.
        dtype: `"float32"` or `"float64"`, the precision of training. By default, torch's; or
            float64 where `y_sd`, or the scatter about a line or formula, is under 1% of y's spread.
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
    given |= {"event": event, "entry": entry}
    known = {name: value for name, value in given.items() if value is not None}
    response.check(known)
    restarts = whole_number("restarts", restarts, 1, MAX_RESTARTS)
    seed = secrets.randbits(32) if seed is None else whole_number("seed", seed)
    request = Request.read(posterior, choose("progress", progress, (True, False)), jobs)
    options = {"z": z, "known": known, "response": response.response, "missing": missing}
    options |= {
        "subjects": subjects,
        "groups": groups,
        "weights": weights,
        "w_censored": w_censored,
    }
    table, law = admit(w, y, error=error, parameters=parameter_count(function), **options)
    require_room(table, law)
    function = chosen_function(function, table, law, posterior == "sampled" or by is not None)
    sigma = read_sigma(table.schema, sigma)
    units = Units.of(table, response.response, dtype, device).with_context(table, law)
    with isolated(seed):
        model = assemble(table, law, function, prior, response, z_inside, penalty, sigma, by)
        model = in_units(model, table, law, units)
    if dtype is None and isinstance(model.network, Parametric) and model.network.misfit < PRECISE:
        units = replace(units, dtype=torch.float64)
    if z_inside and isinstance(model.network, Linear):
        warn_caller(
            "z_inside=True with a line fits no interaction: x has the same slope at every z. For "
            "a slope that differs with z, leave z_inside out and name z's columns in by=."
        )
    if posterior == "sampled" and getattr(model.network, "linearised", True):
        require_no_network(not isinstance(model.network, Basis))
    if posterior == "sampled" and weights is not None:
        raise ValueError(
            'posterior="sampled" cannot take weights: a weighted likelihood has no posterior to '
            "sample, and intervals come from the sandwich variance. Leave posterior out."
        )
    plan = make_plan(table, model, steps, particles, batch_size)
    if table.dropped:
        warn_caller(
            f"Dropped {table.dropped:,} of {table.dropped + len(table.y):,} rows, which had "
            f"missing values{' or a weight of 0' * (weights is not None)}."
        )
    state, run = train_state(
        model,
        table,
        law,
        units,
        plan,
        seed,
        restarts,
        progress=progress,
        checkpoint=checkpoint,
        jobs=request.jobs,
    )
    state.settle(request, run)
    state.notes += ambiguous_flags(censored) + ignored_dependence(state.model.prior, table, law)
    state.notes += ignored_clustering(state.model.prior, table, units.context) + table.notes
    state.notes += too_few_factors(state.model.prior)
    result = fit_of(state)
    result._warn(FitWarning)
    return result
