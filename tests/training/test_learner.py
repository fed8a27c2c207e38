import math

import pytest
import torch

from pyro_me import likelihoods
from pyro_me.errors import Berkson
from pyro_me.guides import AutoEncoder
from pyro_me.marginal.target import Target
from pyro_me.model.regression import RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.networks import Linear
from pyro_me.regression.state import program_of
from pyro_me.training.learner import Learner
from pyro_me.training.plan import Plan


@pytest.fixture
def learner():
    """Three steps into the fit of a line."""
    w = torch.randn(60, 1)
    rows = Rows(w, w[:, 0] + 0.5 * torch.randn(60), w[:, :0], Berkson(0.3).conform(60, 1))
    model = RegressionModel(Linear(), None, likelihoods.Normal())
    model.prepare(rows, torch.zeros(1), torch.ones(1))
    guide = AutoEncoder.default(model)
    guide(**rows.arguments())
    learner = Learner(
        Target(program_of(model, rows), guide), Plan(100, 4, 60, 100), 60 * torch.eye(3).double()
    )
    with learner.running():
        for index in range(3):
            learner.step(index)
        yield learner


def snapshot(learner):
    """The state and the model's tensors."""
    state = learner.state_dict() | dict(enumerate(learner.target.tensors))
    return {k: v.detach().clone() for k, v in state.items()}


def infinite_slope(tensor):
    """Zero, with an infinite gradient."""
    return (tensor - tensor.detach()).sqrt().sum()


def failure(learner):
    raise torch.linalg.LinAlgError


FAULTS = {
    "NaN loss": lambda learner: math.nan,
    "infinite loss": lambda learner: math.inf,
    "gradient of the curve": lambda learner: infinite_slope(learner.target.solved[0]),
    "gradient of the guide": lambda learner: infinite_slope(learner.encoder[-1]),
    "failed factorisation": failure,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_step_that_is_not_finite_changes_nothing(learner, fault, monkeypatch):
    before, loss = snapshot(learner), learner._loss
    with monkeypatch.context() as patch:
        patch.setattr(learner, "_loss", lambda index: loss(index) + FAULTS[fault](learner))
        assert math.isnan(learner.step(3))
    torch.testing.assert_close(snapshot(learner), before, atol=0, rtol=0)
    assert math.isfinite(learner.step(4))
    assert not torch.equal(learner.target.tensors[0], before[0])


def test_a_loaded_state_repeats_the_steps_that_followed_it(learner):
    def go_on():
        torch.manual_seed(1)
        return [learner.step(index) for index in range(3, 12)], snapshot(learner)

    state = {name: value.clone() for name, value in learner.state_dict().items()}
    first = go_on()
    learner.load_state_dict(state)
    torch.testing.assert_close(go_on(), first, atol=0, rtol=0)
