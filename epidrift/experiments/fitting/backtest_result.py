"""The result of a backtest."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from epidrift.data.wording import counted
from epidrift.experiments.fitting.forecasts.blocks import block_error
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.result import Result, model_section
from epidrift.models.model import Model
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_COVERAGE = 0.85


@dataclass(eq=False, repr=False, kw_only=True)
class Backtest(Result):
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
    notes: tuple[str, ...]
    seed: int
    _record: ObservedData
    _model: Model
    _options: Mapping[str, Any]

    @classmethod
    def of(
        cls,
        rows: pd.DataFrame,
        record: ObservedData,
        model: Model,
        notes: tuple[str, ...],
        options: Mapping[str, Any],
    ) -> Self:
        series = rows["series"].factorize()[0]
        ordered = rows.iloc[np.lexsort((rows["ahead"], series))]

        def means(keys: list[str]) -> pd.DataFrame:
            groups = ordered.groupby(keys, sort=False)
            return pd.DataFrame([_means(group) for _, group in groups], groups.size().index)

        return cls(
            scores=means(["series"]),
            by_horizon=means(["series", "ahead"]),
            table=rows.drop(columns="blocks"),
            notes=notes,
            seed=options["seed"],
            _record=record,
            _model=model,
            _options=options,
        )

    def plot(self, series: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """One series, by default the first, with each forecast of it."""
        from epidrift.reports.figures.fits import past_forecasts

        record = self._record
        name, index = record.column(series), record.clock.index(record.times)
        data = pd.Series(record.values[:, list(record.observe).index(name)], index)
        rows = self.table[self.table["series"] == name].set_index(index.name)
        fans = [fan for _, fan in rows.groupby("made")]
        return past_forecasts(ax, data, fans, name, self._model.time_unit)

    def _page(self) -> Page:
        sentences = [
            f"For {row.Index} the score is {row.ratio:.2f} times the last value's, and the 95% "
            f"ranges hold {row.coverage_95:.0%} of {row.values:,} values."
            for row in self.scores.itertuples()
        ]
        made = counted(self.table["made"].unique(), "forecast")
        verdict = " ".join([*sentences, f"That is over {made}, and a lower score is better."])
        sound = ((self.scores["ratio"] < 1) & (self.scores["coverage_95"] >= _LEAST_COVERAGE)).all()
        meaning = (
            "The ratio sets the model's score against that of repeating the last value. The "
            "largest counts weigh most in it, and its ± says nothing of how other dates would "
            "score."
        )
        subject = f"model, data, {self._record.observe!r}"
        sections = [
            Section(
                "",
                [*self.notes, meaning],
                figures=[lambda name=name: self.plot(name) for name in self.scores.index],
                table=readable(self.scores),
                brief=True,
            ),
            Section("By horizon", table=readable(self.by_horizon)),
            model_section(self._model, self._options.get("solver") or ""),
            self._reproduction("backtest", None, self._options, subject=subject),
        ]
        title = f"Backtest of {self._model.name}"
        return Page(title, verdict, sections, "good" if sound and not self.notes else "unsure")

    def _data(self) -> dict[str, Any]:
        tables = {"scores": self.scores, "by_horizon": self.by_horizon, "table": self.table}
        return {"seed": self.seed, "notes": self.notes, **tables}


def _means(rows: pd.DataFrame) -> dict[str, Any]:
    """The ratio is over the values that the baseline could forecast too."""
    both, observed = rows.dropna(subset="baseline_wis"), rows["observed"]
    ratio = error = np.nan
    if both["baseline_wis"].sum() > 0:
        own, baseline = np.sum(list(both["blocks"]), axis=0)
        ratio, error = both["wis"].sum() / both["baseline_wis"].sum(), block_error(own / baseline)
    return {
        "values": len(rows),
        "wis": rows["wis"].mean(),
        "baseline_wis": rows["baseline_wis"].mean(),
        "ratio": ratio,
        "ratio_se": error,
        "coverage_50": observed.between(rows["q25"], rows["q75"]).mean(),
        "coverage_95": observed.between(rows["q2.5"], rows["q97.5"]).mean(),
    }
