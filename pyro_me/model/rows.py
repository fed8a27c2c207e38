"""The data that the standard model takes."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from pyro_me.core.membership import Membership
from pyro_me.core.systematic import systematic
from pyro_me.errors.base import ErrorLaw


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows in standard units. Those of a subject repeat its reading, error and context.

    Attributes:
        w: The measurements, `(rows, d)`.
        y: The response, `(rows,)`.
        z: The exact covariates, `(rows, q)`; q may be 0.
        error: The law of w given x, conformed and floored.
        known: What the likelihood needs besides, such as `y_sd`, each `(rows,)`.
        subjects: Which true value each row has; None if each has its own.
        groups: Which random intercept it has, if any.
        context: What the law of x is given in place of z, `(rows, columns)`, if there are either.
        z_absent: The mask of the gaps in z, which hold its mean; or None.
        weights: Their sampling weights, `(rows,)`, or None.
        clusters: With those, the number of each row's sampling unit, if that is not its own.
    """

    w: Tensor
    y: Tensor
    z: Tensor
    error: ErrorLaw
    known: dict[str, Tensor] = field(default_factory=dict)
    subjects: Membership | None = None
    groups: Membership | None = None
    context: Tensor | None = None
    z_absent: Tensor | None = None
    weights: Tensor | None = None
    clusters: Tensor | None = None

    def __len__(self) -> int:
        return len(self.w)

    def _lone(self, index: Tensor | slice) -> "Rows":
        known = {name: value[index] for name, value in self.known.items()}
        names = "context", "z_absent", "weights", "clusters"
        more = {name: v[index] for name in names if (v := getattr(self, name)) is not None}
        columns = self.w[index], self.y[index], self.z[index]
        return Rows(*columns, self.error[index], known, **more)

    def __getitem__(self, index: Tensor | slice) -> "Rows":
        if not self.units:
            return self._lone(index)
        subjects, groups = (
            e and Membership.of(e.index[index]) for e in (self.subjects, self.groups)
        )
        return replace(self._lone(index), subjects=subjects, groups=groups)

    @property
    def units(self) -> Membership | None:
        """The independent unit of each row; None if that is the row itself."""
        return self.groups or self.subjects

    @property
    def shares_groups(self) -> bool:
        """Whether some group holds several true values."""
        values = self.subjects.count if self.subjects else len(self)
        return self.groups is not None and self.groups.count < values

    def of_units(self, index: Tensor) -> "Rows":
        """The rows of these units, unit by unit. A repeat is a further unit."""
        if not self.units:
            return self[index]
        rows, own = self.units.take(index)
        if not (self.subjects and self.groups):
            subjects, groups = self.subjects and own, self.groups and own
            return replace(self._lone(rows), subjects=subjects, groups=groups)
        subjects = Membership.of(own.index * self.subjects.count + self.subjects.index[rows])
        return replace(self._lone(rows), subjects=subjects, groups=own)

    def chunks(self, size: int) -> Iterator["Rows"]:
        """Pieces of about `size` rows, which hold whole units. See `in_order`."""
        if self.units:
            return map(self.of_units, self.units.split(torch.arange(self.units.count), size))
        return (self[start : start + size] for start in range(0, len(self), size))

    def in_order(self, values: Tensor) -> Tensor:
        """`(rows, ...)` values of the joined `chunks`, in the order of the rows."""
        return values[self.units.order.argsort()] if self.units else values

    def sample(self, size: int) -> "Rows":
        """`size` random rows, or all of them if there are no more."""
        if len(self) <= size:
            return self
        if len(self) > 20 * size:  # repeats are rare then, and cheaper than a permutation
            return self[torch.randint(len(self), (size,))]
        return self[torch.randperm(len(self))[:size]]

    def representative(self, size: int) -> "Rows":
        """`sample`; or with weights, `size` rows that are taken in proportion to those."""
        return self.sample(size) if self.weights is None else self[systematic(self.weights, size)]

    def measured(self) -> "Rows":
        """A row for each true value, whose z is what the law of x is given."""
        own = self._lone(self.subjects.first) if self.subjects else self
        return own if own.context is None else replace(own, z=own.context, context=None)

    def sampling_units(self) -> Membership | None:
        """With weights, that of each independent unit."""
        if self.weights is None:
            return None
        own = (
            torch.arange(len(self), device=self.w.device)
            if self.clusters is None
            else self.clusters
        )
        return Membership.of(own[self.subjects.first if self.subjects else slice(None)])

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of the model and the guide."""
        z = self.z if self.z_absent is None else self.z.masked_fill(self.z_absent, torch.nan)
        given = {"w": self.w, "y": self.y, "z": z, "error": self.error, **self.known}
        if self.weights is not None:
            given["weights"] = self.weights[self.subjects.first if self.subjects else slice(None)]
        if not self.units:
            return given
        own, design = self.measured(), {"subjects": self.subjects, "groups": self.groups}
        given |= {"w": own.w, "error": own.error, "context": own.z}
        return given | {name: members for name, members in design.items() if members}

    def arguments_of(self, units: Tensor) -> dict[str, Any]:
        """Those for some units."""
        return self.of_units(units).arguments()
