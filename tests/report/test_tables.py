"""The table of parameters and contrasts, and all that repeats them, for a logistic line."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import pyro_me as me

rng = np.random.default_rng(0)
X, AGE = rng.normal([[130], [50]], [[15], [8]], (2, 500))
W, Y = rng.normal(X, 7), rng.logistic(0.06 * (X - 130) + 0.05 * (AGE - 50)) > 0
NAMES, COLUMNS = ["intercept", "sbp", "age"], ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def fit():
    options = {"likelihood": "bernoulli", "function": "linear", "progress": False}
    return me.fit(pd.Series(W, name="sbp"), Y, 7, z={"age": AGE}, **options)


@pytest.fixture(scope="module")
def ordinary():
    """Logistic regression on w: the estimates and their standard errors."""
    design = np.c_[np.ones(500), W, AGE]
    estimate = optimize.fsolve(lambda b: design.T @ (Y - special.expit(design @ b)), np.zeros(3))
    p = special.expit(design @ estimate)
    return estimate, np.sqrt(np.linalg.inv(design.T * p * (1 - p) @ design).diagonal())


def test_the_table_holds_the_line_on_the_link_scale_and_its_draws(fit):
    table, drawn = fit.parameters, pd.DataFrame(fit.draws())
    assert list(table.index) == list(drawn) == NAMES and list(table) == COLUMNS
    assert (abs(table.estimate - [-10.3, 0.06, 0.05]) < 2.5 * table.se).all()
    risk = fit.curve([150.0], z={"age": 60})
    assert special.logit(risk) == pytest.approx(table.estimate @ [1, 150, 60], abs=1e-5)
    np.testing.assert_allclose(table[["lower", "upper"]].T, drawn.quantile([0.025, 0.975]))
    np.testing.assert_allclose(fit.coefficients, table.loc[["age"]], rtol=0.08)
    assert np.isin(fit.draws(5)["sbp"], drawn["sbp"]).sum() == 5


def test_the_summary_leads_with_it_and_adds_odds_ratios_and_the_uncorrected(fit, ordinary):
    report = fit.summary(naive=True)
    table, text = report.tables["Parameters"], str(report)
    np.testing.assert_array_equal(table.iloc[:, :4], fit.parameters)
    assert (abs(table.uncorrected - ordinary[0]) < 0.2 * ordinary[1]).all()
    np.testing.assert_allclose(report.tables["Ratios"], np.exp(table.drop(columns="se")[1:]))
    assert text.index("Parameters") < text.index("Odds ratios") < text.index("Measurement")
    for key, row in ("Slopes", "sbp"), ("Coefficients", "age"):
        assert report.tables[key].estimate.item() == pytest.approx(table.estimate[row])
        assert report.tables[f"{key} (log odds ratios)"] is report.tables[key]


def test_the_sensitivity_analysis_gives_it_at_each_multiple(fit, ordinary):
    result = fit.sensitivity([0, 1], progress=False)
    np.testing.assert_array_equal(result.parameters.loc[1.0], fit.parameters)
    np.testing.assert_allclose(result.parameters.se[0.0], ordinary[1], rtol=0.1)
    slopes = result.parameters.estimate.xs("sbp", level="parameter")
    np.testing.assert_allclose(result.table["slope of sbp"], slopes, rtol=1e-4)
    assert "intercept" in repr(result)


def test_arviz_gets_every_row(fit):
    posterior, table = fit.to_arviz(draws=100, grid=[130.0]).posterior, fit.parameters
    for name, row in table.iterrows():
        assert float(posterior[name].mean()) == pytest.approx(row.estimate, abs=0.4 * row.se)
        assert float(posterior[name].std()) == pytest.approx(row.se, rel=0.25)


def test_a_lines_contrast_is_its_slope_times_the_step(fit):
    estimate, _, lower, upper = fit.parameters.loc["sbp"]
    expected = [[-10 * estimate, 0, 20 * estimate], [-10 * upper, 0, 20 * lower]]
    expected.append([-10 * lower, 0, 20 * upper])
    np.testing.assert_allclose(fit.contrast([110, 120, 140], 120), expected, atol=1e-5)
    paired = fit.contrast([110, 140], [120, 120], z={"age": 70}, level=0.5)
    assert paired.upper[1] == pytest.approx(20 * np.quantile(fit.draws()["sbp"], 0.75), abs=1e-5)
    with pytest.raises(ValueError, match="reference has 2 points and x has 3"):
        fit.contrast([110, 120, 140], [120, 130])
    with pytest.warns(me.FitWarning, match="points in reference lie far outside"):
        fit.contrast([120], 0)


def test_the_contrast_plot_shows_odds_ratios_on_a_log_axis(fit):
    ax = fit.plot("contrast", reference=120, naive=False)
    x, ratio = ax.lines[0].get_data()
    np.testing.assert_allclose(np.log(ratio), fit.parameters.estimate["sbp"] * (x - 120), atol=1e-5)
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "Odds ratio against sbp = 120")
    assert 120 in x and len(ax.collections) == 1
    plt.close(ax.figure)
