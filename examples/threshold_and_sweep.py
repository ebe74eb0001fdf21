"""Does a vector-borne infection die out? R0 is above 1, and yet with enough noise it does.

It writes threshold.html and sweep.html to the current folder.
"""

from typing import Any

import numpy as np

import epidrift as ed


def drift(t: Any, x: Any, p: Any) -> Any:
    """Ross and Macdonald's model, for the infected shares of hosts and of vectors."""
    return {
        "H": p.to_host * x.V * (1 - x.H) - p.recovery * x.H,
        "V": p.to_vector * x.H * (1 - x.V) - p.death * x.V,
    }


def diffusion(t: Any, x: Any, p: Any) -> Any:
    return {
        "care": {"H": p.sigma * x.H * (1 - x.H)},
        "weather": {"V": p.sigma * x.V * (1 - x.V)},
    }


model = ed.Model(
    drift,
    diffusion,
    initial={"H": 0.05, "V": 0.05},
    parameters={"to_host": 0.2, "to_vector": 0.2, "recovery": 0.1, "death": 0.25, "sigma": 0.4},
    correlation=0.5,
    nonnegative=True,
    t_end=365,
    name="host-vector",
    time_unit="days",
    state_unit="share infected",
)

found = ed.threshold(model, infected=["H", "V"], seed=1)
print(found)
found.report("threshold.html")

grid = {"to_host": np.linspace(0.05, 0.4, 6), "sigma": np.linspace(0, 0.6, 5)}
ed.sweep(model, grid, infected=["V", "H"], paths=200, seed=1).report("sweep.html")
