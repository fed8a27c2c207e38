from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import pyro_me as me
from pyro_me.api import fitting

pytestmark = [
    pytest.mark.filterwarnings("ignore::pyro_me.FitWarning"),
    pytest.mark.usefixtures("unchecked"),
]
TINY = {"function": "linear", "prior": "student_t", "steps": 2, "particles": 2}
Regressor, Classifier = me.MeasurementErrorRegressor, me.MeasurementErrorClassifier


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x, sd, sex = rng.normal(size=90), rng.uniform(0.1, 0.8, 90), rng.choice(["f", "m"], 90)
    y = 2 * x + (sex == "m") + 0.3 * rng.normal(size=90)
    return pd.DataFrame({"sex": sex, "w": x + sd * rng.normal(size=90), "sd": sd, "y": y})


def direct(w, y, error, **options):
    return me.fit(w, y, error, dtype="float64", progress=False, **TINY | options)


@pytest.fixture
def unsampled(monkeypatch):
    """For tests that make many fits and read no interval."""
    monkeypatch.setattr(fitting, "fit", partial(me.fit, posterior="laplace"))


@parametrize_with_checks([Regressor(0.01, **TINY), Classifier(0.01, **TINY)])
def test_scikit_learns_own_checks_pass(estimator, check, unsampled):
    check(estimator)


@pytest.mark.parametrize(
    ("convert", "exact"),
    [
        (pd.DataFrame, "sex"),
        (pl.from_pandas, ["sex"]),
        (np.asarray, [-2]),
        (np.asarray, [True, False]),
    ],
)
def test_the_regressor_is_me_fit_with_the_exact_columns_as_z(frame, convert, exact):
    X = convert(frame[["sex", "w"]])
    model = Regressor(0.4, exact=exact, random_state=5, **TINY).fit(X, frame.y, y_sd=0.1)
    fit = direct(frame.w, frame.y, 0.4, z=frame.sex, y_sd=0.1, seed=5)
    assert (model.predict(X) == fit.predict(frame.w, z=frame.sex)).all()


def test_the_classifier_gives_the_probability_of_the_second_label(frame):
    labels = np.where(frame.y > 0, "high", "low")
    model = Classifier(**TINY).fit(frame[["w"]], labels, error=frame.sd)
    fit = direct(frame.w, frame.y <= 0, frame.sd, likelihood="bernoulli")
    low = fit.predict(frame.w, frame.sd)
    assert (model.predict_proba(frame[["w"]], frame.sd)[:, 1] == low).all()
    assert model.score(frame[["w"]], labels, error=frame.sd) == np.mean(
        (low > 0.5) == (frame.y <= 0)
    )


def test_errors_follow_their_rows_as_metadata_and_as_a_column(frame):
    expected = []
    for train, test in KFold(2).split(frame):
        seen, new = frame.iloc[train], frame.iloc[test]
        expected.append(r2_score(new.y, direct(seen.w, seen.y, seen.sd).predict(new.w, new.sd)))
    with sklearn.config_context(enable_metadata_routing=True):
        model, routed = Regressor(**TINY), {"error": frame.sd}
        assert (
            cross_val_score(model, frame[["w"]], frame.y, cv=2, params=routed).tolist() == expected
        )
    model = Regressor("sd", **TINY)
    assert (
        cross_val_score(model, frame[["sd", "w"]], frame.y, cv=2, scoring="r2").tolist() == expected
    )


def test_a_grid_search_finds_the_curve_and_routes_errors_to_its_refit(frame, unsampled):
    y, sd = frame.w**2, frame.sd / 10
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(Regressor(**TINY), {"function": ["linear", "radial"]}, cv=2)
        search.fit(frame[["w"]], y, error=sd)
        assert search.score(frame[["w"]], y, error=sd) > 0.8
    assert search.best_params_ == {"function": "radial"}


def test_a_clone_keeps_laws_and_modules_and_forgets_the_fit(frame):
    options = TINY | {"function": me.networks.MLP(1, [4])}
    model = Regressor(me.errors.Laplace(0.3), **options).fit(frame[["w"]], frame.y)
    twin = clone(model)
    assert not hasattr(twin, "fit_")
    twin.fit(frame[["w"]], frame.y)
    assert (twin.predict(frame[["w"]]) == model.predict(frame[["w"]])).all()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Regressor(exact="sex"), "error is needed"),
        (Regressor(0.1, exact="Sex"), "exact has 'Sex'.*names among 'sex', 'w'"),
        (Regressor(0.1, exact=[2]), "positions from 0 to 1"),
        (Regressor("sd", exact="sex"), "error has 'sd'"),
        (Regressor(0.1, exact=[0, 1]), "every column"),
        (Regressor(0.1), "column 'sex'.*must hold numbers"),
        (Regressor(0.1, likelihood="binomial"), "use me.fit"),
    ],
)
def test_bad_settings_are_named(frame, model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(frame[["sex", "w"]], frame.y)


@pytest.mark.filterwarnings("ignore:Training had not converged")
def test_the_classifier_names_its_event_and_the_routing_that_errors_by_row_need():
    rng = np.random.default_rng(0)
    X, sd = rng.normal(size=(20, 1)), rng.uniform(0.1, 0.2, 20)
    model = me.MeasurementErrorClassifier(function="linear", steps=1)
    with pytest.warns(me.FitWarning, match="those of 'no', and not of 'Yes'"):
        model.fit(X, ["Yes", "no"] * 10, error=sd)
    with pytest.raises(ValueError, match="enable_metadata_routing=True"):
        model.score(X, ["Yes", "no"] * 10)
