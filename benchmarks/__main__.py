"""`python -m benchmarks [part ...]`: speed beside the peers, start-up, scaling and memory."""

import argparse
import functools
import os
import platform
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import epidrift as ed
from benchmarks import declarations
from benchmarks.clock import in_turns, timed
from benchmarks.jumps import jumps
from benchmarks.large import large
from epidrift.engine.parallel import map_in_order, thread_count
from epidrift.engine.philox import normals
from epidrift.experiments.accuracy import pilot
from epidrift.experiments.ensembles.running import setup
from epidrift.reports.terminal import table_text

_ENDS: dict[str, Any] = {
    "paths": 65_536,
    "seed": 1,
    "save_at": [10],
    "solver": "compiled:euler",
    "error": None,
}
LARGE_MODEL = """
import numpy as np
force = lambda x, p: x.S * (p.contacts @ x.I)
def drift(t, x, p):
    new, onset, over = p.beta * force(x, p), p.kappa * x.E, p.gamma * x.I
    return [-new, new - onset, onset - over, over]
def diffusion(t, x, p):
    return {"W": {"S": -np.diag(p.sigma * force(x, p)), "E": np.diag(p.sigma * force(x, p))}}
start = {state: np.full(16, share / 16) for state, share in zip("SEIR", (0.98, 0.01, 0.01, 0))}
values = {"beta": 0.5, "kappa": 0.25, "gamma": 0.2, "sigma": 0.05, "contacts": 1 + np.eye(16)}
ed.simulate(ed.Model(drift, diffusion, initial=start, parameters=values, nonnegative=True))
"""


def peers(names: list[str]) -> None:
    import jax

    from benchmarks.peers import PEERS, STEPS, Job

    jax.config.update("jax_enable_x64", True)
    for name in names:
        for scheme in ("euler", "milstein"):
            jobs = {peer: Job(name, scheme, paths) for peer, (_, paths) in PEERS.items()}
            runs = {peer: run for peer, job in jobs.items() if (run := PEERS[peer][0](job))}
            first = {peer: timed(run) for peer, run in runs.items()}
            warm = {peer: timed(run)[0] for peer, run in runs.items()}
            # The quick ones take turns, so that a busy spell of the machine meets them all.
            for peer in 6 * [peer for peer in runs if warm[peer] < 1]:
                warm[peer] = min(warm[peer], timed(runs[peer])[0])
            rows = [
                (
                    peer,
                    jobs[peer].paths,
                    1e9 * warm[peer] / jobs[peer].paths / STEPS,
                    max(cold - warm[peer], 0),
                    final,
                )
                for peer, (cold, final) in first.items()
            ]
            report(f"{name}, {scheme}", rows)


def report(title: str, rows: list[tuple[str, int, float, float, Any]]) -> None:
    """Print the times, once every peer is seen to give the distribution that epidrift gives."""
    from scipy.stats import ks_2samp

    ours = rows[0][4]
    for peer, *_, final in rows[1:]:
        # Ours are positive parts.
        least = min(ks_2samp(a, np.maximum(b, 0)).pvalue for a, b in zip(ours, final, strict=True))
        if not least * len(ours) > 1e-4:
            raise SystemExit(f"{title}: {peer} gives another distribution (p = {least:.1g}).")
    table = pd.DataFrame(
        [row[:4] for row in rows], columns=["peer", "paths", "ns per path-step", "cold extra (s)"]
    )
    table.insert(3, "times epidrift's", table["ns per path-step"] / rows[0][2])
    print(f"\n{title} (all give the same distribution)\n{table_text(table.round(2))}", flush=True)


def floor() -> None:
    def draw(first: int) -> None:
        for step in range(0, 4096, 256):
            normals(1, 0, np.zeros(1), range(step, step + 256), range(first, first + 512))

    ours = timed(lambda: list(map_in_order(draw, range(0, 32_768, 512))), 4)[0] / 4096 / 32_768
    out, generator = np.empty(8192), np.random.default_rng(1)
    theirs = timed(lambda: [generator.standard_normal(out=out) for _ in range(1000)], 4)[0] / 8192e3
    print(
        f"\nDrawing normals and nothing else: epidrift {1e9 * ours:.2f} ns, NumPy "
        f"{1e9 * theirs:.2f} ns"
    )


def python(*words: str) -> Callable[[], str]:
    return lambda: (
        subprocess.run([sys.executable, *words], check=True, capture_output=True, text=True).stdout
    )


def startup() -> None:
    first = python("-c", "import epidrift as ed; ed.simulate(ed.catalog['sir-vital'])")
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, EPIDRIFT_CACHE=cache):
        seconds = {
            "epidrift --help": timed(python("-m", "epidrift", "--help"), 3)[0],
            "first simulate, empty cache": timed(first)[0],
            "simulate in a later process": timed(first, 3)[0],
            "16 age groups, first simulate": timed(
                python("-c", f"import epidrift as ed{LARGE_MODEL}")
            )[0],
        }
    print(
        "\nStart-up, the whole process", *(f"{k}: {v:.2f} s" for k, v in seconds.items()), sep="\n"
    )


def check() -> None:
    print("\nWhat the check of the step adds, warm")
    for name in ed.catalog:

        def afresh(name: str = name) -> Any:
            pilot._measured.cache_clear()
            setup._remembered.clear()
            return ed.simulate(ed.catalog[name], paths=1, seed=1)

        with warnings.catch_warnings(action="ignore"):
            seconds, run = timed(afresh, 6)
            same = functools.partial(ed.simulate, ed.catalog[name], paths=1, seed=1)
            again = timed(same, 5)[0]
            plain = timed(functools.partial(same, dt=run.dt, solver=run.solver, error=None), 5)[0]
        print(f"{name}: {seconds - plain:.3f} s, and a repeat {again / plain:.2f} times as long")


def scaling() -> None:
    def seconds(paths: int, steps: int) -> float:
        options: dict[str, Any] = {"paths": paths, "dt": 10 / steps, "solver": "compiled:euler"}
        options["error"] = None
        return timed(lambda: ed.simulate(ed.catalog["sir-vital"], save_at=[10], **options))[0]

    # The usual size is averaged over ten runs, so that all three are timed for equally long.
    rounds = [
        (
            np.mean([seconds(131_072, 1000) for _ in range(10)]),
            seconds(1_310_720, 1000),
            seconds(131_072, 10_000),
        )
        for _ in range(3)
    ]
    usual, *larger = np.median(np.array(rounds), axis=0)
    paths, steps = np.array(larger) / usual
    print(
        f"\nTen times the paths takes {paths:.1f} times as long, and ten times the "
        f"steps {steps:.1f}"
    )


def powers() -> None:
    def sir(force: Callable[[Any, Any], Any]) -> ed.Model:
        return ed.Model(
            lambda t, x, p: [-force(x, p), force(x, p) - 0.1 * x.I],
            lambda t, x, p: {"W": {"I": 0.1 * x.I}},
            initial={"S": 0.9, "I": 0.1},
            parameters={"a": 0.9},
            nonnegative=True,
        )

    models = [
        sir(lambda x, p: x.S * x.I / 2),
        sir(lambda x, p: x.S * x.I * np.exp(-2 * x.I) / 2),
        sir(lambda x, p: x.S * x.I**p.a * np.exp(-2 * x.I) / 2),
    ]
    plain, *others = in_turns([functools.partial(ed.simulate, m, **_ENDS) for m in models], 9)
    print(
        f"\nAgainst a plain step, one with an exponential takes {others[0] / plain:.1f} times as "
        f"long, and one with a power too {others[1] / plain:.1f}"
    )


def streaming() -> None:
    verbs: Any = (ed.simulate, _ENDS), (ed.summarize, _ENDS | {"save_at": None})
    runs = [
        functools.partial(verb, ed.catalog["sir-vital"], workers=workers, **options)
        for workers in (1, None)
        for verb, options in verbs
    ]
    simulate_one, summarize_one, simulate_all, summarize_all = in_turns(runs, 7)
    print(
        f"\nsummarize takes {summarize_all / simulate_all:.1f} times as long as simulate keeping "
        f"the end. All threads make it {summarize_one / summarize_all:.1f} times as fast as one, "
        f"and simulate {simulate_one / simulate_all:.1f}"
    )


def memory() -> None:
    script = (
        "import epidrift as ed; ed.summarize(ed.catalog['sir-vital'], paths=10**7, "
        "below={'I': 0.01});"
        "from benchmarks.clock import peak_bytes; print(peak_bytes())"
    )
    seconds, peak = timed(python("-c", script))
    print(
        f"\nsummarize, 10,000,000 paths of 1,000 steps: {seconds:.0f} s, "
        f"{int(peak) / 1e6:.0f} MB at most"
    )


def compare() -> None:
    print("\ncompare with its defaults and an empty cache, the whole process")
    for name in ed.catalog:
        with (
            tempfile.TemporaryDirectory() as cache,
            mock.patch.dict(os.environ, EPIDRIFT_CACHE=cache),
        ):
            seconds, passed = timed(
                python(
                    "-c",
                    f"import epidrift as ed; print(ed.compare(ed.catalog[{name!r}], "
                    "seed=1).passed)",
                )
            )
        print(f"{name}: {seconds:.0f} s, passed: {passed.strip()}", flush=True)


def posterior() -> None:
    """The boarding school, with the default keywords."""
    from scipy import stats

    model = ed.Model.from_transitions(
        [
            ("S", "I", lambda t, x, p: p.beta * x.S * x.I / 763),
            ("I", "R", lambda t, x, p: p.gamma * x.I),
        ],
        initial={"S": 762, "I": 1, "R": 0},
        parameters={"beta": 1, "gamma": 1},
    )
    in_bed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
    data = pd.DataFrame({"in_bed": in_bed}, range(1, 15))
    observe = {"in_bed": ed.observe.NegativeBinomial("I", size=20)}
    priors = {"beta": stats.gamma(2), "gamma": stats.gamma(2, scale=0.5)}
    took, found = timed(
        lambda: ed.sample(model, data, observe, priors=priors, seed=1, workers=1), 2
    )
    print(table_text(found.table), f"{took:.1f} s on one thread, once compiled", sep="\n")


def main() -> None:
    workloads = ["sir-vital", "sird-peru", "sir-demographic", "seir-age"]
    own = floor, startup, check, scaling, powers, streaming, memory, large, jumps, compare
    parts = {part.__name__: part for part in (*own, posterior)} | {
        "declarations": declarations.main
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of: {', '.join([*parts, *workloads])}")
    chosen = parser.parse_args().parts or [*workloads, *parts]
    cache = tempfile.TemporaryDirectory()  # so that a cold run does compile
    os.environ["EPIDRIFT_CACHE"] = cache.name
    print(f"{platform.machine()}, {thread_count(None)} cores, Python {platform.python_version()}")
    for name in chosen:
        if name in parts:
            parts[name]()
        else:
            peers([name])


if __name__ == "__main__":
    main()
