import numpy as np
import pyro
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

from pyro_me.priors import LowRankMixture
from pyro_me.priors.factor_laws import FactorMixture, FactorPosterior

D = 6


def law_and_covariance(shift=None):
    torch.manual_seed(0)
    axes = torch.linalg.qr(torch.randn(D, 2, dtype=torch.float64)).Q
    loc, sd = torch.randn(3, D).double(), 0.5 + torch.rand(D).double()
    law = FactorMixture(torch.randn(3).double(), loc, sd, axes, sd.new_tensor([3, 0.7]), shift)
    return law, (law.loadings @ law.loadings.T + sd.square().diag()).numpy()


def test_the_density_is_that_of_a_mixture_of_full_normals():
    shift = torch.randn(4, D).double()
    law, covariance = law_and_covariance(shift)
    x = law.sample((5,))
    each = [stats.multivariate_normal(m, covariance).logpdf(x - shift) for m in law.loc]
    expected = logsumexp(each, 0, law.logits.softmax(0).numpy()[:, None, None])
    assert law.log_prob(x).numpy() == pytest.approx(expected)


@pytest.mark.parametrize("rows", [1, 3], ids=["shared errors", "errors by row, and gaps"])
def test_the_posterior_is_the_one_that_full_matrices_give(rows):
    law, covariance = law_and_covariance()
    w, variance = law.sample((3,)), 0.1 + torch.rand(rows, D).double()
    variance[1:, 2], variance[2:] = torch.inf, torch.inf
    posterior = FactorPosterior(law, w, variance)
    drawn, x = posterior.sample((40_000,)).numpy(), law.sample((3,))
    for i, noise in enumerate(variance.expand(3, D).numpy()):
        read, prior = np.isfinite(noise), law.logits.softmax(0).numpy()
        within = np.linalg.inv(np.linalg.inv(covariance) + np.diag(1 / noise))
        means = (np.linalg.solve(covariance, law.loc.numpy().T).T + w[i].numpy() / noise) @ within
        total = (covariance + np.diag(noise))[read][:, read]
        if read.any():
            prior = prior * stats.multivariate_normal(cov=total).pdf((w[i] - law.loc)[:, read])
        assert posterior.log_evidence[i] == pytest.approx(np.log(prior.sum()), abs=1e-9)
        shares = prior / prior.sum()
        density = shares @ stats.multivariate_normal(cov=within).pdf(x[i].numpy() - means)
        assert posterior.log_prob(x)[i] == pytest.approx(np.log(density))
        assert posterior.mean[i].numpy() == pytest.approx(shares @ means)
        between = np.cov(means.T, aweights=shares, ddof=0)
        assert np.cov(drawn[:, i].T) == pytest.approx(within + between, abs=0.03 * within.max())


def covariance_of(prior):
    law = prior.forward()
    return (law.loadings @ law.loadings.T + law.sd.square().diag()).numpy()


def factor_data(rng, n=3000, d=24):
    loadings = rng.normal(size=(d, 3))
    x = rng.normal(size=(n, 3)) @ loadings.T + rng.normal(0, 0.7, (n, d))
    return x, loadings @ loadings.T + 0.49 * np.eye(d)


def test_the_rank_and_the_covariance_of_x_are_found_in_any_units():
    rng = np.random.default_rng(0)
    x, _ = factor_data(rng)
    sd, units = rng.uniform(0.2, 1.2, x.shape), 10.0 ** rng.integers(-3, 4, x.shape[1])
    prior = LowRankMixture(24).fit(torch.tensor(units * (rng.normal(x, sd) + 50)), units * sd)
    assert (len(prior.loc), len(prior.stretch)) == (1, 3)
    assert (prior.sd.numpy() / units) ** 2 == pytest.approx(0.49, abs=0.15)
    assert covariance_of(prior) / np.outer(units, units) == pytest.approx(np.cov(x.T), abs=0.25)
    assert not prior.is_truncated and LowRankMixture(24, rank=1).fit(x, 0.1).is_truncated


def test_clusters_and_the_effect_of_z_are_found():
    rng = np.random.default_rng(1)
    centres, slope, z = rng.normal(0, 2, (3, 24)), rng.normal(size=24), rng.normal(size=(3000, 1))
    x = factor_data(rng)[0] + centres[rng.choice(3, 3000, p=[0.6, 0.3, 0.1])] + z * slope
    prior = LowRankMixture(24).fit(rng.normal(x, 0.5), 0.5, torch.tensor(z).float())
    order = prior.logits.argsort(descending=True)
    assert prior.logits.softmax(0)[order].numpy() == pytest.approx([0.6, 0.3, 0.1], abs=0.03)
    assert prior.loc[order].numpy() == pytest.approx(centres, abs=0.5)
    assert prior.slope[0].numpy() == pytest.approx(slope, abs=0.15)


def test_gaps_that_depend_on_other_readings_leave_no_bias():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(3000, 1)) + rng.normal(0, 0.5, (3000, 12))
    w = rng.normal(x, 0.5)
    w[w[:, 0] > 0, 1:4] = np.nan
    prior = LowRankMixture(12).fit(w, 0.5)
    assert np.nanmean(w[:, 1]) < -0.5
    assert (prior.logits.softmax(0) @ prior.loc).numpy() == pytest.approx(x.mean(0), abs=0.07)


def test_its_state_fits_into_a_new_one():
    w = torch.tensor(factor_data(np.random.default_rng(3), 300, 12)[0]).float()
    prior, other = LowRankMixture(12).fit(w, 0.3), LowRankMixture(12)
    other.load_state_dict(prior.state_dict())
    assert torch.equal(other().log_prob(w), prior().log_prob(w))


def test_under_pyros_own_tools_it_says_that_it_has_not_been_fitted():
    with pytest.warns(UserWarning, match="has not been fitted"), pyro.poutine.trace():
        LowRankMixture(3)()


@pytest.mark.parametrize(("w", "message"), [(np.ones(5), "shape"), (np.ones((5, 2)), "dim=3")])
def test_readings_of_another_shape_are_refused(w, message):
    with pytest.raises(ValueError, match=message):
        LowRankMixture(3).fit(w, 0.1)
