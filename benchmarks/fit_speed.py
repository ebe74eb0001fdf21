"""The speed of the filter, `fit` and `sample`, on one thread, beside that of an earlier commit.

SIRS has infection at 0.3 (I + 1) S / 50,000, recovery at 0.15 and waning at 1/150, in daily
multinomial steps. Its data are 100 weekly counts, 40% reported, negative binomial of size 20. Those
five numbers are the unknowns. Each commit runs this file in a process of its own, in turns.
"""

import argparse
import functools
import inspect
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import epidrift as ed

BOUNDS = {
    "beta": (0.1, 1.0),
    "gamma": (0.05, 0.5),
    "waning": (0.002, 0.02),
    "rho": (0.1, 1.0),
    "size": (2.0, 200.0),
}
STEPS: dict[str, Any] = {"dt": 1, "solver": "jumps:multinomial"}
SIRS = ed.Model.from_transitions(
    [
        ed.Transition({"S": -1, "I": 1, "C": 1}, lambda t, x, p: p.beta * (x.I + 1) * x.S / 50_000),
        ("I", "R", lambda t, x, p: p.gamma * x.I),
        ("R", "S", lambda t, x, p: p.waning * x.R),
    ],
    initial={"S": 49_950, "I": 50, "R": 0, "C": 0},
    parameters={"beta": 0.3, "gamma": 0.15, "waning": 1 / 150, "rho": 0.4, "size": 20},
    t_end=700,
)
ELSEWHERE = {"beta": 0.4, "gamma": 0.2, "waning": 0.01, "rho": 0.5, "size": 10}


def counts(model: ed.Model, every: int, seed: int, **options: Any) -> dict[str, Any]:
    """The data and the observation of some reports of the model's increase in C."""
    times = np.arange(0, model.t_end + 1, every)
    run = ed.simulate(model, paths=1, seed=seed, save_at=times, error=None, **options)
    reports = np.random.default_rng(seed).negative_binomial(
        20, 20 / (20 + 0.4 * np.diff(run["C"][0]))
    )
    law = ed.observe.NegativeBinomial("C", size="size", fraction="rho", over=every)
    return {
        "data": pd.DataFrame({"cases": reports}, times[1:]),
        "observe": {"cases": law},
        "workers": 1,
    }


def seconds(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least CPU time, and the last result."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        result = work()
        times.append(time.process_time() - began)
    return min(times), result


def sirs(seed: int) -> dict[str, Any]:
    """The arguments of a fit or a posterior, after a short fit that compiles."""
    problem = counts(SIRS, 7, seed, **STEPS) | STEPS
    problem |= {"model": SIRS.with_parameters(**ELSEWHERE), "seed": seed}
    ed.fit(**problem | {"data": problem["data"][:3]}, estimate=BOUNDS, particles=20, starts=1)
    return problem


def filters(seed: int) -> dict[str, float]:
    """The whole call of `log_likelihood`, and what each further row adds to it."""
    problem, found = sirs(seed), {}
    problem["model"] = SIRS
    for particles in (20, 50, 100, 2000):
        whole, first = (
            seconds(
                functools.partial(
                    ed.log_likelihood, **problem | {"data": rows}, particles=particles
                ),
                20,
            )[0]
            for rows in (problem["data"], problem["data"][:1])
        )
        found[f"{particles:,} particles: ns a step, whole call"] = (
            1e9 * whole / (8 * 700 * particles)
        )
        found[f"{particles:,} particles: ns a further step"] = (
            1e9 * (whole - first) / (8 * 693 * particles)
        )
    return found


def fit(seed: int, **options: Any) -> dict[str, float]:
    call = functools.partial(ed.fit, **sirs(seed), estimate=BOUNDS, **options)
    whole = alone = seconds(call)[0]
    if "intervals" in inspect.signature(ed.fit).parameters:
        alone = seconds(functools.partial(call, intervals=False))[0]
    return {"s to the estimate": alone, "s with intervals": whole}


def sample(seed: int) -> dict[str, float]:
    priors = {name: stats.loguniform(*bounds) for name, bounds in BOUNDS.items()}
    call = functools.partial(ed.sample, **sirs(seed), priors=priors)
    call(draws=20, warmup=0, particles=2, chains=2)  # It imports ArviZ.
    took, found = seconds(call)
    return {"s": took, "effective draws a second": found.table["ess_bulk"].min() / took}


def ode(seed: int) -> dict[str, float]:
    """An SIR without noise, with four unknowns and 70 daily counts."""
    model = ed.Model.from_transitions(
        [
            ed.Transition({"S": -1, "I": 1, "C": 1}, lambda t, x, p: p.beta * x.I * x.S / 10**6),
            ("I", None, lambda t, x, p: p.gamma * x.I),
        ],
        initial={"S": 10**6, "I": 100, "C": 0},
        parameters={"beta": 0.4, "gamma": 0.2, "rho": 0.4, "size": 20},
        t_end=70,
    ).deterministic()
    problem = counts(model, 1, seed)
    problem["estimate"] = {name: BOUNDS[name] for name in model.parameters}
    start = model.with_parameters(beta=0.7, gamma=0.1, rho=0.5, size=10)
    return {"s, warm": seconds(lambda: ed.fit(start, **problem, seed=seed), 2)[0]}


PARTS: dict[str, Callable[[int], dict[str, float]]] = {
    "filter": filters,
    "fit": fit,
    "fit-200": functools.partial(fit, particles=200),
    "sample": sample,
    "ode": ode,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--beside", default="a69958b", help="the earlier commit")
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=[11, 12, 13], help="each has its own data"
    )
    parser.add_argument("--alone", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.alone:
        print(json.dumps(PARTS[arguments.parts[0]](arguments.seeds[0])))
        return

    root = Path(__file__).parents[1]
    archive = subprocess.check_output(["git", "archive", arguments.beside, "epidrift"], cwd=root)
    with tempfile.TemporaryDirectory() as earlier, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(earlier)
        for part in arguments.parts:
            for seed in arguments.seeds:
                found = {}
                for name, folder in (("earlier", earlier), ("now", str(root))):
                    words = [sys.executable, "-P", __file__, part, "--seeds", str(seed), "--alone"]
                    settings = os.environ | {"PYTHONPATH": folder, "OMP_NUM_THREADS": "1"}
                    found[name] = json.loads(subprocess.check_output(words, env=settings))
                table = pd.DataFrame(found).assign(ratio=lambda each: each["now"] / each["earlier"])
                print(f"\n{part}, seed {seed}\n{table.round(3)}", flush=True)


if __name__ == "__main__":
    main()
