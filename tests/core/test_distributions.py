import json

import pyro.distributions as dist
import pytest
import torch
from safetensors.torch import load, save

from pyro_me.core.distributions import describe, rebuild

ONES = torch.ones(2)
FAMILIES = [
    dist.Uniform(0.0, 2.0),
    dist.Beta(2.0, 3.0),
    dist.Chi2(3.0),
    dist.LogNormal(0.0, 0.5),
    dist.AsymmetricLaplace(0.0, 1.0, 2.0),
    torch.distributions.Gumbel(0.0, 1.0),
    dist.Gamma(2.0, 1.0).expand([2]).to_event(1),
    dist.MultivariateNormal(ONES, precision_matrix=torch.eye(2) + 0.5),
    dist.MultivariateStudentT(4.0, ONES, torch.eye(2)),
    dist.MixtureSameFamily(
        dist.Categorical(torch.tensor([0.2, 0.8])), dist.Normal(ONES.cumsum(0), 1)
    ),
]


@pytest.mark.parametrize("original", FAMILIES, ids=lambda family: type(family).__name__)
def test_a_distribution_survives_json_and_safetensors(original):
    saved, tensors = describe(original)
    again = rebuild(json.loads(json.dumps(saved)), load(save(tensors)))
    points = original.sample((5,))
    assert type(again) is type(original)
    torch.testing.assert_close(again.log_prob(points), original.log_prob(points))


class Normal(dist.Normal):
    """A user's class that only shares a standard name."""


@pytest.mark.parametrize(
    "distribution",
    [
        Normal(0.0, 1.0),
        dist.TransformedDistribution(dist.Normal(0.0, 1.0), dist.transforms.ExpTransform()),
        dist.Normal(0.0, 1.0).mask(False),
    ],
)
def test_what_its_parameters_do_not_determine_is_refused(distribution):
    with pytest.raises(TypeError, match="cannot be saved"):
        describe(distribution)


@pytest.mark.parametrize(("library", "family"), [("torch", "kl_divergence"), ("math", "Normal")])
def test_only_distributions_are_rebuilt(library, family):
    with pytest.raises(ValueError, match="is not a distribution"):
        rebuild({"library": library, "family": family, "arguments": {}}, {})
