"""Models of many patches: the time to a first result, and the warm speed beside a NumPy loop."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from typing import Any

import numpy as np
from scipy import sparse

import epidrift as ed
from benchmarks.clock import in_turns, peak_bytes

BETA, GAMMA, SIZE, T_END = 0.3, 0.1, 10_000, 100
JOBS = {
    "simulate": lambda model: ed.simulate(model, seed=1),
    "describe": lambda model: model.describe(),
    "threshold": lambda model: repr(ed.threshold(model, infected="I", seed=1)),
    "compare": lambda model: ed.compare(
        model, solvers=["diffrax:euler", "torchsde:euler", "sdeint:euler"], seed=1
    ),
}


def contacts(patches: int) -> Any:
    """Dense up to 200 patches. Beyond, each has ten neighbours."""
    generator = np.random.default_rng(0)
    if patches <= 200:
        return generator.uniform(0, 2 / patches, (patches, patches))
    columns = np.concatenate([generator.choice(patches, 10, replace=False) for _ in range(patches)])
    weights = generator.uniform(0.05, 0.15, columns.size)
    return sparse.csr_array((weights, (np.arange(patches).repeat(10), columns)))


def sir(patches: int, noise: str = "demographic") -> ed.Model:
    def force(t: Any, x: Any, p: Any) -> Any:
        return x.S * (p.C @ x.I) / SIZE

    def drift(t: Any, x: Any, p: Any) -> Any:
        new, over = p.beta * force(t, x, p), p.gamma * x.I
        return [-new, new - over, over]

    def diffusion(t: Any, x: Any, p: Any) -> Any:
        shocks = np.diag(0.05 * force(t, x, p))
        return {"W": {"S": -shocks, "I": shocks}}

    start = {
        state: np.full(patches, SIZE * share)
        for state, share in zip("SIR", (0.99, 0.01, 0), strict=True)
    }
    values = {"beta": BETA, "gamma": GAMMA, "C": contacts(patches)}
    shared: dict[str, Any] = {"initial": start, "parameters": values, "t_end": T_END}
    if noise == "environmental":
        return ed.Model(drift, diffusion, nonnegative=True, **shared)
    transitions = [
        ("S", "I", lambda t, x, p: p.beta * force(t, x, p)),
        ("I", "R", lambda t, x, p: p.gamma * x.I),
    ]
    return ed.Model.from_transitions(transitions, **shared)


def numpy_loop(patches: int, paths: int, steps: int) -> Any:
    generator, h = np.random.default_rng(1), T_END / steps
    C, z = BETA * h / SIZE * contacts(patches), np.empty((2, patches, paths))
    S, I, R = (np.full((patches, paths), SIZE * share) for share in (0.99, 0.01, 0.0))
    for _ in range(steps):
        generator.standard_normal(out=z)
        cases = np.maximum(I, 0)
        new, over = np.maximum(S, 0) * (C @ cases), GAMMA * h * cases
        new += np.sqrt(new) * z[0]
        over += np.sqrt(over) * z[1]
        S -= new
        I += new - over
        R += over
    return R.mean(axis=0)


def warm(patches: int, paths: int, steps: int = 200) -> None:
    model = sir(patches)
    options: dict[str, Any] = {"paths": paths, "seed": 1, "save_at": [T_END], "error": None}
    runs = [
        lambda: ed.simulate(model, dt=T_END / steps, **options)["R"][:, -1].mean(axis=1),
        lambda: numpy_loop(patches, paths, steps),
    ]
    ours, theirs = (run() for run in runs)
    if abs(ours.mean() - theirs.mean()) > 5 * np.sqrt((ours.var() + theirs.var()) / paths):
        raise SystemExit("The NumPy loop gives another mean.")
    ns = 1e9 * in_turns(runs, 3) / (patches * paths * steps)
    print(
        f"{patches:,} patches, warm: {ns[0]:.1f} ns for a step of one patch on one path, and "
        f"{ns[1]:.1f} in NumPy, which is {ns[1] / ns[0]:.1f} times as long"
    )


def large() -> None:
    print("\nSIR on many patches: the whole process, with an empty cache and all defaults")
    jobs = [("simulate", 200), ("simulate", 2000), *((job, 200) for job in list(JOBS)[1:])]
    for job, patches in jobs:
        for noise in ("demographic", "environmental"):
            with tempfile.TemporaryDirectory() as cache:
                command = [sys.executable, "-m", __name__, job, str(patches), noise]
                began, scope = time.perf_counter(), os.environ | {"EPIDRIFT_CACHE": cache}
                peak = subprocess.check_output(command, env=scope, text=True).strip()
            seconds = time.perf_counter() - began
            print(f"{job}, {patches:,} patches, {noise}: {seconds:.0f} s, {peak} GB", flush=True)
    warm(200, 1024)
    warm(2000, 256)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="One job, for `python -m benchmarks large`.")
    parser.add_argument("job", choices=JOBS)
    parser.add_argument("patches", type=int)
    parser.add_argument("noise")
    asked = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        JOBS[asked.job](sir(asked.patches, asked.noise))
    print(f"{peak_bytes() / 1e9:.1f}")
