"""Minimising a small, smooth function."""

from collections.abc import Callable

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
