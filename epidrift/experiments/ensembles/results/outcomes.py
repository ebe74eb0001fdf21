"""How a run's peaks and final sizes are told, whether its paths were kept or not."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epidrift.errors import listing
from epidrift.experiments.ensembles.running.review import step_error_sentence
from epidrift.experiments.ensembles.statistics import series
from epidrift.models.expressions.layout import Array
from epidrift.reports.page import Section, remarks
from epidrift.reports.tables import readable, span, with_error

_MOST_NAMED, _MOST_PEAKS = 8, 2
_TOLD = ("peak size", "peak time", "final size")


@dataclass(frozen=True)
class Outcomes:
    """`answers` has a row for each `state` and `question`. An array's total is named as `Σ I`.

    Attributes:
        times: The first and the last that were seen.
        mean_of: The saved times and the mean at them, of a state or an array.
        unseen: The states whose peaks may lie between the times that were seen.
    """

    answers: pd.DataFrame
    times: tuple[float, float]
    settings: Mapping[str, Any]
    diagnostics: Mapping[str, Any]
    mean_of: Callable[[str], tuple[Array, Array]]
    unseen: Sequence[str] = ()

    def rows(self, question: str) -> pd.DataFrame:
        return self.answers[self.answers["question"] == question].set_index("state")

    def headline(self) -> str:
        final = self.rows("final size")
        whole = [name for name in final.index if f"Σ {name.partition('[')[0]}" not in final.index]
        means = [f"{name} = {self._mean(final.loc[name])}" for name in whole]
        subject = "the means are" if (final["sd"] > 0).any() else "the values are"
        last = "At the end" if self.times[1] == self.settings["t_end"] else "At the last saved time"
        lead = ""
        if over := self.settings.get("increase"):
            lead = f"These are increases over {over:g}{series.time_unit_of(self.settings)}. "
            last = "For the last period"
        end = f"{last}, {self._when(self.times[1])}, {subject} {listing(means, _MOST_NAMED)}."
        doubt = " There are reasons for doubt: see the notes." * (
            series.tone(self.diagnostics) == "unsure"
        )
        return f"{lead}{''.join(map(self._course, self._leading(whole)))}{end}{doubt}"

    def _leading(self, names: Sequence[str]) -> list[str]:
        """The infected, or else the state that falls furthest from a peak within the run."""
        sizes, times, final = map(self.rows, ("peak size", "peak time", "final size"))
        names = [name for name in names if name in sizes.index and sizes.loc[name, "mean"] > 0]
        if infected := series.infectious(names):
            return infected[:_MOST_PEAKS]
        falls = 1 - final["mean"] / sizes["mean"]
        inner = [
            name
            for name in names
            if times.loc[name, "q05"] > self.times[0]
            and falls[name] > series.LEVEL
            and not self._wanders(times.loc[name])
        ]
        return sorted(inner, key=lambda name: -falls[name])[:1]

    def _wanders(self, peak_time: pd.Series) -> bool:
        return bool(peak_time["q95"] - peak_time["q05"] > (self.times[1] - self.times[0]) / 2)

    def _course(self, name: str) -> str:
        again = name not in self.unseen and series.is_rising(*self.mean_of(name.removeprefix("Σ ")))
        return self._peak(name) + "It is rising at the end, so a later peak may be higher. " * again

    def _peak(self, name: str) -> str:
        size, time, final = (self.rows(each).loc[name] for each in _TOLD)
        mean = self._mean(size) + " on average" * bool(size["sd"] > 0)
        if name in self.unseen:
            return f"The saved times may miss the peak of {name}. At them it reaches {mean}. "
        if series.ends_highest(size["mean"], final["mean"]):
            return f"{name} has no peak in this run: it is at its highest at the end. "
        if not time["q95"] > self.times[0]:
            return f"{name} falls from the start. "
        if self._wanders(time) and final["mean"] > size["mean"] / 2:
            return f"{name} fluctuates, with no clear peak. Its highest value is {mean}. "
        if not size["sd"] > 0:
            return f"{name} peaks at {mean}, at {self._when(time['mean'])}. "
        return (
            f"{name} peaks at {mean}. From the 5th to the 95th percentile of paths, the peak is "
            f"{span(size['q05'], size['q95'])} and comes at "
            f"{self._when(time['q05'], time['q95'])}. "
        ) + "Some paths have hardly any outbreak, so a mean may describe no typical path. " * bool(
            size["q05"] < size["q95"] / 20
        )

    def _when(self, *times: float) -> str:
        unit = series.time_unit_of(self.settings)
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
                    with_error(time["mean"], time["mean_se"], self._time).replace(",", ""),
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
                f" Those of {listing(self.unseen)} may be off, since they may fall before or "
                "between such times: see save_at."
            )
        final = self.table("final size").rename(columns={"mean": "mean final size"})
        how = f"{series.run_headline(self.settings)} {step_error_sentence(self.diagnostics)}"
        return [
            Section("Peaks", [of_peaks], table=peaks if len(peaks) else None, brief=True),
            Section(
                f"Final sizes: the values at {self._when(self.times[1])}", table=final, brief=True
            ),
            *remarks("Notes", self.diagnostics["notes"]),
            Section("How it was run", [how], brief=True),
        ]

    def table(self, question: str) -> pd.DataFrame:
        rows = self.rows(question)
        shown = ["mean", "mean_se", "sd", "q05", "median", "q95"]
        return readable(
            rows[shown + ["paths"] * bool((rows["paths"] < self.settings["paths"]).any())]
        )
