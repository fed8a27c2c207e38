"""The usual mistakes in a hand-written model, each refused with the name of its site."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch.nn.modules.module import register_module_forward_pre_hook

from pyro_me.core.part import unannounced
from pyro_me.core.pyro_internals import outside_handlers, sampled_attributes
from pyro_me.guides.sites import Site, is_discrete, plate_of, transform_of
from pyro_me.infer.sites import core

TO_EVENT = "If a row holds a vector, add .to_event(1) to the distribution."


class SquareShape(ValueError):
    """Rows were broadcast against rows."""

    def __init__(self, name: str, shapes: str) -> None:
        super().__init__(
            f"Site {name!r} pairs every row with every other row: {shapes}. A tensor of shape "
            "(n, 1) has met one of shape (n,). Use .squeeze(-1) on the network's output, on x or "
            "on the data, so that each has one number a row."
        )


def check_shapes(site: Site) -> None:
    """Refuse a site whose distribution, value and plates do not line up."""
    name, fn, value = site["name"], site["fn"], site["value"]
    plates = {f.dim: f.size for f in site["cond_indep_stack"] if f.dim is not None}
    rows, event = plates.get(-1, 0), tuple(fn.event_shape)
    if not isinstance(value, torch.Tensor):
        raise TypeError(f"Site {name!r} observes a {type(value).__name__}: give obs= a tensor.")
    shapes = (
        f"its distribution has batch shape {tuple(fn.batch_shape)} and event shape {event}, "
        f"and its value has shape {tuple(value.shape)}"
    )
    split = value.dim() - len(event)
    if rows > 1 and rows in event and (tuple(value.shape[split:]) != event or split <= 0):
        raise SquareShape(name, f"{shapes} (.to_event() must not take in the rows)")
    if split < 0 or tuple(value.shape[split:]) != event:
        raise ValueError(f"Site {name!r}: {shapes}. The value must end in the event shape.")
    for batch in (fn.batch_shape, value.shape[:split]):
        for dim, size in enumerate(batch, -len(batch)):
            if size == 1 or plates.get(dim) in (size, -1):
                continue
            if not plates:
                raise ValueError(
                    f"Site {name!r} is in no plate, yet {shapes}. If it has one value a row, put "
                    'it inside `with pyro.plate("rows", len(w)):`; if it is one vector, add '
                    ".to_event(1) to the distribution."
                )
            if size == rows and batch[-1] in (1, rows):
                raise SquareShape(name, shapes)
            raise ValueError(f"Site {name!r} does not fit its plate: {shapes}. {TO_EVENT}")
    if site["is_observed"] and site["mask"] is None and not value.isfinite().all():
        raise ValueError(
            f"Site {name!r} observes NaN or infinite values. Fill them in, or leave them out of "
            "the likelihood with pyro.poutine.mask."
        )


@contextmanager
def sampled_weights() -> Iterator[set[str]]:
    """Gathers the names of the `PyroSample` attributes of the modules that are called inside."""
    weights = set[str]()

    def note(module: torch.nn.Module, args: Any) -> None:
        weights.update(*map(sampled_attributes, module.modules()))

    with register_module_forward_pre_hook(note):
        yield weights


@contextmanager
def naming_late_weights(sites: dict[str, Site]) -> Iterator[None]:
    """Explains a shape error by any `PyroSample` among these sites that was drawn in a plate."""
    try:
        with sampled_weights() as weights:
            yield
    except (RuntimeError, ValueError, IndexError) as cause:
        if not (
            late := [name for name, site in sites.items() if name in weights and plate_of(site)]
        ):
            raise
        raise ValueError(
            f"The weights {late} are first used inside the plate {plate_of(sites[late[0]])!r}, so "
            "Pyro draws them anew for every row, and the shapes do not fit. Read every PyroSample "
            f"once before the plate, in a line such as `self.{late[0]}`: the module then keeps "
            "that draw for the whole call."
        ) from cause


def check_role(site: Site, row_plates: Collection[str], row_counts: Collection[int]) -> None:
    """Refuse a site that the guide could not do justice to."""
    name, fn, frames = site["name"], site["fn"], site["cond_indep_stack"]
    local = plate_of(site) in row_plates
    if site["is_observed"]:
        if not frames and any(n > 1 and n in row_counts for n in fn.event_shape[:1]):
            raise ValueError(
                f"Site {name!r} has one value a row but is in no plate. Move it inside the plate "
                "of rows and drop its .to_event(), so that each row can be weighted on its own."
            )
    elif local and len(frames) > 1:
        raise ValueError(
            f"Site {name!r} is latent in two plates. Keep only the plate of rows. {TO_EVENT}"
        )
    elif not local and any(f.dim is None or f.size != f.full_size for f in frames):
        raise ValueError(
            f"Site {name!r} is latent in a sequential or subsampled plate that is not the rows'. "
            "Write that plate as `with pyro.plate(name, size):`."
        )
    elif is_discrete(site):
        choices = dist.Bernoulli | dist.Categorical | dist.OneHotCategorical
        if not local or not isinstance(core(fn), choices):
            raise ValueError(
                f"Site {name!r} is discrete and not observed. If it is data, pass its values on "
                "the first call. A discrete latent must be Bernoulli, Categorical or "
                "OneHotCategorical, inside the plate of rows."
            )


def check_supports(shared: dict[str, Site], run: Callable[[], Any]) -> None:
    """Refuse a global site whose bounds move with the others: one normal cannot follow them."""
    moved = {n: (t := transform_of(s))(t.inv(s["value"]) + 0.1) for n, s in shared.items()}
    with outside_handlers(), unannounced(), pyro.validation_enabled(False):
        again: Any = poutine.trace(poutine.condition(run, moved)).get_trace().nodes
    for name, site in shared.items():
        free = transform_of(site).inv(site["value"])
        if not torch.allclose(transform_of(again[name])(free), transform_of(site)(free), atol=0):
            raise ValueError(
                f"Site {name!r} has bounds that depend on another site. Sample the gap between "
                "them instead, as in b = a + pyro.sample('gap', dist.Uniform(0., 10.))."
            )
