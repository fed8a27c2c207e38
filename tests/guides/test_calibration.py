"""The guide's start against Gaussian conditioning."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import pyro_me as me
from pyro_me.errors import Berkson, MultivariateNormal, Normal
from pyro_me.guides.calibration import Calibration
from pyro_me.model.true_value import Measurement


@pytest.mark.parametrize(
    ("law", "noise", "q"),
    [
        (Normal(0.6), [[0.36]], 0),
        (Normal([0.6, 0.3]), [[0.36, 0.0], [0.0, 0.09]], 1),
        (MultivariateNormal([[0.4, -0.2], [-0.2, 0.3]]), [[0.4, -0.2], [-0.2, 0.3]], 2),
    ],
)
def test_the_guide_starts_at_the_regression_calibration_posterior(law, noise, q):
    rng, noise, n = np.random.default_rng(0), np.array(noise), 400
    d, z = len(noise), rng.normal(size=(n, q))
    w = 0.5 + z @ rng.normal(size=(q, d)) + rng.multivariate_normal([0] * d, 0.5 + np.eye(d), n)
    design = np.c_[np.ones(n), z]
    fitted = design @ np.linalg.lstsq(design, w, rcond=None)[0]
    # The guide adds a hundredth of the error's variance, so that x always has some.
    total = np.atleast_2d(np.cov((w - fitted).T)) + noise / 100
    reliability = (total - noise) @ np.linalg.inv(total)

    seen = Measurement(torch.tensor(w), law.conform(n, d), z=torch.tensor(z) if q else None)
    calibration = Calibration(d, q).double()
    calibration.prepare([seen])
    mean, root = calibration(seen)
    np.testing.assert_allclose(mean, fitted + (w - fitted) @ reliability.T, atol=1e-6)
    np.testing.assert_allclose((root.mT @ root).inverse()[0], reliability @ noise, atol=1e-6)


def test_an_untrained_guide_is_centred_on_that_posterior_mean():
    def model(w, y):
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=dist.Normal(w.new_zeros(()), 1.0), error=0.6)
            pyro.sample("y", dist.Normal(x[..., 0], 1.0), obs=y)

    w, y = 1 + 1.5 * torch.randn(400, 1).double(), torch.randn(400).double()
    proposal = poutine.trace(me.guides.AutoEncoder(model)).get_trace(w, y).nodes["x"]["fn"]
    reliability = 1 - 0.36 / (w.var() + 0.36 / 100)
    expected = w.mean() + reliability * (w - w.mean())
    np.testing.assert_allclose(proposal.loc.detach(), expected, atol=1e-6)


def test_under_a_berkson_error_the_guide_starts_at_the_law_of_x():
    w = torch.randn(20, 1, dtype=torch.float64)
    mean, root = Calibration(1, 0).double()(Measurement(w, Berkson(0.25).conform(20, 1)))
    torch.testing.assert_close(mean, w)
    np.testing.assert_allclose(root, 4.0)
