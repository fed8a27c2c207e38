"""Each kind of study against a maximum-likelihood fit or a closed form of its own."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.stats import norm

import pyro_me as me
from pyro_me.errors import Asymmetric, Misclassified, from_replicates, from_validation

N = 500


def line(w, y, error, **options):
    options = {"prior": me.priors.GaussianMixture(components=1)} | options
    return me.fit(w, y, error, function="linear", progress=False, **options)


def maximum_likelihood(log_likelihood, **start):
    """Each unknown's estimate and standard error, by name."""

    def loss(values):
        return -np.sum(log_likelihood(*values))

    best = optimize.minimize(loss, list(start.values()), method="BFGS").x
    steps = 1e-3 * np.eye(len(best))
    hessian = [
        [
            loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b)
            for a in steps
        ]
        for b in steps
    ]
    se = np.sqrt(np.linalg.inv(np.array(hessian) / 4e-6).diagonal())
    return dict(zip(start, zip(best, se, strict=True), strict=True))


def assert_agrees(table, found, **names):
    """To 0.4 standard errors, and with standard errors within 15%."""
    for own, row in names.items():
        estimate, se = found[own]
        assert table.loc[row, "estimate"] == pytest.approx(estimate, abs=0.4 * se), row
        assert table.loc[row, "se"] == pytest.approx(se, rel=0.15), row


def pair(w, y, mean, var_x, var_u, a, b, sigma):
    """log p(w, y) for a normal x, w = x + u and y = a + b x + noise."""
    gain = var_x / (var_x + var_u)
    given_w = a + b * (mean + gain * (w - mean)), np.sqrt(sigma**2 + b**2 * gain * var_u)
    return norm.logpdf(w, mean, np.sqrt(var_x + var_u)) + norm.logpdf(y, *given_w)


def test_few_replicates_give_the_exact_posteriors_long_tail(monkeypatch):
    monkeypatch.setattr(
        "pyro_me.posterior.approximation.SHAPE_WORK", 7 * N
    )  # as in a very large table
    rng, repeated = np.random.default_rng(0), 25
    x = rng.normal(size=N)
    (first, second), y = rng.normal(x, 0.8, (2, N)), rng.normal(0.5 * x, 0.5)
    second[repeated:] = np.nan
    w, error = from_replicates(first, second, shifts=False)
    table = line(w, y, error).parameters

    # The other rows' covariance and the error's variance have conjugate posteriors. Their draws
    # are weighted by the repeated rows, and by the fit's priors over the conjugate ones.
    count, free = 40_000, N - repeated - 1
    scatter = free * np.cov(w[repeated:], y[repeated:])
    cov = stats.invwishart.rvs(free, scatter, count, random_state=rng)
    var_u = np.nansum((first - second) ** 2 / 2) / rng.chisquare(repeated, count)
    var_x = cov[:, 0, 0] - var_u
    slope = cov[:, 0, 1] / var_x
    noise = cov[:, 1, 1] - slope**2 * var_x
    kept = (var_x > 0) & (noise > 0)
    cov, var_u, var_x, slope, noise = (v[kept] for v in (cov, var_u, var_x, slope, noise))
    known = error.replicate_covariance.item() * y.var() / w.var()
    log_weights = 1.5 * np.log(np.linalg.det(cov)) - 2.5 * np.log(var_x) - 0.05 * w.var() / var_x
    reliability = 1 - var_u / w[repeated:].var()
    log_weights += 3 * np.log(np.logaddexp(0, reliability / (2 / N) ** 0.5))
    log_weights -= np.log(noise * (noise + known)) / 2
    for a, b in zip(w[:repeated] - w.mean(), y[:repeated] - y.mean(), strict=True):
        log_weights += pair(a, b, 0, var_x, var_u / 2, 0, slope, np.sqrt(noise))
    for row, draws in ("x", slope), ("error.sd", np.sqrt(var_u)):
        order = draws.argsort()
        levels = special.softmax(log_weights)[order].cumsum()
        ends = np.interp([0.5, 0.025, 0.975], levels, draws[order])
        found = table.loc[row, ["estimate", "lower", "upper"]]
        assert_allclose(found, ends, atol=0.1 * (ends[2] - ends[1]))


def test_an_internal_validation_study_gives_the_maximum_likelihood_fit():
    rng = np.random.default_rng(1)
    z = rng.normal(size=N)
    x = rng.normal(0.5 * z, 1)
    raw, y = rng.normal(50 + 6 * x + 2 * z, 3), rng.normal(0.5 * x + 0.3 * z, 0.5)
    seen = np.arange(N) < 100

    def log_likelihood(m, g, tau, a, b, c, sd, intercept, slope, effect, sigma):
        mean, rest, w = m + g * z, intercept + effect * z, (raw - a - c * z) / b
        validated = norm.logpdf(x, mean, tau) + norm.logpdf(raw, a + b * x + c * z, sd)
        validated += norm.logpdf(y, rest + slope * x, sigma)
        others = pair(w, y, mean, tau**2, (sd / b) ** 2, rest, slope, sigma) - np.log(b)
        return np.where(seen, validated, others)

    start = {"m": 0, "g": 0.5, "tau": 1, "a": 50, "b": 6, "c": 2, "sd": 3}
    found = maximum_likelihood(log_likelihood, **start, i=0, slope=0.5, effect=0.3, sigma=0.5)
    w, error = from_validation(raw, np.where(seen, x, np.nan))
    fit = line(w, y, error, z={"age": z})
    rows = {"a": "error.intercept", "b": "error.slope", "c": "error.effect[age]", "sd": "error.sd"}
    assert_agrees(fit.parameters, found, slope="x", effect="age", **rows)

    # A new row is given as the instrument read it.
    m, g, tau, a, b, c, sd, intercept, slope, effect, _ = (each[0] for each in found.values())
    new, gain = np.array([44.0, 60.0]), tau**2 / (tau**2 + (sd / b) ** 2)
    expected = intercept + effect + slope * (m + g + gain * ((new - a - c) / b - m - g))
    assert_allclose(fit.predict(new, z={"age": 1.0}), expected, atol=0.02)
    assert_allclose(fit.true_values().mean[seen], x[seen])


def test_an_external_study_is_learned_in_a_model_of_your_own(tmp_path):
    rng = np.random.default_rng(2)
    x, other = rng.normal(size=N), rng.uniform(-3, 3, 60)
    raw, theirs, y = rng.normal(1 - 2 * x, 1), rng.normal(1 - 2 * other, 1), rng.normal(x, 0.5)
    raw[y > 1.2] = np.nan
    read = ~np.isnan(raw)

    def log_likelihood(a, b, sd, slope):
        both = pair((raw[read] - a) / b, y[read], 0, 1, (sd / b) ** 2, 0, slope, 0.5) - np.log(-b)
        alone = norm.logpdf(y[~read], 0, np.hypot(slope, 0.5))
        return both.sum() + alone.sum() + norm.logpdf(theirs, a + b * other, sd).sum()

    def model(w, y, error):
        slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=error, missing="model")
            pyro.sample("y", dist.Normal(slope * x, 0.5), obs=y)

    w, error = from_validation(raw, external=(theirs, other))
    result = me.train(model, {"w": w, "y": y, "error": error}, progress=False)
    found = maximum_likelihood(log_likelihood, a=1, b=-2, sd=1, slope=1)
    rows = {"a": "error.intercept", "b": "error.slope", "sd": "error.sd"}
    assert_agrees(result.parameters, found, slope="slope", **rows)
    result.save(tmp_path / "result")
    again = me.load(tmp_path / "result", model=model)
    assert_allclose(again.parameters, result.parameters, atol=1e-5)


@pytest.mark.filterwarnings("ignore:::rdata")
def test_visceral_fat_has_mecors_effect(real_data):
    vat = me.datasets.visceral_fat()
    w, error = from_validation(vat["wc"], vat["vat"])
    found = line(w, vat["ir_ln"], error, z=vat[["sex", "age", "tbf"]], prior=None).parameters
    assert found.loc["wc", "estimate"] == pytest.approx(0.208, abs=0.034)
    assert found.loc["wc", "se"] < 1.1 * 0.034


def test_readings_missing_given_y_give_the_maximum_likelihood_fit():
    rng = np.random.default_rng(3)
    x = rng.normal(size=N)
    w, y = rng.normal(x, 0.5), rng.normal(x, 0.7)
    absent = y > 0.6

    def log_likelihood(mean, tau, a, b, sigma):
        alone = norm.logpdf(y, a + b * mean, np.hypot(b * tau, sigma))
        return np.where(absent, alone, pair(w, y, mean, tau**2, 0.25, a, b, sigma))

    found = maximum_likelihood(log_likelihood, mean=0, tau=1, a=0, b=1, sigma=0.7)
    fit = line(np.where(absent, np.nan, w), y, np.where(absent, np.nan, 0.5), missing="model")
    assert_agrees(fit.parameters, found, a="intercept", b="x", sigma="sigma")
    assert fit.dropped == 0 and fit.true_values().mean.shape == (N,)
    assert fit.predict([np.nan], 0.5) == pytest.approx(y.mean(), abs=0.02)


def test_a_limit_needs_no_error_bar_and_is_never_dropped():
    rng = np.random.default_rng(4)
    x = rng.normal(size=300)
    w, y = rng.normal(x, 0.3), rng.normal(x, 0.6)
    limit = y < 0

    def log_likelihood(mean, tau, a, b, sigma):
        gain = tau**2 / (tau**2 + 0.09)
        centre, variance = a + b * (mean + gain * (w - mean)), sigma**2 + b**2 * gain * 0.09
        below = norm.logpdf(w, mean, np.hypot(tau, 0.3)) + norm.logcdf(0, centre, variance**0.5)
        return np.where(limit, below, pair(w, y, mean, tau**2, 0.09, a, b, np.hypot(sigma, 0.2)))

    known = {"y_sd": np.where(limit, np.nan, 0.2), "censored": np.where(limit, "left", "none")}
    fit = line(w, np.maximum(y, 0), 0.3, missing="drop", **known)
    found = maximum_likelihood(log_likelihood, mean=0, tau=1, a=0, b=1, sigma=0.6)
    assert fit.dropped == 0
    assert_agrees(fit.parameters, found, a="intercept", b="x")


def test_the_law_of_x_follows_error_bars_that_tell_of_it():
    rng = np.random.default_rng(5)
    faint = rng.random(800) < 0.4
    x, sd = rng.normal(np.where(faint, -1, 1), np.where(faint, 1.2, 0.5)), np.where(faint, 1, 0.4)
    w, y = rng.normal(x, sd), rng.normal(x, 0.5)

    def log_likelihood(low, high, wide, narrow, a, b, sigma):
        mean, tau = np.where(faint, low, high), np.where(faint, wide, narrow)
        return pair(w, y, mean, tau**2, sd**2, a, b, sigma)

    found = maximum_likelihood(log_likelihood, m0=-1, m1=1, t0=1.2, t1=0.5, a=0, b=1, sigma=0.5)
    fit = line(w, y, sd, prior=None)
    assert_agrees(fit.parameters, found, a="intercept", b="x", sigma="sigma")
    low, high, wide, narrow, a, b, _ = (each[0] for each in found.values())
    means, taus, bars = np.array([[low, high], [wide, narrow], [1.0, 0.4]])
    given_w = means * bars**2 / (taus**2 + bars**2)
    assert_allclose(fit.predict([0.0, 0.0], bars), a + b * given_w, atol=0.06)
    at = np.linspace(-3, 2, 11)
    mixture = norm.pdf(at[:, None], means, taus) @ [faint.mean(), 1 - faint.mean()]
    assert_allclose(fit.density(at), mixture, atol=0.05)


def test_who_was_validated_does_not_enter_the_law_of_x():
    rng = np.random.default_rng(6)
    a, b = rng.normal(size=(2, N))
    y, sd = rng.normal(0.5 * a + 0.3 * b, 0.5), 0.4 * np.exp(b / 2 + rng.normal(0, 0.2, N))
    w, error = from_validation(rng.normal(a, 0.5), np.where(y > 0.7, a, np.nan))
    w, error = {"a": w, "b": rng.normal(b, sd)}, {"a": error, "b": sd}
    fit = line(w, y, error, prior=None, posterior="laplace")
    table = fit.parameters.loc[["intercept", "a", "b"]]
    assert isinstance(fit.model.prior, me.priors.GivenErrorSize)
    assert (abs(table.estimate - [0, 0.5, 0.3]) < 3 * table.se).all() and table.se.max() < 0.06


def test_asymmetric_bars_give_the_fit_by_quadrature():
    rng, n = np.random.default_rng(6), 200
    x, grid = rng.normal(size=n), np.linspace(-5, 5, 151)[:, None]

    def read(truth, minus, plus):
        above = rng.random(n) < plus / (minus + plus)
        return truth - np.abs(rng.normal(size=n)) * np.where(above, plus, -minus)

    w, y = read(x, 0.3, 0.9), read(rng.normal(x, 0.4), 0.7, 0.2)
    of_w = np.exp(-(((grid - w) / np.where(grid > w, 0.9, 0.3)) ** 2) / 2)
    gaps = np.linspace(-9, 9, 901)  # the true y, less the reading
    bars = np.exp(-((gaps / np.where(gaps > 0, 0.2, 0.7)) ** 2) / 2)

    def log_likelihood(mean, tau, a, b, sigma):
        blurred = np.convolve(bars, norm.pdf(gaps, 0, sigma), "same")
        of_y = np.interp(a + b * grid - y, gaps, blurred)
        return np.log((norm.pdf(grid, mean, tau) * of_w * of_y).sum(0))

    found = maximum_likelihood(log_likelihood, mean=0, tau=1, a=0, b=1, sigma=0.4)
    fit = line(w, y, Asymmetric(0.3, 0.9), y_sd=Asymmetric(np.full(n, 0.7), 0.2))
    assert_agrees(fit.parameters, found, a="intercept", b="x")


def recorded(rng, exposed):
    return np.where(exposed, rng.random(len(exposed)) < 0.8, rng.random(len(exposed)) > 0.9)


def test_a_misclassified_exposure_gives_the_matrix_methods_odds_ratio():
    rng = np.random.default_rng(7)
    exposed = rng.random(1500) < 0.4
    w, ill = recorded(rng, exposed), rng.logistic(exposed - 0.5) > 0
    seen, sizes = np.array([w[~ill].mean(), w[ill].mean()]), np.bincount(ill)
    shares = (seen - 0.1) / 0.7
    se = np.sqrt((seen * (1 - seen) / sizes / (0.7 * shares * (1 - shares)) ** 2).sum())
    fit = line(w, ill, Misclassified(0.8, 0.9), likelihood="bernoulli", prior=None)
    assert_agrees(fit.parameters, {"b": (np.diff(special.logit(shares))[0], se)}, b="x")

    # The sum over the two states has no Monte Carlo error.
    share, risk = fit.density([0, 1]), fit.curve([0, 1])
    joint = share * np.where(w[:, None], [0.1, 0.8], [0.9, 0.2])
    assert_allclose(fit.predict(w), joint @ risk / joint.sum(1), atol=1e-5)
    joint *= np.where(ill[:, None], risk, 1 - risk)
    assert_allclose(fit.true_values().mean, joint[:, 1] / joint.sum(1), atol=1e-5)
    ignoring = fit.summary(naive=True).tables["Parameters"].loc["x", "uncorrected"]
    assert ignoring == pytest.approx(np.diff(special.logit(seen))[0], abs=0.03)


def test_an_uncertain_sensitivity_beside_a_continuous_column_gives_the_penalised_fit():
    rng = np.random.default_rng(8)
    x = rng.normal(size=N)
    exposed = rng.logistic(x - 0.5) > 0
    record, w, y = recorded(rng, exposed), rng.normal(x, 0.5), rng.normal(0.5 * x + exposed, 0.6)
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)

    def log_likelihood(mean, tau, g0, g1, a, effect, slope, sigma, sensitivity):
        gain, total = tau**2 / (tau**2 + 0.25), 0
        at = mean + gain * (w - mean) + np.sqrt(gain) * 0.5 * nodes[:, None]
        for state, yes in (0, 0.1), (1, sensitivity):
            share = special.expit((2 * state - 1) * (g0 + g1 * at))
            of_y = norm.pdf(y, a + effect * state + slope * at, sigma)
            total += weights @ (share * of_y) * np.where(record, yes, 1 - yes)
        of_w = norm.logpdf(w, mean, np.hypot(tau, 0.5))
        return (np.log(total) + of_w).sum() + stats.beta.logpdf(sensitivity, 80, 20)

    start = {"mean": 0, "tau": 1, "g0": -0.5, "g1": 1, "a": 0, "effect": 1, "slope": 0.5}
    with np.errstate(invalid="ignore"):
        found = maximum_likelihood(log_likelihood, **start, sigma=0.6, rate=0.8)
    error = {"smokes": Misclassified(dist.Beta(80.0, 20.0), 0.9), "bp": 0.5}
    table = line({"bp": w, "smokes": record}, y, error).parameters
    assert_agrees(table, found, effect="smokes", slope="bp", rate="error.sensitivity[smokes]")
