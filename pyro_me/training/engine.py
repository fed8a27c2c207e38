"""From a model and its data to a trained guide and estimates: the path of every fit."""

import inspect
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pyro_me.core.archive import PathLike
from pyro_me.core.part import Part, unannounced
from pyro_me.core.systematic import systematic
from pyro_me.core.tensors import learned
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.incomplete import moments_of
from pyro_me.guides import AutoEncoder
from pyro_me.guides.readings import MarkReadings
from pyro_me.guides.survey import ModelCall, Survey
from pyro_me.marginal.integration import Integration
from pyro_me.marginal.program import EVERY, Program
from pyro_me.marginal.slopes import orient_encoder
from pyro_me.marginal.target import Target
from pyro_me.marginal.unknowns import NETWORK_RATE
from pyro_me.networks.base import Network
from pyro_me.networks.penalty import WeightPenalty
from pyro_me.priors.base import Prior
from pyro_me.training import loop, warm_start
from pyro_me.training.checkpoint import Journal, fingerprint
from pyro_me.training.held_out import HeldOut
from pyro_me.training.learner import Learner
from pyro_me.training.modes import Mode, Search
from pyro_me.training.networks import start_networks
from pyro_me.training.plan import Plan
from pyro_me.training.start import Start

BUILD_ROWS = 20_000
NO_START = (
    "No optimum of the model's parameters was found to start from, so the result may be far from "
    "the answer. Give them initial values or priors of the right size, or rescale the data."
)
OTHER_PLATE = (
    "The latent values in the plate {!r} are not integrated out, as those in {!r} are, so the "
    "intervals of whatever they bear on are too narrow. Leave guide out, and they will be."
)
NO_UNITS = (
    "The data do not show how large the output of a {} should be, so it is taken to be about 1. "
    "Let it enter the model as it is, and not multiplied by an unknown."
)


@dataclass(frozen=True)
class Training:
    """A finished run.

    Attributes:
        target: The trained model and guide.
        plan: Its sizes.
        history: How it went.
        log_evidence: An estimate, to compare runs on the same rows by.
        notes: What went wrong, each with its remedy.
        modes: Those of `target.solved` that matter, with the one that the model is at first.
        integration: The rule that they rest on.
    """

    target: Target
    plan: Plan
    history: loop.History
    log_evidence: float
    notes: tuple[str, ...]
    modes: list[Mode]
    integration: Integration | None


def needs_adam(target: Target) -> bool:
    """Whether the model has a network, or latent values that the guide alone can stand for."""
    return bool(target.unknowns.rates) or not (target.is_complete and target.solved)


def train(
    program: Program,
    guide: Callable[..., Any],
    plan: Plan | Callable[[Target], Plan],
    *,
    learning_rate: float = NETWORK_RATE,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    settings: Any = None,
    jobs: int = 1,
) -> Training:
    """Start what is fresh in a model and its guide, and train them in place until they converge.

    Args:
        program: The model and its data.
        guide: Any Pyro guide. An `AutoEncoder` need not be built yet.
        plan: The sizes of the run, or a function that chooses them.
        learning_rate: See `Learner`.
        progress: Whether to show a progress bar.
        checkpoint: A file to save to and resume from.
        settings: What else tells this run from others, as JSON values and tensors.
        jobs: How many workers share Newton's passes over many rows.
    """
    with unannounced():
        priors = _prepare(program, guide)
        explore = isinstance(guide, AutoEncoder) and not guide.started
        target = Target(program, guide)
        plan = plan if isinstance(plan, Plan) else plan(target)
        digest, deep = "", needs_adam(target)
        if checkpoint is not None:
            digest = _fingerprint(program, [asdict(plan), learning_rate, settings])
        fresh, notes = _fresh_functions(target), _other_plates(target)
        journal = Journal(None if deep else checkpoint, digest)
        target, start = _start(target, fresh, priors, explore, notes)
        search = Search(target, plan, start, journal, progress, jobs)
        held_out = HeldOut.of(target)
        with search.running():
            if networks := _untrained(target, fresh):
                given = {each: WeightPenalty.of(each) for each in networks}
                for penalty in dict.fromkeys(given.values()):
                    alike = [each for each in networks if given[each] == penalty]
                    start_networks(target, alike, held_out, start, plan)
                search.restart(target)
            search.explore(fresh, briefly=deep)
            # y may show a shape in the law of x that w did not. The curve has bent to suit the
            # simpler law, so it then starts afresh.
            particles = min(search.particles, 32)
            if not deep and search.converged and _refit_priors(target, priors, particles):
                search.restart(target := Target(program, guide))
                with target.running():
                    search.explore([each for each in fresh if each in target.unknowns.kernels])
            if not deep:
                with target.running():
                    search.finish()
        history, level = search.history(), search.log_evidence
        if deep and history.finished:
            history, level = _descend(search, held_out, learning_rate, checkpoint, digest)
    for part in (guide, *(each for m in target.unknowns.modules for each in m.modules())):
        if isinstance(part, Part):
            part.started = part.started or history.finished
    found = tuple(dict.fromkeys([*notes, *search.problems()]))
    return Training(target, plan, history, level, found, search.modes, search.integration)


def _descend(
    search: Search,
    held_out: HeldOut | None,
    learning_rate: float,
    checkpoint: PathLike | None,
    digest: str,
) -> tuple[loop.History, float]:
    """Train by Adam from where Newton's method started it, and give the run's mean bound too."""
    target, plan, progress = search.target, search.plan, search.progress
    with target.running():
        orient_encoder(target)
        learner = Learner(target, plan, search.precision, learning_rate, held_out)
    with learner.running():
        history = loop.run(
            learner, plan.steps, progress=progress, checkpoint=checkpoint, fingerprint=digest
        )
    last = history.losses[-max(1, learner.schedule.previous) :]
    level = -target.program.count * float(last.mean()) if len(last) else -math.inf
    if history.finished and (target.unknowns.kernels or target.sites):
        with search.running():  # Adam cannot choose a kernel, nor the spread of the sites
            search.finish(again=True)
        history = replace(history, finished=search.history().finished)
    else:
        search.modes = []
    return history, level


def _other_plates(target: Target) -> list[str]:
    others = dict.fromkeys(plate for name, plate in target.local.items() if name in target.outside)
    return [OTHER_PLATE.format(plate, target.program.plate) for plate in others]


def _sample(program: Program) -> ModelCall:
    """The model on enough rows to take moments from."""
    index = program.sample(BUILD_ROWS) if program.divisible else EVERY
    return ModelCall(program.model, (), program.part(index)[0])


@torch.no_grad()
def _prepare(program: Program, guide: Callable[..., Any]) -> list[Prior]:
    """Put each fresh prior where its measurements are, build the guide, and give those priors."""
    call, measured, fresh = _sample(program), dict[Prior, list[list[Tensor]]](), []
    for site in Survey().of(MarkReadings(program.readings)(call)).sites.values():
        if (seen := site["infer"].get("measurement")) and seen.prior:
            z = seen.w[:, :0] if seen.z is None else seen.z
            if z.shape[1] == seen.prior.context:
                measured.setdefault(seen.prior, []).append(
                    [*moments_of(seen.w, seen.law, z, seen.prior.takes_gaps)]
                )
    for prior, pieces in measured.items():
        if len(pieces) > 1:
            pieces = [[w, variance.expand_as(w), z] for w, variance, z in pieces]
        w, variance, z = map(torch.cat, zip(*pieces, strict=True))
        if prior.standard:
            fresh += [prior] * (not prior.started)
        elif prior.needs_a_start(w, z):
            prior.start(w, variance, z)
            fresh.append(prior)
    if isinstance(guide, AutoEncoder) and not guide.layout:
        guide.build(call)
    return [prior for prior in fresh if learned(prior)]


def _fresh_functions(target: Target) -> list[nn.Module]:
    """Those of ours whose weights mean nothing yet, and any inside a fresh model of ours."""
    unknowns = target.unknowns
    wholly = [
        each
        for part in unknowns.parts
        if part.standard and not part.started
        for each in part.modules()
    ]
    functions: list[nn.Module] = [*unknowns.bases, *unknowns.networks]
    return [f for f in functions if f in wholly or (isinstance(f, Network) and f.fresh)]


def _untrained(target: Target, fresh: list[nn.Module]) -> list[nn.Module]:
    """The networks that need a start: fresh ones of ours, and others that we have not trained."""
    unknowns = target.unknowns
    others = [each for each in unknowns.foreign if WeightPenalty.of(each) is None]
    return [each for each in unknowns.networks if each in fresh or each in others]


def _start(
    target: Target, fresh: list[nn.Module], priors: list[Prior], explore: bool, notes: list[str]
) -> tuple[Target, Start | None]:
    """Move everything to its starting value. What fails is added to `notes`."""
    ours, model = [f for f in fresh if isinstance(f, Network)], target.program.model
    with target.running():
        if ours:
            warm_start.prepare_inputs(target, ours)
        raw = [f for f in ours if not f.standard]
        start = None
        if raw:
            # The units of a function are those of the fit in which it is constant.
            with warm_start.constant(raw, next(raw[0].parameters())) as levels:
                start = Start(target, levels)
                units = warm_start.output_units(start, levels, start.find(explore).precision)
            for network, found in zip(raw, units, strict=True):
                usable = found[1].isfinite() & (found[1] > 0)
                notes += [NO_UNITS.format(type(network).__name__)] * (not usable.all())
                network.output_units = torch.stack([found[0], found[1].where(usable, 1.0)])
            start = None
        if target.plain and not (isinstance(model, Part) and model.standard):
            start = Start(target, [])
            notes += [NO_START] * (not start.find(explore and not raw).converged)
        if explore and start:
            target.guide.recalibrate(_sample(target.program))  # type: ignore[attr-defined]
        _refit_priors(target, priors)
        # Starting has replaced some tensors.
        known, target = target.pointwise, Target(target.program, target.guide)
        target.pointwise = known
    return target, start


def _refit_priors(target: Target, priors: list[Prior], particles: int | None = None) -> bool:
    """Fit each prior's form to w alone, or with `particles` to y too. Has any grown?"""
    if not priors:
        return False
    blind, rows = particles is None, target.program.count
    index, grown = target.program.sample(min(max(2000, rows // 20), 30_000)), False
    with target.running(), torch.no_grad():
        marginals = list(target.nodes(index, particles or 16, blind=blind))
        log_weights = torch.cat([each.log_weights(blind=blind) for each in marginals], 1)
    possible = log_weights.amax(0).isfinite().nonzero()[:, 0]
    if marginals[0].chunk.weights is not None:  # a row comes as often as it counts
        counts = torch.cat([each.chunk.weights for each in marginals])[possible]  # type: ignore[misc]
        size = min(max(round(float(counts.sum())), 10), BUILD_ROWS)
        possible = possible[systematic(counts, size)]
    seen = {n: s["infer"].get("measurement") for n, s in marginals[0].chunk.sites.items()}
    for prior in priors:
        if len(names := [name for name, each in seen.items() if each and each.prior is prior]) == 1:
            x = torch.cat([each.values[names[0]] for each in marginals], 1)
            zs = [each.chunk.sites[names[0]]["infer"]["measurement"].z for each in marginals]
            z = None if zs[0] is None else torch.cat(zs)[possible]
            x = x.reshape(*log_weights.shape, -1)[:, possible]
            grown |= prior.refit(x, log_weights[:, possible], z, not blind)
    return grown


def _fingerprint(program: Program, settings: list[Any]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, ErrorLaw):
            return [repr(value), [plain(v) for v, _ in value.arguments().values()]]
        if isinstance(value, Tensor | str | int | float):
            return value
        return np.asarray(value) if hasattr(value, "__array__") else type(value).__name__

    try:
        source = inspect.getsource(getattr(program.model, "forward", program.model))
    except (OSError, TypeError):  # typed at a prompt, or a wrapped model
        source = ""
    # The sites reveal data that the model takes from outside its arguments.
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        sites = [
            [name, type(site["fn"]).__name__, site["value"] if site["is_observed"] else None]
            + ([seen.law.sd(seen.w)] if (seen := site["infer"].get("measurement")) else [])
            for name, site in Survey().of(_sample(program)).sites.items()
        ]
    data = {name: plain(program.data[name]) for name in sorted(program.data)}
    return fingerprint(source, sites, data, settings)
