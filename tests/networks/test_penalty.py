import numpy as np
import pytest
import torch

from pyro_me.networks import MLP, WeightPenalty
from pyro_me.networks.penalty import ridge_only


@pytest.mark.parametrize("inputs", [3, 40])
def test_each_part_is_its_formula(inputs):
    network = MLP(inputs, (8,)).double()
    first = 10 * network.layers[0].weight.detach().numpy()
    network.layers[0].weight.data *= 10
    squares = sum(np.square(each.detach().numpy()).sum() for each in network.parameters())
    of_rank = np.log1p(np.linalg.svd(first, compute_uv=False)).sum()
    of_entries = np.log1p(3 * abs(first)).sum() / 3
    with torch.no_grad():
        found = [float(WeightPenalty(*strengths)(network)) for strengths in 2 * np.eye(3)]
    assert found == pytest.approx([2 * squares, 2 * of_rank, 2 * of_entries], rel=1e-3)


def test_a_penalty_stays_out_of_the_state_and_comes_back_after_ridge_only():
    network, penalty = MLP(2), WeightPenalty(1.0, sparse=5.0)
    keys = set(network.state_dict())
    penalty.attach(network)
    with ridge_only([network]):
        assert WeightPenalty.of(network) == (0.1, 0.0, 0.0)
    assert WeightPenalty.of(network) == penalty and set(network.state_dict()) == keys
