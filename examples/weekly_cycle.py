"""Three weeks at an agency: read the file, update the fit, and write the table for a forecast hub.

    python examples/weekly_cycle.py italy_dpc_national.csv

The file is the national series of Italy's Dipartimento della Protezione Civile (CC BY 4.0). It has
today's figures, so the weeks are cut out of it, and all count as complete.
"""

import sys
from pathlib import Path

import pandas as pd

import epidrift as ed

MODEL = ed.catalog["cases-deaths"]
OBSERVE = {
    name: ed.observe.NegativeBinomial(name, size=f"size_{name}", over=7)
    for name in ("cases", "deaths")
}
TARGETS = {"cases": "wk inc covid case", "deaths": "wk inc covid death"}
SAVED, WEEK = Path("italy.nc"), pd.Timedelta(days=7)


def weekly_counts(file: str, until: pd.Timestamp) -> pd.DataFrame:
    totals = ed.read_cases(file, columns={"cases": "totale_casi", "deaths": "deceduti"})
    return totals.loc["2020-07-04":until].asfreq("W-SAT").diff()


def distancing(model: ed.Model) -> ed.Model:
    """Contacts settle at a lower level."""
    return model.with_parameters(rest=model.parameters["rest"] - 1)


def main(file: str) -> None:
    first, *later = pd.date_range("2020-10-10", periods=3, freq="7D")
    # How fast contacts wander is estimated. The rest is as the catalogue has it.
    estimate = {"sigma_contact": (0.02, 0.5)}
    ed.fit(MODEL, weekly_counts(file, first), OBSERVE, estimate=estimate, dt=1, seed=1).save(SAVED)

    for saturday in [first, *later]:
        fit = ed.load(SAVED, model=MODEL, observe=OBSERVE)
        if saturday in later:
            fit = fit.update(weekly_counts(file, saturday).tail(2))  # One may have been revised.
            fit.save(SAVED)
        reference = saturday + WEEK  # The hub's is the Saturday after the submission.
        table = fit.forecast(28).to_hubverse(
            location="IT", target=TARGETS, reference_date=reference
        )
        table.to_csv(f"{reference.date()}-epidrift-example.csv", index=False)
        medians = table[table["output_type_id"] == 0.5]
        print(medians.pivot(index="target", columns="target_end_date", values="value"), end="\n\n")

    found = fit.scenarios({"as is": {}, "distancing": distancing}, horizon=28, error=None)
    final = found.table.query("question == 'final size' and state in ['cases', 'deaths']")
    print(final[["scenario", "state", "mean", "mean_se"]])


if __name__ == "__main__":
    main(sys.argv[1])
