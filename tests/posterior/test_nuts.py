"""The whole-model sampler on densities that are written out."""

import torch

from pyro_me.marginal.traced import Traced
from pyro_me.posterior import nuts
from pyro_me.posterior.metric import Metric

SCALES = torch.tensor([1e-3, 1.0, 1e4], dtype=torch.float64)
ROOT = SCALES[:, None] * torch.tensor([[1, 0, 0], [0.999, 0.045, 0], [0, 0.6, 0.8]]).double()


def test_a_few_draws_and_gradients_give_a_normals_covariance():
    draws = torch.randn(12, 3).double() @ ROOT.T
    slopes = -draws @ (ROOT @ ROOT.T).inverse()
    metric = Metric.diagonal(SCALES).refitted(draws, slopes, True)
    whitened = torch.linalg.svdvals(ROOT.inverse() @ metric(torch.eye(3).double()).T)
    assert 0.6 < whitened.min() < whitened.max() < 1.6


def test_a_narrow_ridge_in_any_units_is_found_from_afar_and_sampled():
    mean, whiten = 50 * SCALES, ROOT.inverse()

    def density(point):
        return -(whiten @ (point - mean)).square().sum() / 2

    found = nuts.sample(density, 0 * mean, 100 * SCALES, lambda points: points, 200, 200)
    white, error = (found.points.flatten(0, 1) - mean) @ whiten.T, found.verdict.ess**-0.5
    assert found.verdict.has_mixed and white.mean(0).abs().max() < 4 * error
    assert (white.T.cov() - torch.eye(3)).abs().max() < 6 * error


def test_a_trace_that_took_another_branch_is_dropped():
    def density(point):
        return -point.square().sum() * (1 if point[0] < 0 else 4)

    traced, points = Traced(density, -torch.ones(2, 1).double()), torch.ones(2, 1).double()
    assert not traced.agrees(points[0], traced(points)[0][0])
    levels, slopes = traced(points)
    assert levels.tolist() == [-4, -4] and slopes.tolist() == [[-8], [-8]]
