"""The line of progress that a stage of the work shows, once it has lasted a second."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

DELAY = 1.0  # seconds
_line: ContextVar["tqdm | None"] = ContextVar("line", default=None)


def bar(label: str, shown: bool, total: int | None = None, unit: str = "it") -> tqdm:
    """For work that counts its own steps. It appears after `DELAY`, and is wiped at the end."""
    return tqdm(
        desc=label, total=total, unit=unit, disable=not shown, delay=DELAY, leave=False, miniters=1
    )


@contextmanager
def stage(label: str, shown: bool = False) -> Iterator[None]:
    """Inside, each `tick` is counted on a line with this label, if it is `shown`.

    A stage within one that is shown takes over its line for a while.
    """
    if (outer := _line.get()) is not None:
        before, outer.desc = outer.desc, label
        try:
            yield
        finally:
            outer.desc = before
        return
    with bar(label, shown, unit=" runs") as line:
        token = _line.set(line if shown else None)
        try:
            yield
        finally:
            _line.reset(token)


def tick() -> None:
    """Count a run of the model, or a like piece of work, towards the present stage."""
    if (line := _line.get()) is not None:
        line.update()
