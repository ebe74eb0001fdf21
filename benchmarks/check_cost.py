"""What the check of the step costs: python -m benchmarks.check_cost [MODELS] [FIRST]

The models are those of `default_step`. Each call is timed once compiled, with all that it has
found before forgotten, and beside the same run at its step with `error=None`.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import epidrift as ed
from benchmarks.default_step import FIRST, drawn_model
from epidrift.adapters import scipy
from epidrift.experiments.accuracy import damping, pilot, remedies
from epidrift.experiments.ensembles.running import setup


def afresh(call: Callable[[], Any]) -> float:
    """The seconds that a call takes without the results of any earlier one."""
    setup._remembered.clear()
    for module in (pilot, remedies, damping):
        for name in ("_measured", "_crossed", "_rate_if_unstable", "lasting_rate", "damping"):
            getattr(getattr(module, name, None), "cache_clear", lambda: None)()
    scipy._solution.cache_clear()
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def costs(number: int) -> dict[str, tuple[float, float]]:
    """For each call, the seconds of its check and those of the rest."""
    model, solver = drawn_model(number)
    found = {}
    for verb in (ed.simulate, ed.summarize):
        default = functools.partial(verb, model, solver=solver, seed=number)
        result = default()
        same = {key: result.settings[key] for key in ("dt", "solver")}
        stepped = model.in_logs(result.settings.get("logs", ()))
        unchecked = functools.partial(verb, stepped, seed=number, error=None, **same)
        plain = afresh(unchecked)
        found[verb.__name__] = afresh(default) - plain, plain
    run = ed.simulate(model, solver=solver, seed=number)
    repr(run)
    run.peak_size("I")
    again = ed.simulate(model, solver=solver, seed=number)
    found["print"] = afresh(lambda: repr(again)), sum(found["simulate"])
    found["peak_size"] = afresh(lambda: run.peak_size("I")), found["simulate"][1]
    return found


def main(count: int = 100, first: int = FIRST) -> None:
    with warnings.catch_warnings(action="ignore"):
        found = [costs(number) for number in range(first, first + count)]
    for name in found[0]:
        cost, run = np.transpose([each[name] for each in found])
        print(
            f"{name}: at most the run or 1 s on {np.mean(cost <= np.fmax(run, 1)):.1%}, at most "
            f"the run on {np.mean(cost <= run):.1%}. Median {np.median(cost):.3f} s, and most "
            f"{cost.max():.1f} s, for model {first + cost.argmax()}."
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
