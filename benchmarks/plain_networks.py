"""Networks in plain torch, as people fit them today to many noisy inputs.

They have the layers of `me.networks.MLP`, and share no code with it.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

HIDDEN, STEPS, BATCH, RATE = (32, 32, 32), 2500, 200, 0.01
HELD_OUT, LOOKS = 0.2, 25
Curve = Callable[[np.ndarray], np.ndarray]


class Penalty(NamedTuple):
    """What multiplies all squared weights, and the first layer's nuclear and lasso norms.

    Each is divided by the root of the number of rows, and added to half the mean squared error.
    """

    decay: float = 0.003
    nuclear: float = 0.0
    lasso: float = 0.0


GRID = (
    *(Penalty(decay=each) for each in (0.003, 0.02, 0.1)),
    *(Penalty(nuclear=each) for each in (0.1, 0.3, 1.0)),
    *(Penalty(lasso=each) for each in (0.02, 0.06, 0.2)),
)


def calibrated(w: np.ndarray, sd: float) -> np.ndarray:
    """The best linear prediction of x from w."""
    values, axes = np.linalg.eigh(np.cov(w.T))
    return w.mean(0) + (w - w.mean(0)) @ (axes * (1 - sd**2 / values).clip(0.05)) @ axes.T


class Networks:
    """One for each penalty, from the same start, as a batch of weights."""

    def __init__(self, d: int, penalties: list[Penalty]) -> None:
        layers = [torch.nn.Linear(*sizes) for sizes in pairwise((d, *HIDDEN, 1))]
        starts = [p.data for layer in layers for p in (layer.weight.T, layer.bias[None])]
        self.tensors = [each.repeat(len(penalties), 1, 1).requires_grad_() for each in starts]
        self.averages = [each.detach().clone() for each in self.tensors]
        self.decay, self.nuclear, self.lasso = torch.tensor(penalties).T

    def __call__(self, x: Tensor, averaged: bool = False) -> Tensor:
        """From `(rows, d)` to `(penalties, rows)`, by the weights or their recent average."""
        tensors = self.averages if averaged else self.tensors
        for k, (weight, bias) in enumerate(zip(tensors[::2], tensors[1::2], strict=True)):
            x = (torch.nn.functional.silu(x) if k else x) @ weight + bias
        return x[..., 0]

    def penalty(self) -> Tensor:
        first, some = self.tensors[0], self.nuclear > 0
        total = self.decay @ sum(each.square().sum((1, 2)) for each in self.tensors[::2])
        if some.any():
            total = total + self.nuclear[some] @ torch.linalg.svdvals(first[some]).sum(1)
        return total + self.lasso @ first.abs().sum((1, 2)) if self.lasso.any() else total

    def curve(self, x: np.ndarray) -> np.ndarray:
        return self(torch.tensor(x).float(), averaged=True)[0].numpy()


def _descend(
    networks: Networks,
    loss: Callable[[Tensor], Tensor],
    rows: int,
    stop: int = STEPS,
    look: Callable[[], None] = lambda: None,
) -> None:
    adam = torch.optim.Adam(networks.tensors, RATE, fused=True)
    for step in range(stop):
        adam.param_groups[0]["lr"] = RATE * (1 - step / STEPS)
        adam.zero_grad()
        (loss(torch.randint(rows, (BATCH,))) + networks.penalty() / rows**0.5).backward()
        adam.step()
        for average, now in zip(networks.averages, networks.tensors, strict=True):
            average.lerp_(now.detach(), 0.03)
        if (step + 1) % (STEPS // LOOKS) == 0:
            look()


def _squares(networks: Networks, x: Tensor, y: Tensor) -> Tensor:
    return (networks(x) - y).square().mean(1) / 2


def tune(inputs: np.ndarray, response: np.ndarray) -> tuple[Penalty, int]:
    """The penalty and the stopping point that predict held-out rows best."""
    x, y = torch.tensor(inputs).float(), torch.tensor(response).float()
    rows, networks, errors = round((1 - HELD_OUT) * len(y)), Networks(x.shape[1], [*GRID]), []

    def look() -> None:
        errors.append((networks(x[rows:], averaged=True) - y[rows:]).square().mean(1))

    _descend(networks, lambda at: _squares(networks, x[at], y[at]).sum(), rows, look=look)
    when, which = divmod(int(torch.stack(errors).argmin()), len(GRID))
    return GRID[which], (when + 1) * (STEPS // LOOKS)


def ordinary(
    inputs: np.ndarray, response: np.ndarray, penalty: Penalty, stop: int = STEPS
) -> Curve:
    """Least squares on all the rows."""
    x, y = torch.tensor(inputs).float(), torch.tensor(response).float()
    networks = Networks(x.shape[1], [penalty])
    _descend(networks, lambda at: _squares(networks, x[at], y[at]).sum(), len(y), stop)
    return networks.curve


def joint(w: np.ndarray, response: np.ndarray, sd: float, noise: float, penalty: Penalty) -> Curve:
    """Least squares in w and y together, over the weights and each row's x. The noise is known."""
    readings, y = torch.tensor(w).float(), torch.tensor(response).float()
    networks, errors = Networks(w.shape[1], [penalty]), torch.zeros_like(readings).requires_grad_()
    adam = torch.optim.SparseAdam([errors], RATE)

    def loss(at: Tensor) -> Tensor:
        adam.step()  # on the last batch's gradient
        adam.zero_grad()
        moved = torch.nn.functional.embedding(at, errors, sparse=True)
        of_w = (moved * noise / sd).square().sum(1).mean() / 2
        return _squares(networks, readings[at] + moved, y[at]).sum() + of_w

    _descend(networks, loss, len(y))
    return networks.curve
