"""Each part of `me.fit` recovers a known truth, where ignoring the error does not.

A fit costs seconds, so some tests take a law of the error and a law of y together.
"""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pyro_me as me

pytestmark = pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")

N = 1000
SD = 0.6
GRID = np.linspace(-1.5, 1.5, 61)
more_rows = pytest.mark.parametrize("n", [2 * N])


def wave(x):
    return np.sin(1.5 * x)


def fit(w, y, error, **options):
    return me.fit(w, y, error, progress=False, **options)


def assert_corrects(w, y, error, truth, grid=GRID, **options):
    """The corrected curve has under a third of the squared error of the one that trusts w."""
    corrected = fit(w, y, error, **options)
    options = {
        key: value for key, value in options.items() if key not in ("prior", "steps", "posterior")
    }
    naive = fit(w, y, 0, steps=40, particles=1, prior="student_t", posterior="laplace", **options)
    errors = [np.mean((each.curve(grid) - truth(grid)) ** 2) for each in (corrected, naive)]
    assert errors[0] < errors[1] / 3, errors
    return corrected


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def n():
    return N


@pytest.fixture
def x(rng, n):
    return rng.normal(size=n)


@pytest.fixture
def w(rng, x):
    return rng.normal(x, SD)


@pytest.fixture
def y(rng, x):
    return rng.normal(wave(x), 0.2)


def test_known_and_unknown_noise_with_per_row_errors_and_a_validation_subsample(rng, x):
    sd, y_sd = rng.uniform(0.3, 0.9, N) * (np.arange(N) >= 100), rng.uniform(0.05, 0.3, N)
    w, y = rng.normal(x, sd), rng.normal(wave(x), np.hypot(y_sd, 0.3))
    fitted = assert_corrects(w, y, sd, wave, y_sd=y_sd)
    assert fitted.sigma == pytest.approx(0.3, abs=0.05)
    values = fitted.true_values()
    assert np.array_equal(values.mean[:100], w[:100]) and not values.sd[:100].any()
    scores = ((values.mean - x)[100:] / values.sd[100:]) ** 2
    assert np.median(scores) == pytest.approx(stats.chi2(1).median(), rel=0.3)


@more_rows
def test_heteroscedastic_response(rng, x, w):
    def sigma(x):
        return 0.3 * np.exp(0.6 * x)

    y = rng.normal(wave(x), sigma(x))
    fitted = assert_corrects(w, y, SD, wave, likelihood="heteroscedastic", steps=200)
    at = np.array([-1.0, 0.0, 1.0])
    np.testing.assert_allclose(fitted.sigma_at(at), sigma(at), rtol=0.25)


def test_student_t_response_and_error(rng, x):
    w, y = x + 0.45 * rng.standard_t(4, N), wave(x) + 0.2 * rng.standard_t(3, N)
    assert_corrects(w, y, me.errors.StudentT(0.45, df=4), wave, likelihood="student_t")


def test_censored_response(w, y):
    flags = np.select([y < -0.8, y > 0.9], [-1, 1])
    assert_corrects(w, y.clip(-0.8, 0.9), SD, wave, censored=flags)


def risk(x):
    return special.expit(2 * wave(x))


@more_rows
def test_bernoulli_response(rng, x, w):
    assert_corrects(w, rng.binomial(1, risk(x)), SD, risk, likelihood="bernoulli")


def test_binomial_response_and_laplace_error(rng, x):
    w, trials = rng.laplace(x, SD / 2**0.5), rng.integers(1, 12, N)
    y = rng.binomial(trials, risk(x))
    assert_corrects(w, y, me.errors.Laplace(SD), risk, likelihood="binomial", trials=trials)


def rate(x):
    return 0.01 * np.exp(wave(x))


def test_poisson_response_and_a_law_from_replicates(rng, x):
    readings, exposure = x + 0.8 * rng.normal(size=(3, N)), rng.uniform(100, 1000, N)
    readings[2, ::2] = np.nan
    w, law = me.errors.from_replicates(*readings)
    y = rng.poisson(exposure * rate(x))
    assert_corrects(w, y, law, rate, likelihood="poisson", exposure=exposure)


def test_negative_binomial_response(rng, x, w):
    exposure = rng.uniform(500, 2000, N)
    y = rng.poisson(exposure * rate(x) * rng.gamma(5, 1 / 5, N))
    fitted = assert_corrects(w, y, SD, rate, likelihood="negative_binomial", exposure=exposure)
    assert float(fitted.model.likelihood.dispersion) == pytest.approx(0.2, abs=0.06)


@pytest.mark.parametrize(
    ("law", "noise"),
    [
        (dist.Uniform(-1.0, 1.0), stats.uniform(-1, 2)),
        (dist.Gumbel(0.0, 0.5), stats.gumbel_r(scale=0.5)),
    ],
    ids=["bounded", "skewed_and_biased"],
)
def test_additive_error(rng, x, y, law, noise):
    assert_corrects(x + noise.rvs(N, random_state=rng), y, law, wave)


def test_multiplicative_error(rng, x):
    def curve(dose):
        return np.sin(2 * dose)

    dose = np.exp(0.4 * x)
    w, y = dose * np.exp(0.3 * rng.normal(size=N)), curve(dose) + 0.1 * rng.normal(size=N)
    assert_corrects(w, y, me.errors.LogNormal(0.3), curve, np.linspace(0.5, 1.9, 50))


def test_berkson_error(rng):
    w = rng.uniform(-2, 2, N)
    y = wave(w + SD * rng.normal(size=N)) + 0.2 * rng.normal(size=N)
    assert_corrects(w, y, me.errors.Berkson(SD), wave)


def test_errors_correlated_between_w_and_y(rng, x, w):
    y = x + 0.5 * (-0.8 * (w - x) / SD + 0.6 * rng.normal(size=N)) + 0.1 * rng.normal(size=N)
    options = {"y_sd": 0.5, "function": "linear"}
    fitted = assert_corrects(w, y, me.errors.Correlated(SD, -0.8), lambda x: x, **options)
    assert fitted.derivative(0)[0] == pytest.approx(1, abs=0.08)
    # Taking the two errors as independent leaves the slope at 1 - 0.8 · 0.5 · 0.6.
    assert fit(w, y, SD, **options).derivative(0)[0] < 0.85


def test_multivariate_normal_error_with_a_covariance_for_each_row(rng):
    def surface(x):
        return wave(x[:, 0]) - 0.7 * x[:, 1]

    x = rng.normal(size=(400, 2))
    cov = np.array([[0.36, 0.2], [0.2, 0.3]])
    size = rng.uniform(0.5, 1.3, (len(x), 1))
    w = x + size * rng.multivariate_normal([0, 0], cov, len(x))
    y = surface(x) + 0.2 * rng.normal(size=len(x))
    law = me.errors.MultivariateNormal(size[..., None] ** 2 * cov)
    assert_corrects(w, y, law, surface, rng.uniform(-1.3, 1.3, (200, 2)), steps=20)


def test_three_covariates_of_which_one_is_exact(rng):
    def surface(x):
        return x[:, 0] * x[:, 2] + wave(x[:, 1])

    x, sd = rng.normal(size=(300, 3)), np.array([0.6, 0.6, 0])
    w, y = x + sd * rng.normal(size=x.shape), surface(x) + 0.2 * rng.normal(size=len(x))
    assert_corrects(
        w, y, sd, surface, rng.uniform(-1.3, 1.3, (200, 3)), steps=80, posterior="laplace"
    )


@pytest.mark.parametrize("function", ["linear", "radial"])
def test_slope_and_coefficient_beside_a_correlated_exact_covariate(rng, function):
    x, other, u, e = rng.normal(size=(4, N))
    z, sd = 0.7 * x + np.sqrt(1 - 0.7**2) * other, np.sqrt(1 / 0.67 - 1)
    fitted = me.fit(x + sd * u, x + 0.5 * z + 0.5 * e, sd, z=z, function=function, progress=False)
    assert fitted.derivative(GRID).mean() == pytest.approx(1, abs=0.1)
    assert fitted.coefficients["estimate"].iloc[0] == pytest.approx(0.5, abs=0.1)


@more_rows
def test_curve_and_coefficient_where_z_tells_two_humps_of_x_apart(rng, n):
    x = rng.normal(rng.choice([-1.2, 1.2], n), 0.5)
    z = rng.normal(0.4 * x, 0.85)
    w, y = rng.normal(x, 0.55), rng.normal(wave(x) + 0.5 * z, 0.3)
    fitted = fit(w, y, 0.55, z=z)
    # A prior that z only shifts leaves about 0.04.
    assert np.mean((fitted.curve(GRID, z=0.0) - wave(GRID)) ** 2) < 0.01
    effect = fitted.coefficients.iloc[0]
    assert abs(effect["estimate"] - 0.5) < 3 * effect["se"] < 0.06


def test_exact_covariate_inside_the_network_can_interact(rng, x, w):
    group = rng.choice(["a", "b"], N)
    y = np.where(group == "a", x, -x) + 0.2 * rng.normal(size=N)
    fitted = fit(w, y, SD, z={"group": group}, z_inside=True)
    slopes = [fitted.derivative(GRID, z={"group": each}).mean() for each in "ab"]
    np.testing.assert_allclose(slopes, [1, -1], atol=0.12)
    assert fitted.coefficients.empty


@more_rows
def test_own_module_as_the_function(w, y):
    layers = torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1)
    assert_corrects(w, y, SD, wave, function=torch.nn.Sequential(*layers), steps=300)


@pytest.mark.parametrize(
    "prior", ["adaptive", "mixture", "spline", "gamma", "student_t", dist.Gamma(4.0, 0.2)], ids=str
)
@more_rows
def test_density_is_deconvolved_and_integrates_to_one(rng, prior, n):
    law = stats.gamma(4, scale=5)
    x = law.rvs(n, random_state=rng)
    w, y = rng.normal(x, 7), rng.normal(x / 10, 0.3)
    fitted = fit(w, y, 7, prior=prior, function="linear", steps=100 if prior == "spline" else None)
    grid = np.linspace(-300, 400, 7001)
    density = fitted.density(grid)
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=2e-3)
    gaps = [np.abs(each - law.pdf(grid)).sum() for each in (density, stats.gaussian_kde(w)(grid))]
    assert gaps[0] < gaps[1] or prior == "student_t"  # which cannot be skewed


def test_sea_level_rose_faster_in_the_last_century_and_its_errors_are_overstated(real_data):
    df = me.datasets.sea_level()
    with pytest.warns(me.FitWarning, match="^RSL is less scattered.*y_sd are not overstated"):
        fitted = me.fit(df["Age"], df["RSL"], error=df["AgeError"], y_sd=df["RSLError"])
    assert 0.9 < 1000 * fitted.derivative(np.arange(0, 1801)).mean() < 1.5
    # The stated errors exceed the scatter, so the posterior under them smooths the recent rise.
    assert 1.4 < 1000 * fitted.derivative(np.arange(1900, 1976)).mean() < 4.2
    assert fitted.sigma < df["RSLError"].median() / 4


def test_the_response_reveals_humps_that_the_error_hides(rng):
    x = rng.choice([-1.0, 1.0], 600) + 0.3 * rng.normal(size=600)
    w, y = x + 1.1 * rng.normal(size=600), x + 0.2 * rng.normal(size=600)
    density = fit(w, y, 1.1, function="linear").density([-1, 0, 1])
    assert density[1] < min(density[0], density[2]) / 4
