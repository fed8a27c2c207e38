"""The plain training that the paper's neural methods use."""

import math
from collections.abc import Callable

from torch import Tensor

from pyro_me.model.rows import Rows
from pyro_me.training.adam import Adam
from pyro_me.training.batches import Batches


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
