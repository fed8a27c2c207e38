"""Algorithm 1 of Hu, Ke and Liu, in standard units, for any of its objectives."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import biject_to, constraints

from pyro_me.core.part import Part, unannounced
from pyro_me.infer import TraceGraph_DReG
from pyro_me.likelihoods import Likelihood
from pyro_me.model.regression import RegressionModel, plate_of_rows
from pyro_me.model.rows import Rows
from pyro_me.networks.mlp import MLP, squared_norm
from pyro_me.priors import Prior
from pyro_me.training import loop
from pyro_me.training.adam import Adam
from pyro_me.training.batches import Batches

WIDTH = 32
# The joint likelihood grows without limit as σ goes to zero.
LEAST_VARIANCE = 1e-8


@dataclass(frozen=True)
class Settings:
    """The tuning, which `baselines.nnme` explains."""

    depth: int = 6
    encoder_depth: int = 6
    penalty: float = 1e-5
    encoder_penalty: float = 1e-5
    prior_penalty: float = 0.0
    epochs: int = 500
    pretraining: int = 200
    batch_size: int = 512
    learning_rate: float = 1e-3
    seed: int = 0
    progress: bool = False


class Noise(Likelihood):
    """y ~ N(eta, σ²). Adam leaves σ alone: `NoiseLearner` sets it."""

    def __init__(self) -> None:
        super().__init__()
        self.log_sigma = nn.Parameter(torch.zeros(()))

    def forward(self, eta: Tensor, x: Tensor | None = None) -> dist.TorchDistribution:
        return dist.Normal(eta, self.log_sigma.exp())

    @torch.no_grad()
    def assign(self, variance: Tensor) -> None:
        self.log_sigma.copy_(variance.clamp(min=LEAST_VARIANCE).log() / 2)


class Decoder(RegressionModel):
    """The standard model over a ReLU network, with its penalties left to the training."""

    likelihood: Noise

    def __init__(self, d: int, depth: int, prior: Prior | None) -> None:
        super().__init__(MLP(d, [WIDTH] * depth, "relu"), prior, Noise())

    def penalties(self) -> dict[str, Tensor]:
        return {"network": self.offset.new_zeros(())}


class NormalEncoder(Part):
    """x ~ N(μ(w, y), diag s(w, y)²), mapped into the prior's support if that has bounds."""

    def __init__(self, d: int, depth: int, prior: Prior | None) -> None:
        super().__init__()
        self.network = MLP(d + 1, [WIDTH] * depth, "relu", 2 * d)
        self.support = constraints.real_vector if prior is None else prior().support

    def moments(self, w: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """μ and s, each `(rows, d)`."""
        mean, spread = self.network(torch.cat([w, y[:, None]], 1)).chunk(2, 1)
        return mean, nn.functional.softplus(spread)

    def forward(self, w: Tensor, y: Tensor, **unused: object) -> Tensor:
        law = dist.Normal(*self.moments(w, y)).to_event(1)
        if self.support is not constraints.real_vector:
            law = dist.TransformedDistribution(law, biject_to(self.support))
        with plate_of_rows(w):
            return pyro.sample("x", law)


# Minus the log likelihood of a batch, or a bound on it, per row.
Objective = Callable[[Decoder, NormalEncoder, Rows], Tensor]


def bound(estimator: TraceGraph_DReG) -> Objective:
    """The estimator's bound on the likelihood with x integrated out."""
    return lambda model, guide, rows: (
        estimator.differentiable_loss(model, guide, **rows.arguments()) / len(rows)
    )


def joint(model: Decoder, guide: NormalEncoder, rows: Rows) -> Tensor:
    """The likelihood of w and y at the one value of x that the encoder imputes."""
    x = guide.moments(rows.w, rows.y)[0]
    response = model.likelihood(model.predictor(x))
    return -(rows.error(x).log_prob(rows.w) + response.log_prob(rows.y)).mean()


class GradientLearner:
    """Adam on minibatches, for a fixed number of steps.

    Args:
        loss: From a batch and the step's index to its estimate of the loss per row.
        rows: All the rows.
        batch_size: How many of them a step takes.
        adam: Holds the parameters.
    """

    def __init__(
        self, loss: Callable[[Rows, int], Tensor], rows: Rows, batch_size: int, adam: Adam
    ) -> None:
        self.loss, self.rows, self.adam = loss, rows, adam
        self.stop, self.converged = adam.steps, False
        self.batches = Batches(len(rows), batch_size)

    def step(self, index: int) -> float:
        self.adam.zero_grad()
        loss = self.loss(self.rows[self.batches.take(index)], index)
        if not math.isfinite(value := loss.item()):
            return math.nan
        loss.backward()
        return value if self.adam.step(index) else math.nan

    def state_dict(self) -> dict[str, Tensor]:
        return self.adam.state_dict() | self.batches.state_dict()

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.adam.load_state_dict(state)
        self.batches.load_state_dict(state)

    def slow_down(self) -> None:
        self.adam.slow_down()


class NoiseLearner(GradientLearner):
    """Adam, and after each epoch σ² = Σᵢ Σₖ vᵢₖ (yᵢ - f(xᵢₖ))² / n, for normalised weights v.

    The loss per row has the slope 1 - (that mean) / σ² in log σ, whichever the objective. So the
    backward pass has already weighed the residuals, and they need no second one.
    """

    def __init__(
        self, loss: Callable[[Rows, int], Tensor], rows: Rows, size: int, adam: Adam, noise: Noise
    ) -> None:
        super().__init__(loss, rows, size, adam)
        self.noise, self.log_sigma = noise, noise.log_sigma
        # The weighted mean square of each batch of an epoch.
        self.squares = self._variance().repeat(math.ceil(len(rows) / size))

    def _variance(self) -> Tensor:
        return (2 * self.log_sigma.detach()).exp()

    def step(self, index: int) -> float:
        self.log_sigma.grad = None
        loss = super().step(index)
        if math.isfinite(loss) and self.log_sigma.grad is not None:
            batch = index % len(self.squares)
            self.squares[batch] = self._variance() * (1 - self.log_sigma.grad)
            if batch == len(self.squares) - 1:
                self.noise.assign(self.squares.mean())
        return loss

    def _own_state(self) -> dict[str, Tensor]:
        return {"log_sigma": self.log_sigma.detach(), "squares": self.squares}

    def state_dict(self) -> dict[str, Tensor]:
        return super().state_dict() | self._own_state()

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        super().load_state_dict(state)
        for name, tensor in self._own_state().items():
            tensor.copy_(state[name])


def regress(model: Decoder, rows: Rows, settings: Settings, epochs: int) -> None:
    """Fit f, σ and any parameters of the prior as if w had no error."""
    penalties = _penalties(model, settings)
    prior = model.prior if model.prior in penalties else None

    def loss(batch: Rows, index: int) -> Tensor:
        total = (batch.y - model.predictor(batch.w)).square().mean() + _penalty(penalties)
        if prior is None:
            return total
        law = prior()
        # The error can carry w to where x has no density.
        return total - law.log_prob(batch.w[law.support.check(batch.w)]).sum() / len(batch)

    adam = _adam(penalties, rows, settings, epochs)
    _run(GradientLearner(loss, rows, settings.batch_size, adam), settings, "Regressing on w")
    with torch.no_grad():
        model.likelihood.assign((rows.y - model.predictor(rows.w)).square().mean())


def train(model: Decoder, rows: Rows, settings: Settings, objective: Objective) -> None:
    """Pre-train the model, then train it together with a random encoder."""
    regress(model, rows, settings, settings.pretraining)
    guide = NormalEncoder(rows.w.shape[1], settings.encoder_depth, model.prior).to(rows.w)
    penalties = _penalties(model, settings) | {guide: settings.encoder_penalty}

    def loss(batch: Rows, index: int) -> Tensor:
        return objective(model, guide, batch) + _penalty(penalties)

    adam = _adam(penalties, rows, settings, settings.epochs)
    _run(NoiseLearner(loss, rows, settings.batch_size, adam, model.likelihood), settings, "Fitting")


def _penalties(model: Decoder, settings: Settings) -> dict[nn.Module, float]:
    """Each part of the model that is learned, with the multiplier of its squared norm."""
    penalties = {model.network: settings.penalty}
    if model.prior is not None and any(p.requires_grad for p in model.prior.parameters()):
        penalties[model.prior] = settings.prior_penalty
    return penalties


def _penalty(penalties: dict[nn.Module, float]) -> Tensor | int:
    return sum(weight * squared_norm(part) for part, weight in penalties.items() if weight)


def _adam(parts: dict[nn.Module, float], rows: Rows, settings: Settings, epochs: int) -> Adam:
    parameters = [p for part in parts for p in part.parameters()]
    steps = epochs * math.ceil(len(rows) / settings.batch_size)
    return Adam([(parameters, settings.learning_rate)], steps, schedule="constant", clip=None)


def _run(learner: GradientLearner, settings: Settings, label: str) -> None:
    with unannounced():
        history = loop.run(learner, learner.adam.steps, progress=settings.progress, label=label)
    if not history.finished:
        raise KeyboardInterrupt
