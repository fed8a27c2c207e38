"""The default prior against quadrature and SciPy."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from pyro_me.priors.adaptive import AdaptiveMixture


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def random_law(dim):
    """A mixture of three with every parameter drawn at random, given one row of z."""
    prior = AdaptiveMixture(dim, components=3, context=2).double().requires_grad_(False)
    for parameter in prior.parameters():
        parameter.uniform_(-0.5, 0.5)
    return prior(torch.tensor([[1.0, -0.7]], dtype=torch.float64))


def masses(law, dim):
    """The centres `(cells, dim)` of a fine grid's cells, and the probability of each."""
    step = 0.01 if dim == 1 else 0.1
    axis = torch.arange(-20 + step / 2, 20, step, dtype=torch.float64)
    grid = torch.cartesian_prod(*[axis] * dim).view(-1, dim)
    return grid, law.log_prob(grid).exp() * step**dim


@pytest.mark.parametrize("dim", [1, 2])
def test_the_density_integrates_to_one(dim):
    for _ in range(3):
        assert masses(random_law(dim), dim)[1].sum().item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("power", [1.0, 2.0, 5.0, 20.0])
def test_one_symmetric_component_is_scipys_generalised_normal(power):
    prior = AdaptiveMixture().double().requires_grad_(False)
    prior.shape.fill_(math.log(power / 2))
    prior.ellipsoids.assign(torch.tensor([[0.4]]), torch.tensor([[[1.5**2]]]))
    expected = stats.gennorm(power, loc=0.4, scale=1.5 / stats.gennorm(power).std())
    x = expected.ppf(np.linspace(1e-5, 1 - 1e-5, 41))
    found = prior().log_prob(torch.tensor(x)[:, None])
    np.testing.assert_allclose(found, expected.logpdf(x), atol=1e-3)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 2.0])
def test_a_skew_leaves_the_mean_and_sd_but_in_weights_saved_without_the_flag(shape):
    prior = AdaptiveMixture().double().requires_grad_(False)
    prior.shape.fill_(shape), prior.skew.fill_(0.4)
    prior.ellipsoids.assign(torch.tensor([[0.4]]), torch.tensor([[[0.5**2]]]))
    x = torch.linspace(-6, 8, 4001).double()
    mass = prior().log_prob(x[:, None]).softmax(0)
    assert [mass @ x, (mass @ (x - 0.4) ** 2).sqrt()] == pytest.approx([0.4, 0.5], abs=1e-3)
    prior.load_state_dict({k: v for k, v in prior.state_dict().items() if k != "standardised"})
    below = prior().log_prob(x[:, None]).softmax(0)[x < 0.4].sum()
    assert below == pytest.approx(1 / (1 + math.exp(0.8)), abs=3e-3)


@pytest.mark.parametrize("dim", [1, 2])
def test_samples_fall_where_the_density_says(dim):
    law = random_law(dim)
    grid, mass = masses(law, dim)
    draws = law.sample((40_000,))[:, 0]
    for corner in torch.cartesian_prod(*[torch.arange(-2.0, 3.0)] * dim).view(-1, dim):
        below = (draws < corner).all(1).double().mean()
        assert below.item() == pytest.approx(mass[(grid < corner).all(1)].sum().item(), abs=0.01)


@pytest.mark.parametrize(("kind", "components"), [("uniform", 1), ("normal", 1), ("bimodal", 2)])
def test_it_takes_as_many_components_as_x_has_modes(kind, components):
    n = 1000
    x = {
        "uniform": (torch.rand(n, 1) - 0.5) * 12**0.5,
        "normal": torch.randn(n, 1),
        "bimodal": 0.9 * torch.randn(n, 1).sign() + 0.3 * torch.randn(n, 1),
    }[kind]
    prior, w = AdaptiveMixture(), x + 0.3 * torch.randn(n, 1)
    prior.prepare(w, torch.full((1, 1), 0.09), torch.zeros(n, 0), torch.zeros(1), torch.ones(1))
    particles = w + 0.3 * torch.randn(32, n, 1)  # drawn from the error's law, which then cancels
    grown = prior.refit(particles, prior().log_prob(particles).detach(), None, trained=False)
    assert prior.components == components and grown == (components > 1)
    # The error's variance, 0.09, has been taken out.
    assert prior().sample((50_000,)).var().item() == pytest.approx(w.var().item() - 0.09, abs=0.04)


def test_each_row_of_a_batch_has_the_law_that_it_has_alone():
    prior = AdaptiveMixture(2, components=3, context=2).double().requires_grad_(False)
    for parameter in prior.parameters():
        parameter.uniform_(-1, 1)
    z, x = 2 * torch.randn(4, 2).double(), torch.randn(5, 4, 2).double()
    alone = torch.stack([prior(z[i]).log_prob(x[:, i]) for i in range(4)], 1)
    torch.testing.assert_close(prior(z).log_prob(x), alone)
    means = torch.stack([prior(row).sample((20_000,)).mean(0) for row in z])
    torch.testing.assert_close(prior(z).sample((20_000,)).mean(0), means, atol=0.25, rtol=0)


def test_where_z_tells_the_modes_apart_it_finds_the_law_that_bayes_rule_gives():
    n, modes = 3000, torch.tensor([-0.9, 0.9])
    x = modes[torch.randint(2, (n, 1))] + 0.35 * torch.randn(n, 1)
    w, z = x + 0.2 * torch.randn(n, 1), 0.6 * x + 0.8 * torch.randn(n, 1)
    prior, particles = AdaptiveMixture(), w + 0.2 * torch.randn(16, n, 1)
    prior.prepare(w, torch.full((1, 1), 0.04), z, torch.zeros(1), torch.ones(1))
    prior.refit(particles, prior(z).log_prob(particles).detach(), z, trained=False)
    assert prior.components == 2
    grid = np.linspace(-3, 3, 601)
    for given in (-1.5, 0.0, 1.0):
        joint = stats.norm.pdf(grid[:, None], modes, 0.35).sum(1)
        joint *= stats.norm.pdf(given, 0.6 * grid, 0.8)
        found = prior(torch.tensor([given])).log_prob(torch.tensor(grid).float()[:, None]).exp()
        assert np.abs(0.01 * found.detach().numpy() - joint / joint.sum()).sum() / 2 < 0.05


@pytest.mark.parametrize(("gap", "components"), [(0.0, 1), (2.0, 2)])
def test_a_law_that_was_trained_on_fewer_rows_grows_only_for_its_shape(gap, components):
    n = 10_000
    w = torch.randn(n, 1) + gap * torch.randn(n, 1).sign() + 0.3 * torch.randn(n, 1)
    prior, particles = AdaptiveMixture(), w + 0.3 * torch.randn(32, n, 1)
    off = w + 0.15  # as the mean of a small sample is
    prior.prepare(off, torch.full((1, 1), 0.09), torch.zeros(n, 0), torch.zeros(1), torch.ones(1))
    prior.refit(particles, prior().log_prob(particles).detach(), None, trained=True)
    assert prior.components == components
