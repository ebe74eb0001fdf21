"""How a run's peaks and final sizes are told, whether its paths were kept or not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epidrift.errors import listing
from epidrift.experiments.ensembles import series
from epidrift.experiments.ensembles.doubts import step_error_sentence
from epidrift.reports.page import Section, remarks
from epidrift.reports.tables import cell, readable, span, with_error

_MOST_NAMED = 5
_INFECTED = ("I", "Σ I")


@dataclass(frozen=True)
class Outcomes:
    """`answers` has a row for each `state` and `question`. An array's total is named as `Σ I`.

    Attributes:
        times: The first and the last that were seen.
        unseen: The states whose peaks may lie between the times that were seen.
    """

    answers: pd.DataFrame
    times: tuple[float, float]
    settings: Mapping[str, Any]
    diagnostics: Mapping[str, Any]
    unseen: Sequence[str] = ()

    def rows(self, question: str) -> pd.DataFrame:
        return self.answers[self.answers["question"] == question].set_index("state")

    def headline(self) -> str:
        final = self.rows("final size")
        whole = [name for name in final.index if f"Σ {name.partition('[')[0]}" not in final.index]
        means = [f"{name} = {self._mean(final.loc[name])}" for name in whole]
        subject = "the means are" if self.settings["paths"] > 1 else "the path has"
        end = f"At the end, {self._when(self.times[1])}, {subject} {listing(means, _MOST_NAMED)}."
        doubt = " There are reasons for doubt: see the notes." * (
            series.tone(self.diagnostics) == "unsure"
        )
        return f"{self._peak(whole)}{end}{doubt}"

    def _peak(self, names: Sequence[str]) -> str:
        """Of I, or else of the state that falls furthest from a peak within the run."""
        sizes, times, final = map(self.rows, ("peak size", "peak time", "final size"))
        first, last = self.times
        falls = {
            name: 1 - final.loc[name, "mean"] / sizes.loc[name, "mean"]
            for name in names
            if name in sizes.index
            and sizes.loc[name, "mean"] > 0
            and 0.02 < (times.loc[name, "mean"] - first) / (last - first) < 0.98
            and (name in _INFECTED or first < times.loc[name, "q05"])
        }
        if not falls:
            return ""
        name = max(falls, key=lambda each: (each in _INFECTED, falls[each]))
        if name in self.unseen:
            return ""
        size, time = sizes.loc[name], times.loc[name]
        if not size["sd"] > 0:
            return f"{name} peaks at {cell(size['mean'])}, at {self._when(time['mean'])}. "
        return (
            f"{name} peaks at {self._mean(size)} on average. From the 5th to the 95th percentile "
            f"of paths, the peak is {span(size['q05'], size['q95'])} and comes at "
            f"{self._when(time['q05'], time['q95'])}. "
        )

    def _when(self, *times: float) -> str:
        unit = f" {self.settings['time_unit']}".rstrip()
        text = f"t = {' to '.join(map(self._time, times))}{unit}"
        if (dates := series.calendar_of(self.settings).dates(np.array(times))) is None:
            return text
        return f"{text} ({' to '.join(map(str, dates.astype('datetime64[D]')))})"

    def _time(self, t: float) -> str:
        """To a thousandth of the run, which four digits would not show in a decimal year."""
        first, last = self.times
        if t == last or not last > first or np.isnan(t):
            return f"{t:.10g}"
        return f"{round(float(t), 3 - int(np.floor(np.log10(last - first)))):.10g}"

    @staticmethod
    def _mean(row: pd.Series) -> str:
        return with_error(row["mean"], row["mean_se"])

    def sections(self, of_peaks: str) -> list[Section]:
        """`of_peaks` says at which times they are taken."""
        sizes, times = self.rows("peak size"), self.rows("peak time")
        peaks = pd.DataFrame(
            [
                (
                    name,
                    self._mean(size),
                    span(size["q05"], size["q95"]),
                    with_error(time["mean"], time["mean_se"], self._time),
                    f"{self._time(time['q05'])} to {self._time(time['q95'])}",
                )
                for (name, size), (_, time) in zip(sizes.iterrows(), times.iterrows(), strict=True)
            ],
            columns=[
                "state",
                "mean peak size",
                "size, 5% to 95%",
                "mean peak time",
                "time, 5% to 95%",
            ],
        )
        if self.unseen:
            of_peaks += (
                f" Those of {listing(self.unseen)} may be off, since they fall between such times: "
                "use a smaller save_at."
            )
        final = self.table("final size").rename(columns={"mean": "mean final size"})
        how = f"{series.run_headline(self.settings)} {step_error_sentence(self.diagnostics)}"
        return [
            Section("Peaks", [of_peaks], table=peaks if len(peaks) else None, brief=True),
            Section("Final sizes: the values at the end", table=final, brief=True),
            *remarks("Notes", self.diagnostics["notes"]),
            Section("How it was run", [how], brief=True),
        ]

    def table(self, question: str) -> pd.DataFrame:
        rows = self.rows(question)
        shown = ["mean", "mean_se", "sd", "q05", "median", "q95"]
        return readable(
            rows[shown + ["paths"] * bool((rows["paths"] < self.settings["paths"]).any())]
        )
