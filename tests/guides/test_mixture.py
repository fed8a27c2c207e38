import torch
from torch import distributions as reference

from pyro_me.guides.mixture import Mixture, NormalMixture


def test_the_conditionals_multiply_to_the_joint_density():
    loc, scale, logits = torch.randn(5, 2, 4), torch.rand(5, 2, 4) + 0.5, torch.randn(5, 2)
    normals = reference.Independent(reference.Normal(loc, scale), 1)
    whole = reference.MixtureSameFamily(reference.Categorical(logits=logits), normals)
    joint = Mixture(logits, loc, scale)
    value, total = whole.sample((3,)), 0
    for block in value.split([1, 2, 1], -1):
        total = total + joint.next(block.shape[-1]).log_prob(block)
        joint.given(block)
    torch.testing.assert_close(total, whole.log_prob(value), atol=1e-4, rtol=1e-4)


def test_a_mixtures_draws_carry_the_gradient_of_an_expectation():
    logits = torch.tensor([0.3, -0.2], requires_grad=True)
    loc = torch.tensor([[-0.5, 0.2], [0.8, 1.0]], requires_grad=True)
    scale = torch.tensor([[0.7, 0.6], [0.9, 0.5]], requires_grad=True)
    x = NormalMixture(logits, loc, scale).rsample((100_000,))
    estimate = (x.prod(-1) + x.square().sum(-1)).mean()
    exact = logits.softmax(0) @ (loc.prod(-1) + (loc.square() + scale.square()).sum(-1))
    found, expected = (torch.autograd.grad(v, (logits, loc, scale)) for v in (estimate, exact))
    torch.testing.assert_close((estimate, *found), (exact, *expected), atol=0.03, rtol=0)
