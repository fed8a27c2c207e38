"""Fits at the edge of what floating point and a start allow, against least squares."""

import re

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.optimize import curve_fit

import pyro_me as me

pytestmark = pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")
QUIET = {"posterior": "laplace", "progress": False}
exp = torch.exp
NIST = {
    "Bennett5": lambda x, b1, b2, b3: b1 * (b2 + x) ** (-1 / b3),
    "BoxBOD": lambda x, b1, b2: b1 * (1 - exp(-b2 * x)),
    "Lanczos3": lambda x, b1, b2, b3, b4, b5, b6: (
        b1 * exp(-b2 * x) + b3 * exp(-b4 * x) + b5 * exp(-b6 * x)
    ),
    "MGH10": lambda x, b1, b2, b3: b1 * exp(b2 / (x + b3)),
    "MGH17": lambda x, b1, b2, b3, b4, b5: b1 + b2 * exp(-x * b4) + b3 * exp(-x * b5),
    "Misra1a": lambda x, b1, b2: b1 * (1 - exp(-b2 * x)),
    "Rat43": lambda x, b1, b2, b3, b4: b1 / (1 + exp(b2 - b3 * x)) ** (1 / b4),
    "Thurber": lambda x, b1, b2, b3, b4, b5, b6, b7: (
        (b1 + b2 * x + b3 * x**2 + b4 * x**3) / (1 + b5 * x + b6 * x**2 + b7 * x**3)
    ),
}


def certified(folder, name):
    """x, y, and for each parameter two starts, the certified value and its sd."""
    lines = (folder / "nist" / f"{name}.dat").read_text().splitlines()
    table = [line.split()[2:] for line in lines if re.match(r"\s+b\d =", line)]
    y, x = np.array([line.split() for line in lines[60:] if line.strip()], dtype=float).T
    return x, y, np.array(table, dtype=float).T


@pytest.mark.parametrize(
    ("name", "start", "error"), [("MGH10", 0, 0.0), ("Lanczos3", 1, 1e-9), ("Misra1a", 0, 1e-6)]
)
def test_nists_certified_values_are_found(real_data, name, start, error):
    x, y, table = certified(real_data, name)
    curve = me.Parametric(NIST[name], **{f"b{k}": v for k, v in enumerate(table[start], 1)})
    found = me.fit(x, y, error * x.std(), function=curve, **QUIET).parameters["estimate"]
    assert (np.abs(found[:-1] - table[2]) < 0.3 * table[3]).all()


@pytest.mark.parametrize("seed", range(4))
def test_as_an_error_tends_to_zero_the_answer_tends_to_that_for_zero(seed):
    rng = np.random.default_rng(seed)
    x_unit, y_unit = 10.0 ** rng.integers(-8, 9, 2)
    x = rng.normal(10, 2, 40)
    w, y, some = x * x_unit, rng.normal(1 + 2 * x) * y_unit, rng.random(40) < (0.1, 1)[seed % 2]
    exact, tiny = (
        me.fit(w, y, np.where(some, sd, 0.3) * x_unit, function="linear", **QUIET).parameters
        for sd in (0.0, 10.0 ** rng.integers(-13, -5))
    )
    assert (abs(tiny["estimate"] - exact["estimate"]) < 0.1 * exact["se"]).all()
    np.testing.assert_allclose(tiny["se"], exact["se"], rtol=0.05)


@pytest.mark.parametrize("percentage", [False, True])
def test_a_dose_of_zero_is_exact(percentage):
    def logistic(x, low, high, half, power):
        return high + (low - high) / (1 + (x / half) ** power)

    rng, dose = np.random.default_rng(1), np.repeat([0, 0.125, 0.25, 0.5, 1, 2, 4], 4)
    y, w = rng.normal(logistic(dose, 2, 8, 0.6, 1.5), 0.2), dose * rng.lognormal(0, 0.02, 28)
    best, covariance = curve_fit(logistic, w, y, [2, 8, 0.6, 1.5])
    curve = me.Parametric(logistic, low=1.0, high=9.0, half=0.5, power=2.0)
    error = me.errors.LogNormal(0.02) if percentage else 0.02 * w
    found = me.fit(w, y, error, function=curve, **QUIET).parameters["estimate"]
    assert (np.abs(found[:-1] - best) < 0.4 * covariance.diagonal() ** 0.5).all()


def test_a_precise_line_has_the_noise_of_least_squares():
    x = np.linspace(0, 3, 40)
    y = np.random.default_rng(1).normal(1 + 2 * x, 1e-7)
    table = me.fit(x, y, 1e-9, function="linear", progress=False).parameters
    line, covariance = np.polyfit(x, y, 1, cov=True)
    noise = (y - np.polyval(line, x)).std(ddof=2)
    assert table.loc["sigma", "estimate"] == pytest.approx(noise, rel=0.05)
    assert table.loc["x", "se"] == pytest.approx(covariance[0, 0] ** 0.5, rel=0.1)


def test_both_roots_of_a_formula_are_drawn_and_warned_of():
    x, u, noise = np.random.default_rng(1).normal(size=(3, 80))
    curve = me.Parametric(lambda x, a: a**2 * x, a=dist.Normal(0.0, 2.0))
    with pytest.warns(me.FitWarning, match="2 separate modes"):
        fit = me.fit(x + 0.2 * u, 3 * x + noise, 0.2, function=curve, progress=False)
    assert np.mean(fit.draws()["a"] < 0) == pytest.approx(0.5, abs=0.06)


def test_a_curve_of_ones_own_is_found_far_from_zero():
    def model(w, y):
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=0.2)
            pyro.sample("y", dist.Normal(f(x)[..., 0], 0.2), obs=y)

    f, (x, u, noise) = me.networks.GaussianProcess(1), np.random.default_rng(1).normal(size=(3, 80))
    result = me.train(model, {"w": (x + 0.2 * u)[:, None], "y": 40_000 - x + 0.2 * noise}, **QUIET)
    np.testing.assert_allclose(result.curve(f, [0.0, 1.0]), [40_000, 39_999], atol=0.2, rtol=0)


def test_the_encoder_is_trained_when_asked_for_and_changes_no_result():
    x, u, noise = np.random.default_rng(0).normal(size=(3, 200))
    fit = me.fit(x + 0.5 * u, x + 0.2 * noise, 0.5, function="linear", **QUIET)
    before = fit.true_values()
    with torch.no_grad():
        drawn = np.stack([fit.guide(**fit.data)["x"][:, 0] for _ in range(20)])
    # Given w alone, its draws would be more than twice as spread as x given w and y.
    assert drawn.std(0).mean() * (x + 0.5 * u).std() < 1.5 * before.sd.mean()
    assert np.array_equal(fit.true_values(), before)
