from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyro_me as me
from pyro_me.posterior import normal

pytestmark = pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")

N = 400
rng = np.random.default_rng(0)
X, Z = 10 * rng.normal(size=N), rng.normal(size=N)
W, Y = X + 4 * rng.normal(size=N), 0.3 * X + rng.normal(size=N)


def quick(w, y, error=4, **options):
    return me.fit(w, y, error, **{"steps": 10, "posterior": "laplace", "progress": False} | options)


@pytest.fixture(scope="module")
def curved():
    w = pd.Series(W, name="<b>dose</b>").mask(np.arange(N) < 3)
    return quick(w, Y + Z, z=pd.DataFrame({"a&b": Z}), missing="drop", steps=100)


def test_with_no_error_the_slope_and_its_se_are_those_of_least_squares():
    slope = quick(X, Y, 0.0, function="linear", steps=100).summary().tables["Slopes"].iloc[0]
    expected = stats.linregress(X, Y)
    assert slope.estimate == pytest.approx(expected.slope, abs=0.2 * expected.stderr)
    assert slope.se == pytest.approx(expected.stderr, rel=0.15)


def test_the_mean_slope_is_the_true_one_and_not_the_attenuated(curved):
    slope = curved.summary().tables["Mean slope of the curve over the true values"].iloc[0]
    assert slope["2.5%"] < 0.3 < slope["97.5%"]
    assert slope["2.5%"] > stats.linregress(W, Y).slope


def test_a_curve_says_what_the_error_hides_and_whether_it_turns_that_fast(curved):
    assert curved.summary().facts["Hidden detail"].endswith("closer than about 8 in <b>dose</b>")
    assert "Hidden detail" not in quick(W, Y, function="linear").summary().facts
    data = me.datasets.example2(1000, error_sd=0.25)
    fast = quick(data.w, data.y, data.error, steps=100)
    assert "may miss a turn" in fast.summary().facts["Hidden detail"]


def test_names_are_plain_in_text_and_escaped_in_html(curved):
    report = curved.summary()
    assert str(report) == repr(report)
    assert "<b>dose</b>" in str(report) and "397 (3 more dropped" in str(report)
    html = report._repr_html_()
    assert "<b>" not in html and "&lt;b&gt;dose" in html and "a&amp;b" in html


def test_a_binary_fit_names_its_event_and_its_scale():
    y = np.where(Y > 0, "ill", "well")
    report = quick(W, y, likelihood="bernoulli", function="linear").summary()
    assert report.facts["Event"] == "y = 'well', against 'ill'"
    assert report.tables["Slopes (log odds ratios)"].estimate.item() < 0
    assert "Sigma" not in report.facts


def test_a_count_fit_gives_its_dispersion():
    fit = quick(W, np.abs(Y).round(), likelihood="negative_binomial", function="linear")
    assert fit.summary().facts["Dispersion"].startswith(f"{fit.model.likelihood.dispersion:.4g}")


def test_a_fit_saved_without_its_rows_keeps_its_coefficients(curved, tmp_path):
    curved.save(tmp_path / "fit", data=False)
    bare, whole = me.load(tmp_path / "fit").summary(), curved.summary()
    assert "without its rows" in str(bare)
    for caption in "Measurement", "Coefficients":
        kept = whole.tables[caption].drop(columns="given the rest", errors="ignore")
        pd.testing.assert_frame_equal(bare.tables[caption], kept)


def test_a_model_too_large_for_laplace_gives_estimates_alone(curved, monkeypatch):
    monkeypatch.setattr(normal, "MOST_PARAMETERS", 1)
    report = me.Fit(replace(curved._state, saved=None, method="laplace")).summary()
    row = report.tables["Coefficients"].loc["a&b"]
    assert row.estimate == pytest.approx(1, abs=0.25) and np.isnan(row.se)
    assert "no intervals" in str(report)


def test_an_unfinished_fit_says_so_in_its_title(curved):
    history = replace(curved._state.history, finished=False, converged=False)
    assert "UNFINISHED" in me.Fit(replace(curved._state, history=history)).summary().title
