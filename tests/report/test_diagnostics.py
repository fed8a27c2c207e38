import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_me as me
from pyro_me.checks.gross import beyond_gap
from pyro_me.report import of_fit

N = 200
rng = np.random.default_rng(0)
X = rng.normal(size=N)
W, Y = X + 0.4 * rng.normal(size=N), X + 0.3 * rng.normal(size=N)
INDEX = [f"p{i}" for i in range(N)]


def fit_quietly(w, y, error=0.4, **options):
    """The fit, and what it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = me.fit(
            w, y, error, **{"steps": 20, "posterior": "laplace", "progress": False} | options
        )
    assert all(each.filename == __file__ for each in caught if each.category is me.FitWarning)
    return fit, " ".join(str(each.message) for each in caught)


def changed(values, changes, name):
    series = pd.Series(values, INDEX, name=name, copy=True)
    series.update(pd.Series(changes, dtype=series.dtype))
    return series


@pytest.fixture(scope="module")
def ordinary():
    return fit_quietly(changed(W, {}, "dose"), changed(Y, {}, "gain"), steps=100)


def test_an_ordinary_fit_raises_no_warning(ordinary):
    assert ordinary[1] == ""
    assert ordinary[0].diagnostics().problems == ()


def test_diagnostics_carry_the_users_labels_and_the_reliability(ordinary):
    found = ordinary[0].diagnostics()
    assert list(found.rows.index) == INDEX
    assert found.reliability["dose"] == pytest.approx(1 - 0.16 / W.var(), abs=2e-3)
    assert found.rows.ess.median() > 0.45 * found.particles  # half stay spread by w alone
    assert (found.rows.pareto_k > 0.7).mean() < 0.02
    assert "Training: converged" in repr(found)


def test_berkson_and_multiplicative_errors_have_their_own_reliability():
    berkson = fit_quietly(W, Y, me.errors.Berkson(0.5), steps=1, function="linear")[0]
    assert berkson.diagnostics().reliability.item() == pytest.approx(
        W.var() / (W.var() + 0.25), abs=2e-3
    )
    rng = np.random.default_rng(1)
    x = rng.uniform(1, 5, 4000)
    w = x * rng.lognormal(0, 0.3, 4000)
    state = fit_quietly(w, x, me.errors.LogNormal(0.3), steps=1, function="linear")[0]._state
    assert of_fit.error_sizes(state)[1] == pytest.approx(np.corrcoef(x, w)[0, 1] ** 2, abs=0.03)


def test_checks_are_repeatable_and_leave_the_random_state_alone(ordinary):
    before = torch.get_rng_state()
    first, second = ordinary[0].diagnostics(), ordinary[0].diagnostics()
    assert torch.equal(before, torch.get_rng_state())
    assert first.rows.equals(second.rows)


@pytest.mark.parametrize(
    ("finished", "words"), [(True, "not converged.*steps=300"), (False, "interrupted")]
)
def test_unfinished_and_unconverged_training_is_reported(ordinary, finished, words):
    state = ordinary[0]._state
    history = replace(state.history, finished=finished, converged=False)
    with pytest.warns(me.FitWarning, match=words):
        me.Fit(replace(state, history=history))._warn(me.FitWarning)


def test_poor_weights_are_reported_with_more_particles_as_the_remedy():
    said = fit_quietly(W, Y, function="mlp", particles=1)[1]
    assert "weights are poor" in said and "particles=32" in said


def test_gross_outliers_in_y_are_named_with_a_remedy():
    said = fit_quietly(changed(W, {}, "dose"), changed(Y, {"p3": 40, "p9": -999}, "gain"))[1]
    assert "gain has gross outliers in rows 'p3', 'p9'," in said and "student_t" in said


def test_a_y_within_the_range_but_far_off_the_curve_is_named():
    y = X + 0.02 * np.random.default_rng(1).normal(size=N)
    y[row := X.argmax()] = y.min()
    assert f"outlier in row {row}," in fit_quietly(X, y, 0.01, function="linear", steps=60)[1]


def test_a_gross_outlier_in_w_is_named():
    said = fit_quietly(changed(W, {"p7": 50}, "dose"), changed(Y, {}, "gain"))[1]
    assert "dose has a gross outlier in row 'p7'," in said


def test_a_gross_count_is_named():
    counts = np.random.default_rng(1).poisson(np.exp(X / 2))
    counts[5] = 500
    said = fit_quietly(W, counts, likelihood="poisson")[1]
    assert "outlier in row 5," in said and "negative_binomial" in said


def test_values_that_the_model_expects_are_not_outliers():
    far, line = np.arange(N) == 0, partial(fit_quietly, function="linear")
    assert "outlier" not in line(W, Y + 30 * far, likelihood=me.likelihoods.StudentT(1))[1]
    assert "outlier" not in line(W, Y + 30 * far, y_sd=0.1 + 30 * far)[1]
    assert "outlier" not in line(W + 15 * far, Y, 0.4 + 10 * far)[1]
    exposure = 1 + 500 * far
    counts = np.random.default_rng(1).poisson(exposure * np.exp(X / 2))
    assert "outlier" not in line(W, counts, exposure=exposure, likelihood="poisson")[1]


@pytest.mark.parametrize("n", [30, 200, 3000])
@pytest.mark.parametrize("law", ["normal", "lognormal", "exponential"])
def test_skewed_samples_seldom_show_a_gap(law, n):
    samples = getattr(np.random.default_rng(0), law)(size=(400, n))
    assert np.mean([len(beyond_gap(abs(each - np.median(each)))) > 0 for each in samples]) <= 0.01


@pytest.mark.parametrize(("n", "size"), [(30, 50), (200, 50), (3000, 15)])
def test_one_wild_value_among_normal_ones_is_found(n, size):
    samples = np.c_[np.full(200, size), np.random.default_rng(0).normal(size=(200, n))]
    assert np.mean([0 in beyond_gap(abs(each - np.median(each))) for each in samples]) >= 0.9
