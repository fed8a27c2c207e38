import json

import numpy as np
import pytest
import torch
from scipy.special import expit

from pyro_me.networks import MLP, Linear

ACTIVATIONS = {
    "silu": lambda h: h * expit(h),
    "relu": lambda h: np.maximum(h, 0),
    "tanh": np.tanh,
    "sine": np.sin,
}


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_the_mlp_matches_numpy_on_batches_of_particles(activation):
    network, x = MLP(2, (5,), activation, outputs=3), torch.randn(4, 7, 2)
    w1, b1, w2, b2 = (each.detach().numpy() for each in network.parameters())
    expected = ACTIVATIONS[activation](x.numpy() @ w1.T + b1) @ w2.T + b2
    assert network(x).detach().numpy() == pytest.approx(expected, abs=1e-5)


def test_a_sine_network_starts_with_four_times_the_first_weights():
    def weights(activation):
        torch.manual_seed(0)
        return [layer.weight for layer in MLP(1, (4,), activation).layers]

    first, last = weights("tanh")
    torch.testing.assert_close(weights("sine"), [4 * first, last])


def test_linear_is_the_affine_map():
    network = Linear(2)
    network.load_state_dict({"weights": torch.tensor([2.0, -1.0, 0.5])})
    assert network(torch.tensor([[[1.0, 3.0]]])).tolist() == [[[-0.5]]]


@pytest.mark.parametrize("make", [lambda: Linear(2), lambda: MLP(2, (3, 4), "sine", 2)])
def test_options_and_state_rebuild_a_network(make):
    network, x = make(), torch.randn(5, 2)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter)
    rebuilt = type(network)(**json.loads(json.dumps(network.options())))
    rebuilt.load_state_dict(network.state_dict())
    assert torch.equal(rebuilt(x), network(x))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"activation": "gelu"}, "'silu', 'relu', 'tanh', 'sine'"),
        ({"hidden": 32}, r"such as \(32, 32\)"),
        ({"hidden": (8, 0)}, "hidden must be at least 1"),
        ({"inputs": 1.5}, "inputs must be a whole number"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MLP(**arguments)
