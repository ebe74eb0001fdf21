"""One line on standard error that says what is being done, once a call has taken a second.

It shows in a terminal, in a notebook and on the command line, and is cleared when the call ends.
"""

import contextlib
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")
_DELAY = 1.0  # seconds before anything shows
_ON_A_SCREEN, _IN_A_LOG = 0.2, 5.0  # seconds between updates


@dataclass(eq=False)
class Task:
    """A piece of work in progress. One with a `total` is counted, and `detail` says where it is."""

    name: str
    total: float | None = None
    done: float = 0.0
    detail: str = ""

    def update(self, amount: float = 1) -> None:
        self.done += amount


# Shared by all threads, since workers compile too.
_tasks: list[Task] = []
_lock, _always = threading.Lock(), threading.Event()


@contextlib.contextmanager
def shown_always() -> Iterator[None]:
    """Show progress in a log too, as the command line does."""
    _always.set()
    try:
        yield
    finally:
        _always.clear()


@contextlib.contextmanager
def progress(name: str, total: float | None = None) -> Iterator[Task]:
    """A task, for as long as the block runs. Tasks nest.

    The line names the outermost and the innermost, and counts the first that has a total.
    """
    task, ended = Task(name, total), threading.Event()
    on_screen = bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
    watcher = None
    with _lock:
        if not _tasks and (on_screen or _always.is_set()):
            interval = _ON_A_SCREEN if on_screen else _IN_A_LOG
            watcher = threading.Thread(target=_show, args=(ended, interval), daemon=True)
        _tasks.append(task)
    try:
        if watcher:
            watcher.start()
        yield task
    finally:
        _tasks.remove(task)
        ended.set()
        if watcher and watcher.is_alive():
            watcher.join()


def gathered(name: str, total: int, outcomes: Iterable[Outcome]) -> list[Outcome]:
    """The outcomes as a list, counted as they come."""
    found = []
    with progress(name, total) as task:
        for outcome in outcomes:
            found.append(outcome)
            task.update()
    return found


def announced(
    name: str,
) -> Callable[[Callable[Arguments, Outcome]], Callable[Arguments, Outcome]]:
    """A decorator that shows a function as a task, under this name, while it runs."""

    def decorate(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
        @functools.wraps(function)
        def call(*given: Arguments.args, **named: Arguments.kwargs) -> Outcome:
            with progress(name):
                return function(*given, **named)

        return call

    return decorate


def _show(ended: threading.Event, interval: float) -> None:
    """Redraw the line until the outermost task has ended, and clear it. It runs in a thread."""
    began = time.monotonic()
    if ended.wait(_DELAY):
        return
    from tqdm import tqdm

    write = tqdm.status_printer(sys.stderr)
    while tasks := _tasks.copy():
        counted = next((task for task in tasks if task.total), None)
        details = [counted.detail] if counted and counted.detail else []
        details += [tasks[-1].name] if tasks[-1].name != tasks[0].name else []
        bar = " {percentage:3.0f}%|{bar:24}|" if counted else ""
        write(
            tqdm.format_meter(
                counted.done if counted else 0,
                counted.total if counted else None,
                time.monotonic() - began,
                prefix=tasks[0].name,
                ascii=not str(getattr(sys.stderr, "encoding", "")).lower().startswith("utf"),
                bar_format=f"{{desc}}:{bar} {{elapsed}}{{postfix}}",
                postfix=", ".join(details),
            )
        )
        if ended.wait(interval):
            break
    write("")
    sys.stderr.write("\r")
