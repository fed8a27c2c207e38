import numpy as np
import pytest
from scipy import integrate, special, stats

from pyro_me import baselines, datasets, errors

DATA = datasets.example1(500)
POINTS = np.linspace(0.1, 0.9, 9)


def weighted_polynomial(kernel, degree):
    """The local polynomial at each of POINTS, straight from its definition."""
    values = []
    for point in POINTS:
        design = np.vander(DATA.w - point, degree + 1, increasing=True)
        weighted = design.T * kernel(DATA.w - point)
        values.append(np.linalg.solve(weighted @ design, weighted @ DATA.y)[0])
    return values


def band_limited(power, bandwidth):
    """The inverse transform of (1 - t²)^power is a Bessel function, up to a constant."""
    return lambda u: special.spherical_jn(power, abs(u) / bandwidth) / abs(u) ** power


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_local_polynomial_is_weighted_least_squares(degree):
    fit = baselines.local_polynomial(DATA.w, DATA.y, degree=degree, bandwidth=0.06)
    expected = weighted_polynomial(stats.norm(0, 0.06).pdf, degree)
    np.testing.assert_allclose(fit.curve(POINTS), expected, atol=2e-3)


@pytest.mark.parametrize(
    ("method", "power", "degree"),
    [(baselines.deconvolution, 3, 0), (baselines.local_polynomial_deconvolution, 8, 1)],
)
def test_without_error_deconvolution_is_its_error_free_twin(method, power, degree):
    expected = weighted_polynomial(band_limited(power, 0.02), degree)
    fit = method(DATA.w, DATA.y, 0, bandwidth=0.02)
    np.testing.assert_allclose(fit.curve(POINTS), expected, atol=2e-3)


@pytest.mark.parametrize(
    ("law", "characteristic"),
    [
        (errors.Normal(0.1), lambda t: np.exp(-0.005 * t**2)),
        (errors.Laplace(0.1), lambda t: 1 / (1 + 0.005 * t**2)),
    ],
)
def test_deconvolution_matches_fan_and_truongs_integral(law, characteristic):
    u = np.subtract.outer(POINTS, DATA.w) / 0.04
    weights, _ = integrate.quad_vec(
        lambda t: np.cos(t * u) * (1 - t**2) ** 3 / characteristic(t / 0.04), 0, 1
    )
    fit = baselines.deconvolution(DATA.w, DATA.y, law, bandwidth=0.04)
    np.testing.assert_allclose(fit.curve(POINTS), weights @ DATA.y / weights.sum(1), atol=3e-3)


@pytest.mark.parametrize(
    ("law", "noise"),
    [
        (errors.Normal(0.5), stats.norm(0, 0.5)),
        (errors.Laplace(0.5), stats.laplace(0, 0.5 / 2**0.5)),
    ],
)
def test_local_linear_deconvolution_has_no_attenuation_on_a_line(law, noise):
    rng = np.random.default_rng(0)
    x = rng.normal(size=30_000)
    fit = baselines.local_polynomial_deconvolution(
        x + noise.rvs(len(x), rng), x, law, bandwidth=0.2
    )
    np.testing.assert_allclose(fit.curve([-1, 1]), [-1, 1], atol=0.02)  # ignoring it gives 0.8


def test_cross_validation_smooths_noise_more_than_a_wave():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(size=300), rng.normal(0, 0.2, 300)
    wave, flat = (baselines.local_polynomial(x, y) for y in (np.sin(20 * x) + noise, noise))
    assert flat.settings["bandwidth"] > 4 * wave.settings["bandwidth"]
    np.testing.assert_allclose(wave.curve(POINTS), np.sin(20 * POINTS), atol=0.2)


def test_a_gap_in_the_data_is_bridged():
    x = np.r_[np.linspace(0, 1, 50), np.linspace(9, 10, 50)]
    curve = baselines.local_polynomial(x, x > 5.0, degree=0, bandwidth=0.05).curve([3, 5, 7])
    np.testing.assert_allclose(curve, [0.25, 0.5, 0.75], atol=0.03)
