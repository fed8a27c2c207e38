"""Errors that vary, limits, gaps and outcomes, each against a likelihood of its own."""

import ast
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special, stats

import pyro_me as me

_REFERENCES = runpy.run_path(Path(__file__).with_name("references.py"))
GRID, LINE, KNOWN_X, log_normal, over_x, maximum, assert_agree = map(
    _REFERENCES.get, ["GRID", "LINE", "KNOWN_X", "log_normal", "over_x", "maximum", "assert_agree"]
)
N = 300
pytestmark = pytest.mark.filterwarnings("error::pyro_me.FitWarning")


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    return rng, x, rng.normal(0.5 * x, 0.5)


def of_y(y, at, shift=0.0):
    return log_normal(y, at[0] + at[1] * GRID + shift, np.exp(at[-1]))


def assert_reopens(fit, folder, w, **given):
    fit.save(folder / "fit")
    again = me.load(folder / "fit")
    assert_allclose(again.parameters, fit.parameters, rtol=1e-5, atol=1e-6)
    assert_allclose(again.predict(w, **given), fit.predict(w, **given), atol=1e-4)
    return again


def test_log_normal_recalls_give_the_slope_of_their_own_likelihood(tmp_path):
    rng = np.random.default_rng(1)
    x = np.exp(rng.normal(4, 0.4, 600))
    recalls, y = x * rng.lognormal(-0.125, 0.5, (2, 600)), rng.normal(0.02 * x, 0.5)

    def of_rows(at):
        true, sd = np.exp(at[2] + at[3] * GRID), at[4]
        terms = sum(log_normal(np.log(each / true), -(sd**2) / 2, sd) for each in recalls)
        return over_x(terms + log_normal(y, at[1] + at[0] * true / 50, np.exp(at[5])))

    slope, se = (each[0] / 50 for each in maximum(of_rows, [1, 0, 4, 0.4, 0.5, -0.7]))
    w, error = me.errors.from_replicates(*recalls)
    fit = me.fit(w, y, error, **LINE)
    assert fit.parameters.loc["x", "estimate"] == pytest.approx(slope, abs=se)
    assert fit.parameters.loc["error.growth", "estimate"] == pytest.approx(0.53, abs=0.08)
    assert_reopens(fit, tmp_path, w[:5])


def test_an_error_for_each_level(rows):
    rng, x, y = rows
    male = np.arange(N) % 2 == 1
    readings = rng.normal(x, np.where(male, 1.3, 0.5), (2, N))

    def of_rows(at):
        sd = np.where(male, at[3], at[2])
        return over_x(of_y(y, at) + sum(log_normal(each, GRID, sd) for each in readings))

    w, error = me.errors.from_replicates(*readings, by=np.where(male, "m", "f"), shifts=False)
    names = ["intercept", "x", "error.sd[f]", "error.sd[m]"]
    assert_agree(me.fit(w, y, error, **KNOWN_X), names, maximum(of_rows, [0, 0.5, 0.5, 1.3, -0.7]))


def test_a_calibration_study(rows, tmp_path):
    rng, x, y = rows
    asked, recalls = rng.normal(1 + 0.5 * x, 0.5), rng.normal(x, 0.7, (2, N))
    recalls[:, 150:] = recalls[1, 100:] = np.nan

    def of_rows(at):
        terms = of_y(y, at) + log_normal(asked, at[2] + at[3] * GRID, at[4])
        return over_x(terms + sum(np.nan_to_num(log_normal(v, GRID, at[5])) for v in recalls))

    w, error = me.errors.from_calibration(asked, *recalls, shifts=False)
    fit = me.fit(w, y, error, **KNOWN_X)
    names = ["intercept", "x", "error.intercept", "error.slope", "error.sd", "error.recalls.sd"]
    assert_agree(fit, names, maximum(of_rows, [0, 0.5, 1, 0.5, 0.5, 0.7, -0.7]))
    level, slope, a, b, sd = fit.parameters["estimate"][names[:5]]
    expected = level + slope * b * (2 - a) / (b**2 + sd**2)
    assert assert_reopens(fit, tmp_path, [2.0]).predict([2.0]) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("count", [1, 2])
def test_limits_alone_and_among_replicates(rows, count, tmp_path):
    rng, x, y = rows
    readings = rng.normal(x, 0.4, (count, N))
    below, readings = readings < -0.3, readings.clip(-0.3)

    def of_rows(at):
        sd = at[2] if count > 1 else 0.4
        each = zip(below, readings, strict=True)
        tail = special.log_ndtr((-0.3 - GRID) / sd)
        return over_x(
            of_y(y, at) + sum(np.where(b, tail, log_normal(v, GRID, sd)) for b, v in each)
        )

    reference = maximum(of_rows, [0, 0.5, 0.4, -0.7] if count > 1 else [0, 0.5, -0.7])
    frame = pd.DataFrame({"y": y})
    for k in range(count):
        frame[f"x{k}"], frame[f"flag{k}"] = readings[k], np.where(below[k], "left", "none")
    formula = "y ~ me(x0, x1, name='x')" if count > 1 else "y ~ me(x0, sd=0.4)"
    options = {name: value for name, value in KNOWN_X.items() if name != "function"}
    flags = {f"x{k}": f"flag{k}" for k in range(count)}
    fit = me.regress(formula, frame, w_censored=flags, **options)
    assert_agree(fit, ["intercept", "x" if count > 1 else "x0"], reference)
    level, slope = fit.parameters["estimate"][:2]
    if count == 1:  # a row at the limit is at the mean of the x whose readings lie below it
        beyond = stats.truncnorm.mean(-np.inf, -0.3 / 1.16**0.5) / 1.16**0.5
        assert fit.predict(frame[below[0]][:1]) == pytest.approx(level + slope * beyond, abs=5e-3)
    assert_reopens(fit, tmp_path, frame[:5])


def test_gaps_in_a_number_that_depend_on_y(rows, tmp_path):
    rng, x, y = rows
    w, z = rng.normal(x, 0.5), rng.normal(0.6 * x, 0.8)
    y = y + 0.5 * z
    z[rng.random(N) < special.expit(1.5 * y - 1.5)] = np.nan

    def of_rows(at):
        mean = at[3] + at[4] * GRID
        seen = of_y(y, at, at[2] * z) + log_normal(z, mean, at[5])
        blurred = [*at[:2], np.log(np.hypot(np.exp(at[-1]), at[2] * at[5]))]
        terms = np.where(np.isnan(z), of_y(y, blurred, at[2] * mean), seen)
        return over_x(terms + log_normal(w, GRID, 0.5))

    # With two latent values a row, the fewest nodes may leave a quarter of a standard error.
    fit = me.fit(w, y, 0.5, z={"bmi": z}, missing="model", particles=256, **KNOWN_X)
    reference = maximum(of_rows, [0, 0.5, 0.5, 0, 0.6, 0.8, -0.7])
    assert_agree(fit, ["intercept", "x", "bmi"], reference)
    level, slope, effect, a, b = reference[0][:5]
    expected = level + effect * a + (slope + effect * b) / 1.25
    assert fit.predict([1.0], z={"bmi": np.nan}) == pytest.approx(expected, abs=0.02)
    assert_reopens(fit, tmp_path, w[:9], z={"bmi": z[:9]})


def test_gaps_in_a_category(rows):
    rng, x, y = rows
    level, w = np.searchsorted([-1, 1], rng.logistic(x)), rng.normal(x, 0.5)
    y = y + 0.5 * level
    gap = rng.random(N) < special.expit(1.5 * y - 2.2)

    def of_rows(at):
        logits = np.stack([0 * GRID, at[4] + at[5] * GRID, at[6] + at[7] * GRID])
        terms = special.log_softmax(logits, 0) + [of_y(y, at, each) for each in (0, *at[2:4])]
        possible = gap | (level == np.arange(3)[:, None, None])
        return over_x(special.logsumexp(terms, 0, b=possible) + log_normal(w, GRID, 0.5))

    frame = {"y": y, "x": w, "g": np.where(gap, None, np.array(list("abc"), object)[level])}
    options = {name: value for name, value in KNOWN_X.items() if name != "function"}
    fit = me.regress("y ~ me(x, sd=0.5) + g", frame, missing="model", **options)
    reference = maximum(of_rows, [0, 0.5, 0.5, 1, 0, 1, 0, 1, -0.7])
    assert_agree(fit, ["intercept", "x", "g[b]", "g[c]"], reference)


def test_misclassification_among_three_levels(rows, tmp_path):
    rng, labels = rows[0], ["never", "former", "current"]
    table = np.array([[0.85, 0.15, 0.0], [0.15, 0.7, 0.15], [0.05, 0.15, 0.8]])
    true = rng.choice(3, N, p=[0.5, 0.3, 0.2])
    recorded, y = (rng.random((N, 1)) > table.cumsum(1)[true]).sum(1), rng.normal(true, 0.5)

    def of_rows(at):
        means, shares = at[0] + np.array([[0], [at[1]], [at[2]]]), special.softmax([0, *at[3:5]])
        terms = log_normal(y, means, np.exp(at[5]))
        return special.logsumexp(terms, 0, b=shares[:, None] * table[:, recorded])

    error = me.errors.Misclassified.from_matrix(pd.DataFrame(table, labels, labels))
    fit = me.fit({"smokes": np.array(labels)[recorded]}, y, error, posterior="laplace")
    names = ["intercept", "smokes[former]", "smokes[current]"]
    assert_agree(fit, names, maximum(of_rows, [0, 1, 2, 0, 0, -0.7]))
    level, _, effect = fit.parameters["estimate"][names]
    assert fit.curve(["never", "current"]) == pytest.approx([level, level + effect], abs=1e-5)
    assert_reopens(fit, tmp_path, labels)
    assert fit.to_arviz(draws=5).posterior["x"].sum("covariate").max() == 1


def test_a_percentage_error_and_a_berkson_one_stand_in_a_list(rows, tmp_path):
    rng, x, y = rows
    dose = rng.normal(size=N)
    y, size = rng.normal(y + rng.normal(dose, 0.6), 0.01), rng.lognormal(0, 0.4, N)
    y, w = (
        y + size,
        {"x": rng.normal(x, 0.5), "dose": dose, "size": size * rng.lognormal(0, 0.1, N)},
    )
    fit = me.fit(w, y, [0.5, me.errors.Berkson(0.6), me.errors.LogNormal(0.1)], **LINE)
    # By moments, a set value is as good as exact for a line, and its error adds to the noise.
    design = np.column_stack([w["x"], dose, w["size"], np.ones(N)])
    noise = np.diag([0.25, 0, 0.01 * np.mean(w["size"] ** 2), 0])
    slopes = np.linalg.solve(design.T @ design - N * noise, design.T @ y)
    table = fit.parameters.loc[["x", "dose", "size"]]
    assert_allclose((table["estimate"] - slopes[:3]) / table["se"], 0, atol=0.6)
    assert fit.sigma == pytest.approx(0.5, abs=0.15)
    assert_reopens(fit, tmp_path, w)


def test_an_ordinal_outcome(rows, tmp_path):
    rng, x, _ = rows
    w, y = rng.normal(x, 0.5), np.searchsorted([-1, 0, 1.5], rng.logistic(x))

    def of_rows(at):
        cuts = np.r_[-np.inf, at[1:], np.inf]
        chances = special.expit(cuts[y + 1] - at[0] * GRID) - special.expit(cuts[y] - at[0] * GRID)
        return over_x(np.log(chances.clip(1e-300)) + log_normal(w, GRID, 0.5))

    fit = me.fit(w, y + 1, 0.5, likelihood="ordinal", **KNOWN_X)
    assert_agree(fit, ["x", "cut[1|2]", "cut[2|3]", "cut[3|4]"], maximum(of_rows, [1, -1, 0, 1.5]))
    drawn = fit.draws()
    below = special.expit([drawn[name] - drawn["x"] for name in list(drawn)[1:]])
    assert_allclose(
        np.ravel(fit.band([1.0])), np.quantile(4 - below.sum(0), [0.025, 0.975]), atol=0.01
    )
    chances = fit.probabilities([1.0])
    assert chances.estimate @ fit.levels == pytest.approx(fit.curve([1.0]), abs=1e-5)
    assert chances.lower[0, 0] == pytest.approx(np.quantile(below[0], 0.025), abs=2e-3)
    assert_reopens(fit, tmp_path, [1.0])


def test_a_categorical_outcome(rows, tmp_path):
    rng, x, _ = rows
    w, y = rng.normal(x, 0.5), (np.c_[0 * x, x, -x] + rng.gumbel(size=(N, 3))).argmax(1)

    def chances(at):
        return special.softmax([0 * GRID, at[0] + at[1] * GRID, at[2] + at[3] * GRID], 0)

    def of_rows(at):
        return over_x(np.log(chances(at)[y, :, 0].T) + log_normal(w, GRID, 0.5))

    frame = {"x": w, "y": np.array(list("abc"))[y]}
    options = {name: value for name, value in KNOWN_X.items() if name != "function"}
    fit = me.regress("y ~ me(x, sd=0.5)", frame, likelihood="categorical", **options)
    names = ["b~intercept", "b~x", "c~intercept", "c~x"]
    assert_agree(fit, names, maximum(of_rows, [0, 1, 0, -1]))
    table, given_w = fit.parameters, special.softmax(log_normal(GRID, 0.8, 0.2**0.5))
    expected = (chances(table["estimate"].to_numpy()) * given_w).sum((1, 2))
    assert_allclose(fit.predict([1.0])[0], expected, atol=2e-3)
    assert_allclose(fit.contrast([1.0], 0.0).upper[0], table["upper"][["b~x", "c~x"]], atol=1e-3)
    again = assert_reopens(fit, tmp_path, [1.0])
    assert again.to_arviz(draws=5).posterior["curve"].sum("level").values == pytest.approx(1)
    assert len(again.plot().lines) == 3
    assert len(again.plot("odds_ratios").collections) == 2  # a band for each level but the first


def test_a_gamma_outcome(rows):
    rng, x, _ = rows
    w, y = rng.normal(x, 0.5), rng.gamma(3, np.exp(5 + 0.5 * x) / 3)

    def of_rows(at):
        terms = stats.gamma.logpdf(y, at[2], scale=np.exp(at[0] + at[1] * GRID) / at[2])
        return over_x(terms + log_normal(w, GRID, 0.5))

    fit = me.fit(w, y, 0.5, likelihood="gamma", **KNOWN_X)
    assert_agree(fit, ["intercept", "x", "shape"], maximum(of_rows, [5, 0.5, 3]))
    lower, upper = fit.prediction_interval(w, level=0.8)
    assert np.mean((lower < y) & (y < upper)) == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("clustered", [False, True])
def test_weights_give_the_sandwich_of_weighted_least_squares(rows, clustered, tmp_path):
    rng, x, y = rows
    weights, groups = np.where(y > 0.3, 1.0, 4.0), np.arange(N) // (5 if clustered else 1)
    y = y + clustered * rng.normal(0, 0.5, N)[groups] * x
    design = np.c_[np.ones(N), x]
    bread = np.linalg.inv(design.T * weights @ design)
    estimate = bread @ (design.T * weights @ y)
    scores = design * (weights * (y - design @ estimate))[:, None]
    totals = np.stack([np.bincount(groups, each) for each in scores.T], 1)
    se = np.sqrt(np.diag(bread @ totals.T @ totals @ bread))
    options = LINE | {"groups": groups if clustered else None}
    fit = me.fit(x, y, 0.01, weights=weights, **options)
    assert_allclose(fit.parameters["estimate"][:2], estimate, atol=0.05 * se.min())
    assert_allclose(fit.parameters["se"][:2], se, rtol=0.06)
    if not clustered:
        larger = me.fit(x, y, 0.01, weights=1e6 * weights, **options)
        assert_allclose(larger.parameters, fit.parameters, rtol=1e-3, atol=1e-4)
    assert "weighted" in assert_reopens(fit, tmp_path, [1.0]).summary().facts["Sampling"]


def test_weights_undo_sampling_on_the_outcome():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    w, y = rng.normal(x, 0.7), rng.normal(0.5 * x, 0.5)
    chance = np.where(abs(y) > 0.7, 0.5, 0.1)
    w, y, weights = (
        each[taken] for taken in [rng.random(3000) < chance] for each in (w, y, 1 / chance)
    )
    moments = np.cov(w, y, aweights=weights)
    slope = me.fit(w, y, 0.7, weights=weights, **LINE).parameters.loc["x"]
    assert slope["estimate"] == pytest.approx(
        moments[0, 1] / (moments[0, 0] - 0.49), abs=slope["se"] / 2
    )
    assert np.cov(w, y)[0, 1] / (w.var() - 0.49) > slope["upper"]


def test_a_scale_over_the_plate_counts_each_row_so_many_times():
    def model(w, y, counts):
        slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
        with pyro.plate("rows", len(w)), pyro.poutine.scale(scale=counts):
            x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=0.5)
            pyro.sample("y", dist.Normal(slope * x, 0.3), obs=y)

    rng = np.random.default_rng(0)
    x, counts = rng.normal(size=60), np.tile([1.0, 7.0], 30)
    w, y = rng.normal(x, 0.5), rng.normal(x, 0.3)
    slopes = np.linspace(0.5, 1.5, 401)[:, None]
    terms = log_normal(y, slopes * 0.8 * w, np.hypot(slopes * 0.2**0.5, 0.3))
    shares = special.softmax(terms @ counts)
    mean = shares @ slopes[:, 0]
    result = me.train(model, {"w": w, "y": y, "counts": counts}, progress=False)
    assert_agree(result, ["slope"], ([mean], [(shares @ (slopes[:, 0] - mean) ** 2) ** 0.5]), 0.15)
    # y pins x as it does in one copy of the row.
    assert_allclose(result.true_values("x").sd, (5 + mean**2 / 0.09) ** -0.5, rtol=0.05)
    data = {"w": w, "y": y, "counts": counts}
    data = {name: torch.tensor(values).float() for name, values in data.items()}
    assert np.isfinite(me.infer.TraceGraph_DReG(4).loss(model, result.guide, **data))


def from_the_manual(name):
    page = (Path(__file__).parents[2] / "docs" / "designs.md").read_text(encoding="utf-8")
    block = next(
        each for each in re.findall(r"```python\n(.*?)```", page, re.S) if f"def {name}" in each
    )
    names = {"pyro": pyro, "dist": dist, "torch": torch, "me": me}
    exec(ast.unparse(ast.parse(block).body[0]), names)
    return names[name]


def test_matched_sets_draw_a_warning_and_the_manual_has_their_model():
    rng = np.random.default_rng(1)
    x = rng.normal(0, 0.7, (N, 2)) + rng.normal(size=(N, 1))
    first = rng.logistic(0.7 * (x[:, 0] - x[:, 1])) > 0
    w, y = rng.normal(x, 0.4), np.c_[first, ~first]
    options = LINE | {"groups": np.repeat(np.arange(50), 2), "likelihood": "bernoulli"}
    with pytest.warns(me.FitWarning, match="matched sets") as seen:
        me.fit(w[:50].ravel(), y[:50].ravel(), 0.4, **options)
    assert len(seen) == 1
    gaps = w[~y] - w[y]

    def of_rows(at):
        true = 2**0.5 * at[1] * GRID
        return over_x(log_normal(gaps, true, 2**0.5 * 0.4) + special.log_expit(-at[0] * true))

    result = me.train(
        from_the_manual("matched"), {"gaps": gaps[:, None], "sd": 0.4}, progress=False
    )
    assert_agree(result, ["slope", "spread"], maximum(of_rows, [0.7, 0.7]))


def test_the_manual_has_a_model_of_a_sample_cut_in_y(rows):
    rng, x, y = rows
    w, y = rng.normal(x, 0.5)[y > -0.8], y[y > -0.8]

    def of_rows(at):
        slope, level, sigma, mean, spread = at
        cov = np.outer([1, slope], [1, slope]) * spread**2 + np.diag([0.25, sigma**2])
        seen = stats.norm.logsf(-0.8, level + slope * mean, cov[1, 1] ** 0.5)
        return (
            stats.multivariate_normal.logpdf(np.c_[w, y], [mean, level + slope * mean], cov) - seen
        )

    data = {"w": w, "y": y, "sd": 0.5, "limit": -0.8}
    result = me.train(from_the_manual("cut"), data, progress=False)
    assert_agree(result, ["slope"], maximum(of_rows, [0.5, 0, 0.5, 0, 1]))


X = np.random.default_rng(0).normal(size=40)
SIDES, GAPS = np.where(X < 0, "left", "none"), np.where(np.arange(40) < 37, np.nan, X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"w_censored": ["left"] * 40}, "only 0 readings beside its limits"),
        ({"w_censored": SIDES[:30]}, "w_censored has 30 rows"),
        ({"w_censored": SIDES, "error": me.errors.Berkson(0.1)}, "Berkson error has none"),
        ({"w_censored": SIDES, "error": me.errors.Asymmetric(0.1, 0.2)}, "does not give"),
        ({"z": GAPS, "missing": "model"}, "a value in only 3 rows"),
        ({"weights": X}, "weights cannot be negative"),
        ({"weights": 1 + X**2, "posterior": "sampled"}, "cannot take weights"),
        ({"weights": 1 + X**2, "groups": X > 0}, "takes at least 3"),
        ({"likelihood": "gamma"}, "must be positive"),
        ({"y": ["low", "high", "mid", "low"] * 10, "likelihood": "ordinal"}, "say their order"),
        ({"y": [0, 1] * 20, "likelihood": "categorical"}, "bernoulli"),
        (
            {"y": [0, 1, 2, 0] * 10, "likelihood": "categorical", "groups": [0, 1, 2, 3, 4] * 8},
            "no groups",
        ),
    ],
)
def test_a_design_that_cannot_be_fitted_is_refused_with_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        me.fit(**{"w": X, "y": X[::-1], "error": 0.1} | LINE | options)
