import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroModule, PyroParam
from torch import nn

import pyro_me as me
from pyro_me.marginal.integration import Integration

STANDARD = dist.Normal(0.0, 1.0)
brief = pytest.mark.filterwarnings("ignore:Training had not")


def train(model, data, **options):
    return me.train(model, data, progress=False, **options)


def simulate(rows, sd=0.5):
    x = torch.randn(rows)
    return {"w": x + sd * torch.randn(rows), "y": 1 + 2 * x + torch.randn(rows)}


def bayesian_line(w, y=None):
    a = pyro.sample("a", dist.Normal(0.0, 10.0))
    b = pyro.sample("b", dist.Normal(0.0, 10.0))
    sigma = pyro.sample("sigma", dist.LogNormal(0.0, 0.3))
    with pyro.plate("rows", len(w)):
        x = me.true_value("x", w, prior=dist.Normal(1.0, 1.0), error=0.5)
        pyro.sample("y", dist.Normal(a + b * x, sigma), obs=y)


def line(w, y=None, sd=0.5):
    b = pyro.param("b", torch.tensor(0.0))
    with pyro.plate("rows", len(w)):
        x = me.true_value("x", w, prior=STANDARD, error=sd)
        pyro.sample("y", dist.Normal(1 + b * x, 1.0), obs=y)


@pytest.fixture(scope="module")
def trained_line():
    torch.manual_seed(0)
    data = simulate(80)
    data["w"] += 1
    return train(bayesian_line, data, steps=300)


def test_a_linear_model_with_priors_agrees_with_quadrature(trained_line):
    w, y = trained_line.data.values()
    axes = torch.linspace(-2.5, 0.5, 30), torch.linspace(1, 3, 30), torch.linspace(0.3, 1.6, 30)
    a, b, sigma = torch.cartesian_prod(*axes).split(1, -1)
    # Given w alone, x is N(1 + 0.8 (w - 1), 0.2).
    response = dist.Normal(a + b * (1 + 0.8 * (w - 1)), (sigma**2 + 0.2 * b**2).sqrt())
    prior = dist.LogNormal(0.0, 0.3).log_prob(sigma) - (a**2 + b**2) / 200
    weight = (response.log_prob(y).sum(-1, keepdim=True) + prior).softmax(0)
    for ours, grid in zip(trained_line.draws(4000).values(), (a, b, sigma), strict=True):
        mean = (weight * grid).sum().item()
        sd = (weight * (grid - mean) ** 2).sum().sqrt().item()
        assert ours.mean() == pytest.approx(mean, abs=0.2 * sd)
        assert ours.std() == pytest.approx(sd, rel=0.15)
    # Given the unknowns, x is normal.
    variance = 1 / (5 + (b / sigma) ** 2)
    means = variance * (1 + 4 * w + b * (y - a) / sigma**2)
    mean, x = (weight * means).sum(0), trained_line.true_values("x")
    sd = (weight * (variance + (means - mean) ** 2)).sum(0).sqrt()
    assert np.abs(x.mean - mean.numpy()).mean() < 0.04
    assert x.sd.mean() == pytest.approx(sd.mean().item(), rel=0.05)
    assert trained_line.finished and trained_line.converged


def test_a_misclassified_exposure_is_corrected():
    def model(reported, y):
        share = pyro.sample("share", dist.Beta(1.0, 1.0))
        a, b = (pyro.sample(name, dist.Normal(0.0, 10.0)) for name in "ab")
        with pyro.plate("rows", len(y)):
            exposed = pyro.sample("exposed", dist.Bernoulli(share))
            pyro.sample("reported", dist.Bernoulli(0.2 + 0.6 * exposed), obs=reported)
            pyro.sample("y", dist.Normal(a + b * exposed, 1.0), obs=y)

    rng = np.random.default_rng(0)
    exposed = rng.random(1000) < 0.3
    reported = (rng.random(1000) < 0.2 + 0.6 * exposed).astype(int)
    y = 2 * exposed + rng.standard_normal(1000)
    result = train(model, {"reported": pd.Series(reported), "y": pd.Series(y)}, steps=120)
    assert y[reported == 1].mean() - y[reported == 0].mean() < 1.3
    assert result.draws()["b"].mean() == pytest.approx(2, abs=0.2)
    odds = 3 / 7 * np.where(reported, 4, 1 / 4) * np.exp(2 * y - 2)
    assert np.abs(result.true_values("exposed").mean - odds / (1 + odds)).mean() < 0.03


def test_a_poisson_model_with_an_unregistered_network_learns_the_true_curve():
    prior = me.priors.GaussianMixture()
    f = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))

    def model(w, y=None):
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=prior(), error=me.errors.Normal(0.6))
            pyro.sample("y", dist.Poisson(f(x).squeeze(-1).exp()), obs=y)

    x = torch.randn(800, 1)
    data = {"w": x + 0.6 * torch.randn(800, 1), "y": torch.poisson((1 + x[:, 0]).exp())}
    result = train(model, data, steps=300, batch_size=128)
    low, high = f(torch.tensor([[-1.0], [1.0]])).flatten().tolist()
    assert (high - low) / 2 == pytest.approx(1, abs=0.12)  # ignoring the error gives 0.74
    new = Predictive(result.model, guide=result.guide, num_samples=20)(
        torch.tensor([[-1.0], [2.0]])
    )
    assert new["y"][:, 0].mean() < 3 < new["y"][:, 1].mean()


def test_parameters_and_a_prior_module_in_raw_units_are_found():
    prior = me.priors.GaussianMixture(components=2)

    def model(w, y):
        a, b = (pyro.param(name, torch.tensor(0.0)) for name in "ab")
        sigma = pyro.param("sigma", torch.tensor(1.0), constraint=dist.constraints.positive)
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=prior, error=1000.0)
            pyro.sample("y", dist.Normal(a + b * x, sigma), obs=y)

    data = simulate(600)
    result = train(model, {"w": 12_000 + 2000 * data["w"], "y": 500 + data["y"]}, steps=100)
    assert result.params["b"] == pytest.approx(0.001, rel=0.1)
    assert result.params["a"] == pytest.approx(489, abs=1.2)
    assert pyro.param("sigma").item() == result.params["sigma"] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("own_batch", [None, 100])
def test_minibatches_leave_a_global_posterior_as_it_is_in_closed_form(own_batch):
    def model(w):
        mean = pyro.sample("mean", dist.Normal(0.0, 0.05))
        with pyro.plate("rows", len(w), subsample_size=own_batch) as index:
            me.true_value("x", w[index], prior=dist.Normal(mean, 1.0), error=1.0)

    w = 1 + 2**0.5 * torch.randn(1250)
    result = train(model, {"w": w}, steps=150, batch_size=100)
    precision = 0.05**-2 + len(w) / 2
    exact = w.sum().item() / 2 / precision
    draws = result.draws()["mean"]
    assert draws.mean() == pytest.approx(exact, abs=0.03)
    assert draws.std() == pytest.approx(precision**-0.5, rel=0.25)
    assert np.abs(result.true_values("x").mean - (w.numpy() + exact) / 2).mean() < 0.04


def test_group_effects_far_from_zero_are_found():
    def model(w, y, group):
        level = pyro.sample("level", dist.Normal(0.0, 1000.0))
        spread = pyro.sample("spread", dist.HalfNormal(10.0))
        with pyro.plate("groups", 8):
            effect = pyro.sample("effect", dist.Normal(level, spread))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=STANDARD, error=0.5)
            pyro.sample("y", dist.Normal(1 + effect[group] + 2 * x, 1.0), obs=y)

    data = simulate(240)
    result = train(model, data | {"y": data["y"] + 300, "group": np.arange(240) % 8}, steps=40)
    assert result.draws()["effect"].mean(0) == pytest.approx([300] * 8, abs=0.7)


def test_an_unknown_error_sd_is_learned_from_replicates():
    def model(w, again):
        sd = pyro.sample("sd", dist.HalfNormal(2.0))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=STANDARD, error=sd)
            pyro.sample("again", dist.Normal(x, sd), obs=again)

    w, again = torch.randn(300) + 0.4 * torch.randn(2, 300)
    result = train(model, {"w": w, "again": again}, steps=60)
    assert result.draws()["sd"].mean() == pytest.approx((w - again).std().item() / 2**0.5, abs=0.03)


@brief
def test_per_row_errors_follow_their_rows_and_exact_rows_stay_exact():
    sd = torch.tensor([0.0, 1.0]).repeat(600)
    data = simulate(1200, sd)
    result = train(line, data | {"sd": me.errors.Normal(sd.numpy())}, steps=40, batch_size=200)
    x, b = result.true_values("x"), result.params["b"]
    assert b == pytest.approx(2, abs=0.1)
    assert (x.mean[::2] == data["w"][::2].numpy()).all() and not x.sd[::2].any()
    assert x.sd[1::2].mean() == pytest.approx((2 + b**2) ** -0.5, rel=0.03)


def test_rows_that_cannot_be_taken_apart_are_not():
    sd = torch.rand(50) + 0.1

    def centring(slope):
        def model(w, y):
            b = slope()
            with pyro.plate("rows", len(w)):
                x = me.true_value("x", w, prior=STANDARD, error=0.5)
                pyro.sample("y", dist.Normal(x + b * (w - w.mean()), 1.0), obs=y)

        return model

    for model in (
        lambda w, y: line(w, y, sd),
        centring(lambda: pyro.sample("b", STANDARD)),
        centring(lambda: pyro.param("b", torch.tensor(0.0))),
    ):
        with pytest.raises(ValueError, match="taken apart"):
            train(model, simulate(50), batch_size=10)


@brief
def test_pyro_modules_registered_modules_and_conditions_compose():
    class Model(PyroModule):
        def __init__(self):
            super().__init__()
            self.sigma = PyroParam(torch.tensor(5.0), dist.constraints.positive)

        def forward(self, w, y):
            a = pyro.sample("a", dist.Normal(0.0, 10.0))
            with pyro.plate("rows", len(w)):
                x = me.true_value("x", w[:, None], prior=STANDARD, error=0.5)
                mean = a + pyro.module("f", f)(x).squeeze(-1)
                pyro.sample("y", dist.Normal(mean, self.sigma), obs=y)

    f, model = nn.Linear(1, 1, bias=False), Model()
    result = train(poutine.condition(model, {"a": torch.tensor(1.0)}), simulate(400), steps=30)
    assert (f.weight.item(), model.sigma.item()) == pytest.approx((2, 1), abs=0.2)
    assert set(result.params) == {"sigma", "f$$$weight"} and list(result.draws(5)) == ["sigma"]


@brief
def test_a_stock_guide_is_trained_too():
    result = train(
        bayesian_line, simulate(30), guide=AutoNormal(bayesian_line), steps=60, learning_rate=0.1
    )
    assert result.draws(20)["b"].mean() > 1
    assert result.history[-10:].mean() < result.history[0] - 1


@brief
def test_a_second_call_ignores_stale_parameters_and_spares_the_first_result():
    data = simulate(50)
    pyro.param("other", torch.tensor(7.0))
    first = train(line, data, steps=5)
    before = first.true_values("x").mean
    flipped = train(line, data | {"y": 2 - data["y"]}, steps=5)
    assert pyro.param("b").item() == flipped.params["b"] < -1
    assert (first.true_values("x").mean == before).all()
    with torch.no_grad():
        again = train(line, {name: value.tolist() for name, value in data.items()}, steps=5)
    assert again.params == first.params
    assert pyro.param("other") == 7


@brief
def test_a_parameter_without_an_initial_value_starts_from_the_store():
    def model(w, y):
        line(w, y, pyro.param("sd"))

    pyro.param("sd", torch.tensor(0.4), constraint=dist.constraints.interval(0.39, 0.41))
    assert 0.39 <= train(model, simulate(50), steps=5).params["sd"] <= 0.41


@brief
def test_ctrl_c_then_resuming_gives_the_uninterrupted_result(tmp_path, monkeypatch):
    def interrupt(*arguments):  # once the first round of steps is done
        raise KeyboardInterrupt

    data = simulate(60)
    options = {"steps": 30, "batch_size": 20, "checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr(Integration, "refine", interrupt)
        assert not train(line, data, **options).finished
    resumed, whole = train(line, data, **options), train(line, data, steps=30, batch_size=20)
    assert resumed.finished and resumed.params == whole.params
    assert resumed.history.tolist() == whole.history.tolist()
    with pytest.raises(ValueError, match="other data"):
        train(line, simulate(60), **options)


def test_a_run_that_is_too_short_is_reported():
    with pytest.warns(RuntimeWarning, match="more steps"):
        assert not train(line, simulate(20), guide=AutoNormal(line), steps=2).converged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": [1, 2]}, "data must be a dict"),
        ({"data": {"x": [1.0]}}, "model's arguments"),
        ({"data": {"w": [1.0, np.nan], "y": [1, 2]}}, r"data\['w'\].*\[1\]"),
        ({"data": {"w": pd.Series([1, 2]), "y": pd.Series([1, 2], index=[1, 0])}}, "indexes"),
        ({"data": {"w": pd.Series(["<0.2", "1"]), "y": [1, 2]}}, r"data\['w'\]"),
        ({"guide": me.guides.AutoEncoder}, "guide must be"),
        ({"steps": 0}, "steps"),
        ({"particles": 10**6}, "particles"),
        ({"batch_size": 2.5}, "batch_size"),
        ({"learning_rate": -1}, "learning_rate"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        train(**{"model": line, "data": simulate(20)} | change)
