"""The learner that the loop runs for a user's model."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from pyro_me.guides import AutoEncoder
from pyro_me.guides.shared import path_gradients
from pyro_me.guides.sites import plate_of
from pyro_me.guides.survey import Call, Survey
from pyro_me.infer import TraceGraph_DReG
from pyro_me.priors import Prior
from pyro_me.training.adam import Adam
from pyro_me.training.batches import Batches
from pyro_me.training.own.newton import assign, flatten
from pyro_me.training.own.parameters import leaves_of, modules_called
from pyro_me.training.own.rows import EVERY, Index, OwnRows
from pyro_me.training.own.start import find_start, place_priors

SMALL = 16  # a module or tensor with more numbers than this is treated as a network
PLAIN_PACE = 3  # plain parameters have farther to go than a network's weights


class _Rescaled:
    """Tensors that are learned as `origin + unit @ free`."""

    def __init__(self, tensors: list[Tensor], unit: Tensor) -> None:
        self.tensors, self.unit, self.origin = tensors, unit, flatten(tensors).detach()
        self.free = torch.zeros_like(self.origin)

    def collect_gradient(self) -> None:
        grads = [torch.zeros_like(t) if t.grad is None else t.grad for t in self.tensors]
        self.free.grad = self.unit.T @ flatten(grads)
        for tensor in self.tensors:
            tensor.grad = None

    def apply(self) -> None:
        assign(self.tensors, self.origin + self.unit @ self.free)


class OwnLearner:
    """Trains every tensor that requires a gradient and that the model or guide uses.

    Attributes:
        steps: The length of the run.
    """

    def __init__(
        self,
        rows: OwnRows,
        guide: Callable[..., Any],
        *,
        steps: int | None,
        particles: int,
        batch_size: int,
        learning_rate: float,
    ) -> None:
        self.rows, self.guide = rows, guide
        self.elbo = TraceGraph_DReG(particles, row_plate=rows.plate)
        self.batches = Batches(rows.count, rows.count if rows.own_batch else batch_size)
        weights, plain = self._find_parameters()
        auto = guide if isinstance(guide, AutoEncoder) else None
        unit = find_start(rows, auto, plain) if auto else None
        self.rescaled = None if unit is None else _Rescaled(plain, unit)
        if self.rescaled:
            plain = [self.rescaled.free]
            self._buffers += [self.rescaled.origin, self.rescaled.unit]

        fast = PLAIN_PACE * learning_rate
        groups = [(weights, learning_rate), (plain, fast)]
        if auto:
            groups.append((list(auto.encoders.parameters()), learning_rate))
        if auto and (shared := auto.shared):
            # Minibatch noise drowns the gradient of the covariance long before that of the mean.
            calm = math.sqrt(batch_size / rows.count)
            groups += [([shared.loc], fast), ([shared.log_scale, shared.lower], fast * calm)]
        grouped = {plate_of(site) for site in rows.survey.latent().values()} - {None, rows.plate}
        easy = auto and batch_size == rows.count and not (weights or grouped)
        self.steps = steps or (500 if easy else min(max(1000, 5 * rows.count // batch_size), 4000))
        self.adam = Adam(groups, self.steps, betas=(0.9, 0.99))

    def _find_parameters(self) -> tuple[list[Tensor], list[Tensor]]:
        """The networks' weights and the plain parameters, apart from an AutoEncoder's own."""
        model, data = self.rows.model, self.rows.data
        with modules_called() as called:
            survey = Survey().of(self.rows.part(EVERY)[1](Call(model, (), data)))
        place_priors(survey, called)
        if isinstance(self.guide, AutoEncoder):
            self.guide(**data)  # built from all the rows, not from the first batch
        with modules_called() as called:
            leaves = leaves_of(self._loss(self.batches.take(0)))
        if not leaves:
            raise ValueError(
                "The model and guide have no parameters, so there is nothing to train."
            )
        modules = nn.ModuleList(called)
        self._buffers: list[Tensor] = list(modules.buffers())
        taken = set(self.guide.parameters()) if isinstance(self.guide, AutoEncoder) else set()
        in_networks = {
            parameter
            for module in modules
            if module is not model
            and (isinstance(module, Prior) or sum(p.numel() for p in module.parameters()) > SMALL)
            for parameter in module.parameters()
        }
        leaves = [leaf for leaf in leaves if leaf not in taken]
        plain = {leaf: None for leaf in leaves if leaf not in in_networks and leaf.numel() <= SMALL}
        for leaf in leaves:
            leaf.grad = None
        return [leaf for leaf in leaves if leaf not in plain], list(plain)

    def _loss(self, index: Index) -> Tensor:
        data, handler = self.rows.part(index)
        with handler, path_gradients(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Encountered NaN")  # the loop reports such steps
            loss = self.elbo.differentiable_loss(self.rows.model, self.guide, **data)
        return loss / self.rows.count

    def step(self, index: int) -> float:
        loss = self._loss(self.batches.take(index))
        if not loss.isfinite():
            return math.nan
        loss.backward()
        if self.rescaled:
            self.rescaled.collect_gradient()
        taken = self.adam.step(index)
        self.adam.zero_grad()
        if self.rescaled:
            self.rescaled.apply()
        return loss.item() if taken else math.nan

    def state_dict(self) -> dict[str, Tensor]:
        buffers = {f"buffer.{number}": buffer for number, buffer in enumerate(self._buffers)}
        return self.adam.state_dict() | self.batches.state_dict() | buffers

    @torch.no_grad()
    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        self.adam.load_state_dict(state)
        self.batches.load_state_dict(state)
        for number, buffer in enumerate(self._buffers):
            buffer.copy_(state[f"buffer.{number}"])
        if self.rescaled:
            self.rescaled.apply()

    def calm(self) -> None:
        self.adam.calm()
