"""The costly look at a model and guide, taken once: their layout, and what must be refused."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from pyro.distributions.util import is_identically_zero

from pyro_me.core.part import under_engine
from pyro_me.core.tensors import leaves_of
from pyro_me.infer.independence import UnitTerms, nudged, tied_site
from pyro_me.infer.layout import Layout, find_row_plate
from pyro_me.infer.nesting import ADVICE, members_of
from pyro_me.infer.sampling import Call, RandomState, Runner, drawn_values
from pyro_me.infer.sites import Site, density_sites, in_plate, needs_score
from pyro_me.infer.slopes import find_slope
from pyro_me.infer.terms import check_match


@dataclass(frozen=True)
class Needs:
    """What the layout is wanted for. The first three are the estimator's own arguments.

    Attributes:
        gradient: Whether a gradient will be estimated.
        dreg: Whether it is to be doubly reparameterised.
        linear: Whether the bound is a plain mean of the log weights.
    """

    row_plate: str | None
    max_plate_nesting: float
    vectorize: bool
    gradient: bool
    dreg: bool
    linear: bool


def find_layout(call: Call, needs: Needs) -> Layout:
    """Find the layout from trial runs, which leave the random state as it was.

    So a seeded run gives the same numbers whether or not its estimator has been used before.
    """
    state = RandomState()
    try:
        runner = Runner(call, Layout("", -1, 1, track=True), None)
        proposal = runner.guide({})
        guide = proposal.sites
        model = density_sites(runner.model(drawn_values(proposal.trace)))
        check_match(model, guide)
        sites = [*model.values(), *guide.values()]
        row_plate = find_row_plate([*model.values()], needs.row_plate)
        layout = _lay_out(sites, row_plate, needs.max_plate_nesting)
        local = {name for name, site in guide.items() if in_plate(site, layout.row_plate)}

        runner.layout = layout
        if needs.gradient:
            for site in guide.values():
                _check_reparameterised_wholly(site)
        outside = {
            term.name: sorted(culprits)
            for term in runner.terms(guide) + runner.terms(model)
            if not term.local and (culprits := local & (term.parents or set()))
        }
        if outside:
            layout = _with_nested(call, layout, outside, needs)
        if needs.vectorize and local:
            _check_broadcasting(call, layout, model, guide)
        if local and not under_engine():
            _check_independence(call, layout, outside)
        if not needs.gradient:
            return layout
        scored = {name for name, site in guide.items() if needs_score(site)}
        sources = {name: find_slope(guide[name]) for name in local if needs.dreg}
        return replace(
            layout,
            dreg_sites={name: source for name, source in sources.items() if source},
            # Inside a log-sum-exp no term of a row can be left out, whatever it depends on.
            track=bool(scored if needs.linear else scored - local),
        )
    finally:
        state.restore()


def _unplaced(name: str, plate: str, parents: list[str]) -> ValueError:
    return ValueError(
        f"Site {name!r} is outside the plate {plate!r} but depends on {parents} inside it, so the "
        "rows have no weights of their own. Move it into the plate, one term to a row, or use "
        f"Trace_ELBO or me.train. {ADVICE}"
    )


@torch.no_grad()
def _with_nested(call: Call, layout: Layout, outside: dict[str, list[str]], needs: Needs) -> Layout:
    """The layout with these sites nested in the plate of rows, on whose latents they depend."""
    plate, runner = layout.row_plate, Runner(call, replace(layout, nested=tuple(outside)), None)
    proposal = runner.guide({})
    sites = density_sites(runner.model(drawn_values(proposal.trace)))
    for name, parents in outside.items():
        if name not in sites or not members_of(sites[name], plate):
            raise _unplaced(name, plate, parents)
    layout = _lay_out([*sites.values(), *proposal.sites.values()], plate, needs.max_plate_nesting)
    return replace(layout, nested=tuple(outside))


def _check_independence(call: Call, layout: Layout, outside: dict[str, list[str]]) -> None:
    """Refuse rows that depend on each other. Neither a plate nor an index proves they do not."""
    plate, runner = layout.row_plate, Runner(call, layout, None)
    with torch.enable_grad():
        terms = runner.terms(density_sites(runner.model(drawn_values(runner.guide({}).trace))))
        leaves = leaves_of(torch.stack([term.log_prob.double().sum() for term in terms]).sum())
    with nudged(leaves):
        trace = runner.model(drawn_values(runner.guide({}).trace))
        values, state = drawn_values(trace), RandomState()
        local = {n: site for n, site in density_sites(trace).items() if in_plate(site, plate)}
        other = drawn_values(
            runner.guide({n: v for n, v in values.items() if n not in local}).trace
        )
        frames = (frame for site in local.values() for frame in site["cond_indep_stack"])
        count = next(frame.size for frame in frames if frame.name == plate)

        def by_unit(changed: torch.Tensor) -> dict[str, UnitTerms]:
            mixed = dict(values)
            for name in local.keys() & values.keys() & other.keys():
                axes = local[name]["fn"].event_dim - 1 - layout.row_dim
                picked = changed[(..., *[None] * axes)].to(values[name].device)
                mixed[name] = other[name].where(picked, values[name])
            state.restore()  # for any dropout
            return {
                term.name: UnitTerms(term.log_prob.movedim(layout.row_dim, -1), torch.arange(count))
                for term in runner.terms(density_sites(runner.model(mixed)))
                if term.local
            }

        name = tied_site(count, by_unit)
    if name in outside:
        raise _unplaced(name, plate, outside[name])
    if name:
        raise ValueError(
            f"The rows of the plate {plate!r} are not independent: the density of site {name!r} in "
            "one row changes with the latent values of another. Weighting each row's particles on "
            "their own would give a wrong answer. Use Trace_ELBO, or me.train, which samples such "
            "a model whole."
        )


@contextmanager
def _naming_site(runner: Runner, names: Iterable[str]) -> Iterator[None]:
    """Puts a failure down to the particles, at the first of these sites that was not got past."""
    try:
        yield
    except (IndexError, RuntimeError) as cause:
        *earlier, last = names
        name = next((each for each in earlier if each not in runner.reached), last)
        raise ValueError(
            f"Site {name!r} cannot be worked out on particles ({cause}). Local values have a "
            "leading dimension of them, so index from the right: x[..., person], not x[person]; "
            "and do not reshape to fixed sizes."
        ) from cause


def _lay_out(sites: list[Site], row_plate: str, max_plate_nesting: float) -> Layout:
    local = [site for site in sites if in_plate(site, row_plate) or members_of(site, row_plate)]
    frames = [frame for site in local for frame in site["cond_indep_stack"] if frame.vectorized]
    for frame in frames:
        if frame.size == -1:
            raise ValueError(f"Plate {frame.name!r} has no size. Write pyro.plate(name, size).")
    depth = -min(frame.dim for frame in frames)
    if max_plate_nesting < depth:
        raise ValueError(
            f"max_plate_nesting={max_plate_nesting} is too small: the plates take {depth} "
            "dimensions. Raise it, or leave it out."
        )
    row_dim = next(frame.dim for frame in frames if frame.name == row_plate)
    return Layout(
        row_plate, row_dim, depth if math.isinf(max_plate_nesting) else int(max_plate_nesting)
    )


def _check_reparameterised_wholly(site: Site) -> None:
    fn = site["fn"]
    if site["is_observed"] or not fn.has_rsample or not hasattr(fn, "score_parts"):
        return
    if not is_identically_zero(fn.score_parts(site["value"]).score_function):
        raise ValueError(
            f"Guide site {site['name']!r} is only partly reparameterised (a rejection sampler). "
            "Use a distribution with a full rsample, or with none."
        )


@torch.no_grad()
def _check_broadcasting(
    call: Call, layout: Layout, model: Iterable[str], guide: Iterable[str]
) -> None:
    """Refuse a model that gives a particle another density in company than alone.

    Shapes cannot show this: `x[:, 0]` in place of `x[..., 0]` often still broadcasts.
    """
    together, alone = Runner(call, layout, 2), Runner(call, layout, None)
    with _naming_site(together, guide):
        proposal = together.guide({})
    values = drawn_values(proposal.trace)
    with _naming_site(together, model):
        trace = together.model(values)
    values |= drawn_values(trace)  # The model may have drawn a subsample.
    company = []
    for name, site in density_sites(trace).items():
        with _naming_site(together, [name]):
            company += together.terms({name: site})
    last = dict(values)
    for name, site in proposal.sites.items():
        if name in values and in_plate(site, layout.row_plate):
            dims = -min(frame.dim for frame in site["cond_indep_stack"][1:] if frame.vectorized)
            last[name] = values[name][-1][(0,) * (layout.depth - dims)]
    for both, one in zip(company, alone.terms(density_sites(alone.model(last))), strict=False):
        # Loose enough for rounding, and for a model that interpolates on a grid of its own.
        if not one.local or _close(both.log_prob[-1:], one.log_prob, 0.02):
            continue
        again = together.terms({one.name: together.model(values).nodes[one.name]})[0]
        if _close(both.log_prob, again.log_prob, 1e-6):  # If not, chance is the cause: dropout.
            raise ValueError(
                f"The model mixes up particles at site {one.name!r}. Local values have a leading "
                "dimension of particles: index and reduce from the right (x[..., 0], not "
                "x[:, 0]), or pass vectorize_particles=False."
            )


def _close(first: torch.Tensor, second: torch.Tensor, tolerance: float) -> bool:
    return torch.allclose(first, second, rtol=tolerance, atol=tolerance, equal_nan=True)
