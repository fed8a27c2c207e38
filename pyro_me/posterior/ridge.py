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

STEP, MOST_STEPS = 0.6, 10  # in posterior sds, and on each side
DEPTH = 5.0  # the fall in the log marginal density at which the ridge ends
THIN = 4.0  # the least ratio of an unknown's variance to its variance given all the others
OVERLAP = 0.6  # each normal's sd along the ridge, in steps


def _direction(frame: Any, potential: Potential) -> Tensor | None:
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
    if (direction := _direction(frame, potential)) is None:
        return []
    across = torch.linalg.svd(direction[None]).Vh[1:].T
    back, found = torch.linalg.pinv(frame.axes), []

    def level(knot: Any) -> float:
        volume = torch.linalg.slogdet(across.T @ back @ knot.axes)[1]
        return float(potential(knot.centre[None])[0] + volume)

    middle = improved(frame.moved(0 * direction, across), potential)
    top = level(middle)
    for sign in (1, -1):
        knot, step = middle, frame.axes @ direction * (sign * STEP)
        for _ in range(MOST_STEPS):
            following = improved(type(knot)(knot.centre + step, knot.axes), potential)
            step, knot = following.centre - knot.centre, following
            if not (height := level(knot)) > top - DEPTH:
                break
            root = torch.cat([knot.axes, OVERLAP * step[:, None]], 1)
            found.append((back @ (knot.centre - frame.centre), back @ root))
            top = max(top, height)
    return found
