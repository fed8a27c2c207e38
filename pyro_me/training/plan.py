"""How long and how finely to train, with one set of defaults."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn

from pyro_me.core.tensors import learned
from pyro_me.data import MAX_PARTICLES, whole_number
from pyro_me.networks.base import DEEP, PARAMETRIC

LONGEST = 10  # the default cap on the steps of a small table, in easy runs
LAST = 0.25  # the last window's share of a run
MAX_STEPS = 10**7
TOLERANCE = 0.4
NEWTON_STEPS, NEWTON_PARTICLES, NEWTON_BATCH = 100, 8, 2**14
WIDE_STEPS = 200
FEWEST_UNITS = 20  # in a batch


def _growth(rows: int) -> float:
    return min(max(1.0, rows / 2000) ** 0.25, 3.5)


@dataclass(frozen=True)
class Plan:
    """The sizes of a run.

    Attributes:
        steps: The most that it may take.
        particles: Draws of each row's latent values in a step; for Newton's method, the fewest.
        batch_size: Rows in one run of the model, or units if those hold several.
        easy: The steps that an easy problem takes, over which the rates come down.
        tolerance: The movement, in standard errors, that counts as none.
    """

    steps: int
    particles: int
    batch_size: int
    easy: int
    tolerance: float = TOLERANCE

    @classmethod
    def for_newton(cls, rows: int) -> "Plan":
        """For a model that Newton's method solves alone."""
        return cls(LONGEST * NEWTON_STEPS, NEWTON_PARTICLES, min(rows, NEWTON_BATCH), NEWTON_STEPS)

    @classmethod
    def for_adam(
        cls, rows: int, functions: Iterable[nn.Module], plain: int = 0, wide: bool = False
    ) -> "Plan":
        """For these regression functions and this many other unknowns; `wide` if x is.

        All grow slowly with the rows, to keep the bound's bias below the sampling error.
        """
        efforts = [getattr(each, "effort", DEEP) for each in functions if learned(each)]
        easy, particles, batch_size, tabulated = max(efforts, default=PARAMETRIC)
        growth = _growth(rows)
        doublings = math.log2(growth**2 if tabulated else growth)
        finer = 2 ** math.floor(doublings + 0.6)  # a little early, so that 4,000 rows double them
        if wide:  # each particle costs its columns, and the network's start has done the most
            easy, finer = min(easy, WIDE_STEPS), 1
        # Equal batches, with ten rows to each unknown: a group's effect needs its rows.
        batches = max(1, round(rows / max(batch_size * growth, 10 * plain)))
        size, easy = math.ceil(rows / batches), round(easy * growth**0.5)
        return cls(easy, min(particles * finer, 64), size, easy).given(rows, None)

    def for_units(self, sizes: Tensor) -> "Plan":
        """The plan for rows that come in units of these sizes. No unit outweighs a whole batch."""
        units, rows = len(sizes), int(sizes.sum())
        most = min(units // FEWEST_UNITS, rows // int(sizes.max()))
        batches = max(1, min(round(rows / self.batch_size), most))
        return replace(self, batch_size=math.ceil(units / batches))

    def given(self, rows: int, steps: Any, particles: Any = None, batch_size: Any = None) -> "Plan":
        """The plan with whichever sizes a user gave, checked. Its schedule fits into `steps`."""
        plan = self
        if particles is not None:
            plan = replace(plan, particles=whole_number("particles", particles, 1, MAX_PARTICLES))
        if batch_size is not None:
            plan = replace(plan, batch_size=min(rows, whole_number("batch_size", batch_size, 1)))
        if steps is None:
            # Larger steps cost more, so fewer are allowed: the longest run takes about as long at
            # any size. There is always room for an easy search and then a look at every row.
            least = math.ceil((1 - LAST) * plan.easy) + math.ceil(rows / plan.batch_size)
            affordable = round(LONGEST * plan.easy / _growth(rows) ** 1.25)
            return replace(plan, steps=max(least, affordable))
        steps = whole_number("steps", steps, 1, MAX_STEPS)
        return replace(plan, steps=steps, easy=min(plan.easy, steps))
