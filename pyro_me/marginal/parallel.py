"""Running many fits or chains through joblib, on whichever back end the user has configured."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

import pyro
import torch

from pyro_me.core.isolation import isolated
from pyro_me.core.part import unannounced
from pyro_me.core.progress import bar
from pyro_me.core.pyro_internals import private_store
from pyro_me.data import choose, whole_number

T = TypeVar("T")
MAX_JOBS = 10_000


def _checked(jobs: Any) -> int:
    if not (jobs := whole_number("jobs", jobs, -MAX_JOBS, MAX_JOBS)):
        raise ValueError("jobs cannot be 0. Give the number of workers, or -1 for one a core.")
    return jobs


def worker_count(jobs: Any) -> int:
    """How many processes `jobs` asks for."""
    from joblib import cpu_count

    return jobs if (jobs := _checked(jobs)) > 0 else max(1, cpu_count() + 1 + jobs)


def run_all(
    function: Callable[..., T],
    arguments: Sequence[tuple[Any, ...]],
    *,
    jobs: int | None,
    progress: bool,
    label: str,
) -> list[T]:
    """`[function(*each) for each in arguments]`, the same on any number of workers.

    Each call starts from one fixed random state, so a call that needs its own takes a seed among
    its arguments. Warnings and exceptions reach the caller.

    Args:
        function: What to run. It, its arguments and its result must be picklable.
        arguments: A tuple for each call.
        jobs: The number of workers, or -1 for one a core. None follows the surrounding
            `joblib.parallel_config`, and without one works in this process.
        progress: Whether to show a progress bar.
        label: The bar's title.

    Example:
        >>> run_all(pow, [(2, 3), (3, 2)], jobs=None, progress=False, label="Powers")
        [8, 9]
    """
    return list(run_each(function, arguments, jobs=jobs, progress=progress, label=label))


def run_apart(function: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> list[T]:
    """`run_all` from inside a fit, with a worker for each call and the parameter store as it is."""
    from joblib import parallel_config
    from joblib.parallel import get_active_backend

    # Threads would wait for this one's turn to end.
    threads = getattr(get_active_backend()[0], "uses_threads", False)
    tasks = [(function, each, pyro.get_param_store().get_state()) for each in arguments]
    with parallel_config("loky") if threads else nullcontext():
        return run_all(_with_store, tasks, jobs=len(tasks), progress=False, label="")


def _with_store(function: Callable[..., T], arguments: tuple[Any, ...], store: Any) -> T:
    with private_store(store), unannounced():
        return function(*arguments)


def run_each(
    function: Callable[..., T],
    arguments: Sequence[tuple[Any, ...]],
    *,
    jobs: int | None,
    progress: bool,
    label: str,
) -> Iterator[T]:
    """The results of `run_all` as they arrive, in order, for a caller that may be interrupted."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    choose("progress", progress, (True, False))
    jobs = None if jobs is None else _checked(jobs)
    streams = get_active_backend()[0].supports_return_generator
    parallel = Parallel(jobs, return_as="generator" if streams else "list")
    dtype = torch.get_default_dtype()
    with bar(label, progress, len(arguments)) as line:
        for result, raised in parallel(delayed(_call)(function, each, dtype) for each in arguments):
            for text, category in raised:
                warnings.warn(text, category, stacklevel=2)
            line.update()
            yield result


def _call(
    function: Callable[..., T], arguments: tuple[Any, ...], dtype: torch.dtype
) -> tuple[T, list[tuple[str, type[Warning]]]]:
    """One call under the caller's default dtype, with the warnings that a worker would lose."""
    # Both settings belong to the process. `isolated` makes a worker's threads take turns.
    with isolated(0), warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        before = torch.get_default_dtype()
        torch.set_default_dtype(dtype)
        try:
            result = function(*arguments)
        finally:
            torch.set_default_dtype(before)
    return result, list(dict.fromkeys((str(each.message), each.category) for each in raised))
