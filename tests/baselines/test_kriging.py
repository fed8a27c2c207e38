import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from pyro_me import baselines, datasets
from pyro_me.baselines.kriging import Process

DATA = datasets.example3_2(120)


@pytest.mark.parametrize(("isotropic", "scale"), [(True, 0.2), (False, [0.2, 0.2])])
def test_kile_is_scikit_learns_gaussian_process_at_its_maximum_likelihood(isotropic, scale):
    reference = GaussianProcessRegressor(1.0 * RBF(scale) + WhiteKernel(0.3), normalize_y=True)
    expected = reference.fit(DATA.w, DATA.y).predict(DATA.grid)
    fit = baselines.kile(DATA.w, DATA.y, isotropic=isotropic)
    np.testing.assert_allclose(fit.curve(DATA.grid), expected, atol=0.02)


def test_as_the_error_vanishes_kale_becomes_kile():
    naive, adjusted = baselines.kile(DATA.w, DATA.y), baselines.kale(DATA.w, DATA.y, 1e-5)
    np.testing.assert_allclose(adjusted.curve(DATA.grid), naive.curve(DATA.grid), atol=1e-3)


@pytest.mark.parametrize(
    "covariance",
    [
        [[[0.04, 0], [0, 0.04]]],
        [[[0.04, 0.03], [0.03, 0.09]]],
        [[[0.04, 0], [0, 0.01]], [[0, 0], [0, 0.09]]],
    ],
    ids=["one sd", "correlated", "per row"],
)
def test_the_adjusted_covariances_are_the_kernels_mean_over_simulated_errors(covariance):
    rng, covariance = np.random.default_rng(0), np.array(covariance)
    w, beta, exact = np.array([[0, 0], [0.2, -0.1]]), np.array([16.0, 6.0]), np.array([[0.1, 0.1]])
    first, second = (rng.multivariate_normal(w[i], covariance[-i], 100_000) for i in (0, 1))
    among, *across = (
        np.exp(-((a - b) ** 2) @ beta).mean()
        for a, b in [(first, second), (first, exact), (second, exact)]
    )
    process = Process(w, covariance, beta)
    np.testing.assert_allclose(process.correlation(), [[1, among], [among, 1]], atol=0.003)
    np.testing.assert_allclose(process.correlation(exact), [across], atol=0.003)


def test_a_given_parameter_is_kept_while_the_others_are_estimated():
    data = datasets.example3_2(300, error_sd=0)
    settings = baselines.kile(data.w, data.y, beta=16, tuning_rows=200).settings
    assert settings["beta"] == [16, 16]
    assert settings["sigma"] == pytest.approx(data.noise_sd, rel=0.2)
