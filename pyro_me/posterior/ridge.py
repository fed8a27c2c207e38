"""Normals strung along the ridge that an uncertain error law makes in the posterior.

The rows fix y given w closely, and the study fixes the error only roughly. A larger error then
goes with a narrower x, a steeper slope and less noise, along a thin curve. Draws about its middle
never reach its ends, and their weights do not show that.
"""

import torch
from torch import Tensor

from pyro_me.core.tensors import learned, positions
from pyro_me.errors.base import ErrorUnknowns
from pyro_me.posterior.approximation import Approximation

STEP, MOST_STEPS = 0.6, 16  # the first, in posterior sds; and on each side
BEND = 2.0  # how far the ridge should leave its tangent over a step, in its own width
DEPTH = 5.0  # the fall in the log mass at which the ridge ends
THIN = 1.5  # the least ratio of an unknown's variance to its variance given all the others
OVERLAP = 0.6  # each normal's sd along the ridge, in steps


def _direction(first: Approximation) -> Tensor | None:
    """In its coordinates, that of the error's unknown which trades off most against the rest."""
    target = first.target
    parts = [m for part in target.unknowns.parts for m in part.modules()]
    own = [t for m in parts if isinstance(m, ErrorUnknowns) for t in learned(m).values()]
    if not own or first.axes.shape[1] < 2:
        return None
    where = positions(dict.fromkeys(own), target.tensors)
    rows, columns = first.axes[where], torch.linalg.pinv(first.axes)[:, where]
    inflation = rows.square().sum(1) * columns.square().sum(0)
    row = rows[inflation.argmax()]
    return row / row.norm() if inflation.max() > THIN else None


def along_ridge(first: Approximation, budget: float) -> list[tuple[Tensor, Tensor]]:
    """Each normal's mean and root; none without such a ridge, or the budget to follow it."""
    affordable = 2 * MOST_STEPS * first.density.cost(2 * first.size) < budget
    if not affordable or (direction := _direction(first)) is None:
        return []
    back, found = torch.linalg.pinv(first.axes), []
    sd = first.axes.norm(dim=1).clamp(min=1e-100)

    def across(centre: Tensor, root: Tensor, step: Tensor) -> Approximation:
        """The normal of this root, held to the plane that is square to `step`, in marginal sds."""
        normal = (step / sd) @ (root / sd[:, None])
        return first.within(centre, root @ torch.linalg.svd(normal[None]).Vh[1:].T).by_secants()

    def noted(knot: Approximation, step: Tensor) -> tuple[Tensor, float]:
        """The root of a knot's normal, which is kept, and the log of the mass around it."""
        root = torch.cat([knot.axes, OVERLAP * step[:, None]], 1)
        found.append((back @ (knot.centre - first.centre), back @ root))
        level = first.density.levels(knot.centre[None])[0]
        return root, float(level + torch.linalg.slogdet(back @ root)[1])

    stride = STEP * first.axes @ direction
    middle = across(first.centre, first.axes, stride)
    start, top = noted(middle, stride)
    for sign in (1, -1):
        centre, root, step = middle.centre, start, sign * stride
        for _ in range(MOST_STEPS):
            knot = across(centre + step, root, step)
            missed = (torch.linalg.pinv(knot.axes) @ (knot.centre - centre - step)).norm()
            root, height = noted(knot, step := knot.centre - centre)
            if not height > top - DEPTH:
                found.pop()
                break
            centre, top = knot.centre, max(top, height)
            step = step * (BEND / missed).sqrt().clamp(0.6, 1.6)
    return found
