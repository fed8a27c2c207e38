"""Whole fits: each kind of fault is named with its remedy, and sound data pass."""

import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pyro_me as me
from benchmarks import designs
from pyro_me.checks import of_fit, remedies


def told(call, *args, **options):
    """A result, and what it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", me.FitWarning)
        result = call(*args, progress=False, **options)
    return result, [
        str(each.message) for each in caught if issubclass(each.category, me.FitWarning)
    ]


def line(**options):
    options.pop("slope", None)
    return told(me.fit, **{"function": "linear", "posterior": "laplace"} | options)


@pytest.mark.parametrize(
    ("fault", "n", "words"),
    [
        ("Overdispersed counts", 300, 'likelihood="negative_binomial"'),
        ("A missed bend", 200, 'function="gaussian_process"'),
        ("A reading shared by rows", 600, "subjects="),
        ("A biased instrument", 400, "from_validation"),
        ("A curved confounder", 200, "z['age'] ** 2"),
        ("A wrong baseline hazard", 600, 'likelihood="proportional_hazards"'),
    ],
)
def test_a_fault_is_told_first_with_its_remedy(fault, n, words):
    fit, said = line(**designs.FAULTS[fault][0](np.random.default_rng(0), n, 0.8))
    assert words in said[0] and said == list(fit.diagnostics().problems)


def test_noise_that_changes_with_x_is_told_and_rounded_readings_are_not():
    rng = np.random.default_rng(0)
    data = designs.line(rng, 400, x := rng.normal(size=400), 0.2, 0.5 * np.exp(x / 2))
    fit, said = line(**data | {"w": data["w"].round(1)})
    assert 'likelihood="heteroscedastic"' in said[0]
    assert not fit.diagnostics().checks.failed["repeated readings"]


@pytest.mark.parametrize("function", ["mlp", "linear"])
def test_only_a_network_is_told_that_its_own_misfit_looks_like_changing_noise(function):
    w, y = np.random.default_rng(0).normal(size=(2, 100))
    fit, _ = told(me.fit, w, y, 0.3, function=function, steps=2)
    assert ("has not learned" in remedies.of_fit(fit._state)["noise"]) == (function == "mlp")


def test_three_outliers_in_twenty_are_named_but_not_in_a_file_without_the_rows(tmp_path):
    rng, x = np.random.default_rng(0), np.linspace(1, 10, 20)
    w, y = rng.normal(x, 0.2), pd.Series(rng.normal(2 * x, 0.6), [f"p{i}" for i in range(20)])
    y.iloc[[0, 17, 19]] += [16, -8, -10]
    fit, said = line(w=w, y=y, error=0.2, y_sd=0.6)
    assert "outliers in rows 'p0', 'p19', 'p17'," in said[0] and "student_t" in said[0]
    assert "failed: outliers" in fit.summary().facts["Checks"]
    fit.save(tmp_path / "whole"), fit.save(tmp_path / "bare", data=False)
    assert list(me.load(tmp_path / "whole").diagnostics().problems) == said
    assert "outliers in 3 rows" in me.load(tmp_path / "bare").summary().notes[0]


def test_outliers_are_named_among_groups():
    data = designs.SOUND["Groups"][0](np.random.default_rng(0), 200)
    data["y"][[5, 50]] += 7
    assert any("outliers in rows" in each and "50" in each for each in line(**data)[1])


@pytest.fixture(scope="module")
def precise():
    """y pins x far more tightly than the particles are spaced."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    data = designs.line(rng, 300, x, 0.5, 0.02) | {"prior": dist.Normal(0.0, 1.0), "sigma": 0.02}
    return data, *line(**data)


def test_residuals_are_those_of_the_closed_form_even_in_the_tails(precise):
    data, fit, said = precise
    level, slope = fit.parameters.estimate[["intercept", "x"]]
    exact = (data["y"] - level - slope * 0.8 * data["w"]) / np.hypot(0.02, slope * 0.2**0.5)
    assert said == [] and abs(exact).max() > 2.7
    assert np.std(fit.residuals() - exact) < 0.08
    assert_allclose(fit.residuals()[abs(exact) > 2.5], exact[abs(exact) > 2.5], atol=0.15)


def test_the_plots_show_the_residuals(precise):
    import matplotlib.pyplot as plt

    data, fit, _ = precise
    shown = fit.plot("residuals").collections[0].get_offsets()
    assert_allclose(shown, np.c_[0.8 * data["w"], fit.residuals()], atol=0.06)
    ordered = fit.plot("residuals", against="normal").collections[1].get_offsets()[:, 1]
    assert_allclose(ordered, np.sort(fit.residuals()))
    with pytest.raises(ValueError, match=r"against must be.*'fitted'"):
        fit.plot("residuals", against="age")
    plt.close("all")


def test_a_ctrl_c_during_the_checks_keeps_the_fit(precise, monkeypatch):
    def interrupt(state):
        raise KeyboardInterrupt

    monkeypatch.setattr(of_fit.FitSuite, "_run", interrupt)
    fit, said = line(**precise[0], steps=2)
    assert fit.finished and "checks of the fit were interrupted" in said[-1]


def test_later_spells_are_judged_given_survival_so_far():
    rng = np.random.default_rng(3)
    x = rng.normal(size=700)
    w, time = rng.normal(x, 0.8), rng.exponential(np.exp(-1.5 * x))
    who, spell = np.nonzero(time[:, None] > (cuts := np.array([0, 0.3, 1, 3]))[:-1])
    known = {"entry": cuts[spell], "event": time[who] <= cuts[spell + 1], "subjects": who}
    y = np.minimum(time[who], cuts[spell + 1])
    fit, said = line(w=w[who], y=y, error=0.8, likelihood="weibull", **known)
    later = fit.residuals()[spell > 0]
    assert said == [] and stats.kstest(later, "norm").pvalue > 0.01 and abs(later.mean()) < 0.1


def test_gaps_that_follow_y_are_said_to_stop_the_checks_and_random_ones_do_not():
    rng = np.random.default_rng(0)
    fit, said = line(**designs.SOUND["Missing readings"][0](rng, 300))
    assert said == [] and "residuals not checked" in fit.diagnostics().checked
    data = designs.FAULTS["Overdispersed counts"][0](rng, 300, 1.0)
    data["w"][::3] = np.nan
    assert "negative_binomial" in line(**data, missing="model")[1][0]


def test_zeros_and_ones_as_censored_are_lower_limits_with_a_warning():
    data = designs.line(np.random.default_rng(0), 40) | {"steps": 1}
    flags = (np.arange(40) < 7).astype(int)
    (fit, said), (named, quiet) = (
        line(**data, censored=each) for each in (flags, np.where(flags, "right", "none"))
    )
    assert "read as a lower limit" in said[0] and "lower limit" not in "".join(quiet)
    assert fit.curve([0.0]) == named.curve([0.0])
    assert "7 on the right (lower limits on y)" in fit.summary().facts["Rows"]


def test_hoggs_outliers_are_named(real_data):
    table = me.datasets.hogg()
    error = me.errors.Correlated(table.x_err, table.corxy)
    said = line(w=table.x, y=table.y, error=error, y_sd=table.y_err, posterior="auto")[1]
    assert "outliers in rows 2, 3, 1," in said[0]


def test_a_plateau_that_the_data_never_reach_is_barely_identified():
    rng = np.random.default_rng(2)
    x = rng.uniform(1, 5, 40)
    curve = me.Parametric(lambda x, top, k: top * x / (k + x), top=50.0, k=dist.LogNormal(3, 1.5))
    for k, loose in (80, True), (2, False):
        y = rng.normal(25 * (k + 3) / 20 * x / (k + x), 0.3 if loose else 0.1)
        said = line(w=rng.normal(x, 0.1), y=y, error=0.1, function=curve)[1]
        assert ("barely identify top, k" in "".join(said)) == loose


def test_your_own_model_is_checked_too():
    def model(w, y, seen):
        level, slope = (pyro.sample(name, dist.Normal(0.0, 5.0)) for name in ("level", "slope"))
        idle = pyro.sample("idle", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=dist.Normal(0.0, 0.6), error=0.5)
            law = dist.Poisson((level + slope * x + 1e-4 * idle).exp())
            pyro.sample("count", law.mask(seen), obs=y)

    data, seen = (
        designs.FAULTS["Overdispersed counts"][0](np.random.default_rng(0), 300, 1),
        np.arange(300) > 9,
    )
    result, said = told(
        me.train, model, {"w": data["w"], "y": data["y"], "seen": seen}, posterior="laplace"
    )
    failed = result.diagnostics().checks.query("failed")
    assert {"dispersion", "law of x"} <= set(failed.index) and failed.term["prior"] == "idle"
    assert "dist.NegativeBinomial" in "".join(said) and "AdaptiveMixture" in "".join(said)
    assert (np.isnan(result.residuals()) == ~seen).all()
