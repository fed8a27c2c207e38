"""The manual's gallery against exact posteriors, and what follows from those models' results."""

import copy
from functools import cache

import numpy as np
import pyro
import pytest
import torch
from scipy import optimize, special, stats

import pyro_me as me
from benchmarks import gallery

pytestmark = pytest.mark.filterwarnings("error::pyro_me.FitWarning", "ignore::FutureWarning")
ROWS = {"series": 50}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


def normal(value, mean, variance):
    return -((value - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2


def given_reading(w, mean, variance, error):
    """The log density of w, and the mean and variance of x given it, when x and w are normal."""
    kept = variance / (variance + error**2)
    return normal(w, mean, variance + error**2), mean + kept * (w - mean), kept * error**2


def line(w, y, mean, variance, error, intercept, slope, sigma):
    of_w, centre, left = given_reading(w, mean, variance, error)
    return (of_w + normal(y, intercept + slope * centre, sigma**2 + slope**2 * left)).sum()


def series_covariance(rows, rho, step):
    root = step * np.linalg.inv(np.eye(rows) - rho * np.eye(rows, k=-1))
    return root @ root.T


def series(w, y, slope, sigma, rho, step):
    if abs(rho) >= 1:
        return -1e9
    variances, axes = np.linalg.eigh(series_covariance(len(w), rho, step))
    return line(w @ axes, y @ axes, 0, variances, 0.5, 0, slope, sigma)


def external_study(w, first, second, y, slope, sigma, error):
    of_first, centre, left = given_reading(first, 0.5, 1.5**2, error)
    study = (of_first + normal(second, centre, left + error**2)).sum()
    return study + line(w, y, 0, 1, error, 0, slope, sigma)


def random_slopes(w, group, groups, y, slope, spread, sigma):
    grid = np.linspace(-2, 4, 61)[:, None]
    rows = normal(y, grid * 0.8 * w, sigma**2 + 0.2 * grid**2) @ np.eye(groups)[group]
    return special.logsumexp(rows + normal(grid, slope, spread**2), axis=0).sum()


def mediation(treated, w, y, a, b, direct, sigma):
    return line(w, y, a * treated, 1, 0.5, direct * treated, b, sigma)


def instrument(z, w, y, slope, strength, spread, error, sigma):
    return line(w, y, strength * z, spread**2, error, 0, slope, sigma)


def several_responses(w, level, ill, slope, sigma, log_odds_ratio):
    x = 0.8 * w + 0.2**0.5 * NODES[:, None]
    terms = normal(level, slope * x, sigma**2) + special.log_expit(
        (2 * ill - 1) * log_odds_ratio * x
    )
    return np.log(WEIGHTS @ np.exp(terms) + 1e-300).sum()


def shared_error(w, y, intercept, slope, mean, sigma, zero):
    return line(w - zero, y, mean, 1, 0.5, intercept, slope, sigma)


# Each unknown's start and the sd of its prior. Those of 2 are half-normal.
WIDE, SCALE = (1.0, 5.0), (0.8, 2.0)
EXACT = {
    series: {"slope": WIDE, "sigma": SCALE, "rho": (0.5, 1e3), "step": SCALE},
    external_study: {"slope": WIDE, "sigma": SCALE, "error": SCALE},
    random_slopes: {"slope": WIDE, "spread": SCALE, "sigma": SCALE},
    mediation: {"a": WIDE, "b": WIDE, "direct": WIDE, "sigma": SCALE},
    instrument: {"slope": WIDE, "strength": WIDE, "spread": SCALE, "error": SCALE, "sigma": SCALE},
    several_responses: {"slope": WIDE, "sigma": SCALE, "log_odds_ratio": WIDE},
    shared_error: {
        "intercept": WIDE,
        "slope": WIDE,
        "mean": WIDE,
        "sigma": SCALE,
        "zero": (0, 0.5),
    },
}


def data_of(name):
    return gallery.simulate(name, 0, ROWS.get(name, gallery.ROWS))


@cache
def trained(name):
    return me.train(gallery.models()[name], data_of(name), progress=False)


@cache
def exact(likelihood):
    """Draws of the unknowns by name, and their weights, by importance sampling."""
    data, (start, sds) = data_of(likelihood.__name__), np.array([*EXACT[likelihood].values()]).T

    def loss(point):
        return -likelihood(*data.values(), *point) + np.square(point / sds).sum() / 2

    def slope(point):
        return optimize.approx_fprime(point, loss, 1e-6)

    mode = optimize.minimize(loss, start, method="Nelder-Mead").x
    hessian = optimize.approx_fprime(mode, slope, 1e-3)
    near = stats.multivariate_t(mode, 1.3 * np.linalg.inv(hessian + hessian.T) * 2, df=5, seed=0)
    points = near.rvs(2000)
    points = points[(points[:, sds == 2] > 0).all(1)]
    weights = special.softmax([-loss(point) for point in points] - near.logpdf(points))
    assert 1 / np.square(weights).sum() > 400
    return dict(zip(EXACT[likelihood], points.T, strict=True)), weights


def moments(values, weights):
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


@pytest.mark.parametrize("likelihood", EXACT, ids=lambda each: each.__name__)
def test_a_model_of_the_gallery_has_its_exact_posterior(likelihood):
    result, (points, weights) = trained(likelihood.__name__), exact(likelihood)
    assert result.converged
    draws = result.draws(2000)
    for name, values in points.items():
        # With 200 effective draws here and 400 there, a mean's error is 0.09 sds and an sd's 6%.
        mean, sd = moments(values, weights)
        assert draws[name].mean() == pytest.approx(mean, abs=0.35 * sd), name
        assert draws[name].std() == pytest.approx(sd, rel=0.24), name


def test_the_indirect_effect_is_in_the_table_and_goes_with_its_draw():
    result = trained("mediation")
    draws = result.draws(5)
    np.testing.assert_allclose(draws["indirect"], draws["a"] * draws["b"], rtol=1e-5)
    (points, weights), row = exact(mediation), result.parameters.loc["indirect"]
    assert row["se"] == pytest.approx(moments(points["a"] * points["b"], weights)[1], rel=0.15)


def assert_same_law(drawn, means, variances, weights, effective=None):
    """Against a mixture of normals, to four standard errors of so many effective draws."""
    mean, between = moments(means, weights)
    sd, error = np.sqrt(between**2 + weights @ variances), 4 / np.sqrt(effective or len(drawn))
    assert (np.abs(drawn.mean(0) - mean) < error * sd).all()
    np.testing.assert_allclose(drawn.std(0), sd, rtol=error / 2**0.5)


def test_predictions_under_an_unknown_zero_point_are_exact_by_either_route():
    result, (points, weights), w = trained("shared_error"), exact(shared_error), np.array([-1.0, 2])
    intercept, slope, mean, sigma, zero = (each[:, None] for each in points.values())
    _, centre, left = given_reading(w - zero, mean, 1, 0.5)
    law = intercept + slope * centre, sigma**2 + slope**2 * left, weights
    assert_same_law(result.predict({"w": w}, num_samples=300), *law)
    guide = result._target.guide  # its encoder has no say without a response
    for count, parallel in (4000, True), (60, False):
        predictive = pyro.infer.Predictive(result.model, None, guide, count, parallel=parallel)
        drawn = predictive(torch.tensor(w).float())
        assert_same_law(drawn["y"].numpy(), *law, min(count, 1500))
        x, zeros = drawn["x"][:, 0].numpy(), drawn["zero"].flatten().numpy()
        assert np.std(x + zeros) == pytest.approx(left**0.5, rel=4 / (2 * count) ** 0.5 + 0.03)


def test_predictions_for_a_group_take_its_slope():
    result, new = trained("random_slopes"), {"w": [2.0, 2.0], "group": [3, 7]}
    draws = result.draws(2000)
    slopes, weights = draws["slopes"][:, [3, 7]], np.full(2000, 1 / 2000)
    law = 1.6 * slopes, draws["sigma"][:, None] ** 2 + 0.2 * slopes**2, weights
    assert_same_law(result.predict(new, "y", num_samples=200), *law)
    predictive = pyro.infer.Predictive(
        result.model, None, result._target.guide, 2000, parallel=True
    )
    assert_same_law(predictive(*map(torch.tensor, new.values()), 10)["y"].numpy(), *law, 500)
    with pytest.raises(ValueError, match="data lacks 'group'"):
        result.predict({"w": [2.0]})
    with pytest.raises(ValueError, match=r"'slopes' has shape \(8,\) for these rows"):
        result.predict(new | {"groups": 8})


def test_one_response_is_predicted_given_the_other():
    result = trained("several_responses")
    with pytest.raises(ValueError, match=r"site is needed.*'ill'"):
        result.predict({"w": [0.0]})
    slope, sigma, effect = result.parameters["estimate"]
    x = 0.2**0.5 * NODES
    weights = WEIGHTS * np.exp(normal(4.0, slope * x, sigma**2))
    expected = weights @ special.expit(effect * x) / weights.sum()
    found = result.predict({"w": np.zeros(40), "level": np.full(40, 4.0)}, num_samples=50)
    assert expected > 0.65 and found.mean() == pytest.approx(expected, abs=0.05)


def test_both_plates_of_an_external_study_come_back_from_a_file(tmp_path):
    trained("external_study").save(tmp_path / "result")
    result = me.load(tmp_path / "result", model=gallery.models()["external_study"])
    data, error = data_of("external_study"), result.parameters["estimate"]["error"]
    expected = given_reading((data["first"] + data["second"]) / 2, 0.5, 1.5**2, error / 2**0.5)
    found = result.true_values("theirs")
    np.testing.assert_allclose(found.mean, expected[1], atol=0.04)
    np.testing.assert_allclose(found.sd, expected[2] ** 0.5, rtol=0.1)
    exported = result.to_arviz(draws=3)
    assert exported.posterior["theirs"].dims[2:] == ("study",)
    assert list(exported.log_likelihood) == ["y"]
    assert "the plate 'study' not checked" in result.summary().facts["Checks"]
    assert result.predict({"w": [0.0]}, num_samples=2).shape == (2, 1)


def series_given(w, y=None):
    """x's means and variances given the data under the likeliest exact draws, with those draws."""
    (points, weights), found = exact(series), []
    picked = np.random.default_rng(0).choice(len(weights), 300, p=weights)
    draws = np.array([*points.values()]).T[picked]
    for slope, sigma, rho, step in draws:
        own = 0 if y is None else slope / sigma**2
        prior = np.linalg.inv(series_covariance(len(w), rho, step))
        covariance = np.linalg.inv(prior + (4 + own * slope) * np.eye(len(w)))
        found.append([covariance @ (4 * w + own * (0 if y is None else y)), covariance.diagonal()])
    return *np.moveaxis(found, 1, 0), draws


def test_a_series_has_the_true_values_of_the_exact_smoother():
    means, variances, _ = series_given(*data_of("series").values())
    found, sd = trained("series").true_values("x"), np.sqrt(variances.mean(0) + means.var(0))
    assert np.sqrt(np.mean(((found.mean - means.mean(0)) / sd) ** 2)) < 0.15
    assert np.mean(found.sd / sd) == pytest.approx(1, abs=0.06)


def test_a_new_series_is_predicted_from_all_its_readings():
    w = np.array([0.0, 4.0, -4.0, 4.0])
    means, variances, draws = series_given(w)
    slope, sigma = draws[:, :1], draws[:, 1:2]
    law = slope * means, sigma**2 + slope**2 * variances, np.full(300, 1 / 300)
    assert_same_law(trained("series").predict({"w": w}, num_samples=200), *law, 150)


def test_a_sampled_series_is_the_same_kind_of_result(tmp_path):
    result = trained("series")
    assert list(result.parameters.index) == list(EXACT[series])
    facts = result.summary().facts
    assert "'follows'" in facts["Why NUTS"] and "not checked" in facts["Checks"]
    assert "none" in repr(result.diagnostics())
    result.save(tmp_path / "result")
    for other in me.load(tmp_path / "result", model=result.model), copy.deepcopy(result):
        np.testing.assert_allclose(other.parameters, result.parameters, rtol=1e-5)
    exported = result.to_arviz(draws=2)
    first = exported.posterior.isel(chain=1, draw=1)
    expected = normal(data_of("series")["y"], first["slope"] * first["x"], first["sigma"] ** 2)
    np.testing.assert_allclose(exported.log_likelihood["y"][1, 1], expected, atol=1e-4)
    assert exported.posterior_predictive["y"].dims == ("chain", "draw", "row")
    with pytest.raises(ValueError, match="no guide"):
        _ = result.guide
