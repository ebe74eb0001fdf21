"""How a run's peaks and final sizes are told, whether its paths were kept or not."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epidrift.errors import listing
from epidrift.experiments.diagnostics import Diagnostics, step_error_sentence
from epidrift.experiments.ensembles.results import headlines
from epidrift.experiments.ensembles.run_settings import (
    Settings,
    calendar_of,
    run_sentence,
    time_unit_suffix,
)
from epidrift.experiments.ensembles.statistics.series import TOTAL
from epidrift.models.expressions.layout import Array
from epidrift.reports.page import Section, remarks
from epidrift.reports.tables import readable, span, with_error
from epidrift.spelling import argument

_MOST_FINAL_SIZES, _MOST_PEAKS = 8, 2  # in a headline
_ENDEMIC = 1 / 3  # of the highest value: a series that ends above this has had no clear peak
_MINOR_OUTBREAK = 1 / 20  # of the peak of a large one, as a rule of thumb


@dataclass(frozen=True)
class Outcomes:
    """The headline and the tables of one run.

    Attributes:
        answers: A row for each `state` and `question`. An array's total is headed as `Σ I`.
        first_time, last_time: The first and the last that were seen.
        mean_curve: From a name to the saved times, and the series' mean at them.
        unresolved: The series whose peaks may be off by over `error`.
    """

    answers: pd.DataFrame
    first_time: float
    last_time: float
    settings: Settings
    diagnostics: Diagnostics
    mean_curve: Callable[[str], tuple[Array, Array]]
    unresolved: Sequence[str] = ()

    def rows(self, question: str) -> pd.DataFrame:
        """The answers to one question, by series."""
        return self.answers[self.answers["question"] == question].set_index("state")

    def headline(self) -> str:
        """The course of the leading series, and where all of them end."""
        final = self.rows("final size")
        # An array is told by its total alone.
        names = [name for name in final.index if TOTAL + name.partition("[")[0] not in final.index]
        sentences = []
        if period := self.settings.get("increase"):
            sentences = [f"These are increases over {period:g}{time_unit_suffix(self.settings)}."]
            when = "For the last period"
        elif self.last_time == self.settings["t_end"]:
            when = "At the end"
        else:
            when = "At the last saved time"
        for name in self._leading():
            sentences.append(self._peak(name))
            curve = self.mean_curve(name.removeprefix(TOTAL))
            if name not in self.unresolved and headlines.is_rising(*curve):
                sentences.append("It is rising at the end, so a later peak may be higher.")
        varies = (final["sd"] > 0) | (final["q05"] < final["q95"])  # A tiny variance underflows.
        subject = "the means are" if varies.any() else "the values are"
        means = listing((f"{name} = {_mean(final.loc[name])}" for name in names), _MOST_FINAL_SIZES)
        sentences.append(f"{when}, {self._when(self.last_time)}, {subject} {means}.")
        if headlines.tone(self.diagnostics.figures) == "unsure":
            sentences.append("There are reasons for doubt: see the notes.")
        return " ".join(sentences)

    def _leading(self) -> list[str]:
        """The headings of the series whose peaks the headline tells."""
        sizes = self.rows("peak size")["mean"]
        headings = {heading.removeprefix(TOTAL): heading for heading in self.answers["state"]}
        infected = self.settings.get("infected")  # Files of earlier releases have none.
        leading = (headings[name] for name in headlines.leading_series(infected, headings))
        return [heading for heading in leading if sizes.get(heading, 0) > 0][:_MOST_PEAKS]

    def _is_scattered(self, peak_time: pd.Series) -> bool:
        """Whether the paths' peaks are spread over more than half of the run."""
        return bool(peak_time["q95"] - peak_time["q05"] > (self.last_time - self.first_time) / 2)

    def _peak(self, name: str) -> str:
        """What there is to say of the peak of one series."""
        size, time, final = (
            self.rows(question).loc[name] for question in ("peak size", "peak time", "final size")
        )
        varies = size["sd"] > 0
        mean = f"{_mean(size)} on average" if varies else _mean(size)
        if name in self.unresolved:
            return f"{name} is seen to reach {mean}, but its true peak may differ."
        if headlines.ends_highest(size["mean"], final["mean"]):
            return f"{name} has no peak in this run: it is at its highest at the end."
        if not time["q95"] > self.first_time:
            return f"{name} falls from the start."
        if self._is_scattered(time) and final["mean"] > _ENDEMIC * size["mean"]:
            return f"{name} fluctuates, with no clear peak. Its highest value is {mean}."
        if not varies:
            return f"{name} peaks at {mean}, at {self._when(time['mean'])}."
        text = (
            f"{name} peaks at {mean}. From the 5th to the 95th percentile of paths, the peak is "
            f"{span(size['q05'], size['q95'])} and comes at {self._when(time['q05'], time['q95'])}."
        )
        if size["q05"] < _MINOR_OUTBREAK * size["q95"]:
            text += " Some paths have hardly any outbreak, so a mean may describe no typical path."
        return text

    def _when(self, *times: float) -> str:
        """One time or a range of two, with its unit and any dates."""
        text = f"t = {' to '.join(map(self._time, times))}{time_unit_suffix(self.settings)}"
        dates = calendar_of(self.settings).dates(np.array(times))
        if dates is None:
            return text
        return f"{text} ({' to '.join(map(str, dates.astype('datetime64[D]')))})"

    def _time(self, t: float) -> str:
        """A time to a thousandth of the run, which four digits would not show in a decimal year."""
        length = self.last_time - self.first_time
        if t == self.last_time or not length > 0 or np.isnan(t):
            return f"{t:.10g}"
        return f"{round(float(t), 3 - int(np.floor(np.log10(length)))):.10g}"

    def sections(self, peak_caption: str) -> list[Section]:
        """The peaks, the final sizes, any notes, and how it was run."""
        if self.unresolved:
            peak_caption += (
                f" Those of {listing(self.unresolved)} may be off by over {argument('error')}: "
                "ask for peak_size, which says by how much or refines it."
            )
        sizes, times = self.rows("peak size"), self.rows("peak time")
        peaks = [self._peak_row(name, size, times.loc[name]) for name, size in sizes.iterrows()]
        final = self.table("final size").rename(columns={"mean": "mean final size"})
        step_error = step_error_sentence(self.diagnostics.figures)
        return [
            Section(
                "Peaks", [peak_caption], table=pd.DataFrame(peaks) if peaks else None, brief=True
            ),
            Section(
                f"Final sizes: the values at {self._when(self.last_time)}", table=final, brief=True
            ),
            *remarks("Notes", self.diagnostics.distinct_notes()),
            Section("How it was run", [f"{run_sentence(self.settings)} {step_error}"], brief=True),
        ]

    def _peak_row(self, name: str, size: pd.Series, time: pd.Series) -> dict[str, str]:
        """The size and the time of one series' peak, as text."""
        return {
            "state": name,
            "mean peak size": _mean(size),
            "size, 5% to 95%": span(size["q05"], size["q95"]),
            # Without the separator of thousands, as a time may be a year.
            "mean peak time": with_error(time["mean"], time["mean_se"], self._time).replace(
                ",", ""
            ),
            "time, 5% to 95%": f"{self._time(time['q05'])} to {self._time(time['q95'])}",
        }

    def table(self, question: str) -> pd.DataFrame:
        """The answers to one question as text, with the number of paths if any were left out."""
        rows = self.rows(question)
        shown = ["mean", "mean_se", "sd", "q05", "median", "q95"]
        if (rows["paths"] < self.settings["paths"]).any():
            shown.append("paths")
        return readable(rows[shown])


def _mean(row: pd.Series) -> str:
    return with_error(row["mean"], row["mean_se"])
