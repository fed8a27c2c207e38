import pytest
import torch
from pyro import poutine

import pyro_me as me
from pyro_me.model.regression import RegressionModel
from pyro_me.model.terms import ModelTerm
from pyro_me.networks.linear import Effects


@pytest.fixture
def model():
    terms = {
        ModelTerm("network", exact=(1,)): me.networks.Linear(2),
        ModelTerm("effects", noisy=False, exact=(0,)): Effects(1),
    }
    model = RegressionModel(terms, me.priors.AdaptiveMixture(1, 1, 2), me.likelihoods.Normal(), 2)
    model.network.weights.data = torch.tensor([2.0, 3.0, 4.0])
    model.effects.weights.data = torch.tensor([5.0])
    return model


def test_the_predictor_is_the_sum_of_its_terms(model):
    x, z = torch.linspace(-1, 1, 12).view(3, 4, 1), torch.linspace(0, 2, 8).view(4, 2)
    expected = 2 * x[..., 0] + 3 * z[:, 1] + 4 + 5 * z[:, 0]
    assert torch.allclose(model.predictor(x, z), expected)
    assert torch.allclose(model.predictor(x), 2 * x[..., 0] + 4)


def test_each_part_has_its_prior_in_a_site_of_its_own(model):
    data = {"w": torch.zeros(4, 1), "y": torch.zeros(4), "z": torch.zeros(4, 2)}
    trace = poutine.trace(model).get_trace(**data, error=me.errors.Normal(0.3))
    trace.compute_log_prob()
    priors = {n: s["log_prob_sum"].item() for n, s in trace.nodes.items() if "prior_of" in n}
    assert list(priors) == [f"prior_of_{n}" for n in ("likelihood", "x", "effects", "network")]
    assert priors["prior_of_network"] == pytest.approx(-(4 + 9 + 16) / 200)
    assert priors["prior_of_effects"] == pytest.approx(-25 / 200)
    assert sum(priors.values()) == pytest.approx(-model.penalty().item())
