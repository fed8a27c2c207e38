"""The law of the response given the readings, against closed forms and quadrature.

The unknowns come from a guide that is written out, so nothing is trained.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
from scipy import special, stats

import pyro_me as me

pytestmark = pytest.mark.filterwarnings("error::pyro_me.FitWarning", "ignore::FutureWarning")
STANDARD, ROWS = dist.Normal(0.0, 1.0), 40
rng = np.random.default_rng(0)
X = rng.normal(size=ROWS)
W, Y, ILL = rng.normal(X, 0.5), rng.normal(X, 0.7), rng.binomial(1, special.expit(X)) * 1.0
GRID = np.linspace(-7, 7, 141)


def guide(w, y):
    pyro.sample("slope", dist.Normal(1.0, 0.2))
    pyro.sample("mean", dist.Normal(0.0, 0.2))
    with pyro.plate("rows", len(w)):
        pyro.sample("x", dist.Normal(0.8 * w, 0.5))


def model_with(factor=None, error=lambda y: 0.5, response=lambda eta: dist.Normal(eta, 0.7)):
    def model(w, y):
        slope, mean = pyro.sample("slope", STANDARD), pyro.sample("mean", STANDARD)
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=dist.Normal(mean, 1.0), error=error(y))
            pyro.sample("y", response(slope * x), obs=y)
            if factor:
                pyro.factor("selection", factor(x, y, slope, mean))

    return model


def exported(model, w=W, y=Y, draws=2, **options):
    found = me.to_arviz(model, guide, {"w": w, "y": y}, draws=draws, **options)
    first = found.posterior.isel(chain=0, draw=0)
    (name,) = found.log_likelihood
    return (
        found,
        found.log_likelihood[name].values[0, 0],
        float(first["slope"]),
        float(first["mean"]),
    )


def assert_close(found, expected):
    assert np.sqrt(np.mean((found - expected) ** 2)) < 0.04


def given_w(y, slope, mean):
    return stats.norm.logpdf(y, slope * (0.2 * mean + 0.8 * W), np.sqrt(0.49 + 0.2 * slope**2))


def test_selection_on_the_reading_leaves_the_log_likelihood_as_it_is():
    _, found, *unknowns = exported(model_with(lambda x, y, slope, mean: -STANDARD.cdf(mean).log()))
    assert_close(found, given_w(Y, *unknowns))


def test_selection_on_the_response_is_normalised_over_the_response():
    def selection(x, y, slope, mean):
        return STANDARD.cdf(y).log() - STANDARD.cdf(slope * mean / (1.49 + slope**2).sqrt()).log()

    _, found, *unknowns = exported(model_with(selection))
    total = special.logsumexp(
        given_w(GRID[:, None], *unknowns) + special.log_ndtr(GRID)[:, None], 0
    )
    assert_close(found, given_w(Y, *unknowns) + special.log_ndtr(Y) - total - np.log(0.1))


def test_a_factor_of_the_likelihood_is_counted_and_an_unclear_one_is_asked_about():
    _, found, slope, mean = exported(model_with(lambda x, y, slope, mean: 0.3 * slope * x))
    tilt, centre = 0.3 * slope, 0.2 * mean + 0.8 * W
    expected = given_w(Y, slope, mean + tilt) + tilt * centre + 0.1 * tilt**2
    assert_close(found, expected)
    with pytest.raises(ValueError, match=r"factor 'selection'.*response=\['y'\] leaves"):
        exported(model_with(lambda x, y, slope, mean: -STANDARD.cdf(slope * mean).log()))


def test_under_recall_bias_the_other_outcome_is_weighed_too():
    model = model_with(
        error=lambda y: dist.Normal(0.5 * y, 0.4 + 0.4 * y),
        response=lambda eta: dist.Bernoulli(logits=eta),
    )
    w = W + 0.5 * ILL
    export, found, slope, mean = exported(model, w, ILL, draws=40)
    x = GRID[:, None]
    joint = [
        stats.norm.pdf(x, mean)
        * stats.norm.pdf(w, x + 0.5 * y, 0.4 + 0.4 * y)
        * special.expit((2 * y - 1) * slope * x)
        for y in (0, 1)
    ]
    chance = joint[1].sum(0) / np.sum(joint, (0, 1))
    assert_close(found, np.log(np.where(ILL, chance, 1 - chance)))
    logs = export.log_likelihood["y"].values[0]
    chances, drawn = (
        np.where(ILL, np.exp(logs), 1 - np.exp(logs)),
        export.posterior_predictive["y"][0],
    )
    for rows in ILL == 0, ILL == 1:  # a draw owes nothing to the row's own outcome
        assert (drawn.values - chances)[:, rows].mean() == pytest.approx(0, abs=0.07)


def test_an_error_that_depends_on_a_real_response_is_integrated_over_it():
    _, found, slope, mean = exported(model_with(error=lambda y: dist.Normal(0.3 * y, 0.5)))
    # w = x + 0.3 y + error, and (w, y) are jointly normal.
    of_y, both = slope**2 + 0.49, slope + 0.3 * (slope**2 + 0.49)
    of_w = (1 + 0.3 * slope) ** 2 + 0.09 * 0.49 + 0.25
    centre = slope * mean + both / of_w * (W - mean * (1 + 0.3 * slope))
    assert_close(found, stats.norm.logpdf(Y, centre, np.sqrt(of_y - both**2 / of_w)))


def test_where_the_response_is_ambiguous_it_is_asked_for():
    def scaled(w, y):
        slope, mean = pyro.sample("slope", STANDARD), pyro.sample("mean", STANDARD)
        with pyro.plate("rows", len(w)):
            x = pyro.sample("x", STANDARD)
            pyro.sample("w", dist.Normal((1 + mean) * x, 0.5), obs=w)
            pyro.sample("y", dist.Normal(slope * x, 0.7), obs=y)

    with pytest.raises(ValueError, match=r"\['w', 'y'\] are readings.*response='y'"):
        exported(scaled)
    assert list(exported(lambda w, y=None: scaled(w, y))[0].log_likelihood) == ["y"]
