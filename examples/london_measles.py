"""Measles in London and Halesworth from 1950 to 1963, by the model of He, Ionides and King (2010).

Give it a folder with `london_cases.csv`, `london_covariates.csv` and the same for Halesworth, which
docs/pomp.md describes.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import epidrift as ed

DAY, TERMS = 1 / 365.25, [(7, 100), (115, 199), (252, 300), (308, 356)]
SCHEME = {"solver": "jumps:multinomial", "dt": DAY}
NAMES = ["R0", "sigma", "gamma", "mu", "alpha", "iota", "a", "c", "sigma_SE", "rho", "psi"]
TOWNS = {
    "london": [56.8, 28.9, 30.4, 0.02, 0.976, 2.9, 0.554, 0.557, 0.0878, 0.488, 0.116],
    "halesworth": [33.1, 49.6, 210, 0.02, 0.948, 0.00912, 0.381, 0.547, 0.0748, 0.754, 0.641],
}
SHARES = {
    "london": [0.0297, 5.17e-5, 5.14e-5, 0.97],
    "halesworth": [0.0526, 1.99e-5, 2.82e-5, 0.947],
}


def log_density(cases: float, mean: Any, rho: Any, psi: Any) -> Any:
    """Of a normal variate that is rounded to a whole number, with all below ½ counted as 0."""
    sd = np.sqrt(mean * (1 - rho + psi**2 * mean)) + 1e-18
    below = ndtr((cases - 0.5 - mean) / sd) if cases else 0
    return np.log(ndtr((cases + 0.5 - mean) / sd) - below + 1e-18)


def draw(generator: np.random.Generator, mean: Any, rho: Any, psi: Any) -> Any:
    return np.rint(generator.normal(mean, np.sqrt(mean * (1 - rho + psi**2 * mean)))).clip(0)


def measles(folder: Path, town: str = "london") -> dict[str, Any]:
    """The arguments of `ed.log_likelihood` and `ed.fit`."""
    table = pd.read_csv(folder / f"{town}_covariates.csv")
    data = pd.read_csv(folder / f"{town}_cases.csv", index_col="time")

    def at(t: Any, column: str) -> Any:
        return np.interp(t, table["time"], table[column])

    def day(t: Any) -> Any:  # The paper's terms begin and end with whole steps.
        return (t - 1950) // DAY % 365.25

    def infection(t: Any, x: Any, p: Any) -> Any:
        in_term = sum((first <= day(t)) & (day(t) <= last) for first, last in TERMS)
        season = np.where(in_term, 1 + p.a * 0.2411 / 0.7589, 1 - p.a)
        beta = p.R0 * season * (1 - np.exp(-(p.gamma + p.mu) * DAY)) / DAY
        return beta * (x.I + p.iota) ** p.alpha / at(t, "pop") * x.S

    def recruits(t: Any, x: Any, p: Any) -> Any:
        return at(t, "birthrate") * (1 - p.c + np.where(np.floor(day(t)) == 251, p.c / DAY, 0))

    start, shares = data.index[0] - 7 * DAY, np.array(SHARES[town])
    S, E, I, _ = np.rint(at(start, "pop") * shares / shares.sum())
    model = ed.Model.from_transitions(
        [
            (None, "S", recruits),
            ed.Transition({"S": -1, "E": 1}, infection, noise="sigma_SE"),
            ("E", "I", lambda t, x, p: p.sigma * x.E),
            ("I", "recovered", lambda t, x, p: p.gamma * x.I),
            *((state, None, lambda t, x, p, state=state: p.mu * x[state]) for state in "SEI"),
        ],
        initial={"S": S, "E": E, "I": I, "recovered": 0},
        parameters=dict(zip(NAMES, TOWNS[town], strict=True)),
        **{"t_start": start, "t_end": 1964, "time_unit": "years", "name": f"measles in {town}"},
    )
    reports = ed.observe.Custom("recovered", log_density, draw, fraction="rho", increase=True)
    observe = {"cases_he10" if town == "london" else "cases": reports}
    return {"model": model, "data": data, "observe": observe} | SCHEME


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else ".")
    for town in TOWNS:
        found = ed.log_likelihood(**measles(folder, town), particles=10_000, seed=1)
        print(f"In {town.title()} the log-likelihood is {found:.1f} ± {found.se:.1f}.")
