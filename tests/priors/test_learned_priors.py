"""What holds for every learned prior."""

import copy
import json
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import biject_to
from torch.func import functional_call, grad, vmap

from pyro_me import priors

NAMES = list(priors.NAMED)
CASES = [(name, dim) for name in NAMES for dim in (1, 2) if (name, dim) != ("nice", 1)]
every_prior = pytest.mark.parametrize(("name", "dim"), CASES)
unless_held = pytest.mark.parametrize(("name", "dim"), [c for c in CASES if c[0] != "low_rank"])


def prepared(name, dim, context=1, shake=0.2):
    """A prior started on data skewed right, then left, and moved off its starting values."""
    z = torch.randn(300, context)
    x = dist.Gamma(4.0, 2.3).sample((300, dim)) * torch.tensor([1.0, -1.0])[:dim]
    w = x - x.mean(0) + 0.3 * z.sum(1, keepdim=True) + 0.2 * torch.randn(300, dim)
    prior = priors.resolve(name, dim)
    prior.prepare(w, torch.full((1, dim), 0.04), z, np.zeros(dim), np.ones(dim))
    with torch.no_grad():
        for parameter in prior.parameters():
            parameter += shake * torch.randn_like(parameter)
    return prior


def quadrature(law, dim):
    """Points and their masses, on a grid that is fine in the middle and reaches far out."""
    t = torch.linspace(-5, 5, 2000 if dim == 1 else 260)
    points = torch.cartesian_prod(*[t] * dim).view(-1, dim)
    with torch.no_grad():
        density = law.log_prob(points.sinh()).exp()
    return points.sinh(), density * points.cosh().prod(1) * (t[1] - t[0]) ** dim


@every_prior
@pytest.mark.parametrize("context", [0, 2])
def test_the_density_integrates_to_one_and_draws_follow_it(name, dim, context):
    law = prepared(name, dim, context)(torch.full((1, context), 0.7))
    points, mass = quadrature(law, dim)
    assert mass.sum() == pytest.approx(1, abs=3e-3)
    draws = law.sample((20_000,)).view(-1, dim)
    frequencies = 1.5 * torch.randn(dim, 12)
    for wave in (torch.sin, torch.cos):
        expected = mass @ wave(points @ frequencies)
        torch.testing.assert_close(wave(draws @ frequencies).mean(0), expected, atol=0.02, rtol=0)


@every_prior
def test_options_and_state_rebuild_it_exactly(name, dim):
    prior, x, z = prepared(name, dim), torch.randn(9, dim), torch.randn(9, 1)
    expected = prior(z).log_prob(x)
    rebuilt = type(prior)(**json.loads(json.dumps(prior.options())))
    rebuilt.load_state_dict(prior.state_dict())
    for twin in (rebuilt, copy.deepcopy(prior), pickle.loads(pickle.dumps(prior))):
        assert torch.equal(twin(z).log_prob(x), expected)


class Scorer(torch.nn.Module):
    def __init__(self, prior):
        super().__init__()
        self.prior = prior

    def forward(self, x, z):
        return self.prior(z[None]).log_prob(x[:, None]).logsumexp(0).sum()


@unless_held
@pytest.mark.filterwarnings("error")
def test_vmap_gives_the_gradient_of_each_row(name, dim):
    scorer = Scorer(prepared(name, dim).double())
    x, z = torch.randn(3, 6, dim).double(), torch.randn(3, 1).double()
    x[:, 0] = -30  # beyond the gamma's bound and the spline's knots
    parameters = dict(scorer.named_parameters())
    score = grad(lambda values, *row: functional_call(scorer, values, row))
    together = vmap(score, (None, 0, 0))(parameters, x, z)
    alone = torch.autograd.grad(scorer(x[1], z[1]), list(parameters.values()))
    torch.testing.assert_close([each[1] for each in together.values()], list(alone))


@unless_held
def test_svi_trains_it_unprepared_under_plates_and_repeatably(name, dim):
    def run():
        pyro.set_rng_seed(1)
        prior, data = priors.resolve(name, dim), 2 + 0.3 * torch.randn(20, dim)

        def model(x):
            with pyro.plate("rows", 20):
                return pyro.sample("x", prior(), obs=x)

        with pyro.plate("particles", 3, dim=-2):
            draws = model(None)
        assert draws.shape == (3, 20, dim)
        assert len(draws.unique()) == draws.numel()
        elbo = pyro.infer.Trace_ELBO(2, max_plate_nesting=1, vectorize_particles=True)
        svi = pyro.infer.SVI(model, lambda x: None, pyro.optim.Adam({"lr": 0.03}), elbo)
        losses = [svi.step(data) for _ in range(4)]
        stored = pyro.get_param_store().named_parameters()
        named = {value for key, value in stored if key.startswith(type(prior).__name__)}
        assert named >= set(prior.parameters())
        return losses

    losses = run()
    assert losses[-1] < losses[0]
    # The store is not cleared, and a new prior takes nothing from the last one's entries.
    assert losses == run()


@every_prior
def test_no_z_means_z_at_zero(name, dim):
    prior, x = prepared(name, dim), torch.randn(4, 7, dim)
    assert prior().batch_shape == ()
    assert prior(torch.zeros(7, 1)).batch_shape == (7,)
    torch.testing.assert_close(prior().log_prob(x), prior(torch.zeros(7, 1)).log_prob(x))


@every_prior
def test_the_support_maps_to_points_with_a_density(name, dim):
    law = prepared(name, dim)()
    assert law.log_prob(biject_to(law.support)(2 * torch.randn(50, dim))).isfinite().all()


@unless_held
def test_the_penalty_reaches_every_parameter(name, dim):
    prior = prepared(name, dim)
    prior.penalty().backward()
    assert all((parameter.grad != 0).all() for parameter in prior.parameters())


@pytest.mark.parametrize("name", ["mixture", "nice", "spline", "gamma"])
def test_prepare_removes_the_error_variance_and_finds_the_effect_of_z(name):
    z, variance = torch.randn(5000, 1), torch.rand(5000, 2) * 0.8
    w = 0.5 * z + 0.6 * torch.randn(5000, 2) + variance.sqrt() * torch.randn(5000, 2)
    prior = priors.resolve(name, 2)
    prior.prepare(w, variance, z, np.zeros(2), np.ones(2))
    draws = prior(torch.tensor([[-1.0], [0.0], [1.0]])).sample((5000,))
    assert draws[:, 1].std(0).numpy() == pytest.approx(0.6, abs=0.1)  # that of w given z is 0.87
    assert (draws[:, 2] - draws[:, 0]).mean(0).numpy() == pytest.approx(1.0, abs=0.1)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("rows", "variance"), [(2, 0.1), (40, 0.0), (40, 25.0)])
def test_prepare_survives_few_rows_tied_values_and_extreme_errors(name, rows, variance):
    w = (torch.arange(rows) % 2 * 2.0 - 1)[:, None].expand(rows, 3)
    prior = priors.resolve(name, 3)
    prior.prepare(w, torch.full((1, 3), variance), w[:, :2], np.zeros(3), np.ones(3))
    assert (prior(w[:, :2]).log_prob(w) - prior.penalty()).isfinite().all()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: priors.resolve("flow", 1), "'mixture', 'nice', 'spline', 'gamma', 'student_t'"),
        (lambda: priors.resolve(priors.NICE, 2), "call it"),
        (lambda: priors.resolve(priors.GaussianMixture(), 2), r"GaussianMixture\(dim=2"),
        (lambda: priors.NICE(1), "SplineFlow"),
        (lambda: priors.GaussianMixture(components=0), "components must be at least 1"),
        (lambda: priors.StudentT(scale=-1), "scale must be finite and above zero"),
        (lambda: priors.GaussianMixture()(torch.zeros(5, 2)), "context=q"),
        (lambda: priors.GaussianMixture(2)().log_prob(torch.zeros(4, 1)), "dim=2"),
        (lambda: priors.NICE(2)().log_prob(torch.zeros(4, 1)), "dim=2"),
        (lambda: priors.GammaMixture(lower=0, upper=1), "not both"),
        (lambda: priors.GammaMixture(2, lower=[0, 0, 0]), "dim=2 columns"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
