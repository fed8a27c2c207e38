"""Adam on the importance-weighted bound: for networks, flows, and guides."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from pyro_me.core.tensors import assign, flatten, learned, leaves_of
from pyro_me.guides import AutoEncoder
from pyro_me.guides.shared import path_gradients
from pyro_me.infer import TraceGraph_DReG
from pyro_me.marginal.curvature import inverse_root
from pyro_me.marginal.program import Index
from pyro_me.marginal.target import PLAIN_RATE, Target
from pyro_me.marginal.unknowns import NETWORK_RATE
from pyro_me.training.adam import Adam
from pyro_me.training.batches import Batches
from pyro_me.training.held_out import HeldOut, gain
from pyro_me.training.plan import Plan
from pyro_me.training.schedule import Schedule

ENCODER_RATE = 0.005
SOLVED_RATE = 0.02  # in the standard errors that one row would give
GUIDED = 0.3  # the first part of an easy run, in which the encoder learns at every step
CHECKED_ROWS, CHECKED_PARTICLES = 500, 32
UNDER_WAY = 0.6  # a gradient's squared mean, as a share of its mean square


def _gradients(tensors: list[Tensor]) -> Tensor:
    return flatten(torch.zeros_like(t) if t.grad is None else t.grad for t in tensors)


class Learner:
    """Trains every tensor that the model or the guide uses, on one gradient of the bound.

    What Newton's method has started moves in coordinates where its precision is the identity, and
    so at one rate whatever its units.

    Args:
        target: What to train, in place.
        plan: The sizes of the run.
        precision: That of `target.solved`.
        learning_rate: Adam's peak rate for a network. The other rates are in proportion.
        held_out: Rows that are left out until the last window. The search then ends once their
            bound has stopped rising, and otherwise once the answer has stopped moving.
    """

    def __init__(
        self,
        target: Target,
        plan: Plan,
        precision: Tensor,
        learning_rate: float = NETWORK_RATE,
        held_out: HeldOut | None = None,
    ) -> None:
        program, unknowns, guide = target.program, target.unknowns, target.guide
        self.target, self.schedule = target, Schedule(plan, program.count)
        self.elbo = TraceGraph_DReG(plan.particles, row_plate=program.plate)
        self.batches, self.held_out = Batches(program.count, plan.batch_size), held_out
        self._origin, self._root = flatten(target.solved).detach(), inverse_root(precision)
        # No step is longer than a standard error, which for some is the prior's at any size.
        self._root *= min(program.count**0.5, 1 / SOLVED_RATE)
        self.white = torch.zeros_like(self._origin)

        rates, self.encoder = dict(unknowns.rates), list[Tensor]()
        if isinstance(guide, AutoEncoder):
            self.encoder = list(learned(guide.encoders).values())
        else:
            for leaf in leaves_of(self._loss(self.batches.take(0))):
                if leaf not in set(target.tensors):
                    rates[leaf] = PLAIN_RATE if leaf.dim() < 2 else NETWORK_RATE
        if not (rates or target.solved or self.encoder):
            raise ValueError(
                "The model and guide have no parameters, so there is nothing to train."
            )
        # A law of x matters only through the other answers, if there are any.
        nuisances = {t for part in unknowns.nuisances for t in part.parameters() if target.solved}
        self.watched = [tensor for tensor in rates if tensor not in nuisances]
        rates |= {self.white: SOLVED_RATE} if target.solved else {}
        self.descended = list(rates)
        rates |= dict.fromkeys(self.encoder, ENCODER_RATE)
        groups = [
            (
                [tensor for tensor, own in rates.items() if own == rate],
                rate * learning_rate / NETWORK_RATE,
            )
            for rate in dict.fromkeys(rates.values())
        ]
        self.adam = Adam(groups, plan.steps, clip=3.0, betas=(0.9, 0.99))
        # The sum of the estimates over this window, the last window's mean, and the sum's length.
        self.window = self._estimate().new_zeros(2, len(self._estimate()))
        self.count = self.window.new_zeros(())
        # The sums of the watched tensors' gradients over this window, and of their squares.
        self.gradients = self.window.new_zeros(2, len(flatten(self.watched)))

    @property
    def stop(self) -> int:
        return self.schedule.stop

    @property
    def converged(self) -> bool:
        return self.schedule.converged

    @contextmanager
    def running(self) -> Iterator[None]:
        """The context of all steps. The guide's normal over the global sites is only moved."""
        frozen = list(learned(self.target.sites).values()) if self.target.sites else []
        try:
            for tensor in frozen:
                tensor.requires_grad_(False)
            with self.target.running():
                yield
        finally:
            for tensor in frozen + self.encoder:
                tensor.requires_grad_()
            self._forget_gradients()

    def _forget_gradients(self) -> None:
        self.adam.zero_grad()
        for tensor in self.target.tensors:
            tensor.grad = None

    def _loss(self, index: Index) -> Tensor:
        program = self.target.program
        data, handler = program.part(index, scaled=True)
        with handler, path_gradients(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Encountered NaN")  # the loop reports such steps
            loss = self.elbo.differentiable_loss(program.model, self.target.guide, **data)
        return (loss + self.target.unknowns.penalty()) / program.count

    def step(self, index: int) -> float:
        schedule = self.schedule
        try:
            if schedule.window_ends(index) and self.count > 0:
                self._close_window(index)
            loss = self._update(index)
        except (FloatingPointError, torch.linalg.LinAlgError):
            loss = math.nan
        if math.isfinite(loss):
            self.window[0] += self._estimate()
            self.count += 1
        if index + 1 == schedule.stop and self.count > 0:
            self._close_window(index + 1)
            if index + 1 == schedule.stop:
                self._take(self.window[1])
        return loss

    def _batch(self, index: int) -> Index:
        rows = self.batches.take(self.schedule.batch(index))
        if self.held_out is None or self.schedule.settling:
            return rows
        if isinstance(rows, slice):
            return self.held_out.rest
        kept = rows[~torch.isin(rows, self.held_out.units)]
        return kept if len(kept) else self.held_out.rest[rows % len(self.held_out.rest)]

    def _update(self, index: int) -> float:
        schedule = self.schedule
        # A step that leaves the encoder alone needs no gradient through x, and costs a third less.
        for tensor in self.encoder:
            tensor.requires_grad_(index < GUIDED * schedule.plan.easy or index % 3 == 0)
        self._forget_gradients()
        loss = self._loss(self._batch(index))
        if not math.isfinite(value := loss.item()):
            return math.nan
        if loss.requires_grad:
            loss.backward()
        self.white.grad = _gradients(self.target.solved) @ self._root
        if not self.adam.step(index, schedule.adam_rate(index)):
            return math.nan
        self._apply()
        slope = _gradients(self.watched)
        self.gradients += torch.stack([slope, slope.square()])
        return value

    def _apply(self) -> None:
        assign(self.target.solved, self._origin + self._root @ self.white)

    def _estimate(self) -> Tensor:
        return flatten(self.descended).detach()

    def _take(self, estimate: Tensor) -> None:
        assign(self.descended, estimate)
        self._apply()

    def _close_window(self, index: int) -> None:
        answer, distance = self.window[0] / self.count, math.inf
        # Adam's steps are of one size, so in large units it can be far off and hardly move. Its
        # gradient then keeps its sign.
        under_way = (self.gradients[0].square() > UNDER_WAY * self.count * self.gradients[1]).any()
        comparable = self.schedule.may_agree(index) and not under_way
        if self.held_out is None:
            distance = self._squared_distance(self.window[1], answer) if comparable else distance
        elif self.schedule.settling:  # every row has now had a say, so none can judge
            distance = 0.0
        elif self.schedule.previous:
            rise = gain(*self._levels(self.held_out.units, answer, self.window[1]))
            distance = 0.0 if comparable and rise < 1 else distance
            if rise < -1:  # it has begun to fit the noise
                self._take(answer := self.window[1].clone())
        self.schedule.close_window(index, math.inf if math.isnan(distance) else distance)
        self.window.copy_(torch.stack([torch.zeros_like(answer), answer]))
        self.count.zero_(), self.gradients.zero_()

    @torch.no_grad()
    def _levels(self, units: Tensor, *estimates: Tensor) -> Tensor:
        """These units' bounds under each estimate, on the same particles."""
        target, now, found = self.target, self._estimate(), []
        for nodes in target.nodes(units, CHECKED_PARTICLES):
            levels = []
            for estimate in estimates:
                self._take(estimate)
                with torch.random.fork_rng(devices=[]):
                    levels.append(nodes.log_likelihood(nodes.run(target.typical())))
            found.append(torch.stack(levels))
            self._take(now)
        return torch.cat(found, 1)

    def _squared_distance(self, first: Tensor, second: Tensor) -> float:
        """Between two estimates, in squared standard errors for each unknown.

        The sum of the squared changes in the rows' log likelihoods is the distance in the Fisher
        metric. A network counts for the root of its size.
        """
        target, unknowns = self.target, self.target.unknowns
        one, other = self._levels(target.program.sample(CHECKED_ROWS), first, second)
        deep = {*unknowns.layers, *(t for each in unknowns.networks for t in each.parameters())}
        with torch.random.fork_rng(devices=[]):
            rest = [*target.typical().values(), *(set(unknowns.tensors) - deep)]
        size = len(flatten(deep)) ** 0.5 + len(flatten(rest))
        return target.program.count * float((other - one).square().mean()) / max(size, 1)

    def _own_state(self) -> dict[str, Tensor]:
        state = {"window": self.window, "count": self.count, "gradients": self.gradients}
        return state | {f"buffer.{k}": v for k, v in enumerate(self.target.unknowns.buffers())}

    def state_dict(self) -> dict[str, Tensor]:
        parts = self.adam, self.batches, self.schedule
        return self._own_state() | {k: v for part in parts for k, v in part.state_dict().items()}

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        for part in (self.adam, self.batches, self.schedule):
            part.load_state_dict(state)
        for name, tensor in self._own_state().items():
            tensor.copy_(state[name])
        self._apply()

    def slow_down(self) -> None:
        self.adam.slow_down()
