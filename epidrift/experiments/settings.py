"""Checking the arguments that experiments share, and turning them into a grid."""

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

from epidrift.engine.grid import Grid
from epidrift.errors import EpidriftError, positive_number, whole_number
from epidrift.models.formulas.layout import Array
from epidrift.models.model import Model, require_model
from epidrift.models.tracing.shapes import finite_array

DEFAULT_STEPS = 1000
MOST_STEPS = 10**9
MOST_SAVE_TIMES = 10**8


@dataclass(frozen=True, eq=False)
class Schedule:
    """A grid, the steps on it to save, and notes on where it differs from what was asked."""

    grid: Grid
    saved: Array
    notes: tuple[str, ...]

    @property
    def times(self) -> Array:
        return np.where(self.saved == self.grid.steps, self.grid.t_end, self.grid.time(self.saved))


def choose_seed(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, 0, 2**64 - 1)


def horizon(model: Model, t_end: float | None) -> float:
    default = require_model(model).t_end
    return default if t_end is None else positive_number("t_end", t_end)


def step_count(t_end: float, dt: float, argument: str = "dt") -> int:
    """The fewest equal steps that are no longer than `dt`."""
    steps = t_end / positive_number(argument, dt)
    if steps > MOST_STEPS:
        raise EpidriftError(
            f"{argument}={dt!r} makes {steps:.3g} steps to t_end={t_end:g}, and the limit is "
            f"{MOST_STEPS:,}. Use a longer step or a shorter horizon."
        )
    return max(1, math.ceil(steps * (1 - 1e-12)))


def schedule(t_end: float, dt: float | None, save_at: Any, default_saves: int = 1000) -> Schedule:
    """Nothing is interpolated: the step is shortened to meet the horizon and each save time."""
    steps = DEFAULT_STEPS if dt is None else step_count(t_end, dt)
    asked, reason = steps, "divide t_end"
    if save_at is None:
        saved = np.unique([*range(0, steps, math.ceil(steps / default_saves)), steps])
    else:
        times = save_times(t_end, save_at)
        steps = steps_through(times / t_end, steps)
        if not steps:
            raise EpidriftError(
                f"save_at={reprlib.repr(save_at)} falls between the steps, and no step near "
                f"dt={t_end / asked:g} meets every time. Use multiples of dt, or another dt."
            )
        reason = reason if steps == asked else "meet t_end and the save times"
        saved = np.rint(times / t_end * steps).astype(np.int64)
        if (np.diff(saved) == 0).any():
            raise EpidriftError(
                f"save_at={reprlib.repr(save_at)} has times that all but coincide. Drop one."
            )
    grid = Grid(t_end, steps)
    shortened = dt is not None and not math.isclose(grid.dt, dt, rel_tol=1e-9)
    notes = (
        (f"The step was shortened from {dt:g} to {grid.dt:.6g}, to {reason}.",) if shortened else ()
    )
    return Schedule(grid, saved, notes)


def save_times(t_end: float, save_at: Any) -> Array:
    """Increasing times from a list of them, or from one number, which is their spacing."""
    if isinstance(save_at, numbers.Real):
        count = step_count(t_end, float(save_at), "save_at")
        if count > MOST_SAVE_TIMES or float(save_at) > t_end:
            raise EpidriftError(
                f"save_at={save_at!r} is the spacing of the save times, and must lie between "
                f"{t_end / MOST_SAVE_TIMES:g} and t_end={t_end:g}. For one time, give a list."
            )
        return np.append(float(save_at) * np.arange(count), t_end)
    times = finite_array("save_at", save_at)
    if times.ndim != 1 or (np.diff(times) <= 0).any():
        raise EpidriftError(
            f"save_at must be a list of increasing times, not {reprlib.repr(save_at)}."
        )
    if times[0] < 0 or times[-1] > t_end * (1 + 1e-12):
        raise EpidriftError(
            f"save_at={reprlib.repr(save_at)} must lie between 0 and t_end={t_end:g}. "
            "Drop the other times, or raise t_end."
        )
    return times


def steps_through(fractions: Array, least: int, most: int | None = None) -> int:
    """The fewest steps, from `least` on, whose grid holds these fractions of the horizon, or 0."""
    most, common = most or max(10 * least, 10_000), 1

    def missed(steps: int) -> Array:
        return fractions[
            np.abs(fractions * steps - np.rint(fractions * steps)) > 1e-12 * steps + 1e-9
        ]

    if not missed(least).size:
        return least
    while (off := missed(common)).size:
        finer = math.lcm(common, Fraction(off[0]).limit_denominator(most).denominator)
        if finer == common or finer > most:
            return 0
        common = finer
    return common * math.ceil(least / common)


def require_memory(floats: int, subject: str, remedy: str) -> None:
    """Refuse, before anything is allocated, what the free memory cannot hold."""
    needed = 8 * floats
    if needed > 2**27 and needed > 0.9 * (free := _free_memory()):
        raise EpidriftError(
            f"{subject} needs {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free. {remedy}"
        )


def _free_memory() -> int:
    import psutil

    free = int(psutil.virtual_memory().available)
    with contextlib.suppress(OSError, ValueError):  # A container may have a lower limit.
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free
