"""Two plates, tied by x[..., person], against the closed form of a normal model."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_me.infer import TraceGraph_DReG

PERSON = torch.tensor([2, 0, 2, 3, 2, 0, 2])  # person 1 has no row
W, Y = torch.tensor([0.3, -1.0, 1.2, 0.1]).double(), torch.linspace(-1, 2, 7).double()
DESIGN = torch.nn.functional.one_hot(PERSON).double()


def model_of(slope, spread=lambda x: x[..., PERSON], subsample=None):
    def model():
        with pyro.plate("people", 4):
            x = pyro.sample("x", dist.Normal(W.new_zeros(()), 1.0))
            pyro.sample("w", dist.Normal(x, 0.6), obs=W)
        with pyro.plate("rows", 7, subsample_size=subsample) as rows:
            pyro.sample("y", dist.Normal(slope * spread(x)[..., rows], 0.5), obs=Y[rows])

    return model


def guide_of(loc, scale):
    def guide():
        with pyro.plate("people", 4):
            pyro.sample("x", dist.Normal(loc, scale))

    return guide


def posterior(slope):
    precision = 1 + 1 / 0.36 + slope**2 * DESIGN.sum(0) / 0.25
    return (W / 0.36 + slope * Y @ DESIGN / 0.25) / precision, precision.rsqrt()


def log_evidence(slope):
    loadings = torch.cat([torch.eye(4), slope * DESIGN])
    covariance = loadings @ loadings.T + torch.tensor([0.36] * 4 + [0.25] * 7).double().diag()
    return dist.MultivariateNormal(torch.zeros(11).double(), covariance).log_prob(torch.cat([W, Y]))


SPREADS = [lambda x: x[..., PERSON], lambda x: x[..., None][..., PERSON.numpy(), :].sum(-1)]


@pytest.mark.parametrize("spread", [*SPREADS, lambda x: x.index_select(-1, PERSON)])
@pytest.mark.parametrize("vectorize", [True, False])
def test_at_the_exact_posterior_the_bound_is_the_evidence_and_the_guide_rests(spread, vectorize):
    loc, scale = (each.requires_grad_() for each in posterior(0.8))
    elbo = TraceGraph_DReG(5, vectorize_particles=vectorize)
    loss = elbo.differentiable_loss(model_of(0.8, spread), guide_of(loc, scale))
    assert -loss.item() == pytest.approx(log_evidence(0.8).item(), abs=1e-6)
    assert torch.cat(torch.autograd.grad(loss, [loc, scale])).abs().max() < 1e-6


def test_with_many_particles_a_poor_guide_gives_the_evidence_and_its_gradient():
    slope = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    bound = -TraceGraph_DReG(40_000).differentiable_loss(model_of(slope), guide_of(0 * W, 1.0))
    exact = log_evidence(slope)
    assert bound.item() == pytest.approx(exact.item(), abs=0.04)
    found, expected = (torch.autograd.grad(each, slope)[0].item() for each in (bound, exact))
    assert found == pytest.approx(expected, abs=0.05)


def test_each_person_has_weights_of_their_own_and_dreg_weighs_their_paths():
    loc = (W / 2).requires_grad_()
    model, guide, elbo = model_of(0.8), guide_of(loc, 0.7), TraceGraph_DReG(6)
    pyro.set_rng_seed(3)
    drawn = elbo.particles(model, guide)
    x, (mean, sd) = drawn.guide_trace.nodes["x"]["value"].detach(), posterior(0.8)
    # Up to each person's evidence, a weight is the posterior over the guide.
    weights = (dist.Normal(mean, sd).log_prob(x) - dist.Normal(W / 2, 0.7).log_prob(x)).softmax(0)
    torch.testing.assert_close(drawn.log_weights.softmax(0), weights)
    pyro.set_rng_seed(3)
    found = torch.autograd.grad(-elbo.differentiable_loss(model, guide), loc)[0]
    torch.testing.assert_close(
        found, (weights**2 * ((mean - x) / sd**2 + (x - W / 2) / 0.49)).sum(0)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spread": lambda x: x[..., PERSON] + x[..., PERSON.roll(1)]}, r"x\[..., person\]"),
        ({"spread": lambda x: (x - x.mean(-1, True))[..., PERSON]}, "outside the plate 'people'"),
        ({"spread": lambda x: x[..., PERSON].roll(1, -1)}, "outside the plate 'people'"),
        ({"spread": lambda x: x @ DESIGN.T}, "one vector of positions"),
        ({"spread": lambda x: x[PERSON]}, "index from the right"),
        ({"subsample": 3}, "outside the plate 'people'"),
    ],
)
def test_rows_that_do_not_each_belong_to_one_person_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        TraceGraph_DReG(3).loss(model_of(0.8, **options), guide_of(W, 1.0))
