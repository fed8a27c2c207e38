"""Newton's method for a few parameters, whose units may be anything."""

from collections.abc import Callable

import torch
from torch import Tensor

MAX_ITERATIONS = 60
TOLERANCE = 1e-4  # the fall still expected, in loss per row

Loss = Callable[[], Tensor]


def flatten(tensors: list[Tensor] | tuple[Tensor, ...]) -> Tensor:
    """The tensors' entries as one float64 vector."""
    return torch.cat([tensor.reshape(-1).double() for tensor in tensors])


@torch.no_grad()
def assign(tensors: list[Tensor], flat: Tensor) -> None:
    """The inverse of `flatten`, in place."""
    for tensor, piece in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
        tensor.copy_(piece.view_as(tensor))


def _derivatives(value: Tensor, tensors: list[Tensor]) -> tuple[Tensor, Tensor]:
    def slope(of: Tensor, graph: bool) -> Tensor:
        if not of.requires_grad:
            return torch.zeros_like(flatten(tensors))
        return flatten(
            torch.autograd.grad(
                of, tensors, retain_graph=True, create_graph=graph, materialize_grads=True
            )
        )

    gradient = slope(value, True)
    return gradient.detach(), torch.stack([slope(entry, False) for entry in gradient]).detach()


def _positive(hessian: Tensor) -> Tensor:
    """The Hessian with its eigenvalues made positive, in a way that no change of units alters."""
    unit = hessian.diagonal().abs().sqrt()
    unit = unit.where(unit > 0, 1.0)
    values, vectors = torch.linalg.eigh(hessian / unit.outer(unit))
    return (vectors * values.abs().clamp(min=1e-7)) @ vectors.T * unit.outer(unit)


def _descend(loss: Loss, tensors: list[Tensor], level: float, step: Tensor, fall: float) -> bool:
    """Move along `step`, halving it until the loss falls by a fair share of what was foreseen."""
    start = flatten(tensors).detach()
    for halvings in range(30):
        assign(tensors, start + step / 2**halvings)
        with torch.no_grad():
            value = loss()
        if value.isfinite() and value < level - 0.2 * fall / 2**halvings:
            return True
    return False


def minimise(make_loss: Callable[[], Loss], tensors: list[Tensor], held: Tensor) -> Tensor | None:
    """Move `tensors` to a minimum and return the curvature there; or restore them and return None.

    `make_loss` is called once an iteration, and returns a function that is free of randomness.
    Entries where the mask `held` is true stay as they are, and their curvature is reported as zero.
    """
    start, pairs = flatten(tensors).detach(), (~held).outer(~held)
    try:
        for _ in range(MAX_ITERATIONS):
            loss = make_loss()
            value = loss()
            gradient, hessian = _derivatives(value, tensors)
            if not (value.isfinite() and hessian.isfinite().all()):
                break
            curvature = _positive(hessian * pairs)
            step = -torch.linalg.solve(curvature, gradient * ~held) * ~held
            fall = -float(gradient @ step)
            if fall < TOLERANCE:
                return curvature * pairs
            if not _descend(loss, tensors, value.item(), step, fall):
                break
    except (RuntimeError, ValueError):
        pass  # no second derivative, or a trial step that the model refuses: Adam needs neither
    assign(tensors, start)
    return None
