"""The result of a backtest."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from epidrift.errors import plural, unknown
from epidrift.experiments.fitting.forecasts.blocks import block_error
from epidrift.experiments.fitting.noted_result import SeededResult
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.panel import series_title
from epidrift.experiments.result import model_section
from epidrift.models.model import Model
from epidrift.notes import Note
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_VERDICT = 4  # series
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
    _observed: Mapping[Any, ObservedData]
    _model: Model

    @classmethod
    def of(
        cls,
        rows: pd.DataFrame,
        record: Mapping[Any, ObservedData],
        model: Model,
        notes: tuple[Note, ...],
        options: Mapping[str, Any],
    ) -> Self:
        """From the rows of its table with their scores by block, and each series' data."""
        keys = ["series"] if options["by"] is None else [rows.columns[0], "series"]
        series = rows.groupby(keys, sort=False).ngroup()  # They keep the order of `observe`.
        ordered = rows.iloc[np.lexsort((rows["ahead"], series))]

        def means(keys: list[str]) -> pd.DataFrame:
            groups = ordered.groupby(keys, sort=False)
            return pd.DataFrame([_mean_scores(group) for _, group in groups], groups.size().index)

        return cls(
            scores=means(keys),
            by_horizon=means([*keys, "ahead"]),
            table=rows.drop(columns="blocks"),
            _notes=notes,
            seed=options["seed"],
            _observed=record,
            _model=model,
            _options=options,
        )

    def plot(self, series: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """One series, by default the first, with each forecast. In a panel, (label, series)."""
        from epidrift.reports.figures.fits import past_forecasts

        by, key = self._options["by"], self.scores.index[0] if series is None else series
        if key not in list(self.scores.index):
            raise unknown("series", key, self.scores.index)
        label, name = self._label_and_name(key)
        observed = self._observed[label]
        rows = self.table if by is None else self.table[self.table.iloc[:, 0] == label]
        rows = rows[rows["series"] == name].set_index(observed.index.name)
        fans, title = [fan for _, fan in rows.groupby("made")], series_title(name, label)
        return past_forecasts(ax, observed.series(name), fans, title, observed.time_unit)

    def _label_and_name(self, key: Any) -> tuple[Any, Any]:
        return (None, key) if self._options["by"] is None else key

    def _page(self) -> Page:
        """The verdict is good if every series beats the baseline, with honest ranges."""
        model, first = self._model, next(iter(self._observed.values()))
        sentences = [
            f"For {series_title(*self._label_and_name(row.Index)[::-1])} the score is "
            f"{row.ratio:.2f} times the last value's, and the 95% ranges hold "
            f"{row.coverage_95:.0%} of {row.values:,} values."
            for row in self.scores.itertuples()
        ]
        if len(sentences) > _MOST_IN_VERDICT:
            better = (self.scores["ratio"] < 1).sum()
            sentences = [f"{better} of {len(sentences)} series score better than the last value."]
        made = plural(self.table["made"].nunique(), "forecast")
        verdict = " ".join([*sentences, f"That is over {made}, and a lower score is better."])
        good = ((self.scores["ratio"] < 1) & (self.scores["coverage_95"] >= _LEAST_COVERAGE)).all()
        meaning = (
            "The ratio sets the model's score against that of repeating the last value. The "
            "largest counts weigh most in it, and its ± says nothing of how other dates would "
            "score."
        )
        sections = [
            Section(
                "",
                [*self.notes, meaning],
                figures=[functools.partial(self.plot, name) for name in self.scores.index],
                table=readable(self.scores),
                brief=True,
            ),
            Section("By horizon", table=readable(self.by_horizon)),
            model_section(model, self._options.get("solver") or ""),
            self._reproduction(
                "backtest", None, self._options, subject=f"model, data, {first.observe!r}"
            ),
        ]
        title = f"Backtest of {model.name}"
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
