"""What trial runs show of a user's model: whether its units are independent, and its readings."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_me.core.tensors import leaves_of, seeded
from pyro_me.data.model_arguments import optional_arguments
from pyro_me.guides import AutoEncoder
from pyro_me.guides.mistakes import sampled_weights
from pyro_me.guides.readings import is_relative, location
from pyro_me.guides.shared import MAX_SIZE
from pyro_me.guides.sites import (
    Site,
    Values,
    holds,
    is_discrete,
    plate_of,
    start_of,
    transform_of,
    typical_value,
)
from pyro_me.guides.survey import ModelCall, Survey, log_density
from pyro_me.infer.independence import NUDGE, UnitTerms, nudged, same, tied_site
from pyro_me.infer.nesting import members_of
from pyro_me.infer.sites import core
from pyro_me.marginal.program import EVERY, MISMATCHES, Program, Tied

PROBED = 4096  # units, of a model that can be run on some of them


def _moved(site: Site, free: Tensor, step: Tensor) -> Tensor:
    """The site's value a random half to one and a half steps beyond the unconstrained `free`."""
    transform = transform_of(site)
    shape = transform.inverse_shape(site["fn"].shape())
    return transform(free + step * (0.5 + free.new_empty(shape).uniform_()))


def other_value(site: Site) -> Tensor:
    value, law = site["value"], core(site["fn"])
    if not is_discrete(site):
        return _moved(site, transform_of(site).inv(value), start_of(site)[1])
    if isinstance(law, dist.OneHotCategorical):
        return value.roll(1, -1)
    return (value + 1) % law.logits.shape[-1] if isinstance(law, dist.Categorical) else 1 - value


class _Probe:
    """A program's sites with every unknown off its start, and again with other latent values.

    A `bold` one moves the global sites by a share of their prior's spread, however wide that is.
    """

    def __init__(
        self, program: Program, data: dict[str, Any], run: Callable[[], Any], bold: bool
    ) -> None:
        def choose(site: Site) -> Tensor:
            if is_discrete(site):
                return typical_value(site)
            centre, spread = start_of(site)
            return _moved(site, centre, NUDGE * (spread if bold else spread.clamp(max=1.0)))

        self.plate, self._run, self.survey = program.plate, run, Survey(choose).of(run)
        self.data, latent = data, self.survey.latent()
        self.values = {name: site["value"] for name, site in latent.items()}
        self.other = {n: other_value(s) for n, s in latent.items() if plate_of(s) == self.plate}
        self.count: int = self.survey.row_frames()[self.plate].size

    @classmethod
    @contextmanager
    def of(cls, program: Program, bold: bool = False) -> Iterator["_Probe"]:
        few = program.divisible and program.count > PROBED
        data, handler = program.part(torch.arange(PROBED) if few else EVERY)
        run = handler(ModelCall(program.model, (), data))
        with seeded(0):
            with torch.enable_grad():
                terms = [log_density(site).sum() for site in Survey().of(run).sites.values()]
                leaves = leaves_of(torch.stack(terms).sum())
            with nudged(leaves):
                yield cls(program, data, run, bold)

    def sites(self, changes: Values) -> dict[str, Site]:
        """Those of a run with these latent values changed."""
        values = self.values | changes
        with seeded(0):  # for any dropout
            return Survey(lambda s: values.get(s["name"]), self.survey.indices).of(self._run).sites

    def by_unit(self, changed: Tensor) -> dict[str, UnitTerms]:
        """See `tied_site`."""
        mixed, found, units = {}, {}, torch.arange(self.count)
        for name, other in self.other.items():
            picked = changed[(..., *[None] * self.survey.sites[name]["fn"].event_dim)]
            mixed[name] = other.where(picked.to(other.device), self.values[name])
        for name, site in self.sites(mixed).items():
            fn, members = site["fn"], members_of(site, self.plate)
            if members or plate_of(site) == self.plate:
                found[name] = UnitTerms(log_density(site), members.index if members else units)
            elif core(fn).event_shape == () and fn.shape() == units.shape and site["is_observed"]:
                # Its plate may just have been forgotten, which the guide will point out.
                terms = core(fn).log_prob(site["value"])
                found[name] = UnitTerms(terms, None if site["cond_indep_stack"] else units)
            else:
                found[name] = UnitTerms(log_density(site), None)
        return found


def require_independent(program: Program) -> None:
    """Raise `Tied` unless each unit's density is a function of its own latent values alone."""
    failures = []
    # A small move may be lost in the rounding of large numbers, and a large one may overflow.
    for bold in (False, True):
        try:
            with _Probe.of(program, bold) as trial:
                name = tied_site(trial.count, trial.by_unit)
        except MISMATCHES as cause:
            failures.append(cause)
            continue
        if name:
            raise Tied(
                f"The units of the plate {program.plate!r} are not independent: the density of "
                f"site {name!r} ties their latent values together.",
                program,
            )
    if len(failures) == 2:
        raise Tied(
            f"Whether the units of the plate {program.plate!r} are independent could not be found "
            f"out, as the model fails near its starting values ({failures[0]!s:.200}).",
            program,
        )


def _follows(before: Site, after: Site, x: Tensor, other: Tensor) -> bool:
    """Whether a site's location moves one for one with a latent value, or with its logarithm."""
    was, now = location(before["fn"]), location(after["fn"])
    if was is None or now is None:
        return False
    step = other.log() - x.log() if is_relative(before["fn"]) else other - x
    step = step[(..., *[None] * max(0, before["fn"].event_dim - (x.dim() - 1)))]
    with suppress(RuntimeError):  # they have other shapes
        rounding = 4 * torch.finfo(was.dtype).eps * (was.abs() + now.abs())
        return bool(((now - was - step).abs() <= 1e-3 * step.abs() + rounding).all())
    return False


def _candidates(trial: _Probe) -> dict[str, str]:
    """The observed sites that look like readings, each with its latent site.

    Such a site depends on one latent site of its row. Its location is that value but for an
    offset; or the value is discrete, and the site's law has nothing unknown in it.
    """
    before, found = trial.sites({}), {}
    after = {latent: trial.sites({latent: other}) for latent, other in trial.other.items()}
    with torch.enable_grad():
        shared = {n: v for n, v in trial.values.items() if n not in trial.other}
        live = trial.sites(
            {n: v.clone().requires_grad_(v.is_floating_point()) for n, v in shared.items()}
        )
        known = {name for name, site in live.items() if not log_density(site).requires_grad}
    for name, site in before.items():
        if not _is_unmarked_data(site) or plate_of(site) != trial.plate:
            continue
        own = log_density(site)
        parents = [n for n, sites in after.items() if not same(own, log_density(sites[name]))]
        if len(parents) != 1:
            continue
        x, other = trial.values[latent := parents[0]], trial.other[latent]
        if (
            name in known
            if is_discrete(before[latent])
            else _follows(site, after[latent][name], x, other)
        ):
            found[name] = latent
    return found


def _is_unmarked_data(site: Site) -> bool:
    is_data = site["is_observed"] and not isinstance(site["fn"], dist.Unit)
    return is_data and "measures" not in site["infer"]


def _describes(site: Site, latent: Site) -> bool:
    """Whether a reading can be its latent site's `Measurement`, or have its levels summed over."""
    fn, plain = site["fn"], site["mask"] is None and "measurement" not in latent["infer"]
    if is_discrete(latent):
        return plain and isinstance(latent["fn"], dist.Bernoulli | dist.Categorical)
    if not plain or isinstance(fn, dist.MaskedDistribution):
        return False
    positive = not latent["fn"].support.check(-torch.ones_like(latent["value"])).any()
    alike = fn.shape() == latent["fn"].shape() and len(fn.batch_shape) == 1 and fn.event_dim < 2
    return alike and (positive or not is_relative(fn))


def mark_readings(programs: list[Program], guide: Any) -> list[Program]:
    """Tell the programs of a model's plates their readings, and give those that have a response."""
    candidates, sites, optional = dict[str, str](), dict[str, Site](), list[Tensor]()
    for program in programs:
        with suppress(*MISMATCHES), _Probe.of(program) as trial:
            candidates |= _candidates(trial)
            sites |= {n: s for n, s in trial.survey.sites.items() if n not in program.apart}
            optional += optional_arguments(program.model, trial.data).values()
    data = [name for name, site in sites.items() if _is_unmarked_data(site)]
    left_out = [name for name in data if any(holds(sites[name], each) for each in optional)]
    if len(left_out) < len(data):  # what may be left out is what is predicted
        candidates = {name: of for name, of in candidates.items() if name not in left_out}
    doubtful = False
    if candidates.keys() >= set(data):  # then the first of a plain latent site is taken for one
        firsts = {of: name for name, of in reversed(candidates.items())}
        candidates = {n: of for of, n in firsts.items() if "measurement" not in sites[of]["infer"]}
        candidates = {} if len(candidates) == len(data) else candidates
        doubtful = bool(candidates)
    # A guide that has been built reads its rows in the way that it did then.
    built = isinstance(guide, AutoEncoder) and guide.layout
    readings: dict[str, list[Any]] = {}
    for name, of in candidates.items():
        first = [of, True] not in readings.values()
        readings[name] = [of, not built and first and _describes(sites[name], sites[of])]
    readings |= guide.layout.get("readings", {}) if built else {}
    for program in programs:
        program.readings, program.doubtful = readings, doubtful
    if isinstance(guide, AutoEncoder) and not built:
        guide.readings = readings
    return [p for p in programs if any(n not in readings and n not in p.apart for n in data)]


def _require_guidable(program: Program, survey: Survey) -> None:
    """Raise `Tied` for latent sites that an `AutoEncoder` has no place for."""
    frames, size = survey.row_frames(), 0
    for name, site in survey.latent().items():
        stack, local = site["cond_indep_stack"], plate_of(site) in frames
        if (local and len(stack) > 1) or any(frame.dim is None for frame in stack):
            raise Tied(f"Site {name!r} is latent in two plates, or in a sequential one.", program)
        size += 0 if local else site["value"].numel()
    if size > MAX_SIZE:
        raise Tied(f"The sites outside the plate of rows hold {size:,} numbers.", program)


def network_weights(program: Program) -> set[str]:
    """The sites that are the `PyroSample` weights of a network with a hidden layer."""
    with sampled_weights() as names:
        latent = program.survey().latent()
    weights = names & latent.keys()
    return weights if sum(latent[name]["value"].dim() > 1 for name in weights) > 1 else set()


def with_plates(first: Program, earlier: Mapping[str, Any], names: list[str]) -> list[Program]:
    """This program and those of the named plates, each of which leaves the others' sites out."""
    programs = [first, *(Program.inspect(first.model, first.data, earlier, n) for n in names)]
    if names:
        sites = first.survey().sites
        own = [
            {name for name, site in sites.items() if plate_of(site) == each.plate}
            | set(each.ragged.sites if each.ragged else ())
            for each in programs
        ]
        if crossed := [name for name in sites if sum(name in each for each in own) > 1]:
            plates = [each.plate for each in programs]
            raise Tied(
                f"Site {crossed[0]!r} crosses the latent values of the plates {plates}.", first
            )
        for program, mine in zip(programs, own, strict=True):
            program.apart = frozenset().union(*own) - mine
    return programs


def examine(
    model: Callable[..., Any], data: dict[str, Any], earlier: Mapping[str, Any], guide: Any
) -> Program:
    """The model's program, with its readings marked and with any other plates of rows beside it.

    Raises:
        Tied: Its latent values cannot be integrated out unit by unit.
    """
    program = Program.inspect(model, data, earlier)
    survey = program.survey()
    programs = with_plates(program, earlier, [n for n in survey.row_frames() if n != program.plate])
    for each in programs:
        require_independent(each)
    responding = mark_readings(programs, guide)
    if not isinstance(guide, AutoEncoder):  # it draws the other plates' values itself
        program.apart = frozenset()
        return program
    _require_guidable(program, survey)
    program = max(responding or programs, key=lambda each: each.count)
    program.others = tuple(each for each in programs if each is not program)
    return program
