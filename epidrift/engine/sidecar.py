"""A second Python process that takes tasks in turn, for work that threads cannot share.

It runs this module and never the user's script, so that needs no `if __name__ == "__main__"`.
"""

import contextlib
import functools
import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import cloudpickle

Submit = Callable[..., Future[Any]]
_MAIN = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as own; own.serve()"
_STDOUT, _STDERR = 1, 2


@contextlib.contextmanager
def sidecar() -> Iterator[Submit]:
    """Starts the process, and yields a function like an executor's `submit`.

    The process may fail to start, or die. Its futures then raise, and the caller must be ready to
    do those tasks itself.
    """

    @functools.cache
    def process() -> Any:
        command = [sys.executable, "-c", _MAIN, *map(str, sys.path)]
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )

    def call(*task: Any) -> Any:
        process().stdin.write(cloudpickle.dumps(task))
        process().stdin.flush()
        return pickle.load(process().stdout)

    with contextlib.suppress(OSError):
        process()  # It starts up while the caller prepares the first task.
    caller = ThreadPoolExecutor(1)
    try:
        yield functools.partial(caller.submit, call)
    finally:
        caller.shutdown(wait=False, cancel_futures=True)
        with contextlib.suppress(OSError), process():
            process().kill()
            caller.shutdown()


def serve() -> None:
    """The second process's main loop. It ends with its input, or at the first task that raises."""
    tasks = os.fdopen(sys.stdin.fileno(), "rb")
    answers = os.fdopen(os.dup(_STDOUT), "wb")
    os.dup2(_STDERR, _STDOUT)  # What a library prints must not mix with the answers.
    gc.set_threshold(100_000, 20, 100)  # Each collection walks all that a large library holds.
    while tasks.peek(1):
        function, *arguments = pickle.load(tasks)
        pickle.dump(function(*arguments), answers)
        answers.flush()
