from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pyro_me as me

pytestmark = [
    pytest.mark.filterwarnings("ignore:Training had not converged"),
    pytest.mark.usefixtures("unchecked"),
]

N, FRESH = 500, 700
X, U, NOISE = np.random.default_rng(0).normal(size=(3, N + FRESH))
W, Y = X + 0.6 * U, 10 + 3 * X + NOISE


def line(w, y, error, **options):
    if not isinstance(error, me.errors.Berkson):
        options["prior"] = me.priors.GaussianMixture(components=1)
    return me.fit(w, y, error, **{"function": "linear", "steps": 40, "progress": False} | options)


@pytest.fixture(scope="module")
def fit():
    return line(W[:60], Y[:60], 0.6, steps=80)


def test_a_line_with_normal_x_has_the_interval_of_regressing_y_on_w(fit):
    # y given w is then an ordinary regression, whose fitted mean has the variance σ² · leverage.
    w = np.array([-3.0, 0.0, 1.0])
    x = np.linspace(-8, 8, 2001)
    density = fit.density(x) * stats.norm.pdf(w[:, None], x, 0.6)
    density /= density.sum(1, keepdims=True)
    spread = density @ x**2 - (density @ x) ** 2
    variance = fit.sigma**2 + fit.derivative(0.0) ** 2 * spread
    leverage = (1 + (w - W[:60].mean()) ** 2 / W[:60].var()) / 60
    lower, upper = fit.prediction_interval(w, level=0.9)
    assert (lower + upper) / 2 == pytest.approx(fit.curve(density @ x), abs=0.08)  # it is skewed
    # The leverage is worth 6% at the first point, and Laplace estimates it by simulation.
    assert (upper - lower) / 2 == pytest.approx(
        1.645 * np.sqrt(variance * (1 + leverage)), rel=0.02
    )


def test_an_exact_w_has_the_noise_and_the_band_of_the_curve(fit):
    x = np.array([-2.5, 0.0])
    upper, drawn = fit.prediction_interval(x, error=0.0, y_sd=[0.0, 2.0]).upper, fit.draws()
    curves = drawn["intercept"][:, None] + drawn["x"][:, None] * x
    above = stats.norm.sf(upper, curves, np.hypot.outer(drawn["sigma"], [0, 2])).mean(0)
    assert above == pytest.approx(0.025, abs=0.006)


def test_eight_exact_rows_give_the_t_interval():
    x = np.arange(8.0)
    y = np.random.default_rng(0).normal(x, 0.3)
    lower, upper = line(x, y, 0.0).prediction_interval([x.mean()])
    sd = (y - np.polyval(np.polyfit(x, y, 1), x)).std(ddof=2) * (9 / 8) ** 0.5
    assert (upper - lower).item() / 2 == pytest.approx(stats.t.ppf(0.975, 6) * sd, rel=0.05)


def test_a_rows_interval_depends_on_that_row_alone(fit):
    together = fit.prediction_interval(np.linspace(-2, 2, 600))
    assert np.array(together)[:, -1:] == pytest.approx(
        np.array(fit.prediction_interval(2)), rel=1e-5
    )
    assert fit.prediction_interval([]).lower.shape == (0,)


def test_a_restart_that_disagrees_widens_the_interval(fit):
    restart = deepcopy(fit.model)
    restart.offset += 1
    both = me.Fit(replace(fit._state, restarts=[restart]))
    one, two = (np.ptp(each.prediction_interval(0.0)) / 3.92 for each in (fit, both))
    assert two == pytest.approx(np.hypot(one, Y[:60].std() / 2**0.5), rel=0.03)


def draws(seed):
    return np.random.default_rng(seed)


SIZE = draws(1).integers(30, 60, N + FRESH)
CASES = {
    "curve": (np.sin(2 * X) + 0.2 * NOISE, 0.6, {"function": "gaussian_process"}, {}),
    "berkson": (W + 0.4 * NOISE, me.errors.Berkson(0.6), {}, {}),
    "correlated": (X + 0.8 * U + 0.6 * NOISE, me.errors.Correlated(0.6, 0.8), {}, {"y_sd": 1.0}),
    "student_t": (X + draws(2).standard_t(4, len(X)), 0.6, {"likelihood": "student_t"}, {}),
    "binomial": (
        draws(3).binomial(SIZE, special.expit(X)),
        0.6,
        {"likelihood": "binomial"},
        {"trials": SIZE},
    ),
    "poisson": (
        draws(4).poisson(SIZE * np.exp(X / 2)),
        0.6,
        {"likelihood": "poisson"},
        {"exposure": SIZE},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_intervals_cover_fresh_rows(case):
    y, error, options, known = CASES[case]
    w = X if case == "berkson" else W
    old, new = (
        {name: np.broadcast_to(value, len(y))[rows] for name, value in known.items()}
        for rows in (slice(N), slice(N, None))
    )
    fit = line(w[:N], y[:N], error, posterior="laplace", **options, **old)
    lower, upper = fit.prediction_interval(w[N:], level=0.8, **new)
    assert np.mean((lower <= y[N:]) & (y[N:] <= upper)) == pytest.approx(0.8, abs=0.05)


def test_a_binary_interval_is_the_outcomes_that_are_plausible():
    y = X[:N] + 0.3 * NOISE[:N] > 0
    fit = line(W[:N], y, 0.6, likelihood="bernoulli", posterior="laplace")
    lower, upper = fit.prediction_interval([-3.0, 0.0, 3.0])
    assert (lower.tolist(), upper.tolist()) == ([0, 0, 1], [0, 1, 1])


def test_the_interval_is_that_of_y_before_censoring():
    fit = line(
        W[:N],
        Y[:N].clip(8),
        0.6,
        censored=-1.0 * (Y[:N] < 8),
        posterior="laplace",
        likelihood="censored",
    )
    assert fit.prediction_interval(-1.0).lower < 5


def test_what_the_fit_needed_of_its_rows_is_needed_of_new_ones():
    fit = line(W[:50], Y[:50], 0.6, y_sd=0.5, steps=1)
    with pytest.raises(ValueError, match="y_sd is needed"):
        fit.prediction_interval(0.0)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"level": 95}, "give 0.95"),
        ({"y_sd": -1}, "y_sd cannot be negative"),
        ({"y_sd": [1, np.nan]}, "y_sd has missing"),
        ({"y_sd": [1, 1, 1]}, "y_sd has 3 rows"),
        ({"y_sd": np.ones((2, 2))}, "y_sd has shape"),
        ({"y_sd": pd.Series([1, 2], index=[1, 0])}, "indexes"),
        ({"ysd": 1}, "Did you mean 'y_sd'"),
        ({"trials": 3}, "takes no trials"),
        ({"censored": 0}, "before any censoring"),
        ({"error": me.errors.Correlated(0.5, 0.5)}, "y_sd is needed"),
    ],
)
def test_bad_input_is_refused_by_name(fit, bad, message):
    with pytest.raises(ValueError, match=message):
        fit.prediction_interval(pd.Series([0.0, 1.0]), **bad)
