import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

import pyro_me as me

QUICK = {"posterior": "laplace", "progress": False}
RNG = np.random.default_rng(0)
X, AGE, SEX = RNG.normal(130, 15, 1500), RNG.normal(50, 10, 1500), RNG.choice(["f", "m"], 1500)
W = RNG.normal(X, 10)
ILL = RNG.logistic((X - 130) * np.where(SEX == "m", 0.08, 0.04) + 0.05 * (AGE - 50)) > 0


@pytest.fixture(scope="module")
def logistic():
    z = {"age": AGE, "sex": SEX}
    options = {"by": "sex", "likelihood": "bernoulli", "function": "linear"}
    return me.fit({"sbp": W}, ILL, 10, z=z, **options, **QUICK)


@pytest.fixture(scope="module")
def hump():
    dose = np.linspace(0, 10, 150)
    y = np.random.default_rng(0).normal(np.exp(-((dose - 3) ** 2) / 2), 0.05)
    return me.fit(dose, y, 0.02, **QUICK)


def test_a_standardised_risk_is_the_mean_over_the_rows_under_each_draw(logistic):
    drawn = {name: values[:, None] for name, values in logistic.draws().items()}

    def risks(sbp):
        men = (drawn["sex[m]"] + drawn["sbp:sex[m]"] * sbp) * (SEX == "m")
        return expit(drawn["intercept"] + drawn["sbp"] * sbp + drawn["age"] * AGE + men).mean(1)

    for expected, options in [
        (risks(150), {}),
        (risks(150) - risks(120), {"reference": 120}),
        (risks(150) / risks(120), {"reference": 120, "ratio": True}),
    ]:
        found = np.ravel([*logistic.effect("sbp", 150, scale="response", **options)])
        ends = np.quantile(expected, [0.5, 0.025, 0.975])
        np.testing.assert_allclose(found, ends, atol=0.2 * expected.std())


def test_an_exact_variables_effect_is_averaged_over_true_values_and_not_readings(logistic):
    def risk(x):
        return logistic.curve(x, {"age": 70.0, "sex": "m"}).mean()

    found = logistic.effect("age", 70, scale="response", at={"sex": "m"}).estimate[0]
    expected = risk(X - X.mean() + W.mean())  # the errors' own mean cannot be known
    assert abs(found - expected) < abs(risk(W) - expected) / 3


def test_a_ratio_per_step_is_that_of_the_coefficient(logistic, request):
    table, draws = logistic.parameters, logistic.draws()
    found = logistic.effect("age", step=10, ratio=True)
    np.testing.assert_allclose(
        np.ravel([*found]), np.exp(10 * table.loc["age", ["estimate", "lower", "upper"]]), rtol=1e-4
    )
    men = logistic.effect("sbp", [120, 150], step=10, at={"sex": "m"})
    np.testing.assert_allclose(
        men.draws[:, 1], 10 * (draws["sbp"] + draws["sbp:sex[m]"]), atol=1e-4
    )
    request.addfinalizer(lambda: plt.close("all"))
    ax = logistic.effect("sex", reference="f", ratio=True).plot()
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "Odds ratio against sex = f")


def test_a_risk_by_a_time_is_one_less_the_mean_survival():
    rng = np.random.default_rng(0)
    x, age = rng.normal(size=(2, 150))
    options = {"z": age, "event": np.ones(150), "likelihood": "weibull", "function": "linear"}
    fit = me.fit(x, rng.exponential(np.exp(-0.5 * x - age)), 0.1, **options, **QUICK)
    expected = 1 - fit.survival(0.7, np.ones(150), age).estimate.mean()
    assert fit.effect("x", 1, scale="response", time=0.7).estimate == pytest.approx(expected)


def test_quantiles_are_those_of_the_true_values(logistic):
    levels = [0.1, 0.5, 0.9]
    np.testing.assert_allclose(logistic.quantiles(levels), np.quantile(X, levels), atol=1.2)
    assert np.quantile(W, 0.9) > logistic.quantiles(0.9, "sbp") + 2.5


def test_draws_of_the_curve_give_its_band_and_its_peak(hump):
    grid = np.linspace(1, 5, 201)
    draws = hump.curve_draws(grid)
    np.testing.assert_allclose(np.quantile(draws, [0.025, 0.975], 0), hump.band(grid), atol=0.004)
    peaks = grid[draws.argmax(1)]
    assert peaks.mean() == pytest.approx(3, abs=3 * peaks.std()) and peaks.std() < 0.1


def fieller(x, y, new):
    line = sm.OLS(y, sm.add_constant(x)).fit()
    (a, b), covariance, t = line.params, line.cov_params(), stats.t.ppf(0.975, len(x) - 2)
    spread = t**2 * np.array(
        [covariance[1, 1], 2 * covariance[0, 1], covariance[0, 0] + line.scale]
    )
    return (new - a) / b, *np.sort(np.roots([b**2, 2 * b * (a - new), (a - new) ** 2] - spread))


def test_inverting_a_line_gives_fiellers_interval():
    x = np.linspace(0, 10, 12)
    y = np.random.default_rng(0).normal(2 + 0.5 * x, 0.6)
    fit = me.fit(x, y, 0.0, function="linear", progress=False)
    found = fit.invert([3.0, 9.0])
    assert found.status.tolist() == ["ok", "ok"]
    for k, new in enumerate([3.0, 9.0]):
        expected = np.array(fieller(x, y, new))
        ours = [found.estimate[k], found.lower[k], found.upper[k]]
        np.testing.assert_allclose(ours, expected, atol=0.025 * np.ptp(expected))


def test_a_flat_line_bounds_nothing():
    x = np.linspace(0, 10, 12)
    fit = me.fit(x, np.cos(np.pi * np.arange(12)) + 0.03 * x, 0.0, function="linear", **QUICK)
    with pytest.warns(me.FitWarning, match="too flat"):
        found = fit.invert(0.2)
    assert (found.lower[0], found.upper[0], found.status[0]) == (-np.inf, np.inf, "flat")


def test_inversion_says_where_a_curve_turns_or_never_gets_there(hump):
    with pytest.warns(me.FitWarning) as caught:
        found = hump.invert([0.5, 3.0])
    assert found.status.tolist() == ["turns", "outside"] and len(caught) == 2
    half = np.sqrt(2 * np.log(2))
    assert np.isnan(found.estimate).all() and found.lower[0] < 3 - half < 3 + half < found.upper[0]
    rising = hump.invert(0.5, limits=(1, 3))
    assert rising.status[0] == "ok" and rising.estimate[0] == pytest.approx(3 - half, abs=0.06)


def test_a_count_inverts_to_the_exact_poisson_interval_under_a_well_known_curve():
    x = np.linspace(0, 3, 60)
    y = np.random.default_rng(0).poisson(1e4 * np.exp(x))
    fit = me.fit(x, y, 0.0, likelihood="poisson", exposure=1e4, function="linear", **QUICK)
    expected = np.log([10, stats.gamma.ppf(0.025, 10), stats.gamma.ppf(0.975, 11)]) - np.log(2)
    np.testing.assert_allclose(np.ravel(fit.invert(10, exposure=2)[:3]), expected, atol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.effect("bmi"), "variable must be"),
        (lambda fit: fit.effect("sex", "x"), "never saw"),
        (lambda fit: fit.effect("sbp", 150, 120, step=10), "in place of a reference"),
        (lambda fit: fit.effect("sbp", 150, ratio=True), "reference or a step"),
        (lambda fit: fit.effect("sbp", [1e2, 150, 160], [120, 130]), "one for each"),
        (lambda fit: fit.effect("sbp", 150, at={"sbp": 1}), "Leave it out of at"),
        (lambda fit: fit.effect("sbp", 150, time=3), "times to an event"),
        (lambda fit: fit.quantiles([10, 90]), "between 0 and 1"),
        (lambda fit: fit.invert(1), "curve_draws"),
    ],
)
def test_a_question_with_no_answer_is_refused(logistic, call, message):
    with pytest.raises(ValueError, match=message):
        call(logistic)
