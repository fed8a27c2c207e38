"""The estimator's mean gradient is the gradient of the mean bound.

Nothing is sampled here. Each row holds one node of a quadrature rule over all the noise of its
particles and is scaled by the node's weight, so one step returns the estimator's exact mean. The
reference differentiates the same integral of the bound, from stock Pyro's log densities. The two
agree only after integrating, to four digits; a weight counted twice or a lost path shows in the
first or second.
"""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pyro.distributions.transforms as T
import pytest
import torch
from pyro import poutine

from pyro_me.infer import TraceGraph_DReG

W = torch.tensor(0.7, dtype=torch.float64)
START = [0.3, -0.4, 0.5, -0.5, 0.2, 0.6, -0.3, 0.4]


def hermite(count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return torch.tensor(nodes), torch.tensor(weights / weights.sum())


def legendre(count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return torch.tensor(nodes + 1) / 2, torch.tensor(weights) / 2


def coin():
    return torch.tensor([0.0, 1.0]), torch.ones(2)


class Preset(dist.TorchDistribution):
    """`law`, drawn from given noise. It offers only rsample and log_prob, and expands itself."""

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, law, noise, shape=None):
        self.law, self.noise = law, noise
        self.has_rsample = law.has_rsample
        super().__init__(law.batch_shape if shape is None else shape, validate_args=False)

    @property
    def support(self):
        return self.law.support

    def expand(self, batch_shape, _instance=None):
        return Preset(self.law, self.noise, torch.Size(batch_shape))

    def rsample(self, sample_shape=()):
        shape = self.batch_shape
        noise = self.noise[: shape[0]] if len(shape) == 2 else self.noise[0]
        if isinstance(self.law, dist.Normal):
            return self.law.loc + self.law.scale * noise
        return self.law.icdf(noise) if self.has_rsample else noise

    def sample(self, sample_shape=()):
        return self.rsample().detach()

    def log_prob(self, value):
        return self.law.log_prob(value)


class Grid:
    """The product of one rule for each noise and particle, laid out along the rows."""

    def __init__(self, particles, rules):
        axes = [rule for rule in rules.values() for _ in range(particles)]
        nodes, weights = (
            torch.stack(torch.meshgrid(*part, indexing="ij")).flatten(1)
            for part in zip(*axes, strict=True)
        )
        self.noise = dict(zip(rules, nodes.split(particles), strict=True))
        self.particles, self.rows = particles, nodes.shape[1]
        self.weight = weights.prod(0)

    def law(self, name, law):
        return Preset(law, self.noise[name])

    def sample(self, name, law):
        return pyro.sample(name, self.law(name, law))

    def around(self, body, scale=1.0):
        def fn(*args):
            with pyro.plate("rows", self.rows, dim=-1), poutine.scale(scale=scale):
                body(self, *args)

        return fn


def reference(grid, model, guide, alpha, *args):
    """The mean of one row's bound, and each node's probability."""
    with pyro.plate("particles", grid.particles, dim=-2):
        q = poutine.trace(grid.around(guide)).get_trace(*args)
        p = poutine.trace(poutine.replay(grid.around(model), q)).get_trace(*args)
    log_w, chance = 0.0, grid.weight
    for sign, trace in ((1, p), (-1, q)):
        trace.compute_log_prob()
        for name, site in trace.nodes.items():
            if site["type"] == "sample" and name != "rows":
                log_w = log_w + sign * site["log_prob"]
                if trace is q and name == "c":
                    chance = chance * site["unscaled_log_prob"].sum(0).exp()
    if alpha == 1:
        bound = log_w.mean(0)
    else:
        bound = (((1 - alpha) * log_w).logsumexp(0) - math.log(grid.particles)) / (1 - alpha)
    return (chance * bound).sum(), chance.detach()


def one_latent(grid, t):
    x = pyro.sample("x", dist.Normal(t[7], 1.0))
    pyro.sample("w", dist.Normal(x + 0.2 * x.sin(), t[6].exp()), obs=W)


def two_latents(grid, t):
    x = pyro.sample("x", dist.Normal(t[7], 1.0))
    u = pyro.sample("u", dist.Normal(0.5 * x, 0.8))
    pyro.sample("w", dist.Normal(u, t[5].exp()), obs=W)


def with_a_class(grid, t):
    c = pyro.sample("c", dist.Bernoulli(logits=t[6]))
    x = pyro.sample("x", dist.Normal(c * t[7], 1.0))
    pyro.sample("w", dist.Normal(x - c, 1.0), obs=W)


def masked_model(grid, t):
    with poutine.mask(mask=torch.tensor(False)):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
    u = pyro.sample("u", dist.Normal(0.5 * x, 0.8))
    pyro.sample("w", dist.Normal(u + 0.3 * x, t[5].exp()), obs=W)


def normal(grid, t):
    return grid.sample("x", dist.Normal(t[0], t[1].exp()))


def shares_parameters(grid, t):
    grid.sample("x", dist.Normal(t[7] * t[0], t[6].exp()))


def second_from(x, grid, t):
    grid.sample("u", dist.Normal(t[2] * x + t[4], (t[3] + 0.1 * x.tanh()).exp()))


def chain(grid, t):
    second_from(normal(grid, t), grid, t)


def bent(grid, t):
    """x is a point mass at a function of both a draw and the parameters."""
    raw = pyro.sample("raw", grid.law("x", dist.Normal(t[0], 0.5)), infer={"is_auxiliary": True})
    return pyro.sample("x", dist.Delta(t[4] + t[5].exp() * raw, log_density=-t[5]))


def chain_through_a_point_mass(grid, t):
    second_from(bent(grid, t), grid, t)


def chain_from_a_parameter(grid, t):
    second_from(pyro.sample("x", dist.Delta(t[0])), grid, t)


def chain_from_a_masked_site(grid, t):
    with poutine.mask(mask=torch.tensor(False)):
        x = normal(grid, t)
    second_from(x, grid, t)


def chain_from_a_masked_law(grid, t):
    x = pyro.sample("x", grid.law("x", dist.Normal(t[0], t[1].exp())).mask(False))
    second_from(x, grid, t)


def with_a_factor(grid, t):
    x = normal(grid, t)
    pyro.factor("extra", 0.3 * t[2] * x, has_rsample=True)


def cached_transforms(grid, t):
    steps = [T.AffineTransform(t[2], t[3].exp(), cache_size=1), T.ExpTransform(cache_size=1)]
    pyro.sample("x", dist.TransformedDistribution(grid.law("x", dist.Normal(t[0], 0.5)), steps))


class OneWay(T.AffineTransform):
    def _inverse(self, y):
        raise KeyError("like a planar flow, it knows only the values in its cache")


def no_inverse(grid, t):
    base = grid.law("x", dist.Normal(0.0, 1.0))
    pyro.sample("x", dist.TransformedDistribution(base, OneWay(t[0], t[1].exp(), cache_size=1)))


def chain_into_a_flow_with_no_inverse(grid, t):
    x = normal(grid, t)
    flow = OneWay(t[2] * x + t[4], (t[3] + 0.1 * x.tanh()).exp(), cache_size=1)
    pyro.sample("u", dist.TransformedDistribution(grid.law("u", dist.Normal(0.0, 1.0)), flow))


def uniform(grid, t):
    grid.sample("x", dist.Uniform(t[1], t[0] + 1))


def moved_edges(grid, t):
    base = grid.law("x", dist.Uniform(1.0, 2.0))
    steps = [T.ExpTransform(), T.AffineTransform(t[1], t[0])]
    pyro.sample("x", dist.TransformedDistribution(base, steps))


def class_first(grid, t):
    c = grid.sample("c", dist.Bernoulli(logits=t[2]))
    grid.sample("x", dist.Normal(t[0] + t[4] * c, t[1].exp()))


def class_last(grid, t):
    grid.sample("c", dist.Bernoulli(logits=t[2] + 2 * t[5] * normal(grid, t)))


def masked_class(grid, t):
    with poutine.mask(mask=torch.tensor(False)):
        c = grid.sample("c", dist.Bernoulli(logits=t[2]))
    grid.sample("x", dist.Normal(t[0] + t[4] * c, t[1].exp()))


ONE, TWO = {"x": (hermite, 40)}, {"x": (hermite, 11), "u": (hermite, 11)}
CLASS = {"x": (hermite, 24), "c": (coin,)}
CASES = [
    (one_latent, normal, ONE),
    (one_latent, shares_parameters, ONE),
    (one_latent, bent, ONE),
    (one_latent, with_a_factor, ONE),
    (one_latent, cached_transforms, {"x": (hermite, 120)}),
    (one_latent, no_inverse, ONE),
    (one_latent, uniform, {"x": (legendre, 20)}),
    (one_latent, moved_edges, {"x": (legendre, 20)}),
    (two_latents, chain, TWO),
    (two_latents, chain_through_a_point_mass, TWO),
    (two_latents, chain_into_a_flow_with_no_inverse, TWO),
    (two_latents, chain_from_a_parameter, {"u": (hermite, 30)}),
    (masked_model, chain_from_a_masked_site, TWO),
    (masked_model, chain_from_a_masked_law, TWO),
    (with_a_class, class_first, CLASS),
    (with_a_class, class_last, CLASS),
    (with_a_class, masked_class, CLASS),
]


def make_grid(particles, rules):
    return Grid(particles, {name: rule(*args) for name, (rule, *args) in rules.items()})


def assert_unbiased(model, guide, grid, alpha, **options):
    t = torch.tensor(START, requires_grad=True)
    bound, chance = reference(grid, model, guide, alpha, t)
    elbo = TraceGraph_DReG(grid.particles, alpha, **options)
    loss = elbo.differentiable_loss(grid.around(model, chance), grid.around(guide, chance), t)
    assert loss.item() == pytest.approx(-bound.item())
    (expected,), (found,) = torch.autograd.grad(-bound, t), torch.autograd.grad(loss, t)
    assert expected[:5].abs().max() > 0.02
    torch.testing.assert_close(found, expected, atol=2e-4, rtol=0)


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
@pytest.mark.parametrize("model, guide, rules", CASES, ids=[case[1].__name__ for case in CASES])
def test_gradient_is_unbiased(model, guide, rules, alpha):
    assert_unbiased(model, guide, make_grid(2, rules), alpha)


@pytest.mark.parametrize(
    "particles, alpha, dreg",
    [(1, 0, True), (3, 0, True), (3, -0.5, True), (3, 2, True), (3, 0.3, False)],
)
@pytest.mark.parametrize("guide", [class_first, class_last])
def test_gradient_is_unbiased_at_other_settings(guide, particles, alpha, dreg):
    grid = make_grid(particles, {"x": (hermite, 16), "c": (coin,)})
    assert_unbiased(with_a_class, guide, grid, alpha, dreg=dreg)


@pytest.mark.parametrize("alpha", [0, 0.5])
def test_gradient_is_unbiased_when_a_global_draw_feeds_the_rows(alpha):
    grid, t = make_grid(2, ONE), torch.tensor(START, requires_grad=True)

    def local_model(grid, t, g):
        x = pyro.sample("x", dist.Normal(g, 1.0))
        pyro.sample("w", dist.Normal(x, t[6].exp()), obs=W)

    def local_guide(grid, t, g):
        grid.sample("x", dist.Normal(t[0] + t[4] * g, t[1].exp()))

    def model(noise):
        g = pyro.sample("g", dist.Normal(t[7], 1.0))
        pyro.factor("penalty", -((g * t[5]) ** 2))
        grid.around(local_model, grid.weight)(t, g)

    def guide(noise):
        g = pyro.sample("g", Preset(dist.Normal(t[2], t[3].exp()), noise[None]))
        grid.around(local_guide, grid.weight)(t, g)

    elbo, loss, bound = TraceGraph_DReG(2, alpha), 0.0, 0.0
    for noise, weight in zip(*hermite(5), strict=True):
        loss = loss + weight * elbo.differentiable_loss(model, guide, noise)
        g = t[2] + t[3].exp() * noise
        rows, _ = reference(grid, local_model, local_guide, alpha, t, g)
        bound = bound + weight * (rows - (g * t[5]) ** 2)
    bound = bound - torch.distributions.kl_divergence(
        dist.Normal(t[2], t[3].exp()), dist.Normal(t[7], 1.0)
    )
    assert loss.item() == pytest.approx(-bound.item())
    torch.testing.assert_close(
        torch.autograd.grad(loss, t), torch.autograd.grad(-bound, t), atol=2e-4, rtol=0
    )


@pytest.mark.parametrize("use", ["arithmetic", "if", "index", "write"])
def test_gradient_of_a_discrete_global_is_unbiased_however_its_value_is_used(use):
    grid, t = make_grid(2, ONE), torch.tensor(START, requires_grad=True)
    flips = []

    class Loaded(dist.Bernoulli):
        def sample(self, sample_shape=()):
            return torch.tensor(flips.pop() if flips else 0.0)

    def shift(b):
        if use == "if":
            return torch.tensor(1.5 if b else 0.0)
        if use == "index":
            return torch.tensor([0.0, 1.5])[b.long()]
        if use == "write":
            out = torch.zeros(2)
            out[:1] += b
            return 1.5 * out.sum()
        return 1.5 * b

    def local_model(grid, t, loc):
        pyro.sample("w", dist.Normal(pyro.sample("x", dist.Normal(loc, 1.0)), 1.0), obs=W)

    def model():
        b = pyro.sample("b", dist.Bernoulli(0.3))
        grid.around(local_model, grid.weight)(t, shift(b))

    def guide():
        pyro.sample("b", Loaded(logits=t[2]))
        grid.around(normal, grid.weight)(t)

    elbo, loss, bound = TraceGraph_DReG(2), 0.0, 0.0
    elbo.differentiable_loss(model, guide)  # The first call also takes trial runs.
    q = dist.Bernoulli(logits=t[2])
    for b in torch.tensor([0.0, 1.0]):
        rows, _ = reference(grid, local_model, lambda g, t, _: normal(g, t), 0, t, 1.5 * b)
        prior = math.log(0.3 if b else 0.7)
        bound = bound + q.log_prob(b).exp() * (rows + prior - q.log_prob(b))
        for spare in torch.tensor([0.0, 1.0]):  # The draw that serves as the baseline.
            flips[:] = spare.item(), b.item()
            chance = (q.log_prob(b) + q.log_prob(spare)).exp().detach()
            loss = loss + chance * elbo.differentiable_loss(model, guide)
            assert not flips
    torch.testing.assert_close(
        torch.autograd.grad(loss, t), torch.autograd.grad(-bound, t), atol=2e-4, rtol=0
    )


def sampled_gradient(elbo, model, guide, rows):
    """The mean gradient of a row and its standard error, with real draws."""

    class Sampled(Grid):
        def __init__(self):
            self.rows = rows

        def law(self, name, law):
            return law

    t = torch.tensor(START)[:, None].repeat(1, rows).requires_grad_()
    loss = elbo.differentiable_loss(Sampled().around(model), Sampled().around(guide), t)
    (each,) = torch.autograd.grad(loss, t)
    return each.mean(1), each.std(1) / math.sqrt(rows)


@pytest.mark.parametrize("vectorize", [True, False])
@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize(
    "model, guide, rules",
    [(two_latents, chain_through_a_point_mass, TWO), (with_a_class, class_last, CLASS)],
    ids=["chain", "class"],
)
def test_real_draws_average_to_the_quadrature(model, guide, rules, alpha, vectorize):
    t = torch.tensor(START, requires_grad=True)
    bound, _ = reference(make_grid(2, rules), model, guide, alpha, t)
    elbo = TraceGraph_DReG(2, alpha, vectorize_particles=vectorize)
    mean, error = sampled_gradient(elbo, model, guide, 20_000)
    assert error.max() < 0.01
    assert ((mean + torch.autograd.grad(bound, t)[0]).abs() <= 4 * error + 1e-12).all()


def test_gradient_of_a_mixture_guide_is_unbiased():
    def mixture(t):
        logits, loc = torch.stack([t[2], 0 * t[2]], -1), torch.stack([t[0] + 1, t[3]], -1)
        return dist.MixtureSameFamily(
            dist.Categorical(logits=logits), dist.Normal(loc, t[1].exp()[..., None])
        )

    t, x = torch.tensor(START, requires_grad=True), torch.linspace(-6, 7, 131)
    log_q = mixture(t).log_prob(x)
    log_p = dist.Normal(t[7], 1.0).log_prob(x)
    log_w = log_p + dist.Normal(x + 0.2 * x.sin(), t[6].exp()).log_prob(W) - log_q
    pairs = (log_q + log_q[:, None]).exp() * 0.1**2
    bound = (pairs * log_w.logaddexp(log_w[:, None])).sum()
    mean, error = sampled_gradient(
        TraceGraph_DReG(2), one_latent, lambda _, t: pyro.sample("x", mixture(t)), 40_000
    )
    assert error.max() < 0.01
    assert ((mean + torch.autograd.grad(bound, t)[0]).abs() <= 4 * error + 1e-12).all()
