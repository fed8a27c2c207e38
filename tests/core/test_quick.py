import numpy as np
import pytest
import torch
from scipy import stats

from pyro_me.core.quick import QuickNegativeBinomial, QuickNormal, QuickPoisson
from pyro_me.core.results import central

Y = torch.tensor([0.0, 3.0, 11.0]).double()
ETA = torch.linspace(-2, 2, 6).double().view(2, 3)


@pytest.mark.parametrize("size", [0.7, [0.5, 1.0, 2.0], [[0.5], [3.0]]])
def test_expanded_laws_have_scipys_densities(size):
    size = torch.tensor(size).double()
    pairs = [
        (QuickNormal(ETA, size), stats.norm.logpdf(Y, ETA, size)),
        (QuickPoisson(size * ETA.exp()), stats.poisson.logpmf(Y, size * ETA.exp())),
        (QuickNegativeBinomial(size, logits=ETA), stats.nbinom.logpmf(Y, size, (-ETA).sigmoid())),
    ]
    for law, expected in pairs:
        wide = law.expand((4, 2, 3))
        assert type(wide) is type(law)
        np.testing.assert_allclose(wide.log_prob(Y), np.broadcast_to(expected, (4, 2, 3)))


def test_a_scale_that_was_expanded_gets_the_gradient_of_all_its_copies():
    sd = torch.tensor(0.7).double().requires_grad_()
    QuickNormal(ETA, sd).expand((4, 2, 3)).log_prob(Y).sum().backward()
    assert sd.grad.item() == pytest.approx(4 * float(((Y - ETA) ** 2 / 0.7**3 - 1 / 0.7).sum()))


@pytest.mark.parametrize("shape", [(1,), (2, 3), (41, 2, 3), (1000, 4), (5, 0)])
@pytest.mark.parametrize("level", [0.5, 0.95, 1 - 1e-17])
def test_the_central_interval_is_numpys(shape, level):
    draws = np.random.default_rng(0).normal(size=shape)
    draws.flat[5:6] = np.nan
    expected = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    np.testing.assert_allclose(central(draws, level), expected)
