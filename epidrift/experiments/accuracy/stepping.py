"""How a run steps, and what a check has found of that."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.engine.grid import Lattice
from epidrift.engine.parallel import Pool
from epidrift.experiments.accuracy import pilot
from epidrift.experiments.accuracy.bias import Bias
from epidrift.experiments.settings import Schedule, schedule
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.model import Model
from epidrift.models.sde import SDE
from epidrift.models.structure.signals import signals_of
from epidrift.models.structure.timing import SHORT_PULSE, ambiguous_times, timing
from epidrift.notes import Note


@dataclass(frozen=True, eq=False)
class Stepping:
    """How a run steps: its solver, its span of time, its step and its save times.

    Attributes:
        dt: The longest step, or None for the default.
        default_saves: How many times are saved at most, if there is no `save_at`.
        lands: Whether a step is cut where a rate jumps. Given increments do not allow that.
        origin: The time from which equal steps are counted, if a run is resumed.
        beside: Models that must share one grid. Steps land on the jumps of them all.
    """

    solver: Solver
    t_end: float
    dt: float | None
    save_at: Any = None
    default_saves: int = 1000
    lands: bool = True
    t_start: float = 0.0
    origin: float | None = None
    beside: Sequence[Model] = ()

    @property
    def span(self) -> float:
        return self.t_end - self.t_start

    @property
    def step(self) -> float:
        """The length of the equal steps: `dt`, shortened to meet the end and the save times."""
        return self._lattice.dt

    @functools.cached_property
    def _lattice(self) -> Lattice:
        """The equal steps, before a model's rates cut any."""
        return self._schedule().lattice

    def halved(self, times: int) -> "Stepping":
        return replace(self, dt=self.step / 2**times)

    def schedule(self, model: Model) -> Schedule:
        """The grid and the save times for a model."""
        sdes = [each.sde for each in self.beside or [model]]
        jumps = np.concatenate([sde.timing(self.t_end).jumps for sde in sdes]) if self.lands else ()
        shielded = np.concatenate([self._shielded_times(sde) for sde in sdes])
        return self._schedule(jumps=jumps, shielded=shielded)

    def trial(self, model: Model, pool: Pool) -> pilot.Trial:
        return pilot.Trial.of(model, self.solver, self.schedule(model).grid, pool)

    def _schedule(self, **cuts: Any) -> Schedule:
        return schedule(
            self.t_end,
            self.dt,
            self.save_at,
            default_saves=self.default_saves,
            t_start=self.t_start,
            origin=self.origin,
            **cuts,
        )

    def _shielded_times(self, sde: SDE) -> Array:
        """The ends of steps at which a rate could be read on the wrong side of its jump."""
        equations, lattice = replace(sde.equations, events=()), self._lattice
        if not signals_of(equations, frozenset()):
            return np.empty(0)
        # A pulse may reach over either end, and must be treated alike wherever a run is parted.
        reach = SHORT_PULSE * lattice.dt
        first = max(lattice.origin, self.t_start - reach)
        jumps = timing(equations, sde.values, self.t_end + reach, tuple(sde.per_path), first).jumps
        nearest_step = lattice.time(np.rint((jumps - self.t_start) / lattice.dt))
        met = np.abs(nearest_step - jumps) <= SAME_TIME * max(abs(first), abs(self.t_end))
        jumps = np.where(met, nearest_step, jumps)
        shifted = lattice.origin != 0
        return ambiguous_times(
            equations, sde.values, (first, self.t_end), jumps, lattice.dt, met, shifted
        )


def default_saves(model: Model) -> int:
    """The most times that a run saves, beyond its start, if it has no `save_at`."""
    return 100 if model.sde.equations.is_large else 1000


@dataclass(frozen=True, eq=False)
class StepCheck:
    """The stepping to use, and its bias if that is known.

    Attributes:
        notes: What the result should record.
        doubts: What the user must also be warned of.
        error: The bias that was accepted, or None if there was no check.
    """

    stepping: Stepping
    bias: Bias | None = None
    notes: tuple[Note, ...] = ()
    doubts: tuple[Note, ...] = ()
    error: float | None = None

    def shortened(self, stepping: Stepping, why: Note) -> "StepCheck":
        """The check of a shorter step, whose bias is taken as proportional to it."""
        if stepping is self.stepping:
            return self
        bias = self.bias and self.bias.scaled(stepping.step / self.stepping.step)
        return replace(self, stepping=stepping, bias=bias, notes=(*self.notes, why))
