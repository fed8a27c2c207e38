"""The mixture of normals that a posterior begins as."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_me as me
from benchmarks.settings import SETTINGS, central_points
from pyro_me.posterior import methods


def test_a_saddle_is_warned_of():
    def model(w):
        b = pyro.param("b", torch.zeros(2))
        pyro.factor("saddle", 50 * b.prod(-1) - b.square().sum() / 2)
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, error=me.errors.Berkson(0.3))
            pyro.sample("y", dist.Normal(x, 1.0), obs=w)

    with pytest.warns(me.FitWarning, match="does not fall away on all sides"):
        me.train(model, {"w": torch.randn(20)}, posterior="laplace", progress=False)


def test_a_rare_rows_score_does_not_blow_up_the_band(monkeypatch):
    monkeypatch.setattr(methods, "BUDGET", 0)
    monkeypatch.setattr(methods, "LEAST_BUDGET", 0)
    # Here some scores are 12 times the root of their simulated information.
    data, error, z = SETTINGS["large_error"].simulate(21004)
    fit, x = me.fit(data.w, data.y, error, z=z, seed=21004, progress=False), central_points(data.x)
    assert "averaged over kernels; not checked" in fit.summary().facts["Posterior"]
    lower, upper = fit.band(x, z=0.0)
    assert ((lower < data.truth(x)) & (data.truth(x) < upper)).all()
    assert np.mean(upper - lower) < 0.35
