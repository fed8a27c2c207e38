from dataclasses import replace

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pyro_me as me

pytestmark = [
    pytest.mark.filterwarnings(
        r"ignore:\s*ArviZ is undergoing",
        "ignore:Estimated shape parameter",
        "ignore:Training had not",
    ),
    pytest.mark.usefixtures("unchecked"),
]
ERROR, LAW = 3.0, dist.Normal(50.0, 10.0)
GRID = np.linspace(15, 85, 281)


def patients(curve, rows=200, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(50, 10, rows)
    columns = {"age": rng.normal(x, ERROR), "level": 300 + 40 * rng.normal(curve(x / 10 - 5), 0.3)}
    return pd.DataFrame(columns, index=[f"p{k}" for k in range(rows)])


def wave(t):
    return np.sin(2 * t)


def quick(frame, error=ERROR, **options):
    return me.fit(
        frame["age"],
        frame["level"],
        error,
        **{"steps": 60, "posterior": "laplace", "progress": False} | options,
    )


def loo(idata):
    import arviz as az

    found = az.loo(idata)
    return (found.elpd_loo, found.p_loo) if "elpd_loo" in dir(found) else (found.elpd, found.p)


def on_grid(curve, sigma, frame):
    """p(x | w) p(y | x) on GRID under each draw, `(draws, rows, points)`, with no help from us."""
    given_w = stats.norm.pdf(GRID, 50, 10) * stats.norm.pdf(
        frame["age"].to_numpy()[:, None], GRID, ERROR
    )
    y = frame["level"].to_numpy()[:, None]
    return (
        given_w
        / given_w.sum(1, keepdims=True)
        * stats.norm.pdf(y, curve[:, None], sigma[:, None, None])
    )


@pytest.fixture(scope="module")
def curved():
    return patients(wave)


@pytest.fixture(scope="module")
def fit(curved):
    return quick(curved, prior=LAW)


@pytest.fixture(scope="module")
def idata(fit):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pyro_me.posterior.rows.CHUNK", 128)  # so that chunks are joined
        return fit.to_arviz(draws=300, grid=GRID)


@pytest.fixture(scope="module")
def quadrature(idata, curved):
    return on_grid(idata.posterior["curve"].values[0], idata.posterior["sigma"].values[0], curved)


def test_the_groups_carry_the_users_names_and_one_chain(idata, curved):
    assert dict(idata.posterior.sizes) == {"chain": 1, "draw": 300, "point": 281, "row": 200}
    assert idata.posterior["row"].values.tolist() == curved.index.tolist()
    np.testing.assert_array_equal(idata.posterior["point"], GRID)
    np.testing.assert_array_equal(idata.observed_data["level"], curved["level"])
    np.testing.assert_array_equal(idata.constant_data["age"], curved["age"])
    np.testing.assert_allclose(idata.constant_data["error_sd"], ERROR)
    assert list(idata.log_likelihood.data_vars) == ["level"]
    assert idata.sample_stats["particle_ess"].median() > 20


def test_the_log_likelihood_is_that_of_quadrature_in_the_users_units(idata, quadrature, curved):
    gap = idata.log_likelihood["level"].values[0] - np.log(quadrature.sum(-1))
    assert np.sqrt(np.mean(gap**2)) < 0.03 and abs(gap.mean()) < 0.003
    of_w = stats.norm.logpdf(curved["age"], 50, np.hypot(10, ERROR))
    np.testing.assert_allclose(idata.sample_stats["log_density_w"][0, 0], of_w, atol=0.03)


def test_draws_of_x_follow_quadrature(idata, quadrature):
    mass = (quadrature / quadrature.sum(-1, keepdims=True)).mean(0)
    mean = mass @ GRID
    sd = np.sqrt(mass @ GRID**2 - mean**2)
    x = idata.posterior["x"].values[0]
    assert np.sqrt(np.mean(((x.mean(0) - mean) / sd) ** 2)) < 1.3 / np.sqrt(300)
    assert np.mean(x.std(0) / sd) == pytest.approx(1, abs=0.02)
    below = mass.cumsum(1) - mass / 2
    levels = np.concatenate([np.interp(x[:, i], GRID, below[i]) for i in range(len(mean))])
    assert stats.kstest(levels, "uniform").statistic < 0.01


def test_fresh_responses_are_drawn_given_w_alone(idata, fit, curved):
    y = idata.posterior_predictive["level"].values[0]
    gap = (y.mean(0) - fit.predict(curved["age"])) / y.std(0)
    assert np.sqrt(np.mean(gap**2)) < 1.5 / np.sqrt(300)
    ranks = (y < curved["level"].to_numpy()).mean(0)
    assert stats.kstest(ranks, "uniform").pvalue > 0.05


def test_the_curves_spread_as_the_band_does(idata, fit):
    inside = slice(80, 201, 20)
    band, curve = fit.band(GRID[inside]), idata.posterior["curve"].values[0, :, inside]
    np.testing.assert_allclose(curve.std(0), (band.upper - band.lower) / 3.92, rtol=0.2)


def test_loo_agrees_with_refitting(idata, curved):
    folds, held_out = np.arange(len(curved)) % 5, 0.0
    for fold in range(5):
        refit = quick(curved[folds != fold], prior=LAW)
        curves, sigmas = refit.curve_draws(GRID)[:100], refit.draws()["sigma"][:100]
        terms = on_grid(curves, sigmas, curved[folds == fold])
        held_out += np.log(terms.sum(-1).mean(0)).sum()
    elpd, parameters = loo(idata)
    assert abs(elpd - held_out) < 4 < parameters


def test_compare_prefers_the_network_on_a_curve_and_not_on_a_line(idata, curved):
    import arviz as az

    line = quick(curved, function="linear", prior=LAW).to_arviz(draws=100)
    assert az.compare({"line": line, "network": idata}).index[0] == "network"
    assert loo(idata)[0] > loo(line)[0] + 30
    straight = patients(lambda t: t)
    line, network = (
        quick(straight, function=f, prior=LAW).to_arviz(draws=150)
        for f in ("linear", "gaussian_process")
    )
    assert abs(loo(network)[0] - loo(line)[0]) < 4  # the usual bound on a negligible difference
    assert float(line.posterior["slope"].mean()) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize(
    "options",
    [{"likelihood": "heteroscedastic"}, {"y_sd": 14.0}, {"prior": "mixture"}],
    ids=["a network for sigma", "sigma near zero", "spare components"],
)
def test_loose_parameters_do_not_spoil_the_draws(options, curved, idata):
    loose = quick(curved, **options).to_arviz(draws=200)
    assert loo(loose)[1] < loo(idata)[1] + 5
    assert loose.posterior["sigma"].max() < 25
    assert ("sigma_at" in loose.posterior) == ("likelihood" in options)


def test_a_binary_fit_with_exact_entries_and_z_matches_its_closed_form():
    rng = np.random.default_rng(1)
    w = pd.DataFrame(rng.normal([120, 5], [15, 1], (150, 2)), columns=["sbp", "chol"])
    z = pd.DataFrame({"sex": rng.choice(["f", "m"], 150)})
    y = rng.random(150) < special.expit((w["sbp"] - 120) / 15 + (z["sex"] == "m"))
    error = np.where(np.arange(150)[:, None] < 50, 0.0, [5.0, 0.3])
    options = {"likelihood": "bernoulli", "function": "linear", "steps": 40, "progress": False}
    fit = me.fit(w, y, error, z=z, posterior="laplace", **options)
    idata = fit.to_arviz(draws=200, grid=w[:50])
    posterior = idata.posterior
    np.testing.assert_array_equal(posterior["x"].sel(covariate="chol")[0, 0, :50], w["chol"][:50])
    effect = posterior["coefficients"].sel(term="sex[m]").values[0]
    assert effect.std() == pytest.approx(fit.coefficients["se"].iloc[0], rel=0.2)
    male = (z["sex"] == "m").to_numpy()
    logits = special.logit(posterior["curve"].values[0]) + effect[:, None] * (
        male[:50] - male.mean()
    )
    expected = stats.bernoulli.logpmf(y[:50], special.expit(logits))
    (name,) = idata.observed_data.data_vars
    np.testing.assert_allclose(idata.log_likelihood[name][0, :, :50], expected, atol=1e-3)
    assert idata.posterior_predictive[name].dtype.kind == "i" and "sigma" not in posterior


def test_censored_rows_of_a_berkson_fit_have_probabilities():
    frame = patients(lambda t: t, 100)
    limit = frame["level"] > 330
    frame["level"] = frame["level"].clip(upper=330)
    fit = quick(frame, me.errors.Berkson(1.0), function="linear", censored=limit.astype(int))
    idata = fit.to_arviz(draws=20, grid=frame["age"])
    mean, slope, sigma = (idata.posterior[name].values[0] for name in ("curve", "slope", "sigma"))
    law = stats.norm(mean, np.hypot(slope, sigma)[:, None])
    expected = np.where(limit, law.logsf(330), law.logpdf(frame["level"]))
    np.testing.assert_allclose(idata.log_likelihood["level"][0], expected, atol=0.05)


def test_a_sample_of_rows_is_announced_and_is_the_same_for_every_fit(fit, idata, curved):
    with pytest.warns(me.FitWarning, match="random 30 of the 200 rows"):
        some, other = (
            each.to_arviz(draws=50, max_rows=30)
            for each in (fit, quick(curved, function="linear", steps=1, seed=5))
        )
    rows = some.posterior["row"].values
    assert rows.tolist() == other.posterior["row"].values.tolist() != curved.index[:30].tolist()
    assert (some.attrs["rows_kept"], some.attrs["rows_fitted"]) == (30, 200)
    assert "170" in some.attrs["left_out"] and "left_out" not in idata.attrs
    means = (each.log_likelihood["level"].sel(row=rows).mean("draw") for each in (some, idata))
    np.testing.assert_allclose(*means, atol=0.25)


def test_an_export_is_repeatable_and_disturbs_nothing(fit):
    before, random = fit.curve(GRID), torch.get_rng_state()
    first, second, third = (fit.to_arviz(draws=3, seed=s).posterior["x"] for s in (1, 1, 2))
    assert first.equals(second) and not first.equals(third)
    assert torch.equal(random, torch.get_rng_state())
    np.testing.assert_array_equal(fit.curve(GRID), before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws must be"),
        ({"max_rows": 0}, "max_rows must be"),
        ({"draws": 10**7}, "Lower draws or max_rows"),
        ({"grid": []}, "grid has no points"),
        ({"grid": [[1.0, 2.0]]}, "grid has shape"),
    ],
)
def test_bad_options_are_named(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.to_arviz(**options)


def test_a_fit_saved_without_rows_says_so(fit):
    with pytest.raises(ValueError, match="saved without them"):
        me.Fit(replace(fit._state, table=None)).to_arviz()
