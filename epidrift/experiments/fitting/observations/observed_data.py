"""A data frame and its observation models, checked and put on the model's clock."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator, Mapping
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
from epidrift.experiments.fitting.observations.frames import numeric_columns
from epidrift.experiments.fitting.observations.index_checks import index_notes
from epidrift.experiments.fitting.observations.windows import usual_span, window_starts
from epidrift.experiments.fitting.observations.wording import make_blank, normal, observation_for
from epidrift.models.calendar import Calendar
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model, require_model
from epidrift.notes import Note, Wording, note
from epidrift.reports.tables import cell
from epidrift.spelling import argument

# Two times count as one if they differ by under these shares of the time between rows.
_ROUNDING = 1e-9
TYPED_ROUNDING = 1e-6  # for a span that the user types
UNEVEN_MONTHS = 0.1  # February falls short of the mean month by 8%.


@note
def fraction_is_the_models(series: object, name: str) -> Wording:
    return (
        f"The fraction of {series!r} is the model's {name!r}, and not the data's column of that "
        "name.",
        "To use the column, rename it.",
    )


@dataclass(frozen=True, eq=False)
class ObservedData:
    """The reports that a model is fitted to, with a column for each entry of `observe`.

    Attributes:
        calendar: It has an origin only if the data are indexed by date.
        times: (rows,), in model time and increasing.
        values: (rows, columns). NaN is a missing value.
        window_starts: (rows, columns). When the window of an increase starts, or else NaN.
        trials: (rows, columns). Those of a binomial that the data or a number give, or else NaN.
        completeness: (rows, columns). The share of each count that has been reported so far.
        fractions: For each series whose `fraction` names a column of the data, that column.
        t_start, time_unit: The model's.
        index_notes: Signs that the index is not on the model's clock.
        file_notes: What `read_cases` said of the file.
    """

    observe: Mapping[Any, Observation]
    calendar: Calendar
    times: Array
    values: Array
    window_starts: Array
    trials: Array
    completeness: Array
    fractions: Mapping[Any, Array]
    t_start: float
    time_unit: str
    index_notes: tuple[Note, ...] = ()
    file_notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        data: object,
        observe: object,
        origin: object,
        model: Model,
        estimated: Collection[str] = (),
    ) -> Self:
        """Check the arguments of these names in a public call, and warn of a doubtful index.

        A name that is `estimated` is a parameter's, even if the model does not declare it.
        """
        require_model(model)
        laws = require_observations(observe)
        observed = numeric_columns("data", data, list(laws))
        frame = cast(pd.DataFrame, data)
        # A span for each row comes of differencing totals, whose dates are right.
        has_increases = any(
            law.is_increase and not (isinstance(law.over, str) and law.over in frame.columns)
            for law in laws.values()
        )
        notes = tuple(index_notes(frame, model, has_increases))
        for each in notes:
            warn(each, category=DataWarning)

        calendar = _calendar(observed.index, origin, model)
        times = np.asarray(calendar.times("data", observed.index), float)
        values = observed.to_numpy()
        completeness = np.array([_completeness(frame, *each) for each in laws.items()]).T
        is_due = ~np.isnan(values) | (completeness < 1)  # A count that is awaited has a window too.
        starts = [
            window_starts(law, times, due, model.t_start, calendar, _spans(frame, name, law))
            for (name, law), due in zip(laws.items(), is_due.T, strict=True)
        ]
        file_notes = frame.attrs.get("notes")
        checked = cls(
            observe=laws,
            calendar=calendar,
            times=times,
            values=values,
            window_starts=np.array(starts).T,
            trials=np.array([_trials(frame, name, law, model) for name, law in laws.items()]).T,
            completeness=completeness,
            fractions=dict(
                _fractions(frame, laws, {*model.parameters, *model.outputs, *estimated})
            ),
            t_start=model.t_start,
            time_unit=model.time_unit,
            index_notes=notes,
            file_notes=tuple(map(str, file_notes)) if isinstance(file_notes, list) else (),
        )
        _check_values(checked)
        _check_first_row(checked)
        _check_first_windows(checked, origin_is_fixed=model.origin is not None)
        return checked

    def __len__(self) -> int:
        return len(self.times)

    @functools.cached_property
    def reported(self) -> Array:
        """(rows, columns). Whether there is a value."""
        return ~np.isnan(self.values)

    @functools.cached_property
    def window_lengths(self) -> Array:
        """(rows, columns). The span over which an increase is counted, or else NaN."""
        return self.times[:, None] - self.window_starts

    @property
    def index(self) -> pd.Index:
        """The dates or the times of the rows."""
        return self.calendar.index(self.times)

    @functools.cached_property
    def spacing(self) -> float:
        """The usual time between rows."""
        return usual_span(np.diff(self.times) if len(self) > 1 else self.times - self.t_start)

    @property
    def t_end(self) -> float:
        """The time of the last row. If that is the model's start, it is one spacing later."""
        last = float(self.times[-1])
        return last if last > self.t_start else self.t_start + self.spacing

    @functools.cached_property
    def months(self) -> int:
        """The calendar months from row to row, if all are on one day of the month, and else 0."""
        return self.calendar.months_apart(self.times)

    @functools.cached_property
    def frequency(self) -> Any:
        """The pandas frequency of dates that follow a rule but are unevenly spaced, or None.

        Working days are such dates.
        """
        if self.calendar.origin and len(self) > 2 and np.ptp(np.diff(self.times)) > _ROUNDING:
            return pd.DatetimeIndex(self.index, freq="infer").freq
        return None

    @property
    def slack(self) -> float:
        """By how much a row may miss a horizon and still count as at it."""
        monthly = self.months or self.calendar.month < (1 + 2 * UNEVEN_MONTHS) * self.spacing
        return (UNEVEN_MONTHS if monthly or self.frequency else TYPED_ROUNDING) * self.spacing

    def time(self, name: str, value: Any) -> float:
        """The model time of the argument `name`, which may be a date if the rows have dates."""
        if self.calendar.origin:
            return self.calendar.time(name, value)
        return finite_number(name, value)

    def lag(self, latest: Any) -> float:
        """How long before some date or time of an index the last row is."""
        return float(
            np.asarray(self.calendar.times("data", pd.Index([latest])))[0] - self.times[-1]
        )

    def label(self, row: int | np.integer) -> str:
        """A row as messages name it, by its date or its time."""
        return self.calendar.label(self.times[row])

    def series(self, name: Any) -> pd.Series:
        return pd.Series(self.values[:, list(self.observe).index(name)], self.index)

    def has_trials(self, column: int) -> bool:
        return not np.isnan(self.trials[:, column]).all()

    def rows_until(self, t: float) -> int:
        """The number of rows up to a time, that one included."""
        return int(self.times.searchsorted(t + _ROUNDING * self.spacing, "right"))

    def head(self, rows: int) -> Self:
        """The first rows."""
        return self._by_row(lambda column, blank: column[:rows])

    def with_blank_rows(self, times: Array) -> Self:
        """With further rows, which have no values and no windows."""
        places = self.times.searchsorted(times)
        longer = self._by_row(lambda column, blank: np.insert(column, places, blank, axis=0))
        return dataclasses.replace(longer, times=np.insert(self.times, places, times))

    def completed(self, known: int) -> Self:
        """With complete counts after the `known` rows. One that is not complete yet is blank."""
        values, completeness = self.values.copy(), self.completeness.copy()
        values[known:][completeness[known:] < 1] = np.nan
        completeness[known:] = 1
        return dataclasses.replace(self, values=values, completeness=completeness)

    def _by_row(self, change: Callable[[Array, float], Array]) -> Self:
        """With each array of rows changed by a function of it, and of its entry in a blank row."""
        return dataclasses.replace(
            self,
            times=change(self.times, 0),
            values=change(self.values, np.nan),
            window_starts=change(self.window_starts, np.nan),
            trials=change(self.trials, np.nan),
            completeness=change(self.completeness, 1),
            fractions={name: change(column, np.nan) for name, column in self.fractions.items()},
        )

    def without_last(self, hold_out: float | None) -> Self:
        """The rows to fit, which leave out the last `hold_out` units of time."""
        rows, remedy = len(self), "Give it some values."
        if hold_out is not None:
            span = positive_number("hold_out", hold_out)
            rows = self.rows_until(self.times[-1] - span + self.slack)
            remedy = f"Make {argument('hold_out', span, 'g')} shorter."
        if not self.reported[:rows].any():
            raise EpidriftError(f"data has no observation to fit. {remedy}")
        return self.head(rows)

    def summary(self) -> pd.DataFrame:
        """For each series: how many values there are, their sum, and the span that each counts."""
        by_column = zip(self.window_lengths.T, self.reported.T, strict=True)
        columns = {
            "observations": self.reported.sum(axis=0),
            "sum": np.nansum(self.values, axis=0),
            "blank_rows": (~self.reported).sum(axis=0),
            "increase_over": [span_range(lengths[rows], ".4g") for lengths, rows in by_column],
        }
        return pd.DataFrame(columns, pd.Index(self.observe, name="series", tupleize_cols=False))


def span_range(lengths: Array, spec: str) -> str:
    """The lengths of some windows in words, as "7" or "28 to 31". It is empty without any."""
    lengths = lengths[~np.isnan(lengths)]
    ends = (lengths.min(), lengths.max()) if lengths.size else ()
    return " to ".join(dict.fromkeys(format(end, spec) for end in ends))


def _calendar(index: pd.Index, origin: object, model: Model) -> Calendar:
    """The calendar of the data. By default its origin is the model's, or else the first date."""
    if not isinstance(index, pd.DatetimeIndex):
        if origin is not None:
            raise EpidriftError(
                f"{argument('origin', origin)} is the date of t = 0, but the data are indexed by "
                "model time. Leave it out."
            )
        return Calendar.of(None, model.time_unit)
    default = model.origin or index[0]
    calendar = Calendar.of(default if origin is None else origin, model.time_unit)
    if model.origin and calendar.origin != model.origin:
        raise EpidriftError(
            f"{argument('origin', origin)} differs from the model's own, {model.calendar.text}. "
            "Leave it out."
        )
    return calendar


def _spans(frame: pd.DataFrame, name: Any, law: Observation) -> Array | None:
    """The length of each row's window, if `over` names a column that holds them."""
    if not isinstance(law.over, str) or law.over == LAST_REPORT:
        return None
    if law.over not in frame.columns:
        raise EpidriftError(
            f"{observation_for(name)} has over={law.over!r}. Give a span in the model's unit of "
            f"time, as in over=7, or {LAST_REPORT!r}, or a column of the data that holds each "
            "row's span."
        )
    return numeric_columns("data", frame, [law.over])[law.over].to_numpy()


def _trials(frame: pd.DataFrame, name: Any, law: Observation, model: Model) -> Array:
    """Each row's binomial trials. They are all NaN if there are none, or the model gives them."""
    trials = getattr(law, "trials", np.nan)
    if not isinstance(trials, str):
        return np.full(len(frame), np.nan if callable(trials) else float(trials))
    in_model = trials in model.sde.equations.states or trials in model.sde.outputs.layout
    # The observed column itself may bear the name of the state that gives its trials.
    if trials not in frame.columns or (in_model and trials == name):
        if not (in_model or trials in model.sde.equations.parameters):
            raise unknown("column or state for trials,", trials, [*frame.columns, *model.states])
        return np.full(len(frame), np.nan)
    if in_model:
        raise EpidriftError(
            f"{observation_for(name)} has trials={trials!r}, which is both a column of the data "
            "and a quantity of the model. Rename the column."
        )
    # All NaN means "no trials", so a blank column becomes zeros, which `_check_values` refuses.
    column = numeric_columns("data", frame, [trials])[trials].to_numpy()
    return np.nan_to_num(column) if np.isnan(column).all() else column


def _completeness(frame: pd.DataFrame, name: Any, law: Observation) -> Array:
    """Each row's completeness. A row that has neither that nor a count is complete."""
    if law.completeness is None:
        return np.ones(len(frame))
    counts, shares = (
        numeric_columns("data", frame, [each])[each] for each in (name, law.completeness)
    )
    return shares.mask(counts.isna() & shares.isna(), 1).to_numpy()


def _fractions(
    frame: pd.DataFrame, laws: Mapping[Any, Observation], taken: Collection[str]
) -> Iterator[tuple[Any, Array]]:
    """Each series whose fraction is a column of the data whose name is not `taken`, with that."""
    for name, law in laws.items():
        if isinstance(law.fraction, str) and law.fraction in frame.columns:
            if law.fraction in taken:
                warn(fraction_is_the_models(name, law.fraction), category=DataWarning)
            else:
                yield name, numeric_columns("data", frame, [law.fraction])[law.fraction].to_numpy()


def _check_values(data: ObservedData) -> None:
    """Refuse a value that its observation model could never give."""
    for column, (name, law) in enumerate(data.observe.items()):
        values, trials = data.values[:, column], data.trials[:, column]
        faults = [
            (
                np.logical_not(data.fractions.get(name, 1) >= 0),
                "its fraction there is blank or below zero. Give it one, or "
                f"{make_blank('the count')}",
            ),
            (
                ~((data.completeness[:, column] > 0) & (data.completeness[:, column] <= 1)),
                "its completeness there is not a share above 0 and up to 1. Give 1 for a final "
                f"count. If nothing is in yet, {make_blank('the count')}",
            ),
            (
                law.counts & ((values < 0) | (values % 1 > 0)),
                f"{type(law).__name__} needs whole counts from 0 up. Correct it, {make_blank()}, "
                f"or use {normal()}",
            ),
            (
                data.has_trials(column) & ~((trials >= values) & (trials % 1 == 0)),
                "its trials there are blank, fewer than that or not whole. Correct them, or "
                f"{make_blank()}",
            ),
            (
                (law.over is not None) & np.isnan(data.window_starts[:, column]),
                f"over={law.over!r} gives it no span above zero. Give one, or {make_blank()}",
            ),
        ]
        for faulty, reason in faults:
            for row in np.flatnonzero(faulty & data.reported[:, column]):
                raise EpidriftError(
                    f"{name!r} is {values[row]:.12g} at {data.label(row)}, but {reason}."
                )


def _check_first_row(data: ObservedData) -> None:
    """Refuse a row from before the model starts."""
    if data.times[0] >= data.t_start:
        return
    remedy = "Drop the early rows."
    if data.calendar.origin:
        remedy = f"Drop the early rows, or move {argument('origin')}, the date of t = 0."
        if data.t_start > 0:
            remedy += " For decimal years, index the data by them."
    raise EpidriftError(
        f"data begins at {data.label(0)}, before the model starts at "
        f"{data.calendar.label(data.t_start)}. {remedy}"
    )


def _check_first_windows(data: ObservedData, origin_is_fixed: bool) -> None:
    """Refuse an increase that counts from before the model starts, and say what start would do."""
    # A row at the model's start has an empty window, but its value covers the usual span.
    usual_start = data.t_start - data.spacing
    if data.months:
        usual_start = float(data.calendar.add_months(data.times[0], -data.months, data.times))
    starts = np.where(data.window_lengths == 0, usual_start, data.window_starts)
    starts = np.where(data.reported | (data.completeness < 1), starts, np.nan)
    if not (starts < data.t_start).any():
        return
    row, column = np.unravel_index(np.nanargmin(starts), starts.shape)
    earliest, calendar = starts[row, column], data.calendar
    remedy = f"Shift the times, give the model t_start={earliest:.10g}"
    if calendar.origin and not origin_is_fixed:
        origin = calendar.index([earliest - data.t_start])[0]
        if data.index[row] == data.index[row].normalize():
            origin = origin.normalize()  # Rows that have no time of day get an origin without one.
        remedy = f"Pass {argument('origin', cell(origin))}"
    remedy += f", or {make_blank('that value')}."
    if data.index_notes and calendar.origin:
        remedy += " If you move the dates as the warning says, move that start as far."
    span = f"{data.times[row] - earliest:.6g} {data.time_unit}".strip()
    raise EpidriftError(
        f"{list(data.observe)[column]!r} is an increase, but its value at {data.label(row)} "
        f"counts over {span}, from before the model starts at {calendar.label(data.t_start)}. "
        f"{remedy}"
    )
