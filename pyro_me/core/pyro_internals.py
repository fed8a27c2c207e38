"""Stepping outside Pyro's effect handlers."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyro.poutine import runtime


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
