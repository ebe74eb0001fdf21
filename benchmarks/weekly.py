"""What an update costs beside a fresh call, and a panel beside one series, in CPU time.

`coverage` tells how often the 95% intervals of a panel contain the truth.
"""

import argparse
import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import epidrift as ed
from benchmarks import fit_speed
from benchmarks.fit_speed import seconds
from epidrift.reports.terminal import table_text

SIR = ed.Model.from_transitions(
    [
        ed.Transition({"S": -1, "I": 1, "C": 1}, lambda t, x, p: p.beta * x.S * x.I / 1e5),
        ("I", "R", lambda t, x, p: 0.2 * x.I),
    ],
    initial={"S": 99_950, "I": 50, "R": 0, "C": 0},
    parameters={"beta": 0.35, "rho": 0.3, "size": 20},
    t_end=98,
)
BOUNDS = {"rho": (0.05, 1.0), "beta": (0.1, 1.0)}
MODELS = {"diffusion": SIR, "ODE": SIR.deterministic()}


def unknowns(verb: Any, bounds: dict[str, tuple[float, float]]) -> dict[str, Any]:
    if verb is ed.fit:
        return {"estimate": bounds}
    return {"priors": {name: stats.loguniform(*ends) for name, ends in bounds.items()}}


def update_cost(verb: Any, problem: dict[str, Any], bounds: Any) -> dict[str, float]:
    """One row is added. The difference is the largest in any end of an interval, over its width."""
    call = functools.partial(verb, **problem, **unknowns(verb, bounds))
    earlier, row = call(data=problem["data"][:-1]), problem["data"][-1:]
    (fresh_time, fresh), (time, found) = (
        seconds(call),
        seconds(lambda: earlier.update(row, workers=1)),
    )
    ends = fresh.table[["low", "high"]]
    apart = (found.table[["low", "high"]] - ends).abs().max(axis=1) / (ends["high"] - ends["low"])
    return {"fresh, s": fresh_time, "ratio": time / fresh_time, "difference": apart.max()}


def regions(model: ed.Model, count: int, seed: int) -> tuple[dict[str, Any], np.ndarray]:
    """A panel in which each has its own β, and those."""
    betas = np.random.default_rng(seed).uniform(0.32, 0.45, count)
    each = [
        fit_speed.counts(model.with_parameters(beta=beta), 7, 1000 * seed + k, dt=0.05)
        for k, beta in enumerate(betas)
    ]
    data = pd.concat([own["data"].assign(region=k) for k, own in enumerate(each)])
    return each[0] | {"model": model, "data": data, "by": "region", "seed": seed}, betas


def updates(seeds: int) -> pd.DataFrame:
    found = {}
    for verb in (ed.fit, ed.sample):
        for seed in range(1, seeds + 1):
            cases = {
                f"SIR {name}": (
                    fit_speed.counts(model, 7, seed) | {"model": model, "seed": seed},
                    BOUNDS,
                )
                for name, model in MODELS.items()
            }
            cases["SIRS"] = fit_speed.sirs(seed), fit_speed.BOUNDS
            for name, (problem, bounds) in cases.items():
                found[verb.__name__, name, seed] = update_cost(verb, problem, bounds)
    return pd.DataFrame(found).T.rename_axis(["call", "model", "seed"]).sort_index()


def panels(verb: Any, count: int) -> pd.DataFrame:
    """The time of one series is the mean of some of them, each fitted alone."""
    found = {}
    for name, model in MODELS.items():
        problem, _ = regions(model, count, seed=1)
        call = functools.partial(verb, **problem, **unknowns(verb, BOUNDS))
        singles = [rows for _, rows in problem["data"].groupby("region")][:: max(count // 8, 1)]
        call(data=singles[0], by=None)  # It compiles.
        one = np.mean([seconds(functools.partial(call, data=rows, by=None))[0] for rows in singles])
        found[name] = {"one, s": one} | {
            title: seconds(functools.partial(call, specific=specific))[0] / one
            for title, specific in (("all specific", list(BOUNDS)), ("rho shared", ["beta"]))
        }
    return pd.DataFrame(found).T.rename_axis("model")


def coverage(trials: int, count: int) -> pd.DataFrame:
    found = {}
    for name, model in MODELS.items():
        covered = []
        for seed in range(1, trials + 1):
            problem, betas = regions(model, count, seed)
            table = ed.fit(**problem, estimate=BOUNDS, specific=["beta"]).table
            truth = np.append(0.4, betas)  # `counts` reports 40%.
            covered.append((table["low"] <= truth) & (truth <= table["high"]))
        shares = np.mean(covered, axis=0)
        found[name] = {"shared": shares[0], "specific": shares[1:].mean()}
    return pd.DataFrame(found).T.rename_axis("model")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["updates", "panels", "coverage"])
    parser.add_argument("--seeds", type=int, default=3, help="data sets, for updates or coverage")
    parser.add_argument("--series", type=int, default=40)
    parser.add_argument("--call", choices=["fit", "sample"], default="fit", help="for panels")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ed.SimulationWarning)
    tables = {
        "updates": lambda: updates(arguments.seeds),
        "panels": lambda: panels(getattr(ed, arguments.call), arguments.series),
        "coverage": lambda: coverage(arguments.seeds, arguments.series),
    }
    print(table_text(tables[arguments.what]()))


if __name__ == "__main__":
    main()
