"""Answers for many rows, against the same answers worked out row by row."""

import numpy as np
import pytest
import torch

import pyro_me as me
from pyro_me.regression import interpolation
from pyro_me.regression.interpolation import interpolated


@pytest.fixture
def coarse(monkeypatch):
    monkeypatch.setattr(interpolation, "SIDE", {1: 400, 2: 60})


@pytest.mark.parametrize("columns", [1, 2])
def test_jumps_gaps_and_outliers_are_worked_out_and_the_rest_interpolated(coarse, columns):
    asked = []

    def function(points):
        asked.append(len(points))
        first, last = points[:, 0], points[:, -1]
        return torch.stack([first.sin() + (last > 0.3), (last + 1.5).sqrt() + first / 2], 1)

    points = torch.randn(50_000, columns)
    points[0] = 40.0
    found = interpolated(function, points, 0.01)
    assert sum(asked) < len(points) / 2
    torch.testing.assert_close(found, function(points), atol=0.01, rtol=0, equal_nan=True)


@pytest.mark.parametrize("points", [torch.ones(1000, 1), torch.arange(3e4).view(-1, 3)])
def test_a_constant_column_or_three_columns_are_worked_out_in_full(coarse, points):
    assert torch.equal(interpolated(torch.sin, points, 1.0), points.sin())


@pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")
def test_a_fits_answers_for_many_rows_are_those_for_few(monkeypatch, unchecked):
    x, u, noise = np.random.default_rng(0).normal(size=(3, 8000))
    w, y = 50 + 10 * (x + 0.4 * u), np.sin(x) + 0.5 * noise
    fit = me.fit(w, y, 4.0, steps=10, particles=8, posterior="laplace", progress=False)
    in_full = fit.predict(w), *fit.true_values()
    monkeypatch.setattr(interpolation, "SIDE", {1: 400, 2: 60})
    found = fit.predict(w), *fit.true_values()
    for ours, expected, tolerance in zip(found, in_full, (1e-4, 0.02, 0.02), strict=True):
        assert np.mean(ours != expected) > 0.5
        np.testing.assert_allclose(ours, expected, atol=tolerance, rtol=0)
