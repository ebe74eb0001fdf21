"""Which inputs decide the peak of an epidemic? Sobol indices, with SALib (pip install SALib).

Each row of the design is one path of the model without its noise, so all run in one compiled call.
"""

import pandas as pd
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as design

import epidrift as ed

RANGES = {"beta": (0.4, 0.7), "kappa": (0.15, 0.5), "gamma": (0.12, 0.25), "I": (0.001, 0.02)}


def main() -> None:
    problem = {"num_vars": len(RANGES), "names": list(RANGES), "bounds": list(RANGES.values())}
    rows = design.sample(problem, 512, calc_second_order=False, seed=1)
    draws = pd.DataFrame(rows, columns=list(RANGES))
    run = ed.simulate(ed.catalog["seir"].deterministic(), draws=draws, save_at=0.5)
    peaks = run.peak_size("I")
    print(peaks)
    total, first = analysis.analyze(problem, peaks.values, calc_second_order=False, seed=1).to_df()
    print("\nShares of the peak's variance, alone (S1) and with the others (ST), ± 95% intervals:")
    print(first.join(total).round(3))


if __name__ == "__main__":
    main()
