"""A model joined to its data: how particles start, how they move, and what they predict."""

import bisect
import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.engine.grid import Grid
from epidrift.engine.run import Run, noise_for
from epidrift.errors import EpidriftError, whole_number
from epidrift.experiments.diagnostics import event_names
from epidrift.experiments.ensembles.following.outputs import output_values
from epidrift.experiments.fitting.filtering.propagation import Propagator
from epidrift.experiments.fitting.filtering.unknowns import Unknown, with_unknowns
from epidrift.experiments.fitting.observations.distributions import Prediction
from epidrift.experiments.fitting.observations.formulas import ColumnFormulas
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.observations.windows import snapshot_slots
from epidrift.experiments.individuals import admit
from epidrift.experiments.settings import require_memory, step_count
from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.instants import at_exact_times
from epidrift.models.expressions.layout import Array, Components
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import places_in, with_per_path_rows
from epidrift.models.model import Model
from epidrift.notes import Note
from epidrift.spelling import argument

_FRESH_PATHS = 1024  # These show a failure that befalls one path in a few hundred.
_WORKING_COPIES = 8  # of the particles, for the check of memory. It is a generous rule of thumb.


@dataclass(eq=False, repr=False)
class StateSpaceModel:
    """The hidden Markov model that a particle filter runs on.

    Particles are the columns of an array `x` of (particle_size, particles). Its rows are, in order:

    1. The model's states, and one more if the condition of an event can stick.
    2. Snapshots of some states, from the starts of the windows over which increases are observed.
    3. The particle's own values of the unknowns.

    Args:
        formulas: What each column of the data observes.
        dt: The longest step.
    """

    model: Model
    data: ObservedData
    formulas: Sequence[ColumnFormulas]
    solver: Solver
    dt: float
    unknowns: Sequence[Unknown] = ()

    def __post_init__(self) -> None:
        sde, t_end = self.model.sde, self.data.t_end
        step_count(t_end - sde.t_start, self.dt)  # It refuses a step that is far too short.
        self.unknown_parameters = [each.place for each in self.unknowns if not each.initial]
        self._propagator = Propagator(sde, self.solver, self.dt, t_end, self.unknown_parameters)

        self.state_rows = slice(len(self.model.states))
        self._columns: list[_ObservedColumn] = []
        next_row = self._propagator.rows
        for column in range(len(self.formulas)):
            self._columns.append(_ObservedColumn(self, column, next_row))
            next_row += self._columns[-1].snapshot_size
        self.particle_size = next_row + len(self.unknowns)
        self.unknown_rows = slice(next_row, self.particle_size)
        self._parameter_rows = [
            row for row, each in enumerate(self.unknowns, next_row) if not each.initial
        ]
        self._snapshot_times = sorted({t for each in self._columns for t in each.snapshot_rows})

    def __reduce__(self) -> tuple[Any, ...]:
        """It is pickled without its compiled functions, which each process makes for itself."""
        return StateSpaceModel, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def quantity_names(self) -> list[str]:
        """The names of the rows of `quantities`."""
        return [*self.model.states, *self.model.outputs]

    def filter_size(self, particles: int) -> int:
        """The argument `particles`, checked. Without noise one particle is exact, so it gives 1."""
        count = whole_number("particles", particles, least=2, most=10**8)
        floats = _WORKING_COPIES * (self.particle_size + len(self.model.sources)) * count
        require_memory(floats, argument("particles", count, ","), "Use fewer.")
        admit([self.model], self.solver, self.data.t_end, count)
        return count if self.model.sde.is_random else 1

    def act_after_start(self) -> Array:
        """Whether each unknown enters the dynamics or the observations, and not only the start."""
        observed = [term for column in self.formulas for term in column.terms]
        places = places_in({*self.model.sde.equations.formulas, *observed})
        return np.array([not each.initial and each.place in places for each in self.unknowns])

    def start(self, values: Array) -> Array:
        """Particles at the model's start, from their unknowns as (unknowns, particles)."""
        x = np.zeros((self.particle_size, values.shape[1]))
        x[self.unknown_rows] = values
        x[self.state_rows] = self.model.sde.starts_for(self._per_path(x), x.shape[1])
        for unknown, value in zip(self.unknowns, values, strict=True):
            if unknown.initial:
                x[unknown.place] = value
        self._propagator.start(x[: self._propagator.rows], x[self._parameter_rows])
        return x

    def advance(self, x: Array, row: int, generators: Sequence[np.random.Generator]) -> None:
        """Move particles, in place, to a row of the data from the one before.

        They halt for a snapshot wherever a window starts. Each generator moves an equal share.
        """
        since = float(self.data.times[row - 1]) if row else self.model.t_start
        until = float(self.data.times[row])
        times = self._snapshot_times
        halts = times[bisect.bisect_right(times, since) : bisect.bisect_left(times, until)]
        parameters = x[self._parameter_rows]
        width = x.shape[1] // len(generators)
        for begin, end in itertools.pairwise([since, *halts, until]):
            for column in self._columns:
                if begin in column.snapshot_rows:
                    x[column.snapshot_rows[begin]] = x[column.snapshot_states]
            for number, generator in enumerate(generators):
                share = slice(number * width, (number + 1) * width)
                seed = generator.bit_generator.random_raw() >> 1  # It fits a signed integer.
                if end > begin:
                    moving = x[: self._propagator.rows, share]
                    self._propagator.advance(moving, parameters[:, share], begin, end, seed)

    def predict(self, row: int, x: Array) -> list[Prediction]:
        """The distribution of each column's report, for particles that stand at a row."""
        parameters = Components.of(self.model.sde.values, self._per_path(x))
        with np.errstate(all="ignore"):
            nan_if_lost = 0 * np.add.reduce(x[self.state_rows])
            return [column.predict(row, x, parameters, nan_if_lost) for column in self._columns]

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
            steps = step_count(self.data.t_end - model.t_start, self.dt)
            grid = Grid.even(self.data.t_end, steps, model.t_start)
            grid = grid.landing_on(model.sde.timing(grid.t_end).jumps)
            noise = noise_for(model, seed=0, levy=False)
            run = Run.of(model.sde, self.solver, grid, noise, np.array([grid.steps]))
            _, excursions = run.collect(range(_FRESH_PATHS))
            return excursions.replay() if excursions.replay else None
        return None

    def stuck_events(self, x: Array) -> set[str]:
        """The names of the events whose conditions have stuck on some particles."""
        if not self._propagator.can_stick:
            return set()
        # The row after the states counts the events from 1, and is 0 where none has stuck.
        numbers_from_one = np.unique(x[self.state_rows.stop]).astype(int)
        return set(event_names(self.model, numbers_from_one - 1))

    def _per_path(self, x: Array) -> dict[int, Array]:
        """The parameters that the particles carry, by their positions among the model's."""
        rows = zip(self.unknown_parameters, self._parameter_rows, strict=True)
        return {place: x[row] for place, row in rows}


class _ObservedColumn:
    """The compiled formulas of one column of the data, and its snapshots within a particle.

    A snapshot holds the states that the running total reads, and not the total itself, since
    iterated filtering moves the parameters within a window.

    Args:
        first_row: The row of a particle at which this column's snapshots begin.

    Attributes:
        snapshot_rows: For each time at which a window starts, the rows that keep its snapshot.
    """

    def __init__(self, state_space: StateSpaceModel, column: int, first_row: int) -> None:
        equations, data = state_space.model.sde.equations, state_space.data
        formulas = state_space.formulas[column]
        self._law = list(data.observe.values())[column]
        self._times, self._window_starts = data.times, data.window_starts[:, column]
        self._trials = data.trials[:, column] if data.has_trials(column) else None
        self._total = formulas.running_total
        terms = [
            with_per_path_rows(at_exact_times(term), state_space.unknown_parameters)
            for term in equations.at_positive_parts(formulas.terms)
        ]
        self.snapshot_states = sorted(equations.states_in([terms[self._total]]))
        snapshot = [equations.x[state] for state in self.snapshot_states]
        self._terms_now = numpy_function([[TIME], equations.x, equations.p], terms)
        self._total_then = numpy_function([[TIME], snapshot, equations.p], [terms[self._total]])
        slots, size = snapshot_slots(self._window_starts, data.times), len(snapshot)
        self.snapshot_size = len(set(slots.values())) * size
        self.snapshot_rows = {
            start: slice(first_row + slot * size, first_row + (slot + 1) * size)
            for start, slot in slots.items()
        }

    def predict(self, row: int, x: Array, parameters: Components, nan_if_lost: Array) -> Prediction:
        """The distribution of the report. `nan_if_lost` is 0 for each sound particle."""
        terms = list(self._terms_now([self._times[row]], x, parameters))
        start = self._window_starts[row]
        if start in self.snapshot_rows:
            (earlier,) = self._total_then([start], x[self.snapshot_rows[start]], parameters)
            terms[self._total] = terms[self._total] - earlier
        elif self._law.is_increase:
            terms[self._total] = math.nan  # This row has no window, and so no increase.
        if self._trials is not None:
            terms.append(self._trials[row])
        quantity, fraction, *settings = terms
        return self._law.expected(fraction * quantity + nan_if_lost, *settings)
