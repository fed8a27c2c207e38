"""Where training starts: the prior, the guide and the curve."""

from dataclasses import replace

import numpy as np
import torch

from pyro_me.errors import Normal
from pyro_me.guides.encoder import Encoder
from pyro_me.model.regression import RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.networks.gaussian_process import GaussianProcess
from pyro_me.priors import AdaptiveMixture
from pyro_me.training.standard.particles import Sampler
from pyro_me.training.standard.recipe import Plan, Run, at_speed
from pyro_me.training.standard.warm_start import warm_start

# What each further parameter of the prior must add to the log likelihood: between AIC and BIC.
PRICE = 1.5


def _refitted_prior(
    sampler: Sampler, prior: AdaptiveMixture, rows: Rows, price: float
) -> AdaptiveMixture:
    some = rows.sample(min(max(2000, len(rows) // 20), 30_000))
    drawn = [sampler(**chunk.arguments()) for chunk in some.chunks(2000)]
    x, log_weights = (
        torch.cat([d.x for d in drawn], 1),
        torch.cat([d.log_weights for d in drawn], 1),
    )
    possible = log_weights.amax(0).isfinite()
    return prior.refitted(x[:, possible], log_weights[:, possible], some.z[possible], price)


def start_prior(model: RegressionModel, rows: Rows, loc: np.ndarray, scale: np.ndarray) -> None:
    """Start the law of x from the measurements alone.

    Args:
        model: Changed in place.
        rows: The training rows.
        loc: What was subtracted from each column of w.
        scale: What it was then divided by.
    """
    model.to(rows.w)
    if model.prior is None:
        return
    moments = rows.error.center(rows.w), rows.error.sd(rows.w).square()
    model.prior.prepare(*moments, rows.z, torch.from_numpy(loc), torch.from_numpy(scale))
    if isinstance(model.prior, AdaptiveMixture):
        guide = _guide(model, rows)
        sampler = Sampler(
            lambda w, z, error, **_: model.covariates(w, z=z, error=error),
            lambda w, z, error, **_: guide(w, z=z, error=error),
            particles=16,
        )
        model.prior = _refitted_prior(sampler, model.prior, rows, PRICE)


def enrich_prior(run: Run, rows: Rows, plan: Plan) -> bool:
    """Give a trained model's prior more components, if y shows a shape that w alone did not.

    The curve has bent to suit the simpler prior, so after this it must be trained afresh.
    """
    model, prior = run.model, run.model.prior
    if not (isinstance(prior, AdaptiveMixture) and prior.grow and run.history.finished):
        return False
    with at_speed(model):
        richer = _refitted_prior(Sampler(model, run.guide, plan.particles), prior, rows, 2 * PRICE)
    grown = richer.components > prior.components
    model.prior = richer if grown else prior
    return grown


def _guide(model: RegressionModel, rows: Rows) -> Encoder:
    guide = Encoder(rows.w.shape[1], model.context, tuple(rows.known)).to(rows.w)
    guide.prepare(rows, model.prior)
    return guide


def start_curve(model: RegressionModel, rows: Rows) -> Encoder:
    """Set all but the prior to starting values, in place, and return a guide for the model."""
    centre, d = rows.error.center(rows.w), rows.w.shape[1]
    model.offset.fill_(model.likelihood.prepare(rows.y, d, **rows.known))
    model.to(rows.w).train()  # preparing may have made new parameters
    guide = _guide(model, rows)
    calibrated, root = guide.start(rows.w, rows.z, rows.error)
    if isinstance(model.network, GaussianProcess):
        margin = 3 / root.diagonal(dim1=1, dim2=2).expand_as(centre)
        inputs = model.inputs(centre, rows.z)
        blur = model.inputs(rows.error.sd(rows.w).mean(0), None)
        margin = torch.nn.functional.pad(margin, (0, inputs.shape[1] - d))
        model.network.prepare(inputs, margin, blur)
    exact = Normal(0.0).conform(1, d)
    with at_speed(model):
        warm_start(model, replace(rows, w=calibrated, error=exact))
    return guide
