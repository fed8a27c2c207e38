"""All that the package needs of Pyro and that Pyro has no public name for."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyro
from pyro.nn import PyroModule
from pyro.poutine import runtime
from pyro.poutine.broadcast_messenger import BroadcastMessenger
from pyro.poutine.scale_messenger import ScaleMessenger
from torch import Tensor, nn


@contextmanager
def outside_handlers() -> Iterator[None]:
    """Run as if no Pyro handler or plate were active.

    `poutine.block` would hide the sites but leave the outer plates' names and dimensions taken.
    """
    handlers, dims = runtime._PYRO_STACK, runtime._DIM_ALLOCATOR._stack
    held = handlers[:], dims[:]
    try:
        handlers.clear()
        dims.clear()
        yield
    finally:
        handlers[:], dims[:] = held


@contextmanager
def private_store(state: Any = None) -> Iterator[Any]:
    """The parameter store, empty or with this `state`. `scope` would rebuild `store_entries`."""
    store = pyro.get_param_store()
    held = dict(vars(store))
    try:
        store.clear()
        if state is not None:
            store.set_state(state)
        yield store
    finally:
        vars(store).update(held)


def is_scaled() -> bool:
    """Whether a `poutine.scale` is active."""
    return any(isinstance(handler, ScaleMessenger) for handler in runtime._PYRO_STACK)


def store_entries() -> dict[str, Tensor]:
    """The store's unconstrained tensors by name. Clearing the store makes a new dict."""
    return pyro.get_param_store()._params


def broadcast(site: Any) -> None:
    """Expand a site's distribution to its plates."""
    BroadcastMessenger._pyro_sample(site)


def is_deterministic(site: Any) -> bool:
    """Whether a sample site comes from `pyro.deterministic`."""
    return bool(site["infer"].get("_deterministic"))


def mask_of(masked: Any) -> Tensor | bool:
    """The mask of a `MaskedDistribution`."""
    return masked._mask


def sampled_attributes(module: nn.Module) -> set[str]:
    """The names of the sites that a module's own `PyroSample` attributes make."""
    if not isinstance(module, PyroModule):
        return set()
    return {module._pyro_get_fullname(name) for name in module._pyro_samples}


def is_in_markov(site: Any) -> bool:
    """Whether a sample site lies inside `pyro.markov`."""
    return "_markov_scope" in site["infer"]
