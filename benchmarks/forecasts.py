"""The catalogue's `cases-deaths` against the last value, one to four weeks ahead.

The folder holds JHU CSSE's `jhu_confirmed_global.csv` and `jhu_deaths_global.csv`, and perhaps
Peru's health ministry's series as `peru_minsa_national.csv`.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import epidrift as ed
from epidrift.reports.terminal import table_text

DEVELOPED_ON = ["Peru", "Italy", "Germany"]
HELD_OUT = ["Australia", "Canada", "Korea, South", "United Kingdom", "US"]
FIRST_SATURDAYS = pd.date_range("2020-04-01", "2021-12-31", freq="WOM-1SAT")
MINISTRY_DATES = pd.date_range("2020-05-19", periods=5, freq="28D")
OBSERVE = {
    name: ed.observe.NegativeBinomial(name, size=f"size_{name}", over=7)
    for name in ("cases", "deaths")
}


def weekly(totals: pd.DataFrame, weekday: str) -> pd.DataFrame:
    """A week in which a total was corrected downwards is blank."""
    increases = totals.asfreq(f"W-{weekday}").diff()
    return increases.mask(increases < 0)


def country(folder: Path, name: str) -> pd.DataFrame:
    def total(kind: str) -> Any:
        file = folder / f"jhu_{kind}_global.csv"
        return ed.read_cases(file, where={"Country/Region": name}, add_up=True).iloc[:, 0]

    return weekly(pd.DataFrame({"cases": total("confirmed"), "deaths": total("deaths")}), "SAT")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--countries", nargs="+", default=DEVELOPED_ON + HELD_OUT)
    parser.add_argument("--reports", action="store_true", help="write HTML in the current folder")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ed.DataWarning)
    warnings.simplefilter("ignore", ed.SimulationWarning)
    jobs = {
        name: (country(arguments.folder, name), FIRST_SATURDAYS) for name in arguments.countries
    }
    if "Peru" in jobs and (file := arguments.folder / "peru_minsa_national.csv").exists():
        # The only blanks are before the first death.
        totals = ed.read_cases(file, columns={"cases": "confirmed", "deaths": "deaths"}).fillna(0)
        jobs["Peru, by its ministry"] = weekly(totals["2020-03-17":], "TUE"), MINISTRY_DATES
    found = {}
    for name, (data, dates) in jobs.items():
        found[name] = ed.backtest(
            ed.catalog["cases-deaths"], data, OBSERVE, dates=dates, horizon=28, seed=1
        )
        if arguments.reports:
            found[name].report(f"backtest {name}.html")
    scores = pd.concat({name: each.scores for name, each in found.items()}, names=["country"])
    print(table_text(scores))
    if len(held := scores[scores.index.isin(HELD_OUT, "country")]):
        groups = held.groupby("series")
        means = groups[["ratio", "coverage_50", "coverage_95"]].mean()
        means.insert(1, "ratio of sums", groups["wis"].sum() / groups["baseline_wis"].sum())
        print("", "Means over the held-out countries", table_text(means), sep="\n")


if __name__ == "__main__":
    main()
