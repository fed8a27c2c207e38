"""Training the encoder of a model that has been fitted."""

import warnings
from copy import deepcopy

from pyro_me.core.tensors import learned
from pyro_me.guides import AutoEncoder
from pyro_me.guides.shared import path_gradients
from pyro_me.infer import TraceGraph_DReG
from pyro_me.marginal.slopes import orient_encoder
from pyro_me.marginal.target import Target
from pyro_me.training.adam import Adam
from pyro_me.training.batches import Batches

STEPS, PARTICLES, BATCH_SIZE, RATE = 200, 16, 256, 0.01


def train_encoder(target: Target) -> None:
    """Train the target's `AutoEncoder` by DReG, in place, with the model and the sites held."""
    program, guide = target.program, target.guide
    assert isinstance(guide, AutoEncoder)
    if not (tensors := list(learned(guide.encoders).values())):
        return
    adam = Adam([(tensors, RATE)], STEPS, clip=3.0, betas=(0.9, 0.99))
    elbo = TraceGraph_DReG(PARTICLES, row_plate=program.plate)
    batches = Batches(program.count, program.size_near(program.worth(BATCH_SIZE)))
    with target.running(), path_gradients(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Encountered NaN")  # Adam skips such a step
        orient_encoder(target)
        for step in range(STEPS):
            data, handler = program.part(batches.take(step), scaled=True)
            with handler:
                loss = elbo.differentiable_loss(program.model, guide, **data) / program.count
            if loss.requires_grad:
                loss.backward(inputs=tensors)
                adam.step(step)
                adam.zero_grad()


def trained_copy(target: Target) -> AutoEncoder:
    """A copy of the target's guide, for the same model, with its encoder trained."""
    model = target.program.model
    guide = deepcopy(target.guide, {id(model): model})
    assert isinstance(guide, AutoEncoder)
    train_encoder(Target(target.program, guide))
    return guide
