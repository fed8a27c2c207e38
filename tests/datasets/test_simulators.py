import pickle
from functools import partial

import numpy as np
import pytest
from scipy import stats

from pyro_me import datasets
from pyro_me.datasets.curves import GaussianProcess

RANDOM_CURVES = [
    datasets.example2,
    datasets.example3_1,
    datasets.example3_2,
    partial(datasets.example3_2, variant="max_of_two"),
    datasets.experiment3,
]
ALL = [datasets.example1, datasets.experiment1, datasets.experiment2, *RANDOM_CURVES]


@pytest.mark.parametrize("simulator", ALL)
def test_errors_and_noise_are_normal_with_the_stated_spread(simulator):
    data = simulator(2000, error_sd=0.15, noise_sd=0.4)
    assert stats.kstest((data.w - data.x).ravel(), stats.norm(0, 0.15).cdf).pvalue > 0.001
    assert stats.kstest(data.y - data.truth(data.x), stats.norm(0, 0.4).cdf).pvalue > 0.001


@pytest.mark.parametrize("simulator", RANDOM_CURVES)
def test_a_random_curve_depends_on_the_seed_alone_and_survives_pickling(simulator):
    data = simulator(50, seed=1)
    assert data.ise(pickle.loads(pickle.dumps(simulator(9, error_sd=0.3, seed=1))).truth) == 0
    assert data.ise(simulator(50, seed=2).truth) > 0.01


def test_example1_matches_values_worked_by_hand():
    np.testing.assert_allclose(
        datasets.example1().truth([0, 1 / 3, 0.5, 2 / 3, 1]), [1, -1, 0, 1 / 9, -1 / 73], atol=1e-12
    )


@pytest.mark.parametrize(("name", "law"), [("uniform", stats.uniform), ("beta", stats.beta(2, 2))])
def test_example1_draws_x_from_the_named_law(name, law):
    assert stats.kstest(datasets.example1(3000, distribution=name).x, law.cdf).pvalue > 0.001


def test_the_mixture_has_the_moments_of_its_two_components():
    x = datasets.example3_2(20_000).x
    np.testing.assert_allclose(x.mean(0), [-0.22, 0.26], atol=0.01)
    np.testing.assert_allclose(np.cov(x.T), [[0.1306, 0.0252], [0.0252, 0.0834]], atol=0.004)


def test_the_grid_of_example3_2_fills_the_two_rectangles():
    area = 1.2 * 1.5 + 1.5 * 1.2 - 0.7 * 0.7
    assert len(datasets.example3_2(1).grid) / 72**2 == pytest.approx(area / 4, abs=0.01)


@pytest.mark.parametrize("beta", [4, 16, 64])
def test_the_series_has_the_squared_exponential_covariance_to_rounding(beta):
    x = np.linspace(-2.5, 2.5, 101)
    features = GaussianProcess(np.random.default_rng(0), beta, 1).features(x)
    kernel = np.exp(-beta * np.subtract.outer(x, x) ** 2)
    np.testing.assert_allclose(features @ features.T, kernel, atol=1e-13)


def test_surfaces_have_that_covariance_over_seeds():
    rng, points = np.random.default_rng(0), np.array([[0, 0], [0.1, 0.2]])
    values = np.array([GaussianProcess(rng, 16, 2)(points) for _ in range(1500)])
    near = np.exp(-16 * 0.05)
    np.testing.assert_allclose(np.cov(values.T), [[1, near], [near, 1]], atol=0.1)


def test_example2_has_no_jump_where_its_halves_meet():
    left, right = datasets.example2().truth([0.5 - 1e-9, 0.5 + 1e-9])
    assert left == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("n", 0),
        ("n", 2.5),
        ("error_sd", -1),
        ("noise_sd", np.nan),
        ("seed", -1),
        ("distribution", "t"),
    ],
)
def test_a_bad_argument_is_named(argument, value):
    with pytest.raises(ValueError, match=f"^{argument} "):
        datasets.example1(**{argument: value})


def test_shapes_that_would_broadcast_are_refused():
    with pytest.raises(ValueError, match="one value for each point"):
        datasets.example1().ise(lambda x: x[:, None])
    with pytest.raises(ValueError, match="one point a row"):
        datasets.example3_1().truth(np.zeros(5))
