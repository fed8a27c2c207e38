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


def random_state() -> dict[str, Any]:
    """The state of Python's, numpy's and torch's global generators."""
    gpus = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    return {
        "python": random.getstate(),
        "numpy": np.random.get_state(legacy=False),
        "torch": [state.numpy() for state in (torch.get_rng_state(), *gpus)],
    }


def set_random_state(state: dict[str, Any]) -> None:
    """Restore a `random_state()`, also one whose arrays and tuples JSON has turned into lists."""
    version, words, spare = state["python"]
    random.setstate((version, tuple(words), spare))
    np.random.set_state(state["numpy"])
    cpu, *gpus = (torch.tensor(s, dtype=torch.uint8, device="cpu") for s in state["torch"])
    torch.set_rng_state(cpu)
    torch.cuda.set_rng_state_all(gpus)


def _flushes_denormals() -> bool:
    # torch can set this mode but not report it.
    smallest = torch.tensor(torch.finfo(torch.float32).tiny, dtype=torch.float32, device="cpu")
    return (smallest / 4).item() == 0


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Run seeded, on one thread, with gradients on, validation off and no outer Pyro handler.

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
        pyro.set_rng_seed(int(seed) % 2**32)
        # Our tensors are too small for threads to pay, and denormal weights are very slow.
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)
        yield
