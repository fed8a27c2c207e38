"""Whether the data themselves decided which rows were read, validated or read again.

A fit allows that. But the rows that have a reading are then no fair sample of what the model gives.
"""

import torch
from torch import Tensor

from pyro_me.checks.moments import polynomials
from pyro_me.checks.residuals import Response
from pyro_me.core.membership import Membership

_BEYOND = 3.0  # sds


def designs(sd: Tensor, studied: bool) -> list[Tensor]:
    """The ways in which the rows differ in how they were read, from errors like a `Response`'s."""
    columns = [*sd.isnan().double().T, *(sd.T if studied else ())]
    return [each for column in columns for each in polynomials(column, 1).T]


def goes_with(design: Tensor, values: Tensor, units: Membership) -> bool:
    """Whether any of the `(rows, columns)` values is correlated with it beyond chance."""
    each = units.sum((values - values.nanmean(0)).nan_to_num() * design[:, None], 0)
    return bool((each.sum(0).abs() > _BEYOND * each.norm(dim=0)).any())


def depends_on_response(
    real: Response, exact: list[Tensor], studied: bool, gaps: Tensor | None = None
) -> bool:
    """That shows both in y and in its residuals. A misfit alone shows only in the residuals."""
    of_z = [] if gaps is None else designs(torch.where(gaps[real.rows], torch.nan, 0.0), False)
    for design in (*designs(real.sd, studied), *of_z):
        z, y = torch.stack([design**0, *exact], 1), real.y.nan_to_num()
        design, units = design - z @ (torch.linalg.pinv(z) @ design), Membership.of(real.units)
        ranks = polynomials(torch.searchsorted(y.sort().values, y).double(), 2)
        seen = torch.column_stack([ranks, real.residuals.width > 1e-9])
        if all(goes_with(design, each, units) for each in (seen, real.residuals.scores()[:, :2])):
            return True
    return False
