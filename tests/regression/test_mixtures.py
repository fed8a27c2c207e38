import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from pyro_me.regression.mixtures import quantiles

LEVELS = torch.tensor([0.025, 0.6, 0.999], dtype=torch.float64)
WEIGHTS = torch.tensor([[0.3], [0.7]], dtype=torch.float64)
P = torch.tensor([[0.2], [0.9]], dtype=torch.float64)
p = P.numpy()


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (dist.Normal(100 * P, P), stats.norm(100 * p, p)),
        (dist.StudentT(1.5, P, 2.0), stats.t(1.5, p, 2.0)),
    ],
)
def test_continuous_quantiles_invert_the_mixture(law, reference):
    found = quantiles(law, WEIGHTS, LEVELS, whole=False)[:, 0].numpy()
    assert WEIGHTS[:, 0].numpy() @ reference.cdf(found) == pytest.approx(LEVELS, abs=2e-5)


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (dist.Bernoulli(P), stats.bernoulli(p)),
        (dist.Binomial(12, P), stats.binom(12, p)),
        (dist.Poisson(P), stats.poisson(p)),
        (dist.Poisson(1e6 * P), stats.poisson(1e6 * p)),
        (dist.NegativeBinomial(2.5, P), stats.nbinom(2.5, 1 - p)),
    ],
)
def test_a_count_is_the_least_that_reaches_the_level(law, reference):
    found = quantiles(law, WEIGHTS, LEVELS, whole=True)[:, 0].numpy()
    below, at = (WEIGHTS[:, 0].numpy() @ reference.cdf(k) for k in (found - 1, found))
    assert (found == found.round()).all()
    assert ((below < LEVELS.numpy()) & (LEVELS.numpy() <= at)).all()


def test_a_law_without_a_distribution_function_is_simulated():
    law = dist.Beta(torch.full((256, 1), 2.0), 5.0)
    found = quantiles(law, torch.full((256, 1), 1 / 256), LEVELS[:2], whole=False)[:, 0]
    np.testing.assert_allclose(found, stats.beta(2, 5).ppf(LEVELS[:2]), atol=0.01)
