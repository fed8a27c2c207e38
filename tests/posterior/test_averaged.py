"""The mixture over a kernel's hyperparameters, where a few rows' scores outrun the information."""

import numpy as np
import torch
from scipy import linalg

import pyro_me as me
from benchmarks.settings import SETTINGS, central_points
from pyro_me.posterior.averaged import LEAST_SHARE, missed_information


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


def test_a_rare_rows_score_does_not_blow_up_the_band():
    # Here some scores are 12 times the root of their simulated information.
    data, error, z = SETTINGS["large_error"].simulate(21004)
    fit, x = me.fit(data.w, data.y, error, z=z, seed=21004, progress=False), central_points(data.x)
    assert "averaged" in fit.summary().facts["Posterior"]
    lower, upper = fit.band(x, z=0.0)
    assert ((lower < data.truth(x)) & (data.truth(x) < upper)).all()
    assert np.mean(upper - lower) < 0.3  # long chains give about 0.22 on such data
