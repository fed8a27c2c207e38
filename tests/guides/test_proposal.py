"""The proposal against quadrature and SciPy."""

import numpy as np
import pytest
import torch
from scipy import stats

from pyro_me.guides.proposal import SCALE, Proposal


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
    box = None if low is None else (row([low]), row([np.inf]))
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
