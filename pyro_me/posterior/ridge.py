"""Normals strung along the ridge that an uncertain error law makes in the posterior.

The rows fix y given w closely, and the study fixes the error only roughly. A larger error then
goes with a narrower x, a steeper slope and less noise, along a thin curve. Draws about its middle
never reach its ends, and their weights do not show that.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_me.core.tensors import learned, positions
from pyro_me.errors.base import ErrorUnknowns
from pyro_me.marginal.potential import Potential

STEP, MOST_STEPS = 0.6, 16  # the first, in posterior sds; and on each side
BEND = 2.0  # how far the ridge should leave its tangent over a step, in its own width
DEPTH = 5.0  # the fall in the log mass at which the ridge ends
THIN = 1.5  # the least ratio of an unknown's variance to its variance given all the others
OVERLAP = 0.6  # each normal's sd along the ridge, in steps


def ridge_direction(frame: Any, potential: Potential) -> Tensor | None:
    """In the frame, that of the error's unknown which trades off most against the rest."""
    target = potential.target
    parts = [m for part in target.unknowns.parts for m in part.modules()]
    own = [t for m in parts if isinstance(m, ErrorUnknowns) for t in learned(m).values()]
    if not own or frame.axes.shape[1] < 2:
        return None
    where = positions(dict.fromkeys(own), target.tensors)
    rows, columns = frame.axes[where], torch.linalg.pinv(frame.axes)[:, where]
    inflation = rows.square().sum(1) * columns.square().sum(0)
    row = rows[inflation.argmax()]
    return row / row.norm() if inflation.max() > THIN else None


def along_ridge(
    frame: Any, potential: Potential, improved: Callable[[Any, Potential], Any]
) -> list[tuple[Tensor, Tensor]]:
    """Each normal's mean and root in a `Frame`; none unless the model has such a ridge.

    `improved` takes a frame to the normal approximation within its span.
    """
    if (direction := ridge_direction(frame, potential)) is None:
        return []
    back, found = torch.linalg.pinv(frame.axes), []
    sd = frame.axes.norm(dim=1).clamp(min=1e-100)

    def across(centre: Tensor, root: Tensor, step: Tensor) -> Any:
        """The normal of this root, held to the plane that is square to `step`, in marginal sds."""
        normal = (step / sd) @ (root / sd[:, None])
        return improved(
            type(frame)(centre, root @ torch.linalg.svd(normal[None]).Vh[1:].T), potential
        )

    def noted(knot: Any, step: Tensor) -> tuple[Tensor, float]:
        """The root of a knot's normal, which is kept, and the log of the mass around it."""
        root = torch.cat([knot.axes, OVERLAP * step[:, None]], 1)
        found.append((back @ (knot.centre - frame.centre), back @ root))
        return root, float(potential(knot.centre[None])[0] + torch.linalg.slogdet(back @ root)[1])

    first = STEP * frame.axes @ direction
    middle = across(frame.centre, frame.axes, first)
    start, top = noted(middle, first)
    for sign in (1, -1):
        centre, root, step = middle.centre, start, sign * first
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
