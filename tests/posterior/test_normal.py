"""Standard errors and scores against textbook formulas and quadrature."""

import numpy as np
import pytest
import torch
from scipy import special

import pyro_me as me
from pyro_me.marginal.scores import scores
from pyro_me.posterior import normal

pytestmark = [
    pytest.mark.filterwarnings("ignore:Training had not converged"),
    pytest.mark.usefixtures("unchecked"),
]

N = 400
Z95 = 1.959964


def line(w, y, error, **options):
    prior = me.priors.GaussianMixture(components=1)
    options = {"function": "linear", "prior": prior, "steps": 40, "progress": False} | options
    return me.fit(w, y, error, **options)


def slope_se(fit):
    band = fit.band([0.0], derivative=True)
    return (band.upper - band.lower)[0] / (2 * Z95)


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(0)
    x, other, u, noise = rng.normal(size=(4, N))
    return 2 * x, 3 * (0.6 * x + 0.8 * other), u, noise


def test_without_error_the_standard_errors_are_those_of_least_squares(sample):
    x, z, _, noise = sample
    y = 5 + 2 * x - z + 1.5 * noise
    fit = line(x, y, 0.0, z=z, particles=2)
    design = np.column_stack([np.ones(N), x, z])
    covariance = np.linalg.lstsq(design, y)[1] / (N - 3) * np.linalg.inv(design.T @ design)
    assert slope_se(fit) == pytest.approx(covariance[1, 1] ** 0.5, rel=0.08)
    assert fit.coefficients["se"].item() == pytest.approx(covariance[2, 2] ** 0.5, rel=0.08)
    points = np.array([[1, -3, 2], [1, 0, 2], [1, 3, 2.0]])
    band = fit.band(points[:, 1], z=2.0)
    expected = Z95 * np.sqrt((points @ covariance * points).sum(1))
    assert (band.upper - band.lower) / 2 == pytest.approx(expected, rel=0.08)


def test_without_error_the_standard_errors_are_those_of_logistic_regression(sample):
    x, z, *_ = sample
    y = np.random.default_rng(1).binomial(1, special.expit(0.5 * x - 0.2 * z))
    fit = line(x, y, 0.0, z=z, likelihood="bernoulli", particles=2)
    design, beta = np.column_stack([np.ones(N), x, z]), np.zeros(3)
    for _ in range(10):
        p = special.expit(design @ beta)
        covariance = np.linalg.inv(design.T * (p * (1 - p)) @ design)
        beta += covariance @ design.T @ (y - p)
    assert fit.coefficients["se"].item() == pytest.approx(covariance[2, 2] ** 0.5, rel=0.08)
    point, band = np.array([1, 2, 0.0]), fit.band([2.0], z=0.0)
    half = np.diff(special.logit(band), axis=0).item() / 2
    assert half == pytest.approx(Z95 * (point @ covariance @ point) ** 0.5, rel=0.08)


def test_the_slope_has_the_asymptotic_standard_error_of_the_method_of_moments(sample):
    x, _, u, noise = sample
    error = 1.5
    w, y = x + error * u, x + noise
    (ww, wy), (_, yy) = np.cov(w, y)
    slope = wy / (ww - error**2)
    residual = yy - 2 * slope * wy + slope**2 * ww
    # The delta method on wy / (ww - error²), for jointly normal w and y.
    expected = np.sqrt((ww * residual + slope**2 * error**4) / N) / (ww - error**2)
    assert slope_se(line(w, y, error, steps=100)) == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize(
    ("function", "likelihood"),
    [("gaussian_process", "heteroscedastic"), ("mlp", "negative_binomial")],
)
def test_scores_are_the_gradients_of_the_marginal_likelihood(sample, function, likelihood):
    x, z, u, _ = (each[:100] for each in sample)
    y = np.random.default_rng(2).poisson(np.exp(1 + np.sin(x / 2) + z / 10))
    options = {"function": function, "likelihood": likelihood, "dtype": "float64"}
    fit = line(x + 0.5 * u, y, 0.5, z=z, steps=10, posterior="laplace", **options)
    model, rows, target = fit.model, fit._state.rows[:3], fit._state.solution.target
    with target.running(approximate=False):
        (particles,) = target.nodes(torch.arange(3), 1024)
        found = scores(target, particles, target.tensors)[0]

    grid = rows.w + torch.linspace(-2, 2, 401).double()[:, None, None]
    joint = model.prior(rows.z).log_prob(grid) + rows.error(grid).log_prob(rows.w)
    joint = joint + model.likelihood(model.predictor(grid, rows.z), grid).log_prob(rows.y)
    for score, marginal in zip(found, joint.logsumexp(0), strict=True):
        parts = torch.autograd.grad(
            marginal, target.tensors, retain_graph=True, materialize_grads=True
        )
        expected = torch.cat([part.flatten() for part in parts])
        torch.testing.assert_close(score, expected, rtol=0.01, atol=0.005)


def test_too_many_parameters_are_refused_with_a_remedy(sample, monkeypatch):
    monkeypatch.setattr(normal, "MOST_PARAMETERS", 3)
    with pytest.raises(ValueError, match=r"at most 3.*bootstrap"):
        line(sample[0], sample[1], 0.1, function="mlp", steps=1).band([0.0])
