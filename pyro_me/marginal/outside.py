"""What a model's terms outside the plate of rows say of its linear weights.

A curve may be pinned at a point, or observed at exact inputs in a second plate. The rows' scores
know nothing of that, so its gradient and curvature are added to theirs.
"""

import torch
from torch import Tensor

from pyro_me.core.tensors import flatten, gradient, leaves_of, positions
from pyro_me.marginal.nodes import Nodes
from pyro_me.marginal.target import Target


def _log_density(target: Target, marginal: Nodes) -> Tensor:
    return marginal.run(target.shared()[0]).outside


@torch.enable_grad()
def reached_outside(target: Target, marginal: Nodes, tensors: list[Tensor]) -> list[Tensor]:
    """Those of `tensors` that the terms outside the plate depend on."""
    leaves = set(leaves_of(_log_density(target, marginal)))
    return [tensor for tensor in tensors if tensor in leaves]


def used_outside(target: Target, marginal: Nodes) -> list[Tensor]:
    """The weights of the bases that those terms depend on, found once."""
    if target.used_outside is None:
        weights = list[Tensor](basis.weights for basis in target.unknowns.bases)
        target.used_outside = reached_outside(target, marginal, weights)
    return target.used_outside


@torch.enable_grad()
def outside_curvature(target: Target, marginal: Nodes, tensors: list[Tensor]) -> Tensor:
    """Minus its Hessian by `tensors`, in the rows and columns of `used_outside`; elsewhere zero."""
    curvature = torch.zeros_like(flatten(tensors)).diag()
    if weights := used_outside(target, marginal):
        with target.running(approximate=False):  # an interpolated function has no second derivative
            slopes = gradient(-_log_density(target, marginal), weights, graph=True)
            rows = torch.stack([gradient(slope, tensors) for slope in slopes])
        where = positions(weights, tensors)
        curvature[where], curvature[:, where] = rows, rows.T
    return curvature
