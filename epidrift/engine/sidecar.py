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


@contextlib.contextmanager
def sidecar() -> Iterator[Submit]:
    """A function like an executor's `submit`. Be ready to do any task yourself, should it fail."""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}

    @functools.cache
    def process() -> Any:
        command = [sys.executable, "-c", _MAIN, *map(str, sys.path)]
        return subprocess.Popen(command, stderr=subprocess.DEVNULL, **pipes)

    def call(*task: Any) -> Any:
        process().stdin.write(cloudpickle.dumps(task))
        process().stdin.flush()
        return pickle.load(process().stdout)

    with contextlib.suppress(OSError):
        process()
    line = ThreadPoolExecutor(1)
    try:
        yield functools.partial(line.submit, call)
    finally:
        line.shutdown(wait=False, cancel_futures=True)
        with contextlib.suppress(OSError), process():
            process().kill()
            line.shutdown()


def serve() -> None:
    """It ends with its input, or at the first task that raises."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not mix with them.
    gc.set_threshold(100_000, 20, 100)  # Each collection walks all that a large library holds.
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        function, *arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(function(*arguments), answers)
        answers.flush()
