import numpy as np
import pytest
import torch
from scipy import stats

from pyro_me import likelihoods
from pyro_me.likelihoods.censoring import (
    CensoredStudentT,
    censor_like,
    log_normal_cdf,
    log_student_cdf,
)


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


@pytest.mark.parametrize("df", [0.5, 1.0, 4.0, 30.0, 1000.0])
def test_the_log_of_students_distribution_function_and_its_gradients_are_scipys(df):
    t = np.array([-30.0, -5.0, -0.3, 0.0, 0.3, 5.0])
    given = [torch.tensor(each, requires_grad=True) for each in (t, np.full(6, df))]
    found = log_student_cdf(*given)
    by_t, by_df = torch.autograd.grad(found.sum(), given)
    expected = stats.t.logcdf(t, df)
    np.testing.assert_allclose(found.detach(), expected, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(by_t, np.exp(stats.t.logpdf(t, df) - expected), rtol=2e-3)
    change = (stats.t.logcdf(t, 1.0001 * df) - stats.t.logcdf(t, 0.9999 * df)) / 2e-4
    np.testing.assert_allclose(by_df * df, change, rtol=1e-3, atol=1e-3)


@pytest.mark.usefixtures("branchless_validation")
def test_a_censored_t_scores_each_side_and_can_be_batched():
    y, flags = torch.tensor([0.5, 1.0, 3.0]), torch.tensor([-1.0, 0.0, 1.0])

    def log_prob(df):
        law = CensoredStudentT(df, torch.ones(2, 3), df / 2, flags, validate_args=False)
        return law.log_prob(y)[0]

    for df, found in zip((2, 7), torch.func.vmap(log_prob)(torch.tensor([2.0, 7.0])), strict=True):
        law = stats.t(df, 1, df / 2)
        np.testing.assert_allclose(found, [law.logcdf(0.5), law.logpdf(1), law.logsf(3)], rtol=1e-5)
