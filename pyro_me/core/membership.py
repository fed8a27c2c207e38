"""Which unit each row belongs to, for rows in any order and units of any size."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Membership:
    """Row i belongs to the unit `index[i]`, of `count`. Nothing is padded to the largest unit.

    Example:
        >>> Membership.of(torch.tensor([7, 3, 7])).sum(torch.tensor([1.0, 2.0, 4.0]))
        tensor([2., 5.])
    """

    index: Tensor
    count: int

    @classmethod
    def of(cls, codes: Tensor) -> "Membership":
        """With a unit for each code that occurs, in the codes' order."""
        distinct, index = codes.unique(return_inverse=True)
        return cls(index, len(distinct))

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        return self.index.cpu().numpy().__array__(*args, **kwargs)

    @cached_property
    def sizes(self) -> Tensor:
        """The number of rows in each unit."""
        return self.index.bincount(minlength=self.count)

    @cached_property
    def order(self) -> Tensor:
        """The positions of the rows, unit by unit."""
        return self.index.argsort(stable=True)

    @cached_property
    def _starts(self) -> Tensor:
        return self.sizes.cumsum(0) - self.sizes

    @cached_property
    def first(self) -> Tensor:
        """The position of each unit's first row."""
        return self.order[self._starts]

    def sum(self, values: Tensor, dim: int = -1) -> Tensor:
        """Each unit's total, along an axis of rows."""
        values = values.movedim(dim, -1)
        zeros = values.new_zeros(*values.shape[:-1], self.count)
        return zeros.scatter_add(-1, self.index.expand(values.shape), values).movedim(-1, dim)

    def mean(self, values: Tensor, dim: int = -1) -> Tensor:
        """Each unit's mean, likewise."""
        return (self.sum(values.movedim(dim, -1)) / self.sizes).movedim(-1, dim)

    def least(self, values: Tensor) -> Tensor:
        """Each unit's least of `(rows,)` values."""
        zeros = values.new_zeros(self.count)
        return zeros.scatter_reduce(0, self.index, values, "amin", include_self=False)

    def spread(self, values: Tensor) -> Tensor:
        """From `(..., units)` to `(..., rows)`."""
        return values.gather(-1, self.index.expand(*values.shape[:-1], -1))

    def take(self, units: Tensor) -> tuple[Tensor, "Membership"]:
        """The positions of these units' rows, and their membership. A repeat is a further unit."""
        units = units.to(self.index.device)
        own = Membership(torch.repeat_interleave(self.sizes[units]), len(units))
        within = torch.arange(len(own.index), device=units.device) - own._starts[own.index]
        return self.order[self._starts[units][own.index] + within], own

    def split(self, units: Tensor, rows: int) -> list[Tensor]:
        """These units in runs of about so many rows, or of one unit that has more."""
        ends = self.sizes.to(units.device)[units].cumsum(0)
        runs = -(-int(ends[-1]) // rows)
        lengths = ((ends - 1) * runs // ends[-1]).unique_consecutive(return_counts=True)[1]
        return list(units.split(lengths.tolist()))
