"""Unknowns that a model holds in other ways than as plain sites, and its saved files."""

import json
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam, PyroSample
from scipy import stats
from torch import nn

import pyro_me as me

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_4"
STANDARD = dist.Normal(0.0, 1.0)
rng = np.random.default_rng(0)
X = rng.normal(size=30)
Y = rng.normal(1 + 2 * X, 0.5)
QUICK = {"posterior": "laplace", "progress": False}


def bayesian_layer(inputs, outputs):
    layer = PyroModule[nn.Linear](inputs, outputs)
    for name, value in list(layer.named_parameters()):
        setattr(layer, name, PyroSample(STANDARD.expand(value.shape).to_event()))
    return layer


class Bayesian(PyroModule):
    def __init__(self, f):
        super().__init__()
        self.f = f

    def forward(self, w, y):
        self.f(w[:1, None])
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w[:, None], prior=STANDARD, error=0.01)
            pyro.sample("y", dist.Normal(self.f(x)[..., 0], 0.5), obs=y)


def test_a_module_with_sampled_weights_has_the_band_of_a_ridge_regression():
    model = Bayesian(bayesian_layer(1, 1))
    result = me.train(model, {"w": X, "y": Y}, **QUICK)
    design, at = np.c_[X**0, X], np.array([[1, -1.0], [1, 2.0]])
    covariance = np.linalg.inv(np.eye(2) + 4 * design.T @ design)
    mean, sd = at @ covariance @ design.T @ (4 * Y), np.sqrt((at @ covariance @ at.T).diagonal())
    np.testing.assert_allclose(result.curve(model.f, at[:, 1]), mean, atol=0.01)
    expected = stats.norm.interval(0.95, mean, sd)
    np.testing.assert_allclose(result.band(model.f, at[:, 1]), expected, atol=0.03)
    change = result.contrast(model.f, 2.0, -1.0)
    assert change.upper - change.lower == pytest.approx(3.92 * 3 * covariance[1, 1] ** 0.5, rel=0.1)


def test_a_bayesian_network_goes_to_nuts_which_says_what_it_did_not_use(capsys):
    model = Bayesian(
        PyroModule[nn.Sequential](bayesian_layer(1, 3), nn.Tanh(), bayesian_layer(3, 1))
    )
    with pytest.warns(me.FitWarning) as caught:
        result = me.train(model, {"w": X, "y": Y}, steps=10, batch_size=5)
    said = " ".join(str(each.message) for each in caught)
    assert "made no use of batch_size" in said and "have not mixed" in said
    assert "NUTS samples the whole model" in capsys.readouterr().err and not result.converged
    draws = result.draws(80)  # all of them
    hidden = np.tanh(draws["f.0.weight"][..., 0] * 0.7 + draws["f.0.bias"])
    by_hand = (draws["f.2.weight"][:, 0] * hidden).sum(1) + draws["f.2.bias"][:, 0]
    assert result.curve(model.f, [0.7]) == pytest.approx(by_hand.mean(), abs=1e-4)


class Local(PyroModule):
    def __init__(self):
        super().__init__()
        self.slope = PyroParam(torch.tensor(0.0))
        self.sigma = PyroParam(torch.tensor(1.0), dist.constraints.positive)

    def forward(self, w, person, y=None):
        pyro.deterministic("intercept", torch.tensor(1.0))
        pyro.deterministic("root", -1 / (self.slope + 1e-9))
        with pyro.plate("people", len(w)):
            x = me.true_value("x", w, prior=STANDARD, error=0.01)
        pyro.deterministic("mean", x.mean())
        with pyro.plate("rows", len(person)):
            pyro.sample("y", dist.Normal(1 + self.slope * x[..., person], self.sigma), obs=y)


@pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")
def test_local_parameters_and_what_follows_from_them_are_reported(tmp_path):
    person = np.arange(60) % 30
    with pyro.settings.context(module_local_params=True):
        result = me.train(Local(), {"w": X, "person": person, "y": Y[person]}, **QUICK)
        result.save(tmp_path / "result")
    slope = X @ (Y - 1) / (X @ X)
    assert result.params["slope"] == pytest.approx(slope, abs=0.01) and not pyro.get_param_store()
    for each in result, me.load(tmp_path / "result", model=Local()):
        assert list(each.parameters.index) == ["slope", "sigma", "root"]
        assert each.parameters["estimate"]["root"] == pytest.approx(-1 / slope, abs=0.01)
    found = result.predict({"w": [-1.0, 2.0], "person": [1, 0, 1]}, num_samples=25).mean(0)
    np.testing.assert_allclose(found, 1 + slope * np.array([2, -1, 2]), atol=0.45)


def walk(w):
    step = pyro.sample("step", dist.HalfNormal(1.0))
    with pyro.plate("rows", len(w)):
        x = me.true_value("x", w, prior=STANDARD, error=0.3)
        pyro.factor("walk", dist.Normal(x.roll(1, -1), step).log_prob(x))


def test_a_saved_result_of_nuts_gives_its_numbers():
    """The fixture stands for a user's own file: never regenerate it."""
    result = me.load(FOLDER / "sampled_whole.safetensors", model=walk)
    expected = json.loads((FOLDER / "sampled_whole.json").read_text())
    np.testing.assert_allclose(result.parameters, expected["parameters"], rtol=1e-4)
    np.testing.assert_allclose(result.true_values("x"), expected["true_values"], atol=1e-4)
