import pytest
import torch
from scipy import stats

from pyro_me.core.search import sample


def test_sampling_recovers_a_skewed_density_and_leaves_an_unmoved_coordinate():
    def negative_log_density(point):  # the log of a Gamma(3), and a normal about it
        return point[0].exp() - 3 * point[0] + (point[1] - point[0]).square() / 2

    moves = 1.5 * torch.eye(3, dtype=torch.float64)[:2]
    draws = sample(negative_log_density, torch.tensor([-2.0, 4.0, 7.0]).double(), moves, 4000)[100:]
    law = stats.loggamma(3)
    assert draws.mean(0).tolist() == pytest.approx([law.mean(), law.mean(), 7], abs=0.12)
    assert draws.var(0).tolist() == pytest.approx([law.var(), law.var() + 1, 0], rel=0.15)


def test_sampling_never_enters_a_region_whose_log_density_is_not_finite():
    def negative_log_density(point):  # a Gamma(2), and NaN below 0
        return (point - point.log()).sum()

    draws = sample(negative_log_density, torch.ones(1), [torch.full((1,), 2.0)], 500)
    assert draws.min() > 0
    assert draws.std() > 1
