"""A hook for forked workers.

A forked process inherits a library's thread pools without their threads, and would wait for ever.
"""

import multiprocessing
import os
from collections.abc import Callable


def after_fork(action: Callable[[], None]) -> None:
    """Act in every process that is forked from now on, and at once if this is a forked worker.

    A worker may be the first to import an adapter, though its parent has used the library.
    """
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)
    if multiprocessing.parent_process() and multiprocessing.get_start_method() != "spawn":
        action()
