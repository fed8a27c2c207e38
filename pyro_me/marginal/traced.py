"""A log density with its gradient at many points at once, run from a trace of its arithmetic."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from pyro_me.marginal.program import MISMATCHES

LogDensity = Callable[[Tensor], Tensor]


@torch.enable_grad()
def _together(function: LogDensity, points: Tensor) -> tuple[Tensor, Tensor]:
    levels = torch.func.vmap(function)(points := points.detach().requires_grad_())
    return levels.detach(), torch.autograd.grad(levels.sum(), points)[0]


@torch.enable_grad()
def _in_turn(function: LogDensity, points: Tensor) -> tuple[Tensor, Tensor]:
    points = points.detach().requires_grad_()
    levels = torch.stack([function(each) for each in points])
    return levels.detach(), torch.autograd.grad(levels.sum(), points)[0]


def _batched(function: LogDensity, points: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    with suppress(*MISMATCHES, TypeError):  # it branches on its argument's values
        _together(function, points)
        return partial(_together, function)
    return partial(_in_turn, function)


class Traced:
    """From `(chains, size)` points like these to the log densities and their gradients.

    Pyro's handlers and autograd's bookkeeping are most of a small model's cost, and a trace has
    neither. But it keeps to the branches that it took when it was made, so ask `agrees` as the
    chains move. A model that cannot be traced is run as it is.
    """

    def __init__(self, function: LogDensity, points: Tensor) -> None:
        from torch.fx.experimental.proxy_tensor import make_fx

        self._function, self._points, self._is_traced = function, points, False
        with warnings.catch_warnings(action="ignore"), torch.jit.optimized_execution(False):
            with suppress(*MISMATCHES, TypeError):
                function = torch.jit.trace(function, points[0], check_trace=False)
                self._is_traced = True
            self._call = batched = _batched(function, points)
            if self._is_traced and getattr(batched, "func", None) is _together:
                with suppress(*MISMATCHES, TypeError):
                    graph = make_fx(lambda at: batched(at))(points)
                    graph.graph.eliminate_dead_code()
                    graph.recompile()
                    self._call = torch.jit.trace(graph, points, check_trace=False)

    @torch.no_grad()
    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        try:
            with torch.jit.optimized_execution(False):
                return self._call(points)
        except MISMATCHES:  # as when a covariance is no longer positive definite
            return points[:, 0] * torch.nan, points * torch.nan

    @torch.no_grad()
    def agrees(self, point: Tensor, level: Tensor) -> bool:
        """Whether the model itself has this log density at a point. If not, the trace goes."""
        if not self._is_traced:
            return True
        with suppress(*MISMATCHES):
            if torch.isclose(level, self._function(point), 1e-5, 1e-2):
                return True
        self._call, self._is_traced = _batched(self._function, self._points), False
        return False
