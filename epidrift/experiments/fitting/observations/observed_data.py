"""The data on the model's clock."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from epidrift.errors import (
    DataWarning,
    EpidriftError,
    finite_number,
    positive_number,
    unknown,
    warn,
)
from epidrift.experiments.fitting.observations.distributions import (
    LAST_REPORT,
    Observation,
    require_observations,
)
from epidrift.experiments.fitting.observations.frames import DAY, moment, numeric_columns
from epidrift.experiments.fitting.observations.time_doubts import time_doubts
from epidrift.experiments.fitting.observations.windows import month_in, usual, window_openings
from epidrift.models.calendar import days_in
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.reports.tables import cell

_ARRAYS = ("times", "values", "opens", "trials")


@dataclass(frozen=True)
class Clock:
    """Model time against dates. Without an origin, the data are in model time already."""

    origin: pd.Timestamp | None = None
    unit: pd.Timedelta = DAY

    @classmethod
    def of(cls, index: pd.Index, origin: object, model: Model) -> Self:
        if not isinstance(index, pd.DatetimeIndex):
            if origin is not None:
                raise EpidriftError(
                    f"origin={origin!r} is the date of t = 0, but the data are indexed by model "
                    "time. Leave it out."
                )
            return cls()
        first = moment("origin", origin) if origin is not None else model.origin or index[0]
        if model.origin and first != model.origin:
            raise EpidriftError(
                f"origin={origin!r} differs from the model's own, {model.calendar.text}. "
                "Leave it out."
            )
        return cls(pd.Timestamp(first), days_in(model.time_unit) * DAY)

    def time(self, argument: str, value: Any) -> float:
        """A date, or a time that is one already."""
        if self.origin is None or isinstance(value, numbers.Real):
            return finite_number(argument, value)
        return float((moment(argument, value) - self.origin) / self.unit)

    def times(self, index: pd.Index) -> Array:
        return np.asarray(
            index if self.origin is None else (index - self.origin) / self.unit, float
        )

    def index(self, times: Any) -> pd.Index:
        if self.origin is None:
            return pd.Index(times, name="t")
        seconds = np.rint(np.asarray(times) * self.unit.total_seconds())
        return (self.origin + pd.to_timedelta(seconds, unit="s")).rename("date")

    def name(self, t: float) -> str:
        return f"t = {t:.10g}" if self.origin is None else cell(self.index([t])[0])


@dataclass(frozen=True, eq=False)
class ObservedData:
    """The arrays have a row for each of `times`, and a column for each of `observe`.

    Attributes:
        opens: When the window of an increase opens. It is NaN where there is none.
        trials: Of a binomial observation, where the data or a number give them.
        t_start, time_unit: The model's.
        doubts: Whether the data are on the model's clock.
        file_notes: What `read_cases` said of the file.
    """

    observe: Mapping[Any, Observation]
    clock: Clock
    times: Array
    values: Array
    opens: Array
    trials: Array
    t_start: float
    time_unit: str
    doubts: tuple[str, ...] = ()
    file_notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: object, observe: object, origin: object, model: Model) -> Self:
        observations = require_observations(observe)
        frame = numeric_columns("data", data, list(observations))
        table = cast(pd.DataFrame, data)
        # A span for each row comes of differencing totals, whose dates are right.
        counts_increases = any(
            each.is_increase and not (isinstance(each.over, str) and each.over in table.columns)
            for each in observations.values()
        )
        for doubt in (doubts := tuple(time_doubts(table, model, counts_increases))):
            warn(doubt, category=DataWarning)
        clock = Clock.of(frame.index, origin, model)
        times, values = clock.times(frame.index), frame.to_numpy()
        month = month_in(model.time_unit)
        opens = [
            window_openings(each, times, column, model.t_start, month, _spans(table, name, each))
            for (name, each), column in zip(observations.items(), values.T, strict=True)
        ]
        trials = [_trials(table, name, observations, model) for name in observations]
        record = cls(
            observations,
            clock,
            times,
            values,
            np.array(opens).T,
            np.array(trials).T,
            model.t_start,
            model.time_unit,
            doubts,
            tuple(map(str, notes)) if isinstance(notes := table.attrs.get("notes"), list) else (),
        )
        record._check_values()
        record._check_start(dated=model.origin is not None)
        return record

    @property
    def spacing(self) -> float:
        """The usual time between rows."""
        return usual(np.diff(self.times) if len(self.times) > 1 else self.times - self.t_start)

    @property
    def t_end(self) -> float:
        """A time after the start that the data reach, if they do."""
        return (
            float(self.times[-1]) if self.times[-1] > self.t_start else self.t_start + self.spacing
        )

    def column(self, series: Any) -> Any:
        """The name of an observed column. None stands for the first."""
        if series is not None and series not in list(self.observe):
            raise unknown("series", series, self.observe)
        return next(iter(self.observe)) if series is None else series

    def has_trials(self, column: int) -> bool:
        return not np.isnan(self.trials[:, column]).all()

    def rows_until(self, t: float) -> int:
        return int(self.times.searchsorted(t + 1e-9 * self.spacing, "right"))

    def first(self, count: int) -> Self:
        return dataclasses.replace(self, **{name: vars(self)[name][:count] for name in _ARRAYS})

    def without_last(self, hold_out: float | None) -> Self:
        """The rows to fit, which leave out the last `hold_out` units of time."""
        span = 0.0 if hold_out is None else positive_number("hold_out", hold_out)
        count = self.rows_until(self.times[-1] - span + self.slack * bool(span))
        if np.isnan(self.values[:count]).all():
            remedy = f"Make hold_out={span:g} shorter." if span else "Give it some values."
            raise EpidriftError(f"data has no observation to fit. {remedy}")
        return self.first(count)

    @functools.cached_property
    def _frequency(self) -> Any:
        """Of dates that follow the calendar and are not evenly spaced, such as months."""
        uneven = self.clock.origin and len(self.times) > 2 and np.ptp(np.diff(self.times)) > 1e-9
        return pd.DatetimeIndex(self.clock.index(self.times), "infer").freq if uneven else None

    @property
    def slack(self) -> float:
        """By how much a row may miss a horizon and still count as at it."""
        monthly = self._frequency or month_in(self.time_unit) < 1.2 * self.spacing
        return (0.1 if monthly else 1e-6) * self.spacing

    @property
    def _rhythm(self) -> tuple[float, float]:
        """A row and the spacing from it. Surveys between weekly reports leave those as they are."""
        main = self.times[~np.isnan(self.values[:, np.isnan(self.values).sum(axis=0).argmin()])]
        spacing = usual(np.diff(main))
        beats = np.diff(main) / spacing
        uneven = len(main) > 2 and np.ptp(np.diff(self.times)) > 0.1 * self.spacing
        if uneven and np.allclose(beats, beats.round()):
            return float(main[-1]), spacing
        return float(self.times[-1]), self.spacing

    def later_times(self, end: float) -> Array:
        """After the last row and at the same rhythm, as far as a time or just past it."""
        last = self.times[-1]
        if not self._frequency:
            anchor, spacing = self._rhythm
            times = anchor + spacing * np.arange(1, (max(end, last) - anchor) // spacing + 3)
            times = times[times > last + 1e-6 * spacing]
            return times[: times.searchsorted(end) + 1]
        first, count = self.clock.index([last])[0], max(math.ceil((end - last) / self.spacing), 1)
        times = self.clock.times(pd.date_range(first, periods=2 * count + 2, freq=self._frequency))
        return times[1 : max(int(times.searchsorted(end)), 1) + 1]

    def extended(self, times: Array) -> Self:
        """With blank rows at later times, which have the usual windows and the last trials."""
        blank = np.full((len(times), len(self.observe)), np.nan)
        opens, every = blank.copy(), np.append(self.times, times)
        for column, each in enumerate(self.observe.values()):
            spans, gaps = self.times - self.opens[:, column], np.diff(every, prepend=self.t_start)
            known = ~np.isnan(spans)
            # A blank holiday does not change that each row counts since the one before.
            by_row = not known.any() or np.mean((spans == gaps[: len(spans)])[known]) >= 0.8
            if known.any() and len(times):
                gaps[len(spans)] = times[0] - self.times[known][-1]
            span = (gaps if by_row else usual(spans[known])) if isinstance(each.over, str) else None
            month = month_in(self.time_unit)
            found = window_openings(each, every, 0 * every, self.t_start, month, span)[len(spans) :]
            opens[:, column] = np.where(found >= self.t_start, found, np.nan)
        trials = np.broadcast_to(pd.DataFrame(self.trials).ffill().to_numpy()[-1], blank.shape)
        added = zip(_ARRAYS, (times, blank, opens, trials), strict=True)
        longer: dict[str, Any] = {key: np.append(vars(self)[key], rows, 0) for key, rows in added}
        return dataclasses.replace(self, **longer)

    def summary(self) -> pd.DataFrame:
        """For each series: how many values there are, their sum, and the span that each counts."""
        seen, spans = ~np.isnan(self.values), []
        for each, rows in zip((self.times[:, None] - self.opens).T, seen.T, strict=True):
            ends = np.percentile(each[rows], [0, 100]) if rows.any() else [np.nan]
            spans.append(" to ".join(dict.fromkeys(f"{e:.4g}" for e in ends if not np.isnan(e))))
        columns = {"observations": seen.sum(axis=0), "sum": np.nansum(self.values, axis=0)}
        columns |= {"blank_rows": (~seen).sum(axis=0), "increase_over": spans}
        return pd.DataFrame(columns, pd.Index(self.observe, name="series", tupleize_cols=False))

    def _check_values(self) -> None:
        for column, (name, observation) in enumerate(self.observe.items()):
            values, trials = self.values[:, column], self.trials[:, column]
            law, seen = type(observation).__name__, ~np.isnan(values)
            faults = {
                f"{law} needs whole counts from 0 up. Correct it, make it NaN, or use Normal": (
                    observation.counts & ((values < 0) | (values % 1 > 0))
                ),
                "its trials there are blank, fewer than that or not whole. Correct them, or make "
                "it NaN": self.has_trials(column) & ~((trials >= values) & (trials % 1 == 0)),
                f"over={observation.over!r} gives it no span above zero. Give one, or make it "
                "NaN": (observation.over is not None) & np.isnan(self.opens[:, column]),
            }
            for reason, rows in faults.items():
                for row in np.flatnonzero(rows & seen)[:1]:
                    raise EpidriftError(
                        f"{name!r} is {values[row]:.12g} at {self.clock.name(self.times[row])}, "
                        f"but {reason}."
                    )

    def _check_start(self, dated: bool) -> None:
        clock, first = self.clock, self.times[0]
        if first < self.t_start:
            raise EpidriftError(
                f"data begins at {clock.name(first)}, before the model starts at "
                f"{clock.name(self.t_start)}. Drop the early rows"
                f"{', or move origin, the date of t = 0' if clock.origin else ''}."
                + " For decimal years, index the data by them."
                * bool(clock.origin and self.t_start > 0)
            )
        opens = np.where(np.isnan(self.values), np.nan, self.opens)
        opens = np.where(opens == self.times[:, None], opens - self.spacing, opens)
        if (opens < self.t_start).any():
            row, column = np.unravel_index(np.nanargmin(opens), opens.shape)
            span = f"{self.times[row] - opens[row, column]:.6g} {self.time_unit}".strip()
            origin = clock.name(opens[row, column] - self.t_start)
            whole_days = len(clock.name(self.times[row])) == len("2020-03-01")
            earlier = f"Pass origin={origin.partition(' ')[0] if whole_days else origin!r}"
            lower = f"Shift the times, give the model t_start={opens[row, column]:.10g}"
            remedy = earlier if clock.origin and not dated else lower
            raise EpidriftError(
                f"{list(self.observe)[column]!r} is an increase, but its value at "
                f"{clock.name(self.times[row])} counts over {span}, from before the model starts "
                f"at {clock.name(self.t_start)}. {remedy}, or make that value NaN."
                + " If you move the dates as the warning says, move that start as far."
                * bool(self.doubts and clock.origin)
            )


def _beside(data: pd.DataFrame, name: Any) -> Array:
    """Another column, in the order of the times."""
    return numeric_columns("data", data, [name])[name].to_numpy()


def _spans(data: pd.DataFrame, name: Any, observation: Observation) -> Array | None:
    if not isinstance(over := observation.over, str) or over == LAST_REPORT:
        return None
    if over not in data.columns:
        raise EpidriftError(
            f"observe[{name!r}] has over={over!r}. Give a span in the model's unit of time, as in "
            f"over=7, or {LAST_REPORT!r}, or a column of the data that holds each row's span."
        )
    return _beside(data, over)


def _trials(
    data: pd.DataFrame, name: Any, observe: Mapping[Any, Observation], model: Model
) -> Array:
    trials = getattr(observe[name], "trials", np.nan)
    if not isinstance(trials, str):
        return np.full(len(data), np.nan if callable(trials) else float(trials))
    known = trials in model.sde.equations.states or trials in model.sde.outputs.layout
    if trials not in data.columns or (known and trials == name):
        if not (known or trials in model.sde.equations.parameters):
            raise unknown("column or state for trials,", trials, [*data.columns, *model.states])
        return np.full(len(data), np.nan)
    if known:
        raise EpidriftError(
            f"observe[{name!r}] has trials={trials!r}, which is both a column of the data and a "
            "quantity of the model. Rename the column."
        )
    # Zeros keep a column that is all blank from passing for none.
    column = _beside(data, trials)
    return np.nan_to_num(column) if np.isnan(column).all() else column
