import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from pyro_me import errors
from pyro_me.errors.incomplete import with_gaps

X = torch.tensor([[1.0, 2.0], [1.5, 0.5], [2.0, 1.0]], dtype=torch.float64)
W = torch.tensor([[1.2, np.nan], [np.nan, np.nan], [2.5, 0.8]], dtype=torch.float64)


@pytest.mark.parametrize(
    ("law", "first"),
    [
        (errors.Normal(0.3), stats.norm(1, 0.3)),
        (errors.Laplace(0.3), stats.laplace(1, 0.3 / 2**0.5)),
        (errors.StudentT(0.3, 4), stats.t(4, 1, 0.3)),
        (errors.LogNormal(0.3), stats.lognorm(0.3)),
        (errors.MultivariateNormal([[0.09, 0.1], [0.1, 0.2]]), stats.norm(1, 0.3)),
    ],
)
def test_a_row_has_the_marginal_density_of_the_readings_it_has(law, first):
    w, incomplete = with_gaps(W, law := law.conform(3, 2))
    expected = [first.logpdf(1.2), 0, law(X).log_prob(w)[2]]
    assert_allclose(incomplete(X).log_prob(w), expected, atol=1e-12)


def test_an_absent_reading_says_nothing_of_the_error_in_y():
    w, law = with_gaps(W, errors.Correlated(0.5, 0.6).conform(3, 2))
    shift, kept = law.response_shift(w, X)
    assert_allclose(shift, [0.24, 0, 0.36], atol=1e-12)
    assert_allclose(kept**2, [0.64, 1, 0.28])


def test_the_unknown_covariance_of_replicates_has_the_inverse_wishart_law():
    readings = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 3], [3, 25]], (2, 12))
    law = errors.from_replicates(*readings)[1].conform(12, 2).using()
    (unknowns,), single = law.used(), law.replicate_covariance
    posterior, gaps = stats.invwishart(law.dof, law.dof * single), []

    def entries(factor):
        lower = torch.diag(factor[:2].exp()) + factor[2] * torch.tensor([[0, 0], [1, 0]])
        half = torch.linalg.cholesky(torch.tensor(single)) @ lower.inverse().T
        return (half @ half.T).flatten()[[0, 1, 3]]

    for factor in 0.3 * torch.randn(3, 3, dtype=torch.float64):
        unknowns.factor.data = factor
        cov = entries(factor)[[0, 1, 1, 2]].view(2, 2).numpy()
        volume = torch.autograd.functional.jacobian(entries, factor).det().abs().log()
        gaps.append(posterior.logpdf(cov) + volume.item() + unknowns.penalty().item())
        found = law(X).log_prob(X + 1).detach()
        assert_allclose(found, stats.multivariate_normal.logpdf([1, 1], cov=cov / 2))
        assert unknowns.reported()["error.sd[1]"].item() == pytest.approx(cov[1, 1] ** 0.5)
    assert np.ptp(gaps) < 1e-8
