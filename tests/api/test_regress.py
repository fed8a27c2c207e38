import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.gam.api import BSplines, GLMGam

import pyro_me as me

pytestmark = pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")
QUICK = {"posterior": "laplace", "progress": False}
ADDITIVE = "y ~ s(me(sbp1, sbp2)) + me(chol, sd=chol_sd) + s(age) + sex"


def cohort(rows, seed=0):
    """Both true values bend with age, and so does y."""
    rng = np.random.default_rng(seed)
    age, sex = rng.uniform(30, 70, rows), rng.choice(["f", "m"], rows)
    bend = ((age - 50) / 11.5) ** 2 - 1
    sbp, chol = rng.normal(130 + 7 * bend, 12), rng.normal(5 + 0.6 * bend, 0.7)
    mean = np.sin((sbp - 130) / 12) + 0.5 * chol + 0.6 * bend + 0.4 * (sex == "m")
    columns = {"age": age, "sex": sex, "true_sbp": sbp, "true_chol": chol}
    columns |= {"sbp1": rng.normal(sbp, 8), "sbp2": rng.normal(sbp, 8)}
    columns |= {"chol_sd": (sd := rng.uniform(0.4, 0.6, rows)), "chol": rng.normal(chol, sd)}
    columns |= {"y": rng.normal(mean, 0.4), "site": rng.choice([1, 2, 3], rows)}
    columns |= {"time": (time := rng.uniform(1, 3, rows)), "count": rng.poisson(time * chol / 2)}
    return pd.DataFrame(columns, index=np.arange(rows) + 100).assign(notes=[[]] * rows)


DF = cohort(500)
FEW = DF[:120]


@pytest.fixture(scope="module")
def additive():
    return me.regress(ADDITIVE, DF, **QUICK)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("me(chol, sd=chol_sd) * sex + age", {"function": "linear", "by": "sex"}),
        ("s(me(chol, sd=chol_sd)) + sex + age", {"steps": 3}),
    ],
)
def test_a_formula_that_fit_can_say_gives_the_same_numbers(terms, options):
    z = FEW[["sex", "age"]]
    ours = me.regress(f"y ~ {terms}", FEW, steps=options.get("steps"), **QUICK)
    theirs = me.fit(FEW["chol"], FEW["y"], FEW["chol_sd"], z=z, **options, **QUICK)
    pd.testing.assert_frame_equal(ours.parameters, theirs.parameters, rtol=1e-3)
    np.testing.assert_allclose(ours.band(FEW[:5]), theirs.band(FEW["chol"][:5], z=z[:5]), rtol=1e-3)


def test_with_no_error_every_kind_of_linear_term_is_that_of_statsmodels():
    ours = "me(true_chol, sd=0):sex + sex + log(true_chol) + C(site, reference=2) * I(age**2)"
    theirs = "true_chol:sex + sex + np.log(true_chol) + C(site, Treatment(2)) * I(age**2)"
    fit = me.regress(f"count ~ {ours} + offset(log(time))", DF, likelihood="poisson", **QUICK)
    glm = smf.glm(f"count ~ {theirs}", DF, family=sm.families.Poisson(), exposure=DF["time"]).fit()
    names = {
        "Intercept": "intercept",
        "C(site, Treatment(2))": "site",
        "T.": "",
        "np.": "",
        " ": "",
    }
    expected = pd.DataFrame({"estimate": glm.params, "se": glm.bse})
    for old, new in names.items():
        expected.index = expected.index.str.replace(old, new)
    found = fit.parameters.loc[expected.index]
    assert len(fit.parameters) == len(expected) == 10
    assert ((found["estimate"] - expected["estimate"]) / expected["se"]).abs().max() < 0.1
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.06)
    np.testing.assert_allclose(fit.curve(DF), glm.fittedvalues, rtol=0.02)


def test_with_negligible_error_the_curves_are_those_of_a_gam():
    fit = me.regress("y ~ s(me(true_sbp, sd=0.01)) + true_chol + s(age) + sex", DF, **QUICK)
    splines = BSplines(DF[["true_sbp", "age"]], df=[10, 6], degree=[3, 3])
    gam = GLMGam.from_formula("y ~ true_chol + sex", DF, smoother=splines, alpha=[100, 100]).fit()
    lower, upper = fit.band(DF)
    gaps = np.abs(fit.curve(DF) - gam.fittedvalues) / ((upper - lower) / 2)
    assert gaps.mean() < 0.25 and gaps.quantile(0.98) < 0.7
    slope = fit.parameters.loc["true_chol"]
    assert slope["estimate"] == pytest.approx(gam.params["true_chol"], abs=0.25 * slope["se"])


def test_the_law_of_x_follows_a_curved_confounder(additive):
    slope, ages = additive.parameters.loc["chol"], [32.0, 50.0, 68.0]
    assert slope["estimate"] == pytest.approx(0.5, abs=2.5 * slope["se"])
    x = {
        "sbp": np.repeat(np.linspace(80, 200, 31), 31),
        "chol": np.tile(np.linspace(1, 10, 31), 31),
    }
    densities = [additive.density(x | {"age": age, "sex": "f"}) for age in ages]
    means = [np.average(x["chol"], weights=each) for each in densities]
    assert means == pytest.approx([5 + 0.6 * (((a - 50) / 11.5) ** 2 - 1) for a in ages], abs=0.25)


def test_the_summary_tells_a_curve_from_a_line():
    a, b, noise = np.random.default_rng(0).normal(size=(3, 250))
    data = {"a": a, "b": b, "y": np.sin(2 * a) + 0.5 * b + 0.4 * noise}
    fit = me.regress("y ~ s(me(a, sd=0)) + s(b)", data, **QUICK)
    edf, p = fit.summary().tables["Curves"].T.to_dict("index").values()
    assert p["s(a)"] < 0.01 and p["s(b)"] > 0.1 and edf["s(b)"] == pytest.approx(1, abs=0.3)
    trace_of_hat = fit.curve_draws(data).var(0).sum() / fit.sigma**2
    assert 1 + edf["s(a)"] + edf["s(b)"] == pytest.approx(trace_of_hat, rel=0.15)


def test_new_rows_come_as_a_frame_with_their_own_errors(additive):
    new = DF[:4].assign(sbp2=[np.nan, *DF["sbp2"][1:4]], chol_sd=[0.1, 0.5, 1.0, 2.0])
    single = additive._state.error.of_columns([0]).replicate_covariance[0, 0]
    sds = np.column_stack([np.sqrt(single / np.array([1, 2, 2, 2])), new["chol_sd"]])
    w = np.column_stack([new[["sbp1", "sbp2"]].mean(axis=1), new["chol"]])
    expected = additive.predict(w, me.errors.Normal(sds), new[["age", "sex"]])
    np.testing.assert_allclose(additive.predict(new), expected, atol=1e-4)
    other = pl.DataFrame(new.drop(columns="notes").to_dict("list"))
    lower, upper = additive.prediction_interval(other)
    assert (lower < expected).all() and (expected < upper).all()
    assert additive.curve(DF.iloc[0]) == pytest.approx(additive.curve(DF[:1]))
    with pytest.raises(ValueError, match=r"term s\(age\): x has no column 'age'"):
        additive.curve(DF.drop(columns="age"))


def test_the_plot_has_a_panel_for_each_term(additive, request):
    request.addfinalizer(lambda: plt.close("all"))
    axes = additive.plot()
    assert [ax.get_title() for ax in axes] == ["s(sbp)", "s(age)", "chol", "sex"]
    ages, heights = axes[1].lines[0].get_data()
    np.testing.assert_allclose(heights, additive.effect("age", ages).estimate, atol=1e-6)


@pytest.mark.parametrize("data", [True, False])
def test_a_saved_formula_gives_the_same_answers(additive, data, tmp_path):
    additive.save(tmp_path / "fit", data=data)
    loaded = me.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.parameters, additive.parameters)
    np.testing.assert_allclose(loaded.band(DF[:3]), additive.band(DF[:3]))
    np.testing.assert_allclose([*loaded.effect("age", 60, 40)], [*additive.effect("age", 60, 40)])
    if data:
        np.testing.assert_allclose(loaded.predict(DF[:3]), additive.predict(DF[:3]))


def test_a_formula_goes_through_arviz_and_the_bootstrap():
    fit = me.regress("y ~ me(chol, sd=0.5) + I(age**2) + age", FEW, **QUICK)
    posterior, table = fit.to_arviz(draws=200).posterior, fit.parameters
    assert list(posterior["term"].values) == list(fit.coefficients.index) == ["I(age**2)", "age"]
    assert float(posterior["chol"].std()) == pytest.approx(table.loc["chol", "se"], rel=0.2)
    replicates = fit.bootstrap(4, progress=False).draws()["I(age**2)"]
    estimate, se = table.loc["I(age**2)", ["estimate", "se"]]
    assert 0.1 * se < np.abs(replicates - estimate).max() < 4 * se


def test_the_checks_ask_for_a_curve_in_the_formulas_own_words(additive):
    with pytest.warns(me.FitWarning, match=r"as in s\(age\)") as caught:
        me.regress("y ~ me(true_chol, sd=0.05) + age", DF, **QUICK)
    assert {each.filename for each in caught} == {__file__}
    assert not additive.diagnostics().problems


def test_cross_validation_compares_formulas():
    formulas = ["y ~ me(chol, sd=0.5) + age", "y ~ me(chol, sd=0.5) + age + I(age**2) + sex"]
    found = me.cross_validate(formulas, DF[:200], folds=2, progress=False)
    assert list(found.table["formula"]) == formulas and found.best == {"formula": formulas[1]}
    with pytest.raises(ValueError, match="not of the same data"):
        me.cross_validate([formulas[0], "y ~ me(chol, sd=0.1)"], DF)


def test_every_draw_of_a_monotone_curve_is_monotone_at_each_level():
    rng = np.random.default_rng(0)
    x, sex = rng.normal(size=300), rng.choice(["f", "m"], 300)
    data = {"w": rng.normal(x, 0.2), "sex": sex}
    data["y"] = rng.normal(-np.maximum(x, 0) * (sex == "m"), 0.3)
    fit = me.regress("y ~ s(me(w, sd=0.2), by=sex, monotone='decreasing')", data, **QUICK)
    grid = np.linspace(-2, 2, 101)
    for level in "fm":
        assert np.diff(fit.curve_draws({"w": grid, "sex": level})).max() < 1e-12
        truth = -np.maximum(grid, 0) * (level == "m")
        assert np.abs(fit.curve({"w": grid, "sex": level}) - truth).mean() < 0.07


def test_groups_and_arguments_by_row_may_name_columns():
    data = FEW.assign(clinic=np.arange(120) % 8, bar=0.2)
    ours = me.regress(
        "y ~ me(chol) + (1 | clinic)",
        data,
        errors={"chol": "chol_sd"},
        y_sd="bar",
        steps=2,
        **QUICK,
    )
    given = {"groups": data["clinic"], "y_sd": 0.2, "function": "linear", "steps": 2}
    theirs = me.fit(data["chol"], data["y"], data["chol_sd"], **given, **QUICK)
    np.testing.assert_allclose(ours.curve([4, 6]), theirs.curve([4, 6]), rtol=1e-4)
    new = data[:2]
    expected = theirs.predict(new["chol"], new["chol_sd"], groups=new["clinic"])
    np.testing.assert_allclose(ours.predict(new), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        (
            "me(chol, sd=0.5) + s(ages)",
            {},
            r"term s\(ages\): data has no column 'ages'. Is it 'age",
        ),
        ("me(chol, chol_sd)", {}, r"write me\(chol, sd=chol_sd\)"),
        ("me(chol)", {}, r"term me\(chol\): its error is not given"),
        ("me(chol, sd=0.5)", {"errors": {"chol": 0.5}}, "Give it once"),
        ("me(chol, sd=0.5)", {"errors": {"age": 0.5}}, r"as in me\(age\)"),
        ("me(chol, sd=0.5) + log(sex)", {}, r"term log\(sex\): sex holds categories"),
        ("me(chol, sd=0.5) + log(site - 1)", {}, r"log\(site - 1\) is not finite in"),
        ("me(chol, sd=0.5) + s(site)", {}, r"only 3 values"),
        ("me(chol, sd=0.5) + age + I(2 * age)", {}, r"term I\(2 \* age\).*collinear with 'age'"),
        ("me(chol, sd=0.5) + C(site, reference=7)", {}, "reference must be one of 1, 2, 3"),
        ("s(me(chol, sd=0.5), by=age, monotone='increasing')", {}, "only by categories"),
        ("me(chol, sd=0.5)", {"y_sd": "bar"}, "y_sd='bar' names no column"),
        ("me(chol, sd=0.5)", {"by": "sex"}, r"write me\(w\) \* sex"),
        ("me(chol, sd=0.5)", {"likelyhood": "normal"}, "likelihood"),
    ],
)
def test_a_formula_that_does_not_suit_its_data_is_refused(terms, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        me.regress(f"y ~ {terms}", FEW, **options)
