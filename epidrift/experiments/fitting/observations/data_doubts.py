"""Signs that the data, the observations and the model do not agree on what is counted, or when."""

from collections.abc import Iterable, Iterator, Set

import numpy as np

from epidrift.errors import listing
from epidrift.experiments.diagnostics import stuck_doubt
from epidrift.experiments.ensembles.running.review import timing_doubts, timing_notes
from epidrift.experiments.fitting.observations.distributions import LAST_REPORT
from epidrift.experiments.fitting.observations.measures import Measured, rising_term
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.observations.windows import usual
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model

_LONGER = 1.5
_FEWEST_RISES, _FEWEST_COUNTS = 4, 10
_FEWEST_ROWS = 9  # A shorter table is a ramp, whose ends are meant to hold.


def of_timing(model: Model, t_end: float) -> list[str]:
    """Such as a table of covariates that ends too soon."""
    return [*timing_doubts(model, t_end), *timing_notes(model, t_end, _FEWEST_ROWS)]


def of_sticking(found: Iterable[Set[str]]) -> list[str]:
    """From the events whose conditions stuck, in each of some filters."""
    events = sorted(set[str]().union(*found))
    return [f"On some particles, {stuck_doubt(events)}"] if events else []


def of_observations(model: Model, record: ObservedData, measured: Measured) -> Iterator[str]:
    for column, (name, law) in enumerate(record.observe.items()):
        rows = np.flatnonzero(~np.isnan(record.values[:, column]))
        if not (law.is_increase and rows.size):
            continue
        times, opens = record.times[rows], record.opens[rows, column]
        if law.over is None:
            yield from _of_rows(record, name, rows)
        elif law.over == LAST_REPORT:
            yield from _of_first_window(record, name, times - opens)
        else:
            yield from _of_spans(name, rows, times, opens)
            yield from _of_gaps(name, record.values[rows, column], times, opens)
        # Someone who has given a span has thought about it, and early growth rises too.
        # A span for each row comes of differencing already.
        differenced = isinstance(law.over, str) and law.over != LAST_REPORT
        caution = 1 if law.over is None else 3
        if not differenced and _looks_cumulative(record.values[rows, column], caution):
            yield (
                f"The values of {name!r} hardly ever fall, so they look cumulative, but they are "
                f"fitted as increases. If they are running totals, pass data[{name!r}].dropna()"
                f".diff() with over={LAST_REPORT!r}."
            )
        terms, reads = measured[column], model.sde.equations.states_in
        total = reads([terms[rising_term(law, terms)]])
        for setting, formula in list(zip(law.settings, terms[1:], strict=False))[1:]:
            if shared := total & reads([formula]):
                yield (
                    f"The {setting} of {name!r} follows {model.states[min(shared)]} itself, the "
                    "running total, and not the increase that is observed. For a standard "
                    "deviation in proportion to the increase, use Normal with cv=."
                )


def _of_rows(record: ObservedData, name: object, rows: Array) -> Iterator[str]:
    """With increase=True, each value counts from the row before it."""
    spans = np.diff(record.times, prepend=record.t_start)
    if rows[0] == 0:
        yield from _of_first_window(record, name, spans)
    late = rows[(rows > 0) & (spans[rows] > _LONGER * record.spacing)]
    if late.size:
        # No one number of days is a calendar month.
        even = np.allclose(beats := spans[1:] / record.spacing, beats.round(), atol=0.02)
        fill = f"pass over={record.spacing:.6g}" if even else "add a blank row for each"
        yield (
            f"The increase in {name!r} spans a gap in the rows at "
            f"{listing(map(record.clock.name, record.times[late]), most=3)}. If reports are "
            f"missing there, {fill}. If the value makes up for them, pass over={LAST_REPORT!r}."
        )
    # One blank row at the top is what differencing leaves.
    after_blanks = rows[np.diff(rows, prepend=-1 + (rows[0] == 1)) > 1]
    intervals = np.diff(after_blanks)
    regular = len(intervals) > 1 and np.mean(intervals == usual(intervals)) > 0.6
    since = np.diff(record.times[rows])
    span = usual(since)
    # A row of another series, such as a survey's, may cut a window between two reports in time.
    cut = np.isclose(since, span) & (spans[rows[1:]] < 0.99 * span)
    sparse = regular or len(after_blanks) > len(rows) / 2
    if cut.any() and not sparse:
        yield (
            f"A row without {name!r} shortens its window at "
            f"{listing(map(record.clock.name, record.times[rows[1:][cut]]), most=3)}, since "
            f"increase=True counts from the row before. Pass over={span:.6g}."
        )
    elif sparse:
        either = f"over={span:.6g} or " if span > _LONGER * record.spacing else ""
        yield (
            f"{name!r} has values at intervals, among blank rows, and increase=True counts each "
            f"from the row before it, over {record.spacing:.6g}. If they cover the blank rows too, "
            f"pass {either}over={LAST_REPORT!r}. If not, pass over={record.spacing:.6g}."
        )


def _of_first_window(record: ObservedData, name: object, spans: Array) -> Iterator[str]:
    if len(spans) < 2:
        return
    first, others = spans[0], usual(spans[1:])
    if first > _LONGER * others or _LONGER * first < spans[1:].min():
        even = np.mean(~np.isclose(spans[1:], others, 0.02)) < 0.05
        remedy = f"pass over={others:.6g}" if even else "start the model where its period begins"
        yield (
            f"The first value of {name!r} counts from the model's start, "
            f"{record.clock.name(record.t_start)}, over a span of {first:.6g}, and the others over "
            f"about {others:.6g}. If it covers as much as they do, "
            f"{remedy}, or make it NaN."
        )


def _of_gaps(name: object, values: Array, times: Array, opens: Array) -> Iterator[str]:
    """As when Monday's count holds the weekend's."""
    stretch, around = np.diff(times)[:-1] / (times - opens)[1:-1], (values[:-2] + values[2:]) / 2
    after = (stretch > _LONGER) & (around >= _FEWEST_COUNTS)
    if 2 <= after.sum() < len(after) / 2:
        excess = np.median(values[1:-1][after] / around[after])
        if excess > (1 + np.median(stretch[after])) / 2:
            yield (
                f"After a gap, the values of {name!r} are about {excess:.2g} times those around "
                f"them, so they seem to cover the gap too. If they do, pass over={LAST_REPORT!r}."
            )


def _of_spans(name: object, rows: Array, times: Array, opens: Array) -> Iterator[str]:
    spans, gaps = (times - opens)[1:], np.diff(times)
    if (overlaps := spans > 1.2 * gaps).any():
        yield (
            f"{overlaps.sum():,} windows of {name!r} overlap the one before: over= is "
            f"{usual(spans[overlaps]):.6g} in the model's unit of time, and the values are "
            f"{usual(gaps[overlaps]):.6g} apart. Rolling sums count each case several times, which "
            "makes intervals too narrow. Keep one value for each window, or shorten over=."
        )
    elif len(gaps) > 1 and (gaps > _LONGER * spans).all() and (np.diff(rows) == 1).all():
        yield (
            f"The values of {name!r} are {usual(gaps):.6g} apart, and each counts only the last "
            f"{usual(spans):.6g}: over= is in the model's unit of time, and not in rows. If they "
            f"cover all the time, pass over={usual(gaps):.6g}."
        )


def _looks_cumulative(values: Array, caution: int) -> bool:
    """A running total may be corrected downwards now and then."""
    changes = np.diff(values)
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    return bool(rises >= caution * _FEWEST_RISES and 15 * falls <= rises and values.min() >= 0)
