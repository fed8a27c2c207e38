"""Where a network starts, and its penalty: the best of several fits of y on the calibrated x.

The candidates are trained together, as one batch of weights. A step takes one value of each row's
x, and so costs a small part of a step on particles.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from pyro_me.core.part import Part
from pyro_me.core.progress import stage, tick
from pyro_me.core.tensors import assign, flatten, learned, positions
from pyro_me.marginal.batched import at_each
from pyro_me.marginal.nodes import Nodes
from pyro_me.marginal.program import MISMATCHES
from pyro_me.marginal.target import Target
from pyro_me.marginal.unknowns import NETWORK_RATE
from pyro_me.networks.penalty import WEIGHT_PENALTY, WeightPenalty, first_layer, low_rank, sparse
from pyro_me.training.adam import Adam
from pyro_me.training.held_out import HeldOut, gain
from pyro_me.training.plan import Plan
from pyro_me.training.start import Start

RATE, BATCH_SIZE, MOST_ROWS = 2 * NETWORK_RATE, 256, 50_000
FEWEST_STEPS, MOST_STEPS = 100, 800
RAMP = 1 / 3  # of the steps, over which a penalty comes in: the weights must first find the signal
RIDGE = 1.0  # beside a penalty on the first layer, which larger later layers would otherwise evade
STRENGTHS = 0.04, 0.1, 0.25  # times the size of the noise in the first layer's gradient


def candidates(network: nn.Module, rows: int, usual: WeightPenalty) -> list[WeightPenalty]:
    """The penalties that are tried, with the `usual` one first."""
    found = [usual, WeightPenalty(RIDGE)]
    if (first := first_layer(network)) is not None:
        # A random matrix's largest singular value, and its largest entry.
        spectral, largest = sum(n**0.5 for n in first.shape), (2 * math.log(first.numel())) ** 0.5
        found += [WeightPenalty(RIDGE, low_rank=s * rows**0.5 * spectral) for s in STRENGTHS]
        found += [WeightPenalty(RIDGE, sparse=s * rows**0.5 * largest) for s in STRENGTHS]
    return found


@contextmanager
def _in_training(networks: list[nn.Module]) -> Iterator[None]:
    """Dropout and batch statistics act only here."""
    modes = {module: module.training for network in networks for module in network.modules()}
    try:
        for module in modes:
            module.training = True
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


class _Candidates:
    """Deviations of the networks' weights, and of the response's other unknowns, for each penalty.

    Attributes:
        steps: Those deviations in the units that Adam takes, `(penalties, size)`.
    """

    def __init__(
        self,
        target: Target,
        networks: list[nn.Module],
        penalties: list[WeightPenalty],
        start: Start | None,
    ) -> None:
        self.target, self.penalties, model = target, penalties, target.program.model
        weights = [tensor for network in networks for tensor in learned(network).values()]
        curves = {basis.weights for basis in target.unknowns.kernels}
        self.tensors = weights + [t for t in target.reported(target.solved) if t not in curves]
        self.origin, self._size = flatten(self.tensors).detach(), len(flatten(weights))
        self._units = torch.ones_like(self.origin)
        if start and start.optima:  # a step of the others is then at most a standard error
            se = max(start.optima, key=lambda each: each.level).precision.diagonal().rsqrt()
            units = se * min(target.program.count**0.5, 1 / RATE) * ~start.hyperscales
            self._units[positions(start.tensors, self.tensors)] = units
        firsts = (first for each in networks if (first := first_layer(each)) is not None)
        self._firsts = [(int(positions([first], weights)[0]), first) for first in firsts]
        self._owner = model if isinstance(model, Part) and not target.sites else None
        self._together = len(penalties) > 1
        self.steps = weights[0].new_zeros(len(penalties), len(self.origin), requires_grad=True)
        self.origin, self._units = self.origin.to(self.steps), self._units.to(self.steps)

    def _of_one(self, nodes: Nodes) -> tuple[Tensor, Tensor]:
        shared, log_jacobian = self.target.shared()
        rows, outside = nodes.of_response(shared)
        return rows, outside + log_jacobian - self.target.unknowns.penalty()

    def levels(self, nodes: Nodes) -> tuple[Tensor, ...]:
        """The log likelihood of each unit, `(penalties, units)`, and the log prior of the rest."""
        run = partial(at_each, partial(self._of_one, nodes), self.tensors, self.steps * self._units)
        try:
            return run(self._together, self._owner)
        except (*MISMATCHES, TypeError):  # it draws random numbers, or branches on its weights
            if not self._together:
                raise
            self._together = False
            return run(False, self._owner)

    def penalty(self, share: float) -> Tensor:
        """The total, with this `share` of those on the first layers."""
        weights = (self.origin + self.steps)[:, : self._size]
        ridge, *strengths = weights.new_tensor(self.penalties).T
        total = ridge @ weights.square().sum(1)
        for strength, function in zip(strengths, (low_rank, sparse), strict=True):
            for at, first in self._firsts if len(own := strength.nonzero()[:, 0]) else ():
                layers = weights[own, at : at + first.numel()].view(-1, *first.shape)
                total = total + share * strength[own] @ function(layers)
        return total

    def take(self, number: int) -> None:
        assign(self.tensors, (self.origin + self.steps * self._units)[number])


def _calibrated(target: Target, index: Tensor, size: int) -> list[Nodes]:
    chunks = target.chunks(target.program.pieces(index, size))
    return [Nodes.proposed(chunk, target.guide, 1, "lattice", blind=True) for chunk in chunks]


def start_networks(
    target: Target,
    networks: list[nn.Module],
    held_out: HeldOut | None,
    start: Start | None,
    plan: Plan,
) -> None:
    """Move these networks to their start. They share a penalty, given or else chosen."""
    program = target.program
    given, ours = WeightPenalty.of(networks[0]), networks[0] not in target.unknowns.foreign
    penalties = [given or WeightPenalty(WEIGHT_PENALTY * ours)]
    if held_out and not given:
        penalties = candidates(networks[0], program.rows, penalties[0])
    index = held_out.rest if held_out else torch.randperm(program.count)
    batches = _calibrated(target, index[: program.worth(MOST_ROWS)], BATCH_SIZE)
    steps = min(max(FEWEST_STEPS, 4 * plan.easy), MOST_STEPS)
    found, best = _Candidates(target, networks, penalties, start), 0
    adam = Adam([([found.steps], RATE)], steps, betas=(0.9, 0.99))
    try:
        for network in networks:
            WeightPenalty(0.0).attach(network)
        with _in_training(networks), stage("Starting the network"):
            for step in range(steps):
                tick()
                rows, log_prior = found.levels(batches[step % len(batches)])
                penalty = found.penalty(min(1.0, step / (RAMP * steps))) - log_prior.sum()
                (penalty / program.count - rows.mean(1).sum()).backward(inputs=[found.steps])
                found.steps.grad.nan_to_num_(0.0, 0.0, 0.0)  # type: ignore[union-attr]
                adam.step(step, min(1.0, 2 * (1 - step / steps)))
                adam.zero_grad()
        if held_out and len(penalties) > 1:
            judged = _calibrated(target, held_out.units, 4 * BATCH_SIZE)
            levels = torch.cat([found.levels(each)[0].detach() for each in judged], 1)
            best = int(levels.sum(1).nan_to_num(-math.inf).argmax())
            best *= gain(levels[best], levels[0]) > 1
    finally:
        found.take(best)
        for network in networks:
            penalties[best].attach(network)
