"""The arguments that experiments share: their checks, and the grid of steps that they ask for."""

import contextlib
import math
import numbers
import reprlib
import secrets
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epidrift.adapters import registry
from epidrift.engine.grid import Grid, Lattice
from epidrift.errors import EpidriftError, plural, positive_number, warn, whole_number
from epidrift.models.calendar import Monthly, has_dates, months_of_mean_length
from epidrift.models.declaration import end_of
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.rules import JUST_AFTER, SAME_TIME
from epidrift.models.model import Model, require_model
from epidrift.models.tracing.shapes import finite_array
from epidrift.notes import Note, Wording, note
from epidrift.spelling import argument

DEFAULT_STEPS = 1000
DEFAULT_PATHS = 1000
DEFAULT_ERROR = 0.01
MOST_STEPS = 10**9
MOST_SAVE_TIMES = 10**8

_LARGE_MODEL_PATHS = 100
_DIVISION_ERROR = 1e-12  # relative: a span that is n steps but for rounding takes n, not n + 1
_ON_STEP = 1e-9  # of a step: a time this near the end of one is taken to be there
# To meet the save times, the steps may grow tenfold in number, or to a number that is still cheap.
_MOST_REFINEMENT, _CHEAP_STEPS = 10, 10_000
_SURELY_FREE_BYTES = 2**27  # Less than this is not worth importing psutil for.
_USABLE_MEMORY = 0.9  # of what is free


def choose_seed(seed: int | None) -> int:
    """The seed that was given, or else a fresh one."""
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, 0, 2**64 - 1)


def horizon(model: Model, t_end: float | None) -> float:
    """The end of a run in the model's time, from a number or a date. By default the model's own."""
    default = require_model(model).t_end
    calendar, values = model.calendar, model.sde.values
    end = default if t_end is None else end_of(model.t_start, t_end, calendar)
    if not has_dates(end) and (months := calendar.months_in(end)):
        # Three years from 2020 end six hours before a third New Year's Day.
        just_after = end * (1 + JUST_AFTER), float(calendar.add_months(0, months))
        dated = (rule for rule in model.sde.equations.events if rule.calendar)
        if any(rule.times(values, *just_after).size for rule in dated):
            warn(months_of_mean_length(argument("t_end", end, "g"), "it"))
    return end


def time_asked(model: Model, t: Any) -> float:
    """The argument `t` in the model's time, from a number or a date. By default its horizon."""
    time = require_model(model).t_end if t is None else float(model.calendar.time("t", t))
    if time < model.t_start:
        raise EpidriftError(
            f"{argument('t', t)} is before the start, t = {model.t_start:.10g}. Give a time on the "
            "model's clock, and not the length of a run."
        )
    return time


def saves_asked(model: Model, save_at: Any, by_dates: bool, since: float | None = None) -> Any:
    """The argument `save_at` in model time.

    A spacing of whole months follows the calendar in a run that is timed `by_dates`, from the
    model's start or `since`. It keeps step instead with any event that repeats by mean months.
    """
    calendar, values = model.calendar, model.sde.values
    if calendar.months_in(save_at):
        undated = (rule for rule in model.sde.equations.events if not rule.calendar)
        if not by_dates:
            remedy = f"the run's {argument('t_end')}"
            warn(months_of_mean_length(argument("save_at", save_at, "g"), remedy))
        elif not any(calendar.months_in(rule.period(values)) for rule in undated):
            return calendar.monthly(save_at, model.t_start if since is None else since)
    return calendar.times("save_at", save_at)


def path_count(model: Model, paths: int | None, default: int = DEFAULT_PATHS) -> int:
    """The number of paths. By default a large model gets fewer, and a deterministic one just 1."""
    if paths is not None:
        return whole_number("paths", paths, most=2**32 - 1)
    if not model.sde.is_random:
        return 1
    return min(default, _LARGE_MODEL_PATHS) if model.sde.equations.is_large else default


def accepted_error(error: object) -> float | None:
    """The bias to accept as a share below 1, or None if the step is not to be checked."""
    if error is None:
        return None
    share = positive_number("error", error)
    if share >= 1:
        raise EpidriftError(
            f"{argument('error', error)} is a fraction of each state's largest mean, and must be "
            "below 1. For 1%, give 0.01."
        )
    return share


def moves_individuals(solver: str, *, exactly: bool = False) -> bool:
    """Whether the record of this name moves whole individuals; `exactly`, each at its own time.

    A result or a file holds only its solver's name.
    """
    records = (each for each in registry.registered(individuals=True) if each.name == solver)
    return any(each.whole and (each.adaptive or not exactly) for each in records)


def step_count(span: float, dt: float, keyword: str = "dt") -> int:
    """The fewest equal steps that are no longer than `dt`, which the user gave as `keyword`."""
    steps = span / positive_number(keyword, dt)
    if steps > MOST_STEPS:
        raise EpidriftError(
            f"{argument(keyword, dt)} makes {steps:.3g} steps over a time of {span:g}, and the "
            f"limit is {MOST_STEPS:,}. Use a longer step or a shorter horizon."
        )
    return max(1, math.ceil(steps * (1 - _DIVISION_ERROR)))


def step_counts(spans: Array, dt: float) -> Array:
    """The `step_count` of each of some spans, which is refused for their sum."""
    step_count(float(spans.sum()), dt)
    return np.ceil(spans / dt * (1 - _DIVISION_ERROR)).clip(1).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The steps of a run, and those at which it saves.

    Attributes:
        grid: Every step, with any cuts.
        dt: The longest step.
        saved: The numbers of the steps to save. Step 0 is the start.
        times: The time of each of those.
        notes: How the steps differ from what was asked for.
        lattice: The equal steps, before any was cut.
    """

    grid: Grid
    dt: float
    saved: Array
    times: Array
    notes: tuple[Note, ...]
    lattice: Lattice


def schedule(
    t_end: float,
    dt: float | None,
    save_at: Any = None,
    jumps: ArrayLike = (),
    default_saves: int = 1000,
    *,
    t_start: float = 0.0,
    origin: float | None = None,
    shielded: ArrayLike = (),
) -> Schedule:
    """Steps that land on the horizon, each save time and each of `jumps`.

    Nothing is interpolated. Equal steps are shortened a little where that meets the save times,
    and any time that is still missed cuts the step that holds it. `origin` and `shielded` are as
    for a `Lattice`.
    """
    span, magnitude = t_end - t_start, max(abs(t_start), abs(t_end))
    asked_steps = DEFAULT_STEPS if dt is None else step_count(span - _span_error(t_start), dt)
    if save_at is None:
        lattice = Lattice.of(t_start, t_end, asked_steps, origin)
        saved = np.arange(0, asked_steps, math.ceil(asked_steps / default_saves))
        times = np.append(lattice.time(saved), t_end)
    else:
        times = save_times(t_end, save_at, t_start, origin)
        if (np.diff(times) <= 2 * SAME_TIME * magnitude).any():
            raise EpidriftError(f"{_save_at(save_at)} has times that all but coincide. Drop one.")
        steps = _steps_through((times - t_start) / span, asked_steps, magnitude / span)
        lattice = Lattice.of(t_start, t_end, steps or asked_steps, origin)

    nearest_step = np.rint((times - t_start) / lattice.dt)
    nearest_time = np.where(nearest_step == lattice.count, t_end, lattice.time(nearest_step))
    nearest_time[nearest_step == 0] = t_start
    met = np.abs(nearest_time - times) <= SAME_TIME * magnitude + _ON_STEP * lattice.dt
    times = np.where(met, nearest_time, times)
    grid = lattice.grid(t_end, np.append(times[~met], jumps), np.asarray(shielded))

    notes = []
    if dt is not None and not math.isclose(lattice.dt, dt, rel_tol=_ON_STEP):
        notes.append(step_shortened(dt, lattice.dt, for_saves=lattice.count != asked_steps))
    if grid.steps != lattice.count:
        notes.append(steps_cut(grid.steps - lattice.count))
    return Schedule(grid, lattice.dt, grid.position(times), times, tuple(notes), lattice)


@note
def step_shortened(asked: float, taken: float, for_saves: bool) -> Wording:
    end = argument("t_end")
    reason = f"meet {end} and the save times" if for_saves else f"divide {end}"
    return f"The step was shortened from {asked:g} to {taken:.6g}, to {reason}."


@note
def steps_cut(cuts: int) -> Wording:
    return (
        f"Steps were cut at {plural(cuts, 'time')}, to land where a rate jumps, an event is due or "
        "the states are saved."
    )


def _span_error(t_start: float) -> float:
    """What rounding may add to a span that does not begin at zero."""
    return 2 * math.ulp(t_start)


def _save_at(value: Any) -> str:
    """The argument as it was given, or with a long list cut short."""
    brief = reprlib.repr(value)
    return argument("save_at", value) if brief == repr(value) else f"{argument('save_at')}={brief}"


def save_times(
    t_end: float, save_at: Any, t_start: float = 0.0, origin: float | None = None
) -> Array:
    """Increasing times from a list of them, or from their spacing, counted from `origin`."""
    if isinstance(save_at, numbers.Real):
        return _spaced_times(t_end, save_at, t_start, t_start if origin is None else origin)
    times = finite_array("save_at", save_at)
    if times.ndim != 1 or (np.diff(times) <= 0).any():
        raise EpidriftError(
            f"{argument('save_at')} must be a list of increasing times, not "
            f"{reprlib.repr(save_at)}."
        )
    if times[0] < t_start or times[-1] > t_end + SAME_TIME * max(abs(t_start), abs(t_end)):
        raise EpidriftError(
            f"{_save_at(save_at)} must lie between {t_start:.10g} and "
            f"{argument('t_end', t_end, '.10g')}. Drop the other times, or raise "
            f"{argument('t_end')}."
        )
    return times


def _spaced_times(t_end: float, save_at: object, t_start: float, origin: float) -> Array:
    """Both ends of a run, and the times between that lie whole spacings from `origin`."""
    span, spacing = t_end - t_start, positive_number("save_at", save_at)
    too_many = step_count(span, spacing, "save_at") > MOST_SAVE_TIMES
    if too_many or (spacing > span + _span_error(t_start) and not isinstance(save_at, Monthly)):
        raise EpidriftError(
            f"{_save_at(save_at)} is the spacing of the save times, and must lie between "
            f"{span / MOST_SAVE_TIMES:g} and the length of the run, {span:g}. For one time, give a "
            "list."
        )
    first, last = (math.floor((t - origin) / spacing) for t in (t_start, t_end))
    times = origin + spacing * np.arange(first, last + 1)
    if isinstance(save_at, Monthly):
        calendar, since = save_at.calendar, save_at.since
        counts = np.arange(1, (t_end - since) // spacing + 2)  # One more, as months may be short.
        times = calendar.add_months(since, calendar.months_in(spacing) * counts)
    # Wider than the gap at which `schedule` finds that two times coincide.
    margin = 3 * SAME_TIME * max(abs(t_start), abs(t_end))
    inside = times[(times > t_start + margin) & (times < t_end - margin)]
    return np.concatenate([[t_start], inside, [t_end]])


def _steps_through(fractions: Array, least: int, magnitude: float) -> int | None:
    """The fewest equal steps, from `least` on, that land on these fractions of the span.

    It is a multiple of their common denominator, or None if that is too large. `magnitude` is that
    of the times, in spans, and says how far rounding may have moved the fractions.
    """

    def missed_by(steps: int) -> Array:
        distances = np.abs(fractions * steps - np.rint(fractions * steps))
        return fractions[distances > SAME_TIME * magnitude * steps + _ON_STEP]

    if not missed_by(least).size:
        return least
    most = max(_MOST_REFINEMENT * least, _CHEAP_STEPS)
    denominator = 1
    while (missed := missed_by(denominator)).size:
        finer = math.lcm(denominator, Fraction(missed[0]).limit_denominator(most).denominator)
        if finer == denominator or finer > most:
            return None
        denominator = finer
    return denominator * math.ceil(least / denominator)


def require_memory(floats: int, subject: str, remedy: str) -> None:
    """Refuse, before anything is allocated, what the free memory cannot hold."""
    needed = floats * np.dtype(float).itemsize
    if needed <= _SURELY_FREE_BYTES:
        return
    import psutil

    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):  # A container may have a lower limit.
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if needed > _USABLE_MEMORY * free:
        raise EpidriftError(
            f"{subject} needs {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free. {remedy}"
        )
