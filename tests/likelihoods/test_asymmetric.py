import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import integrate, stats

from pyro_me.errors import Asymmetric
from pyro_me.likelihoods import Normal, StudentT

GRID = torch.linspace(-12, 12, 4801, dtype=torch.float64)


def test_the_bars_end_where_the_log_likelihood_has_fallen_by_a_half():
    law, w = Asymmetric(0.2, 0.7), torch.zeros(1, 1, dtype=torch.float64)
    levels = law(w.new_tensor([[-0.2], [0.0], [0.7]])).log_prob(w)
    assert_allclose(levels - levels[1], [-0.5, 0, -0.5])
    density = law(w).log_prob(GRID[:, None, None])[:, 0].exp()
    mass, mean, square = (integrate.trapezoid(density * GRID**k, GRID) for k in range(3))
    drawn = law(w).sample((20_000,))
    assert_allclose(
        [1, -law.center(w).item(), law.sd(w).item() ** 2], [mass, mean, square - mean**2], rtol=1e-4
    )
    assert_allclose([drawn.mean(), drawn.var()], [mean, square - mean**2], atol=0.01)


@pytest.mark.parametrize("likelihood", [Normal(), StudentT(5)])
@pytest.mark.parametrize("sigma", [0.0, 0.5])
def test_unequal_bars_on_y_have_the_density_of_their_draws(likelihood, sigma):
    likelihood.hold(sigma)
    eta, y_sd = torch.zeros(2, dtype=torch.float64), torch.tensor(0.6, dtype=torch.float64)
    law = likelihood(eta, y_sd=y_sd, y_skew=eta.new_tensor([0.5, 0.0]))
    lopsided, even = law.log_prob(GRID[:, None]).T
    assert_allclose(even, likelihood(eta[0], y_sd=y_sd).log_prob(GRID), atol=1e-6)
    cdf = integrate.cumulative_trapezoid(lopsided.exp(), GRID, initial=0)
    drawn = law.sample((5000,))[:, 0]
    assert drawn.mean() < -0.4  # the truth lies above the reading
    assert stats.kstest(drawn, lambda y: np.interp(y, GRID, cdf)).pvalue > 0.001
