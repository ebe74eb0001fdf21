"""Kolmogorov's equations: their agreement with simulation, and their cost.

python -m benchmarks.distributions FIRST LAST    generated small models
python -m benchmarks.distributions               time and memory
"""

import sys
import time
from collections import Counter

import pandas as pd

import epidrift as ed
from benchmarks.clock import peak_bytes, timed
from tests.generated.small_models import SmallModel, gaps


def agreement(first: int, last: int) -> None:
    """A simulation's errors hold at 99.7%, so chance alone may put a figure beyond them."""
    ratios, methods = [], Counter[str]()
    for number in range(first, last):
        began, case = time.perf_counter(), SmallModel(number)
        solved, simulated = case.answers()
        found = gaps(solved, simulated)
        if solved.method == "simulation" or found.isna().all():
            methods["no equation" if solved.method == "simulation" else "inconclusive"] += 1
        else:
            methods[solved.method] += 1
            ratios.append(found)
        print(
            f"{number} {case.kind} {case.question}: {solved.method}, errors {solved.error:.1g} and "
            f"{simulated.error:.1g}, largest gap {found.max():.2f} of them, "
            f"{found.isna().sum()} unknown, {time.perf_counter() - began:.0f} s",
            flush=True,
        )
    every = pd.concat(ratios)
    print(dict(methods))
    print(f"{sum(not (each > 1).any() for each in ratios)} of {len(ratios)} agree in every figure.")
    print(
        f"Of {len(every)} figures, {every.isna().sum()} are unknown and {(every > 1).sum()} are "
        f"beyond the stated errors, by a factor of at most {every.max():.2f}."
    )


def cost() -> None:
    gray = ed.Model(
        lambda t, x, p: {"I": x.I * (0.5 * (100 - x.I) - 45)},
        lambda t, x, p: {"W": {"I": 0.03 * x.I * (100 - x.I)}},
        initial={"I": 10},
    )
    sir = ed.Model.from_transitions(
        [("S", "I", lambda t, x, p: 0.3 * x.S * x.I / 1000), ("I", "R", lambda t, x, p: 0.1 * x.I)],
        initial={"S": 995, "I": 5, "R": 0},
    )
    two = ed.catalog["sir-saturated"]
    for name, repeats, work in (
        ("Gray's SIS at t = 1", 2, lambda: ed.distribution(gray, 1)),
        ("Gray's SIS, stationary", 2, lambda: ed.stationary(gray)),
        ("Gray's SIS, passage", 2, lambda: ed.first_passage(gray, "I", above=18)),
        ("200 by 200 at t = 20", 1, lambda: ed.distribution(two, 20, states="I", mesh=200)),
        ("200 by 200, stationary", 1, lambda: ed.stationary(two, states="I", mesh=200)),
        ("SIR of 1,000, final size", 1, lambda: ed.stationary(sir)),
        ("SIR of 1,000, extinction", 1, lambda: ed.first_passage(sir, "I", below=0)),
        ("SIR of 1,000 at t = 30", 1, lambda: ed.distribution(sir, 30)),
        ("SIR of 1,000 at t = 100", 1, lambda: ed.distribution(sir, 100)),
    ):
        seconds, found = timed(work, repeats)
        print(f"{name}: {found.method}, {seconds:.2f} s, {peak_bytes() / 1e9:.2f} GB so far")


if __name__ == "__main__":
    agreement(*map(int, sys.argv[1:])) if sys.argv[1:] else cost()
