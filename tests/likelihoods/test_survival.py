import numpy as np
import pytest
import torch
from scipy import integrate, stats

from pyro_me.likelihoods import ProportionalHazards, Weibull

TIMES = torch.from_numpy(np.random.default_rng(0).lognormal(3, 1, 400))


@pytest.fixture(params=[Weibull, ProportionalHazards])
def hazard(request):
    hazard = request.param().double()
    hazard.prepare(TIMES, 1, event=torch.arange(400) % 3 > 0)
    for parameter in hazard.requires_grad_(False).parameters():
        parameter += 0.2 * torch.randn_like(parameter)
    return hazard


def test_weibull_is_scipys_with_the_intercept_and_shape_that_it_reports():
    hazard, eta = Weibull().double(), torch.tensor([0.3, -1.0, 0.5]).double()
    hazard.prepare(TIMES, 1)
    hazard.requires_grad_(False)
    shape = hazard.reported()["shape"].item()
    law = stats.weibull_min(shape, scale=(-hazard.reported_intercept(eta) / shape).exp())
    time, event, entry = torch.tensor([[5.0, 30, 80], [1, 0, 1], [0, 10, 70]]).double()
    expected = np.where(event, law.logpdf(time), law.logsf(time)) - law.logsf(entry)
    np.testing.assert_allclose(hazard(eta, event=event, entry=entry).log_prob(time), expected)


def test_the_cumulative_hazard_is_the_integral_of_the_hazard_and_has_its_inverse(hazard):
    s = torch.linspace(-40, 9, 200_001).double()
    log_hazard, cumulative = hazard.baseline().at(s.exp())
    area = integrate.cumulative_trapezoid((log_hazard + s).exp(), s, initial=0)
    np.testing.assert_allclose(cumulative, area, rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(hazard.baseline().time_of(cumulative).log(), s, atol=1e-7)


def test_draws_after_a_delayed_entry_follow_the_survival_function(hazard):
    law = hazard(torch.tensor(0.4).double(), event=0.0, entry=torch.tensor(15.0).double())
    assert stats.kstest(law.log_prob(law.sample((4000,))).exp(), "uniform").pvalue > 0.01


def test_simulated_rows_are_censored_as_the_real_ones_were():
    time, end = torch.empty(2, 20_000).exponential_() / torch.tensor([[1.0], [2.0]])
    eta, event = torch.zeros(20_000), (time < end).float()
    fresh, known = Weibull().simulate(eta, None, time.minimum(end), event=event)
    assert known["event"].mean().item() == pytest.approx(1 / 3, abs=0.01)
    assert stats.kstest(3 * fresh.detach(), "expon").pvalue > 0.01


def test_a_spline_needs_its_knots_and_enough_distinct_times_for_them():
    with pytest.raises(ValueError, match=r"no knots yet.*prepare"):
        ProportionalHazards()(torch.zeros(400)).log_prob(TIMES)
    tied = (TIMES / 20).ceil().clamp(max=7)
    with pytest.raises(ValueError, match="df=8 needs events at more than 8 distinct times"):
        ProportionalHazards(8).prepare(tied, 1)
    (hazard := ProportionalHazards()).prepare(tied, 1)
    assert hazard.options() == {"df": 2}
    assert hazard(torch.zeros(400)).log_prob(tied).isfinite().all()
