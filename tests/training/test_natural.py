"""The steps on linear weights against the closed-form posterior of a regression with exact x."""

import numpy as np
import pytest
import torch
from scipy import stats

from pyro_me import likelihoods
from pyro_me.core.isolation import isolated
from pyro_me.core.tensors import flatten
from pyro_me.errors import Berkson
from pyro_me.guides import AutoEncoder
from pyro_me.marginal.target import Target
from pyro_me.model.regression import RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.networks import Linear
from pyro_me.networks.basis import COEFFICIENT_SD
from pyro_me.networks.gaussian_process import GaussianProcess
from pyro_me.networks.kernel import Kernel
from pyro_me.regression.state import program_of
from pyro_me.training import loop
from pyro_me.training.learner import Learner
from pyro_me.training.natural import LONGEST_STEP, Information, NaturalSteps
from pyro_me.training.plan import Plan
from pyro_me.training.schedule import Schedule
from pyro_me.training.weights import LinearWeights

N, SD = 120, 0.5


@pytest.fixture(autouse=True)
def seeded():
    with isolated(0):
        yield


class FixedKernel(GaussianProcess):
    def adapt(self, information, natural, search="near"):
        """Keep the prior, so that the posterior has a closed form."""

    def floor_amplitude(self):
        """Likewise."""


def problem(kind):
    """A model with known noise, rows with all but exact x, and the prior covariance of E[y]."""
    x = 4 * torch.rand(N, 1, dtype=torch.float64) - 2
    z = torch.randn_like(x) + x / 2
    y = (2 * x[:, 0]).sin() + 0.7 * z[:, 0] + SD * torch.randn(N)
    likelihood = likelihoods.Normal().requires_grad_(False)
    likelihood.prepare(torch.tensor([-SD, SD]), 1)
    model = RegressionModel(kind(1), None, likelihood, context=1).double()
    if kind is Linear:
        gram = COEFFICIENT_SD**2 * (x @ x.T + 1)
    else:
        model.network.prepare(x, torch.full_like(x, 0.1))
        layer = model.network._layer(x)
        gram = Kernel(model.network.hyperparameters, 1)(layer, layer)
    rows = Rows(x, y, z, Berkson(1e-3).conform(N, 1))
    return model, rows, gram + COEFFICIENT_SD**2 * z @ z.T


def posterior(prior, y):
    """The mean and covariance of E[y] at the rows, by Gaussian-process regression."""
    gain = torch.linalg.solve(prior + SD**2 * torch.eye(N), prior).T
    return gain @ y, prior - gain @ prior


def target_of(model, rows):
    guide = AutoEncoder.default(model)
    guide(**rows.arguments())
    return Target(program_of(model, rows), guide)


def informed(model, rows):
    """The weights with their exact information, and the gradient of E[y] by them."""
    weights = LinearWeights([model.network, model.effects])
    design = weights.from_model(torch.cat([model.network.features(rows.w), rows.z], 1))
    weights.information = design.T @ design / SD**2
    return weights, design


@pytest.mark.parametrize("kind", [Linear, GaussianProcess])
def test_one_full_step_from_anywhere_gives_the_posterior_and_the_evidence(kind):
    model, rows, prior = problem(kind)
    model.network.weights.data.normal_()
    weights, design = informed(model.requires_grad_(False), rows)
    root = weights.covariance_root()
    gradient = (rows.y - model.predictor(rows.w, rows.z)) @ design / SD**2
    weights.assign(weights.mean + root @ root.T @ (gradient + weights.prior_gradient(weights.mean)))

    mean, covariance = posterior(prior, rows.y)
    fitted = model.predictor(rows.w, rows.z)
    torch.testing.assert_close(fitted, mean, atol=1e-3, rtol=0)
    torch.testing.assert_close(design @ root @ root.T @ design.T, covariance, atol=1e-3, rtol=0)
    penalty = model.penalty() - model.likelihood.penalty()
    peak = stats.norm(fitted, SD).logpdf(rows.y).sum() - penalty.item()
    evidence = stats.multivariate_normal(cov=prior + SD**2 * torch.eye(N)).logpdf(rows.y)
    assert peak + weights.occam_factor() == pytest.approx(evidence, abs=0.01)


@pytest.mark.parametrize("kind", [Linear, FixedKernel])
@pytest.mark.parametrize("batch_size", [N, N // 3])
def test_training_reaches_the_posterior_mean_whatever_the_batch_size(kind, batch_size):
    model, rows, prior = problem(kind)
    learner = Learner(target_of(model, rows), Plan(96, 2, batch_size, 96), None)
    with learner.running():
        loop.run(learner, 96)
    mean, covariance = posterior(prior, rows.y)
    errors = (model.predictor(rows.w, rows.z) - mean) / covariance.diagonal().sqrt()
    assert errors.square().mean().sqrt() < 0.25


def test_the_kernel_is_fitted_with_the_coefficients_of_z_integrated_out(monkeypatch):
    model, rows, _ = problem(GaussianProcess)
    weights, design = informed(model, rows)
    received = []
    monkeypatch.setattr(model.network, "adapt", lambda *arguments: received.extend(arguments))
    centre = torch.randn_like(weights.mean)
    gradient = (rows.y - design @ centre) @ design / SD**2
    weights.adapt(weights.information, centre, gradient, "near", floor=False)
    noise = SD**2 * torch.eye(N) + COEFFICIENT_SD**2 * rows.z @ rows.z.T
    whitened = torch.linalg.solve(noise, design[:, :-1])
    torch.testing.assert_close(received[0], design[:, :-1].T @ whitened)
    torch.testing.assert_close(received[1], rows.y @ whitened)


@pytest.mark.parametrize("error", [0.01, 0.5, 1.0])
def test_the_share_of_information_that_survives_the_error_is_that_of_a_line(error):
    w = torch.randn(4000, 1, dtype=torch.float64)
    y = w[:, 0] + np.hypot(error, SD) * torch.randn(len(w))
    model = problem(GaussianProcess)[0]
    model.network.prepare(w, torch.full_like(w, 4 * error))
    at = torch.linspace(-4, 4, 200).double()[:, None]
    features = model.network.features(at)
    model.network.weights.data = torch.linalg.solve(
        features.T @ features + 1e-6 * torch.eye(features.shape[1]), features.T @ at[:, 0]
    )
    rows = Rows(w, y, torch.zeros_like(w), Berkson(error).conform(len(w), 1))
    target, curve = target_of(model, rows), LinearWeights([model.network])
    with target.running():
        found = Information.of(target, curve.tensors, 2000, 128)
    # A shift of the whole curve adds one to its value at every inducing point.
    expected, complete = (curve.information_from_model(each).sum().item() for each in found[1:3])
    assert expected / complete == pytest.approx(SD**2 / (SD**2 + error**2), rel=0.1)
    assert (found.observed.trace() / found.expected.trace()).item() == pytest.approx(1, rel=0.25)


def test_a_long_step_is_shortened_along_its_direction_and_a_short_one_kept():
    model, rows, _ = problem(Linear)
    steps = NaturalSteps(target_of(model, rows), Schedule(Plan(96, 2, N, 96), N))
    # With no information from the rows, a step is the prior's variance times the gradient.
    direction = torch.tensor([0.25, -1.0, 0.5], dtype=torch.float64)
    for length, expected in (0.1, 0.1), (40.0, LONGEST_STEP):
        slope = -length * direction / (N * COEFFICIENT_SD**2)
        model.network.weights.grad, model.effects.weights.grad = slope.split([2, 1])
        steps.mean.zero_()
        steps.move(1.0)
        steps.apply()
        torch.testing.assert_close(flatten(steps.weights.tensors), expected * direction)
