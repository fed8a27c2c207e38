"""The costly look at a model and guide, taken once: their layout, and what must be refused."""

import math
from dataclasses import replace

import torch
from pyro.distributions.util import is_identically_zero

from pyro_me.infer.layout import Layout, find_row_plate
from pyro_me.infer.sampling import Call, RandomState, Runner, drawn_values
from pyro_me.infer.sites import Site, allows_dreg, density_sites, in_plate, needs_score
from pyro_me.infer.terms import check_match


def survey(
    call: Call, row_plate: str | None, max_plate_nesting: float, vectorize: bool, dreg: bool
) -> Layout:
    """Find the layout from trial runs, which leave the random state as it was.

    So a seeded run gives the same numbers whether or not its estimator has been used before.
    `track` comes back true if the guide has any site that cannot be reparameterised.
    """
    state = RandomState()
    try:
        runner = Runner(call, Layout("", -1, 1, track=True), None)
        proposal = runner.guide({})
        guide = proposal.sites
        model = density_sites(runner.model(drawn_values(proposal.trace)))
        check_match(model, guide)
        sites = [*model.values(), *guide.values()]
        layout = _lay_out(sites, find_row_plate([*model.values()], row_plate), max_plate_nesting)
        local = {name for name, site in guide.items() if in_plate(site, layout.row_plate)}

        runner.layout = layout
        for term in runner.terms(guide) + runner.terms(model):
            if not term.local and (culprits := local & (term.parents or set())):
                raise ValueError(
                    f"Site {term.name!r} is outside the plate {layout.row_plate!r} but depends "
                    f"on {sorted(culprits)} inside it, so the rows have no weights of their own. "
                    "Move it into the plate, one term to a row, or use Trace_ELBO."
                )
        for site in guide.values():
            _check_reparameterised_wholly(site)
        dreg_sites = frozenset(name for name in local if dreg and allows_dreg(guide[name]))
        if vectorize and local:
            _check_broadcasting(call, layout)
        return replace(layout, dreg_sites=dreg_sites, track=any(map(needs_score, guide.values())))
    finally:
        state.restore()


def _lay_out(sites: list[Site], row_plate: str, max_plate_nesting: float) -> Layout:
    local = [site for site in sites if in_plate(site, row_plate)]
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
def _check_broadcasting(call: Call, layout: Layout) -> None:
    """Refuse a model that gives a particle another density in company than alone.

    Shapes cannot show this: `x[:, 0]` in place of `x[..., 0]` often still broadcasts.
    """
    together, alone = Runner(call, layout, 2), Runner(call, layout, None)
    proposal = together.guide({})
    values = drawn_values(proposal.trace)
    before = RandomState()
    trace = together.model(values)
    expected = together.terms(density_sites(trace))
    if not before.is_current():
        return  # A model with randomness of its own, such as dropout, does not repeat itself.
    for name, site in proposal.sites.items():
        if name in values and in_plate(site, layout.row_plate):
            dims = -min(frame.dim for frame in site["cond_indep_stack"][1:] if frame.vectorized)
            last = values[name][-1]
            values[name] = last.reshape(last.shape[layout.depth - dims :])
    found = alone.terms(density_sites(alone.model(values)))
    for both, one in zip(expected, found, strict=False):
        # Loose enough for rounding, and for a model that interpolates on a grid of its own.
        if one.local and not torch.allclose(
            both.log_prob[-1:], one.log_prob, rtol=0.02, atol=0.02, equal_nan=True
        ):
            raise ValueError(
                f"The model mixes up particles at site {one.name!r}. Local values have a leading "
                "dimension of particles: index and reduce from the right (x[..., 0], not "
                "x[:, 0]), or pass vectorize_particles=False."
            )
