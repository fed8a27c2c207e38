import inspect

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import pyro_me as me
from pyro_me.api import tuning
from pyro_me.data import read_table
from pyro_me.regression.state import State
from pyro_me.workflows import folds

pytestmark = pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")
QUICK = {"folds": 2, "steps": 10, "prior": "student_t", "progress": False}
LINE = {"function": ["linear"]}


def line(n=120, seed=0):
    rng = np.random.default_rng(seed)
    x, sd = rng.normal(size=n), rng.uniform(0.2, 0.6, n)
    return x + sd * rng.normal(size=n), 2 * x + 0.5 * rng.normal(size=n), sd


def mean_of(w, y, error, **options):
    return me.cross_validate(w, y, error, grid=LINE, **QUICK | options).table["mean"].item()


def test_the_scores_are_the_closed_forms_of_a_normal_line_in_the_users_units():
    w, y, sd = line()
    w, y, sd = 100 + 30 * w, 0.01 * y, 30 * sd
    prior = torch.distributions.Normal(100.0, 30.0)
    fit = me.fit(w, y, sd, function="linear", prior=prior, steps=20, progress=False)
    middle, slope, sigma = fit.curve(100).item(), fit.derivative(100).item(), fit.sigma
    kept = 30**2 / (30**2 + sd**2)
    mean, variance = middle + slope * kept * (w - 100), slope**2 * kept * sd**2
    evidence = stats.norm(100, np.hypot(30, sd)).logpdf(w)
    evidence += stats.norm(mean, np.sqrt(variance + sigma**2)).logpdf(y)
    share = sigma**2 / (variance + sigma**2)
    squares = (share * (y - mean)) ** 2 + share * variance
    state = fit._state
    assert folds.row_scores(state, state.rows, "bound") == pytest.approx(evidence, abs=0.01)
    assert folds.row_scores(state, state.rows, "weighted_rss") == pytest.approx(squares, rel=0.03)


def test_a_fold_is_scored_by_the_fit_that_me_fit_makes_of_the_other_rows(monkeypatch):
    monkeypatch.setattr(State, "settle", lambda *arguments: None)  # a fold stays at the mode
    w, y, sd = line()
    y_sd = np.linspace(0.1, 0.4, len(y))
    fold, scores = folds.deal(read_table(w, y), 2, seed=3), []
    for test in (fold == 0, fold == 1):
        options = {"function": "linear", "prior": "student_t", "steps": 10, "progress": False}
        fit = me.fit(w[~test], y[~test], sd[~test], y_sd=y_sd[~test], seed=3, **options)
        table = read_table(w[test], y[test], known={"y_sd": y_sd[test]})
        rows = fit._state.units.rows(table, me.errors.Normal(sd[test]).conform(test.sum(), 1))
        scores.extend(folds.row_scores(fit._state, rows, "bound"))
    table = me.cross_validate(w, y, sd, y_sd=y_sd, grid=LINE, seed=3, **QUICK).table
    assert table["mean"].item() == pytest.approx(np.mean(scores), abs=1e-6)
    assert table["se"].item() == pytest.approx(stats.sem(scores), abs=1e-6)


def test_a_change_of_units_moves_the_bound_only_through_what_has_a_density():
    w, y, sd = line()
    censored = np.where(y < -1, -1, 0)
    options = {"error": None, "prior": None, "censored": censored}
    before, after = (
        mean_of(5**k * w, 10**k * y.clip(-1), **options | {"error": me.errors.Berkson(5**k * sd)})
        for k in (0, 1)
    )
    assert before - after == pytest.approx(np.mean(censored == 0) * np.log(10), abs=1e-3)


def test_the_residual_of_a_count_is_taken_from_its_mean_over_the_whole_exposure():
    rng = np.random.default_rng(0)
    x, exposure = rng.normal(size=300), rng.uniform(5, 20, 300)
    mean = exposure * np.exp(0.3 * x)
    y = rng.poisson(mean)
    found = mean_of(x, y, 0.01, exposure=exposure, likelihood="poisson", score="weighted_rss")
    assert found == pytest.approx(np.mean((y - mean) ** 2), rel=0.1)


@pytest.mark.parametrize("score", ["bound", "weighted_rss"])
def test_a_crushing_penalty_loses_and_the_best_goes_straight_into_fit(score):
    w, y, sd = line()
    grid = {"depth": [2], "penalty": np.array([1e4, 0.1])}
    table, best = me.cross_validate(w, y, sd, grid=grid, score=score, **QUICK | {"steps": 25})
    assert table["penalty"].tolist() == [1e4, 0.1] and table["depth"].tolist() == [2, 2]
    assert table["gap"][0] == pytest.approx(abs(table["mean"][0] - table["mean"][1]))
    assert table["gap"][0] > 3 * table["gap_se"][0] > table["gap"][1] == 0
    fit = me.fit(w, y, sd, steps=1, prior="student_t", progress=False, **best)
    assert fit.model.network.hidden == (32, 32) and fit.model.weight_penalty == 0.1


def test_rare_groups_are_spread_over_the_folds():
    w, y, _ = line(100)
    site = np.array(["first"] * 5 + ["usual"] * 90 + ["zonal"] * 5)
    sick = np.isin(np.arange(100), [10, 20, 30, 40, 50])
    table = read_table(w, sick, z={"site": site, "age": y}, response="binary")
    fold = folds.deal(table, 5, seed=1)
    for group in (site == "first", site == "zonal", sick):
        assert sorted(fold[group]) == [0, 1, 2, 3, 4]
    assert np.bincount(fold).tolist() == [20] * 5
    assert (fold != folds.deal(table, 5, seed=2)).any()


def test_a_category_that_a_fold_never_saw_does_not_spoil_the_score():
    w, y, sd = line()
    site = pd.Series(["a", "z"] + ["m", "n"] * 59)
    grid = [LINE, {"z_inside": [True]}]
    table = me.cross_validate(w, y, sd, z=site, grid=grid, **QUICK).table
    assert table["mean"].to_numpy() == pytest.approx(mean_of(w, y, sd), abs=0.25)


def test_dropped_rows_take_their_errors_with_them():
    w, y, sd = line()
    with pytest.warns(me.FitWarning, match="left out of every fold: 1"):
        found = mean_of(np.r_[0.0, w], np.r_[np.nan, y], np.r_[9.0, sd], missing="drop")
    assert found == mean_of(w, y, sd)


def test_a_setting_under_which_a_row_is_impossible_cannot_win():
    scores = np.array([[9.0, np.nan, 9.0], [1.0, 2.0, 3.0]])
    assert tuning._summarise([{}, {}], scores, +1)[1] == 1
    assert tuning._summarise([{}, {}], -scores, -1)[1] == 1
    with pytest.raises(ValueError, match="impossible"):
        tuning._summarise([{}], scores[:1], +1)


def test_every_setting_of_fit_is_passed_on():
    source = inspect.getsource(tuning._recipe)
    assert [name for name in tuning._DEFAULTS if f'"{name}"' not in source] == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"dept": [1]}}, "Did you mean 'depth'"),
        ({"grid": {"z": [None]}}, "A key of grid"),
        ({"grid": {"prior": "nice"}}, "must list the values"),
        ({"grid": {"depth": []}}, "is empty"),
        ({"grid": [1, 2]}, "grid must be a dict"),
        ({"grid": {"depth": [1, 0]}}, "depth must be a whole number"),
        ({"grid": {"depth": [1]}, "function": "mlp"}, "not both"),
        ({"grid": {"steps": [5]}, "steps": 5}, "both in grid and an argument"),
        ({"grid": {"penalty": [1.0]}}, "penalty applies to"),
        ({"grid": {"prior": ["mixture", "mixtur"]}}, "not known"),
        ({"grid": {"likelihood": ["normal", "poisson"]}}, "do not compare"),
        ({"score": "rss"}, "score must be one of"),
        ({"score": "weighted_rss", "censored": 0}, "no residual"),
        ({"folds": 1}, "folds must be"),
        ({"folds": 2, "grid": {"function": ["mlp"]}}, "leaves 8 of the 16 rows"),
        ({"step": 5}, "Did you mean 'steps'"),
    ],
)
def test_bad_settings_are_refused_before_any_training(options, message, monkeypatch):
    monkeypatch.setattr(tuning, "run_all", None)
    with pytest.raises((TypeError, ValueError), match=message):
        me.cross_validate(*line(16), **{"grid": LINE} | options)
