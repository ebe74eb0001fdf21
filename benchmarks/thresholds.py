"""Verdicts of `threshold` on generated models, against a growth rate found by brute force.

    python -m benchmarks.thresholds [FIRST LAST]

The brute force is the generator's own solver. It runs the model without infection for centuries,
and then follows an infection of 1e-100 of the population, which it scales back now and then.
"""

import math
import sys
import time
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

import epidrift as ed
from benchmarks.ordinary_models import Epidemic, FineSolver, declared, draw

_TINY, _WINDOW = 1e-100, 200


def infected_states(epidemic: Epidemic) -> list[str]:
    return [name for name in epidemic.initial if name[0] in "EI"]


def brute_force(epidemic: Epidemic, seed: int, paths: int) -> tuple[float, float]:
    """The growth rate in the long run, and its standard error.

    Demographic noise is left out, and so is noise on a population that has no births to restore it.
    """
    e, generator, names = epidemic, np.random.default_rng(seed), list(epidemic.initial)
    infected = [names.index(name) for name in infected_states(e)]
    start = dict.fromkeys(names, 0.0) | {"S": e.population}
    e = replace(e, initial=start, lockdown=None, noise=e.noise.replace("demographic", "none"))
    sources = {"none": 0, "additive": 1, "transmission": 1}.get(e.noise, len(names))
    solver, year = FineSolver(e, paths if sources else 1), 365 * e.day
    open_population = any(flow.origin is None for flow in e.flows)
    uninfected = [i for i in range(len(names)) if i not in infected]

    def advance(t: Any) -> None:
        dW: Any = generator.normal(size=(len(t) - 1, sources, solver.x.shape[1])) * math.sqrt(
            t[1] - t[0]
        )
        if sources > 1 and not open_population:
            # Each increment is replaced by the one that, once mixed, leaves those states alone.
            mixed = solver.mixing @ dW
            mixed[:, uninfected] = 0
            dW = np.linalg.solve(solver.mixing, mixed)
        solver.advance(t, dW)

    # The stages of infection are empty, so the steps can be as long as the campaign allows.
    for years in range(400):
        advance(year * (years + np.linspace(0, 1, 731)))
    fastest = max(flow.rate for flow in e.flows if flow.origin) * e.day
    in_a_day = math.ceil(max(8, 1.5 * fastest))
    t = np.arange(7 * 365 * in_a_day + 1) * e.day / in_a_day
    solver.x[infected], growth = _TINY * e.population, []
    for _ in range(2 if in_a_day > 30 or not sources else 4):  # of seven years each
        growth.append(np.zeros(solver.x.shape[1]))
        for first in range(0, len(t) - 1, _WINDOW):
            advance(t[first : first + _WINDOW + 1])
            factors = np.abs(solver.x[infected]).mean(axis=0) / (_TINY * e.population)
            solver.x[infected] /= factors
            growth[-1] += np.log(factors) / t[-1]
    rates = np.mean(growth[1:], axis=0)
    return float(rates.mean()), float(rates.std(ddof=1) / math.sqrt(paths)) if sources else 0.0


def varied(seed: int) -> Epidemic:
    """Without imports. Every other one has its transmission scaled to bring R0 near or below 1."""
    e, generator = draw(seed), np.random.default_rng([seed, 1])
    infection, *others = e.flows
    if seed // 6 % 2:
        recovery = next(flow.rate for flow in others if flow.origin == "I")
        infection = infection._replace(rate=recovery * generator.uniform(0.5, 1.6))
    return replace(e, flows=[infection, *others], visitors=0.0)


def main(first: int = 0, last: int = 300) -> None:
    tally: Counter[str] = Counter()
    seconds = []
    for seed in range(first, last):
        epidemic = varied(seed)
        model, started = declared(epidemic), time.perf_counter()
        found = ed.threshold(model, infected=infected_states(epidemic), seed=seed)
        seconds.append(time.perf_counter() - started)
        rate, error = brute_force(epidemic, seed, 16)
        if abs(rate) < 6 * error:
            rate, error = brute_force(epidemic, seed, 1024)
        if found.verdict == "inconclusive":
            outcome = "inconclusive"
        elif abs(rate) < 3 * error:
            outcome = "brute force undecided"
        else:
            outcome = "right" if (rate > 0) == (found.verdict == "persistence") else "WRONG"
        allowed = 4 * math.hypot(error, found.growth_rate_se) + 0.01 * abs(rate)
        near = abs(found.growth_rate - rate) <= allowed
        tally.update(
            [outcome, f"verdict {found.verdict}", "rate agrees" if near else "rate DIFFERS"]
        )
        print(
            f"{seed:3} {epidemic.noise:12} {found.growth_rate:10.5g} ± {found.growth_rate_se:<8.2g}"
            f" {rate:10.5g} ± {error:<8.2g} {seconds[-1]:5.1f} s {outcome}{'' if near else ' !'}",
            flush=True,
        )
    print(dict(sorted(tally.items())))
    print(f"Seconds, with compiling: median {np.median(seconds):.1f}, longest {max(seconds):.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
