"""Each learned prior against an independent account of it."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions.transforms.spline import _monotonic_rational_spline
from scipy import stats

from pyro_me import priors
from pyro_me.priors.transforms import SPLINE_BOUND, spline


def start(prior, w, sd=0.1):
    """Prepare `prior` on w as `me.fit` would, and return the standardisation."""
    loc, scale = w.mean(0), w.std(0)
    standard = ((w - loc) / scale).float()
    prior.prepare(standard, (sd / scale[None]) ** 2, torch.zeros(len(w), 0), loc, scale)
    return loc, scale


@pytest.mark.parametrize("dim", [1, 3])
def test_the_mixture_and_its_gradient_match_mixture_same_family(dim):
    prior = priors.GaussianMixture(dim, 3).double()
    loc, root = torch.randn(3, dim).double(), torch.randn(3, dim, dim).double()
    covariance = root @ root.mT + 0.1 * torch.eye(dim)
    prior.ellipsoids.assign(loc, covariance)
    torch.nn.init.normal_(prior.logits)
    reference = dist.MixtureSameFamily(
        dist.Categorical(logits=prior.logits), dist.MultivariateNormal(loc, covariance)
    )
    x = (5 * torch.randn(4, 50, dim)).double().requires_grad_()
    ours, theirs = prior().log_prob(x), reference.log_prob(x)
    torch.testing.assert_close(ours, theirs)
    gradients = [torch.autograd.grad(each.sum(), [x, prior.logits]) for each in (ours, theirs)]
    torch.testing.assert_close(*gradients)


def test_the_mixture_starts_with_half_the_overlap_between_two_modes_removed():
    x = torch.randn(3000, 1).sign() + 0.25 * torch.randn(3000, 1)
    w, prior = x + 0.5 * torch.randn(3000, 1), priors.GaussianMixture()
    loc, scale = start(prior, w, sd=0.5)
    draws = loc + scale * prior().sample((5000,))
    assert (draws.abs() < 0.4).float().mean() < (w.abs() < 0.4).float().mean() / 2


def test_the_penalty_outweighs_a_component_collapsing_on_one_point():
    prior, x = priors.GaussianMixture(), torch.randn(30, 1)

    def objective(log_scale):
        with torch.no_grad():
            prior.ellipsoids.loc[0], prior.ellipsoids.log_scale[0] = x[0], log_scale
            return prior().log_prob(x).sum() - prior.penalty()

    assert objective(-8) < objective(-4) < objective(-1)


def test_a_given_scale_is_the_papers_two_t3():
    prior, x = priors.StudentT(2, df=3, scale=2), 4 * torch.randn(20, 2)
    prior.prepare(x + 1, torch.ones(1, 2), x, np.zeros(2), np.ones(2))
    assert not list(prior.parameters())
    expected = stats.t.logpdf(x, 3, scale=2).sum(1)
    rebuilt = priors.StudentT(**prior.options())
    rebuilt.load_state_dict(prior.state_dict())
    assert rebuilt(x).log_prob(x).numpy() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["nice", "spline"])
def test_flows_are_small_and_start_at_the_deconvolved_gaussian(name):
    truth = dist.MultivariateNormal(torch.zeros(2), torch.tensor([[0.7, 0.5], [0.5, 0.7]]))
    w, prior = truth.sample((2000,)) + 0.3**0.5 * torch.randn(2000, 2), priors.resolve(name, 2)
    prior.prepare(w, torch.full((1, 2), 0.3), torch.zeros(2000, 0), np.zeros(2), np.ones(2))
    x = truth.sample((2000,))
    assert isinstance(prior(), dist.TransformedDistribution)
    assert abs((truth.log_prob(x) - prior().log_prob(x)).mean()) < 0.01
    assert sum(parameter.numel() for parameter in prior.parameters()) < 500


@pytest.mark.parametrize("name", ["nice", "spline"])
def test_a_flow_in_three_columns_obeys_the_change_of_variables(name):
    prior, noise = priors.resolve(name, 3).double(), torch.randn(3).double()
    for parameter in prior.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    push = torch.distributions.ComposeTransform(prior().transforms)
    jacobian = torch.autograd.functional.jacobian(push, noise)
    expected = stats.norm.logpdf(noise).sum() - jacobian.slogdet()[1]
    torch.testing.assert_close(prior().log_prob(push(noise)), expected)


def test_a_prepared_flow_depends_only_on_the_seed_at_prepare():
    first, second, w = priors.NICE(2), priors.NICE(2), torch.randn(50, 2)
    for prior in (first, second):
        torch.manual_seed(3)
        start(prior, w)
    torch.testing.assert_close(first.state_dict(), second.state_dict(), atol=0, rtol=0)


def test_the_spline_matches_pyros():
    raw, x = torch.randn(14).double(), torch.linspace(-5, 5, 40).double()[:, None]
    widths, heights, log_slopes = raw[None].split(5, -1)
    expected = _monotonic_rational_spline(
        x,
        widths.softmax(-1),
        heights.softmax(-1),
        log_slopes.exp(),
        bound=SPLINE_BOUND,
        min_bin_width=0.02 / 5,
        min_bin_height=0.02 / 5,
        min_derivative=0.0,
    )
    torch.testing.assert_close(spline(x, raw, True), expected)


def test_the_gamma_mixture_matches_scipy_in_the_users_units():
    prior = priors.GammaMixture(upper=2010).double()
    loc, scale = start(prior, 2010 - dist.Gamma(2.0, 0.01).sample((500, 1)).double())
    ages = torch.tensor([[1200.0], [1900.0], [2009.0], [2011.0]]).double()
    law = prior()
    with torch.no_grad():
        each = stats.gamma.pdf(2010 - ages, law.concentration.T, scale=(scale / law.rate).T)
        density = law.log_prob((ages - loc) / scale).exp() / scale
        assert density.numpy() == pytest.approx(each @ law.logits.softmax(0).numpy())
    assert density[-1] == 0


def test_the_default_gamma_bound_follows_the_skew_and_ignores_a_shift():
    w = dist.Gamma(2.0, 1.0).sample((500, 2)).double() * torch.tensor([1, -1])
    near, far = priors.GammaMixture(2), priors.GammaMixture(2)
    loc, scale = start(near, w)
    start(far, w + 1e6)
    torch.testing.assert_close(near.state_dict(), far.state_dict())
    assert near().support.check((w - loc) / scale).all()
    outliers = torch.tensor([[9.0, -9.0], [-9.0, 0.0], [0.0, 9.0]])
    assert near().support.check(outliers).tolist() == [True, False, False]


def test_a_gamma_bound_on_the_wrong_side_of_the_data_is_refused():
    with pytest.raises(ValueError, match="units of w"):
        start(priors.GammaMixture(lower=0), torch.randn(50, 1) - 10)
