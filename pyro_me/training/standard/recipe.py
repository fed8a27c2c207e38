"""The standard model's training, from fresh parts to a fit, with one set of defaults."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_me.core.archive import PathLike
from pyro_me.core.part import unannounced
from pyro_me.guides.encoder import Encoder
from pyro_me.infer import TraceGraph_DReG
from pyro_me.model.regression import PLATE, RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.networks.basis import Basis
from pyro_me.networks.lookup import SIDE
from pyro_me.training import loop
from pyro_me.training.adam import Adam
from pyro_me.training.standard.learners import GradientLearner, NewtonLearner
from pyro_me.training.standard.particles import Sampler

GUIDED = 0.3  # the first part of the run, in which the guide learns at every step
RATES = {"guide": 5e-3, "network": 1e-2, "flow": 5e-3, "prior": 4e-2, "likelihood": 1.5e-2}


@dataclass(frozen=True)
class Plan:
    """How long and how finely to train."""

    steps: int
    particles: int
    batch_size: int

    @classmethod
    def default(cls, rows: int, model: RegressionModel) -> "Plan":
        """All grow slowly with the rows, to keep the bound's bias below the sampling error."""
        growth = min(max(1.0, rows / 2000) ** 0.25, 3.5)
        network = model.network
        if not isinstance(network, Basis):
            steps, particles, batch_size = 750, 16, 250
        elif network.inputs > 2:
            steps, particles, batch_size = 400, 16, 330
        elif network.inputs == 2:
            steps, particles, batch_size = 240, 32, 400
        else:
            steps, particles, batch_size = 220, 16, 500
        # Where f is tabulated particles are cheap, and they grow as the root of the rows.
        tabulated = isinstance(network, Basis) and network.inputs in SIDE
        doublings = math.log2(growth**2 if tabulated else growth)
        finer = 2 ** math.floor(doublings + 0.6)  # a little early, so that 4,000 rows double them
        size = _even(rows, round(batch_size * growth))
        return cls(round(steps * growth), min(particles * finer, 64), size)


def _even(rows: int, size: int) -> int:
    """A batch size near `size` that cuts the rows into equal parts."""
    return math.ceil(rows / max(1, round(rows / size)))


@dataclass(frozen=True)
class Run:
    """A trained model and guide, how the run went, and a log evidence to compare runs by."""

    model: RegressionModel
    guide: Encoder
    history: loop.History
    log_evidence: float


@contextmanager
def at_speed(model: RegressionModel, interpolate: bool = True) -> Iterator[None]:
    """The model as it is trained: f may be interpolated, and SVI is not told of parameters."""
    network = model.network
    approximate = interpolate and isinstance(network, Basis)
    with unannounced(), network.approximated() if approximate else nullcontext():  # type: ignore[operator]
        yield


def _adam(model: RegressionModel, guide: Encoder, steps: int) -> Adam:
    groups = [(list(guide.parameters()), RATES["guide"])]
    if model.prior is not None:
        parameters = list(model.prior.parameters())
        is_flow = any(isinstance(part, torch.nn.Linear) for part in model.prior.modules())
        groups.append((parameters, RATES["flow" if is_flow else "prior"]))
    groups.append((list(model.likelihood.parameters()), RATES["likelihood"]))
    if not isinstance(model.network, Basis):
        groups.append(([*model.network.parameters(), model.coefficients], RATES["network"]))
    trainable = [([p for p in group if p.requires_grad], rate) for group, rate in groups]
    return Adam(trainable, steps, clip=3.0, betas=(0.9, 0.99))


def train(
    model: RegressionModel,
    guide: Encoder,
    rows: Rows,
    plan: Plan,
    *,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    fingerprint: str = "",
) -> Run:
    """Maximise the bound from where the model and guide stand, changing them in place."""
    elbo = TraceGraph_DReG(plan.particles, row_plate=PLATE)

    def loss(batch: Rows, index: int) -> Tensor:
        # A step that leaves the guide alone needs no gradient through x, and costs a third less.
        guide.requires_grad_(index < plan.steps * GUIDED or index % 3 == 0)
        total = elbo.differentiable_loss(model, guide, size=len(rows), **batch.arguments())
        return total / len(rows)

    adam, buffers = _adam(model, guide, plan.steps), dict(model.network.named_buffers())
    learner: GradientLearner | NewtonLearner
    learner = GradientLearner(loss, rows, plan.batch_size, adam, buffers)
    if isinstance(model.network, Basis):
        learner = NewtonLearner(learner, model, Sampler(model, guide, plan.particles))
    with at_speed(model):
        model.eval()  # dropout and batch statistics have no place in a row's likelihood
        history = loop.run(
            learner,
            plan.steps,
            progress=progress,
            label="Fitting",
            checkpoint=checkpoint,
            fingerprint=fingerprint,
        )
        model.zero_grad()
        guide.requires_grad_().zero_grad()
    # The last losses are averaged over whole epochs, so runs on the same rows can be compared.
    epoch = math.ceil(len(rows) / plan.batch_size)
    whole = history.losses[: len(history.losses) // epoch * epoch or None]
    last = whole[-epoch * max(1, plan.steps // 8 // epoch) :]
    log_evidence = -len(rows) * float(last.mean()) if len(last) else -math.inf
    if isinstance(learner, NewtonLearner):
        log_evidence += learner.weights.occam_factor()
    return Run(model, guide, history, log_evidence)
