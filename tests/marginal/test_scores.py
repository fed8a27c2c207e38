"""The rows' scores against a closed form, and against autograd one row at a time."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn

import pyro_me as me
from pyro_me.marginal.program import Program
from pyro_me.marginal.scores import is_pointwise, scores
from pyro_me.marginal.target import Target
from pyro_me.networks.gaussian_process import GaussianProcess

N = 12


def target_of(model, **data):
    guide = me.guides.AutoEncoder.default(model)
    guide(**data)
    return Target(Program(model, data, "rows", N), guide)


def regression(function, prior, context=0):
    """The target of y ~ N(level + function(x), 1), with every weight moved off its start."""

    def model(w, z, y):
        level = pyro.sample("level", dist.Normal(w.new_zeros(()), 1.0))
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, prior=prior(z if context else None), error=0.5)
            pyro.sample("y", dist.Normal(level + function(x)[..., 0], 1.0), obs=y)

    for tensor in (*function.double().parameters(), *prior.double().parameters()):
        tensor.data += 0.2 * torch.randn_like(tensor)
    w, z, y = torch.randn(N, prior.dim + context + 1).double().split([prior.dim, context, 1], 1)
    return target_of(model, w=w, z=z, y=y[:, 0])


def both_ways(target, tensors, module):
    """The scores, autograd's, and whether the module's took a single pass."""
    with target.running():
        (marginal,) = target.nodes(torch.arange(N), 8)
        rows = marginal.log_likelihood(marginal.run(target.shared()[0]))
        slopes = [torch.autograd.grad(row, tensors, retain_graph=True) for row in rows]
        expected = torch.stack([torch.cat([g.flatten() for g in row]) for row in slopes])
        found = scores(target, marginal, tensors)[0]
        return found, expected, is_pointwise(target, marginal, module)


def test_the_scores_of_a_line_are_those_of_its_normal_marginal():
    line = me.networks.Linear().double()

    def model(w, y):
        with pyro.plate("rows", len(w)):
            x = me.true_value("x", w, error=me.errors.Berkson(0.5))
            pyro.sample("y", dist.Normal(line(x[..., None])[..., 0], 0.6), obs=y)

    line.weights.data = torch.tensor([0.8, 0.3]).double()
    w = torch.randn(N).double()
    residual, variance = 0.7 * torch.randn(N).double(), 0.6**2 + (0.8 * 0.5) ** 2
    target = target_of(model, w=w, y=0.8 * w + 0.3 + residual)
    with target.running():
        (marginal,) = target.nodes(torch.arange(N), 2048, "lattice")
        found = scores(target, marginal, [line.weights])[0]
    by_mean, by_variance = residual / variance, (residual**2 / variance - 1) / (2 * variance)
    expected = torch.stack([by_mean * w + by_variance * 2 * 0.8 * 0.5**2, by_mean], 1)
    torch.testing.assert_close(found, expected, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: me.networks.Linear(2),
        lambda: GaussianProcess(2, 10),
        lambda: me.networks.MLP(2, (5,)),
        lambda: nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1)),
    ],
    ids=["line", "process", "mlp", "sequential"],
)
def test_the_scores_of_every_unknown_are_autograds_in_the_order_asked_for(make):
    function = make()
    target = regression(function, me.priors.GaussianMixture(2))
    found, expected, quick = both_ways(target, target.tensors[::-1], function)
    assert quick
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("flow", [me.priors.NICE, me.priors.SplineFlow])
@pytest.mark.parametrize("context", [0, 1])
def test_a_flows_conditioners_get_autograds_scores_in_one_pass(flow, context):
    prior = flow(2, layers=2, hidden=8, context=context)
    target = regression(me.networks.Linear(2), prior, context)
    weights = list(prior.conditioners.parameters())
    tensors = list(dict.fromkeys([*weights, *prior.parameters()]))
    found, expected, quick = both_ways(target, tensors, prior)
    assert quick
    torch.testing.assert_close(found, expected)
    sizes = [tensor.numel() for tensor in weights]
    assert all(block.abs().max() > 1e-3 for block in found[:, : sum(sizes)].split(sizes, 1))


class Centred(nn.Sequential):
    def forward(self, x):
        values = super().forward(x)
        return values - values.mean(-2, keepdim=True)


def test_a_network_that_mixes_the_rows_is_noticed_and_still_gets_autograds_scores():
    function = Centred(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))
    target = regression(function, me.priors.GaussianMixture(2))
    found, expected, quick = both_ways(target, list(function.parameters()), function)
    assert not quick
    torch.testing.assert_close(found, expected)
