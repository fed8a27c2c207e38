"""What the law of x is given, where rows belong to subjects or groups.

A subject's x is given its mean z. x is often alike within a group, and a random intercept makes
the slope rest on differences within groups, which are less reliable than w is overall. So x is
also given the best linear prediction of its group's mean from the group's other readings.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from pyro_me.core.isolation import without_autocast
from pyro_me.core.membership import Membership
from pyro_me.model.rows import Rows

_LEAST_SHARE, _MOST_SHARE = 0.05, 0.99  # of the readings' variance, between groups
_ROUNDING = 1e-4


def subject_means(z: Tensor, subjects: Membership, entry: Tensor | None) -> Tensor:
    """Each subject's z, on its rows. Later spells at risk would tell how long it had lasted."""
    weights = z.new_ones(len(z))
    if entry is not None:
        weights = (entry == subjects.spread(subjects.least(entry))).to(z)
    return (subjects.sum(z * weights[:, None], 0) / subjects.sum(weights)[:, None])[subjects.index]


def _z_of_subjects(rows: Rows) -> Tensor:
    z = rows.z.double()
    return subject_means(z, rows.subjects, rows.known.get("entry")) if rows.subjects else z


def _with_constant(z: Tensor) -> Tensor:
    return nn.functional.pad(z, (0, 1), value=1.0)


def _readings(rows: Rows) -> tuple[Tensor, Tensor, Tensor, Membership]:
    """For each true value: its reading, where it has one, (z, 1), and its group."""
    first = rows.subjects.first if rows.subjects else slice(None)
    own, absent = rows[first], rows.error[first].absent
    w, z = own.error.center(own.w).double(), _z_of_subjects(rows)[first]
    assert own.groups
    seen = torch.ones_like(w) if absent is None else (~absent).to(w)
    return w, seen, _with_constant(z), own.groups


def _regression(design: Tensor, values: Tensor) -> Tensor:
    return torch.linalg.pinv(design.T @ design, 1e-10, hermitian=True) @ (design.T @ values)


def _share_between(residuals: Tensor, seen: Tensor, groups: Membership) -> Tensor:
    """The intraclass correlation of each column, from the products of pairs within groups."""
    squares, counts = residuals.square().sum(0), groups.sum(seen, 0)
    # Each reading has the same weight, so that one large group does not decide it.
    pairs = groups.sum(residuals, 0).square() - groups.sum(residuals.square(), 0)
    paired = (counts * (counts > 1)).sum(0).clamp(min=1)
    covariance = (pairs / (counts - 1).clamp(min=1)).sum(0) / paired
    return covariance / (squares / seen.sum(0)).clamp(min=1e-300)


@dataclass(frozen=True, eq=False)
class Context:
    """The map from rows in standard units to `(rows, q + p)` columns; p is d or 0.

    Attributes:
        varies: `(q,)`, 0 for a column of z whose mean is the same in every subject, and else 1.
        expected: `(q + 1, q)`, the regression of a subject's z on that of one row and a constant.
        regression: `(q + 1, p)`, of the readings on z and a constant.
        share: `(p,)`, the part of its residual variance that lies between groups.
        scale: `(p,)`, the sd of the predictions of the groups' means.
    """

    varies: Tensor
    expected: Tensor
    regression: Tensor
    share: Tensor
    scale: Tensor

    @classmethod
    def of(cls, rows: Rows) -> "Context":
        """Estimated from the training rows."""
        z = _z_of_subjects(rows)
        varies = ((z - z.mean(0)).square().mean(0).sqrt() > _ROUNDING).to(z)
        expected, none = _regression(_with_constant(rows.z.double()), z * varies), z.new_zeros(0)
        if not rows.shares_groups or rows.error.berkson:
            return cls(varies, expected, z.new_zeros(z.shape[1] + 1, 0), none, none.clone())
        w, seen, design, groups = _readings(rows)
        columns = zip(w.T, seen.T.bool(), strict=True)
        regression = torch.stack([_regression(design[at], v[at]) for v, at in columns], 1)
        share = _share_between((w - design @ regression) * seen, seen, groups)
        found = cls(varies, expected, regression, share, torch.ones_like(share))
        found.scale.copy_(found._of_others(rows).square().mean(0).sqrt().clamp(min=_ROUNDING))
        return found

    def _totals(self, rows: Rows) -> tuple[Tensor, Membership]:
        w, seen, design, groups = _readings(rows)
        return torch.stack([(w - design @ self.regression) * seen, seen]), groups

    def _shrunk(self, total: Tensor, count: Tensor) -> Tensor:
        return total / (count + 1 / self.share.clamp(_LEAST_SHARE, _MOST_SHARE) - 1) / self.scale

    def _of_others(self, rows: Rows) -> Tensor:
        own, groups = self._totals(rows)
        return self._shrunk(*groups.sum(own, 1)[:, groups.index] - own)

    def __call__(self, rows: Rows) -> Tensor:
        """For rows that hold whole groups."""
        z = _z_of_subjects(rows) * self.varies
        if len(self.share):
            others = self._of_others(rows)
            z = torch.cat([z, others[rows.subjects.index] if rows.subjects else others], 1)
        return z.to(rows.z)

    def of_groups(self, rows: Rows) -> Tensor:
        """The last p columns of a further true value in each group, `(groups, p)`."""
        own, groups = self._totals(rows)
        return self._shrunk(*groups.sum(own, 1))

    @without_autocast()
    def of_new(self, z: Tensor) -> Tensor:
        """For rows with this z, each of a new subject in an average group."""
        return nn.functional.pad(_with_constant(z) @ self.expected.to(z), (0, len(self.share)))
