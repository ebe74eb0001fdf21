"""A model joined to its data: how particles move, and what they predict."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise
from epidrift.engine.run import Run, dealt_with
from epidrift.errors import EpidriftError, listing, positive_number, whole_number
from epidrift.experiments.ensembles.outputs import output_values
from epidrift.experiments.ensembles.stepping import StepCheck, Stepping, check_step
from epidrift.experiments.ensembles.whole import admit
from epidrift.experiments.fitting.measures import Measured
from epidrift.experiments.fitting.observed_data import ObservedData
from epidrift.experiments.fitting.unknowns import Unknown
from epidrift.experiments.settings import DEFAULT_ERROR, require_memory, step_count
from epidrift.models.formulas.codegen import numpy_function
from epidrift.models.formulas.instants import at_exact_times
from epidrift.models.formulas.layout import Array, Components
from epidrift.models.formulas.symbols import TIME
from epidrift.models.formulas.tables import exposing, places_in
from epidrift.models.formulas.timing import delicate_times, timing
from epidrift.models.model import Model

_STEPS_BETWEEN_ROWS = 20
_LEAST_STEPS = 200
EULER = "compiled:euler"
_SOLVERS = (EULER, "jumps:multinomial", "jumps:exact")


class Prediction(NamedTuple):
    """What the particles expect of one column: its mean, and its size or sd if it has one."""

    mean: Array
    spread: Sequence[Any]


class StateSpaceModel:
    """A particle is a column of numbers: the states, and then its own values of the unknowns."""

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
        self.dt = usual if dt is None else min(positive_number("dt", dt), widest)
        step_count(span, self.dt)

        equations = model.sde.equations
        _refuse_idle(model, unknowns, [entry for each in measured for entry in each])
        self._free = [each.place for each in unknowns if not each.initial]
        self._grids: dict[tuple[float, float], Grid] = {}
        self._jumps = functools.cache(self._jumps_until)
        self._measures = [
            numpy_function(
                [[TIME], equations.x, equations.p],
                [exposing(at_exact_times(entry), self._free) for entry in equations.guarded(each)],
            )
            for each in measured
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.model, self.record, self.measured, self.dt, self.unknowns, self.solver.name
        return StateSpaceModel, parts

    def with_step(self, dt: float) -> "StateSpaceModel":
        return StateSpaceModel(
            self.model, self.record, self.measured, dt, self.unknowns, self.solver.name
        )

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
        rows = len(self.model.states) + len(self.unknowns) + len(self.model.sources)
        require_memory(8 * rows * count, f"particles={count:,}", "Use fewer.")
        admit([self.model], self.solver, self.record.t_end, count)
        return count if self.model.sde.is_random else 1

    def start(self, values: Array) -> Array:
        """Particles at the start, from the values of their unknowns as (unknowns, particles)."""
        sde, count = self.model.sde, values.shape[1]
        own = {
            each.place: row
            for each, row in zip(self.unknowns, values, strict=True)
            if not each.initial
        }
        states = sde.starts_for(own, count)
        for each, row in zip(self.unknowns, values, strict=True):
            if each.initial:
                states[each.place] = row
        if sde.equations.events or self.solver.whole:  # Some may fire at once, or be rounded.
            grid = self._grid(sde.t_start, self.record.t_end)
            run = Run.of(sde, self.solver, grid, Noise(0, 0), np.zeros(1, int), states, own)
            states = run.last_states(range(count))
        return np.vstack([states, values])

    def acts_later(self, unknown: Unknown) -> bool:
        """Whether it bears on more than the start."""
        formulas = {*self.model.sde.equations.formulas, *itertools.chain(*self.measured)}
        return not unknown.initial and unknown.place in places_in(formulas)

    def advance(self, x: Array, since: float, until: float, seed: int) -> Array:
        """The particles at a later time, by steps of at most `dt` that land on any jumps."""
        if until == since:
            return x
        grid, size = self._grid(since, until), len(self.model.states)
        noise, last = Noise(seed, len(self.model.sources)), np.array([grid.steps])
        clocks = dealt_with(self.model.sde.equations.events, since)
        run = Run.of(
            self.model.sde, self.solver, grid, noise, last, x[:size], self._per_path(x), clocks
        )
        return np.vstack([run.last_states(range(x.shape[1])), x[size:]])

    def _grid(self, since: float, until: float) -> Grid:
        if (since, until) not in self._grids:
            # A forecast runs past the data, so the horizon grows by doubling.
            first, span = self.model.t_start, self.record.t_end - self.model.t_start
            doublings = max(0, math.ceil(math.log2((until - first) / span)))
            jumps, distorted = self._jumps(first + span * 2.0**doublings)
            jumps = jumps[slice(*jumps.searchsorted([since, until]))]
            grid = Grid.even(until, step_count(until - since, self.dt), since).landing_on(jumps)
            self._grids[since, until] = grid.through(jumps).inside() if distorted else grid
        return self._grids[since, until]

    def _jumps_until(self, horizon: float) -> tuple[Array, bool]:
        sde = self.model.sde
        jumps = timing(sde.equations, sde.values, horizon, self._free, sde.t_start).jumps
        delicate = delicate_times(
            sde.equations,
            sde.values,
            (sde.t_start, horizon),
            jumps,
            self.dt,
            shifted=sde.t_start != 0,
        )
        return jumps, bool((delicate < horizon).any() or (jumps.size and sde.equations.lookups))

    def _per_path(self, x: Array) -> dict[int, Array]:
        """The parameters that the particles carry, by their positions among the model's."""
        rows = zip(self.unknowns, x[len(self.model.states) :], strict=True)
        return {each.place: row for each, row in rows if not each.initial}

    def states(self, t: float, x: Array) -> Array:
        """The states and outputs as `simulate` gives them: positive parts, and NaN once lost."""
        states = x[: len(self.model.states)].copy()
        guarded = list(self.model.sde.equations.nonnegative)
        states[:, ~np.isfinite(states).all(axis=0)] = np.nan
        states[guarded] = np.maximum(states[guarded], 0)
        return np.vstack(
            [states, *output_values(self.model.sde, np.array([t]), states[None], self._per_path(x))]
        )

    def predict(self, since: float, before: Array, now: float, after: Array) -> list[Prediction]:
        """For each column. A particle that has overflowed, or has no valid setting, gives NaN."""
        predictions, observations = [], self.record.observe.values()
        values = Components.of(self.model.sde.values, self._per_path(after))
        with np.errstate(all="ignore"):
            lost = ~np.isfinite(after[: len(self.model.states)]).all(axis=0)
            for observation, measure in zip(observations, self._measures, strict=True):
                quantity, fraction, *spread = measure([np.float64(now)], after, values)
                if observation.increase:
                    quantity = quantity - measure([np.float64(since)], before, values)[0]
                mean = np.where(lost, np.nan, fraction * quantity)
                spread = [np.where(np.greater(each, 0), each, np.nan) for each in spread]
                mean = np.maximum(mean, 0) if observation.counts else mean
                predictions.append(Prediction(mean, spread))
        return predictions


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
                "Take it out of estimate, or observe a state that it acts on."
            )
