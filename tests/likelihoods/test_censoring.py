import numpy as np
import pytest
import torch
from scipy import stats

from pyro_me import likelihoods
from pyro_me.likelihoods.censoring import censor_like, log_normal_cdf


def test_limits_are_scored_by_the_probability_beyond_them():
    y, censored = torch.tensor([0.3, 0.3, 0.3]), torch.tensor([-1, 0, 1])
    law = likelihoods.Normal()(torch.ones(3), y_sd=0.75, censored=censored)
    normal = stats.norm(1, 1.25)
    expected = [normal.logcdf(0.3), normal.logpdf(0.3), normal.logsf(0.3)]
    assert law.log_prob(y).tolist() == pytest.approx(expected, abs=1e-5)


def test_the_log_cdf_and_its_slope_hold_far_into_the_tails_in_float32():
    points = np.array([-1e5, -1e3, -30, -2, 0, 2, 30, 1e5])
    t = torch.tensor(points, dtype=torch.float32, requires_grad=True)
    values = log_normal_cdf(t)
    slope = np.exp(stats.norm.logpdf(points) - stats.norm.logcdf(points))
    assert values.tolist() == pytest.approx(stats.norm.logcdf(points), rel=1e-5)
    assert torch.autograd.grad(values.sum(), t)[0].tolist() == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    ("y", "censored", "values", "flags"),
    [
        pytest.param([0, 0, 1, 2], [-1, -1, 0, 0], [0, 3, 0, 5], [-1, 0, -1, 0], id="shared"),
        pytest.param([0, 4, 5, 6], [-1, -1, 0, 0], [0, 4, -2, 5], [-1, -1, 0, 0], id="own limits"),
        pytest.param([0, 0, -1, 2], [-1, -1, 0, 0], [0, 3, -2, 5], [-1, 0, 0, 0], id="passed"),
        pytest.param([4, 0, 1, 2], [1, -1, 0, 0], [0, 3, 0, 4], [-1, 0, -1, 1], id="both sides"),
        pytest.param([4, 0, 1, 2], [0, 0, 0, 0], [-1, 3, -2, 5], [0, 0, 0, 0], id="none"),
    ],
)
def test_a_new_draw_meets_the_limits_of_the_observed_design(y, censored, values, flags):
    draw = torch.tensor([-1.0, 3.0, -2.0, 5.0])
    result = censor_like(draw, torch.tensor(y).float(), torch.tensor(censored))
    assert [each.tolist() for each in result] == [values, flags]


def test_simulate_censors_the_share_that_the_law_implies():
    y = torch.randn(4000).clamp(min=0)
    known = {"censored": -(y == 0).float()}
    eta = torch.ones(4000)
    new, fresh = likelihoods.Normal().simulate(eta, eta[:, None], y, **known)
    assert -fresh["censored"].mean() == pytest.approx(stats.norm.cdf(-1), abs=0.02)
    assert torch.equal(new == 0, fresh["censored"] == -1)
    assert torch.equal(known["censored"], -(y == 0).float())
