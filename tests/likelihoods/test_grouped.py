import pytest
import torch

from pyro_me import likelihoods
from pyro_me.core.membership import Membership
from pyro_me.likelihoods.grouped import RandomIntercept

SIZES = torch.tensor([1, 2, 5, 22])
GRID = torch.linspace(-6, 6, 241).double()
KNOWN = {
    "normal": {"y_sd": torch.linspace(0.1, 0.5, 60).double()},
    "censored": {"censored": (torch.arange(60) % 3 == 0).double()},
    "heteroscedastic": {},
    "student_t": {},
    "bernoulli": {},
    "poisson": {"exposure": torch.full((60,), 5.0).double()},
    "weibull": {"event": (torch.arange(60) % 3 > 0).double()},
}


def problem(name, shared):
    """Shuffled rows, two to a subject, with 32 weighted particles of each subject's eta."""
    order = torch.randperm(60)
    groups = Membership(torch.repeat_interleave(2 * SIZES)[order], len(SIZES))
    subjects = Membership((torch.arange(60) // 2)[order], 30) if shared else groups
    likelihood, intercept = likelihoods.resolve(name).double(), RandomIntercept(shared).double()
    intercept.log_sd.data.fill_(0.2)
    truth, spread = torch.randn(subjects.count).double(), torch.linspace(-0.6, 0.6, 32)[:, None]
    eta, x = subjects.spread(truth + spread).requires_grad_(), torch.zeros(32, 60, 1).double()

    def law(eta, x):
        return likelihood(eta, x, **KNOWN[name])

    y = law(subjects.spread(truth) + groups.spread(torch.randn(4)), x[0]).sample()
    log_weights = (-4 * spread**2).double().expand(-1, subjects.count)
    # By brute force: the log weights at each point of a grid, and the groups' integrands there.
    each = subjects.sum(law(eta + GRID[:, None, None], x).log_prob(y)) + log_weights
    owners = Membership(groups.index[subjects.first], len(SIZES))
    prior = torch.distributions.Normal(0.0, intercept.log_sd.exp()).log_prob(GRID[:, None])
    integrand = owners.sum(each.logsumexp(1)) + prior + torch.tensor(0.05).log()
    grouped = intercept(eta, x, law, groups, subjects)
    return grouped, y, log_weights, each, integrand, [eta, intercept.log_sd]


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("name", KNOWN)
def test_the_integral_its_gradient_and_the_intercepts_are_those_of_a_fine_grid(name, shared):
    grouped, y, log_weights, each, integrand, tensors = problem(name, shared)
    owners, posterior = grouped.owners, integrand.softmax(0).detach()
    if shared:
        found = log_weights + grouped.given(y, log_weights)
    else:
        found = log_weights + grouped.subjects.sum(grouped.log_prob(y))
    totals, expected = owners.sum(found.logsumexp(0)), integrand.logsumexp(0)
    torch.testing.assert_close(totals, expected, atol=0.01, rtol=0)
    slopes = (torch.autograd.grad(value.sum(), tensors) for value in (totals, expected))
    torch.testing.assert_close(*slopes, atol=0.03, rtol=0)
    weights = (each.softmax(1) * owners.spread(posterior)[:, None]).sum(0)
    torch.testing.assert_close(found.softmax(0), weights, atol=5e-3, rtol=0)
    mean, variance = grouped.intercepts(y, log_weights)
    torch.testing.assert_close(mean, GRID @ posterior, atol=0.02, rtol=0)
    torch.testing.assert_close(variance, GRID**2 @ posterior - mean**2, atol=0, rtol=0.08)


@pytest.mark.parametrize("name", ["normal", "student_t", "poisson"])
@pytest.mark.usefixtures("branchless_validation")
def test_a_fixed_number_of_steps_finds_the_peak_under_vmap(name):
    grouped, y, log_weights, _, integrand, _ = problem(name, True)

    def total(log_weights):
        return (log_weights + grouped.given(y, log_weights)).logsumexp(0).sum()

    grouped.eta = grouped.eta.detach()
    found = torch.func.vmap(total)(log_weights[None])
    assert found.item() == pytest.approx(integrand.logsumexp(0).sum().item(), abs=0.02)
