import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from scipy.interpolate import BSpline
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from pyro_me import baselines, datasets, errors

DATA = datasets.example1(400)


def b_splines(x, knots):
    low, high = DATA.w.min(), DATA.w.max()
    positions = low + (high - low) * np.arange(-3, knots + 5) / (knots + 1)
    return BSpline.design_matrix(x, positions, 3, extrapolate=True).toarray()


def logistic_data(n, error_sd):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(n, 2)), rng.normal(size=n)
    y = rng.binomial(1, special.expit(1.5 * x[:, 0] - np.sin(x[:, 1]) + 0.5 * z))
    return x + error_sd * rng.normal(size=x.shape), y, z


def test_pspline_solves_eilers_and_marxs_equations():
    basis, differences = b_splines(DATA.w, 10), np.diff(np.eye(14), 2, axis=0)
    c = np.linalg.solve(basis.T @ basis + 3 * differences.T @ differences, basis.T @ DATA.y)
    fit = baselines.pspline(DATA.w, DATA.y, knots=10, penalty=3)
    np.testing.assert_allclose(fit.curve(DATA.grid), b_splines(DATA.grid, 10) @ c, atol=1e-7)


def test_the_default_penalty_maximises_the_restricted_likelihood():
    basis, differences = b_splines(DATA.w, 10), np.diff(np.eye(14), 2, axis=0)

    def deviance(log_penalty):
        matrix = basis.T @ basis + np.exp(log_penalty) * differences.T @ differences
        misfit = DATA.y @ (DATA.y - basis @ np.linalg.solve(matrix, basis.T @ DATA.y))
        return 398 * np.log(misfit) + np.linalg.slogdet(matrix)[1] - 12 * log_penalty

    best = np.exp(optimize.minimize_scalar(deviance, bounds=(-8, 8)).x)
    chosen = baselines.pspline(DATA.w, DATA.y, knots=10).settings["penalty"]
    assert chosen == pytest.approx([best], rel=0.01)


def test_a_spline_continues_along_its_tangent():
    edge = DATA.w.max()
    values = baselines.pspline(DATA.w, DATA.y).curve([edge - 1e-6, edge, edge + 5])
    assert (values[2] - values[1]) / 5 == pytest.approx((values[1] - values[0]) / 1e-6, rel=1e-3)


def test_with_a_huge_penalty_the_additive_logistic_model_is_logistic_regression():
    w, y, z = logistic_data(500, 0)
    linear = LogisticRegression(C=1e12, tol=1e-10).fit(np.c_[w, z], y)
    fit = baselines.pspline(w, y, z=pd.DataFrame({"age": z}), likelihood="bernoulli", penalty=1e9)
    expected = linear.predict_proba(np.c_[w, z])[:, 1]
    np.testing.assert_allclose(fit.curve(w, z), expected, atol=1e-4)
    assert fit.coefficients == pytest.approx({"age": linear.coef_[0, 2]}, abs=1e-4)
    np.testing.assert_allclose(fit.curve(w), fit.curve(w, [z.mean()]))


def test_each_term_gets_its_own_smoothness():
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, (500, 2))
    fit = baselines.pspline(x, x[:, 0] + np.sin(2 * x[:, 1]) + 0.2 * rng.normal(size=500))
    straight, wiggly = fit.settings["penalty"]
    assert straight > 100 * wiggly


def test_perfect_separation_is_reported():
    with pytest.warns(UserWarning, match="separate"):
        baselines.pspline(np.arange(20), np.arange(20) > 9, likelihood="bernoulli", penalty=1)


def test_without_error_simex_is_pspline():
    naive, corrected = (
        baselines.pspline(DATA.w, DATA.y),
        baselines.simex(DATA.w, DATA.y, 0, repeats=2),
    )
    np.testing.assert_allclose(corrected.curve(DATA.grid), naive.curve(DATA.grid), atol=1e-8)


@pytest.mark.parametrize(("extrapolation", "degree"), [("linear", 1), ("quadratic", 2)])
@pytest.mark.parametrize(
    "options", [{"estimator": LinearRegression()}, {"penalty": 1e9, "knots": 1}]
)
def test_simex_extrapolates_the_known_attenuation_of_two_slopes(extrapolation, degree, options):
    rng = np.random.default_rng(0)
    covariance = np.array([[0.5, 0.3], [0.3, 0.4]])
    x = rng.normal(size=(6000, 2))
    w, y = x + rng.multivariate_normal([0, 0], covariance, 6000), x[:, 0]
    levels, moments = np.arange(5) / 2, np.cov(w.T, y)
    slopes = [
        np.linalg.solve(moments[:2, :2] + level * covariance, moments[:2, 2]) for level in levels
    ]
    expected = np.vander([-1], degree + 1)[0] @ np.polyfit(levels, slopes, degree)
    law = errors.MultivariateNormal(covariance)
    fit = baselines.simex(w, y, law, extrapolation=extrapolation, repeats=6, **options)
    np.testing.assert_allclose(fit.curve(np.eye(2)) - fit.curve([[0, 0]]), expected, atol=0.02)


@pytest.mark.parametrize("options", [{"knots": 5}, {"estimator": LogisticRegression()}])
def test_logistic_simex_undoes_most_of_the_attenuation(options):
    w, y, z = logistic_data(3000, 0.6)
    naive = baselines.pspline(w, y, z=z, likelihood="bernoulli", knots=5)
    corrected = baselines.simex(w, y, 0.6, z=z, likelihood="bernoulli", repeats=4, **options)
    before, after = (
        np.diff(special.logit(fit.curve([[-0.5, 0], [0.5, 0]]))).item()
        for fit in (naive, corrected)
    )
    assert abs(after - 1.5) < abs(before - 1.5) / 2


def test_simex_seeds_a_copy_of_a_random_estimator():
    forest = ExtraTreesRegressor(2)
    first, second = (
        baselines.simex(DATA.w, DATA.y, 0.1, estimator=forest, repeats=1).curve(DATA.grid)
        for _ in range(2)
    )
    np.testing.assert_array_equal(first, second)
    assert forest.random_state is None and not hasattr(forest, "estimators_")
