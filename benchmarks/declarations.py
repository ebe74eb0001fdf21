"""`python -m benchmarks.declarations`: what tables, draws and events cost, as ratios in one run."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import epidrift as ed
from benchmarks.clock import in_turns

PATHS = 32_768
PLAIN: dict[str, Any] = {"solver": "compiled:euler", "error": None, "save_at": [100], "seed": 1}


def sir(rate: Callable[[Any, Any], Any], events: Any = None, **values: Any) -> ed.Model:
    return ed.Model.from_transitions(
        [
            ("S", "I", lambda t, x, p: rate(t, p) * x.S * x.I / 1e6),
            ("I", None, lambda t, x, p: 0.2 * x.I),
        ],
        initial={"S": 1e6, "I": 1000},
        parameters={"beta": 0.3, **values},
        events=events,
        t_end=100,
    )


def tables(rows: int) -> dict[str, Callable[[], ed.Model]]:
    days = np.linspace(0, 100, rows)
    rates, daily = 0.3 + 0.1 * np.sin(days / 9), 0.3 + 0.1 * np.sin(np.arange(rows) / 9)
    return {
        "np.interp": lambda: sir(lambda t, p: np.interp(t, days, rates)),
        "np.interp of parameters": lambda: sir(
            lambda t, p: np.interp(t, p.days, p.rates), days=days, rates=rates
        ),
        "an index": lambda: sir(lambda t, p: p.rates[np.floor(t).astype(int)], rates=daily),
    }


def main() -> None:
    usual = sir(lambda t, p: p.beta)
    ed.simulate(usual)
    runs = {"plain": functools.partial(ed.simulate, usual, paths=PATHS)}
    for rows in (100, 5000, 10**6):
        for name, declare in tables(rows).items():
            began = time.perf_counter()
            ed.simulate(model := declare(), seed=1)
            print(f"{name}, {rows:,} rows: {time.perf_counter() - began:.2f} s to a first result")
            runs[f"{name}, {rows:,} rows"] = functools.partial(ed.simulate, model, paths=PATHS)
    draws = {"beta": np.linspace(0.25, 0.35, PATHS), "I": np.linspace(500, 1500, PATHS)}
    runs["draws"] = functools.partial(ed.simulate, usual, draws=draws)
    for name, trigger in {
        "ten pulses": {"at": 10, "every": 10},
        "a condition": {"when": lambda t, x, p: x.I > 5000},
        "a random event": {"rate": 0.1},
    }.items():
        event = ed.Event(lambda t, x, p: {"S": 0.99 * x.S}, **trigger)  # type: ignore[arg-type]
        runs[name] = functools.partial(ed.simulate, sir(lambda t, p: p.beta, [event]), paths=PATHS)
    times = in_turns([functools.partial(run, **PLAIN) for run in runs.values()], 7)
    best = dict(zip(runs, times, strict=True))
    for name, seconds in best.items():
        print(f"{name}: {seconds / best['plain']:.2f} times the plain run")


if __name__ == "__main__":
    main()
