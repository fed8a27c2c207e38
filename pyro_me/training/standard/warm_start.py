"""Starting values: an ordinary regression of y on the calibrated estimate of x."""

import math

import torch
from torch import Tensor

from pyro_me.model.regression import RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.networks.basis import Basis, Search
from pyro_me.training import loop
from pyro_me.training.adam import Adam
from pyro_me.training.standard.learners import GradientLearner
from pyro_me.training.standard.newton import LinearWeights, limited
from pyro_me.training.standard.particles import slopes

MOST_ROWS = 4000
_REPLICATES = 8


def warm_start(model: RegressionModel, rows: Rows) -> None:
    """Fit the network, z's coefficients and the noise as if `rows.w` were the true values."""
    rows = rows.sample(MOST_ROWS)
    if isinstance(model.network, Basis):
        _by_scoring(model, rows)
    else:
        _by_descent(model, rows)


@torch.no_grad()
def _match_noise(model: RegressionModel, rows: Rows, freedom: float) -> None:
    """Set the noise to the size of the residuals of a fit with that many degrees of freedom."""
    if model.likelihood.response == "real":
        residuals = rows.y - model.predictor(rows.w, rows.z)
        inflation = math.sqrt(len(rows) / max(len(rows) - freedom, len(rows) / 10))
        model.likelihood.prepare(residuals * inflation, rows.w.shape[1], **rows.known)


@torch.no_grad()
def _by_scoring(model: RegressionModel, rows: Rows) -> None:
    weights, x = LinearWeights(model), rows.w[None]
    for number in range(7):
        design = weights.from_model(model.linear_gradients(x, rows.z, torch.ones_like(x[..., 0])))
        real = slopes(model, rows, x)[0].double()
        simulated = [slopes(model, model.respond(rows.w, rows), x) for _ in range(_REPLICATES)]
        expected = torch.cat(simulated).double().square().mean(0)
        expected = expected + expected.mean() / 20
        # The error in w scatters y by more than a count or a known y_sd allows for.
        dispersion = (real.square().mean() / expected.mean().clamp(min=1e-12)).clamp(min=1)
        weights.information = design.T * (expected / dispersion) @ design
        gradient = real / dispersion @ design
        if number in (2, 4):
            search: Search = "afresh" if number == 2 else "near"
            weights.adapt(weights.information, weights.mean, gradient, search=search, supple=True)
        root = weights.covariance_root()
        step = root @ ((gradient + weights.prior_gradient(weights.mean)) @ root)
        # Under a link, a full step from far away overshoots.
        weights.mean += step if model.likelihood.response == "real" else limited(step, 1.5)
        weights.assign(weights.mean)
        _match_noise(model, rows, float((root * (weights.information @ root)).sum()))


def _by_descent(model: RegressionModel, rows: Rows, steps: int = 200) -> None:
    def loss(batch: Rows, index: int) -> Tensor:
        law = model.response(model.predictor(batch.w, batch.z), batch.w, batch)
        return model.penalty() / len(rows) - law.log_prob(batch.y).mean()

    parameters = [*model.network.parameters(), model.coefficients]
    if trainable := [each for each in parameters if each.requires_grad]:
        history = loop.run(
            GradientLearner(loss, rows, 256, Adam([(trainable, 0.01)], steps)), steps
        )
        if not history.finished:
            raise KeyboardInterrupt
    _match_noise(model, rows, 0)
