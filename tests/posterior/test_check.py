"""The default posterior of models with few unknowns, against closed forms and quadrature."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pyro_me as me
from pyro_me.marginal.integration import Integration, Rule
from pyro_me.posterior import check, methods, sampled

pytestmark = pytest.mark.filterwarnings("error::pyro_me.FitWarning")
ENDS = ["lower", "upper"]


def line(w, y, error, **options):
    return me.fit(w, y, error, function="linear", progress=False, **options)


def quantiles(values, log_density):
    """The central 95% of a density on a grid, whose first axis has these values."""
    mass = np.exp(log_density - log_density.max()).reshape(len(values), -1).sum(1)
    return np.interp([0.025, 0.975], (mass.cumsum() - mass / 2) / mass.sum(), values)


@pytest.fixture(scope="module")
def ten_rows():
    x = np.arange(10.0)
    y = np.random.default_rng(0).normal(x, 1)
    return x, y, stats.linregress(x, y)


def assert_classical(table, x, y, exact, tolerance):
    half = stats.t(8).ppf(0.975) * exact.stderr
    expected = exact.slope + np.array([-half, half])
    np.testing.assert_allclose(table.loc["x", ENDS], expected, atol=tolerance * half)
    squares = np.sum((y - exact.intercept - exact.slope * x) ** 2)
    expected = np.sqrt(squares / stats.chi2(8).ppf([0.975, 0.025]))
    np.testing.assert_allclose(table.loc["sigma", ENDS], expected, rtol=tolerance)


def test_ten_rows_give_the_t_interval_and_the_chi_square_one(ten_rows):
    fit = line(*ten_rows[:2], 0.001)
    assert "importance sampling" in fit.summary().facts["Posterior"]
    assert_classical(fit.parameters, *ten_rows, 0.06)
    np.testing.assert_allclose(
        np.ravel(fit.band([0.0], derivative=True)), fit.parameters.loc["x", ENDS], atol=0.005
    )


def test_the_normal_approximation_alone_is_too_narrow_there_and_says_what_it_is(ten_rows):
    fit = line(*ten_rows[:2], 0.001, posterior="laplace")
    assert (
        np.ptp(fit.parameters.loc["x", ENDS]) < 0.9 * 2 * stats.t(8).ppf(0.975) * ten_rows[2].stderr
    )
    assert "not checked" in fit.summary().facts["Posterior"]


def test_where_importance_sampling_fails_chains_take_over(ten_rows, monkeypatch):
    monkeypatch.setattr(check.Weighing, "corrected", lambda self: None)
    with warnings.catch_warnings():
        # In the neck of sigma's funnel a few trajectories diverge: whether enough to warn is luck.
        warnings.filterwarnings("ignore", ".*(trajectories diverged|have not mixed)")
        fits = [line(*ten_rows[:2], 0.001, seed=seed) for seed in range(2)]
    assert all("sampled by" in fit.summary().facts["Posterior"] for fit in fits)
    # One run's tail quantiles have a Monte Carlo error of about half this tolerance.
    assert_classical(sum(fit.parameters[ENDS] for fit in fits) / len(fits), *ten_rows, 0.15)


def test_where_sampling_would_cost_too_much_a_failed_check_is_warned_of(ten_rows, monkeypatch):
    monkeypatch.setattr(check, "HIGH_K", -np.inf)
    monkeypatch.setattr(sampled, "affordable", lambda *arguments: None)
    with pytest.warns(me.FitWarning, match='failed its check.*posterior="sampled"'):
        fit = line(*ten_rows[:2], 0.001)
    assert "failed its check" in fit.diagnostics().problems[0]


def test_with_few_events_the_standard_error_is_that_of_logistic_regression_at_any_seed():
    rng = np.random.default_rng(0)
    x = rng.normal(size=700)
    y, design, beta = rng.logistic(-3.4 + 0.6 * x) > 0, np.column_stack([x**0, x]), np.zeros(2)
    for _ in range(20):
        p = special.expit(design @ beta)
        covariance = np.linalg.inv(design.T * (p * (1 - p)) @ design)
        beta += covariance @ design.T @ (y - p)
    for seed in range(3):
        se = line(x, y, 0.0, likelihood="bernoulli", seed=seed).parameters.loc["x", "se"]
        assert se == pytest.approx(covariance[1, 1] ** 0.5, rel=0.03)


@pytest.fixture(scope="module")
def little_scatter():
    x, u, noise = np.random.default_rng(1).normal(size=(3, 60))
    return x + 0.4 * u, 2 * x + 0.2 * noise


def test_a_scatter_that_may_be_zero_gets_the_interval_of_quadrature(little_scatter):
    w, y = little_scatter
    table = line(w, y, 0.4, prior=dist.Normal(0.0, 1.0)).parameters
    sigma, slope, level = (
        np.linspace(0.002, 1, 250),
        np.linspace(1.4, 2.6, 60),
        np.linspace(-0.5, 0.5, 25),
    )
    s, b, a = np.meshgrid(sigma, slope, level, indexing="ij", sparse=True)
    kept = 1 / (1 + 0.4**2)
    sd = np.sqrt(s**2 + b**2 * kept * 0.4**2)
    total = sum(
        stats.norm.logpdf(each, a + b * kept * at, sd) for at, each in zip(w, y, strict=True)
    )
    total = total - np.log(s**2 + (0.4 * y.std() / w.std()) ** 2) / 2
    np.testing.assert_allclose(table.loc["sigma", ENDS], quantiles(sigma, total), atol=0.035)
    np.testing.assert_allclose(
        table.loc["x", ENDS], quantiles(slope, total.swapaxes(0, 1)), atol=0.03
    )


def test_an_integral_that_stays_too_coarse_is_warned_of(little_scatter, monkeypatch):
    monkeypatch.setattr(Integration, "_rules", lambda *arguments: [Rule("fixed", 2)])
    with pytest.warns(me.FitWarning, match="too coarse even with 2 particles"):
        line(*little_scatter, 0.4)


def test_a_line_among_outliers_has_the_posterior_of_quadrature():
    def model(w, y):
        m, b = pyro.sample("m", dist.Normal(0.0, 5.0)), pyro.sample("b", dist.Normal(0.0, 300.0))
        p = pyro.sample("p", dist.Uniform(0.0, 1.0))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=dist.Normal(170.0, 60.0), error=6.0)
            good, bad = dist.Normal(b + m * x, 20.0), dist.Normal(400.0, 150.0)
            pyro.factor(
                "y", torch.logaddexp((-p).log1p() + good.log_prob(y), p.log() + bad.log_prob(y))
            )

    rng = np.random.default_rng(5)
    x = rng.normal(170, 60, 25)
    w, y = rng.normal(x, 6), np.r_[rng.normal(400, 150, 5), rng.normal(30 + 2.2 * x[5:], 20)]
    table = me.train(model, {"w": w, "y": y}, progress=False).parameters
    slope, level, share = (
        np.linspace(1, 3.5, 100),
        np.linspace(-200, 250, 90),
        np.linspace(0.01, 0.8, 40),
    )
    m, b, p = np.meshgrid(slope, level, share, indexing="ij", sparse=True)
    kept, total = 3600 / 3636, stats.norm.logpdf(m, 0, 5) + stats.norm.logpdf(b, 0, 300)
    for at, each in zip(w, y, strict=True):
        good = stats.norm.pdf(
            each, b + m * (170 + kept * (at - 170)), np.sqrt(400 + 36 * kept * m**2)
        )
        total = total + np.log((1 - p) * good + p * stats.norm.pdf(each, 400, 150))
    np.testing.assert_allclose(table.loc["m", ENDS], quantiles(slope, total), atol=0.025)
    np.testing.assert_allclose(table.loc["p", ENDS], quantiles(share, total.T), atol=0.025)


def test_two_modes_are_both_drawn_in_proportion_and_warned_of():
    def model(w, y):
        root = pyro.sample("root", dist.Normal(0.5, 2.0))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=0.2)
            pyro.sample("y", dist.Normal(root**2 * x, 1.0), obs=y)

    x, u, noise = np.random.default_rng(0).normal(size=(3, 60))
    with pytest.warns(me.FitWarning, match="2 separate modes"):
        result = me.train(model, {"w": x + 0.2 * u, "y": 4 * x + noise}, progress=False)
    root = result.draws(4000)["root"]
    # The likelihood is the same at both, so their odds are the prior's.
    odds = np.exp(np.diff(stats.norm(0.5, 2).logpdf(np.abs(root).mean() * np.array([-1, 1]))))
    assert np.mean(root > 0) == pytest.approx(odds.item() / (1 + odds.item()), abs=0.03)


def test_an_interrupted_posterior_leaves_a_fit_that_says_so(ten_rows, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(methods, "_checked", interrupt)
    with pytest.warns(me.FitWarning, match="posterior was interrupted"):
        fit = line(*ten_rows[:2], 0.001)
    assert fit.parameters.loc["x", "se"] == pytest.approx(ten_rows[2].stderr, rel=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"posterior": "nuts"}, "posterior must be one of"),
        ({"posterior": "sampled", "jobs": 0}, "jobs cannot be 0"),
        ({"posterior": "sampled", "function": "mlp"}, "cannot take a neural network"),
    ],
)
def test_bad_requests_are_refused_before_training(ten_rows, options, message):
    with pytest.raises(ValueError, match=message):
        me.fit(*ten_rows[:2], 0.1, **options)


def test_a_separated_logistic_line_has_the_posterior_of_its_cauchy_prior():
    w = np.linspace(-1, 1, 12) / np.linspace(-1, 1, 12).std()
    with pytest.warns(me.FitWarning, match="barely identify x"):
        fit = line(w, w > 0, 0.4, likelihood="bernoulli", prior=dist.Normal(0.0, 1.0))
    b, a = np.linspace(-5, 40, 226), np.linspace(-15, 15, 61)
    x = w[:, None] / 1.16 + 0.4 / 1.16**0.5 * stats.norm.ppf(np.arange(0.5, 20) / 20)
    eta = a[:, None, None] + b[:, None, None, None] * x
    of_y = np.log(special.expit(np.sign(w)[:, None] * eta).mean(-1)).sum(-1)
    prior = stats.cauchy.logpdf(b, 0, 2.5)[:, None] - (a**2 + b[:, None] ** 2) / 200
    np.testing.assert_allclose(fit.parameters.loc["x", ENDS], quantiles(b, of_y + prior), rtol=0.15)
