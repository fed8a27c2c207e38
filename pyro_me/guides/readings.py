"""Readings that a model observes by plain `pyro.sample`, marked as `true_value` marks its own."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_me import errors
from pyro_me.errors.base import ErrorLaw
from pyro_me.guides.sites import Site, Values, is_discrete, support_of
from pyro_me.infer.sites import core

# By observed site: the latent site that it measures, and whether it decides that one's nodes.
Readings = Mapping[str, Sequence[Any]]


def location(fn: Any) -> Tensor | None:
    """What moves with x in the law of a reading: for a log-normal, the logarithm of its median."""
    law = core(fn)
    if isinstance(law, dist.LogNormal | dist.Cauchy | dist.StudentT):  # the last may have no mean
        return law.loc
    try:
        return None if law.support.is_discrete else law.mean
    except NotImplementedError:
        return None


def is_relative(fn: Any) -> bool:
    """Whether a reading's error is one of its logarithm."""
    return isinstance(core(fn), dist.LogNormal)


class PlainMeasurement:
    """A `Measurement` that is read off two sites of one run, when it is first needed.

    Its law is a normal or a log-normal of the right size. That places the nodes, and the site's own
    law then weighs them.
    """

    def __init__(self, latent: Site, reading: Site) -> None:
        self._x, self._fn, self._value = latent["value"], reading["fn"], reading["value"]
        self._width = latent["fn"].event_shape.numel()
        source: Any = getattr(latent["fn"], "source", (None, None))
        self.prior, self._z = source

    def _columns(self, values: Tensor) -> Tensor:
        return values.to(self._x).expand(self._fn.shape()).reshape(-1, self._width)

    @cached_property
    def w(self) -> Tensor:
        """The readings without their bias, `(rows, d)`."""
        centre: Any = location(self._fn)
        if is_relative(self._fn):
            return self._columns(self._value * (self._x.log() - centre).exp())
        return self._columns(self._value + (self._x - centre))

    @cached_property
    def law(self) -> ErrorLaw:
        noise = core(self._fn)
        scaled = isinstance(noise, dist.LogNormal | dist.Cauchy | dist.StudentT)
        sd = self._columns(noise.scale if scaled else noise.variance.sqrt()).detach()
        family = errors.LogNormal if is_relative(self._fn) else errors.Normal
        law = family(sd[:1] if (sd == sd[:1]).all() else sd)
        return law.conform(*self.w.shape).to(self.w.dtype, self.w.device)

    @property
    def z(self) -> Tensor | None:
        z = self._z
        return z if z is not None and z.shape[:-1] == self.w.shape[:1] and z.shape[-1] else None


class MarkReadings(Messenger):
    """Marks these `readings`, and the latent sites that they measure."""

    def __init__(self, readings: Readings | None = None) -> None:
        super().__init__()
        self.readings, self._sites = readings or {}, dict[str, Site]()

    def __exit__(self, *failure: Any) -> None:
        self._sites = {}
        super().__exit__(*failure)

    def _pyro_post_sample(self, site: Any) -> None:
        if not self.readings:
            return
        self._sites[site["name"]] = site
        if site["name"] in self.readings and site["is_observed"]:
            name, measures = self.readings[site["name"]]
            site["infer"] = site["infer"] | {"measures": name, "plain": True}
            if measures and (latent := self._sites.get(name)):
                own = (
                    {"summed": True}
                    if is_discrete(latent)
                    else {"measurement": PlainMeasurement(latent, site)}
                )
                latent["infer"] = latent["infer"] | own


def centres(sites: Mapping[str, Site], names: Sequence[str]) -> Values:
    """Where the readings put these true values, each `(1 or draws, rows, *event)`."""
    found = {}
    for name in names:
        seen, fn = sites[name]["infer"]["measurement"], sites[name]["fn"]
        w = seen.w.repeat(max(1, seen.law.rows // len(seen.w)), 1)
        found[name] = seen.law.center(w).reshape(-1, fn.batch_shape[-1], *fn.event_shape)
    return found


def movable(sites: Mapping[str, Site]) -> list[str]:
    """The true values whose particles may be shifted along with their `centres`: the unbounded."""
    return [
        name
        for name, site in sites.items()
        if (seen := site["infer"].get("measurement"))
        and len(site["fn"].batch_shape) == 1
        and support_of(site) is torch.distributions.constraints.real
        and not seen.law.binary
    ]
