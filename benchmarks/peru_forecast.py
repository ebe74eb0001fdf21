"""Four-week forecasts of COVID-19 in Peru in 2020, scored on the weeks that followed.

The file holds the health ministry's cumulative `confirmed`, `recovered` and `deaths`. The model is
an SIRD whose transmission rate walks at random, and it is fitted to weekly cases and deaths.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import epidrift as ed
from epidrift.reports.terminal import table_text

POPULATION = 32_625_948
FIRST_DAY = "2020-03-17"
LAST_DAYS = ("2020-06-16", "2020-07-14", "2020-08-11", "2020-09-08", "2020-10-06")
OBSERVE = {
    "confirmed": ed.observe.NegativeBinomial(lambda t, x, p: -x.S, size="k_cases", increase=True),
    "deaths": ed.observe.NegativeBinomial("D", size="k_deaths", increase=True),
}
BOUNDS = {
    "log_beta": (-3, 0),
    "sigma": (0.01, 0.5),
    "mu": (1e-4, 0.05),
    "k_cases": (1, 500),
    "k_deaths": (1, 500),
}


def drift(t: Any, x: Any, p: Any) -> Any:
    infection = np.exp(x.log_beta) * x.S * x.I / POPULATION
    removal = (p.gamma + p.mu) * x.I
    return {"S": -infection, "I": infection - removal, "D": p.mu * x.I, "log_beta": 0}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--reports", action="store_true", help="write HTML in the current folder")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ed.DataWarning)
    warnings.simplefilter("ignore", ed.SimulationWarning)
    # The only blanks are before the first death.
    totals = ed.read_cases(arguments.file, columns=list(OBSERVE)).fillna(0)
    weekly = totals[FIRST_DAY:].asfreq("7D").diff()
    model = ed.Model(
        drift,
        lambda t, x, p: {"W": {"log_beta": p.sigma}},
        initial={"S": POPULATION - 117, "I": 116, "D": 0, "log_beta": -1.5},
        # Cases and deaths alone hardly tell the recovery rate, so it is fixed at two weeks.
        parameters={"gamma": 1 / 14, "mu": 0.003, "sigma": 0.1},
        nonnegative=["S", "I", "D"],
        name="sird-walking",
        time_unit="days",
    )
    tables = []
    for last in LAST_DAYS:
        fit = ed.fit(
            model,
            weekly[:last],
            OBSERVE,
            estimate=BOUNDS,
            hold_out=28,
            dt=0.25,
            seed=arguments.seed,
        )
        forecast = fit.forecast()
        print(fit, end="\n\n", flush=True)
        if arguments.reports:
            fit.report(f"peru-fit-{last}.html")
            forecast.report(f"peru-forecast-{last}.html")
        assert forecast.scores is not None
        tables.append(forecast.scores.assign(until=last).set_index("until"))
    scores = pd.concat(tables)
    groups = scores.drop(columns="values").groupby(["series", "forecast"], sort=False)
    means = groups.mean().assign(wis_se=groups["wis_se"].agg(np.linalg.norm) / len(tables))
    print(table_text(scores), "Means over the forecasts:", table_text(means), sep="\n\n")
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
