"""Keeping a fit and the program around it from disturbing each other."""

import random
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from numbers import Integral
from typing import Any

import numpy as np
import pyro
import torch
from torch.distributions import Distribution

from pyro_me.core.pyro_internals import outside_handlers

# Pyro's handler stack and the random generators belong to the process, so threads take turns.
_turn = threading.RLock()

# NumPy 1 measures these at first use, and warns if denormals are being flushed just then.
np.finfo(np.float32)
np.finfo(np.float64)


def _generators() -> list[torch.Generator]:
    """torch's global generators: the processor's, and those of the devices that have started."""
    return [torch.default_generator, *torch.cuda.default_generators, *torch.xpu.default_generators]


def _seed(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)
    # `torch.manual_seed` would also queue the seed for devices yet to start, past all undoing.
    for generator in _generators():
        generator.manual_seed(seed)


def random_state() -> dict[str, Any]:
    """The state of Python's, numpy's and torch's global generators."""
    return {
        "python": random.getstate(),
        "numpy": np.random.get_state(legacy=False),
        "torch": [generator.get_state().numpy() for generator in _generators()],
    }


def set_random_state(state: dict[str, Any]) -> None:
    """Restore a `random_state()`, also one whose arrays and tuples JSON has turned into lists."""
    version, words, spare = state["python"]
    random.setstate((version, tuple(words), spare))
    np.random.set_state(state["numpy"])
    for generator, saved in zip(_generators(), state["torch"], strict=False):
        generator.set_state(torch.tensor(saved, dtype=torch.uint8, device="cpu"))


def _flushes_denormals() -> bool:
    # torch can set this mode but not report it.
    smallest = torch.tensor(torch.finfo(torch.float32).tiny, dtype=torch.float32, device="cpu")
    return (smallest / 4).item() == 0


@contextmanager
def without_autocast() -> Iterator[None]:
    """Compute in the tensors' own precision, whatever the caller's autocast. Also a decorator."""
    with ExitStack() as undo:
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda", "xpu")):
            undo.enter_context(torch.autocast(device, enabled=False))
        yield


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Run seeded, on one thread, with gradients and without validation, autocast or handlers.

    On exit the random states and every setting are as they were. Calls may be nested; calls from
    several threads run one after another.
    """
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise TypeError(f"seed must be a whole number, such as 0, not {seed!r}.")
    with _turn, ExitStack() as undo:
        undo.callback(set_random_state, random_state())
        undo.callback(torch.set_num_threads, torch.get_num_threads())
        undo.callback(torch.set_flush_denormal, _flushes_denormals())
        # Pyro's switch also sets torch's, which the user may have set differently.
        undo.callback(Distribution.set_default_validate_args, Distribution._validate_args)
        undo.enter_context(pyro.validation_enabled(False))
        undo.enter_context(outside_handlers())
        undo.enter_context(torch.inference_mode(False))
        undo.enter_context(torch.enable_grad())
        undo.enter_context(without_autocast())
        _seed(int(seed) % 2**32)
        # Our tensors are too small for threads to pay, and denormal weights are very slow.
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)
        yield
