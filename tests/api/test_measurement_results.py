"""Each kind of study through saving, prediction, the bootstrap and ArviZ; and what is refused."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose

import pyro_me as me
from pyro_me.errors import Asymmetric, Misclassified, from_replicates, from_validation
from pyro_me.errors.estimated import held_at_estimates
from pyro_me.regression.law_of_x import choose_prior, ignored_dependence
from pyro_me.regression.validation import admit
from pyro_me.workflows import resampling

pytestmark = pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")

N = 150
X, OTHER, U, V, NOISE = np.random.default_rng(0).normal(size=(5, N))
W, Y, FIRST = X + 0.5 * U, X + 0.5 * NOISE, np.arange(N) < 40
GAPPY, REFERENCE = np.where(FIRST, np.nan, W), np.where(FIRST, X, np.nan)
BARS = 0.4 * np.exp(0.2 * OTHER - 0.5 * X)
REPEATED = np.c_[GAPPY, OTHER + 0.5 * V], np.c_[GAPPY - 0.5 * V, OTHER + 0.5 * NOISE]
CURVE = me.Parametric(lambda x, a, b: a + b * x, a=0.0, b=1.0)
STUDIES = {
    "replicates": (*from_replicates(*REPEATED), {"function": "linear", "missing": "model"}),
    "validation": (*from_validation(50 + 6 * W, REFERENCE), {"function": CURVE, "z": OTHER}),
    "telling bars": (X + BARS * U, BARS, {}),
    "asymmetric": (
        W,
        Asymmetric(0.3, 0.6),
        {"function": "linear", "y_sd": Asymmetric(0.1, 0.3)},
    ),
    "misclassified": (
        np.c_[OTHER > 0, GAPPY],
        [Misclassified(dist.Beta(40.0, 10.0), 0.9), 0.5],
        {"missing": "model"},
    ),
}


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_is_saved_predicted_resampled_and_exported(study, tmp_path, monkeypatch):
    monkeypatch.setattr(resampling, "FEWEST_STEPS", 2)
    monkeypatch.setattr("pyro_me.posterior.normal.FEWEST_ROWS", 500)
    w, error, options = STUDIES[study]
    fit = me.fit(w, Y, error, steps=3, posterior="laplace", progress=False, **options)
    new, table = (w, error, options.get("z")), fit.parameters
    predicted = fit.predict(*new)
    assert np.corrcoef(predicted, Y)[0, 1] > 0.5
    fit.save(tmp_path / "fit", data=study != "validation")
    again = me.load(tmp_path / "fit", function=CURVE if study == "validation" else None)
    assert_allclose(again.parameters, table, rtol=1e-4, atol=1e-5)
    assert_allclose(again.predict(*new), predicted, atol=1e-5)
    lower, upper = again.prediction_interval(*new, y_sd=options.get("y_sd"))
    assert np.mean((lower < Y) & (upper > Y)) > 0.88 and np.mean(upper - lower) < 4.5 * Y.std()
    refits = fit.bootstrap(2, progress=False).draws()
    assert list(refits) == list(table.index) and all(a != b for a, b in refits.values())
    exported = fit.to_arviz(draws=4, max_rows=20).posterior
    assert {name for name in table.index if name.startswith("error.")} <= set(exported.data_vars)
    assert fit.model.grid(1, **fit.data) is None


def test_an_older_result_of_train_opens_with_its_law_held(tmp_path):
    w, error = from_replicates(W, X + 0.5 * V)

    def model(w, y):
        slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=error)
            pyro.sample("y", dist.Normal(slope * x, 0.5), obs=y)

    with held_at_estimates():
        older = me.train(model, {"w": w, "y": Y}, steps=3, progress=False)
        expected = older.parameters
        older.save(tmp_path / "older")
    pd.testing.assert_frame_equal(me.load(tmp_path / "older", model=model).parameters, expected)


def test_svi_is_given_the_likelihood_of_the_replicates():
    w, error = from_replicates(W, X + 0.5 * V)
    (unknowns,) = error.using().used()
    unknowns.factor.data.fill_(-np.log(1.3))  # an sd of 1.3 times the estimate

    def model():
        with pyro.plate("rows", N):
            me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=error)

    trace = pyro.poutine.trace(model).get_trace()
    trace.compute_log_prob()
    expected = -error.dof * (np.log(1.3) + 0.5 / 1.3**2)
    assert trace.nodes["x_study_0"]["log_prob_sum"].item() == pytest.approx(expected, rel=1e-4)


def test_bars_that_the_law_of_x_cannot_follow_are_warned_of():
    table, law = admit(X + BARS * U, Y, error=BARS)
    assert ignored_dependence(choose_prior(None, table, law), table, law) == ()
    assert (
        "Leave prior out" in ignored_dependence(choose_prior("mixture", table, law), table, law)[0]
    )
    table, law = admit(np.where(FIRST, np.nan, X + BARS * U), Y, error=BARS, missing="model")
    assert "beside missing" in ignored_dependence(choose_prior(None, table, law), table, law)[0]


def test_a_term_that_the_study_cannot_show_is_warned_of():
    w, error = from_validation(W, REFERENCE)
    with pytest.warns(me.FitWarning, match="cannot show whether the bias of w depends on 'late'"):
        law = admit(w, Y, error=error, z={"late": np.arange(N) > 99, "age": OTHER})[1]
    assert law.line.terms == ["age"]


def fit(w=W, y=Y, error=0.5, **options):
    return me.fit(w, y, error, steps=1, progress=False, **options)


def own(w, y=Y, **options):
    def model(w, y):
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, **{"prior": dist.Normal(0.0, 1.0), "error": 0.5} | options)
            pyro.sample("y", dist.Normal(x, 0.5), obs=y)

    return me.train(model, {"w": w, "y": y})


RECORD, SIDES = Misclassified(0.8, 0.9), np.where(FIRST, "left", "none")
REFUSED = {
    "Too few rows of w were measured more than once": lambda: from_replicates(W, W * np.nan),
    "Too few validated rows: 4": lambda: from_validation(W, np.r_[X[:4], X[4:] * np.nan]),
    "do not show that w follows": lambda: from_validation(OTHER, REFERENCE),
    "has no error in the validated rows": lambda: from_validation(X, REFERENCE),
    "is 1 in every validated row": lambda: from_validation(W, 1 + 0 * REFERENCE),
    "Give one of the two": lambda: from_validation(W),
    "needs the study's z too": lambda: from_validation(W, external=(W, X), z=OTHER),
    "disagree": lambda: fit(pd.Series(W)[::-1], error=from_validation(pd.Series(W), REFERENCE)[1]),
    'missing="model" to keep .* biases': lambda: fit(GAPPY),
    "is for gaps in w and z": lambda: fit(y=GAPPY, missing="model"),
    "error's sd is missing": lambda: fit(error=0 * GAPPY + 0.5, missing="model"),
    "w is infinite": lambda: fit(np.r_[np.inf, W[1:]], missing="model"),
    "have all their readings: 0": lambda: fit(np.c_[GAPPY, REFERENCE], missing="model"),
    "Berkson error has none": lambda: fit(GAPPY, error=me.errors.Berkson(1), missing="model"),
    r"data\['w'\] is missing.*missing=\"model\"": lambda: own(GAPPY),
    r"data\['y'\] is missing": lambda: own(GAPPY, GAPPY, missing="model"),
    r"error's sd has shape.*Asymmetric\(minus, plus\)": lambda: fit(error=np.ones((2, N))),
    r"y_sd has shape.*Asymmetric\(minus, plus\)": lambda: fit(y_sd=np.ones((2, N))),
    "minus is negative": lambda: Asymmetric(-0.1, 0.3),
    "zero on one side only": lambda: fit(error=Asymmetric(0, 0.3)),
    "unequal bars on a limit": lambda: fit(y_sd=Asymmetric(0.1, 0.3), censored=SIDES),
    "must be 0 or 1": lambda: fit(error=RECORD),
    "sum to 1 or less": lambda: fit(W > 0, error=Misclassified(0.4, 0.5)),
    "Give a probability": lambda: Misclassified(80, 90),
    "if no one is exposed": lambda: fit(np.arange(N) < 3, error=RECORD),
    "Give each column its own": lambda: fit(np.c_[W > 0, W], error=RECORD),
    "Give one for each column": lambda: fit(np.c_[W > 0, W], error=[RECORD]),
    "no curve to learn": lambda: fit(np.c_[W > 0, Y > 0], error=[RECORD, RECORD]),
    "prior=dist.Bernoulli": lambda: own(torch.tensor(W > 0).float(), error=RECORD),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_fitted_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
