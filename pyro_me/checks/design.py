"""Checks of how the data were gathered: replicates, limits and matching. Each has one cause."""

import math

import numpy as np
import torch

from pyro_me.checks.finding import MISFITS, Check
from pyro_me.data import Table
from pyro_me.errors import MultivariateNormal, Normal
from pyro_me.errors.base import ErrorLaw

_FEWEST_ROWS = 30  # with replicates
_UNEVEN = 0.1  # of the error's variance, over one sd of a column, that is harmless
_PILE, _NEIGHBOURS, _TALLER = 0.02, 3, 3.0  # a share of the rows; and times its neighbours' height
_MATCHED = 0.95  # of the groups


def _trend(excess: np.ndarray, along: np.ndarray) -> tuple[float, float]:
    """The slope of relative variances on a standardised column, and its normal score."""
    along, excess = (along - along.mean()) / along.std(), excess - excess.mean()
    # Squares are so skewed that a few rows' own spread is often far too small.
    variance = max(np.square(along * excess).sum(), np.square(excess).sum())
    return float(along @ excess / len(along)), float(along @ excess / variance**0.5)


def replicates(table: Table, law: ErrorLaw) -> list[Check]:
    """Whether the spread within rows differs with a column of z or with x, unlike their law's."""
    if (found := law.scatter(torch.from_numpy(table.w))) is None:
        return []
    rows = table.subjects.first if table.subjects else np.arange(len(table.y))
    owners = [term.name for term in table.schema.terms for _ in term.names]
    tests = list[tuple[float, float, str, str]]()
    for j, name in enumerate(table.schema.w_names):
        seen, expected = (each[rows, j].numpy() for each in found)
        if (taken := ~np.isnan(seen) & (expected != 0)).sum() < _FEWEST_ROWS:
            continue
        excess = (seen - expected)[taken] / expected[taken].mean()
        for owner, column in zip(owners, table.z[rows][taken].T, strict=True):
            text = (
                f"The replicates of {name} are further apart at some values of {owner} than at "
                "others, but the error is the same for all. That feigns an interaction with "
                f"{owner}, and biases the effects. Pass by= to from_replicates, with each row's "
                f"{owner}, or with a few classes of it."
            )
            tests += (
                [(*_trend(excess, column), f"{name} by {owner}", text)] if np.ptp(column) else []
            )
        # Where only some rows were read again, their first readings may have chosen them.
        if taken.all() and not np.ptp(expected):
            text = (
                f"The spread of the replicates of {name} changes with their mean, but the error is "
                "taken to be normal and of one size, which biases the effect. Pass varying=True to "
                "from_replicates."
            )
            ranks = table.w[rows, j].argsort().argsort().astype(float)
            tests.append((*_trend(excess, ranks), f"{name} by its mean", text))
    if not tests:
        return []
    size, z, term, text = max(tests, key=lambda test: abs(test[1]))
    p = min(1.0, len(tests) * math.erfc(abs(z) / 2**0.5))
    return [
        Check("replicates", term, size, _UNEVEN, p, abs(z), text, specific=True, explains=MISFITS)
    ]


def _pile(values: np.ndarray) -> tuple[int, float]:
    """How many readings equal the least, and the chance of that were they merely rounded."""
    from scipy.special import bdtrc

    counts = np.unique(values, return_counts=True)[1]
    if len(counts) < 4 * _NEIGHBOURS:  # set values, or a score
        return 0, 1.0
    pile, beside = int(counts[0]), int(counts[1 : 1 + _NEIGHBOURS].max())
    return pile, float(bdtrc(pile - 1, pile + beside, _TALLER / (1 + _TALLER)))


def _cliff(values: np.ndarray, sd: float) -> tuple[int, float]:
    """How many readings lie just above the least, and the chance of that under a normal error.

    However sharp the edge of x, the readings thin out no faster than the error's own tail.
    """
    from scipy.special import ndtri

    distinct = np.unique(values)
    near, hazard = int((distinct < distinct[0] + sd / 4).sum()), 1 - ndtri(1 / len(values))
    return near, (1 - math.exp(-hazard / 4)) ** (near - 1)


def limits(table: Table, law: ErrorLaw) -> list[Check]:
    """Whether a column's readings pile up at one end, or stop dead there beside gaps."""
    w, whole, tests = torch.from_numpy(table.w), law.complete, []
    sd = whole.sd(w).numpy()
    read = (sd > 0) & (True if law.absent is None else ~law.absent.numpy())
    read &= True if law.limits is None else (law.limits == 0).numpy()
    read &= np.isin(np.arange(len(sd)), table.subjects.first)[:, None] if table.subjects else True
    for j, name in enumerate(table.schema.w_names):
        own = whole.of_columns([j])
        if own.berkson or j in law.binary or (size := read[:, j].sum()) < 10:
            continue
        remedy = "pass w_censored to from_replicates" if hasattr(own, "dof") else "pass w_censored"
        has_gaps = law.gaps is not None and bool(law.gaps[:, j].any())
        for sign, end, side in (1, "lowest", "left"), (-1, "highest", "right"):
            values = sign * table.w[read[:, j], j]
            at, (count, p) = f"{sign * values.min():.4g}", _pile(values)
            text = (
                f"{count:,} readings of {name} have its {end} value, {at}, as if they were beyond "
                "a limit of the instrument. Taken as they stand, they bias the effect. If so, give "
                f'the limit itself as their value, and {remedy}, with "{side}" in those rows.'
            )
            tests.append((p, count / size, f"{end} {name}", text))
            if has_gaps and isinstance(own, Normal | MultivariateNormal):
                count, p = _cliff(values, float(np.quantile(sd[read[:, j], j], 0.1)))
                text = (
                    f"The readings of {name} stop at {at} more sharply than its error allows, as "
                    'if the missing ones were beyond a limit there. missing="model" then biases '
                    f'the effect. Give the limit as their value, and {remedy}, with "{side}" in '
                    "those rows."
                )
                tests.append((p, count / size, f"edge of {name}", text))
    if not tests:
        return []
    p, share, term, text = min(tests)
    p, score = min(1.0, len(tests) * p), math.sqrt(-2 * math.log(max(p, 1e-300)))
    return [Check("limit", term, share, _PILE, p, score, text, specific=True, explains=MISFITS)]


def matched_sets(table: Table) -> list[Check]:
    """Whether nearly every group has the same number of cases, beside some controls."""
    from scipy.special import bdtr, bdtrc

    if not (groups := table.groups or table.clusters) or table.schema.labels is None:
        return []
    sizes, cases = np.bincount(groups.codes), np.bincount(groups.codes, table.y).astype(int)
    usual = max(1, int(np.bincount(cases).argmax()))
    matched = (cases == usual) & (cases < sizes)
    # Whatever the risk in a group, it gives that number no more often than this.
    risk, size = np.minimum(usual / sizes, 1), np.maximum(sizes, usual + 1)
    chance = np.where(sizes > usual, bdtr(usual, size, risk) - bdtr(usual - 1, size, risk), 0)
    p = float(bdtrc(matched.sum() - 1, len(sizes), chance.mean()))
    text = (
        f"{matched.sum():,} of the {len(sizes):,} groups hold exactly {usual} "
        f"case{'s' * (usual > 1)}, as matched sets do. groups does not condition on that, so the "
        "odds ratios are drawn towards 1. Use the conditional likelihood: the manual's page on "
        "study designs has it, under Matched sets, as a model for me.train."
    )
    share, score = float(matched.mean()), math.sqrt(-2 * math.log(max(p, 1e-300)))
    explains = (*MISFITS, "prior")
    return [
        Check(
            "matching", "cases", share, _MATCHED, p, score, text, specific=True, explains=explains
        )
    ]
