"""The terms of the log density, read from traces and checked on every step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from pyro_me.infer.dependence import Dependence
from pyro_me.infer.layout import PARTICLE_PLATE, Layout
from pyro_me.infer.nesting import clusters_of, members_of
from pyro_me.infer.sites import Site


@dataclass(slots=True)
class Term:
    """One site's log density.

    Attributes:
        name: The site's name.
        log_prob: Masked but not scaled. Shape `(particles or 1, *plates)` if the site is local.
        scale: The factor from subsampling and `poutine.scale`.
        plates: The dimension of each vectorised plate around the site, by name.
        local: Whether the site is in the plate of rows, or nested in it and summed by its units.
        parents: The latent sites that the term was computed from; None if nobody watched.
        given: `Clustered.given`, for a law that has clusters. `log_prob` is then 0 or -inf.
    """

    name: str
    log_prob: Tensor
    scale: float | Tensor
    plates: dict[str, int]
    local: bool
    parents: frozenset[str] | None
    given: Callable[[Tensor], Tensor] | None = None

    def scaled(self) -> Tensor:
        return scale_and_mask(self.log_prob, self.scale)


def _check_shape(site: Site, what: str, shape: torch.Size, sizes: dict[int, int]) -> None:
    for dim, size in enumerate(shape, -len(shape)):
        if size != 1 and sizes.get(dim) not in (size, -1):
            plates = {f.name: (f.dim, f.size) for f in site["cond_indep_stack"] if f.vectorized}
            raise ValueError(
                f"The {what} of site {site['name']!r} has shape {tuple(shape)}, which spills "
                f"outside its plates (name: (dim, size)) {plates}. Declare dimension {dim} with "
                "pyro.plate or .to_event(), and let no site outside the plate of rows depend on "
                "a latent inside it."
            )


def read_term(site: Site, layout: Layout, dependence: Dependence | None = None) -> Term:
    given = partial(site["fn"].given, site["value"]) if clusters_of(site) else None
    if given:
        ruled_out = site["fn"].rules_out(site["value"])
        log_prob = site["value"].new_zeros(ruled_out.shape).masked_fill(ruled_out, -math.inf)
    else:
        log_prob = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
    log_prob = scale_and_mask(log_prob, mask=site["mask"])
    frames = [frame for frame in site["cond_indep_stack"] if frame.dim is not None]
    plates = {frame.name: frame.dim for frame in frames}
    sizes = {frame.dim: frame.size for frame in frames}
    _check_shape(site, "log_prob", log_prob.shape, sizes)
    if isinstance(site["scale"], Tensor):
        _check_shape(site, "scale", site["scale"].shape, sizes)
    if members := members_of(site, layout.row_plate):
        if isinstance(site["scale"], Tensor) and site["scale"].dim():
            raise ValueError(
                f"Site {site['name']!r} has a tensor of scales, but its rows are summed by the "
                f"units of {layout.row_plate!r}, which take one. Weight them with pyro.factor."
            )
        log_prob = members.sum(log_prob.expand(*log_prob.shape[:-1], len(members.index)))
        plates = {name: dim for name, dim in plates.items() if dim != -1} | {layout.row_plate: -1}
    local = layout.row_plate in plates
    if given and not local:
        raise ValueError(
            f"Site {site['name']!r} sums over the particles of the true values, so their plate "
            f"must be the plate of rows, and not {layout.row_plate!r}. Name it with row_plate=."
        )
    if local:
        plates.pop(PARTICLE_PLATE, None)
        if plates[layout.row_plate] != layout.row_dim or min(plates.values()) < -layout.depth:
            raise ValueError(
                f"Site {site['name']!r} has its plates at dims {plates}, but "
                f"{layout.row_plate!r} was first seen at dim {layout.row_dim}, with "
                f"{layout.depth} dims of plates. Give each plate one fixed dim=, in the model "
                "and the guide, and a large enough max_plate_nesting."
            )
        log_prob = layout.pad(log_prob)
        if log_prob.dim() > layout.depth + 1:
            log_prob = log_prob.reshape(log_prob.shape[-layout.depth - 1 :])
    parents = None if dependence is None else dependence.parents(log_prob, site["scale"])
    return Term(site["name"], log_prob, site["scale"], plates, local, parents, given)


def join(runs: list[list[Term]]) -> list[Term]:
    """Merge the terms of particles that were run one after another."""
    if len(runs) == 1:
        return runs[0]
    if len({tuple((term.name, term.log_prob.shape) for term in run) for run in runs}) > 1:
        raise ValueError(
            "The sites or their shapes differ from one particle to the next. Sample the same "
            "sites every time, and switch off those not needed with poutine.mask."
        )
    joined = []
    for terms in zip(*runs, strict=True):
        term = terms[0]
        if term.given:
            raise ValueError(
                f"Site {term.name!r} takes all particles at once: leave vectorize_particles out."
            )
        if not all(_same_scale(term.scale, other.scale) for other in terms):
            raise ValueError(
                f"The scale of site {term.name!r} differs between particles. Use pyro.factor "
                "for a weight that depends on a latent site."
            )
        if term.local:
            term = replace(term, log_prob=torch.cat([other.log_prob for other in terms]))
            if term.parents is not None:
                term.parents = term.parents.union(*(other.parents or () for other in terms))
        joined.append(term)
    return joined


def _same_scale(first: float | Tensor, second: float | Tensor) -> bool:
    if first is second:
        return True
    if isinstance(first, Tensor) or isinstance(second, Tensor):
        gap = torch.as_tensor(first - second).abs()
        return bool((gap <= 1e-6 * first).all())
    return math.isclose(first, second)


def row_scale(terms: list[Term], layout: Layout) -> float | Tensor:
    """The one scale that all of a row's sites share: a number, or shape `(rows or 1,)`."""
    first, *others = (term for term in terms if term.local)
    scale = first.scale
    if isinstance(scale, Tensor):
        scale = layout.pad(scale).movedim(layout.row_dim, -1)
        scale = scale.reshape(-1, scale.shape[-1])
    odd = [term for term in others if not _same_scale(first.scale, term.scale)]
    if odd or (isinstance(scale, Tensor) and not _same_scale(scale, scale[0])):
        names = f"{first.name!r} and {odd[0].name!r}" if odd else f"the entries of {first.name!r}"
        raise ValueError(
            f"The scale differs within a row, between {names}, so it cannot stay outside the "
            "row's log-sum-exp. Scale whole rows, in the model and the guide alike, and subsample "
            "only the plate of rows (see row_plate=); or use alpha=1."
        )
    return scale[0] if isinstance(scale, Tensor) else scale


def check_match(model: dict[str, Site], guide: dict[str, Site]) -> None:
    """Refuse a guide that does not propose exactly the model's latent sites."""
    for name, site in (*model.items(), *guide.items()):
        if site["infer"].get("enumerate") and not site["is_observed"]:
            raise ValueError(
                f"Site {name!r} asks for enumeration, which TraceGraph_DReG does not do. Sample "
                "it in the guide, or sum it out with MixtureSameFamily."
            )
    for name, site in model.items():
        if not site["is_observed"] and (name not in guide or guide[name]["is_observed"]):
            raise ValueError(
                f"The model's latent site {name!r} is missing from the guide. Sample it there, "
                "or observe it."
            )
    for name, site in guide.items():
        if not isinstance(site["fn"], TorchDistributionMixin):
            raise TypeError(
                f"The distribution at guide site {name!r} cannot be expanded to hold particles. "
                "Derive its class from pyro.distributions.TorchDistribution."
            )
        if site["is_observed"]:
            if not (site["infer"].get("is_auxiliary") and site["fn"].has_rsample):
                raise ValueError(
                    f"The guide observes site {name!r}. A guide may only sample, or add a "
                    "pyro.factor(..., has_rsample=True)."
                )
        elif name in model and not model[name]["is_observed"]:
            _check_same_shape(model[name], site)
        elif not site["infer"].get("is_auxiliary"):
            raise ValueError(
                f"The guide's site {name!r} is not a latent site of the model. Remove it, or "
                "mark it with infer={'is_auxiliary': True}."
            )


def _check_same_shape(model: Site, guide: Site) -> None:
    first, second = (
        ({f for f in site["cond_indep_stack"] if f.dim is not None}, site["fn"].event_shape)
        for site in (model, guide)
    )
    if first != second:
        told = [
            f"plates {sorted((f.name, f.dim, f.size) for f in frames)} and event shape {(*event,)}"
            for frames, event in (first, second)
        ]
        raise ValueError(
            f"Site {model['name']!r} has {told[0]} in the model, but {told[1]} in the guide. "
            "Use the same plates (name, dim, size) and .to_event() in both."
        )
