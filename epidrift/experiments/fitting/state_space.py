"""A model joined to its data: how particles move, and what they predict."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from epidrift.adapters import registry
from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise
from epidrift.engine.run import Run
from epidrift.errors import EpidriftError, positive_number, whole_number
from epidrift.experiments.fitting.measures import Measured
from epidrift.experiments.fitting.observed_data import ObservedData
from epidrift.experiments.fitting.unknowns import Unknown
from epidrift.experiments.settings import require_memory, step_count
from epidrift.models.formulas.codegen import numpy_function
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.symbols import TIME
from epidrift.models.formulas.timing import distorts_a_pulse, timing
from epidrift.models.model import Model

_STEPS_BETWEEN_ROWS = 20
_LEAST_STEPS = 200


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
    ) -> None:
        self.model, self.record, self.measured, self.unknowns = model, record, measured, unknowns
        span = float(record.times[-1]) or record.spacing
        usual = min(record.spacing / _STEPS_BETWEEN_ROWS, span / _LEAST_STEPS)
        widest = float(np.diff(record.times, prepend=0).max()) or record.spacing
        self.dt = usual if dt is None else min(positive_number("dt", dt), widest)
        step_count(span, self.dt)

        equations = model.sde.equations
        _refuse_idle(model, unknowns, [entry for each in measured for entry in each])
        self._grids: dict[tuple[float, float], Grid] = {}
        self._jumps = functools.cache(self._jumps_until)
        self._solver = registry.find("compiled:euler", equations)
        self._measures = [
            numpy_function([[TIME], equations.x, equations.p], equations.guarded(each))
            for each in measured
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return StateSpaceModel, (self.model, self.record, self.measured, self.dt, self.unknowns)

    def with_step(self, dt: float) -> "StateSpaceModel":
        return StateSpaceModel(self.model, self.record, self.measured, dt, self.unknowns)

    def filter_size(self, particles: int) -> int:
        """Without noise all particles are alike, and one gives the exact likelihood."""
        count = whole_number("particles", particles, least=2, most=10**8)
        rows = len(self.model.states) + len(self.unknowns) + len(self.model.sources)
        require_memory(8 * rows * count, f"particles={count:,}", "Use fewer.")
        return 1 if self.model.noise_class == "none" else count

    def start(self, values: Array) -> Array:
        """Particles at t = 0, from the values of their unknowns as (unknowns, particles)."""
        states = np.repeat(self.model.sde.start[:, None], values.shape[1], axis=1)
        for each, row in zip(self.unknowns, values, strict=True):
            if each.initial:
                states[each.place] = row
        return np.vstack([states, values])

    def advance(self, x: Array, since: float, until: float, seed: int) -> Array:
        """The particles at a later time, by Euler steps of at most `dt` that land on any jumps."""
        if until == since:
            return x
        grid, size = self._grid(since, until), len(self.model.states)
        noise, last = Noise(seed, len(self.model.sources)), np.array([grid.steps])
        run = Run.of(self.model.sde, self._solver, grid, noise, last, x[:size], self._per_path(x))
        return np.vstack([run.last_states(range(x.shape[1])), x[size:]])

    def _grid(self, since: float, until: float) -> Grid:
        if (since, until) not in self._grids:
            # A forecast runs past the data, so the horizon grows by doubling.
            last = float(self.record.times[-1]) or until
            jumps, distorted = self._jumps(last * 2.0 ** max(0, math.ceil(math.log2(until / last))))
            grid = Grid.even(until, step_count(until - since, self.dt), since).landing_on(jumps)
            self._grids[since, until] = grid.through(jumps).inside() if distorted else grid
        return self._grids[since, until]

    def _jumps_until(self, horizon: float) -> tuple[Array, bool]:
        sde, free = self.model.sde, [each.place for each in self.unknowns if not each.initial]
        jumps = timing(sde.equations, sde.values, horizon, free).jumps
        return jumps, distorts_a_pulse(sde.equations, sde.values, horizon, jumps, self.dt)

    def _per_path(self, x: Array) -> dict[int, Array]:
        """The parameters that the particles carry, by their positions among the model's."""
        rows = zip(self.unknowns, x[len(self.model.states) :], strict=True)
        return {each.place: row for each, row in rows if not each.initial}

    def states(self, x: Array) -> Array:
        """The model's states as `simulate` returns them: positive parts, and NaN once lost."""
        states = x[: len(self.model.states)].copy()
        guarded = list(self.model.sde.equations.nonnegative)
        states[:, ~np.isfinite(states).all(axis=0)] = np.nan
        states[guarded] = np.maximum(states[guarded], 0)
        return states

    def predict(self, since: float, before: Array, now: float, after: Array) -> list[Prediction]:
        """For each column. A particle that has overflowed, or has no valid setting, gives NaN."""
        predictions, observations, own = [], self.record.observe.values(), self._per_path(after)
        values = [own.get(place, value) for place, value in enumerate(self.model.sde.values)]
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


def _refuse_idle(model: Model, unknowns: Sequence[Unknown], measured: Sequence[Expr]) -> None:
    """An unknown must reach an observation, directly or through the states."""
    equations = model.sde.equations
    reaching: set[Expr] = set()
    found = set().union(*(entry.free_symbols for entry in measured))
    while found - reaching:
        reaching |= found
        for row, state in enumerate(equations.x):
            if state in reaching:
                inputs = [equations.drift[row], *(column[row] for column in equations.columns)]
                found = found.union(*(entry.free_symbols for entry in inputs))
    for each in unknowns:
        if (equations.x if each.initial else equations.p)[each.place] not in reaching:
            raise EpidriftError(
                f"{each.label!r} has no effect on what is observed, so it cannot be estimated. "
                "Take it out of estimate, or observe a state that it acts on."
            )
