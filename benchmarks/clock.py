"""Timing on a machine whose speed drifts."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least time, and the last result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result


def in_turns(runs: Sequence[Callable[[], Any]], rounds: int) -> Any:
    """The least time of each. They take turns, so that a busy spell meets them all."""
    return np.min([[timed(run)[0] for run in runs] for _ in range(rounds)], axis=0)


def peak_bytes() -> int:
    """Of this process alone. `getrusage` would count what its parent held when it began."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])
