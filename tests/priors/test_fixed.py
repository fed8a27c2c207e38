import json

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.distributions import biject_to
from torch.func import grad, vmap

from pyro_me import priors

SHIFT = dist.transforms.AffineTransform(3.0, -2.0)
LAWS = {
    "normal": (dist.Normal(1.0, 2.0), stats.norm(1, 2).logpdf),
    "uniform": (torch.distributions.Uniform(0.1, 2.3), stats.uniform(0.1, 2.2).logpdf),
    "beta": (dist.Beta(2.0, 3.0), stats.beta(2, 3).logpdf),
    "log_normal": (dist.LogNormal(0.0, 0.5), stats.lognorm(0.5).logpdf),
    "half_normal": (dist.HalfNormal(2.0), stats.halfnorm(scale=2).logpdf),
    "reflected_gamma": (
        dist.TransformedDistribution(dist.Gamma(3.0, 2.0), [SHIFT]),
        lambda x: stats.gamma(3).logpdf(3 - x),
    ),
    "mixture": (
        dist.MixtureSameFamily(
            dist.Categorical(torch.ones(2)), dist.Gamma(torch.tensor([2.0, 5.0]), 1.0)
        ),
        lambda x: np.logaddexp(stats.gamma(2).logpdf(x), stats.gamma(5).logpdf(x)) - np.log(2),
    ),
}
every_law = pytest.mark.parametrize("name", LAWS)


def standardised(law, loc, scale):
    dim = len(loc)
    prior = priors.resolve(law, dim)
    w, z = torch.zeros(5, dim), torch.zeros(5, 1)
    prior.prepare(w, torch.ones(1, dim), z, np.array(loc), np.array(scale))
    return prior.float()


@every_law
@pytest.mark.parametrize("dim", [1, 2])
def test_a_scalar_law_applies_to_each_column_in_the_users_units(name, dim):
    law, log_density = LAWS[name]
    loc, scale = np.array([0.7, 0.4])[:dim], np.array([0.9, 0.5])[:dim]
    x = 2 * torch.randn(3, 60, dim)
    expected = (log_density(loc + scale * x.numpy()) + np.log(scale)).sum(-1)
    standard = standardised(law, loc, scale)(torch.ones(60, 1))
    assert standard.log_prob(x).numpy() == pytest.approx(expected, abs=1e-4)
    assert standard.support.check(x).tolist() == np.isfinite(expected).tolist()
    assert standard.log_prob(biject_to(standard.support)(10 * x.clamp(-3, 3))).isfinite().all()


@every_law
def test_it_integrates_to_one_and_draws_follow_it(name):
    law = standardised(LAWS[name][0], [0.7], [1.5])()
    grid = torch.linspace(-15, 15, 30_001)
    mass = law.log_prob(grid[:, None]).exp() / 1000
    assert mass.sum() == pytest.approx(1, abs=2e-3)
    draws = law.expand((4000,)).sample()[:, 0]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, mass.cumsum(0))).pvalue > 1e-3


@every_law
@pytest.mark.filterwarnings("error")
def test_gradients_under_vmap_are_finite_outside_the_support_too(name):
    prior, x = standardised(LAWS[name][0], [0.7], [1.5]), 3 * torch.randn(40, 1)
    assert vmap(grad(lambda row: prior().log_prob(row)))(x).isfinite().all()


def test_a_huge_shift_costs_no_accuracy_in_float32():
    mean, covariance = torch.tensor([2.0**30, -(2.0**30)]), torch.tensor([[1.0, 0.5], [0.5, 2.0]])
    loc, scale = mean.double().numpy() + 0.3, np.array([1.1, 1.3])
    law, x = (
        standardised(dist.MultivariateNormal(mean, covariance), loc, scale)(),
        torch.randn(9, 2),
    )
    expected = stats.multivariate_normal(cov=covariance).logpdf(0.3 + scale * x.numpy())
    assert law.log_prob(x).dtype == torch.float32
    assert law.log_prob(x).numpy() == pytest.approx(expected + np.log(scale).sum(), abs=1e-5)
    assert law.sample((4000,)).mean(0).numpy() == pytest.approx(-0.3 / scale, abs=0.06)


def test_a_float64_law_keeps_its_digits_in_an_own_model():
    law = dist.Normal(torch.tensor([1e9]).double(), 1.0).to_event(1)
    assert priors.Fixed(law)().sample((2000,)).std() == pytest.approx(1, abs=0.06)


def test_it_samples_under_plates_and_leaves_the_users_law_alone():
    law = dist.Uniform(torch.tensor([0.0, 5.0]), torch.tensor([1.0, 6.0]), validate_args=True)
    with pyro.plate("particles", 3, dim=-2), pyro.plate("rows", 4, dim=-1):
        x = pyro.sample("x", priors.Fixed(law)())
    assert x.shape == (3, 4, 2)
    assert law.support.check(x).all()
    assert (law.low.dtype, law._validate_args) == (torch.float32, True)


@pytest.mark.parametrize("name", [name for name in LAWS if name != "reflected_gamma"])
def test_json_options_rebuild_it_exactly(name):
    prior, x = standardised(LAWS[name][0], [0.7, 0.1], [1.1, 0.3]), torch.randn(30, 2)
    rebuilt = priors.Fixed(**json.loads(json.dumps(prior.options())))
    rebuilt.load_state_dict(prior.state_dict())
    assert torch.equal(rebuilt().log_prob(x), prior().log_prob(x))


def test_a_law_that_cannot_be_saved_fails_only_when_asked_for_its_options():
    class Homemade(dist.Normal):
        pass

    prior = priors.Fixed(Homemade(0.0, 1.0))
    assert prior().log_prob(torch.zeros(1)) == pytest.approx(stats.norm.logpdf(0))
    with pytest.raises((TypeError, ValueError), match="Homemade"):
        prior.options()


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (dist.Poisson(3.0), "continuous"),
        (dist.Dirichlet(torch.ones(2)), "continuous"),
        (dist.Normal(torch.zeros(3), 1.0), r"shape \(3,\), but x has 2"),
        (dist.Normal(torch.zeros(50, 2), 1.0), "law of one row"),
    ],
)
def test_laws_that_cannot_be_the_density_of_a_row_are_refused(law, message):
    with pytest.raises(ValueError, match=message):
        priors.resolve(law, 2)
