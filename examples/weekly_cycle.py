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


def distancing(model: ed.Model) -> ed.Model:
    """Contacts settle at a lower level."""
    return model.with_parameters(rest=model.parameters["rest"] - 1)


def main(file: str) -> None:
    totals = ed.read_cases(file, columns={"cases": "totale_casi", "deaths": "deceduti"})
    weekly = totals["2020-07-04":].asfreq("W-SAT").diff()
    first, *later = pd.date_range("2020-10-10", periods=3, freq="7D")
    # This model needs no estimates, since its hidden states follow the data.
    ed.fit(MODEL, weekly[:first], OBSERVE, estimate={}, particles=10_000, dt=1, seed=1).save(SAVED)

    for saturday in [first, *later]:
        fit = ed.load(SAVED, model=MODEL, observe=OBSERVE)
        if saturday in later:
            fit = fit.update(weekly[:saturday].tail(2))  # The week before may have been revised.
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
