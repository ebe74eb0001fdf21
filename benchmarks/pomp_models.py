"""Dacca cholera and London measles on one thread: the filter beside pypomp's, and a fit.

pypomp is not among the package's requirements. `pip install pypomp` adds its columns.
"""

import argparse
import importlib.util
import itertools
import math
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import epidrift as ed
from benchmarks.clock import in_turns, timed
from epidrift.experiments.fitting.filtering.replicates import FILTERS
from epidrift.reports.terminal import table_text
from examples import dacca_cholera, london_measles

MODELS: dict[str, Any] = {
    "Dacca": (dacca_cholera.dacca, 600 * 20),
    "London": (london_measles.measles, 730 * 7),
}
BOUNDS = {"gamma": (5, 60), "epsilon": (0.5, 100), "m": (0.02, 0.2), "sigma": (1, 8)}
BOUNDS |= {"tau": (0.1, 0.6), "trend": (-0.02, 0.01)}
DISPLACED = {"gamma": 12, "epsilon": 8, "m": 0.1, "sigma": 2, "tau": 0.35, "trend": 0}


def by_pypomp(name: str, particles: int) -> Callable[[], float]:
    """One filter of its own model, in float32. Its first call compiles."""
    import jax
    import pypomp

    if name == "Dacca":
        model = pypomp.models.dacca()
    else:
        names = [{"a": "amplitude", "c": "cohort"}.get(n, n) for n in london_measles.NAMES]
        names = [n.replace("_", "") for n in names] + ["S_0", "E_0", "I_0", "R_0"]
        values = london_measles.TOWNS["london"] + london_measles.SHARES["london"]
        theta = pypomp.PompParameters(dict(zip(names, values, strict=True)))
        model = pypomp.models.UKMeasles.pomp("London", theta, model="001", clean=True)

    def run() -> float:
        model.pfilter(J=particles, key=jax.random.key(1))
        return float(model.results_history[-1].logLiks.item())

    return run


def speed(folder: Path, name: str, sizes: list[int]) -> Iterator[dict[str, Any]]:
    declare, steps = MODELS[name]

    def ours(particles: int, **values: float) -> Callable[[], Any]:
        own = problem | {"model": problem["model"].with_parameters(**values)}
        return lambda: ed.log_likelihood(**own, particles=particles, workers=1, seed=1)

    declaring, problem = timed(lambda: declare(folder))
    setup = declaring + timed(ours(50))[0] - timed(ours(50))[0]
    for particles in sizes:
        runs = {name: ours(particles)}
        if name == "Dacca":  # An exponent of 1 needs no power.
            runs["Dacca, α = 0.999"] = ours(particles, alpha=0.999)
        if importlib.util.find_spec("pypomp"):
            runs["pypomp"] = by_pypomp(name, particles)
        found = {key: run() for key, run in runs.items()}
        times = in_turns(list(runs.values()), 3) / (particles * steps) * 1e9
        ns = dict(zip(runs, times, strict=True))
        peer, its_value = ns.pop("pypomp", math.nan), found.get("pypomp", math.nan)
        for key, each in ns.items():
            row = {"model": key, "particles": particles, "set-up, s": setup}
            row |= {"log-likelihood": f"{found[key]:.1f} ± {found[key].se:.1f}"}
            row |= {"pypomp's": f"{its_value:.1f}", "ns": each / FILTERS, "its ns": peer}
            yield row | {"ratio": peer * FILTERS / each}


def fit(folder: Path) -> None:
    problem = dacca_cholera.dacca(folder)
    problem["model"] = problem["model"].with_parameters(**DISPLACED)
    print(f"At the start: {ed.log_likelihood(**problem, particles=1000, seed=1):.1f}", flush=True)
    took, found = timed(lambda: ed.fit(**problem, estimate=BOUNDS, starts=2, seed=1))
    print(found, found.starts, f"{took:.0f} s, and {time.process_time():.0f} CPU s", sep="\n\n")
    again = ed.log_likelihood(**problem | {"model": found.model}, particles=20_000, seed=2)
    print(f"With 20,000 particles: {again:.1f} ± {again.se:.1f}. The paper has −3748.6.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the tables that docs/pomp.md describes")
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=MODELS)
    parser.add_argument("--particles", nargs="+", type=int, default=[1000, 5000])
    parser.add_argument("--fit", action="store_true", help="fit Dacca, on all cores")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ed.SimulationWarning)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["EPIDRIFT_CACHE"] = cache
        if arguments.fit:
            return fit(arguments.folder)
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # XLA has no other limit.
        found = (speed(arguments.folder, name, arguments.particles) for name in arguments.models)
        table = table_text(pd.DataFrame(itertools.chain(*found)))
    return print(table, "ns are per particle and step. Set-up is from an empty cache.", sep="\n")


if __name__ == "__main__":
    main()
