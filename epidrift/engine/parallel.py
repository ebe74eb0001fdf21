"""Running tasks on threads or on any executor, in order, and stopping them promptly."""

import collections
import concurrent.futures
import contextlib
import contextvars
import functools
import itertools
import math
import os
import pickle
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from epidrift.errors import EpidriftError, whole_number

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_MOST_WORKERS = 4096
_TASKS_AHEAD = 4
"""Tasks submitted for each worker: enough that none idles, and few enough to bound the memory."""
_stop: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("stop", default=None)


def checkpoint() -> None:
    """Ends a task that has been cancelled, as by Ctrl-C. Long tasks call this often."""
    if (stop := _stop.get()) and stop.is_set():
        raise concurrent.futures.CancelledError


def thread_count(workers: int | None) -> int:
    """The number of threads to use. By default, one for each core that the process may run on."""
    if workers is not None:
        return whole_number("workers", workers, most=_MOST_WORKERS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_in_order(
    task: Callable[[Item], Outcome],
    items: Sequence[Item],
    workers: int | None = None,
    executor: Any = None,
) -> Generator[Outcome, None, None]:
    """The task's outcome for each item. Only a few outcomes wait in memory at any time.

    `executor` is a `concurrent.futures` executor or a Dask client. Without one, threads are used.
    Close the generator if you leave it early, so that the tasks stop.
    """
    threads = thread_count(workers)
    if executor is not None:
        yield from _on_executor(task, items, executor, threads)
    elif min(threads, len(items)) <= 1:
        yield from map(task, items)
    else:
        yield from _on_threads(task, items, threads)


class Pool(NamedTuple):
    """Where tasks run: on some number of threads, or else on an executor."""

    workers: int | None = None
    executor: Any = None

    @property
    def size(self) -> float:
        """How many tasks are worth making. An executor may take any number."""
        return thread_count(self.workers) if self.executor is None else math.inf

    def map(self, task: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        return map_in_order(task, items, self.workers, self.executor)


def _on_threads(
    task: Callable[[Item], Outcome], items: Sequence[Item], threads: int
) -> Iterator[Outcome]:
    """Runs tasks on new threads. When the caller leaves, they stop at their next `checkpoint`."""
    stop = threading.Event()
    with concurrent.futures.ThreadPoolExecutor(
        threads, initializer=_stop.set, initargs=(stop,)
    ) as pool:
        try:
            yield from _in_order((pool.submit(task, item) for item in items), threads)
        finally:
            stop.set()


def _on_executor(
    task: Callable[[Item], Outcome], items: Sequence[Item], executor: Any, threads: int
) -> Iterator[Outcome]:
    """Runs tasks on the user's executor, whose workers may be other processes or machines."""
    import cloudpickle

    if not callable(getattr(executor, "submit", None)):
        raise EpidriftError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    # As bytes, a function from a script or a notebook reaches any kind of worker.
    packed = cloudpickle.dumps(task)
    submit, workers = executor.submit, getattr(executor, "_max_workers", 0)
    if hasattr(executor, "nthreads"):  # a Dask client, which would otherwise hash every task
        submit, workers = functools.partial(submit, pure=False), sum(executor.nthreads().values())
    return _in_order((submit(_run_packed, packed, item) for item in items), max(workers, threads))


def _in_order(futures: Iterator[Any], workers: int) -> Iterator[Any]:
    """The results of futures that are submitted lazily. On leaving, the rest are cancelled."""
    waiting: collections.deque[Any] = collections.deque()
    try:
        waiting.extend(itertools.islice(futures, _TASKS_AHEAD * workers))
        while waiting:
            yield waiting[0].result()  # It stays listed meanwhile, so that Ctrl-C cancels it too.
            waiting.popleft()
            waiting.extend(itertools.islice(futures, 1))
    finally:
        for future in waiting:
            with contextlib.suppress(Exception):
                future.cancel()


def _run_packed(packed: bytes, item: Any) -> Any:
    return _unpacked(packed)(item)


_unpacked = functools.lru_cache(maxsize=1)(pickle.loads)
"""A worker unpacks a task once, and so keeps whatever that has compiled."""
