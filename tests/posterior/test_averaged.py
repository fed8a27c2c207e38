"""The mixture over a kernel's hyperparameters, where a few rows' scores outrun the information."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import linalg

import pyro_me as me
from benchmarks.settings import SETTINGS, central_points
from pyro_me.posterior.averaged import LEAST_SHARE, missed_information, slope_and_scatter
from pyro_me.posterior.surrogate import Kernels


def test_the_information_is_raised_only_in_the_directions_that_fall_short():
    rng = np.random.default_rng(0)
    simulated, scores = rng.normal(size=(2, 40, 6))
    scores[0] *= 30
    expected, observed = simulated.T @ simulated, scores.T @ scores
    ratios, directions = linalg.eigh(LEAST_SHARE * observed, expected)
    assert ratios[-2] < 1 < ratios[-1]
    raised = expected + missed_information(torch.tensor(expected), torch.tensor(observed)).numpy()
    found = directions.T @ raised @ directions
    np.testing.assert_allclose(found, np.diag(np.maximum(ratios, 1)), atol=1e-8)


@pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")
@pytest.mark.parametrize("batch", [None, 40])
def test_the_slope_counts_each_row_once_and_what_is_observed_outside_the_plate(batch):
    curve, anchor = me.networks.GaussianProcess(1), torch.zeros(1, 1)

    def model(w, y):
        pyro.sample("anchor", dist.Normal(curve(anchor).squeeze(), 0.2), obs=torch.tensor(1.0))
        with pyro.plate("rows", len(w), subsample_size=batch) as rows:
            x = me.true_value("x", w[rows], prior=dist.Normal(0.0, 1.0), error=1e-3)
            pyro.sample("y", dist.Normal(curve(x[..., None])[..., 0], 0.3), obs=y[rows])

    w, noise = torch.randn(2, 50, generator=torch.Generator().manual_seed(0))
    y = w.sin() + 0.3 * noise
    result = me.train(model, {"w": w, "y": y}, steps=2, progress=False)
    with result._evaluating(), result._target.running(approximate=False):
        slope, scatter = slope_and_scatter(result._target, Kernels.of(result._target))
    # With so small an error x is w, and each observation has the score of least squares.
    means = curve(torch.cat([anchor, w[:, None]]))[:, 0]
    design = torch.stack([torch.autograd.grad(m, curve.weights, None, True)[0] for m in means])
    pulls = torch.cat([(1 - means[:1]) / 0.2**2, (y - means[1:]) / 0.3**2])
    each = (pulls[:, None] * design).detach().double()
    assert (slope - each.sum(0)).norm() < 0.01 * each.norm()
    assert (scatter - each[1:].T @ each[1:]).norm() < 0.01 * scatter.norm()


def test_a_rare_rows_score_does_not_blow_up_the_band():
    # Here some scores are 12 times the root of their simulated information.
    data, error, z = SETTINGS["large_error"].simulate(21004)
    fit, x = me.fit(data.w, data.y, error, z=z, seed=21004, progress=False), central_points(data.x)
    assert "averaged" in fit.summary().facts["Posterior"]
    lower, upper = fit.band(x, z=0.0)
    assert ((lower < data.truth(x)) & (data.truth(x) < upper)).all()
    assert np.mean(upper - lower) < 0.3  # long chains give about 0.22 on such data
