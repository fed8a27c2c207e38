"""Bands against differences, closed forms and draws from the posterior that they summarise."""

from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy import special, stats

import pyro_me as me
from pyro_me.core.tensors import moved
from pyro_me.posterior.bands import upper_quantile

pytestmark = [
    pytest.mark.filterwarnings("ignore:Training had not converged"),
    pytest.mark.usefixtures("unchecked"),
]

GRID = np.linspace(-1.5, 1.5, 15)
Z95 = 1.959964


@pytest.fixture(scope="module")
def data():
    x, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    return x + 0.2 * u, np.sin(1.5 * x) + 0.3 * noise


def quick(w, y, **options):
    prior = me.priors.GaussianMixture(components=1)
    usual = {"prior": prior, "steps": 50, "posterior": "laplace", "progress": False}
    return me.fit(w, y, 0.2, **usual | options)


@pytest.fixture(scope="module")
def fit(data):
    return quick(*data)


def half(band):
    return (band.upper - band.lower) / 2


def under_draws(fit, quantity, count=400, shrink=1.0):
    """`quantity()` with the fit's own tensors moved by each of some posterior draws."""
    found, state = [], fit._state
    for deviation in state.deviations[:: max(1, len(state.deviations) // count)]:
        with moved(state.solution.target.tensors, shrink * deviation):
            found.append(quantity())
    return np.array(found)


def inside(band, values):
    return (band.lower <= values) & (values <= band.upper)


def test_default_bands_cover_a_true_curve_and_its_slope():
    x, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    fit = me.fit(x + 0.4 * u, np.sin(1.5 * x) + 0.3 * noise, 0.4, progress=False)
    truth, band = np.sin(1.5 * GRID), fit.band(GRID)
    assert "chains" in fit.summary().facts["Posterior"]
    assert inside(band, truth).mean() >= 0.85
    assert inside(fit.band(GRID, simultaneous=True), truth).all()
    assert inside(fit.band(GRID, derivative=True), 1.5 * np.cos(1.5 * GRID)).mean() >= 0.85
    # The curve that ignores the error has an amplitude of 0.86, and lies outside.
    assert inside(band, 0.86 * np.sin(1.29 * GRID)).mean() < 0.7
    drawn = under_draws(fit, partial(fit.curve, GRID), len(fit._state.deviations))
    np.testing.assert_allclose(drawn.mean(0), fit.curve(GRID), atol=1e-4)


def test_bands_hold_the_stated_share_of_the_posteriors_points_and_curves(fit):
    curves = under_draws(fit, partial(fit.curve, GRID), 1000)
    assert inside(fit.band(GRID, 0.9), curves).mean() == pytest.approx(0.9, abs=0.015)
    whole = inside(fit.band(GRID, 0.9, simultaneous=True), curves).all(1)
    assert whole.mean() == pytest.approx(0.9, abs=0.025)


def test_a_smoothed_quantile_is_that_of_the_law():
    draws = torch.tensor(stats.gamma(3).ppf((np.arange(2000) + 0.5) / 2000))
    for tail in (0.25, 0.025):
        assert float(upper_quantile(draws, tail)) == pytest.approx(
            stats.gamma(3).isf(tail), rel=0.005
        )


def test_a_simultaneous_band_at_one_point_is_the_pointwise_one(fit):
    assert half(fit.band([0.3], simultaneous=True)) == pytest.approx(
        half(fit.band([0.3])), rel=0.03
    )


def test_a_simultaneous_band_of_a_line_is_that_of_working_and_hotelling(data):
    fit, x = quick(*data, function="linear", steps=5), np.tan(np.linspace(-1.55, 1.55, 200))
    with pytest.warns(me.FitWarning, match="far outside"):
        ratio = half(fit.band(x, simultaneous=True)) / half(fit.band(x))
    assert ratio == pytest.approx(stats.chi(2).ppf(0.95) / Z95, rel=0.03)


def test_the_band_of_a_derivative_through_a_link_agrees_with_differences(data):
    w, y = data
    fit = quick(
        w, np.random.default_rng(2).random(300) < special.expit(2 * y), likelihood="bernoulli"
    )

    def slope():
        return (fit.curve(GRID + 1e-3) - fit.curve(GRID - 1e-3)) / 2e-3

    band, slopes = fit.band(GRID, 0.8, derivative=True), under_draws(fit, slope)
    assert (slopes < band.lower).mean() == pytest.approx(0.1, abs=0.02)
    assert (slopes > band.upper).mean() == pytest.approx(0.1, abs=0.02)


def test_a_restart_that_disagrees_widens_the_band_by_its_share(fit):
    restart = deepcopy(fit.model)
    restart.offset += 0.5
    both = me.Fit(replace(fit._state, restarts=[restart]))
    gap = 0.5 * fit._state.units.y.scale
    expected = np.hypot(half(fit.band(GRID)), Z95 * gap / 2**0.5)
    assert half(both.band(GRID)) == pytest.approx(expected, rel=1e-3)


def test_the_bands_of_a_network_agree_with_differences(data):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = me.networks.MLP(1, (8,), "tanh")
    mlp = quick(*data, function=network, steps=20)
    for derivative, quantity in ((False, mlp.curve), (True, mlp.derivative)):
        changes = under_draws(mlp, partial(quantity, GRID), 1000, 1e-3) - quantity(GRID)
        expected = Z95 * changes.std(0) / 1e-3
        assert half(mlp.band(GRID, derivative=derivative)) == pytest.approx(expected, rel=0.1)
    assert "network linear in its weights" in mlp.summary().facts["Posterior"]
