"""Data whose independent units each hold any number of rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from pyro_me.core.membership import Membership

MOST_WORTH, FEWEST_UNITS = 8, 100
FURTHER_ROW = 0.25  # the cost of a row that shares its latent values, against one with its own


@dataclass(frozen=True, eq=False)
class Ragged:
    """How a program's rows fall into its units.

    Attributes:
        members: The unit of each row.
        entries: The size of the plate of latent values. It exceeds the units if those are clusters.
        cut: From the positions of some units to the model's arguments for them.
        sites: The nested sites that the model does not mark by itself.
    """

    members: Membership
    entries: int
    cut: Callable[[Tensor], dict[str, Any]]
    sites: tuple[str, ...] = ()

    def worth(self, rows: int, least: int = 0) -> int:
        """How many units to take where so many lone rows would do.

        A large unit tells more than a row, but has only one score: so not too few, nor `least`.
        """
        cost = self.entries + FURTHER_ROW * (len(self.members.index) - self.entries)
        each = min(max(cost / self.members.count, 1), MOST_WORTH)
        return max(math.ceil(rows / each), min(rows, max(FEWEST_UNITS, least)))
