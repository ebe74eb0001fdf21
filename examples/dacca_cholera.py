"""Cholera in Dacca from 1891 to 1940, by the model of King, Ionides, Pascual and Bouma (2008).

Give it a folder with `dacca_deaths.csv` and `dacca_covariates.csv`, which docs/pomp.md describes.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import epidrift as ed

VALUES = {"gamma": 20.8, "epsilon": 19.1, "rho": 0, "delta": 0.02, "m": 0.06, "c": 1, "alpha": 1}
VALUES |= {"sigma": 3.13, "tau": 0.23, "trend": -0.00498}
SEASONS = {"b": [0.747, 6.38, -3.44, 4.23, 3.33, 4.55]}
SEASONS |= {"log_w": list(np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]))}
SHARES = pd.Series({"S": 0.621, "I": 0.378, "Y": 0, "R1": 8.43e-4, "R2": 9.72e-4, "R3": 1.16e-7})
OBSERVE = {"deaths": ed.observe.Normal("deaths", cv="tau", increase=True)}


def dacca(folder: Path) -> dict[str, Any]:
    """The arguments of `ed.log_likelihood` and `ed.fit`."""
    table = pd.read_csv(folder / "dacca_covariates.csv")

    def at(t: Any, column: str) -> Any:
        return np.interp(t, table["time"], table[column])

    def exposure(t: Any, x: Any, p: Any) -> Any:
        return x.S * (x.I / at(t, "pop")) ** p.alpha

    def drift(t: Any, x: Any, p: Any) -> Any:
        season = np.array([at(t, f"seas_{k}") for k in range(1, 7)])
        beta, waning = np.exp(p.trend * at(t, "trend") + p.b @ season), 3 * p.epsilon
        new = np.exp(p.log_w @ season) * x.S + beta * exposure(t, x, p)
        births = at(t, "dpopdt") + p.delta * at(t, "pop")
        return {
            "S": births - p.delta * x.S + waning * x.R3 + p.rho * x.Y - new,
            "I": p.c * new - (p.gamma + p.m + p.delta) * x.I,
            "Y": (1 - p.c) * new - (p.rho + p.delta) * x.Y,
            "R1": p.gamma * x.I - (waning + p.delta) * x.R1,
            "R2": waning * x.R1 - (waning + p.delta) * x.R2,
            "R3": waning * x.R2 - (waning + p.delta) * x.R3,
            "deaths": p.m * x.I,
        }

    def diffusion(t: Any, x: Any, p: Any) -> Any:
        shock = p.sigma * exposure(t, x, p)
        return {"W": {"S": -shock, "I": p.c * shock, "Y": (1 - p.c) * shock}}

    start = {**(at(1891, "pop") * SHARES / SHARES.sum()), "deaths": 0}
    span: dict[str, Any] = {"t_start": 1891, "t_end": 1941, "time_unit": "years", "name": "dacca"}
    model = ed.Model(
        drift, diffusion, initial=start, parameters=VALUES | SEASONS, nonnegative=True, **span
    )
    data = pd.read_csv(folder / "dacca_deaths.csv", index_col="time")
    return {"model": model, "data": data, "observe": OBSERVE, "dt": 1 / 240}


if __name__ == "__main__":
    found = ed.log_likelihood(**dacca(Path(sys.argv[1] if sys.argv[1:] else ".")), seed=1)
    print(f"The log-likelihood is {found:.1f} ± {found.se:.1f}. The paper has −3748.6.")
