"""A model joined to its data: how particles move, and what they predict."""

import bisect
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from sympy import Expr

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.errors import EpidriftError, listing, positive_number, whole_number
from epidrift.experiments.accuracy.stepping import StepCheck, Stepping, check_step
from epidrift.experiments.diagnostics import event_names
from epidrift.experiments.ensembles.running.outputs import output_values
from epidrift.experiments.fitting.filtering.motion import Motion
from epidrift.experiments.fitting.filtering.unknowns import Unknown
from epidrift.experiments.fitting.observations.distributions import Prediction
from epidrift.experiments.fitting.observations.measures import Measured, rising_term
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.observations.windows import Memory
from epidrift.experiments.individuals import admit
from epidrift.experiments.settings import DEFAULT_ERROR, require_memory, step_count
from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.instants import at_exact_times
from epidrift.models.expressions.layout import Array, Components
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import exposing, places_in
from epidrift.models.model import Model

_STEPS_BETWEEN_ROWS = 20
_LEAST_STEPS = 200
EULER = "compiled:euler"
_SOLVERS = (EULER, "jumps:multinomial", "jumps:exact")


class _Series:
    """One column's formulas. A particle keeps the states that an increase reads, from `first` on.

    It keeps those and not the quantity, since iterated filtering moves the parameters meanwhile.
    """

    def __init__(self, owner: "StateSpaceModel", column: int, first: int) -> None:
        equations, record = owner.model.sde.equations, owner.record
        self.law, self.opens = list(record.observe.values())[column], record.opens[:, column]
        self.trials = record.trials[:, column] if record.has_trials(column) else None
        terms = equations.guarded(owner.measured[column])
        terms = [exposing(at_exact_times(term), owner.free) for term in terms]
        self.evaluate = numpy_function([[TIME], equations.x, equations.p], terms)
        self.rising = rising_term(self.law, terms)
        self.reads = sorted(equations.states_in([terms[self.rising]]))
        kept = [equations.x[state] for state in self.reads]
        self.recall = numpy_function([[TIME], kept, equations.p], [terms[self.rising]])
        self.memory, self.first = Memory.of(record.times, self.opens), first

    def rows(self, slot: int) -> slice:
        return slice(self.first + slot * len(self.reads), self.first + (slot + 1) * len(self.reads))

    def predict(self, row: int, t: Any, x: Array, values: Components, blank: Array) -> Prediction:
        """`blank` is 0 for each particle, or NaN for one that is lost."""
        terms = list(self.evaluate([t], x, values))
        if (slot := self.memory.slots[row]) >= 0:
            earlier = self.recall([self.opens[row]], x[self.rows(slot)], values)[0]
            terms[self.rising] = terms[self.rising] - earlier
        elif self.law.is_increase:
            terms[self.rising] = math.nan
        quantity, fraction, *settings = terms
        settings += [] if self.trials is None else [self.trials[row]]
        return self.law.expected(fraction * quantity + blank, *settings)


class StateSpaceModel:
    """A particle is a column: its states, what it remembers, and its values of the unknowns."""

    def __init__(
        self,
        model: Model,
        record: ObservedData,
        measured: Measured,
        dt: float | None,
        unknowns: Sequence[Unknown] = (),
        solver: str = EULER,
    ) -> None:
        self.model, self.record, self.measured, self.unknowns = model, record, measured, unknowns
        span = record.t_end - model.t_start
        usual = min(record.spacing / _STEPS_BETWEEN_ROWS, span / _LEAST_STEPS)
        widest = float(np.diff(record.times, prepend=model.t_start).max()) or record.spacing
        self.solver, self.step_doubt = _filter_solver(solver, model), ""
        if dt is None and (check := self.step_check(model, None, usual)):
            usual, self.step_doubt = check.stepping.dt or usual, check.doubt
        self.dt = usual if dt is None else min(positive_number("dt", dt), widest * (1 + 1e-9))
        step_count(span, self.dt)

        _refuse_idle(model, unknowns, [entry for each in measured for entry in each])
        self.free = [each.place for each in unknowns if not each.initial]
        self._motion = Motion(model.sde, self.solver, self.dt, record.t_end, self.free)
        self.size, self._first_unknown = len(model.states), self._motion.rows
        self._series, self._notes = [], defaultdict(list)
        for column in range(len(record.observe)):
            self._series.append(series := _Series(self, column, self._first_unknown))
            self._first_unknown = series.rows(series.memory.size).start
            for opening, slot in series.memory.filled.items():
                self._notes[opening].append((series.rows(slot), series.reads))
        self._openings, own = sorted(self._notes), enumerate(unknowns, self._first_unknown)
        self._free_rows = [row for row, each in own if not each.initial]

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.model, self.record, self.measured, self.dt, self.unknowns, self.solver.name
        return StateSpaceModel, parts

    def changed(
        self, record: ObservedData | None = None, dt: float | None = None
    ) -> "StateSpaceModel":
        parts = record or self.record, self.measured, dt or self.dt, self.unknowns
        return StateSpaceModel(self.model, *parts, self.solver.name)

    @property
    def rows(self) -> int:
        """Of a particle."""
        return self._first_unknown + len(self.unknowns)

    @property
    def names(self) -> list[str]:
        """Of what `states` gives."""
        return [*self.model.states, *self.model.outputs]

    def step_check(
        self, model: Model, dt: float | None, usual: float | None = None
    ) -> StepCheck | None:
        """Multinomial steps lengthen every stay. An estimate can absorb that, unseen."""
        if not self.solver.whole or self.solver.adaptive:
            return None
        asked = Stepping(self.solver, self.record.t_end, dt, t_start=model.t_start)
        return check_step([model], asked, DEFAULT_ERROR, automatic=False, usual_dt=usual)

    def filter_size(self, particles: int) -> int:
        """Without noise all particles are alike, and one gives the exact likelihood."""
        count = whole_number("particles", particles, least=2, most=10**8)
        rows = self.rows + len(self.model.sources)
        require_memory(8 * rows * count, f"particles={count:,}", "Use fewer.")
        admit([self.model], self.solver, self.record.t_end, count)
        return count if self.model.sde.is_random else 1

    def start(self, values: Array) -> Array:
        """Particles at the start, from the values of their unknowns as (unknowns, particles)."""
        x = np.zeros((self.rows, values.shape[1]))
        x[self._first_unknown :] = values
        states = self.model.sde.starts_for(own := self._per_path(x), x.shape[1])
        for each, row in zip(self.unknowns, values, strict=True):
            if each.initial:
                states[each.place] = row
        x[: self.size] = states
        self._motion.start(x[: self._motion.rows], own)
        return x

    def stuck(self, x: Array) -> set[str]:
        """The events whose conditions have stuck on some particles."""
        if self._motion.rows == self.size:
            return set()
        return set(event_names(self.model, np.unique(x[self.size]).astype(int) - 1))

    def acts_later(self, unknown: Unknown) -> bool:
        """Whether it bears on more than the start."""
        formulas = {*self.model.sde.equations.formulas, *itertools.chain(*self.measured)}
        return not unknown.initial and unknown.place in places_in(formulas)

    def advance(self, x: Array, row: int, streams: Sequence[np.random.Generator]) -> None:
        """Move particles to a row from the one before, halting wherever a window opens.

        The streams share the particles equally.
        """
        since = float(self.record.times[row - 1]) if row else self.model.t_start
        until, openings, own = float(self.record.times[row]), self._openings, x[self._free_rows]
        halts = openings[bisect.bisect_right(openings, since) : bisect.bisect_left(openings, until)]
        width = x.shape[1] // len(streams)
        for begin, end in itertools.pairwise([since, *halts, until]):
            for rows, states in self._notes.get(begin, ()):
                x[rows] = x[states]
            for first, stream in zip(itertools.count(0, width), streams):
                lanes, seed = slice(first, first + width), stream.bit_generator.random_raw() >> 1
                if end > begin:
                    moved = x[: self._motion.rows, lanes]
                    self._motion.advance(moved, own[:, lanes], begin, end, seed)

    def _per_path(self, x: Array) -> dict[int, Array]:
        """The parameters that the particles carry, by their positions among the model's."""
        return {place: x[row] for place, row in zip(self.free, self._free_rows, strict=True)}

    def states(self, row: int, x: Array) -> Array:
        """The states and outputs as `simulate` gives them: positive parts, and NaN once lost."""
        states, guarded = x[: self.size].copy(), list(self.model.sde.equations.nonnegative)
        states[:, ~np.isfinite(states).all(axis=0)] = np.nan
        states[guarded] = np.maximum(states[guarded], 0)
        t = self.record.times[row : row + 1]
        return np.vstack(
            [states, *output_values(self.model.sde, t, states[None], self._per_path(x))]
        )

    def predict(self, row: int, x: Array) -> list[Prediction]:
        """For each column. A particle that has overflowed, or has no valid setting, gives NaN."""
        values = Components.of(self.model.sde.values, self._per_path(x))
        with np.errstate(all="ignore"):
            t, states = self.record.times[row], x[: self.size]
            blank = 0 * np.add.reduce(states)
            return [series.predict(row, t, x, values, blank) for series in self._series]


def _filter_solver(name: object, model: Model) -> Solver:
    if (name := EULER if name == "auto" else name) not in _SOLVERS:
        raise EpidriftError(
            f"A particle filter takes solver={listing(map(repr, _SOLVERS))}, not {name!r}."
        )
    return registry.require(name, model.sde.equations)


def _refuse_idle(model: Model, unknowns: Sequence[Unknown], measured: Sequence[Expr]) -> None:
    """An unknown must reach an observation, directly or through the states."""
    equations, formulas = model.sde.equations, set(measured)
    reaching: set[int] = set()
    while fresh := equations.states_in(formulas) - reaching:
        reaching |= fresh
        formulas |= {each for state in fresh for each in equations.inputs_of(state)}
    fixed = {each.place for each in unknowns if each.initial}
    formulas |= {each for i, each in model.sde.start_formulas.items() if i in reaching - fixed}
    for each in unknowns:
        if each.place not in (reaching if each.initial else places_in(formulas)):
            raise EpidriftError(
                f"{each.label!r} has no effect on what is observed, so it cannot be estimated. "
                "Leave it out, or observe a state that it acts on."
            )
