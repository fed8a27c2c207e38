import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize, stats

import pyro_me as me
from pyro_me.core.tensors import over_draws

rng = np.random.default_rng(0)
X = rng.uniform(0.1, 10, 60)
W, Y = rng.normal(X, 0.3), rng.normal(2 * X**1.5, 1)


def fit(w, y, error, curve, **options):
    return me.fit(w, y, error, function=curve, progress=False, **options)


def power(x, a, b):
    return a * x**b


POWER = me.Parametric(power, a=1, b=dist.Uniform(0.0, 4.0))


@pytest.fixture(scope="module")
def power_law():
    assert W.min() < 0.3  # so that some particles are negative, where the curve is NaN
    return fit(W, Y, 0.3, POWER)


def test_with_no_error_a_dose_response_curve_agrees_with_curve_fit():
    def hill(x, top, half, sigma):
        return top * x**sigma / (half**sigma + x**sigma)

    rng = np.random.default_rng(1)
    dose, batch = np.repeat([0, 1, 2, 4, 8, 16, 32, 64.0], 12), np.tile([0.0, 1.0], 48)
    y = rng.normal(hill(dose, 44_000, 9, 0.9) + 3000 * batch, 800)
    expected, covariance = optimize.curve_fit(
        lambda x, *p: hill(x, *p[:3]) + p[3] * batch, dose, y, [4e4, 9, 1, 0]
    )
    curve = me.Parametric(hill, top=1, half=dist.LogNormal(0.0, 3.0), sigma=1)
    found = fit(dose, y, 0.0, curve, z={"batch": batch})
    table, se = found.parameters, np.sqrt(covariance.diagonal())
    assert list(table.index) == ["top", "half", "curve.sigma", "batch", "sigma"]
    assert (abs(table.estimate[:4] - expected) < 0.25 * se).all()
    np.testing.assert_allclose(table.se[:4], se, rtol=0.12)
    assert found.curve([0.0], z={"batch": 0}) == pytest.approx(0, abs=0.1)
    assert found.diagnostics().problems == ()


def test_with_a_large_error_it_is_unbiased_where_orthogonal_regression_is_not():
    rng = np.random.default_rng(2)
    x = rng.normal(0, 1, 1000)
    w, y = rng.normal(x, 0.6), rng.normal(1 + 0.7 * x**2, 0.5)
    grid = np.linspace(-5, 5, 401)[:, None]

    def distances(point):  # each row's x is wherever the curve is nearest
        squares = ((w - grid) / 0.6) ** 2 + ((y - point[0] - point[1] * grid**2) / 0.5) ** 2
        return squares.min(0).sum()

    odr = optimize.minimize(distances, [1, 0.7], method="Nelder-Mead", tol=2e-3).x
    curve = me.Parametric(lambda x, a, b: a + b * x**2, a=2.0, b=0.1)
    table = fit(w, y, 0.6, curve, y_sd=0.5, sigma=0).parameters[:2]
    assert (abs(table.estimate - [1, 0.7]) < 2.5 * table.se).all()
    assert (abs(odr - [1, 0.7]) > 4 * table.se).any()


def test_two_columns_and_a_count_agree_with_a_poisson_regression():
    rng = np.random.default_rng(3)
    x, time = rng.uniform(1, 5, (200, 2)), rng.uniform(1, 3, 200)
    y = rng.poisson(time * 3 * x[:, 0] ** 0.8 * np.exp(-0.3 * x[:, 1]))

    def loss(p):
        return -stats.poisson.logpmf(
            y, time * p[0] * x[:, 0] ** p[1] * np.exp(p[2] * x[:, 1])
        ).sum()

    expected = optimize.minimize(loss, [3, 0.8, -0.3], method="Nelder-Mead").x
    curve = me.Parametric(lambda x, a, b, c: (a * x[0] ** b).log() + c * x[1], a=1, b=0, c=0)
    table = fit(x, y, 0.0, curve, likelihood="poisson", exposure=time).parameters
    assert (abs(table.estimate - expected) < 0.3 * table.se).all()


def test_a_broken_line_finds_its_break():
    rng, t = np.random.default_rng(4), np.linspace(1000, 2000, 80)
    level = rng.normal(4e-4 * t + 3e-3 * np.maximum(t - 1850, 0), 0.02)

    def broken(t, start, rate, change, year):
        return start + rate * t + change * (t - year).relu()

    curve = me.Parametric(broken, start=0, rate=0, change=0, year=dist.Uniform(1100.0, 1980.0))
    table = fit(rng.normal(t, 10), level, 10, curve).parameters[:4]
    assert (abs(table.estimate - [0, 4e-4, 3e-3, 1850]) < 3 * table.se).all()
    assert table.se["year"] < 15


def test_a_power_law_works_though_it_is_nan_below_zero(power_law):
    table = power_law.parameters
    assert (abs(table.estimate - [2, 1.5, 1]) < 2.5 * table.se).all()
    a, b = table.estimate[["a", "b"]]
    assert power_law.curve([0, 4]) == pytest.approx([0, a * 4**b])
    assert power_law.derivative([4]) == pytest.approx(a * b * 4 ** (b - 1))
    x = np.linspace(0, 2, 2001)
    weights = stats.norm.pdf(x, 0.1, 0.3)
    expected = np.average(a * x**b, weights=weights)
    assert power_law.predict([0.1], prior="flat") == pytest.approx(expected, rel=0.03)
    assert power_law.converged and power_law.diagnostics().problems == ()


def test_a_row_may_be_measured_below_zero_but_is_then_no_part_of_the_naive_fit():
    w, y = np.append(W, -0.9), np.append(Y, 0.0)
    found = fit(w, y, 0.3, me.Parametric(power, a=1, b=2))
    assert 0 < found.true_values().mean[-1] < 0.3 and found.diagnostics().recovered == 0
    with pytest.warns(me.FitWarning, match="leaves out 1 of 61 rows"):
        naive = found.sensitivity([0], progress=False).fits[0].curve([1.0])
    expected, covariance = optimize.curve_fit(power, W, Y)
    assert naive == pytest.approx(expected[0], abs=0.3 * covariance[0, 0] ** 0.5)


def test_its_contrast_plot_and_export_read_the_named_draws(power_law):
    drawn = power_law.draws()
    expected = np.quantile(drawn["a"] * (3 ** drawn["b"] - 1), [0.025, 0.975])
    assert np.ravel(power_law.contrast([3], 1)[1:]) == pytest.approx(expected, rel=1e-5)
    x, y = power_law.plot(naive=False).lines[0].get_data()
    np.testing.assert_allclose(y, power(x, *power_law.parameters.estimate[:2]), rtol=1e-5)
    exported = power_law.to_arviz(draws=30, grid=[2.0]).posterior
    curve = exported["curve"].values[..., 0]
    np.testing.assert_allclose(curve, power(2, exported["a"], exported["b"]), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:2 replicates")
def test_its_bootstrap_gives_the_same_table(power_law):
    replicates, table = power_law.bootstrap(2, progress=False), power_law.parameters
    assert replicates.parameters.estimate.equals(table.estimate)
    for name, values in replicates.draws().items():
        assert 0 < abs(values - table.estimate[name]).max() < 4 * table.se[name]


def test_it_is_loaded_with_the_same_curve_and_no_other(power_law, tmp_path):
    power_law.save(path := tmp_path / "fit")
    again = me.load(path, function=me.Parametric(power, b=dist.Uniform(0.0, 4.0), a=7))
    np.testing.assert_allclose(again.parameters, power_law.parameters, rtol=1e-4)
    with pytest.raises(ValueError, match=r"me.load\(path, function=...\)"):
        me.load(path)
    others = (
        me.Parametric(lambda x, a, b: a + x**b, a=1, b=dist.Uniform(0.0, 4.0)),
        me.Parametric(power, a=1, b=dist.LogNormal(0.0, 1.0)),
        me.Parametric(lambda x, k: k * x, k=1),
    )
    for other in others:
        with pytest.raises(ValueError, match="does not fit the Parametric"):
            me.load(path, function=other)


def test_its_penalty_is_minus_the_log_prior_with_the_jacobian_and_can_be_batched():
    curve = me.Parametric(power, a=dist.Gamma(3.0, 2.0), b=dist.Uniform(1.0, 4.0))
    deviations = torch.tensor([[0.0, 0.0], [1.0, -0.5], [-2.0, 1.5]])
    call = lambda: torch.stack([*curve.reported().values(), curve.penalty().double()])  # noqa: E731
    a, b, penalty = over_draws(curve, deviations, call).numpy().T
    expected = stats.gamma.logpdf(a, 3, scale=0.5) + np.log(a * (b - 1) * (4 - b) / 9)
    np.testing.assert_allclose(-penalty, expected, rtol=1e-5)
    x = torch.tensor([[-1.0], [2.0]])
    values = torch.func.vmap(lambda v: torch.func.functional_call(curve, {"free": v}, (x,)))
    np.testing.assert_allclose(values(deviations)[:, 1, 0], a * 2**b, rtol=1e-5)
    torch.func.vmap(lambda v: curve.log_prior(v))(deviations.double())


def test_in_an_own_model_its_names_join_the_sites_and_params():
    curve = me.Parametric(lambda x, slope: slope * x, slope=1.0)

    def model(w, y):
        level = pyro.param("level", torch.tensor(0.0))
        sd = pyro.sample("sd", dist.LogNormal(0.0, 2.0))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=dist.Normal(5.0, 3.0), error=0.01)
            pyro.sample("y", dist.Normal(level + curve(x[..., None])[..., 0], sd), obs=y)

    result, exact = me.train(model, {"w": X, "y": Y}, progress=False), stats.linregress(X, Y)
    table = result.parameters
    assert list(table.index) == list(result.draws(2)) == ["sd", "level", "slope"]
    assert (abs(table.estimate[1:] - [exact.intercept, exact.slope]) < 0.25 * table.se[1:]).all()
    np.testing.assert_allclose(table.se[1:], [exact.intercept_stderr, exact.stderr], rtol=0.1)
    found = np.ravel(result.contrast(curve, [5.0], 3.0))
    expected = 2 * table.loc["slope", ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(found, expected, atol=0.4 * exact.stderr)
    assert next(iter(result.summary().tables)) == "Parameters"
    assert {"sd", "level", "slope"} <= set(result.to_arviz(draws=5).posterior)


class Root(torch.nn.Module):
    def forward(self, x):
        return x.sqrt()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, a: a * np.exp(x), "calls NumPy"),
        (lambda x, a: np.sqrt(a) * x, "calls NumPy"),
        (lambda x, a: math.exp(a) * x, "into a Python number"),
        (lambda x, a: x if a > 0 else -x, "torch.where"),
        (lambda x, a: a * (x - 5).log(), r"gives NaN or infinity around x = .* with a=1"),
        (lambda x, a: a * x[:, 0], r"failed .* shape \(points,\)"),
        (lambda x, a: a * x[0], "one value for each point"),
        (lambda x, a: a * (x - x.mean()), "depends on the other points"),
        (lambda x, a: (x > a) * x, "no gradient by a"),
        (lambda x, a: torch.where(x > 5, a * (x - 5).sqrt(), 0), "gradient .* by a is NaN"),
    ],
)
def test_a_function_that_cannot_work_is_told_why(function, message):
    with pytest.raises(ValueError, match=message):
        fit(W, Y, 0.3, me.Parametric(function, a=1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fit(W, Y, 0.3, power), "bare function.*me.Parametric"),
        (lambda: fit(W, Y, 0.3, Root()), "standardised inputs.*me.Parametric"),
        (lambda: fit(W[:2], Y[:2], 0.3, POWER), "needs at least 3"),
        (lambda: me.Parametric(power, a=1), "missing a required argument: 'b'"),
        (lambda: me.Parametric(power, a=1, b=1, c=1), "unexpected keyword argument 'c'"),
        (lambda: me.Parametric(power, a=1, b=(0, 4)), "For bounds, use dist.Uniform"),
        (lambda: me.Parametric(power, a=1, b=math.nan), "finite"),
        (lambda: me.Parametric(power, a=1, b=dist.Poisson(2.0)), "b's prior must have a density"),
        (lambda: me.Parametric(power, a=1, b=dist.Normal(torch.zeros(2), 1)), "one number"),
    ],
)
def test_bad_arguments_are_refused_with_the_remedy(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
