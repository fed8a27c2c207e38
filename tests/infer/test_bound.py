"""The value of the loss, against closed forms and Pyro's own objectives."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import RenyiELBO, Trace_ELBO

from pyro_me.infer import TraceGraph_DReG


def evidence(w):
    """log p(w) for x ~ N(0, 1) and w ~ N(x, 1)."""
    return dist.Normal(0.0, math.sqrt(2)).log_prob(w)


def posterior(w):
    return dist.Normal(w / 2, math.sqrt(0.5))


def model(w, batch=None):
    with pyro.plate("rows", len(w), subsample=batch) as rows:
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.deterministic("square", x**2)
        pyro.sample("w", dist.Normal(x, 1.0), obs=w[rows])


def exact_guide(w, batch=None):
    with pyro.plate("rows", len(w), subsample=batch) as rows:
        pyro.sample("x", posterior(w[rows]))


def rough_guide(w, subsample_size=None):
    with pyro.plate("rows", len(w), subsample_size=subsample_size) as rows:
        pyro.sample("x", dist.Normal(w[rows] / 3, 1.0))


def seeded_loss(elbo, *args):
    elbo.loss(*args)  # Pyro's objectives take random numbers for a trial run.
    pyro.set_rng_seed(1)
    return elbo.loss(*args)


@pytest.mark.parametrize("vectorize", [True, False])
@pytest.mark.parametrize("alpha", [0, 0.5, -1, 2])
def test_loss_equals_renyi_elbo_on_one_whole_plate(alpha, vectorize):
    def bare(w):
        poutine.block(model, hide=["square"])(w)

    args = bare, rough_guide, torch.randn(7)
    stock = RenyiELBO(alpha, 5, vectorize_particles=vectorize)
    ours = TraceGraph_DReG(5, alpha, vectorize_particles=vectorize)
    assert seeded_loss(ours, *args) == pytest.approx(seeded_loss(stock, *args))


@pytest.mark.parametrize("particles, alpha", [(1, 0), (1, 0.5), (6, 1)])
def test_one_particle_or_alpha_one_is_the_ordinary_elbo_with_any_scales(particles, alpha):
    def tempered(w):
        with pyro.plate("rows", len(w)):
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            with poutine.scale(scale=0.3):
                pyro.sample("w", dist.Normal(x, 1.0), obs=w)

    args = tempered, rough_guide, torch.randn(7)
    stock = Trace_ELBO(particles, vectorize_particles=True)
    ours = TraceGraph_DReG(particles, alpha)
    assert seeded_loss(ours, *args) == pytest.approx(seeded_loss(stock, *args))


def test_subsampling_stays_outside_the_log_sum_exp():
    w = torch.randn(1000) * math.sqrt(2)

    def mean_bound(elbo):
        losses = [elbo.loss(model, lambda w: rough_guide(w, 100), w) for _ in range(40)]
        return -torch.tensor(losses).mean()

    truth = evidence(w).sum()
    assert abs(mean_bound(TraceGraph_DReG(50)) - truth) < 35  # Three standard errors.
    assert mean_bound(RenyiELBO(0, 50, vectorize_particles=True)) > truth + 200


def test_a_site_outside_the_plate_leaves_the_rows_their_own_weights():
    w = torch.randn(1000) * math.sqrt(2)

    def wider_model(w):
        pyro.sample("g", dist.Normal(0.0, 1.0))
        pyro.factor("penalty", torch.tensor(-7.0))
        model(w)

    def wider_guide(w):
        pyro.sample("g", dist.Normal(0.0, 1.0))
        rough_guide(w)

    truth = evidence(w).sum() - 7
    assert abs(TraceGraph_DReG(50).loss(wider_model, wider_guide, w) + truth) < 8
    stock = RenyiELBO(0, 50, vectorize_particles=True)
    assert -stock.loss(wider_model, wider_guide, w) < truth - 100


@pytest.mark.parametrize("vectorize", [True, False])
def test_scales_and_masks_weigh_whole_rows(vectorize):
    w, batch = torch.randn(12), torch.tensor([7, 2, 5, 0])
    scale, mask = torch.tensor([0.5, 2.0, 1.0, 3.0]), torch.tensor([True, True, False, True])
    pair = [poutine.mask(poutine.scale(fn, scale), mask) for fn in (model, exact_guide)]
    loss = TraceGraph_DReG(4, vectorize_particles=vectorize).loss(*pair, w, batch)
    assert loss == pytest.approx(-3 * (evidence(w[batch]) * scale)[mask].sum().item())


@pytest.mark.parametrize("row_dim, inner_dim", [(-1, -2), (-2, -1), (-3, -1)])
def test_an_inner_plate_is_summed_inside_the_weight(row_dim, inner_dim):
    w, seen = torch.randn(5, 3), torch.rand(5, 3) < 0.7

    def placed(table):
        if row_dim == -1:
            return table.T
        return table if row_dim == -2 else table[:, None]

    def replicates():
        with pyro.plate("rows", 5, dim=row_dim):
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            with pyro.plate("repeats", 3, dim=inner_dim), poutine.mask(mask=placed(seen)):
                pyro.sample("w", dist.Normal(x, 1.0), obs=placed(w))

    def guide():
        with pyro.plate("rows", 5, dim=row_dim):
            pyro.sample("x", dist.Normal(0.0, 1.0))

    elbo = TraceGraph_DReG(4)
    pyro.set_rng_seed(1)
    drawn = elbo.particles(replicates, guide)
    x = drawn.guide_trace.nodes["x"]["value"].reshape(4, 5, 1)
    expected = (dist.Normal(x, 1.0).log_prob(w) * seen).sum(-1)
    torch.testing.assert_close(drawn.log_weights, expected)
    pyro.set_rng_seed(1)
    assert elbo.loss(replicates, guide) == pytest.approx(-expected.exp().mean(0).log().sum().item())


@pytest.mark.parametrize("vectorize", [True, False])
def test_particles_share_one_global_draw_and_have_unscaled_local_weights(vectorize):
    w, batch = torch.randn(9), torch.tensor([4, 1, 6])

    def regression():
        with pyro.plate("features", 2):
            beta = pyro.sample("beta", dist.Normal(0.0, 1.0))
        assert beta.shape == (2,)
        with pyro.plate("rows", 9, subsample=batch):
            x = pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))
            mean = pyro.deterministic("mean", x @ beta)
            pyro.sample("w", dist.Normal(mean, 1.0), obs=w[batch])

    def guide():
        with pyro.plate("features", 2):
            pyro.sample("beta", dist.Normal(1.0, 0.5))
        with pyro.plate("rows", 9, subsample=batch):
            pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))

    drawn = TraceGraph_DReG(5, vectorize_particles=vectorize).particles(regression, guide)
    x, beta = (drawn.guide_trace.nodes[name]["value"] for name in ("x", "beta"))
    assert x.shape == (5, 3, 2)
    torch.testing.assert_close(drawn.model_trace.nodes["mean"]["value"], x @ beta)
    torch.testing.assert_close(drawn.log_weights, dist.Normal(x @ beta, 1.0).log_prob(w[batch]))


def test_sequential_particles_share_one_subsample():
    w = torch.randn(20)

    def guide(w):
        with pyro.plate("rows", len(w), subsample_size=4) as rows:
            pyro.sample("x", posterior(w[rows]))

    drawn = TraceGraph_DReG(3, vectorize_particles=False).particles(model, guide, w)
    expected = evidence(drawn.model_trace.nodes["w"]["value"])
    torch.testing.assert_close(drawn.log_weights, expected.expand(3, 4))


def test_a_guide_can_see_the_particle_plate():
    seen = []

    def guide(w):
        with pyro.plate("rows", len(w)):
            seen[:] = [(f.name, f.dim, f.size) for f in poutine.runtime.get_plates()]
            pyro.sample("x", posterior(w))

    drawn = TraceGraph_DReG(5).particles(model, guide, torch.randn(3))
    assert seen == [("num_particles_vectorized", -2, 5), ("rows", -1, 3)]
    assert drawn.guide_trace.nodes["x"]["fn"].batch_shape == (5, 3)


def test_max_plate_nesting_places_the_particles():
    w = torch.randn(3)
    drawn = TraceGraph_DReG(5, max_plate_nesting=3).particles(model, exact_guide, w)
    assert drawn.guide_trace.nodes["x"]["value"].shape == (5, 1, 1, 3)
    torch.testing.assert_close(drawn.log_weights, evidence(w).expand(5, 3))


def test_a_model_with_no_local_latent_gets_the_ordinary_elbo():
    def shared(w):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(w)):
            pyro.sample("w", dist.Normal(mean, 1.0), obs=w)

    args = shared, lambda w: pyro.sample("mean", dist.Normal(0.2, 0.3)), torch.randn(4)
    assert seeded_loss(TraceGraph_DReG(5), *args) == pytest.approx(seeded_loss(Trace_ELBO(), *args))


def test_a_seed_gives_one_loss_from_every_method_new_or_used():
    w, loc = torch.randn(6), torch.zeros((), requires_grad=True)

    def guide(w):
        with pyro.plate("rows", len(w)):
            pyro.sample("x", dist.Normal(loc, 1.0))

    elbo, losses = TraceGraph_DReG(4, 0.3), []
    for method in 2 * [elbo.loss, elbo.loss_and_grads, elbo.differentiable_loss]:
        pyro.set_rng_seed(1)
        losses.append(torch.as_tensor(method(model, guide, w)).item())
    assert len(set(losses)) == 1
