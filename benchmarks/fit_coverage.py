"""How often the 95% intervals of `fit` hold the parameters that the data were simulated from.

Each outbreak is an SIR among 763 people, counted on 14 days with negative binomial error.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import epidrift as ed
from epidrift.reports.terminal import table_text

TRUTH = {"beta": 1.8, "gamma": 0.5}
BOUNDS = {"beta": (0.5, 5), "gamma": (0.1, 2)}
DAYS, SIZE, STEP = np.arange(1, 15), 20, 0.1


def outbreaks(count: int, seed: int) -> tuple[ed.Model, np.ndarray]:
    """Five first cases make an early extinction rare. None is left out."""
    model = ed.Model.from_transitions(
        [
            ("S", "I", lambda t, x, p: p.beta * x.S * x.I / 763),
            ("I", "R", lambda t, x, p: p.gamma * x.I),
        ],
        initial={"S": 758, "I": 5, "R": 0},
        parameters=TRUTH,
        t_end=14,
    )
    run = ed.simulate(model, dt=STEP, save_at=DAYS, paths=count, seed=seed, solver="compiled:euler")
    counts = np.random.default_rng(seed).negative_binomial(SIZE, SIZE / (SIZE + run["I"]))
    return model.with_parameters(beta=1, gamma=1), counts  # No search starts at the truth.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outbreaks", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    model, counts = outbreaks(arguments.outbreaks, arguments.seed)
    observe = {"in_bed": ed.observe.NegativeBinomial("I", size=SIZE)}
    warnings.simplefilter("ignore", ed.SimulationWarning)
    fits = [
        ed.fit(
            model,
            pd.DataFrame({"in_bed": row}, DAYS),
            observe,
            estimate=BOUNDS,
            dt=STEP,
            particles=500,
            starts=2,
            seed=number,
            workers=1,
        )
        for number, row in enumerate(counts)
    ]
    rows = []
    for name, truth in TRUTH.items():
        found = pd.DataFrame([fit.table.loc[name] for fit in fits])
        covered = (found["low"] <= truth) & (truth <= found["high"])
        rows.append(
            {
                "parameter": name,
                "truth": truth,
                "mean": found["estimate"].mean(),
                "mean_se": found["estimate"].sem(),
                "coverage": covered.mean(),
                "coverage_se": np.sqrt(covered.mean() * (1 - covered.mean()) / len(fits)),
            }
        )
    print(table_text(pd.DataFrame(rows)))
    doubts = pd.Series([note[:24] for fit in fits for note in fit.notes]).value_counts()
    print(f"{sum(bool(fit.notes) for fit in fits)} of {len(fits)} fits have a note:", dict(doubts))
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
