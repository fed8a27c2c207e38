"""Which law of x a table and its error call for, and its density over all the rows."""

from typing import Any

import torch
from torch import Tensor

from pyro_me import priors
from pyro_me.data import Scaling, Table, listed
from pyro_me.data.options import FEW_COLUMNS, MAX_WITH_ANY_ERROR
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.reading import is_normal
from pyro_me.guides.wide import WIDE
from pyro_me.model.rows import Rows
from pyro_me.priors import Fixed, GivenErrorSize, LowRankMixture, Prior
from pyro_me.priors.error_size import tells_of_x
from pyro_me.priors.exposures import WithExposures
from pyro_me.priors.skewed import SkewedMixture
from pyro_me.regression.context import Context

_SIZES = 1024  # error bars, over which a density is averaged
_CLUSTERED = 0.1  # a share of the variance between groups that matters


def telling_columns(table: Table, law: ErrorLaw) -> list[str]:
    """The names of the columns whose error bars are seen to depend on x."""
    if subjects := table.subjects:
        table, law = table.take(subjects.first), law[subjects.first]
    w = torch.from_numpy(table.w)
    if not law.complete.per_row or (sd := law.stated_sd(w)) is None:
        return []
    sd = sd if law.absent is None else sd * ~law.absent
    z = torch.from_numpy(Scaling.of(table.z).forward(table.z))
    columns = zip(table.schema.w_names, law.center(w).T, sd.detach().T, strict=True)
    return [name for name, values, bars in columns if tells_of_x(values, bars, z)]


def choose_prior(prior: Any, table: Table, law: ErrorLaw, network: bool = False) -> Prior | None:
    """The law of x, from the `prior` of `me.fit`, for a `network` or another function."""
    d, default = table.w.shape[1], prior is None or (isinstance(prior, str) and prior == "adaptive")
    if law.berkson:
        if prior is not None:
            raise ValueError("A Berkson error already gives the law of x: leave prior out.")
        return None
    possible = law.absent is None and not (law.binary or law.assigned)
    if isinstance(prior, GivenErrorSize) and not possible:
        raise ValueError(
            "prior=GivenErrorSize() needs a reading with an error bar in every entry of w, and "
            "some are missing or misclassified. Leave prior out."
        )
    if isinstance(prior, GivenErrorSize) and law.stated_sd(torch.from_numpy(table.w)) is None:
        raise ValueError(
            "prior=GivenErrorSize() needs error bars that came with the readings, and this error "
            "is estimated or multiplicative. Leave prior out."
        )
    if default and possible and d <= MAX_WITH_ANY_ERROR and telling_columns(table, law):
        return GivenErrorSize(d)
    if prior is None and d > (FEW_COLUMNS if network else WIDE) and is_normal(law):
        return LowRankMixture(d)

    def resolved(columns: int) -> Prior:
        if default and law.complete.grows:
            return SkewedMixture(columns)
        return priors.resolve("adaptive" if default else prior, columns)

    if not (law.binary or law.assigned):
        return resolved(d)
    if not (others := d - len(law.binary) - len(law.assigned)) and prior is not None:
        raise ValueError(
            "The share of rows exposed is learned, and w has no other column: leave prior out."
        )
    base = resolved(others) if others else None
    dummies = [range(j, j + len(each) - 1) for j, each in law.categories.items() if len(each) > 2]
    return WithExposures(d, law.binary, base, dummies=dummies, assigned=law.assigned)


def ignored_dependence(prior: Prior | None, table: Table, law: ErrorLaw) -> tuple[str, ...]:
    """A warning if the bars depend on x, and this law of x cannot follow them."""
    if isinstance(prior, GivenErrorSize) or not (names := telling_columns(table, law)):
        return ()
    remedy = "Leave prior out, and the law of x follows the bars."
    if law.absent is not None or law.binary or law.assigned:
        remedy = (
            "That cannot be allowed for beside missing or misclassified readings: compare with a "
            "fit that has none."
        )
    if table.w.shape[1] > MAX_WITH_ANY_ERROR:
        remedy = (
            "With so many columns that cannot be allowed for. Transform w so that its bars do not "
            "follow it, as by a root or a logarithm."
        )
    return (
        f"The error bars of {listed(names)} depend on the true value, but the law of x is the "
        f"same for every size of bar, which can bias the effect either way. {remedy}",
    )


def too_few_factors(prior: Prior | None) -> tuple[str, ...]:
    """A warning if a low-rank law of x has left much of the columns' correlation out."""
    if not (isinstance(prior, LowRankMixture) and prior.is_truncated):
        return ()
    return (
        f"The columns of w are correlated in more ways than {prior.rank} factors can hold, so the "
        "error may be corrected too much along some directions of x, and too little along others. "
        f"Pass prior=me.priors.LowRankMixture({prior.dim}, rank={min(4 * prior.rank, prior.dim)}), "
        "at more cost.",
    )


def ignored_clustering(
    prior: Prior | None, table: Table, context: Context | None
) -> tuple[str, ...]:
    """A warning if x is alike within groups, and this law of x cannot follow that."""
    fixed = isinstance(prior.base if isinstance(prior, WithExposures) else prior, Fixed)
    if not (fixed and context and len(context.share) and table.groups):
        return ()
    values, groups = len(table.subjects.labels if table.subjects else table.y), table.count
    chance = 3 * (2 * groups / (values * (values - groups))) ** 0.5  # three standard errors
    shares = zip(table.schema.w_names, context.share.tolist(), strict=True)
    if not (names := [name for name, share in shares if share > max(_CLUSTERED, chance)]):
        return ()
    return (
        f"The true values of {listed(names)} are alike within groups, but the prior gives every "
        "group the same law, so the effect may be too flat. Leave prior out, and the law of x "
        "follows the groups.",
    )


def contexts_over_sizes(rows: Rows, given: Tensor, z: Tensor | None) -> Tensor:
    """What a `GivenErrorSize` is averaged over, `(draws, m or 1, context)`.

    Args:
        rows: The training rows.
        given: What the prior is given for each of them.
        z: `(m, q)` values to hold z at, or None. The log bars then move by their regression on z.
    """
    q = rows.z.shape[1]
    picked = torch.linspace(0, len(rows) - 1, min(len(rows), _SIZES)).round().long()
    some = given[given[:, q].argsort()[picked]]
    if z is None or not q:
        return some[:, None]
    logs = given[:, q:].where(given[:, q:] > 0, torch.nan).log()
    slopes = torch.linalg.pinv(rows.z) @ (logs - logs.nanmean(0)).nan_to_num()
    sizes = some[:, None, q:] * ((z - some[:, None, :q]) @ slopes).exp()
    return torch.cat([z.expand(len(some), -1, -1), sizes], -1)
