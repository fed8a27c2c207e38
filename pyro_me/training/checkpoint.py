"""Where a run stands, and the file that lets it go on from there."""

import hashlib
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.core import archive
from pyro_me.core.archive import PathLike

VERSION = 4
SAVE_EVERY = 3.0  # seconds
State = dict[str, Tensor]
_REMEDY = "It was left as it is: delete it to start afresh, or give checkpoint= another path."
_FOREIGN = "checkpoint: {} belongs to a run with other data or settings. " + _REMEDY


@dataclass(frozen=True)
class Position:
    """A run between two steps.

    Attributes:
        index: The number of the next step.
        state: The learner's state.
        random: The global random state.
        best: The best state so far, to fall back on.
        best_index: The step at which `best` was taken.
        record: The lowest smoothed loss so far.
        failures: How many steps were not finite.
        rollbacks: How often the run went back to `best` and was slowed down.
    """

    index: int
    state: State
    random: dict[str, Any]
    best: State
    best_index: int = 0
    record: float = math.inf
    failures: int = 0
    rollbacks: int = 0


def fingerprint(*parts: Any) -> str:
    """A digest of the data and settings of a run: tensors, arrays and JSON values, nested."""

    def describe(value: Any) -> Any:
        if isinstance(value, Tensor):
            value = value.detach().cpu().numpy()
        if not isinstance(value, np.ndarray | np.generic):
            raise TypeError(f"Cannot fingerprint a {type(value).__name__}.")
        return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]

    return hashlib.sha256(json.dumps(parts, default=describe).encode()).hexdigest()


def save(path: PathLike, fingerprint: str, position: Position, losses: np.ndarray) -> None:
    """Write a checkpoint. `losses` has one entry for each step of the whole run."""
    details = {field.name: getattr(position, field.name) for field in fields(position)}
    tensors = {"losses": torch.from_numpy(losses)}
    for group in ("state", "best"):
        tensors |= {f"{group}/{key}": value for key, value in details.pop(group).items()}
    details["fingerprint"] = fingerprint
    archive.write(path, tensors, details, kind="checkpoint", version=VERSION)


def _read(path: PathLike, fingerprint: str) -> tuple[State, dict[str, Any]] | None:
    if not Path(path).expanduser().exists():
        return None
    try:
        tensors, details, _ = archive.read(path, kind="checkpoint", versions=[VERSION])
    except ValueError as cause:
        raise ValueError(f"checkpoint: {cause} {_REMEDY}") from cause
    if details.pop("fingerprint") != fingerprint:
        raise ValueError(_FOREIGN.format(path))
    return tensors, details


def load(
    path: PathLike, fingerprint: str, like: State, steps: int
) -> tuple[Position, np.ndarray] | None:
    """The position and losses saved at `path`, or `None` if nothing is there yet.

    Raises:
        ValueError: The file is not a checkpoint of this very run. It is left as it is.
    """
    if not (saved := _read(path, fingerprint)):
        return None
    tensors, details = saved
    losses = tensors.pop("losses").numpy()
    groups: dict[str, State] = {"state": {}, "best": {}}
    for name, tensor in tensors.items():
        group, key = name.split("/", 1)
        groups[group][key] = tensor
    found, expected = ({key: t.shape for key, t in s.items()} for s in (groups["state"], like))
    if len(losses) != steps or found != expected:
        raise ValueError(_FOREIGN.format(path))
    return Position(state=groups["state"], best=groups["best"], **details), losses


class Journal:
    """The checkpoint of a search that has no chance in it: the results of its costly calls.

    A resumed search reads them in their order, and so ends exactly as an unbroken one does.

    Args:
        path: The file, which is read if it exists. With None, nothing is kept.
        fingerprint: Identifies the data and settings.
    """

    def __init__(self, path: PathLike | None = None, fingerprint: str = "") -> None:
        self.path, self.fingerprint, self._next = path, fingerprint, 0
        saved = None if path is None else _read(path, fingerprint)
        self._results = [saved[0][str(k)] for k in range(len(saved[0]))] if saved else []
        self.save()  # at once, so that a path that cannot be written costs no work

    def result(self, call: Callable[[], Tensor], like: Tensor) -> Tensor:
        """The next result, from the file or else from `call`, on the device of `like`."""
        if self.path is None:
            return call()
        if self._next == len(self._results):
            self._results.append(call())
            if time.monotonic() - self._saved >= SAVE_EVERY:
                self.save()
        self._next += 1
        return self._results[self._next - 1].to(like.device)

    def save(self) -> None:
        if self.path is not None:
            tensors = {str(k): each for k, each in enumerate(self._results)}
            details = {"fingerprint": self.fingerprint}
            archive.write(self.path, tensors, details, kind="checkpoint", version=VERSION)
        self._saved = time.monotonic()
