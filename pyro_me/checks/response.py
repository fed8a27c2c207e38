"""The moments of a response's residuals that are tested, and what each one's failure means."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import torch
from torch import Tensor

from pyro_me.checks import moments
from pyro_me.checks.finding import EXCESS_SCATTER, Check
from pyro_me.checks.moments import KURTOSIS, LOCATION, SCALE, SKEWNESS, Reference, polynomials
from pyro_me.checks.residuals import Response
from pyro_me.checks.terms import MomentCondition, Setting, arguments, checks_of
from pyro_me.core.membership import Membership

# Harmless sizes: a mean that is off by 5% of the noise's sd; a variance that is off by a tenth, or
# changes by a seventh in one sd of x; a skewness of 0.4; and the tails of a t on 9 degrees.
MEAN, VARIANCE, TREND, SKEW, TAILS = 0.05, 0.07, 0.1, 0.15, 0.15
_FREE = 0.1  # a share of the variance's moment; with less left, the model has learned its spread
_LEAST_VARIANCE = 0.5  # of residuals; less is a fault of its own, and must not magnify others
_BIAS = "The fit can mistake that for the work of the error in x, which biases the effect."


def _unit(weight: Tensor) -> Tensor:
    return weight / weight.square().mean().sqrt()


def _dispersion(real: Response, kind: str, setting: Setting) -> Iterator[MomentCondition]:
    y, remedy = setting.y, setting.remedy
    more = (
        f"{y} is more scattered than its likelihood allows. The fit puts the excess down to the "
        f"error in x, so the effect may be too steep and its interval too narrow. {remedy('more')}"
    )
    less = (
        f"{y} is less scattered than its likelihood and the stated errors imply, so the data "
        f"contradict those, and the effect may be biased. {remedy('less')}"
    )
    yield MomentCondition(
        "dispersion", "variance", SCALE, torch.ones_like(real.below), VARIANCE, more, less
    )
    if kind == "count" and real.centre.std() > 0:
        size = _unit(real.centre.clamp(max=3 * real.centre.mean()))
        yield MomentCondition(
            "dispersion", "variance of large counts", SCALE, size, VARIANCE, more, less
        )


def _noise(real: Response, kind: str, setting: Setting) -> Iterator[MomentCondition]:
    along = dict(zip(setting.columns, real.x.T, strict=True))
    if kind == "real" and (setting.exact or len(along) != 1):
        along["the fitted value"] = real.centre
    for name, values in along.items():
        found = f"The noise in {setting.y} changes with {name}, unlike the model's. {_BIAS}"
        if kind == "time":
            found = f"The hazards are not proportional: the effect of {name} changes with time."
        text = f"{found} {setting.remedy('noise', name)}"
        for k, weight in enumerate(polynomials(values, 2).T, 1):
            yield MomentCondition(
                "noise", f"variance by {name}{'²' * (k > 1)}", SCALE, weight, TREND, text
            )


def _shape(real: Response, kind: str, setting: Setting) -> Iterator[MomentCondition]:
    y, ones, remedy = setting.y, torch.ones_like(real.below), setting.remedy
    if kind == "real":
        skewed = f"The noise in {y} is skewed, unlike the model's. {_BIAS} {remedy('skewed')}"
        heavy = f"The noise in {y} has heavier tails than the model's. {_BIAS} {remedy('heavy')}"
        light = f"The noise in {y} has lighter tails than the model's. {_BIAS} {remedy('light')}"
    else:
        law = "baseline hazard" if kind == "time" else "likelihood"
        skewed = heavy = light = (
            f"The distribution of {y} has another shape than its {law} gives it. {_BIAS} "
            + remedy("shape")
        )
    yield MomentCondition("tails", "skewness", SKEWNESS, ones, SKEW, skewed)
    yield MomentCondition("tails", "kurtosis", KURTOSIS, ones, TAILS, heavy, light)


def _bend(real: Response, setting: Setting) -> Iterator[MomentCondition]:
    for name, values in zip(setting.columns, real.x.T, strict=True):
        if setting.allows(name):
            continue
        text = (
            f"The fitted form misses a bend: {setting.y} departs from it along {name}, so its "
            f"parameters may mislead. {setting.remedy('bend', name)}"
        )
        for power, weight in zip("²³⁴", polynomials(values, 4).T[1:], strict=False):
            yield MomentCondition("bend", name + power, LOCATION, weight, MEAN, text)


def _omitted(real: Response, setting: Setting) -> Iterator[MomentCondition]:
    """The squares of the exact covariates, and the products of a true value with another column."""
    x = {n: polynomials(v, 1) for n, v in zip(setting.columns, real.x.T, strict=True)}
    exact = setting.exact_of(real.rows)
    z = {name: polynomials(exact[name], 2) for name in exact if name in setting.additive}
    x, z = ({n: each for n, each in group.items() if each.shape[1]} for group in (x, z))

    def term(name: str, weight: Tensor, found: str, remedy: str) -> MomentCondition:
        return MomentCondition(
            "omitted term", name, LOCATION, _unit(weight), MEAN, f"{found} {remedy}"
        )

    for name in (
        name for name, each in z.items() if each.shape[1] > 1 and not setting.allows(name)
    ):
        found = (
            f"The effect of {name} is not linear, and what it leaves can bias the other effects."
        )
        yield term(f"{name}²", z[name][:, 1], found, setting.remedy("square", z=name))
    pairs = [(a, b, x[a][:, 0] * z[b][:, 0], "by") for a in x for b in z]
    if setting.rigid:
        pairs += [(a, b, x[a][:, 0] * x[b][:, 0], "product") for a, b in combinations(x, 2)]
    for a, b, product, fault in pairs:
        found = f"The effect of {a} differs with {b}, which the model leaves out."
        if (product := product - product.mean()).any() and not setting.allows(a, b):
            yield term(
                f"{a}:{b}", product, found, setting.remedy(fault, a, setting.additive.get(b, b))
            )


def _bars(real: Response, kind: str, setting: Setting) -> Iterator[MomentCondition]:
    """If the errors are misstated, rows with large ones give another answer than the rest."""
    for name, x, sd in zip(setting.columns, real.x.T, real.sd.T, strict=True):
        if not (sd > 0).any():
            continue
        variance = sd.square()
        size = polynomials(variance / (variance + variance[sd > 0].median()), 1)
        if not (size.shape[1] and (along := polynomials(x, 1)).shape[1]):
            continue
        text = (
            f"Rows with large errors in {name} disagree with the more precise ones, so the data "
            f"contradict the stated errors, and the effect may be biased. {setting.remedy('bars')}"
        )
        slope = _unit(size[:, 0] * along[:, 0])
        yield MomentCondition(
            "error bars", f"slope by error of {name}", LOCATION, slope, MEAN, text
        )
        if kind == "real":
            yield MomentCondition(
                "error bars", f"variance by error of {name}", SCALE, size[:, 0], TREND, text
            )


def _evened(real: Response, reference: Reference) -> tuple[Tensor, Reference]:
    """Both sets of scores, with a very large unit's weighing less, so that it decides no test."""
    units = Membership.of(real.units)
    share = _unit((2 * units.sizes.median() / units.sizes).clamp(max=1)[units.index])[:, None]
    simulated = reference.scores * share[reference.rows]
    return real.residuals.scores() * share, reference._replace(scores=simulated)


def _studentised(z: Tensor, variance: float, freedom: int) -> Tensor:
    """The normal score of Student's t, for a z whose own departure is in the residual variance."""
    share = (z.square() / (variance * freedom)).clamp(max=1 - 1e-12)
    return z.sign() * (-(freedom - 1.5) * (-share).log1p()).sqrt()  # Wallace's approximation


def _spread(
    real: Response, kind: str, setting: Setting, reference: Reference, shrunk: bool
) -> list[Check]:
    """Against a learned spread only too little scatter can show, with the spread at its least."""
    terms, (observed, reference) = list(_dispersion(real, kind, setting)), _evened(real, reference)
    tested = moments.test(observed, reference, *arguments(terms))
    free = bool(tested.left[0] < _FREE) if setting.free_scale is None else setting.free_scale
    if free and shrunk:
        return []
    if free:
        tested = moments.test(observed, reference, *arguments(terms), estimated=False)
    z = tested.z.clamp(0 if shrunk else -math.inf, 0 if free else math.inf)
    found = checks_of(terms, tested._replace(z=z))
    return [replace(each, explains=EXCESS_SCATTER) if each.size > 0 else each for each in found]


def response_checks(
    real: Response, kind: str, setting: Setting, reference: Reference, shrunk: bool
) -> list[Check]:
    """Those that apply to this kind of response.

    `shrunk` says that the model has so many unknowns that its residuals are too small anyway.
    """
    terms = [*_omitted(real, setting), *_bars(real, kind, setting)]
    terms += _bend(real, setting) if setting.rigid else ()
    if kind == "real":  # a change in the mean shows most in the precise rows
        precision = 1 / real.scale.clamp(min=real.scale.median() / 3)
        terms = [
            term._replace(weight=_unit(term.weight * precision)) if term.order == LOCATION else term
            for term in terms
        ]
    if kind != "binary":
        terms += [*_noise(real, kind, setting), *_shape(real, kind, setting)]
    found = _spread(real, kind, setting, reference, shrunk) if kind in ("real", "count") else []
    if not terms:
        return found
    (observed, reference), (orders, weights) = _evened(real, reference), arguments(terms)
    besides = (LOCATION,) if kind == "binary" else (LOCATION, SCALE)
    tested = moments.test(observed, reference, orders, weights, besides)
    freedom = len(real) - len(setting.columns) - len(setting.exact) - 1
    plain = reference.units.count == len(reference.rows) and (real.residuals.width < 1e-9).all()
    if plain and freedom > 2:
        variance = float(observed[:, LOCATION].square().sum()) / freedom
        exact = _studentised(tested.z, max(variance, _LEAST_VARIANCE), freedom)
        tested = tested._replace(z=exact.where(torch.tensor(orders) == LOCATION, tested.z))
    return found + checks_of(terms, tested)
