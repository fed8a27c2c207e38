"""Running a model on one chunk of rows, at given values of its latent sites."""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_me.core.part import Part
from pyro_me.guides.readings import centres, movable
from pyro_me.guides.sites import Site, Values, plate_of, typical_value
from pyro_me.guides.survey import ModelCall, Survey, log_density, row_weights
from pyro_me.infer.nesting import Clustered, clusters_of, members_of
from pyro_me.marginal.program import MISMATCHES, Index, Program
from pyro_me.marginal.ragged import FURTHER_ROW

INTEGRATED = 10  # evaluations of y that a site costs which integrates an effect out


def rows_first(site: Site) -> Tensor:
    """The value of a site in the plate of rows, as `(rows, *inner plates, *event)`."""
    fn = site["fn"]
    return torch.as_tensor(site["value"]).expand(fn.shape()).movedim(-1 - fn.event_dim, 0)


def joined(parts: list[Values], axis: int = 0) -> Values:
    """Dicts with the same keys, concatenated key by key."""
    return {name: torch.cat([part[name] for part in parts], axis) for name in parts[0]}


class Unobserve(Messenger):
    """Has the model draw these observed sites anew."""

    def __init__(self, names: Collection[str]) -> None:
        super().__init__()
        self.names = names

    def _pyro_sample(self, site: Any) -> None:
        if site["name"] in self.names:
            site["value"], site["is_observed"] = None, False


class Run(NamedTuple):
    """A model's run on some particles.

    Attributes:
        values: The local latent values, `(particles, rows, ...)`.
        terms: Each local site's log density, `(particles, rows)`.
        outside: The log density of all the sites outside the plate of rows.
        sites: Those of the one run, or of each if the model takes one particle at a time.
    """

    values: Values
    terms: Values
    outside: Tensor
    sites: tuple[dict[str, Site], ...]


class Chunk:
    """A model on the rows `index`. Local values are held as `(particles, rows, ...)`.

    Args:
        program: The model and all its rows.
        index: Which rows.
        shared: A value for each latent site outside the plate of rows. Runs may override them.
        changes: Arguments that replace those of these rows.

    Attributes:
        sites: The model's sites in the plate of rows, and those nested in it.
        latent: The names of those that are not observed.
        response: The names of those that are observed, and not as a measurement.
        size: That of the plate.
        nested: For each nested site, the entry of the plate that each of its rows belongs to.
        clusters: Those of the entries, if the response ties them together.
        count: The number of independent units: the entries, or their clusters.
        weights: How many times each counts, `(size,)`, or None. Terms are those of one copy.
        work: What an entry costs, against one with a single row.
    """

    def __init__(
        self, program: Program, index: Index, shared: Values, changes: Values | None = None
    ) -> None:
        self.program, self.index, self.shared = program, index, shared
        data, self._handler = program.part(index)
        self.model = ModelCall(program.model, (), data | (changes or {}))
        with torch.no_grad():
            self.survey = Survey(self._any_value).of(self._handler(self.model))
        sites, plate = self.survey.sites, program.plate
        self._changes = changes or {}
        self._apart = {n: s["value"] for n, s in self.survey.latent().items() if n in program.apart}
        self.nested = {n: members for n, s in sites.items() if (members := members_of(s, plate))}
        self.sites = {n: s for n, s in sites.items() if plate_of(s) == plate or n in self.nested}
        self.latent = [name for name, site in self.sites.items() if not site["is_observed"]]
        observed = (name for name in self.sites if name not in self.latent)
        self.response = [name for name in observed if "measures" not in self.sites[name]["infer"]]
        self.size: int = self.survey.row_frames()[program.plate].size
        self.clusters = next(filter(None, map(clusters_of, self.sites.values())), None)
        self.count = self.clusters.count if self.clusters else self.size
        self.weights = row_weights(sites, plate)
        rows = max((len(each.index) for each in self.nested.values()), default=self.size)
        rows *= INTEGRATED if any(isinstance(s["fn"], Clustered) for s in sites.values()) else 1
        self.work = 1 + FURTHER_ROW * (rows / self.size - 1)
        if program.vectorized is None:
            program.vectorized = False
            with suppress(*MISMATCHES, TypeError), torch.no_grad():
                program.vectorized = self._broadcasts()

    def _any_value(self, site: Site) -> Tensor:
        return self.shared[site["name"]] if site["name"] in self.shared else typical_value(site)

    def by_unit(self, values: Tensor, dim: int = -1) -> Tensor:
        """The totals of the independent units, along an axis of the plate's entries."""
        return self.clusters.sum(values, dim) if self.clusters else values

    def weighted(self, values: Tensor) -> Tensor:
        """`(..., size)` values, each times the number of times that its entry counts."""
        return values if self.weights is None else values * self.weights

    def call(self, guide: Callable[..., Any]) -> Callable[[], Any]:
        """A guide, ready to run on these rows."""
        return self._handler(ModelCall(guide, (), self.model.kwargs))

    def _broadcasts(self) -> bool:
        """Shapes cannot tell: `x[:, 0]` in place of `x[..., 0]` often still broadcasts."""
        values, alone, *_ = self.run({}, {}, 3)
        together = self._read(self._together({}, values, 3), 3).terms
        return all(torch.allclose(together[n], alone[n], 1e-2, 1e-2, True) for n in alone)

    def as_sampled(self, name: str, value: Tensor) -> Tensor:
        """`(..., rows, *inner plates, *event)` with the rows where the model has them."""
        fn = self.sites[name]["fn"]
        return value.movedim(-len(fn.shape()), -1 - fn.event_dim)

    def as_held(self, name: str, value: Tensor) -> Tensor:
        """The inverse of `as_sampled`."""
        fn = self.sites[name]["fn"]
        return value.movedim(-1 - fn.event_dim, -len(fn.shape()))

    def _read(
        self,
        sites: dict[str, Site],
        count: int,
        log_q: Tensor | None = None,
        skipped: Collection[str] = (),
    ) -> Run:
        values, terms, outside = {}, {}, torch.zeros((), dtype=torch.float64)
        for name, site in sites.items():
            if name in self.program.apart or name in skipped:
                continue
            if name not in self.sites:
                outside = outside + log_density(site, scaled=True).double().sum() / count
                continue
            if clusters_of(site):
                continue
            term = log_density(site)
            term = self.nested[name].sum(term) if name in self.nested else term
            term = term if self.weights is None else term / self.weights
            terms[name] = (
                term
                if term.shape == (count, self.size)
                else term.reshape(count, -1, self.size).sum(1)
            )
            if name in self.latent:
                value = site["value"].reshape(count, *self.sites[name]["fn"].shape())
                values[name] = self.as_held(name, value)
        if self.clusters and log_q is not None:
            (name,) = self.response
            others = reduce(add, terms.values(), -log_q)
            terms[name] = sites[name]["fn"].given(sites[name]["value"], others)
        return Run(values, terms, outside, (sites,))

    def _together(self, shared: Values, local: Values, count: int) -> dict[str, Site]:
        def choose(site: Site) -> Tensor | None:
            if (name := site["name"]) in local:
                return self.as_sampled(name, local[name]).reshape(site["fn"].shape())
            return shared.get(name, self.shared.get(name, self._apart.get(name)))

        return self.survey.again(self._handler(self.model), count, choose)

    def _given(self, shared: Values, local: Values) -> Survey:
        given = (
            self._apart
            | self.shared
            | shared
            | {n: self.as_sampled(n, value) for n, value in local.items()}
        )
        return Survey(lambda site: given.get(site["name"]), self.survey.indices)

    def run(
        self,
        shared: Values,
        local: Values,
        count: int,
        log_q: Tensor | None = None,
        skipped: Collection[str] = (),
    ) -> Run:
        """The model on `count` particles. The sites that `local` lacks are drawn from it.

        A response with `clusters` has a term only given the particles' log density, `log_q`.
        The sites that are `skipped` need have no term.
        """
        if self.program.vectorized:
            return self._read(self._together(shared, local, count), count, log_q, skipped)
        runs = []
        for k in range(count):
            survey = self._given(shared, {name: value[k] for name, value in local.items()})
            runs.append(self._read(survey.of(self._handler(self.model)).sites, 1))
        values, terms, outside, sites = zip(*runs, strict=True)
        return Run(joined(list(values)), joined(list(terms)), outside[0], sum(sites, ()))

    def surveyed(self, shared: Values) -> dict[str, Site]:
        """The sites of a run with these outside sites, at the latent values of `survey`."""
        values = {name: site["value"] for name, site in self.survey.latent().items()} | shared
        return (
            Survey(lambda s: values[s["name"]], self.survey.indices)
            .of(self._handler(self.model))
            .sites
        )

    @torch.enable_grad()
    def has_unknown_zero(self) -> bool:
        """Whether an unknown of a user's model shifts the true values from their readings."""
        if isinstance(self.program.model, Part) or not (names := movable(self.sites)):
            return False
        shared = {
            n: v.detach().requires_grad_(v.is_floating_point()) for n, v in self.shared.items()
        }
        return any(each.requires_grad for each in centres(self.surveyed(shared), names).values())

    def changed(self, changes: Values) -> "Chunk":
        """The same rows, with these arguments replaced."""
        return Chunk(self.program, self.index, self.shared, self._changes | changes)

    def argument_of(self, name: str) -> str | None:
        """The argument of the model that an observed site holds as it is, if there is one."""
        data, seen = self.model.kwargs, rows_first(self.sites[name])
        alike = (k for k, v in data.items() if isinstance(v, Tensor) and v.shape == seen.shape)
        found = [k for k in alike if seen.numel() and (data[k] == seen).all()]
        return name if name in found else next(iter(found), None)

    def trace(self, shared: Values, local: Values, redraw: Collection[str] = ()) -> dict[str, Site]:
        """Every site of one run at `(rows, ...)` values, with the observed `redraw` drawn anew."""
        traced = poutine.trace(Unobserve(redraw)(self._handler(self.model)))
        self._given(shared, local).of(traced)
        return dict(traced.trace.nodes)  # type: ignore[arg-type]

    def simulate(self, shared: Values, local: Values, names: Collection[str]) -> Values:
        """Fresh values of these observed sites, given `(rows, ...)` latent values.

        A part whose other arguments change with its response offers `simulate`, and gives them.
        """
        if isinstance(model := self.program.model, Part) and hasattr(model, "simulate"):
            return model.simulate(**local, **self.model.kwargs)  # type: ignore[operator]
        names = [name for name in names if not isinstance(self.sites[name]["fn"], dist.Unit)]
        sites = self.trace(shared, local, names)
        return {name: rows_first(sites[name]) for name in names}

    def resimulated(self, local: Values, shared: Values | None = None) -> "Chunk | None":
        """The chunk with a fresh response, or None if that is no plain argument of the model."""
        names = {name: self.argument_of(name) for name in self.response}
        if not names or None in names.values():
            return None
        try:
            fresh = self.simulate(shared or {}, local, self.response)
        except NotImplementedError:  # a distribution with a density and no sampler
            return None
        changes = {names.get(name) or name: value for name, value in fresh.items()}
        return self.changed(changes)
