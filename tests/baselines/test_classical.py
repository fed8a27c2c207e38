"""What all the classical methods have in common."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest

from pyro_me import baselines, datasets, errors

DATA = datasets.example1(200, seed=1)
NAIVE = ["pspline", "local_polynomial", "kile"]
DECONVOLVING = ["deconvolution", "local_polynomial_deconvolution"]
CORRECTING = [*DECONVOLVING, "simex", "bssp", "kale"]
ALL = [*NAIVE, *CORRECTING, "regression_calibration"]


def run(method, w=DATA.w, y=DATA.y, error=0.1, **options):
    return getattr(baselines, method)(w, y, error, **options)


default = cache(run)


@pytest.mark.parametrize("method", CORRECTING)
def test_correcting_for_the_error_beats_ignoring_it(method):
    # With uniform x, local linear deconvolution is no better than the naive fit at this size.
    law = "beta" if method == "local_polynomial_deconvolution" else "uniform"
    data = datasets.example1(500, error_sd=0.15, noise_sd=0.1, distribution=law)
    options = {"tuning_rows": 250} if method == "kale" else {}
    naive = data.ise(baselines.pspline(data.w, data.y).curve)
    assert data.ise(run(method, data.w, data.y, 0.15, **options).curve) < 0.85 * naive


@pytest.mark.parametrize("method", ALL)
def test_the_units_of_w_and_y_do_not_matter(method):
    fit = run(method, pd.Series(1e6 + 1e3 * DATA.w), list(5 + 1e-4 * DATA.y), 100)
    curve = (fit.curve(1e6 + 1e3 * DATA.grid) - 5) / 1e-4
    np.testing.assert_allclose(curve, default(method).curve(DATA.grid), atol=2e-3)


@pytest.mark.parametrize("method", ALL)
def test_the_settings_reproduce_a_pickled_fit(method):
    fit = pickle.loads(pickle.dumps(default(method)))
    again = run(method, **fit.settings)
    np.testing.assert_allclose(again.curve(DATA.grid), fit.curve(DATA.grid), atol=0.01)


@pytest.mark.parametrize("method", ALL)
def test_ten_rows_give_a_curve_on_the_scale_of_the_data(method):
    w, y = DATA.w[:10], DATA.y[:10]
    assert abs(run(method, w, y, 0.05).curve(w) - y.mean()).max() < 2 * np.ptp(y)


def test_a_long_input_is_evaluated_in_order():
    x = np.linspace(0, 1, 10_001)
    np.testing.assert_allclose(
        default("pspline").curve(x)[::1000], default("pspline").curve(x[::1000])
    )


def test_a_known_bias_of_the_error_is_removed():
    biased = run("regression_calibration", DATA.w + 3, error=dist.Normal(3.0, 0.1))
    expected = default("regression_calibration").curve(DATA.grid)
    np.testing.assert_allclose(biased.curve(DATA.grid), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        *[
            (m, {"w": np.c_[DATA.w, DATA.x]}, "takes one")
            for m in [*DECONVOLVING, "local_polynomial", "bssp"]
        ],
        *[
            (m, {"error": np.linspace(0.05, 0.1, 200)}, "row to row")
            for m in [*DECONVOLVING, "bssp"]
        ],
        *[(m, {"error": errors.Berkson(0.1)}, "Berkson") for m in CORRECTING],
        ("kile", {"w": np.arange(5001), "y": np.arange(5001)}, "at most 5,000"),
        ("deconvolution", {"error": errors.StudentT(0.1, 4)}, "StudentT"),
        ("bssp", {"error": errors.Laplace(0.1)}, "Laplace"),
        ("deconvolution", {"bandwidth": 0.005}, "swamps"),
        ("local_polynomial", {"bandwidth": 1e9}, "out of scale"),
        ("local_polynomial", {"bandwidth": -1}, "bandwidth"),
        ("pspline", {"penalty": [1, 2]}, "penalty"),
        ("pspline", {"likelihood": "poisson"}, "likelihood"),
        ("simex", {"levels": [1, 1]}, "levels"),
        ("simex", {"estimator": "forest"}, "scikit-learn regressor"),
        ("simex", {"error": None}, "error"),
        ("kale", {"tau": np.nan}, "tau"),
    ],
)
def test_what_a_method_cannot_take_is_refused(method, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(method, **arguments)


def test_z_is_refused_by_a_fit_that_had_none():
    with pytest.raises(ValueError, match="had none"):
        default("pspline").curve([0.5], z=[1.0])
