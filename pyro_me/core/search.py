"""Minimising a small, smooth function, and sampling from the density that it defines."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor


def minimise(
    function: Callable[[Tensor], Tensor], start: Tensor, *, evaluations: int, reach: float
) -> tuple[Tensor, float]:
    """A few steps of L-BFGS, moving no coordinate further than `reach`.

    Returns:
        The best point that was tried, and the function's value there.
    """
    # SciPy's, because building a torch optimiser imports the compiler, which takes a second.
    from scipy.optimize import minimize

    best = start, np.inf

    def evaluate(values: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        point = start.new_tensor(values).requires_grad_()
        with torch.enable_grad():
            value = function(point)
            (slope,) = torch.autograd.grad(value, point)
        if not (value.isfinite() and slope.isfinite().all()):
            return 1e30, np.zeros_like(values)
        if value.item() < best[1]:
            best = point.detach(), value.item()
        return value.item(), slope.double().cpu().numpy()

    first = start.detach().double().cpu().numpy()
    minimize(
        evaluate,
        first,
        jac=True,
        method="L-BFGS-B",
        bounds=np.stack([first - reach, first + reach], 1),
        options={"maxfun": evaluations, "maxiter": evaluations, "maxls": 5, "ftol": 1e-6},
    )
    return best


@torch.no_grad()
def sample(
    potential: Callable[[Tensor], Tensor], start: Tensor, moves: Sequence[Tensor], sweeps: int
) -> Tensor:
    """`(sweeps, size)` correlated draws from the density exp(-potential), by Metropolis steps.

    Args:
        potential: From `(size,)` to a number.
        start: `(size,)`.
        moves: Each is `(size,)`: the typical step in each coordinate, with 0 where it stays.
        sweeps: How many times to try each move.
    """
    point, level, draws = start, potential(start), []
    for _ in range(sweeps):
        for move in moves:
            # Steps of several sizes serve a density of unknown width.
            size = torch.empty_like(level).uniform_(-0.7, 0.7).exp()
            tried = point + size * move * torch.randn_like(point)
            if (tried_level := potential(tried)) - level < torch.empty_like(level).exponential_():
                point, level = tried, tried_level
        draws.append(point)
    return torch.stack(draws)
