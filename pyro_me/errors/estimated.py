"""Error laws that were estimated, and the unknowns that carry their uncertainty into a fit.

A law stays immutable data: its `center`, `sd` and `covariance` are those of the estimate, and place
the proposals. The unknowns say how far the truth is from that estimate, in numbers without units.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_me.errors.base import ErrorLaw, ErrorUnknowns, State

_held = ContextVar("held", default=False)


@contextmanager
def held_at_estimates() -> Iterator[None]:
    """Inside, `true_value` takes an estimated law for the truth."""
    token = _held.set(True)
    try:
        yield
    finally:
        _held.reset(token)


def digest(*values: Any) -> str:
    """A name for the study that gave these numbers."""
    flat = np.concatenate([np.ravel(each) for each in values]).astype(np.float64)
    return hashlib.sha256(flat.tobytes()).hexdigest()[:16]


def reliability_penalty(variances: Tensor, room: Sequence[Any]) -> Tensor:
    """Minus the log of λ³ for each column's reliability λ, given `(d,)` error variances.

    The rows fix var(w) and cov(w, y), and a larger error then means a smaller λ. Vague priors on
    the slope, the spread of x and the noise together weigh that by about λ⁻³, which the data cannot
    undo. This factor in the error's prior cancels it.

    Args:
        variances: As multiples of their estimates.
        room: For some columns: their position, the multiple at which λ is 0, and the sampling sd
            of λ there, over which that edge is rounded.
    """
    total = variances.new_zeros(())
    for j, most, sd in room:
        edge = (1 - variances[j] / most) / sd
        total = total - 3 * torch.nn.functional.softplus(edge.clamp(min=-30)).log()
    return total


class Estimated(ErrorLaw):
    """A law whose density follows its `unknowns`, once `using` has given it some.

    Attributes:
        study: What it was estimated from. None if it is taken as known, as in older files.
        unknowns: Those that its density follows.
    """

    study: str | None = None
    unknowns: Any = None
    _own: ErrorUnknowns | None = None  # what a model of the user's own trains

    def _from(self, study: str | None) -> Self:
        """Name the study of a law that is being made, and give it unknowns of its own."""
        self.study = study
        self._own = next(iter(self.new_unknowns()), None)
        return self

    def new_unknowns(self, names: Sequence[str] | None = None) -> list[ErrorUnknowns]:
        return [] if self.study is None else [self._new_unknowns(names)]

    def _new_unknowns(self, names: Sequence[str] | None) -> ErrorUnknowns:
        raise NotImplementedError

    def using(self, unknowns: Iterable[Any] | None = None) -> Self:
        if unknowns is None:
            return self if self._own is None or _held.get() else self.using([self._own])
        found = next((each for each in unknowns if each.study == self.study), None)
        return self._copy(unknowns=found, _own=None)

    def used(self) -> list[ErrorUnknowns]:
        return [] if self.unknowns is None else [self.unknowns]

    def scaled(self, factor: float) -> Self:
        return super().scaled(factor)._from(self.study if factor else None)

    def stated_sd(self, w: Any) -> None:
        # Who was measured again is often decided by the first reading, and says no more of x.
        return None

    def state(self) -> State:
        saved, tensors = super().state()
        return saved | {"study": self.study}, tensors
