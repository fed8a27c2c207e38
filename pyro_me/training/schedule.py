"""When Adam looks at its answer, and when it stops.

A run is cut into windows that grow with it, and the answer of a window is the mean over its steps.
It searches until two windows agree. Then comes a last one, with falling rates. If that agrees too,
its answer is the result; if not, the search goes on.
"""

import math

import torch
from torch import Tensor

from pyro_me.training.adam import FINAL_RATE, one_cycle
from pyro_me.training.plan import LAST, Plan

FIRST_WINDOWS = (0.27, 0.5, 0.72)  # where they end, as shares of an easy run
GROWTH = 1.35  # the end of each later window, over its start
PLATEAU = 0.25  # of Adam's peak rate, at the end of an easy search
_STATE = ("start", "previous", "settling", "steady", "stop", "converged")


class Schedule:
    """The state of a run's plan.

    Attributes:
        start: The first step of this window.
        previous: The length of the window before.
        settling: Whether this window is meant to be the last.
        steady: Whether the last two windows agreed.
        stop: The number of steps that the run will take, as far as is known.
        converged: Whether it ended with three windows in agreement.
    """

    def __init__(self, plan: Plan, rows: int) -> None:
        self.plan, self.rows = plan, rows
        self.epoch = math.ceil(rows / plan.batch_size)
        # The last window sees every row, if that leaves room for an easy search.
        room = plan.steps - math.ceil((1 - LAST) * plan.easy)
        self.deadline = plan.steps - max(1, round(LAST * plan.steps), min(self.epoch, room))
        self.start = self.previous = 0
        self.stop, self.settling, self.steady, self.converged = plan.steps, False, False, False

    def window_ends(self, index: int) -> bool:
        """Whether a searching window ends before this step."""
        ends = [share * self.plan.easy for share in FIRST_WINDOWS]
        end = next((each for each in ends if each > self.start), GROWTH * self.start)
        return not self.settling and index >= min(end, self.deadline)

    def may_agree(self, index: int) -> bool:
        """Whether a window that ends before this step is late enough to compare with the last."""
        return self.previous > 0 and index >= FIRST_WINDOWS[-1] * self.plan.easy

    def noise(self, steps: int) -> float:
        """The variance that minibatches leave in a window's answer, over the posterior's."""
        epochs = steps / self.epoch
        return (epochs % 1) * (1 - epochs % 1) / max(epochs, 1e-9) ** 2

    def close_window(self, index: int, squared_distance: float) -> None:
        """End a window before this step, whose answer lay so many standard errors from the last."""
        length, limit = index - self.start, self.plan.tolerance**2
        allowed = limit + 2 * (self.noise(length) + self.noise(self.previous))
        agreed = squared_distance <= allowed
        self.start, self.previous = index, length
        if self.settling:
            self.converged = agreed and self.steady and self.noise(length) <= limit
            if not self.converged:
                self.settling, self.stop = False, self.plan.steps
        self.steady = agreed
        if not self.converged and (agreed or index >= self.deadline):
            whole_epochs = math.ceil(index * LAST / (1 - LAST) / self.epoch) * self.epoch
            self.settling = True
            self.stop = (
                min(self.plan.steps, index + whole_epochs)
                if index < self.deadline
                else self.plan.steps
            )

    def batch(self, index: int) -> int:
        """The number of this step's batch. Each window begins an epoch."""
        return self.start * self.epoch + index - self.start

    def adam_rate(self, index: int) -> float:
        """The fraction of Adam's peak rate."""
        at, easy = self.start if self.settling else index, self.plan.easy
        rate = max(one_cycle(at, easy), PLATEAU * min(1.0, (1 - LAST) * easy / max(at, 1)) ** 0.5)
        if not self.settling:
            return rate
        left = (self.stop - index) / (self.stop - self.start)
        return FINAL_RATE + (rate - FINAL_RATE) * left

    def state_dict(self) -> dict[str, Tensor]:
        return {"schedule": torch.tensor([int(getattr(self, name)) for name in _STATE])}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        for name, value in zip(_STATE, state["schedule"].tolist(), strict=True):
            setattr(self, name, type(getattr(self, name))(value))
