"""Running many fits or chains through joblib, on whichever back end the user has configured."""

import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, Generic, TypeVar
from uuid import uuid4

import numpy as np
import pyro
import torch

from pyro_me.core.isolation import isolated
from pyro_me.core.part import unannounced
from pyro_me.core.progress import bar, tick
from pyro_me.core.pyro_internals import private_store
from pyro_me.data import choose, whole_number
from pyro_me.marginal.curvature import times_hessian

T = TypeVar("T")
V = TypeVar("V")
MAX_JOBS = 10_000
_resident: dict[str, Any] = {}  # in a worker, the one copy that it keeps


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
    store = pyro.get_param_store().get_state()
    return _in_processes(
        _with_store, [(function, each, store) for each in arguments], len(arguments)
    )


def _no_threads() -> AbstractContextManager[Any]:
    """Inside a fit, threads would wait for this one's turn to end."""
    from joblib import parallel_config
    from joblib.parallel import get_active_backend

    threads = getattr(get_active_backend()[0], "uses_threads", False)
    return parallel_config("loky") if threads else nullcontext()


def _in_processes(
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], jobs: int
) -> list[T]:
    with _no_threads():
        found = run_all(function, tasks, jobs=jobs, progress=False, label="")
    tick()
    return found


def _warm_up() -> None:
    """torch imports much more of itself for its first Hessian."""
    x = torch.ones(2, requires_grad=True)
    times_hessian(x.abs().pow(3).sum(), [x], 2)(torch.eye(2))


@contextmanager
def starting(jobs: int) -> Iterator[None]:
    """Inside, so many workers start and do their imports, which takes them seconds."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    with _no_threads():
        waiting = ()
        if jobs > 1 and get_active_backend()[0].supports_return_generator:
            waiting = Parallel(jobs, return_as="generator")([delayed(_warm_up)()] * jobs)
    try:
        yield
    finally:
        with suppress(BrokenExecutor):  # joblib ends all its workers when one of them raises
            list(waiting)


def _with_store(function: Callable[..., T], arguments: tuple[Any, ...], store: Any) -> T:
    with private_store(store), unannounced():
        return function(*arguments)


class Packed(Generic[V]):
    """A copy of an object as it is now, with the parameter store, for a pool of `jobs` workers."""

    def __init__(self, value: V, jobs: int) -> None:
        from joblib import wrap_non_picklable_objects

        both = value, pyro.get_param_store().get_state()
        packed = pickle.dumps(wrap_non_picklable_objects(both, keep_wrapper=False))
        self._bytes = np.frombuffer(packed, np.uint8)  # which joblib puts in shared memory
        self._key, self._jobs = uuid4().hex, jobs

    def run(
        self, function: Callable[..., T], arguments: Sequence[tuple[Any, ...]], keep: bool
    ) -> list[T]:
        """As `run_apart`, with the copy before each call's arguments.

        With `keep`, a worker holds on to it, and to whatever it caches, until another is kept.
        """
        return _in_processes(self._call, [(function, each, keep) for each in arguments], self._jobs)

    def _call(self, function: Callable[..., T], arguments: tuple[Any, ...], keep: bool) -> T:
        value, store = _resident.get(self._key) or pickle.loads(self._bytes.data)
        if keep:
            _resident.clear()
            _resident[self._key] = value, store
        return _with_store(function, (value, *arguments), store)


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
