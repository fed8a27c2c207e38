"""Minimising a small, smooth function."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.progress import tick

RECENT = 4  # evaluations, over which the pace is taken


def minimise(
    function: Callable[[Tensor], Tensor],
    start: Tensor,
    *,
    evaluations: int,
    reach: float,
    goal: float = np.inf,
    negligible: float = 0.0,
) -> tuple[Tensor, float]:
    """A few steps of L-BFGS, moving no coordinate further than `reach`.

    It gives up once its recent pace is `negligible`, or would not bring it down to the `goal`.

    Returns:
        The best point that was tried, and the function's value there.
    """
    # SciPy's, because building a torch optimiser imports the compiler, which takes a second.
    from scipy.optimize import minimize

    best, records = (start, np.inf), list[float]()

    def evaluate(values: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        tick()
        point = start.new_tensor(values).requires_grad_()
        with torch.enable_grad():
            value = function(point)
            (slope,) = torch.autograd.grad(value, point)
        if not (value.isfinite() and slope.isfinite().all()):
            return 1e30, np.zeros_like(values)
        if value.item() < best[1]:
            best = point.detach(), value.item()
        records.append(best[1])
        if len(records) > RECENT:
            pace = (records[-1 - RECENT] - best[1]) / RECENT
            if pace < negligible or best[1] - pace * (evaluations - len(records)) > goal:
                raise StopIteration
        return value.item(), slope.double().cpu().numpy()

    first = start.detach().double().cpu().numpy()
    options = {"maxfun": evaluations, "maxiter": evaluations, "maxls": 5, "ftol": 1e-6}
    bounds = np.stack([first - reach, first + reach], 1)
    with suppress(StopIteration):
        minimize(evaluate, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best
