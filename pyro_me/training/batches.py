"""Minibatches of rows."""

from collections.abc import Mapping

import torch
from torch import Tensor


class Batches:
    """Batches of `size` distinct rows; each epoch visits every row, in a new order.

    A batch depends only on the step's index and on a seed drawn at construction, so a run can be
    rewound or resumed. An epoch's last batch is filled up from its first.
    """

    def __init__(self, rows: int, size: int) -> None:
        if rows < 1 or size < 1:
            raise ValueError(f"rows and the batch size must be positive, not {rows} and {size}.")
        self.rows, self.size = rows, min(size, rows)
        self._seed = int(torch.randint(2**31, ()))
        self._epoch = -1
        self._order = torch.empty(0, dtype=torch.long)

    def take(self, index: int) -> Tensor | slice:
        """The row positions of step `index`, or `slice(None)` if a batch holds every row."""
        if self.size == self.rows:
            return slice(None)
        epoch, batch = divmod(index, -(-self.rows // self.size))
        if epoch != self._epoch:
            generator = torch.Generator().manual_seed(self._seed + epoch)
            order = torch.randperm(self.rows, generator=generator, device="cpu")
            self._order, self._epoch = torch.cat([order, order[: self.size]]), epoch
        return self._order[batch * self.size : (batch + 1) * self.size]

    def state_dict(self) -> dict[str, Tensor]:
        """The seed, which is all the state there is."""
        return {"batches.seed": torch.tensor(self._seed)}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Take over a state. Keys that belong to others are ignored."""
        self._seed, self._epoch = int(state["batches.seed"]), -1
