"""Checks of the readings: that the law of x reproduces them, and that rows do not share them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from pyro_me.checks import moments, residuals, selection
from pyro_me.checks.finding import Check, Findings
from pyro_me.checks.moments import KURTOSIS, LOCATION, SCALE, SKEWNESS, Reference, polynomials
from pyro_me.checks.residuals import Residuals, Response
from pyro_me.checks.terms import MomentCondition, Setting, arguments, checks_of
from pyro_me.core.membership import Membership
from pyro_me.guides.wide import WIDE
from pyro_me.marginal.chunk import Chunk
from pyro_me.marginal.target import Target

AT_ONCE = 2**16  # readings
DRAWS, ROWS = 31, 5000  # simulated readings, among which a real one is ranked; and the most rows
# Harmless sizes. The effect is less sensitive to the law of x than to that of y.
_SHAPES = {
    "mean": (LOCATION, 0.1),
    "variance": (SCALE, 0.1),
    "skewness": (SKEWNESS, 0.15),
    "kurtosis": (KURTOSIS, 0.2),
}
_MEAN, _TREND = 0.1, 0.15
_CORRELATION, _SMOOTH = 0.03, 6  # harmless, between rows with one reading; a polynomial's degree


def _ranked(chunk: Chunk, name: str) -> Tensor:
    """How many of `DRAWS` readings from the model lie below each real one, with ties at random."""
    sites = chunk.run({}, {}, DRAWS).sites
    reading = next(
        n
        for n, site in chunk.sites.items()
        if site["infer"].get("measures") == name
        and site["fn"].shape() == chunk.sites[name]["fn"].shape()
    )
    w = chunk.sites[reading]["value"].reshape(chunk.sites[name]["infer"]["measurement"].w.shape)
    drawn = torch.cat([s[reading]["fn"].sample().reshape(-1, *w.shape) for s in sites])
    below, tied = drawn < w, drawn == w
    if (side := chunk.sites[name]["infer"]["measurement"].law.limits) is not None:
        # A limit is tied with all that lie beyond it.
        below, tied = below & (side >= 0), tied | (side * (drawn - w) > 0)
    return below.sum(0) + (torch.rand_like(w) * (1 + tied.sum(0))).floor()


def _ranks(chunk: Chunk) -> tuple[Tensor, Tensor, Tensor]:
    """Each true value's first row, its readings' ranks or NaN, and their errors."""
    columns, errors = [], []
    for name, seen in residuals.measurements(chunk).items():
        law, none = seen.law, torch.full_like(seen.w, torch.nan)
        # A mean of replicates with limits among them is no reading that the model gives.
        plain = not (law.berkson or law.binary) and law.complete.limits is None
        ranks = _ranked(chunk, name) if plain else none
        # With no error at all, the law of x has no bearing on the answer.
        ranks = ranks if law.exact is None else ranks.where(~law.exact.all(0), none)
        columns.append(ranks if law.gaps is None else ranks.where(~law.gaps, none))
        sd = law.complete.constant().sd(seen.w)  # one that follows the reading is no design
        sd = sd if law.complete.exact is None else sd * ~law.complete.exact
        errors.append(sd if law.gaps is None else sd.where(~law.gaps, none))
    rows, members = residuals.positions_of(chunk)[0], next(iter(chunk.nested.values()), None)
    ranks, sd = (torch.cat(each, 1).double().cpu() for each in (columns, errors))
    return rows[members.first.cpu()] if members else rows, ranks, sd


def _terms(
    name: str, exact: dict[str, Tensor], ones: Tensor, setting: Setting
) -> Iterator[MomentCondition]:
    check, cost = f"law of {name}", "The correction rests on that law, so it may be biased."
    for shape, (order, tolerance) in _SHAPES.items():
        found = (
            f"The law of x and the error do not reproduce the {shape} of the readings of {name}."
        )
        yield MomentCondition(
            check, shape, order, ones, tolerance, f"{found} {cost} {setting.remedy('law')}"
        )
    for column, values in exact.items():
        found = f"{name} depends on {column} in a way that the law of x leaves out."
        line, *square = each if len(each := polynomials(values, 2).T) else (None,)
        if line is None:
            continue
        mean, bend, spread = (
            f"{found} {cost} {setting.remedy(fault, name, column)}"
            for fault in ("law", "law's bend", "law's spread")
        )
        yield MomentCondition(check, f"mean by {column}", LOCATION, line, _MEAN, mean)
        yield MomentCondition(check, f"variance by {column}", SCALE, line, _TREND, spread)
        for weight in square:
            yield MomentCondition(check, f"mean by {column}²", LOCATION, weight, _MEAN, bend)


def law_of_x(target: Target, index: Tensor, setting: Setting, studied: bool) -> Findings:
    """Compare each column's readings with those that the law of x and the error give."""
    program, size = target.program, max(1, min(ROWS, AT_ONCE // len(setting.columns)))
    pieces = program.pieces(index[torch.randperm(len(index))[: program.worth(ROWS)]], size)
    rows, ranks, sd = map(torch.cat, zip(*map(_ranks, target.chunks(pieces)), strict=True))
    first = Membership.of(rows).first
    rows, ranks, found = rows[first], ranks[first], []
    units = program.ragged.members.index.cpu()[rows] if program.ragged else rows
    centred, sd = ranks - DRAWS / 2, sd[first]
    powers, clusters = torch.cat([centred, centred**2], 1), Membership.of(units)
    designs = selection.designs(sd, studied or bool((sd == 0).any()))
    if any(selection.goes_with(design, powers, clusters) for design in designs):
        cause = (
            "the readings themselves helped decide which rows have a gap or were measured again. "
            "The fit allows that, but the rest are then no fair sample"
        )
        return Findings.without("law of x", cause)
    for name, column in zip(setting.columns, ranks.T, strict=True):
        if (seen := ~column.isnan()).sum() < 5:
            continue
        below, width = column[seen] / (DRAWS + 1), 1 / (DRAWS + 1)
        observed = Residuals(below, 1 - width - below).scores()
        terms = list(_terms(name, setting.exact_of(rows[seen]), torch.ones_like(below), setting))
        orders, weights = arguments(terms)
        reference = Reference.of_independent(len(below), width)
        tested = moments.test(observed, reference, orders, weights)
        # True values in one unit may be alike, which makes their total vary more.
        each = observed[:, orders] * weights
        each = each - each.mean(0)
        together = Membership.of(units[seen]).sum(each, 0).square().sum(0) / each.square().sum(0)
        found += checks_of(terms, tested._replace(z=tested.z / together.clamp(min=1).sqrt()))
    return Findings.of(_worst(found) if len(setting.columns) > WIDE else found)


def _worst(checks: list[Check]) -> list[Check]:
    """One check for many columns, with Bonferroni's allowance for their number."""
    checks = [replace(each, p=min(1.0, len(checks) * each.p)) for each in checks]
    if not checks:
        return []
    worst, others = (
        max(checks, key=lambda c: (c.failed, c.score)),
        sum(c.failed for c in checks) - 1,
    )
    more = f" So it is with {others} other column{'s' * (others > 1)}." * (others > 0)
    return [replace(worst, text=worst.text.replace(". ", f".{more} ", 1))]


def repeated_readings(real: Response, setting: Setting) -> list[Check]:
    """Whether rows with the same reading have alike residuals, by an analysis of variance.

    Rounding leaves them independent, and a shared true value does not. A smooth trend is taken out
    first, so that a missed bend is not mistaken for this.
    """
    from scipy.special import fdtrc

    noisy = (real.sd > 0).any(0)
    kept = (real.sd[:, noisy] > 0).all(1)
    if not noisy.any() or kept.sum() < 10:
        return []
    w, r = real.w[kept][:, noisy], real.residuals.scores()[kept, LOCATION]
    codes = torch.zeros(len(w), dtype=torch.long)
    for column in w.T:
        codes = Membership.of(codes * len(w) + Membership.of(column).index).index
    same = Membership(codes, int(codes.max()) + 1)
    if len(r) - same.count < 5:
        return []
    degree = min(_SMOOTH, same.count // (4 * w.shape[1]) + 1)
    smooth = torch.cat([r[:, None] ** 0, *(polynomials(column, degree) for column in w.T)], 1)
    r = r - smooth @ (torch.linalg.pinv(smooth) @ r)
    # Only rows with a twin take part: the others could differ in their noise alone.
    twinned = same.sizes[codes] > 1
    r, same = r[twinned], Membership.of(codes[twinned])
    between = same.count - smooth.shape[1] * float(twinned.double().mean())
    within, left = len(r) - same.count, float((r - same.mean(r)[same.index]).square().sum())
    if between < 3 or not left > 0:
        return []
    ratio = (float(r.square().sum()) - left) / between / (left / within)
    correlation = (ratio - 1) / (ratio - 1 + len(r) / same.count)
    deviance = (between + within) * math.log((between * ratio + within) / (between + within))
    score = math.sqrt(max(deviance - between * math.log(max(ratio, 1e-12)), 0))
    names = ", ".join(n for n, used in zip(setting.columns, noisy, strict=True) if used)
    text = (
        f"{len(r):,} rows hold only {same.count:,} distinct readings of {names}, and rows with the "
        f"same reading have alike {setting.y}, as if they belonged to one subject. The fit takes "
        f"them for independent, so its intervals are too narrow. {setting.remedy('repeated')}"
    )
    p = float(fdtrc(between, within, ratio))
    return [Check("repeated readings", "correlation", correlation, _CORRELATION, p, score, text)]
