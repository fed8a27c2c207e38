"""The checks that need only a trained Pyro model, whoever wrote it."""

from collections.abc import Callable
from dataclasses import replace

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_me.checks import moments, readings, residuals, selection, tails
from pyro_me.checks.finding import Findings
from pyro_me.checks.outliers import outliers
from pyro_me.checks.residuals import Response
from pyro_me.checks.response import response_checks
from pyro_me.checks.terms import Setting
from pyro_me.core.isolation import isolated
from pyro_me.core.tensors import flatten
from pyro_me.data import choose, whole_number
from pyro_me.guides import AutoEncoder
from pyro_me.marginal.chunk import Chunk
from pyro_me.marginal.program import MISMATCHES
from pyro_me.marginal.target import Target
from pyro_me.posterior.responses import dependents
from pyro_me.posterior.solution import Solution

ROWS = 10_000  # the most that are checked; larger tables are sampled
_MOST_COLUMNS = 20  # whose bends, products and noise are looked at
_NO_RESPONSE = "no observed site has one ordered value a row"
_ROWS_EACH = 10  # for each unknown, below which fitting has shrunk the residuals


def first_chunk(target: Target) -> Chunk:
    """The model on a few rows, to read its sites from."""
    program = target.program
    return next(target.chunks(program.pieces(torch.arange(min(program.count, 4)), 64)[:1]))


def responses(target: Target, chunk: Chunk) -> dict[str, str]:
    """The kind of each site that has residuals. A `ValueError` says why the model can have none."""
    if not (isinstance(target.guide, AutoEncoder) and target.is_complete):
        raise ValueError("they need an AutoEncoder guide")
    if any(isinstance(site["fn"], dist.Unit) for site in chunk.sites.values()):
        raise ValueError("a pyro.factor in the rows does not say what data the model would give")
    found = {}
    for name in chunk.response:
        if rest := [each for each in dependents(chunk, name) if each not in chunk.response]:
            raise ValueError(f"the law of {rest[0]!r} depends on the response {name!r}")
        site, longest = chunk.sites[name], name in chunk.nested or not chunk.nested
        if longest and len(site["fn"].shape()) == 1 and (kind := tails.kind_of(site)):
            found[name] = kind
    if any(tails.has_shared_frailty(chunk.sites[name]) for name in found):
        raise ValueError("with groups and delayed entry, who is at risk tells of the intercepts")
    return found


def quantile_residuals(
    target: Target, name: str | None, seed: int, most: int | None = None
) -> tuple[Response, Tensor]:
    """The `Response` of all the rows or of about `most`, and its randomised residuals.

    A masked row's is NaN. `name` may be None if there is only one response.
    """
    with isolated(whole_number("seed", seed)), torch.no_grad(), target.running():
        program, chunk = target.program, first_chunk(target)
        try:
            names = list(responses(target, chunk))
        except ValueError as cause:
            raise ValueError(f"This model has no residuals: {cause}.") from None
        if not names:
            raise ValueError(f"This model has no residuals: {_NO_RESPONSE}.")
        site = names[0] if name is None and len(names) == 1 else choose("name", name or "", names)
        index = torch.arange(program.count) if most is None else program.sample(most)
        found = residuals.response_of(target, site, index, residuals.particles_for(chunk))
        return found, found.residuals.randomised().where(~found.y.isnan(), torch.nan)


def _leading_columns(real: Response, setting: Setting) -> tuple[Response, Setting]:
    """With only those columns that the fitted value follows most, if there are many."""
    if len(setting.columns) <= _MOST_COLUMNS:
        return real, setting
    x, centre = real.x - real.x.mean(0), real.centre - real.centre.mean()
    kept = (centre.to(x) @ x / x.norm(dim=0)).abs().nan_to_num().topk(_MOST_COLUMNS).indices
    columns = [setting.columns[j] for j in kept]
    return replace(real, x=real.x[:, kept], sd=real.sd[:, kept]), replace(setting, columns=columns)


def _of_response(
    target: Target, name: str, real: Response, index: Tensor, kind: str, setting: Setting
) -> Findings:
    program, unknowns, chunk = target.program, target.unknowns, first_chunk(target)
    site = chunk.sites[name]
    if kind in ("binary", "time"):
        found = Findings()
    elif tails.exact_tails(site["fn"], site["value"]) is None:
        found = Findings.without("outliers", "the likelihood has no distribution function")
    else:
        found = Findings.of(outliers(real, setting))
    wild = bool(found.failed)
    reference = moments.simulate(target, name, real, index, residuals.particles_for(chunk))
    if not program.ragged:
        found += Findings.of(readings.repeated_readings(real, setting))
        reference = reference or moments.Reference.of_independent(len(real))
    if reference is None:
        return found + Findings.without("residuals", "the rows of a unit cannot be simulated")
    many = _ROWS_EACH * len(flatten(target.plain)) > max(program.rows, 400)
    shrunk = many or bool(unknowns.networks or unknowns.layers)
    real, setting = _leading_columns(real, setting)
    checks = response_checks(real, kind, setting, reference, shrunk)
    # Outliers widen the fitted noise, which makes the other rows look too tight.
    return found + Findings.of(
        c for c in checks if not (wild and c.size < 0 and c.term in ("variance", "kurtosis"))
    )


def _has_unequal_weights(target: Target, index: Tensor) -> bool:
    chunks = target.chunks(target.program.pieces(index, ROWS))
    weights = torch.cat([each.weights for each in chunks if each.weights is not None])
    return bool(weights.max() > 1.001 * weights.min())


def _run(target: Target, setting: Setting) -> Findings:
    program, chunk, found = target.program, first_chunk(target), Findings()
    index = program.sample(ROWS if program.divisible or program.own_batch else program.rows)
    studied = any(seen.law.used() for seen in residuals.measurements(chunk).values())
    if chunk.weights is not None and _has_unequal_weights(target, index):
        raise ValueError("the rows have unequal weights, so they are no fair sample of the model")
    if not (kinds := responses(target, chunk)):
        found = Findings.without("residuals", _NO_RESPONSE)
    for other in program.others:
        found += Findings.without(f"the plate {other.plate!r}", "only the response's plate is")
    for name, kind in kinds.items():
        real = residuals.response_of(target, name, index, residuals.particles_for(chunk))
        exact = [*setting.exact_of(real.rows).values()]
        if selection.depends_on_response(real, exact, studied, setting.gaps):
            raise ValueError(
                "y helped decide which rows have a gap or were measured again. The fit allows "
                "that, but the residuals are then not normal"
            )
        own = _of_response(target, name, real, index, kind, replace(setting, y=setting.y or name))
        if len(kinds) > 1:
            own = replace(
                own, checks=tuple(replace(c, name=f"{c.name} of {name}") for c in own.checks)
            )
        found += own
    return found + readings.law_of_x(target, index, setting, studied) if setting.columns else found


def battery(solution: Solution, setting: Callable[[], Setting]) -> Findings:
    """The checks of the residuals and the readings. A model that defeats them keeps its fit."""
    target = solution.target
    with isolated(solution.seed), torch.no_grad(), target.running():
        try:
            return _run(target, setting())
        except (*MISMATCHES, FloatingPointError) as cause:
            return Findings.without("residuals", cause)
