"""What the gradient is on single draws: its noise, and how it meets autograd."""

import math

import pyro
import pyro.distributions as dist
import pyro.distributions.transforms as T
import pytest
import torch
from pyro.infer.autoguide import AutoNormal
from torch.autograd import grad

from pyro_me.infer import TraceGraph_DReG


def in_rows(body, rows=6):
    def fn():
        with pyro.plate("rows", rows):
            body()

    return fn


def leaves(*values):
    return [torch.as_tensor(value).clone().requires_grad_() for value in values]


def exact_normal():
    w = torch.randn(6)
    loc, scale = leaves(w / 2, math.sqrt(0.5))

    def model():
        pyro.sample("w", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=w)

    return model, lambda: pyro.sample("x", dist.Normal(loc, scale)), [loc, scale]


def exact_chain():
    w = torch.randn(6)
    loc, scale, slope, rest = leaves(w / 3, math.sqrt(2 / 3), 0.5, math.sqrt(0.5))

    def model():
        u = pyro.sample("u", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0))
        pyro.sample("w", dist.Normal(u, 1.0), obs=w)

    def guide():
        x = pyro.sample("x", dist.Normal(loc, scale))
        pyro.sample("u", dist.Normal(slope * (x + w), rest))

    return model, guide, [loc, scale, slope, rest]


def exact_class_and_value():
    w = torch.randn(6)
    logits, loc = leaves((2 * w - 1) / 4, w / 2)

    def model():
        x = pyro.sample("x", dist.Normal(pyro.sample("c", dist.Bernoulli(0.5)), 1.0))
        pyro.sample("w", dist.Normal(x, 1.0), obs=w)

    def guide():
        c = pyro.sample("c", dist.Bernoulli(logits=logits))
        pyro.sample("x", dist.Normal(loc + c / 2, math.sqrt(0.5)))

    return model, guide, [logits, loc]


def exact_gamma():
    counts = torch.arange(6.0)
    shape, rate = leaves(counts + 2, 2.0)

    def model():
        pyro.sample("n", dist.Poisson(pyro.sample("x", dist.Gamma(2.0, 1.0))), obs=counts)

    return model, lambda: pyro.sample("x", dist.Gamma(shape, rate)), [shape, rate]


def exact_flow(make):
    """With data that say nothing, the posterior is the prior: a frozen twin of the guide's flow."""
    flow, twin = make(), make().requires_grad_(False)
    twin.load_state_dict(flow.state_dict())

    def sample(transform):
        base = dist.Normal(torch.zeros(2), 1.0).to_event(1)
        pyro.sample("x", dist.TransformedDistribution(base, [transform]))

    return lambda: sample(twin), lambda: sample(flow), list(flow.parameters())


def exact_flow_with_no_inverse():
    class OneWay(T.LowerCholeskyAffine):
        def _inverse(self, y):
            raise KeyError("like a planar flow, it knows only the values in its cache")

    loc, root = leaves(torch.randn(2), torch.tensor([[1.5, 0.0], [-0.8, 0.6]]))
    prior = dist.MultivariateNormal(loc.detach(), scale_tril=root.detach())

    def guide():
        base = dist.Normal(torch.zeros(2), 1.0).to_event(1)
        pyro.sample("x", dist.TransformedDistribution(base, OneWay(loc, root.tril(), cache_size=1)))

    return lambda: pyro.sample("x", prior), guide, [loc, root]


def exact_spline():
    return exact_flow(lambda: T.spline(2))


def exact_autoregressive_flow():
    return exact_flow(lambda: T.affine_autoregressive(2, hidden_dims=[4]))


@pytest.mark.parametrize("alpha, vectorize", [(0, True), (0.5, True), (0, False)])
@pytest.mark.parametrize(
    "case",
    [
        exact_normal,
        exact_chain,
        exact_class_and_value,
        exact_gamma,
        exact_flow_with_no_inverse,
        exact_spline,
        exact_autoregressive_flow,
    ],
)
def test_an_exact_guide_has_no_gradient_on_any_draw(case, alpha, vectorize):
    model, guide, parameters = case()
    model, guide = in_rows(model), in_rows(guide)

    def size(elbo):
        slopes = grad(elbo.differentiable_loss(model, guide), parameters)
        return max(slope.abs().max() for slope in slopes)

    elbo = TraceGraph_DReG(3, alpha, vectorize_particles=vectorize)
    assert max(size(elbo) for _ in range(3)) < 1e-9
    assert size(TraceGraph_DReG(3, alpha, dreg=False)) > 0.01


def test_a_planar_flow_gets_the_plain_gradient_on_average_with_less_noise():
    flow = T.planar(2)
    with torch.no_grad():
        flow.u.copy_(torch.tensor([0.5, -0.3]))
    base = dist.Normal(torch.zeros(2), 1.0).to_event(1)
    model = in_rows(lambda: pyro.sample("x", dist.Normal(torch.ones(2) / 4, 1).to_event(1)), 500)
    guide = in_rows(lambda: pyro.sample("x", dist.TransformedDistribution(base, flow)), 500)

    def draws(elbo):
        losses = (elbo.differentiable_loss(model, guide) for _ in range(25))
        return torch.stack([torch.cat(grad(loss, [flow.u, flow.w])) for loss in losses])

    ours, plain = draws(TraceGraph_DReG(3)), draws(TraceGraph_DReG(3, dreg=False))
    error = ((ours.var(0) + plain.var(0)) / 25).sqrt()
    assert (plain.mean(0).abs() > 12 * error).any()
    assert ((ours.mean(0) - plain.mean(0)).abs() < 4 * error).all()
    assert ours.var(0).sum() < plain.var(0).sum() / 2


def test_an_exact_auto_normal_guide_has_no_gradient():
    model = in_rows(lambda: pyro.sample("x", dist.LogNormal(0.0, 0.1)))
    guide = AutoNormal(model, init_loc_fn=lambda site: torch.ones(6), init_scale=0.1)
    loss = TraceGraph_DReG(4).differentiable_loss(model, guide)
    assert max(slope.abs().max() for slope in grad(loss, list(guide.parameters()))) < 1e-9


def test_signal_to_noise_rises_with_particles_where_the_plain_one_falls():
    rows = 3000
    (loc,) = leaves(torch.zeros(rows))

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("w", dist.Normal(x, 1.0), obs=torch.tensor(1.5))

    def guide():
        pyro.sample("x", dist.Normal(loc, 1.0))

    def ratio(particles, dreg):
        elbo = TraceGraph_DReG(particles, dreg=dreg)
        (each,) = grad(elbo.differentiable_loss(in_rows(model, rows), in_rows(guide, rows)), loc)
        return (each.mean().abs() / each.std()).item()

    few, some, many = (ratio(particles, True) for particles in (4, 16, 64))
    assert many > 1.5 * some > 1.5**2 * few
    few, some, many = (ratio(particles, False) for particles in (4, 16, 64))
    assert many < some / 1.3 < few / 1.3**2


class Regression:
    def __init__(self):
        self.w = torch.randn(6)
        self.slope, self.loc = leaves(0.8, torch.randn(6))

    def model(self):
        with pyro.plate("rows", 12, subsample=torch.arange(6)):
            self.x = pyro.sample("x", dist.Normal(0.0, 1.0))
            self.mean = self.slope * self.x
            pyro.sample("w", dist.Normal(self.mean, 1.0), obs=self.w)

    def guide(self):
        with pyro.plate("rows", 12, subsample=torch.arange(6)):
            pyro.sample("x", dist.Normal(self.loc, 1.0))

    def by_hand(self, alpha):
        """The weights v, and ∂log w/∂x at fixed parameters."""
        x, residual = self.x.detach(), (self.w - self.mean).detach()
        log_w = (-(x**2) - residual**2 + (x - self.loc) ** 2) / 2
        return ((1 - alpha) * log_w).softmax(0), self.slope * residual - self.loc


@pytest.mark.parametrize("alpha", [0, 0.4, 1])
def test_scaled_loss_gives_v_to_the_model_and_the_dreg_weight_to_the_guide(alpha):
    r = Regression()
    loss = TraceGraph_DReG(5, alpha).differentiable_loss(r.model, r.guide)
    v, path = r.by_hand(alpha)
    to_mean, to_x = grad(loss, [r.mean, r.x], retain_graph=True)
    torch.testing.assert_close(to_mean, -2 * v * (r.w - r.mean))
    torch.testing.assert_close(to_x, -2 * v * path)
    (loss / 4 + r.loc.square().sum()).backward()
    torch.testing.assert_close(r.slope.grad, (to_mean * r.x).sum() / 4)
    dreg = alpha * v + (1 - alpha) * v**2
    torch.testing.assert_close(r.loc.grad, -(dreg * path).sum(0) / 2 + 2 * r.loc)


def test_a_step_goes_backward_through_the_model_once():
    r, passes = Regression(), []

    def model():
        r.model()
        if r.mean.requires_grad:
            r.mean.register_hook(passes.append)

    TraceGraph_DReG(5).loss_and_grads(model, r.guide)
    assert len(passes) == 1


def test_particles_keep_the_plain_graph():
    r = Regression()
    drawn = TraceGraph_DReG(5).particles(r.model, r.guide)
    (found,) = grad(drawn.log_weights.sum(), r.loc)
    torch.testing.assert_close(found, (r.slope * (r.w - r.mean) - r.x).sum(0))


@pytest.mark.parametrize("vectorize", [True, False])
@pytest.mark.parametrize("alpha", [0, 0.5])
def test_particles_of_weight_zero_are_left_out(alpha, vectorize):
    slope, loc = leaves(0.7, torch.full((6,), 0.3))

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("positive", (x * (x > 0)).log())
        pyro.factor("root", slope * x.sqrt())  # NaN where the weight is zero.

    pair = in_rows(model), in_rows(lambda: pyro.sample("x", dist.Normal(loc, 1.0)))
    elbo = TraceGraph_DReG(12, alpha, vectorize_particles=vectorize)
    with pyro.validation_enabled(False):
        pyro.set_rng_seed(1)
        drawn = elbo.particles(*pair)
        pyro.set_rng_seed(1)
        loss = elbo.differentiable_loss(*pair)
    x = drawn.guide_trace.nodes["x"]["value"].detach()
    assert (x < 0).any(0).all()
    assert drawn.log_weights.isneginf().equal(x < 0)
    assert (drawn.model_trace.nodes["x"]["value"] > 0).all()
    tempered = (x * (slope * x.sqrt() - loc * x + loc**2 / 2).exp()).pow(1 - alpha).nan_to_num()
    v = tempered / tempered.sum(0)
    assert loss.item() == pytest.approx(-tempered.mean(0).log().sum().item() / (1 - alpha))
    path = (alpha * v + (1 - alpha) * v**2) * (1 / x + slope / (2 * x.sqrt()) - loc)
    expected = -(v * x.sqrt()).nansum(), -path.nansum(0)
    torch.testing.assert_close(grad(loss, [slope, loc]), expected)


def test_a_discrete_site_with_one_possible_particle_has_a_finite_gradient():
    (logits,) = leaves(torch.full((40,), -1.0))

    def model():
        pyro.factor("only_one", pyro.sample("c", dist.Bernoulli(0.5)).log())

    class OneHead(dist.Bernoulli):
        def sample(self, sample_shape=()):
            value = torch.zeros(self.batch_shape)
            value[0] = 1
            return value

    guide = in_rows(lambda: pyro.sample("c", OneHead(logits=logits)), 40)
    loss = TraceGraph_DReG(3).differentiable_loss(in_rows(model, 40), guide)
    assert loss.item() == pytest.approx(-40 * math.log(0.5 * (1 + math.e) / 3))
    assert grad(loss, logits)[0].isfinite().all()


def test_a_row_with_no_possible_particle_makes_the_loss_infinite():
    r = Regression()

    def model():
        with pyro.plate("rows", 12, subsample=torch.arange(6)):
            pyro.sample("x", dist.Normal(0.0, 1.0))
            pyro.factor("never", torch.arange(6.0).log())

    assert TraceGraph_DReG(3).differentiable_loss(model, r.guide).item() == math.inf


def test_a_saturated_cached_transform_keeps_the_loss_and_gradient_finite():
    (loc,) = leaves(19.0)

    def guide():
        squash = torch.distributions.TanhTransform(cache_size=1)
        pyro.sample("x", dist.TransformedDistribution(dist.Normal(loc, 5.0), squash))

    pair = in_rows(lambda: pyro.sample("x", dist.Normal(0.0, 1.0))), in_rows(guide)
    found = []
    for dreg in (True, False):
        pyro.set_rng_seed(1)
        loss = TraceGraph_DReG(8, dreg=dreg).differentiable_loss(*pair)
        found.append((loss, *grad(loss, loc)))
    torch.testing.assert_close(*found)


def test_dropout_in_the_model_and_in_a_guide_with_two_sites_is_drawn_once():
    (loc,) = leaves(torch.ones(6))

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("u", dist.Normal(torch.dropout(x, 0.5, True), 1.0))

    def guide():
        x = pyro.sample("x", dist.Normal(torch.dropout(loc, 0.5, True), 1.0))
        pyro.sample("u", dist.Normal(x, 1.0))

    losses = []
    for dreg in (True, False):
        pyro.set_rng_seed(1)
        losses.append(TraceGraph_DReG(4, dreg=dreg).loss_and_grads(in_rows(model), in_rows(guide)))
    assert losses[0] == pytest.approx(losses[1])


@pytest.mark.parametrize("local", [True, False])
@pytest.mark.usefixtures("branchless_validation")
def test_a_score_gradient_ignores_terms_that_do_not_depend_on_the_site(local):
    (logits,) = leaves(torch.zeros(3))

    def plates():
        rows = pyro.plate("rows", 3)
        return rows, rows if local else pyro.plate("switches", 3)

    def gradient(loudness):
        def model():
            rows, switches = plates()
            with switches:
                c = pyro.sample("c", dist.Bernoulli(0.3))
                # Only the first entry's own cost is loud.
                pyro.factor("own", c * torch.tensor([loudness, 1.0, 1.0]))
            with rows:
                pyro.factor("unrelated", loudness * pyro.sample("x", dist.Normal(0.0, 1.0)))

        def guide():
            rows, switches = plates()
            with switches:
                pyro.sample("c", dist.Bernoulli(logits=logits))
            with rows:
                pyro.sample("x", dist.Normal(0.0, 1.0))

        pyro.set_rng_seed(1)
        elbo = TraceGraph_DReG(4, alpha=1, row_plate="rows")
        return grad(sum(elbo.differentiable_loss(model, guide) for _ in range(10)), logits)[0]

    quiet, loud = gradient(1.0), gradient(1000.0)
    assert quiet.abs().min() > 0 and abs(loud[0]) > 100 * abs(quiet[0])
    torch.testing.assert_close(loud[1:], quiet[1:])


def test_the_baseline_removes_a_constant_from_the_score_gradient():
    model, guide, parameters = exact_class_and_value()

    def gradient(constant):
        def shifted():
            model()
            pyro.sample("y", dist.Normal(0.0, 1.0), obs=torch.tensor(constant))

        pyro.set_rng_seed(1)
        loss = TraceGraph_DReG(4).differentiable_loss(in_rows(shifted), in_rows(guide))
        return grad(loss, parameters)

    with torch.no_grad():
        parameters[0] += 1
    assert gradient(0.0)[0].abs().max() > 0.01
    torch.testing.assert_close(gradient(30.0), gradient(0.0))
