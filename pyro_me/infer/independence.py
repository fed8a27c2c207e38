"""Whether a model's units are independent, found by trial and not by reading how it is written.

Some units' latent values are changed, and the log densities of all the others must stay as they
were. That shows a slice, a roll, a running sum or a mean over the rows alike.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_me.core.tensors import holding

NUDGE = 0.1  # of a unit, for a number that starts at zero
_SHARE = 0.02  # of itself, for any other


class UnitTerms(NamedTuple):
    """A site's log densities `(..., rows)`, and each row's unit; None if it is in no unit."""

    values: Tensor
    units: Tensor | None


class _RowByRow(TorchFunctionMode):
    """Skips batch normalisation, which is only a network's way of keeping its own scale."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.nn.functional.batch_norm:
            return args[0]
        return func(*args, **kwargs or {})


@contextmanager
def nudged(tensors: Sequence[Tensor]) -> Iterator[None]:
    """For trial runs: with these tensors off any value at which they hide what they multiply."""
    moved = [
        tensor.data
        + (0.5 + torch.rand_like(tensor)) * (_SHARE * tensor.data).where(tensor != 0, NUDGE)
        for tensor in tensors
    ]
    with holding(tensors, moved), torch.no_grad(), pyro.validation_enabled(False), _RowByRow():
        yield


def same(first: Tensor, second: Tensor) -> bool:
    """Whether two results of the same arithmetic differ by no more than its order could make."""
    rounding = 4 * torch.finfo(first.dtype).eps
    return first.shape == second.shape and torch.allclose(first, second, rounding, 1e-5, True)


def tied_site(count: int, terms: Callable[[Tensor], Mapping[str, UnitTerms]]) -> str | None:
    """The first site whose density depends on the latent values of a unit that it is not in.

    Args:
        count: The number of units.
        terms: The sites' densities, given a mask of the units that take other latent values.
    """
    units = torch.arange(count)
    before, again = terms(units < 0), terms(units < 0)
    # A density that changes by itself, on random numbers that are not torch's, can show nothing.
    before = {n: t for n, t in before.items() if n in again and same(t.values, again[n].values)}
    # Any two units differ in some bit, so each is changed at least once while the other is kept.
    for bit, side in product(range(max(1, (count - 1).bit_length())), (0, 1)):
        changed = (units >> bit) % 2 == side
        for name, now in terms(changed).items():
            if name not in before:
                continue
            was, values = before[name].values, now.values
            if now.units is not None:
                kept = ~changed.to(now.units.device)[now.units]
                was, values = (e.expand(*e.shape[:-1], len(kept))[..., kept] for e in (was, values))
            if not same(was, values):
                return name
    return None
