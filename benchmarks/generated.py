"""Generated models against the oracle and against their respellings.

    python -m benchmarks.generated [FIRST LAST [PROCESSES]]

The generator, the oracle and the checks are those of tests/generated.
"""

import gc
import multiprocessing
import os
import sys
import time
from collections import Counter

from tests.generated.checks import Trial

_MODELS_PER_PROCESS = 150
"""Compiled code is never unloaded, so a process is replaced after so many."""


def failures(number: int) -> dict[str, str]:
    """For each check that applies, why it fails, or nothing."""
    gc.set_threshold(100_000, 20, 100)  # Each collection walks all of JAX and torch.
    return {
        check: repr(error) if error else "" for check, error in Trial(number).outcomes().items()
    }


def main(first: int = 0, last: int = 3000, processes: int | None = None) -> None:
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    applied, failed = Counter[str](), Counter[str]()
    numbers, began = range(first, last), time.perf_counter()
    context = multiprocessing.get_context("spawn")
    with context.Pool(processes, maxtasksperchild=_MODELS_PER_PROCESS) as pool:
        for number, found in zip(numbers, pool.imap(failures, numbers), strict=True):
            applied.update(found.keys())
            for check in filter(found.get, found):
                failed[check] += 1
                print(f"Model {number} fails {check}: {found[check]}", flush=True)
            if number % 100 == 99:
                print(f"… {number + 1 - first} models", file=sys.stderr, flush=True)
    print(f"{len(numbers):,} models in {(time.perf_counter() - began) / 60:.0f} minutes")
    for check, count in applied.items():
        print(f"{check:20} fails on {failed[check]} of {count:,}")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
