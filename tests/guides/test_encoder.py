"""The standard model's guide against quadrature, SciPy and Gaussian conditioning."""

import numpy as np
import pytest
import torch
from pyro_me.guides.encoder import Encoder
from scipy import stats

from pyro_me.errors import Berkson, MultivariateNormal, Normal
from pyro_me.guides.proposal import FAR, SCALE, Proposal
from pyro_me.model.rows import Rows


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def row(values):
    return torch.tensor([values], dtype=torch.float64)


def integral(proposal, low, high):
    """The midpoint rule over a box."""
    low, high = row(low), row(high)
    axis = (torch.arange(300).double() + 0.5) / 300
    unit = torch.cartesian_prod(*[axis] * low.shape[1]).view(-1, *low.shape)
    return (proposal.log_prob(low + (high - low) * unit).exp().mean() * (high - low).prod()).item()


@pytest.mark.parametrize("whitener", [[1.5], [1.5, 0.8], [[1.5, -0.9], [0.0, 0.8]]])
def test_the_proposal_integrates_to_one(whitener):
    d = len(whitener)
    proposal = Proposal(row([0.3, -0.5][:d]), row(whitener), None, "independent")
    assert integral(proposal, [-15] * d, [15] * d) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("d", [1, 2])
def test_the_proposal_cut_to_a_box_integrates_to_one_over_it(d):
    low, high = [0.5, -2.0][:d], [2.0, 0.1][:d]
    box = row(low), row(high)
    proposal = Proposal(row([0.3, -0.5][:d]), row([1.5, 0.8][:d]), box, "stratified")
    assert integral(proposal, low, high) == pytest.approx(1, abs=1e-4)
    x = proposal.sample((500,))
    assert ((box[0] < x) & (x < box[1])).all()


@pytest.mark.parametrize("sampling", ["independent", "stratified"])
@pytest.mark.parametrize("low", [None, 0.5])
def test_each_particle_has_the_logistic_law(sampling, low):
    loc = torch.full((3000, 1), 0.3, dtype=torch.float64)
    box = None if low is None else (row([low]), row([FAR]))
    law = stats.logistic(0.3, SCALE / 2)
    cut = 0 if low is None else law.cdf(low)
    for particle in Proposal(loc, row([2.0]), box, sampling).sample((4,)):
        level = (law.cdf(particle[:, 0]) - cut) / (1 - cut)
        assert stats.kstest(level, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("d", [2, 4])
def test_stratified_particles_whiten_to_independent_logistics_one_in_each_slab(d):
    whitener = (torch.eye(d) + 0.5 * torch.ones(d, d).triu()).double()
    loc = torch.randn(2000, d, dtype=torch.float64)
    x = Proposal(loc, whitener.expand(2000, d, d), None, "stratified").sample((8,))
    level = stats.logistic(0, SCALE).cdf((x - loc) @ whitener.T)
    assert (np.sort(np.floor(8 * level), 0) == np.arange(8)[:, None, None]).all()
    for column in level[3].T:
        assert stats.kstest(column, "uniform").pvalue > 1e-3
    np.testing.assert_allclose(np.corrcoef(level[3].T), np.eye(d), atol=0.08)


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

    rows = Rows(torch.tensor(w), torch.randn(n).double(), torch.tensor(z), law.conform(n, d))
    guide = Encoder(d, q).double().requires_grad_(False)
    guide.prepare(rows, None)
    mean, root = guide.start(rows.w, rows.z, rows.error)
    np.testing.assert_allclose(mean, fitted + (w - fitted) @ reliability.T, atol=1e-6)
    np.testing.assert_allclose((root.mT @ root).inverse()[0], reliability @ noise, atol=1e-6)
    untrained = guide.proposal(rows.w, rows.y, rows.z, rows.error, {}, "independent")
    torch.testing.assert_close(untrained.loc, mean)


def test_under_a_berkson_error_the_guide_starts_at_the_law_of_x():
    w = torch.randn(20, 1, dtype=torch.float64)
    mean, root = Encoder().double().start(w, None, Berkson(0.25).conform(20, 1))
    torch.testing.assert_close(mean, w)
    np.testing.assert_allclose(root, 4.0)
