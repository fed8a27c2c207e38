"""A curve that is also observed outside the plate of rows."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_me as me


def test_a_pinned_point_and_a_second_plate_narrow_the_band_as_in_least_squares():
    curve, rng = me.networks.GaussianProcess(1), np.random.default_rng(0)
    x = torch.tensor(np.r_[0.0, rng.normal(size=200)], dtype=torch.float32)[:, None]
    sd = torch.tensor([0.01] + 100 * [0.1] + 100 * [0.3])
    y = (1.5 * x[:, 0]).sin() + sd * torch.tensor(rng.normal(size=201), dtype=torch.float32)

    def model(w, responses):
        with pyro.plate("exact", 101):
            pyro.sample("known", dist.Normal(curve(x[:101])[..., 0], sd[:101]), obs=y[:101])
        with pyro.plate("rows", len(w)):
            true = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=1e-3)
            pyro.sample("y", dist.Normal(curve(true)[..., 0], 0.3), obs=responses)

    data = {"w": x[101:], "responses": y[101:]}
    result = me.train(model, data, posterior="laplace", progress=False)
    assert result.converged

    # Given the kernel, and with so small an error, it is a ridge regression on the features.
    points, design = torch.tensor([[-1.0], [0.0], [1.0]]), []
    for at in (x, points):
        rows = [torch.autograd.grad(f, curve.weights, None, True)[0] for f in curve(at)[:, 0]]
        design.append(torch.stack(rows).double())
    scaled = design[0] / sd[:, None]
    covariance = torch.linalg.inv(torch.eye(scaled.shape[1]) + scaled.T @ scaled)
    sds = (design[1] @ covariance @ design[1].T).diagonal().sqrt().numpy()
    pull = scaled.T @ ((y - curve(x)[:, 0]) / sd).double() - curve.weights
    assert (np.abs((design[1] @ covariance @ pull).detach().numpy()) < 0.5 * sds).all()
    lower, upper = result.band(curve, points)
    assert upper - lower == pytest.approx(2 * 1.96 * sds, rel=0.1)


@pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")
def test_a_tight_pin_leaves_a_curve_the_units_of_y():
    curve, rng = me.networks.GaussianProcess(1), np.random.default_rng(0)
    x = rng.normal(size=200)
    w, y = rng.normal(x, 0.1), rng.normal(500 + 100 * np.sin(1.5 * x), 30)

    def model(w, y):
        pinned = dist.Normal(curve(torch.zeros(1, 1)).squeeze(), 0.01)
        pyro.sample("pin", pinned, obs=torch.tensor(500.0))
        with pyro.plate("rows", len(w)):
            true = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=0.1)
            pyro.sample("y", dist.Normal(curve(true[..., None])[..., 0], 30.0), obs=y)

    result = me.train(model, {"w": w, "y": y}, steps=40, posterior="laplace", progress=False)
    assert float(curve.output_scale) == pytest.approx(y.std(), rel=0.05)
    at = np.array([-1.0, 0.0, 1.0])
    assert result.curve(curve, at) == pytest.approx(500 + 100 * np.sin(1.5 * at), abs=15)
