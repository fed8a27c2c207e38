import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO, autoguide
from scipy import stats

import pyro_me as me

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing", "ignore:Training had not")
ROWS, ERROR, SIGMA = 60, 0.5, 0.4
KEPT = 1 / (1 + ERROR**2)
rng = np.random.default_rng(0)
X = rng.normal(size=ROWS)
W, Y = rng.normal(X, ERROR), rng.normal(2 * X, SIGMA)
DATA = {"w": torch.tensor(W).float(), "y": torch.tensor(Y).float()}


def line(w, y):
    slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
    pyro.deterministic("doubled", 2 * slope)
    with pyro.plate("rows", len(w)):
        x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=ERROR)
        pyro.sample("y", dist.Normal(pyro.deterministic("mean", slope * x), SIGMA), obs=y)


def assert_closed_form(idata, slope, name="y", rows=slice(None), tolerance=0.03):
    sd = np.hypot(slope * np.sqrt(1 - KEPT), SIGMA)
    gap = idata.log_likelihood[name].values[0] - stats.norm.logpdf(
        Y[rows], slope * KEPT * W[rows], sd
    )
    assert np.sqrt(np.mean(gap**2)) < tolerance


def slopes(idata):
    return idata.posterior["slope"].values[0, :, None]


def by_svi(model, guide, steps=30):
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.15}), Trace_ELBO())
    for _ in range(steps):
        svi.step(**DATA)
    return guide


def fixed_guide(w, y):
    pyro.sample("slope", dist.Normal(2.0, 0.1))
    with pyro.plate("rows", len(w)):
        pyro.sample("x", dist.Normal(y / 2, 0.2))


@pytest.fixture(scope="module")
def idata():
    frame = pd.DataFrame({"w": W, "y": Y}, index=[f"p{k}" for k in range(ROWS)])
    result = me.train(line, dict(frame.items()), steps=60, progress=False)
    return result.to_arviz(draws=200)


def test_a_trained_result_has_the_closed_form_log_likelihood_and_true_values(idata):
    slope = slopes(idata)
    assert_closed_form(idata, slope)
    precision = 1 + ERROR**-2 + slope**2 / SIGMA**2
    mean = (W / ERROR**2 + slope * Y / SIGMA**2) / precision
    standard = (idata.posterior["x"].values[0] - mean) * np.sqrt(precision)
    assert stats.kstest(standard.ravel(), "norm").statistic < 0.02


def test_fresh_responses_are_drawn_given_w_alone(idata):
    slope = slopes(idata)
    residual = idata.posterior_predictive["y"].values[0] - slope * KEPT * W
    standard = residual / np.hypot(slope * np.sqrt(1 - KEPT), SIGMA)
    assert stats.kstest(standard.ravel(), "norm").statistic < 0.02


def test_deterministic_sites_go_with_their_draw(idata):
    posterior = idata.posterior
    np.testing.assert_allclose(posterior["doubled"], 2 * posterior["slope"])
    np.testing.assert_allclose(posterior["mean"], posterior["slope"] * posterior["x"], rtol=1e-5)
    assert "point_estimates" not in idata.attrs


def test_a_trained_result_keeps_the_row_index(idata):
    assert idata.observed_data["y"].sel(row="p7") == pytest.approx(Y[7])
    assert idata.constant_data["w"].sel(row="p7") == pytest.approx(W[7])


@pytest.mark.parametrize("kind", [autoguide.AutoNormal, autoguide.AutoDiagonalNormal])
def test_pyros_guides_serve_on_a_sample_of_rows_however_poorly_trained(kind):
    guide = by_svi(line, kind(line))
    with pytest.warns(me.FitWarning, match="random 25 of the 60 rows"):
        idata = me.to_arviz(line, guide, DATA, draws=10, max_rows=25)
    assert_closed_form(idata, slopes(idata), rows=idata.posterior["row"].values, tolerance=0.05)


def test_point_estimates_are_owned_up_to():
    def model(w, y):
        slope = pyro.param("slope", torch.tensor(1.5))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=ERROR)
            pyro.sample("y", dist.Normal(slope * x, SIGMA), obs=y)

    for each in (model, line):
        pyro.clear_param_store()
        guide = by_svi(each, autoguide.AutoDelta(each))
        with pytest.warns(me.FitWarning, match=r"point estimates \(1 in all"):
            idata = me.to_arviz(each, guide, DATA, draws=10)
        assert "az.loo" in idata.attrs["point_estimates"]
        assert_closed_form(idata, pyro.param("slope").item() if each is model else slopes(idata))


def test_plain_pyro_that_subsamples_is_given_its_reading_unless_both_are_named():
    def model(w, y):
        slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
        with pyro.plate("rows", len(w), subsample_size=25) as index:
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            pyro.sample("w", dist.Normal(x, ERROR), obs=w[index])
            pyro.sample("y", dist.Normal(slope * x, SIGMA), obs=y[index])

    def guide(w, y):
        pyro.sample("slope", dist.Normal(2.0, 0.1))
        with pyro.plate("rows", len(w), subsample_size=25) as index:
            pyro.sample("x", dist.Normal(y[index] / 2, 0.2))

    named = me.to_arviz(model, guide, DATA, draws=5)
    assert_closed_form(named, slopes(named), tolerance=0.1)
    joint = me.to_arviz(model, guide, DATA, response=["w", "y"], draws=5)
    law = stats.multivariate_normal(
        cov=np.outer(*[[1, slopes(joint)[0, 0]]] * 2) + np.diag([ERROR, SIGMA]) ** 2
    )
    # Half the pool is independent draws from the prior, so the error is about 1 / √1024.
    gap = joint.log_likelihood["w_and_y"].values[0, 0] - law.logpdf(np.c_[W, Y])
    assert np.sqrt(np.mean(gap**2)) < 0.05
    np.testing.assert_allclose(joint.observed_data["w"], W, rtol=1e-6)


def test_a_model_that_takes_no_particles_is_run_once_for_each(monkeypatch):
    def model(w, y):
        slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=ERROR)
            pyro.sample("y", dist.Normal(slope * x.reshape(-1)[: len(w)], SIGMA), obs=y)

    monkeypatch.setattr("pyro_me.marginal.nodes.POOL", 256)
    idata = me.to_arviz(model, fixed_guide, DATA, draws=2)
    assert_closed_form(idata, slopes(idata), tolerance=0.05)


def test_a_discrete_latent_value_is_summed_out():
    def model(reported, y):
        effect = pyro.sample("effect", dist.Normal(0.0, 5.0))
        with pyro.plate("rows", len(y)):
            exposed = pyro.sample("exposed", dist.Bernoulli(0.3))
            pyro.sample("reported", dist.Bernoulli(0.2 + 0.6 * exposed), obs=reported)
            pyro.sample("y", dist.Normal(effect * exposed, 1.0), obs=y)

    result = me.train(model, {"reported": (W > 0).astype(int), "y": Y}, steps=5, progress=False)
    idata = result.to_arviz(response="y", draws=5)
    chance = np.where(W > 0, 0.24 / 0.38, 0.06 / 0.62)
    effect = idata.posterior["effect"].values[0, :, None]
    expected = chance * stats.norm.pdf(Y, effect) + (1 - chance) * stats.norm.pdf(Y)
    np.testing.assert_allclose(idata.log_likelihood["y"][0], np.log(expected), atol=0.15)
    assert idata.posterior["exposed"].dtype.kind == "i"


def test_axes_are_named_after_plates_and_columns():
    def model(w, y):
        with pyro.plate("visit", 3):
            shifts = pyro.sample("shifts", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(w), dim=-1):
            x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=[ERROR, 0.0])
            with pyro.plate("repeat", 3, dim=-2):
                pyro.sample("y", dist.Normal(x.sum(-1) + shifts[:, None], 1.0), obs=y.T)

    def guide(w, y):
        with pyro.plate("visit", 3):
            pyro.sample("shifts", dist.Normal(0.0, 0.1))
        with pyro.plate("rows", len(w)):
            pyro.sample("x", dist.Normal(w, 0.3).to_event(1))

    w = pd.DataFrame({"sbp": W, "age": X}, index=np.arange(ROWS) + 100)
    y = np.random.default_rng(1).normal(2 * X[:, None], 1, (ROWS, 3))
    idata = me.to_arviz(model, guide, {"w": w, "y": y}, draws=4)
    assert idata.posterior["shifts"].dims == ("chain", "draw", "visit")
    assert idata.posterior_predictive["y"].dims == ("chain", "draw", "row", "repeat")
    np.testing.assert_allclose(idata.observed_data["y"], y, rtol=1e-6)
    np.testing.assert_allclose(idata.posterior["x"].sel(w_column="age", row=103), X[3], rtol=1e-6)
    residual = y - (KEPT * W + X)[:, None] - idata.posterior["shifts"].values[0, 0]
    expected = stats.multivariate_normal(cov=np.eye(3) + 1 - KEPT).logpdf(residual)
    assert np.sqrt(np.mean((idata.log_likelihood["y"].values[0, 0] - expected) ** 2)) < 0.1


def test_a_million_rows_give_a_small_export():
    w = torch.randn(1_000_000)
    with pytest.warns(me.FitWarning, match="2,000 of the 1,000,000 rows"):
        idata = me.to_arviz(line, fixed_guide, {"w": w, "y": 2 * w}, draws=2)
    assert idata.posterior["x"].shape == (1, 2, 2000)
    np.testing.assert_array_equal(idata.constant_data["w"], w[idata.posterior["row"].values.copy()])


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="response must be one of 'x_measured', 'y'"):
        me.to_arviz(line, fixed_guide, DATA, response="z")
    with pytest.raises(ValueError, match="no response"):
        me.to_arviz(line, lambda w, y: fixed_guide(w, w), {"w": W, "y": None})
    with pytest.raises(ValueError, match=r"guide does not sample .*'slope'"):
        me.to_arviz(line, lambda w, y: None, DATA)
    with pytest.raises(TypeError, match="guide must be a function"):
        me.to_arviz(line, DATA, DATA)
