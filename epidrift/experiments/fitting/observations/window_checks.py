"""Signs that the values of a column do not cover the windows that its observation gives them.

These checks change nothing in a fit. Every threshold in them is a rule of thumb.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from epidrift.errors import listing
from epidrift.experiments.fitting.observations.distributions import LAST_REPORT
from epidrift.experiments.fitting.observations.formulas import ColumnFormulas
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.observations.windows import usual_span
from epidrift.experiments.fitting.observations.wording import (
    increase_true,
    make_blank,
    normal,
    over_last_report,
)
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.notes import Note, Wording, note
from epidrift.spelling import either

# Ratios of one span to another.
_CLEARLY_LONGER = 1.5  # halfway to a missing row
_OVERLAPPING = 1.2  # more than months differ by
_SHORTER = 0.99  # more than rounding explains
_EQUAL_WITHIN = 0.02

_MOST_UNEQUAL = 0.05  # The share of spans that may differ where all count as equal.
_LEAST_REGULAR = 0.6  # The share of intervals that must agree for blanks to count as a pattern.
_LEAST_COUNT = 10  # The ratio of two smaller counts is mostly noise.
_RISES_PER_FALL = 15  # A running total may be corrected downwards now and then.
# Who gives a span has thought about it, and early growth rises too.
_FEWEST_RISES, _FEWEST_RISES_WITH_SPAN = 4, 12


@note
def looks_cumulative(series: object) -> Wording:
    difference = either(
        f"data[{series!r}].dropna().diff() with {over_last_report()}",
        f"--difference {series!r}, with increase in --observe",
    )
    return (
        f"The values of {series!r} hardly ever fall, so they look cumulative, but they are fitted "
        "as increases.",
        f"If they are running totals, pass {difference}.",
    )


@note
def setting_follows_total(series: object, setting: str, state: str) -> Wording:
    return (
        f"The {setting} of {series!r} follows {state} itself, the running total, and not the "
        "increase that is observed.",
        f"For a standard deviation in proportion to the increase, use {normal()} with cv=.",
    )


@note
def window_spans_gap(series: object, rows: list[str], spacing: float | None) -> Wording:
    """There is no `spacing` to advise where the rows are uneven, as months are."""
    fill = "add a blank row for each" if spacing is None else f"pass over={spacing:.6g}"
    return (
        f"The increase in {series!r} spans a gap in the rows at {listing(rows, most=3)}.",
        f"If reports are missing there, {fill}. If the value makes up for them, pass "
        f"{over_last_report()}.",
    )


@note
def window_cut_short(series: object, rows: list[str], interval: float) -> Wording:
    return (
        f"A row without {series!r} shortens its window at {listing(rows, most=3)}, since "
        f"{increase_true()} counts from the row before.",
        f"Pass over={interval:.6g}.",
    )


@note
def values_among_blanks(series: object, spacing: float, interval: float) -> Wording:
    longer = over_last_report()
    if interval > _CLEARLY_LONGER * spacing:
        longer = f"over={interval:.6g} or {longer}"
    return (
        f"{series!r} has values at intervals, among blank rows, and {increase_true()} counts each "
        f"from the row before it, over {spacing:.6g}.",
        f"If they cover the blank rows too, pass {longer}. If not, pass over={spacing:.6g}.",
    )


@note
def first_window_differs(
    series: object, start: str, first: float, others: float, others_equal: bool
) -> Wording:
    mend = f"pass over={others:.6g}" if others_equal else "start the model where its period begins"
    return (
        f"The first value of {series!r} counts from the model's start, {start}, over a span of "
        f"{first:.6g}, and the others over about {others:.6g}.",
        f"If it covers as much as they do, {mend}, or {make_blank()}.",
    )


@note
def first_month_cut_short(series: object, meant: str, start: str) -> Wording:
    return (
        f"The first window of {series!r} reaches back to {meant}, but is counted only from the "
        f"model's start, {start}. A date means the beginning of its day.",
        f"Start the model on {meant}, or {make_blank()}.",
    )


@note
def values_cover_gaps(series: object, ratio: float) -> Wording:
    return (
        f"After a gap, the values of {series!r} are about {ratio:.2g} times those around them, so "
        "they seem to cover the gap too.",
        f"If they do, pass {over_last_report()}.",
    )


@note
def windows_overlap(series: object, count: int, length: float, interval: float) -> Wording:
    return (
        f"{count:,} windows of {series!r} overlap the one before: over= is {length:.6g} in the "
        f"model's unit of time, and the values are {interval:.6g} apart. Rolling sums count each "
        "case several times, which makes intervals too narrow.",
        "Keep one value for each window, or shorten over=.",
    )


@note
def windows_leave_gaps(series: object, length: float, interval: float) -> Wording:
    return (
        f"The values of {series!r} are {interval:.6g} apart, and each counts only the last "
        f"{length:.6g}: over= is in the model's unit of time, and not in rows.",
        f"If they cover all the time, pass over={interval:.6g}.",
    )


def window_notes(
    model: Model, data: ObservedData, formulas: Sequence[ColumnFormulas]
) -> Iterator[Note]:
    """Notes on each column that is observed as an increase."""
    for column, (name, law) in enumerate(data.observe.items()):
        rows = np.flatnonzero(data.reported[:, column])
        if not (law.is_increase and rows.size):
            continue
        values, lengths = data.values[rows, column], data.window_lengths[rows, column]
        if law.over is None:
            yield from _gap_notes(data, name, rows)
            yield from _blank_row_notes(data, name, rows)
        elif law.over == LAST_REPORT:
            yield from _first_window_notes(data, name, lengths)
        else:
            yield from _given_length_notes(data, name, rows, lengths)
            yield from _first_month_notes(data, name, rows, data.window_starts[rows[0], column])
            yield from _backlog_notes(name, values, data.times[rows], lengths)
        # A column of spans comes of differencing the totals already.
        differenced = isinstance(law.over, str) and law.over != LAST_REPORT
        fewest_rises = _FEWEST_RISES if law.over is None else _FEWEST_RISES_WITH_SPAN
        rises, falls = (np.diff(values) > 0).sum(), (np.diff(values) < 0).sum()
        hardly_falls = rises >= max(fewest_rises, _RISES_PER_FALL * falls)
        if hardly_falls and values.min() >= 0 and not differenced:
            yield looks_cumulative(name)
        yield from _setting_notes(model, name, formulas[column])


def _gap_notes(data: ObservedData, name: object, rows: Array) -> Iterator[Note]:
    """With increase=True, an early start or a missing row lengthens a window."""
    gaps = np.diff(data.times, prepend=data.t_start)
    if rows[0] == 0:
        yield from _first_window_notes(data, name, gaps)
    after_gaps = rows[(rows > 0) & (gaps[rows] > _CLEARLY_LONGER * data.spacing)]
    if after_gaps.size:
        multiples = gaps[1:] / data.spacing
        on_lattice = np.allclose(multiples, multiples.round(), atol=_EQUAL_WITHIN)
        spacing = data.spacing if on_lattice else None
        yield window_spans_gap(name, list(map(data.label, after_gaps)), spacing)


def _blank_row_notes(data: ObservedData, name: object, rows: Array) -> Iterator[Note]:
    """With increase=True, a row that is blank in this column shortens the next window."""
    # One blank row at the top is what differencing leaves, so it does not count.
    before_first = 0 if rows[0] == 1 else -1
    after_blanks = rows[np.diff(rows, prepend=before_first) > 1]
    periods = np.diff(after_blanks)
    periodic = len(periods) > 1 and np.mean(periods == usual_span(periods)) > _LEAST_REGULAR
    intervals = np.diff(data.times[rows])
    interval = usual_span(intervals)
    # A row of another series, such as a survey's, may fall between two regular reports.
    lengths = np.diff(data.times)[rows[1:] - 1]
    cut = rows[1:][np.isclose(intervals, interval) & (lengths < _SHORTER * interval)]
    if periodic or len(after_blanks) > len(rows) / 2:
        yield values_among_blanks(name, data.spacing, interval)
    elif cut.size:
        yield window_cut_short(name, list(map(data.label, cut)), interval)


def _first_window_notes(data: ObservedData, name: object, lengths: Array) -> Iterator[Note]:
    """The first window starts with the model, and so may be unlike the others."""
    first, others = float(lengths[0]), lengths[1:]
    usual = usual_span(others)
    if others.size and (first > _CLEARLY_LONGER * usual or _CLEARLY_LONGER * first < others.min()):
        equal = bool(np.mean(~np.isclose(others, usual, rtol=_EQUAL_WITHIN)) < _MOST_UNEQUAL)
        yield first_window_differs(name, data.calendar.label(data.t_start), first, usual, equal)


def _given_length_notes(
    data: ObservedData, name: object, rows: Array, lengths: Array
) -> Iterator[Note]:
    """Windows of a given length may overlap, or cover little of the time between the values."""
    lengths, intervals = lengths[1:], np.diff(data.times[rows])
    overlapping = lengths > _OVERLAPPING * intervals
    in_every_row = len(intervals) > 1 and (np.diff(rows) == 1).all()
    if overlapping.any():
        length, interval = usual_span(lengths[overlapping]), usual_span(intervals[overlapping])
        yield windows_overlap(name, int(overlapping.sum()), length, interval)
    elif in_every_row and (intervals > _CLEARLY_LONGER * lengths).all():
        yield windows_leave_gaps(name, usual_span(lengths), usual_span(intervals))


def _first_month_notes(
    data: ObservedData, name: object, rows: Array, start: float
) -> Iterator[Note]:
    """A first window of whole months that would begin just before the model is cut short."""
    calendar, times = data.calendar, data.times[rows]
    if start == data.t_start and (months := calendar.months_in(data.observe[name].over)):
        meant = float(calendar.add_months(times[0], -months, times))
        if times[0] - start < _SHORTER * (times[0] - meant):
            yield first_month_cut_short(name, calendar.label(meant), calendar.label(start))


def _backlog_notes(name: object, values: Array, times: Array, lengths: Array) -> Iterator[Note]:
    """A value after a gap may cover it, as when Monday's count holds the weekend's."""
    # For each value but the first and the last: the ratio to its neighbours if it covers the gap.
    covering_ratio = np.diff(times)[:-1] / lengths[1:-1]
    neighbours = (values[:-2] + values[2:]) / 2
    after_gap = (covering_ratio > _CLEARLY_LONGER) & (neighbours >= _LEAST_COUNT)
    if 2 <= after_gap.sum() < len(after_gap) / 2:
        ratio = float(np.median(values[1:-1][after_gap] / neighbours[after_gap]))
        if ratio > (1 + np.median(covering_ratio[after_gap])) / 2:
            yield values_cover_gaps(name, ratio)


def _setting_notes(model: Model, name: object, formulas: ColumnFormulas) -> Iterator[Note]:
    """A setting that reads the observed state gets its running total, and not its increase."""
    states_in = model.sde.equations.states_in
    totals = states_in([formulas.terms[formulas.running_total]])
    for setting, formula in formulas.settings.items():
        shared = totals & states_in([formula])
        if shared and setting != "fraction":
            yield setting_follows_total(name, setting, model.states[min(shared)])
