"""Times to an event, against lifelines and inlamemi."""

import io
import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import pyro_me as me

pytestmark = pytest.mark.filterwarnings("error::pyro_me.FitWarning")
FOLDER = Path(__file__).parents[1] / "fixtures" / "cohorts"
SETS = runpy.run_path(FOLDER / "reference.py")
REFERENCE, TIMES = json.loads((FOLDER / "reference.json").read_text()), SETS["TIMES"]
TREATED = {"treated": 1}


def fitted(table, **options):
    data = {"z": table[["treated"]], "event": table["event"], "entry": table["entry"]}
    usual = {"likelihood": "weibull", "function": "linear", "progress": False}
    return me.fit(table["x"], table["time"], 0.01, **data | usual | options)


def assert_agree(fit, expected):
    assert set(fit.parameters.index) == set(expected)
    for name, (estimate, se) in expected.items():
        assert abs(fit.parameters.loc[name, "estimate"] - estimate) < 0.2 * se, name
        assert fit.parameters.loc[name, "se"] == pytest.approx(se, rel=0.08), name


@pytest.fixture(scope="module")
def weibull():
    return fitted(SETS["survival"]("weibull"))


@pytest.fixture(scope="module")
def cox():
    return fitted(SETS["survival"]("bathtub"), likelihood="proportional_hazards")


def test_weibull_agrees_with_lifelines(weibull):
    assert_agree(weibull, REFERENCE["weibull"])


def test_the_spline_agrees_with_coxs_fit_and_follows_a_bathtub(cox):
    assert_agree(cox, REFERENCE["cox"])
    u = np.linspace(0.05, 1.5, 30)
    truth = np.exp(-0.4 * (1 - np.exp(-8 * u)) - 0.3 * u**4)
    found = cox.survival(1000 * u, 120, {"treated": 0}, level=0.99)
    assert ((found.lower < truth) & (truth < found.upper)).all()
    assert (found.upper - found.lower).max() < 0.2


def test_survival_is_lifelines_and_its_band_is_that_of_the_draws(weibull):
    found, draws = weibull.survival(TIMES, [130], TREATED), weibull.draws()
    np.testing.assert_allclose(found.estimate, [REFERENCE["weibull_survival"]], atol=0.004)
    level = draws["intercept"] + 130 * draws["x"] + draws["treated"]
    curves = np.exp(-np.exp(level) * np.array(TIMES)[:, None] ** draws["shape"])
    ends = np.quantile(curves, [0.025, 0.975], axis=1)
    np.testing.assert_allclose([found.lower[0], found.upper[0]], ends, atol=1e-4)
    later = weibull.survival(TIMES, [130], TREATED, start=TIMES[0]).estimate
    np.testing.assert_allclose(later, found.estimate / found.estimate[0, 0])


def test_hazard_ratios_are_in_the_summary_and_in_contrasts(weibull):
    summary, (slope, se) = weibull.summary(), REFERENCE["weibull"]["x"]
    assert "Hazard ratios, per unit" in repr(summary)
    assert summary.tables["Ratios"].loc["x", "estimate"] == pytest.approx(np.exp(slope), abs=se / 4)
    expected = 10 * (slope + np.array([[0], [-1.96], [1.96]]) * se)
    np.testing.assert_allclose(weibull.contrast(130, 120), expected, atol=3 * se)


def test_a_formula_needs_no_intercept():
    line = me.Parametric(lambda x, slope: slope * (x - 100), slope=0.01)
    fit = fitted(SETS["survival"]("weibull"), function=line, posterior="laplace")
    slope, se = REFERENCE["weibull"]["x"]
    assert abs(fit.parameters.loc["slope", "estimate"] - slope) < 0.3 * se
    found = fit.survival(TIMES, 130, TREATED).estimate
    np.testing.assert_allclose(found, [REFERENCE["weibull_survival"]], atol=0.01)


def test_a_curved_log_hazard_ratio_is_recovered_from_noisy_readings():
    rng = np.random.default_rng(1)
    x, grid = rng.normal(size=800), np.array([-1.5, -0.7, 0.7, 1.5])
    time, end = rng.exponential(np.exp(-0.6 * x**2)), rng.uniform(0, 2, 800)
    options = {"event": time < end, "likelihood": "weibull", "progress": False}
    found = me.fit(rng.normal(x, 0.5), time.clip(max=end), 0.5, **options).contrast(grid, 0)
    assert ((found.lower < 0.6 * grid**2) & (0.6 * grid**2 < found.upper)).all()
    assert found.lower[[0, -1]].min() > 0.6


def test_nhanes_agrees_with_inlamemi(real_data):
    table = me.datasets.nhanes_survival()
    w, error = me.errors.from_replicates(table["sbp1"], table["sbp2"])
    z, options = table[["age", "smoke", "sex", "diabetes"]], {"missing": "model", "progress": False}
    fit = me.fit(
        w,
        table["t"],
        error,
        z=z,
        event=table["d"],
        likelihood="weibull",
        function="linear",
        posterior="laplace",
        **options,
    )
    published = {"sbp": 0.113, "age": 0.906, "smoke": 0.270, "sex": 0.446, "diabetes": 0.592}
    for name, value in published.items():
        estimate, se = fit.parameters.loc[name, ["estimate", "se"]]
        assert abs(estimate - value) < 0.5 * se, name
    assert fit.parameters.loc["sbp", "se"] == pytest.approx(0.049, rel=0.15)


@pytest.mark.parametrize("data", [True, False])
def test_a_saved_fit_gives_the_same_survival(cox, data, tmp_path):
    cox.save(tmp_path / "fit", data=data)
    again = me.load(tmp_path / "fit")
    np.testing.assert_allclose(again.survival(TIMES, [100, 130]), cox.survival(TIMES, [100, 130]))


def test_leave_one_out_scores_are_the_censored_likelihood(weibull):
    exported, table = weibull.to_arviz(draws=5), SETS["survival"]("weibull")
    names = "intercept", "slope", "treated", "shape"
    drawn = {name: exported.posterior[name].values.reshape(5, 1) for name in names}
    x, treated, time, event, entry = table.to_numpy(float).T
    eta, shape = (
        drawn["intercept"] + drawn["slope"] * x + drawn["treated"] * treated,
        drawn["shape"],
    )
    expected = event * (eta + np.log(shape * time ** (shape - 1)))
    expected -= np.exp(eta) * (time**shape - entry**shape)
    np.testing.assert_allclose(exported.log_likelihood["time"][0], expected, atol=0.01)


@pytest.mark.filterwarnings("ignore:.*replicates give a level")
def test_the_bootstrap_scatters_by_about_a_standard_error(weibull):
    slope, se = REFERENCE["weibull"]["x"]
    distances = (weibull.bootstrap(2, progress=False).draws()["x"] - slope) / se
    assert 0.2 < np.abs(distances).max() < 3.5


def test_folds_prefer_the_spline_on_a_bathtub():
    table, grid = SETS["survival"]("bathtub"), {"likelihood": ["weibull", "proportional_hazards"]}
    data = {"event": table["event"], "entry": table["entry"], "function": "linear", "steps": 3}
    found = me.cross_validate(table["x"], table["time"], 1, grid=grid, folds=2, **data)
    assert found.best == {"likelihood": "proportional_hazards"}


def test_the_plots_show_survival_and_hazard_ratios(cox):
    axes = Figure(figsize=(6, 2), dpi=40).subplots(1, 3)
    times, drawn = cox.plot("survival", ax=axes[0], x=[110, 130]).lines[1].get_data()
    np.testing.assert_allclose(drawn, cox.survival(times, 130).estimate[0])
    assert cox.plot("contrast", ax=axes[1], naive=False).get_ylabel().startswith("Hazard ratio")
    assert cox.plot(ax=axes[2], naive=False).get_ylabel() == "Log hazard ratio"
    axes[0].figure.savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.arange(20.0)}, "y must hold times that are positive, but has 0.0 in row 0"),
        ({"event": np.zeros(20, bool)}, "event is false in every row"),
        ({"event": np.arange(20) == 3}, "event marks events at only one time"),
        ({"event": 1 + np.arange(20) % 2}, r"event must be true or false, but has 2.*status == 2"),
        ({"event": ["dead", "alive", "lost", "dead"] * 5}, "event must be binary.*status =="),
        ({"event": None}, "needs event"),
        ({"censored": np.arange(20) % 2}, "takes no censored: pass event="),
        ({"entry": 3}, "y must be later than entry"),
        ({"entry": -1}, "entry cannot be negative"),
        ({"likelihood": "normal"}, "takes no event.*'weibull'"),
    ],
)
def test_bad_times_and_events_are_refused_by_name(change, message):
    given = {"y": np.arange(1.0, 21), "event": True, "likelihood": "weibull"} | change
    with pytest.raises(ValueError, match=message):
        me.fit(np.sin(np.arange(20)), error=0.1, **given)


def test_what_a_survival_fit_cannot_say_is_refused_or_warned_of(weibull):
    with pytest.raises(ValueError, match=r"no prediction interval.*fit\.survival"):
        weibull.prediction_interval([120])
    with pytest.raises(ValueError, match="before start=400"):
        weibull.survival(TIMES, 120, start=400)
    with pytest.warns(me.FitWarning, match="Rows were at risk from 0"):
        weibull.survival([1e5], 120)
