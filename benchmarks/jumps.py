"""Whole individuals on one thread: exact jumps beside rebop, and multinomial steps beside NumPy.

rebop is not among the package's requirements. `pip install rebop` adds its column.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

import epidrift as ed
from benchmarks.clock import in_turns, timed

BETA, GAMMA, MOVING, T_END = 0.3, 0.1, 0.01, 160
_ENDS: dict[str, Any] = {"seed": 1, "save_at": [T_END], "workers": 1, "error": None}


def reactions(patches: int, size: int) -> tuple[dict[str, int], list[tuple[float, str, str]]]:
    """SIR patches on a ring, as starts and (constant, reactants, products). Each has five."""
    start, found = dict[str, int](), []
    for here in range(patches):
        (S, I, R), there = (f"{state}{here}" for state in "SIR"), (here + 1) % patches
        start |= {S: size - 10, I: 10, R: 0}
        found += [(BETA / size, f"{S} {I}", f"{I} {I}"), (GAMMA, I, R)]
        found += [(MOVING, f"{x}{here}", f"{x}{there}") for x in "SIR" if patches > 1]
    return start, found


def ring(patches: int, size: int) -> ed.Model:
    """Each transition is declared alone, as it is for rebop."""

    def transition(constant: float, reactants: str, products: str) -> Any:
        first, *others = reactants.split()
        if others:
            return first, others[0], lambda t, x, p: constant * x[first] * x[others[0]]
        return first, products, lambda t, x, p: constant * x[first]

    start, listed = reactions(patches, size)
    return ed.Model.from_transitions(
        [transition(*each) for each in listed], initial=start, t_end=T_END
    )


def by_rebop(patches: int, size: int, paths: int, sparse: bool) -> Callable[[], Any]:
    import rebop

    (start, listed), system = reactions(patches, size), rebop.Gillespie()
    for constant, reactants, products in listed:
        system.add_reaction(constant, reactants.split(), products.split())
    core = system.gillespie  # without the dataset that `run` builds
    core.set_init(start)
    return lambda: [
        core.run(T_END, 1, {}, seed=seed, sparse=sparse)[1]["R0"][-1] for seed in range(paths)
    ]


def require_alike(ours: Any, theirs: Any) -> None:
    from scipy.stats import ks_2samp

    if not (p := ks_2samp(ours, theirs).pvalue) > 1e-4:
        raise SystemExit(f"The two give different distributions (p = {p:.1g}).")


def exact() -> None:
    print("\nExact jumps, in ns for an event")
    for patches, size, paths in (1, 100_000, 100), (20, 1000, 100), (100, 1000, 16):
        model = ring(patches, size)
        every = ed.simulate(model, solver="jumps:exact", paths=paths, seed=1)
        # Each case is two events, and everyone moves at one rate.
        cases = size * patches - sum(every[f"S{k}"][:, -1] for k in range(patches))
        events = 2 * np.sum(cases) + (patches > 1) * MOVING * size * patches * T_END * paths
        runs: dict[str, Callable[..., Any]] = {
            "jumps:exact": lambda m=model, n=paths: ed.simulate(
                m, solver="jumps:exact", paths=n, **_ENDS
            )["R0"][:, -1]
        }
        if importlib.util.find_spec("rebop"):
            runs["rebop, dense"] = by_rebop(patches, size, paths, False)
            runs["rebop, sparse"] = by_rebop(patches, size, paths, True)
            require_alike(runs["jumps:exact"](), runs["rebop, sparse"]())
            if patches > 1:
                del runs["rebop, dense"]  # many times slower
        times = 1e9 * in_turns(list(runs.values()), 5) / events
        figures = ", ".join(f"{name} {ns:.1f}" for name, ns in zip(runs, times, strict=True))
        print(f"{len(model.sources)} transitions: {figures}", flush=True)


def start_up() -> None:
    script = (
        "import epidrift as ed; from benchmarks.jumps import ring; "
        "ed.simulate(ring(100, 1000), solver='jumps:exact', paths=1)"
    )
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"EPIDRIFT_CACHE": cache}
        cold, warm = (
            timed(
                lambda: subprocess.run([sys.executable, "-c", script], env=environment, check=True)
            )[0]
            for _ in range(2)
        )
    print(f"\nOne path of 500 transitions, the whole process: {cold:.1f} s, and later {warm:.1f} s")


def sir(size: int, cases: int) -> ed.Model:
    return ed.Model.from_transitions(
        [
            ("S", "I", lambda t, x, p: BETA * x.S * x.I / p.N),
            ("I", "R", lambda t, x, p: GAMMA * x.I),
        ],
        initial={"S": size - cases, "I": cases, "R": 0},
        parameters={"N": size},
        t_end=T_END,
    )


def by_numpy(size: int, cases: int, paths: int, steps: int) -> Any:
    generator, dt = np.random.default_rng(1), T_END / steps
    S, I = np.full(paths, size - cases), np.full(paths, cases)
    recovery = -np.expm1(-GAMMA * dt)
    for _ in range(steps):
        new = generator.binomial(S, -np.expm1(-BETA * dt / size * I))
        I += new - generator.binomial(I, recovery)
        S -= new
    return S


def multinomial() -> None:
    print("\nMultinomial steps of an SIR model, in ns for a step of one path")
    paths, steps = 4096, 1000
    for size, cases in (1000, 10), (100_000, 10), (10**6, 1), (10**8, 1000):
        model = sir(size, cases)
        options = _ENDS | {"solver": "jumps:multinomial", "paths": paths, "dt": T_END / steps}
        runs = [
            lambda m=model, o=options: ed.simulate(m, **o)["S"][:, -1],
            lambda n=size, i=cases: by_numpy(n, i, paths, steps),
        ]
        require_alike(*(run() for run in runs))
        ours, theirs = 1e9 * in_turns(runs, 5) / paths / steps
        print(
            f"{cases:,} in {size:,}: {ours:.1f}, NumPy {theirs:.1f}, or {theirs / ours:.1f} times"
        )


def one_case() -> None:
    model = sir(10**6, 1)
    ed.simulate(sir(100, 1), solver="jumps:multinomial", paths=1)
    seconds, run = timed(
        lambda: ed.simulate(model, solver="jumps:multinomial", paths=10_000, seed=1, t_end=300)
    )
    minor = (run["R"][:, -1] < 1000).mean()
    print(
        f"\n10,000 paths from one case in a million, with the choice of the step: {seconds:.1f} s. "
        f"{minor:.3f} ± {(minor * (1 - minor)) ** 0.5 / 100:.3f} are minor, where theory has 1/3"
    )


def jumps() -> None:
    exact()
    start_up()
    multinomial()
    one_case()
