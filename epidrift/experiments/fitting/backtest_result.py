"""The result of a backtest."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from epidrift.errors import plural
from epidrift.experiments.fitting.forecasts.blocks import block_error
from epidrift.experiments.fitting.noted_result import SeededResult
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.result import model_section
from epidrift.models.model import Model
from epidrift.notes import Note
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_COVERAGE = 0.85  # of the 95% ranges, for a good verdict. It is a rule of thumb.


@dataclass(eq=False, repr=False, kw_only=True)
class Backtest(SeededResult):
    """How forecasts from past dates fared.

    Attributes:
        scores: For each series: the mean weighted interval score `wis`, the baseline's, their
            `ratio` with its Monte Carlo error, and the shares of values in two ranges.
        by_horizon: The same for each series and each span `ahead`.
        table: A row for each value that was forecast, with its quantiles and both scores. `made`
            is the last row that the forecast knew.
        notes: Reasons for doubt. One `SimulationWarning` repeats them.
    """

    scores: pd.DataFrame
    by_horizon: pd.DataFrame
    table: pd.DataFrame
    _observed: ObservedData
    _model: Model

    @classmethod
    def of(
        cls,
        rows: pd.DataFrame,
        record: ObservedData,
        model: Model,
        notes: tuple[Note, ...],
        options: Mapping[str, Any],
    ) -> Self:
        """The result, from the rows of its table with their scores by block, and all the data."""
        series = rows["series"].factorize()[0]  # They keep the order of `observe`.
        ordered = rows.iloc[np.lexsort((rows["ahead"], series))]

        def means(keys: list[str]) -> pd.DataFrame:
            groups = ordered.groupby(keys, sort=False)
            return pd.DataFrame([_mean_scores(group) for _, group in groups], groups.size().index)

        return cls(
            scores=means(["series"]),
            by_horizon=means(["series", "ahead"]),
            table=rows.drop(columns="blocks"),
            _notes=notes,
            seed=options["seed"],
            _observed=record,
            _model=model,
            _options=options,
        )

    def plot(self, series: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """One series, by default the first, with each forecast of it."""
        from epidrift.reports.figures.fits import past_forecasts

        name = self._observed.column_name(series)
        data = self._observed.series(name)
        rows = self.table[self.table["series"] == name].set_index(data.index.name)
        fans = [fan for _, fan in rows.groupby("made")]
        return past_forecasts(ax, data, fans, name, self._model.time_unit)

    def _page(self) -> Page:
        """The verdict is good if every series beats the baseline, with honest ranges."""
        sentences = [
            f"For {row.Index} the score is {row.ratio:.2f} times the last value's, and the 95% "
            f"ranges hold {row.coverage_95:.0%} of {row.values:,} values."
            for row in self.scores.itertuples()
        ]
        made = plural(self.table["made"].nunique(), "forecast")
        verdict = " ".join([*sentences, f"That is over {made}, and a lower score is better."])
        good = ((self.scores["ratio"] < 1) & (self.scores["coverage_95"] >= _LEAST_COVERAGE)).all()
        meaning = (
            "The ratio sets the model's score against that of repeating the last value. The "
            "largest counts weigh most in it, and its ± says nothing of how other dates would "
            "score."
        )
        subject = f"model, data, {self._observed.observe!r}"
        sections = [
            Section(
                "",
                [*self.notes, meaning],
                figures=[functools.partial(self.plot, name) for name in self.scores.index],
                table=readable(self.scores),
                brief=True,
            ),
            Section("By horizon", table=readable(self.by_horizon)),
            model_section(self._model, self._options.get("solver") or ""),
            self._reproduction("backtest", None, self._options, subject=subject),
        ]
        title = f"Backtest of {self._model.name}"
        return Page(title, verdict, sections, "good" if good and not self._notes else "unsure")

    def _data(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "notes": self.notes,
            "scores": self.scores,
            "by_horizon": self.by_horizon,
            "table": self.table,
        }


def _mean_scores(rows: pd.DataFrame) -> dict[str, Any]:
    """The scores of some rows. The ratio is over the values that the baseline forecast too."""
    both = rows.dropna(subset="baseline_wis")
    ratio = error = np.nan
    if both["baseline_wis"].sum() > 0:
        ratio = both["wis"].sum() / both["baseline_wis"].sum()
        model_by_block, baseline_by_block = np.sum(list(both["blocks"]), axis=0)
        error = block_error(model_by_block / baseline_by_block)
    return {
        "values": len(rows),
        "wis": rows["wis"].mean(),
        "baseline_wis": rows["baseline_wis"].mean(),
        "ratio": ratio,
        "ratio_se": error,
        "coverage_50": rows["observed"].between(rows["q25"], rows["q75"]).mean(),
        "coverage_95": rows["observed"].between(rows["q2.5"], rows["q97.5"]).mean(),
    }
