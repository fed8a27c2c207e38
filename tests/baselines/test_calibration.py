import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from pyro_me import baselines, errors


def test_the_slope_is_the_method_of_moments_one():
    x, u, noise = np.random.default_rng(0).normal(size=(3, 200))
    w, y = 10 + x + 0.5 * u, 2 * x + noise
    slope = np.cov(w, y)[0, 1] / (w.var(ddof=1) - 0.25)
    fit = baselines.regression_calibration(w, y, 0.5)
    np.testing.assert_allclose(fit.curve([0, 12]), y.mean() + slope * ([0, 12] - w.mean()))


def test_an_exact_covariate_correlated_with_x_takes_none_of_its_effect_under_per_row_errors():
    rng = np.random.default_rng(0)
    x, z = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 20_000).T
    sd = rng.uniform(0, 1.2, len(x))
    fit = baselines.regression_calibration(rng.normal(x, sd), rng.normal(x + z / 2, 0.3), sd, z=z)
    assert list(fit.coefficients.values()) == pytest.approx([1, 0.5], abs=0.03)


def test_correlated_errors_in_two_covariates_are_undone():
    rng, covariance = np.random.default_rng(0), [[0.5, 3], [3, 40]]
    x = rng.normal(0, [1, 10], (20_000, 2))
    w = x + rng.multivariate_normal([0, 0], covariance, len(x))
    fit = baselines.regression_calibration(w, x @ [1, 0.1], errors.MultivariateNormal(covariance))
    assert list(fit.coefficients.values()) == pytest.approx([1, 0.1], rel=0.04)


def test_without_error_it_is_logistic_regression():
    x, z, noise = np.random.default_rng(0).normal(size=(3, 300))
    y = x + z + 2 * noise > 0
    reference = LogisticRegression(C=1e12, tol=1e-10).fit(np.c_[x, z], y)
    fit = baselines.regression_calibration(x, y, 0, z=z, likelihood="bernoulli")
    np.testing.assert_allclose(
        fit.curve(x, z), reference.predict_proba(np.c_[x, z])[:, 1], atol=1e-5
    )


def test_an_error_that_leaves_x_no_variation_given_z_is_refused():
    z, u = np.random.default_rng(0).normal(size=(2, 100))
    with pytest.raises(ValueError, match="none remains for x"):
        baselines.regression_calibration(z + 0.2 * u, z, 0.5, z=z)
