"""Running a user's model on one chunk of rows, at given values of its latent sites."""

from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_me.guides.sites import Site, plate_of
from pyro_me.guides.survey import Call, Survey, log_density
from pyro_me.training.own.rows import MISMATCHES, Index, OwnRows

Values = dict[str, Tensor]


def rows_first(site: Site) -> Tensor:
    """The value of a site in the plate of rows, as `(rows, *inner plates, *event)`."""
    fn = site["fn"]
    return torch.as_tensor(site["value"]).expand(fn.shape()).movedim(-1 - fn.event_dim, 0)


class _Unobserve(Messenger):
    def __init__(self, names: Collection[str]) -> None:
        super().__init__()
        self.names = names

    def _pyro_sample(self, site: Any) -> None:
        if site["name"] in self.names:
            site["value"], site["is_observed"] = None, False


class Chunk:
    """A model on the rows `index`. Local values are held as `(particles, rows, ...)`.

    Attributes:
        sites: The model's sites in the plate of rows, from a run at the global values `shared`.
        latent: The names of those that are not observed.
        vectorized: Whether the model takes a leading dimension of particles. If not, it is run
            once for each.
    """

    def __init__(self, rows: OwnRows, index: Index, shared: Values) -> None:
        self.rows, self.index = rows, index
        self._survey = Survey(lambda site: shared.get(site["name"])).of(self.call(rows.model))
        self.sites = {n: s for n, s in self._survey.sites.items() if plate_of(s) == rows.plate}
        self.latent = [name for name, site in self.sites.items() if not site["is_observed"]]
        self.vectorized = False
        with suppress(*MISMATCHES, TypeError):
            self.vectorized = self._broadcasts(shared)

    def call(self, function: Callable[..., Any]) -> Callable[[], Any]:
        """The model or the guide, ready to run on these rows."""
        data, handler = self.rows.part(self.index)
        return handler(Call(function, (), data))

    def _broadcasts(self, shared: Values) -> bool:
        """Shapes cannot tell: `x[:, 0]` in place of `x[..., 0]` often still broadcasts."""
        values, alone = self.run(shared, {}, 3)
        _, together = self._together(shared, values, 3)
        return all(torch.allclose(together[n], alone[n], 1e-2, 1e-2, True) for n in alone)

    def as_sampled(self, name: str, value: Tensor) -> Tensor:
        """`(..., rows, *inner plates, *event)` with the rows where the model has them."""
        fn = self.sites[name]["fn"]
        return value.movedim(-len(fn.shape()), -1 - fn.event_dim)

    def as_held(self, name: str, value: Tensor) -> Tensor:
        """The inverse of `as_sampled`."""
        fn = self.sites[name]["fn"]
        return value.movedim(-1 - fn.event_dim, -len(fn.shape()))

    def _read(self, sites: dict[str, Site], count: int) -> tuple[Values, Values]:
        values, terms = {}, {}
        for name, first in self.sites.items():
            term = log_density(sites[name])
            terms[name] = term.reshape(count, -1, term.shape[-1]).sum(1)
            if name in self.latent:
                value = sites[name]["value"].reshape(count, *first["fn"].shape())
                values[name] = self.as_held(name, value)
        return values, terms

    def _together(self, shared: Values, local: Values, count: int) -> tuple[Values, Values]:
        def choose(site: Site) -> Tensor | None:
            if (name := site["name"]) in local:
                return self.as_sampled(name, local[name]).reshape(site["fn"].shape())
            return shared.get(name)

        return self._read(self._survey.again(self.call(self.rows.model), count, choose), count)

    def _given(self, shared: Values, local: Values) -> Survey:
        given = shared | {name: self.as_sampled(name, value) for name, value in local.items()}
        return Survey(lambda site: given.get(site["name"]))

    def run(self, shared: Values, local: Values, count: int) -> tuple[Values, Values]:
        """The local latent values, and each local site's log density, `(count, rows)`.

        The sites that `local` lacks are drawn from the model.
        """
        if self.vectorized:
            return self._together(shared, local, count)
        runs = []
        for k in range(count):
            survey = self._given(shared, {name: value[k] for name, value in local.items()})
            runs.append(self._read(survey.of(self.call(self.rows.model)).sites, 1))
        return joined([run[0] for run in runs]), joined([run[1] for run in runs])

    def trace(self, shared: Values, local: Values, redraw: Collection[str] = ()) -> dict[str, Site]:
        """Every site of one run at `(rows, ...)` values, with the observed `redraw` drawn anew."""
        traced = poutine.trace(_Unobserve(redraw)(self.call(self.rows.model)))
        self._given(shared, local).of(traced)
        return dict(traced.trace.nodes)  # type: ignore[arg-type]


def joined(parts: list[Values], axis: int = 0) -> Values:
    """Dicts with the same keys, concatenated key by key."""
    return {name: torch.cat([part[name] for part in parts], axis) for name in parts[0]}
