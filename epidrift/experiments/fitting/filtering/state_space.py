"""A model joined to its data: how particles start, where they halt, and what they carry."""

import contextlib
import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from sympy import Expr

from epidrift.adapters.solver import Solver
from epidrift.engine.particles.bootstrap import NO_ROW
from epidrift.engine.problem import without_events
from epidrift.engine.run import Run, noise_for
from epidrift.errors import EpidriftError, whole_number
from epidrift.experiments.diagnostics import event_names
from epidrift.experiments.ensembles.following.outputs import output_values
from epidrift.experiments.fitting.filtering.expectations import Column, expectations
from epidrift.experiments.fitting.filtering.planning import NOT_COMPILED, plan_of
from epidrift.experiments.fitting.filtering.propagation import Propagator
from epidrift.experiments.fitting.filtering.unknowns import Unknown, with_unknowns
from epidrift.experiments.fitting.observations.formulas import ColumnFormulas
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.individuals import admit
from epidrift.experiments.settings import require_memory
from epidrift.models.expressions.functions import PiecewiseConstant
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Lookup, places_in
from epidrift.models.expressions.walk import atoms_in
from epidrift.models.model import Model
from epidrift.models.structure.signals import runs_with_time
from epidrift.models.structure.timing import timing
from epidrift.notes import Note
from epidrift.spelling import argument

_FRESH_PATHS = 1024  # These show a failure that befalls one path in a few hundred.
_WORKING_COPIES = 8  # of the particles, for the check of memory. It is a generous rule of thumb.


@dataclass(eq=False, repr=False)
class StateSpaceModel:
    """The hidden Markov model that a particle filter runs on.

    Particles are the columns of an array `x` of (particle_size, particles). Its rows are, in order:

    1. The model's states, and one more if the condition of an event can stick.
    2. What has accrued, and the snapshots for increases. See `expectations`.
    3. The particle's own values of the unknown parameters.

    Args:
        formulas: What each column of the data observes.
        dt: The longest step.
        is_dt_given: Whether the user chose that step, so that it may not be refined.

    Attributes:
        plan: The legs from halt to halt, and all else that the compiled filter reads.
        share_jumps: For each column whose reported share varies, the times at which that jumps, or
            None if it changes in other ways too.
        first_legs: (rows + 1,). The first leg on the way to each row of the data.
    """

    model: Model
    data: ObservedData
    formulas: Sequence[ColumnFormulas]
    solver: Solver
    dt: float
    is_dt_given: bool = True
    unknowns: Sequence[Unknown] = ()

    def __post_init__(self) -> None:
        sde, data = self.model.sde, self.data
        self.unknown_parameters = tuple(each.place for each in self.unknowns if not each.initial)
        self.is_parameter = np.array([not each.initial for each in self.unknowns], bool)
        self.state_rows = slice(len(sde.start))
        self.columns = tuple(map(self._column, range(len(self.formulas))))

        # Particles halt where a share jumps, and at every step if it changes in between.
        self.share_jumps = {
            k: self._jumps_of(c.share) for k, c in enumerate(self.columns) if c.share is not None
        }
        stepwise = any(jumps is None for jumps in self.share_jumps.values())
        cuts = np.concatenate(
            [[], *(jumps for jumps in self.share_jumps.values() if jumps is not None)]
        )
        starts = data.window_starts[data.window_starts > sde.t_start]
        halts = np.unique(np.concatenate([[sde.t_start, data.t_end], data.times, starts]))
        self.propagator = Propagator(
            sde, self.solver, self.dt, self.unknown_parameters, halts, cuts, stepwise
        )
        self.expectations = expectations(
            sde.equations, self.columns, self.unknown_parameters, self.propagator.rows
        )

        grid = self.propagator.grid
        others = grid.knots[1:] if stepwise else np.concatenate([starts, cuts])
        self.plan = plan_of(data, grid, others, self.expectations)
        self.first_legs = np.append(0, np.flatnonzero(self.plan.legs["row"] != NO_ROW) + 1)
        self.particle_size = self.plan.first_parameter + len(self.unknown_parameters)
        self.parameter_rows = slice(self.plan.first_parameter, self.particle_size)

    def __reduce__(self) -> tuple[Any, ...]:
        """It is pickled without its compiled functions, which each process makes for itself."""
        return StateSpaceModel, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def is_random(self) -> bool:
        return self.model.sde.is_random

    @property
    def has_step_error(self) -> bool:
        """Whether a shorter step could change anything. An adaptive solver only reports at them."""
        return not self.solver.adaptive or bool(self.share_jumps)

    @property
    def quantity_names(self) -> list[str]:
        """The names of the rows of `quantities`."""
        return [*self.model.states, *self.model.outputs]

    @functools.cached_property
    def compiled_until(self) -> Array:
        """From each row of the data on, the first whose legs or densities need Python."""
        rows, times = np.arange(len(self.data)), np.append(self.model.t_start, self.data.times)
        if NOT_COMPILED in self.plan.laws or not self.propagator.compiled:
            return rows
        needs_python = self.propagator.may_fire(times[:-1], times[1:])
        return np.minimum.accumulate(np.where(needs_python, rows, len(rows))[::-1])[::-1]

    @functools.cached_property
    def is_jagged(self) -> bool:
        """Whether a switch may pass from one step to the next, and so make the likelihood jump.

        So may trials that are rounded. Noise smooths over either, if it reads the states.
        """
        reads_states = self.model.sde.equations.reads_others
        switches = self._own_switches(self._all_formulas)
        rounded = [
            c.trials for c in self.formulas if c.trials is not None and c.trials.free_symbols
        ]
        return any(not (self.is_random and reads_states(each)) for each in [*switches, *rounded])

    def filter_size(self, particles: int) -> int:
        """The argument `particles`, checked. Without noise one particle is exact, so it gives 1."""
        count = whole_number("particles", particles, least=2, most=10**8)
        floats = _WORKING_COPIES * (self.particle_size + len(self.model.sources)) * count
        require_memory(floats, argument("particles", count, ","), "Use fewer.")
        admit([self.model], self.solver, self.data.t_end, count)
        return count if self.is_random else 1

    def may_walk(self) -> Array:
        """Whether each unknown can be changed from one row to the next, and then has an effect.

        One that sets only the start has none. One that sets when an event fires could skip it.
        """
        conditions = [
            rule.trigger for rule in self.model.sde.equations.events if rule.kind == "when"
        ]
        places = np.setdiff1d(places_in(self._all_formulas), places_in(conditions))
        return self.is_parameter & np.isin([each.place for each in self.unknowns], places)

    def start(self, values: Array) -> Array:
        """Particles at the model's start, from their unknowns as (unknowns, particles)."""
        x = np.zeros((self.particle_size, values.shape[1]))
        x[self.parameter_rows] = values[self.is_parameter]
        x[self.state_rows] = self.model.sde.starts_for(self._per_path(x), x.shape[1])
        for unknown, value in zip(self.unknowns, values, strict=True):
            if unknown.initial:
                x[unknown.place] = value
        self.propagator.start(x, x[self.parameter_rows])
        remembered, end = self.expectations.remembered, self.plan.end_of_accruals
        x[end - len(remembered) : end] = x[remembered]
        return x

    def quantities(self, row: int, x: Array) -> Array:
        """The states and outputs at a row, as (quantity_names, particles).

        As in `simulate`, a nonnegative state is its positive part, and an overflow gives NaN.
        """
        states = x[self.state_rows].copy()
        states[:, ~np.isfinite(states).all(axis=0)] = np.nan
        nonnegative = list(self.model.sde.equations.nonnegative)
        states[nonnegative] = np.maximum(states[nonnegative], 0)
        t = self.data.times[row : row + 1]
        outputs = output_values(self.model.sde, t, states[None], self._per_path(x))
        return np.vstack([states, *outputs])

    def why_lost(self, values: Array) -> Note | None:
        """The operation without a value that ends paths at these unknowns, if one does.

        Particles keep no past, so some paths are solved afresh, without the data.
        """
        with contextlib.suppress(EpidriftError):  # Such paths may fail where no particle went.
            model = with_unknowns(self.model, self.unknowns, values)
            grid, noise = self.propagator.grid, noise_for(model, 0, "levy" in self.solver.areas)
            run = Run.of(model.sde, self.solver, grid, noise, np.array([grid.steps]))
            _, excursions = run.collect(range(_FRESH_PATHS))
            return excursions.replay() if excursions.replay else None
        return None

    def stuck_events(self, x: Array) -> set[str]:
        """The names of the events whose conditions have stuck on some particles."""
        if not self.propagator.can_stick:
            return set()
        # The row after the states counts the events from 1, and is 0 where none has stuck.
        numbers_from_one = np.unique(x[self.state_rows.stop]).astype(int)
        return set(event_names(self.model, numbers_from_one - 1))

    def _per_path(self, x: Array) -> dict[int, Array]:
        """The parameters that the particles carry, by their positions among the model's."""
        return dict(zip(self.unknown_parameters, x[self.parameter_rows], strict=True))

    @property
    def _all_formulas(self) -> set[Expr]:
        return {
            *self.model.sde.equations.formulas,
            *(t for each in self.formulas for t in each.terms),
        }

    def _own_switches(self, formulas: Collection[Expr]) -> list[Expr]:
        """The switches in some formulas that each particle passes at a time of its own."""
        equations = self.model.sde.equations
        unknown = {equations.p[place] for place in self.unknown_parameters}
        keys = (
            each.args[1:] if isinstance(each, Lookup) else each.args
            for each in atoms_in(formulas, PiecewiseConstant)
        )
        return [
            part
            for key in keys
            for part in key
            if equations.reads_others(part) or part.free_symbols & unknown
        ]

    def _jumps_of(self, share: Expr) -> Array | None:
        sde = self.model.sde
        if (
            runs_with_time(share)
            or sde.equations.reads_others(share)
            or self._own_switches([share])
        ):
            return None
        span = self.data.t_end, self.unknown_parameters, sde.t_start
        return timing(without_events(sde.equations), sde.values, *span, [share]).jumps

    def _column(self, number: int) -> Column:
        formulas, law = self.formulas[number], list(self.data.observe.values())[number]
        share = formulas.reported_share
        accrues = law.is_increase and (
            share.has(TIME) or self.model.sde.equations.reads_others(share)
        )
        total = formulas.running_total if law.is_increase else None
        return Column(
            tuple(formulas.terms),
            total,
            share if accrues else None,
            self.data.has_trials(number),
            law.completeness is not None,
        )


def with_step(state_space: StateSpaceModel, dt: float) -> StateSpaceModel:
    return state_space if dt == state_space.dt else replace(state_space, dt=dt)
