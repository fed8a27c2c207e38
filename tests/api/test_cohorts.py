"""Subjects and groups, against statsmodels and the closed forms of normal models."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from matplotlib.figure import Figure
from scipy import optimize, special, stats

import pyro_me as me
from pyro_me.regression.validation import admit
from pyro_me.workflows.folds import deal

pytestmark = pytest.mark.filterwarnings("error::pyro_me.FitWarning")
FOLDER = Path(__file__).parents[1] / "fixtures" / "cohorts"
SCHOOLS = runpy.run_path(FOLDER / "reference.py")["schools"]()
REFERENCE = json.loads((FOLDER / "reference.json").read_text())
LINE = {"function": "linear", "progress": False}
STANDARD = dist.Normal(0.0, 1.0)

rng = np.random.default_rng(0)
PERSON = rng.permutation(np.repeat(np.arange(60), [*rng.integers(1, 7, 59), 100]))
X = rng.normal(size=60)
W, Y = rng.normal(X, 0.6), rng.normal(1 + 0.8 * X[PERSON], 0.5)


def given_readings(intercept, slope, sigma):
    """Each person's log p(y | w), and the mean of their x given both, for x ~ N(0, 1)."""
    sizes, variance = np.bincount(PERSON), 0.36 / 1.36
    residuals = Y - intercept - slope * W[PERSON] / 1.36
    total, squares = np.bincount(PERSON, residuals), np.bincount(PERSON, residuals**2)
    between = sigma**2 + sizes * slope**2 * variance
    distance = (squares - total**2 / sizes) / sigma**2 + total**2 / sizes / between
    logs = distance + np.log(between / sigma**2) + sizes * np.log(2 * np.pi * sigma**2)
    return -logs / 2, W / 1.36 + slope * variance * total / between


def maximum(log_likelihood, start):
    """The estimates, and their standard errors from the Hessian."""

    def slope(at):
        return optimize.approx_fprime(at, lambda v: -log_likelihood(*v), 1e-6)

    best = optimize.minimize(lambda v: -log_likelihood(*v), start).x
    return best, np.sqrt(np.linalg.inv(optimize.approx_fprime(best, slope, 1e-3)).diagonal())


@pytest.fixture(scope="module")
def exact():
    return maximum(lambda *values: given_readings(*values)[0].sum(), [1, 0.8, 0.5])


@pytest.fixture(scope="module")
def people():
    labels = pd.Categorical([f"p{k:02}" for k in PERSON])
    return me.fit(W[PERSON], Y, 0.6, subjects=labels, prior=STANDARD, **LINE)


@pytest.fixture(scope="module")
def schools():
    z, groups = SCHOOLS[["age"]], SCHOOLS["school"]
    return me.fit(SCHOOLS["x"], SCHOOLS["y"], 0.01, z=z, groups=groups, **LINE)


def test_subjects_agree_with_the_normal_marginal_likelihood(people, exact):
    table = people.parameters
    assert (np.abs(table["estimate"] - exact[0]) < 0.25 * exact[1]).all()
    np.testing.assert_allclose(table["se"], exact[1], rtol=0.12)
    expected = given_readings(*table["estimate"])[1][PERSON]
    np.testing.assert_allclose(people.true_values().mean, expected, atol=0.01)
    ess = people.diagnostics().rows["ess"]
    assert (ess.groupby(PERSON).nunique() == 1).all() and ess.min() > 100
    assert people.summary().facts["Subjects"] == "60, of 1 to 100 rows each"


def test_arviz_leaves_out_one_subject_at_a_time(people):
    exported = people.to_arviz(draws=2)
    found, first = exported.log_likelihood["y"], exported.posterior.isel(chain=0, draw=0)
    assert found.dims[2:] == ("subject",) and found["subject"][3] == "p03"
    expected = given_readings(*(float(first[name]) for name in ("intercept", "slope", "sigma")))
    np.testing.assert_allclose(found[0, 0], expected[0], atol=0.15)
    np.testing.assert_array_equal(exported.observed_data["y"], Y[exported.observed_data["row"]])
    assert np.corrcoef(first["x"], expected[1][PERSON[first["row"]]])[0, 1] > 0.8


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Estimated shape parameter")
def test_the_loo_pit_of_a_subject_is_the_rank_of_its_mean(people, exact):
    import arviz as az

    exported, sizes = people.to_arviz(draws=200, by_unit=True), np.bincount(PERSON)
    old = az.__version__.startswith("0.")
    found = az.loo_pit(exported, y="y") if old else az.loo_pit(exported)["y"]
    intercept, slope, sigma = exact[0]
    sd = np.sqrt(slope**2 * 0.36 / 1.36 + sigma**2 / sizes)
    expected = stats.norm.cdf(np.bincount(PERSON, Y) / sizes, intercept + slope * W / 1.36, sd)
    # A rank among 200 draws has an sd of up to 0.035.
    assert np.sqrt(np.mean((np.asarray(found) - expected) ** 2)) < 0.05
    by_unit, by_row = (people.to_arviz(draws=2, by_unit=each) for each in (True, False))
    assert by_unit.log_likelihood["y"].equals(by_row.log_likelihood["y"])


def test_a_random_intercept_agrees_with_statsmodels(schools):
    table = schools.parameters
    assert list(table.index) == list(REFERENCE["mixed"])
    estimates, ses = np.array(list(REFERENCE["mixed"].values())).T
    assert (np.abs(table["estimate"] - estimates) < 0.2 * ses).all()
    np.testing.assert_allclose(table["se"], ses, rtol=0.12)
    effects = schools.group_effects()
    assert list(effects.index) == list(REFERENCE["intercepts"])
    gaps = effects["estimate"] - pd.Series(REFERENCE["intercepts"])
    assert (gaps.abs() < 0.1 * effects["se"]).all()


def test_predictions_are_for_a_known_group_or_a_new_one(schools):
    intercept, slope, _, sigma, sd = (each[0] for each in REFERENCE["mixed"].values())
    name, new = SCHOOLS["school"].mode()[0], {"w": [55, 55], "z": {"age": 0}}
    centre = intercept + 55 * slope + np.array([REFERENCE["intercepts"][name], 0])
    np.testing.assert_allclose(schools.predict(**new, groups=[name, None]), centre, atol=0.2)
    assert schools.predict(**new) == pytest.approx(
        schools.curve(**{"x": 55, "z": {"age": 0}})[0], abs=0.01
    )
    unknown = np.array([1 / (7 / sigma**2 + 1 / sd**2), sd**2])
    half = 1.96 * np.sqrt(sigma**2 + unknown)
    found = schools.prediction_interval(**new, groups=[name, None])
    np.testing.assert_allclose(found, [centre - half, centre + half], atol=0.6)
    with pytest.raises(ValueError, match=r"never saw: 'elsewhere'.*new group give None"):
        schools.predict(**new, groups="elsewhere")


def test_arviz_leaves_out_one_group_at_a_time(schools):
    exported = schools.to_arviz(draws=2)
    names = "intercept", "slope", "age", "sigma", "groups.sd"
    intercept, slope, age, sigma, sd = (float(exported.posterior[name][0, 0]) for name in names)
    residuals = SCHOOLS["y"] - intercept - slope * SCHOOLS["x"] - age * SCHOOLS["age"]
    expected = residuals.groupby(SCHOOLS["school"]).apply(
        lambda own: stats.multivariate_normal.logpdf(own, cov=sigma**2 * np.eye(len(own)) + sd**2)
    )
    found = exported.log_likelihood["y"].sel(group=list(expected.index))[0, 0]
    np.testing.assert_allclose(found, expected, atol=0.1)


@pytest.mark.parametrize("data", [True, False])
def test_a_saved_fit_keeps_its_groups(schools, data, tmp_path):
    schools.save(tmp_path / "fit", data=data)
    again, new = me.load(tmp_path / "fit"), {"w": [40.0], "error": 5.0, "groups": None}
    pd.testing.assert_frame_equal(again.parameters, schools.parameters)
    new["groups"] = "s07" if data else None
    assert again.predict(**new) == schools.predict(**new)
    assert (b"s07" in (tmp_path / "fit").read_bytes()) == data


def test_a_saved_fit_keeps_its_subjects_and_can_be_plotted(people, tmp_path):
    people.save(tmp_path / "fit")
    again = me.load(tmp_path / "fit")
    np.testing.assert_array_equal(again.true_values(), people.true_values())
    drawn = again.plot("true_values", ax=Figure().subplots()).collections[-1].get_offsets()
    np.testing.assert_allclose(drawn[:, 0], W)
    np.testing.assert_allclose(drawn[PERSON, 1], people.true_values().mean, atol=1e-3)


def test_the_bootstrap_draws_one_reading_a_subject_and_one_intercept_a_group(people, schools):
    from pyro_me.workflows.bootstrapping import _generator

    rows = _generator(people._state, None).simulate()
    assert len(rows.w.unique()) == 60 and not np.allclose(rows.w, people._state.rows.w)
    fresh, generator = [], _generator(schools._state, None)
    for _ in range(20):
        rows = generator.simulate()
        residuals = rows.y - schools.model.predictor(rows.w, rows.z).detach()
        fresh.append(rows.groups.mean(residuals).numpy() * SCHOOLS["y"].std(ddof=0))
    sigma, sd = schools.parameters.loc[["sigma", "groups.sd"], "estimate"]
    expected = sd**2 + np.mean(sigma**2 / SCHOOLS["school"].value_counts())
    assert np.var(fresh, 0, ddof=1).mean() == pytest.approx(expected, rel=0.15)


def test_folds_hold_out_whole_subjects_and_score_their_likelihood(exact):
    table = admit(W[PERSON], Y, error=0.6, subjects=PERSON)[0]
    assert (pd.Series(deal(table, 3, 0)).groupby(PERSON).nunique() == 1).all()
    data = {"subjects": PERSON, "prior": STANDARD, "grid": {"steps": [12]}, "folds": 2}
    found = me.cross_validate(W[PERSON], Y, 0.6, **data, **LINE).table["mean"][0]
    best = np.mean(given_readings(*exact[0])[0] + stats.norm.logpdf(W, 0, 1.36**0.5))
    assert best - 0.3 < found < best


def test_the_slope_is_right_where_x_is_alike_within_groups():
    rng, group = np.random.default_rng(1), np.repeat(np.arange(150), 6)
    x = rng.normal(rng.normal(0, 1.5, 150)[group], 0.7)
    w, y = rng.normal(x, 0.6), rng.normal(x + rng.normal(0, 2, 150)[group], 0.7)
    fit = me.fit(w, y, 0.6, groups=group, posterior="laplace", **LINE)
    slope, se = fit.parameters.loc["x", ["estimate", "se"]]

    def log_likelihood(b, a, mean, between, within, sd, sigma):  # x has two levels, as y has
        of_x = between**2 + within**2 * (one := np.eye(6))
        of_y = b**2 * of_x + sd**2 + sigma**2 * one
        covariance = np.block([[of_x + 0.36 * one, b * of_x], [b * of_x, of_y]])
        pairs = np.hstack([w.reshape(150, 6), y.reshape(150, 6)])
        return stats.multivariate_normal.logpdf(pairs, np.repeat([mean, a], 6), covariance).sum()

    best, ses = maximum(log_likelihood, [1, 0.1, 0.1, 1.5, 0.7, 2, 0.7])
    assert abs(slope - best[0]) < 0.2 * ses[0] and se == pytest.approx(ses[0], rel=0.1)
    # A new group's x has the whole variance, 2.74.
    shrunk = np.diff(fit.predict([-2, 2]))[0] / 4 / slope
    assert shrunk == pytest.approx(1 - 0.36 / w.var(), abs=0.03)


def test_a_logistic_fit_with_a_value_and_an_intercept_for_each_subject_agrees_with_quadrature():
    rng = np.random.default_rng(2)
    x, person = rng.normal(size=150), np.repeat(np.arange(150), 5)
    w, y = rng.normal(x, 0.6), rng.random(750) < special.expit(rng.normal(x, 1.2))[person]
    (nodes, weights), hits = np.polynomial.hermite_e.hermegauss(40), np.bincount(person, y)

    def log_likelihood(intercept, slope, sd):  # given w, the sum of the two effects is normal
        eta = intercept + slope * w / 1.36 + np.hypot(sd, slope * 0.6 / 1.36**0.5) * nodes[:, None]
        return np.log(weights @ stats.binom.pmf(hits, 5, special.expit(eta))).sum()

    best, ses = maximum(log_likelihood, [0.1, 1, 1])
    design = {"subjects": person, "groups": person, "likelihood": "bernoulli", "prior": STANDARD}
    table = me.fit(w[person], y, 0.6, posterior="laplace", **design, **LINE).parameters
    assert (np.abs(table["estimate"] - best) < 0.3 * ses).all()
    np.testing.assert_allclose(table["se"], ses, rtol=0.15)


def test_subjects_that_need_an_intercept_are_warned_of():
    y = Y + np.random.default_rng(3).normal(0, 1, 60)[PERSON]
    with pytest.warns(me.FitWarning) as said:
        me.fit(W[PERSON], y, 0.6, subjects=PERSON, prior=STANDARD, posterior="laplace", **LINE)
    assert "Pass the same labels as groups=" in str(said[0].message)


def test_a_study_of_the_error_counts_each_subject_once():
    person, second = np.repeat(np.arange(60), 4), np.random.default_rng(4).normal(X, 0.6)

    def law(w, error):
        return admit(w, np.arange(240), error=error, subjects=person)[1]

    assert law(*me.errors.from_replicates(W[person], second[person])).dof == pytest.approx(
        59, abs=1
    )
    w, error = me.errors.from_replicates(W, second)
    assert law(w[person], error[person]).dof == 59
    reference = np.where(np.arange(60) < 25, X, np.nan)
    assert law(*me.errors.from_validation(W[person], reference[person])).line.pairs == 25


def test_fifty_thousand_labels_of_any_kind_name_the_same_groups():
    codes = np.random.default_rng(0).permutation(100_000) // 2
    for labels in (2**60 + codes, pd.Series(codes).map("{:05}".format), pd.Categorical(codes)):
        table = admit(codes, codes % 7, error=1.0, groups=labels)[0]
        np.testing.assert_array_equal(table.groups.codes, codes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w": W[PERSON] + (np.arange(len(Y)) == 0)}, "w differs between.*from_replicates"),
        ({"error": np.linspace(0.3, 0.4, len(Y))}, "error differs between the rows of subjects"),
        ({"error": me.errors.Correlated(0.3, 0.5), "y_sd": 0.1}, "Average each subject's rows"),
        ({"subjects": np.where(PERSON == 3, np.nan, PERSON)}, "subjects has missing"),
        ({"subjects": PERSON[1:]}, "subjects has .* rows but w has"),
        ({"subjects": PERSON % 2, "w": PERSON % 2}, "subjects has 2 distinct labels"),
        ({"groups": np.arange(len(Y)) % 5}, "Each subject must lie within one group"),
        ({"groups": PERSON % 2}, "needs at least 3 groups"),
        ({"groups": np.arange(len(Y)), "subjects": None}, "another label in every row"),
    ],
)
def test_a_design_that_cannot_be_fitted_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        me.fit(**{"w": W[PERSON], "y": Y, "error": 0.3, "subjects": PERSON} | change)


def two_plates(w, person, y=None):
    values = pyro.sample("values", dist.Normal(0.0, 10.0).expand([2]).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(5.0))
    with pyro.plate("people", len(w)):
        x = me.true_value("x", w, prior=STANDARD, error=0.6)
    with pyro.plate("rows", len(person)):
        pyro.sample(
            "y", dist.Normal(values[..., 0] + values[..., 1] * x[..., person], sigma), obs=y
        )


def test_an_own_model_with_two_plates_is_trained_in_batches_of_people(exact, tmp_path):
    data = {"w": W, "person": PERSON, "y": Y}
    me.train(two_plates, data, batch_size=30, progress=False).save(tmp_path / "result")
    result = me.load(tmp_path / "result", model=two_plates)
    table = result.parameters
    assert (np.abs(table["estimate"] - exact[0]) < 0.3 * exact[1]).all()
    np.testing.assert_allclose(table["se"], exact[1], rtol=0.15)
    np.testing.assert_allclose(
        result.true_values("x").mean, given_readings(*exact[0])[1], atol=0.08
    )
    exported = result.to_arviz(draws=2)
    first = exported.posterior.isel(chain=0, draw=0)
    expected = given_readings(*first["values"].values, float(first["sigma"]))[0]
    np.testing.assert_allclose(exported.log_likelihood["y"][0, 0], expected, atol=0.15)
    np.testing.assert_allclose(exported.observed_data["y"], Y[exported.observed_data["row"]], 1e-6)
    predictive = pyro.infer.Predictive(
        two_plates, guide=result.guide, num_samples=200, parallel=True
    )
    y = predictive(torch.tensor([2.0]), torch.tensor([0, 0]))["y"]
    assert y.mean().item() == pytest.approx(exact[0][0] + exact[0][1] * 2 / 1.36, abs=0.15)


def test_an_own_model_whose_plate_of_people_subsamples_is_refused():
    def model(w, y):
        with pyro.plate("people", 60, subsample_size=10) as some:
            x = me.true_value("x", w[some], prior=STANDARD, error=0.6)
        with pyro.plate("rows", 20):
            pyro.sample("y", dist.Normal(x[..., torch.arange(20) // 2], 1.0), obs=y[:20])

    with pytest.raises(ValueError, match="Leave subsample_size out"):
        me.train(model, {"w": W, "y": Y})


def test_the_bound_of_a_grouped_model_and_its_gradient_are_the_normal_ones():
    group = np.arange(60) % 4
    w = W + 2 * group - 3
    with pytest.warns(me.FitWarning) as caught:
        fit = me.fit(w, X + group, 0.6, groups=group, prior=dist.Normal(0.0, 3.0), steps=1, **LINE)
    assert any("alike within groups" in str(each.message) for each in caught)
    model, data, unit = fit.model, fit.data, w.std()
    slope, level = model.network.weights.double()
    error, spread = (0.6 / unit) ** 2, (3 / unit) ** 2
    of_w = dist.Normal(-w.mean() / unit, (error + spread) ** 0.5)
    x = of_w.mean + spread / (error + spread) * (data["w"][:, 0] - of_w.mean)
    noise = model.likelihood.sigma(data["w"]) ** 2 + slope**2 / (1 / error + 1 / spread)
    shared = torch.tensor(group[:, None] == group) * (2 * model.groups.log_sd).exp()
    of_y = dist.MultivariateNormal(model.offset + level + slope * x, noise.diag() + shared)
    exact = of_w.log_prob(data["w"]).sum() + of_y.log_prob(data["y"].double()) - model.penalty()
    bound = -me.infer.TraceGraph_DReG(256).differentiable_loss(model, fit.guide, **data)
    assert bound.item() == pytest.approx(exact.item(), abs=0.05)
    tensors = [model.network.weights, model.groups.log_sd]
    found, expected = (torch.autograd.grad(each, tensors) for each in (bound, exact))
    torch.testing.assert_close(found, expected, atol=0.1, rtol=0.02)
