"""The result of a forecast."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from epidrift.errors import EpidriftError, listing, unknown
from epidrift.experiments.fitting.forecasts.blocks import BLOCKS, QUANTILES, quantile_columns
from epidrift.experiments.fitting.forecasts.hubverse import hub_table
from epidrift.experiments.fitting.noted_result import SeededResult
from epidrift.experiments.fitting.observations.added_parameters import one_or_many
from epidrift.experiments.fitting.panel import series_title
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note
from epidrift.reports.page import Page, Section, Tone, remarks
from epidrift.reports.tables import cell, readable, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 16  # in the table on the page
_MOST_DRAWN, _MOST_IN_VERDICT = 12, 4  # series
_LEAST_COVERAGE = 0.8  # of the 95% ranges, for a good verdict. It is low since values are few.


@dataclass(eq=False, repr=False, kw_only=True)
class Forecast(SeededResult):
    """What may be reported next. In a panel, each table begins with a column of labels.

    Attributes:
        states: The mean and the quantiles of the model's states and outputs. A total has none.
        scores: With held-out data, for the model and for a last-value baseline: the weighted
            interval score, the absolute error of the median, and the coverage of two intervals.
        notes: The fit's reasons for doubt, and the forecast's own.
    """

    states: pd.DataFrame | None
    scores: pd.DataFrame | None
    _rows: pd.DataFrame
    """What is predicted, by time: any label, the `series`, what was `observed`, its `completeness`,
    the length of its `window`, and whether it `is_past`."""
    _reports: Array
    """The paths of those rows, as (rows, blocks, paths)."""
    _past: pd.DataFrame
    """The fitted data, with the same columns."""
    _by: str | None
    """The name of the column of labels, in a panel."""
    _has_held_out: bool
    _name: str
    _time_unit: str
    _facts: Mapping[str, str]
    _call: str

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """The mean and the quantiles of each series at each time, reporting noise included.

        A column that ends in `_se` is a Monte Carlo error.
        """
        table = self._table(self._options["quantiles"], is_past=False).drop(columns="completeness")
        return table if self._has_held_out else table.drop(columns="observed")

    @functools.cached_property
    def nowcast(self) -> pd.DataFrame:
        """The same for the final value of each incomplete count, beside what is in so far."""
        table = self._table(self._options["quantiles"], is_past=True)
        return table.rename(columns={"observed": "so_far"})

    @property
    def samples(self) -> pd.DataFrame:
        """The paths behind `table`: a row for each path and time, and a column for each series."""
        paths = self._paths[~self._rows["is_past"].to_numpy()].rename_axis(columns="path")
        columns = {
            name: rows.droplevel("series").T.stack(
                list(range(rows.index.nlevels - 1)), future_stack=True
            )
            for name, rows in paths.groupby(level="series", sort=False)
        }
        return pd.DataFrame(columns)

    def total(
        self, series: Sequence[Any] | None = None, *, labels: Sequence[Any] | None = None
    ) -> Self:
        """The forecast of a sum, path by path. Quantiles themselves do not add up.

        Use it for all ages together, or for a country from a panel of its regions.

        Args:
            series: The columns to add up, as the one series "total". By default a panel keeps its
                columns apart, and any other forecast adds them all.
            labels: Those of a panel to add up. By default all.

        Example:
            >>> import pandas as pd
            >>> model = ed.Model(lambda t, x, p: 3, initial={"C": 0})
            >>> weeks = pd.date_range("2024-01-06", periods=3, freq="7D")
            >>> data = pd.DataFrame({"young": [18, 22, 21], "old": [19, 20, 24]}, weeks)
            >>> observe = dict.fromkeys(data, ed.observe.Poisson("C", over=7))
            >>> fit = ed.fit(model, data, observe, estimate={}, origin="2023-12-30", seed=1)
            >>> fit.forecast(7).total().table["mean"].round().tolist()
            [42.0]
        """
        names = list(self._past["series"].unique())
        chosen = _chosen("column", series, names)
        labels = _chosen("label", labels, list(dict.fromkeys(label for label, _ in self._keys)))
        sums = (
            {name: [name] for name in names} if self._by and series is None else {"total": chosen}
        )
        rows, reports, past = zip(
            *(self._sum(name, own, labels) for name, own in sums.items()), strict=True
        )
        if all(each["is_past"].all() for each in rows):
            raise EpidriftError(
                f"{listing(chosen)} are not forecast at the same times, and so have no total. Give "
                "them all the same dates."
            )
        return replace(
            self,
            states=None,
            scores=None,
            _rows=pd.concat(rows),
            _reports=np.concatenate(reports),
            _past=pd.concat(past),
            _by=None,
            _call=f"{self._call}.total({series and chosen}, labels={labels if self._by else None})",
        )

    def to_hubverse(
        self, *, location: Any = None, target: Any, reference_date: Any, samples: int = 0
    ) -> pd.DataFrame:
        """The table that a forecast hub takes, with its 23 quantiles. Any nowcast is in it too.

        Use it to submit to a hub of the hubverse, with `to_csv(path, index=False)`.

        Args:
            location: The hub's code. A panel takes a dict by label, or else gives its labels.
            target: The hub's name for the series, or a dict for those of several that are wanted.
            reference_date: The hub's. `horizon` counts the weeks from it, or for such data the
                days or the months.
            samples: How many paths to add. Each has one number over all its rows.

        Example:
            >>> import pandas as pd
            >>> model = ed.Model(lambda t, x, p: 3, initial={"C": 0})
            >>> weeks = pd.date_range("2024-01-06", periods=3, freq="7D")
            >>> data = pd.DataFrame({"young": [18, 22, 21], "old": [19, 20, 24]}, weeks)
            >>> observe = dict.fromkeys(data, ed.observe.Poisson("C", over=7))
            >>> fit = ed.fit(model, data, observe, estimate={}, origin="2023-12-30", seed=1)
            >>> table = fit.forecast(14).to_hubverse(
            ...     location="US", target={"old": "wk inc flu hosp"}, reference_date="2024-01-27")
            >>> table["horizon"].unique().tolist()
            [0, 1]
        """
        past = self._past.dropna(subset="observed")
        return hub_table(self._paths, past, location, target, reference_date, samples)

    def plot(self, series: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """A fan chart of one series, by default the first. In a panel, give (label, series)."""
        from epidrift.reports.figures.fits import fan_chart

        keys = self._keys
        wanted = (keys[0][0], series) if not self._by or (keys[0][0], series) in keys else series
        if series is not None and wanted not in keys:
            raise unknown("series", series, keys if self._by else [name for _, name in keys])
        label, name = keys[0] if series is None else wanted
        past, fan, final = (
            table[(table["series"] == name) & (table[self._by] == label if self._by else True)]
            for table in (self._past, self._fan, self._table(QUANTILES, is_past=True))
        )
        return fan_chart(
            ax, past["observed"], fan, final, series_title(name, label), self._time_unit
        )

    @property
    def _keys(self) -> list[tuple[Any, Any]]:
        """The label and the column of each series."""
        labels = self._past[self._by] if self._by else [None] * len(self._past)
        return list(dict.fromkeys(zip(labels, self._past["series"], strict=True)))

    def _keyed(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Some rows, indexed by their time, any label and their series."""
        return rows.set_index([self._by, "series"] if self._by else "series", append=True)

    @property
    def _paths(self) -> pd.DataFrame:
        """The `_reports`, with a column for each path."""
        return pd.DataFrame(
            self._reports.reshape(len(self._rows), -1), self._keyed(self._rows).index
        )

    def _table(self, levels: Sequence[float], is_past: bool) -> pd.DataFrame:
        wanted = (self._rows["is_past"] == is_past).to_numpy()
        # Where no row is wanted, one of the others gives the columns their names.
        columns = quantile_columns(self._reports[wanted if wanted.any() else [0]], levels)
        rows = self._rows[wanted].drop(columns=["is_past", "window"])
        return rows.assign(**{name: column[: len(rows)] for name, column in columns.items()})

    @functools.cached_property
    def _fan(self) -> pd.DataFrame:
        """The table with the usual quantiles, which the figure and the verdict need."""
        return self._table(QUANTILES, is_past=False)

    def _sum(
        self, name: Any, columns: list[Any], labels: list[Any]
    ) -> tuple[pd.DataFrame, Array, pd.DataFrame]:
        """The rows, the reports and the past of a sum, at the times when it has all its terms."""
        terms, paths = len(columns) * len(labels), self._paths
        cells = self._keyed(pd.concat([self._past, self._rows[~self._rows["is_past"]]]))
        cells = cells[cells.index.isin(columns, "series")]
        cells = cells[cells.index.isin(labels, 1)] if self._by else cells
        is_drawn = cells.index.isin(paths.index)
        by_time = cells.groupby(level=0)
        rows = pd.DataFrame(
            {
                "series": [name] * by_time.ngroups,
                "observed": by_time["observed"].sum(min_count=terms),
                "completeness": np.nan,
                "window": by_time["window"].first(),
                "is_past": by_time["is_past"].any(),
            }
        )
        # A term that is final already stands for itself on every path.
        drawn = paths.loc[cells.index[is_drawn]].groupby(level=0)
        final = cells["observed"][~is_drawn].groupby(level=0)
        counts = drawn.size().add(final.count(), fill_value=0)
        times = counts.index[counts == terms].intersection(drawn.size().index)
        if (by_time["window"].nunique(dropna=False)[times] > 1).any():
            raise EpidriftError(
                f"The terms of {name!r} count over different spans of time, and so have no total. "
                "Choose those with the same over=, or add up the .samples yourself."
            )
        is_lost = drawn.count().lt(drawn.size(), axis=0)
        sums = (
            drawn.sum()
            .mask(is_lost)
            .loc[times]
            .add(final.sum().reindex(times, fill_value=0), axis=0)
        )
        reports = sums.to_numpy().reshape(len(times), BLOCKS, self._reports.shape[2])
        return rows.loc[times], reports, rows[rows["is_past"]]

    def _verdict(self) -> tuple[str, Tone]:
        """It is good if the model beats the baseline on every series, with honest ranges."""
        if self.scores is None:
            return self._last_ranges(), "unsure" if self._notes else "plain"
        sentences, good = [], not self._notes
        keys = list(self.scores.columns[: 2 if self._by else 1])  # any label, and the series
        for key, rows in self.scores.groupby(keys, sort=False):
            name = series_title(key[-1], key[0] if self._by else None)
            model, *baselines = rows.itertuples()
            sentence = (
                f"For {name} the weighted interval score is {with_error(model.wis, model.wis_se)}"
            )
            for baseline in baselines:
                good &= model.wis < baseline.wis
                score = with_error(baseline.wis, baseline.wis_se)
                sentence += f", against {score} for repeating the last value"
            inside = round(model.coverage_95 * model.values)
            sentences.append(
                f"{sentence}, and {inside} of {model.values} held-out values lie in the 95% range."
            )
            good &= model.coverage_95 >= _LEAST_COVERAGE
        sentences = sentences[:_MOST_IN_VERDICT] if self._by else sentences
        return " ".join([*sentences, "A lower score is better."]), "good" if good else "unsure"

    def _last_ranges(self) -> str:
        """The verdict of a forecast that has nothing to be scored on."""
        latest = self._fan.index.max()
        ranges = [
            f"{series_title(row['series'], row.get(self._by))} {cell(row['median'])} "
            f"({cell(row['q2.5'])} to {cell(row['q97.5'])})"
            for row in self._fan.loc[[latest]].to_dict("records")
        ]
        when = cell(latest) if isinstance(latest, pd.Timestamp) else f"t = {latest:.10g}"
        more = "; and others" if len(ranges) > _MOST_IN_VERDICT else ""
        shown = "; ".join(ranges[:_MOST_IN_VERDICT])
        return f"At {when} the median, with its 95% range, is: {shown}{more}."

    def _sections(self, lead: Sequence[str] = (), said: Sequence[Note] = ()) -> list[Section]:
        """The sections. In a fit's page they open with `lead`, and omit the notes it has `said`."""
        stride = math.ceil(len(self.table) / _MOST_ROWS)
        # Counting back, so that the last time is always shown.
        times = self.table.index.unique().sort_values()[::-stride][::-1]
        shown = self.table.loc[times, ~self.table.columns.str.endswith("_se")]
        text = list(lead)
        if len(shown) < len(self.table):
            text.append(f"The table shows one time in {stride}.")
        keys = [key if self._by else key[1] for key in self._keys]
        if len(keys) > _MOST_DRAWN:
            text.append(f"The first {_MOST_DRAWN} of {len(keys)} series are drawn.")
        figures = [functools.partial(self.plot, key) for key in keys[:_MOST_DRAWN]]
        sections = [
            Section(
                "Forecast",
                text,
                figures=figures,
                table=readable(shown),
                facts=self._facts,
                brief=True,
            )
        ]
        if len(self.nowcast):
            final = self.nowcast.loc[:, ~self.nowcast.columns.str.endswith("_se")]
            sections.append(
                Section("Nowcast of the final counts", table=readable(final), brief=True)
            )
        if self.scores is not None:
            sections.append(
                Section("Scores on the held-out data", table=readable(self.scores), brief=True)
            )
        unsaid = [note for note in self._notes if note not in said]
        return sections + remarks("Reasons for doubt", unsaid)

    def _page(self) -> Page:
        verdict, tone = self._verdict()
        closing = self._reproduction("forecast", None, self._options)
        sections = [*self._sections(), replace(closing, code=self._command or self._call)]
        return Page(f"Forecast of {self._name}", verdict, sections, tone)

    def _data(self) -> dict[str, Any]:
        tables = {"table": self.table, "nowcast": self.nowcast, "scores": self.scores}
        return {"seed": self.seed, "notes": self.notes, **tables}


def _chosen(kind: str, given: Any, known: list[Any]) -> list[Any]:
    """The names that an argument chooses, by default all."""
    chosen = known if given is None else list(dict.fromkeys(one_or_many(given)))
    for name in chosen or [given]:
        if name not in known:
            raise unknown(kind, name, filter(lambda each: each is not None, known))
    return chosen
