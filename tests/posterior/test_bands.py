"""Bands against differences, closed forms and draws from the posterior that they summarise."""

from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy import special, stats

import pyro_me as me

pytestmark = pytest.mark.filterwarnings("ignore:Training had not converged")

GRID = np.linspace(-1.5, 1.5, 15)
Z95 = 1.959964


@pytest.fixture(scope="module")
def data():
    x, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    return x + 0.2 * u, np.sin(1.5 * x) + 0.3 * noise


def quick(w, y, **options):
    prior = me.priors.GaussianMixture(components=1)
    return me.fit(w, y, 0.2, **{"prior": prior, "steps": 50, "progress": False} | options)


@pytest.fixture(scope="module")
def fit(data):
    return quick(*data)


def half(band):
    return (band.upper - band.lower) / 2


@contextmanager
def moved(fit, deviation):
    """Inside, the fit's parameters are shifted, in the order of the posterior's root."""
    tensors = fit._state.solution.target.tensors
    originals = [tensor.data for tensor in tensors]
    for tensor, part in zip(tensors, deviation.split([t.numel() for t in tensors]), strict=True):
        tensor.data = tensor.data + part.view_as(tensor).to(tensor)
    yield
    for tensor, original in zip(tensors, originals, strict=True):
        tensor.data = original


def loadings(fit, quantity, step=1e-2):
    """How `quantity()` moves along each column of the posterior's root, by differences."""
    changes = []
    for direction in fit._state.laplace.root.T:
        with moved(fit, step * direction):
            up = quantity()
        with moved(fit, -step * direction):
            changes.append((up - quantity()) / (2 * step))
    return np.array(changes)


def test_bands_hold_the_stated_share_of_normal_points_and_of_students_curves(fit):
    moves = loadings(fit, lambda: fit.curve(GRID))
    gaps = np.abs(np.random.default_rng(1).normal(size=(40_000, len(moves))) @ moves)
    assert (gaps < half(fit.band(GRID, 0.9))).mean() == pytest.approx(0.9, abs=0.01)
    law = stats.multivariate_t(shape=moves.T @ moves, df=5, allow_singular=True, seed=2)
    inside = (np.abs(law.rvs(40_000)) < half(fit.band(GRID, 0.9, simultaneous=True))).all(1)
    assert inside.mean() == pytest.approx(0.9, abs=0.015)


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

    band = fit.band(GRID, derivative=True)
    assert (band.lower + band.upper) / 2 == pytest.approx(slope(), abs=1e-4)
    assert half(band) == pytest.approx(Z95 * np.linalg.norm(loadings(fit, slope), axis=0), rel=0.01)


def test_a_restart_that_disagrees_widens_the_band_by_its_share(fit):
    restart = deepcopy(fit.model)
    restart.offset += 0.5
    both = me.Fit(replace(fit._state, restarts=[restart]))
    gap = 0.5 * fit._state.units.y.scale
    expected = np.hypot(half(fit.band(GRID)), Z95 * gap / 2**0.5)
    assert half(both.band(GRID)) == pytest.approx(expected, rel=1e-4)


def test_the_bands_of_a_network_agree_with_differences(data):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = me.networks.MLP(1, (8,), "tanh")
    mlp = quick(*data, function=network, steps=20)
    for derivative, quantity in ((False, mlp.curve), (True, mlp.derivative)):
        moves = loadings(mlp, partial(quantity, GRID), step=1e-3)
        expected = Z95 * np.linalg.norm(moves, axis=0)
        assert half(mlp.band(GRID, derivative=derivative)) == pytest.approx(expected, rel=0.03)
