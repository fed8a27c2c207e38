"""One quiet run of a model, from which a guide learns its sites and each row's data."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn

from pyro_me.core.pyro_internals import is_deterministic, outside_handlers
from pyro_me.guides import mistakes
from pyro_me.guides.sites import Site, is_discrete, like, plate_of, row_frame, typical_value
from pyro_me.infer.nesting import Nesting, members_of


@dataclass(frozen=True)
class ModelCall:
    """A model and the arguments it is called with."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self) -> Any:
        return self.model(*self.args, **self.kwargs)

    def arguments(self) -> dict[str, Any]:
        """The arguments by name, however they were passed."""
        function = self.model.forward if isinstance(self.model, nn.Module) else self.model
        parameters = inspect.signature(function).parameters.values()
        names = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
        names += map(str, range(len(names), len(self.args)))
        return dict(zip(names, self.args, strict=False)) | self.kwargs


class Survey(Messenger):
    """Records a model's sample sites while deciding what its latent sites take.

    Args:
        choose: Gives a latent site's value, or `None` to let the model draw it.
        indices: The rows that subsampled plates must take, by plate name.
        check: Whether to look for mistakes in each site's shapes.
    """

    def __init__(
        self,
        choose: Callable[[Site], Tensor | None] = typical_value,
        indices: dict[str, Tensor] | None = None,
        check: bool = False,
    ) -> None:
        super().__init__()
        self.choose, self.check = choose, check
        self.indices = dict(indices or {})
        self.sites: dict[str, Site] = {}

    def _pyro_sample(self, site: Any) -> None:
        if site_is_subsample(site):
            site["value"] = self.indices.get(site["name"], site["value"])
        elif site["value"] is None:
            site["value"] = self.choose(site)

    def _pyro_post_sample(self, site: Any) -> None:
        if site_is_subsample(site):
            self.indices[site["name"]] = site["value"]
        elif not is_deterministic(site):
            if self.check:
                mistakes.check_shapes(site)
            self.sites[site["name"]] = site

    def of(self, run: Callable[[], Any]) -> "Survey":
        """Survey `run()`, unseen by any outer handler."""
        try:
            explained = mistakes.naming_late_weights(self.sites) if self.check else nullcontext()
            with explained, outside_handlers(), self:
                run()
        except ValueError as cause:
            if not str(cause).startswith("Shape mismatch inside plate"):
                raise
            raise ValueError(
                f"{cause}. The distribution's last batch dimension must be the plate's rows. "
                f"{mistakes.TO_EVENT}"
            ) from cause
        return self

    def latent(self) -> dict[str, Site]:
        """The sites that are not observed."""
        return {name: site for name, site in self.sites.items() if not site["is_observed"]}

    def again(
        self, run: Callable[[], Any], particles: int, choose: Callable[[Site], Tensor | None]
    ) -> dict[str, Site]:
        """The sites of `run()` on the same rows, in a plate of particles left of all others."""
        frames = [frame for site in self.sites.values() for frame in site["cond_indep_stack"]]
        dim = min((frame.dim for frame in frames if frame.dim is not None), default=0) - 1

        def in_plate() -> None:
            with pyro.plate("_particles", particles, dim=dim):
                run()

        return Survey(choose, self.indices).of(in_plate).sites

    def row_frames(self) -> dict[str, Any]:
        """The plates of rows: those that hold a true value, or both latent values and data."""
        with_data = {plate_of(site) for site in self.sites.values() if _is_data(site)}
        return {
            frame.name: frame
            for site in self.latent().values()
            if (frame := row_frame(site)) is not None
            and (frame.name in with_data or "measurement" in site["infer"])
        }

    def nested(self, plate: str, run: Callable[[], Any]) -> list[str]:
        """The sites of this survey of `run()` that an index nests in the plate, unmarked as yet."""
        taken = {None, *map(plate_of, self.latent().values())}
        names = [
            name
            for name, site in self.sites.items()
            if plate_of(site) not in taken and "nested" not in site["infer"]
        ]
        if not names:
            return []
        with torch.random.fork_rng(devices=[]):
            again = Survey(indices=self.indices).of(Nesting(plate, names)(run)).sites
            names = [name for name in names if members_of(again[name], plate)]
            reached = {plate_of(self.sites[name]) for name in self._reached(plate, run, names)}
        return [name for name in names if plate_of(self.sites[name]) in reached]

    def _reached(self, plate: str, run: Callable[[], Any], names: list[str]) -> list[str]:
        """Those of the sites that may depend on the plate's latent values, and not only its data.

        NaN shows that even through a coefficient that starts at zero.
        """
        own = [site for site in self.latent().values() if plate_of(site) == plate]
        if not names or any(map(is_discrete, own)):
            return names

        def choose(site: Site) -> Tensor:
            return typical_value(site) * (torch.nan if plate_of(site) == plate else 1)

        with suppress(ValueError, RuntimeError, IndexError), pyro.validation_enabled(False):
            sites = Survey(choose, self.indices).of(run).sites
            return [name for name in names if not log_density(sites[name]).isfinite().all()]
        return names

    def _pooled(self, plate: str, call: ModelCall) -> dict[str, Tensor]:
        """The number of each unit's nested rows, and the means of their data."""
        found, members = {}, None
        for name, site in self.sites.items():
            if _is_data(site) and (own := members_of(site, plate)):
                values, members = _by_row(site).double(), own
                seen = ~values.isnan()
                found[f"rows of {name}"] = own.sum(seen.double(), 0).log()
                found[f"site {name}"] = own.sum(values.nan_to_num(), 0) / own.sum(seen.double(), 0)
        for name, value in call.arguments().items() if members else ():
            if members and isinstance(value, Tensor) and value.shape[:1] == members.index.shape:
                found[f"argument {name}"] = members.mean(value.double(), 0)
        return found

    def inputs(self, frame: Any, call: ModelCall) -> dict[str, Tensor]:
        """All that is known of each row of a plate, as `(rows, columns)` tensors."""
        found = {}
        for name, site in self.sites.items():
            of_true_value = "measures" in site["infer"] and "plain" not in site["infer"]
            if plate_of(site) != frame.name or of_true_value:
                continue
            if measurement := site["infer"].get("measurement"):
                found[f"measurement of {name}"] = measurement.w
                found[f"error of {name}"] = measurement.law.sd(measurement.w).log()
                if (absent := measurement.law.absent) is not None:  # what stands in may vary
                    for key in f"measurement of {name}", f"error of {name}":
                        found[key] = found[key].masked_fill(absent, torch.nan)
                    found[f"gaps in {name}"] = absent
            if _is_data(site):
                found[f"site {name}"] = _by_row(site)
        for name, value in call.arguments().items():
            if isinstance(value, Tensor) and value.shape[:1] == (frame.full_size,):
                found[f"argument {name}"] = value[self.indices.get(frame.name, slice(None))]
        found |= {k: v for k, v in self._pooled(frame.name, call).items() if k not in found}
        return {
            name: value.reshape(frame.size, -1) for name, value in found.items() if value.numel()
        }


def _is_data(site: Site) -> bool:
    return site["is_observed"] and not isinstance(site["fn"], dist.Unit)


def _by_row(site: Site) -> Tensor:
    """An observed value with its rows first, and NaN where it is masked."""
    value, event_dim = site["value"].expand(site["fn"].shape()), site["fn"].event_dim
    if isinstance(mask := site["mask"], Tensor):
        value = value.where(mask.reshape(mask.shape + (1,) * event_dim), torch.nan)
    return value.movedim(-1 - event_dim, 0)


def by_row(terms: list[Tensor]) -> Tensor:
    """The total of `(particles, *inner plates, rows)` log densities, `(particles, rows)`."""
    return torch.stack([t.reshape(len(t), -1, t.shape[-1]).sum(1) for t in terms]).sum(0)


def _own_scale(site: Site) -> Tensor | float:
    """That of `poutine.scale`, without what a subsample of the rows adds."""
    frame = row_frame(site)
    return site["scale"] * (1 if frame is None else frame.size / frame.full_size)


def row_weights(sites: Mapping[str, Site], plate: str) -> Tensor | None:
    """How many times each row of a plate counts, `(rows,)`; None if once.

    That is a scale which all its latent sites share, and so stands outside their integral.
    """
    latent = [s for s in sites.values() if plate_of(s) == plate and not s["is_observed"]]
    scales = [_own_scale(site) for site in latent]
    if all(not isinstance(each, Tensor) and math.isclose(each, 1) for each in scales):
        return None
    first, *others = (torch.as_tensor(each).to(like(latent[0])).detach() for each in scales)
    if first.dim() > 1 or not all(each.dim() < 2 and each.allclose(first) for each in others):
        return None
    return first.expand(row_frame(latent[0]).size)


def log_density(site: Site, scaled: bool = False) -> Tensor:
    """A site's log density, masked and tempered; scaled up for subsampled rows only if asked."""
    scale = site["scale"] if scaled else _own_scale(site)
    return scale_and_mask(site["fn"].log_prob(site["value"]), scale, site["mask"])
