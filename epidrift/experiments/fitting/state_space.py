"""A model joined to its data, and compiled so that each particle has parameters of its own."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr, S

from epidrift.adapters.compiled import kernel
from epidrift.engine.noise import Noise
from epidrift.engine.parallel import checkpoint
from epidrift.engine.problem import Grid, Problem, Window
from epidrift.errors import EpidriftError, positive_number, whole_number
from epidrift.experiments.fitting.measures import Measured
from epidrift.experiments.fitting.observed_data import ObservedData
from epidrift.experiments.fitting.unknowns import Unknown
from epidrift.experiments.fitting.variants import substituted
from epidrift.experiments.settings import require_memory, step_count
from epidrift.models.formulas.codegen import numpy_function
from epidrift.models.formulas.layout import Array, Layout
from epidrift.models.formulas.symbols import TIME, symbols
from epidrift.models.model import Model

_STEPS_BETWEEN_ROWS = 20
_LEAST_STEPS = 200
_WINDOW_FLOATS = 2**20
_KEEP_NOTHING = np.empty(0, dtype=np.int64)


class Prediction(NamedTuple):
    """What the particles expect of one column: its mean, and its size or sd if it has one."""

    mean: Array
    spread: Sequence[Any]


class StateSpaceModel:
    """A particle is a column of numbers: the states, and then the unknowns, as constant states."""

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

        declared, extra = model.sde.equations, (S.Zero,) * len(unknowns)
        x = symbols("x", declared.states.size + len(unknowns))
        carried = {
            declared.p[each.place]: symbol
            for each, symbol in zip(unknowns, x[declared.states.size :], strict=True)
            if not each.initial
        }
        _refuse_idle(model, unknowns, [entry for each in measured for entry in each])
        self._measures = [
            numpy_function(
                [[TIME], x, declared.p], [e.xreplace(carried) for e in declared.guarded(each)]
            )
            for each in measured
        ]
        # The kernel's clock starts at zero between each two rows. A last parameter sets it right.
        p = symbols("p", declared.parameters.size + 1)
        shifted = substituted(declared, carried | {TIME: TIME + p[-1]})
        self._equations = dataclasses.replace(
            shifted,
            states=Layout("state", ("x",), ((len(x),),)),
            parameters=Layout("parameter", ("p",), ((len(p),),)),
            drift=shifted.drift + extra,
            columns=tuple(column + extra for column in shifted.columns),
            transitions=(),
        )
        self._kernel = kernel(self._equations, "euler")

    def __reduce__(self) -> tuple[Any, ...]:
        return StateSpaceModel, (self.model, self.record, self.measured, self.dt, self.unknowns)

    def with_step(self, dt: float) -> "StateSpaceModel":
        return StateSpaceModel(self.model, self.record, self.measured, dt, self.unknowns)

    def filter_size(self, particles: int) -> int:
        """Without noise all particles are alike, and one gives the exact likelihood."""
        count = whole_number("particles", particles, least=2, most=10**8)
        rows = self._equations.states.size + self._equations.sources.size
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
        """The particles at a later time, by equal Euler steps of at most `dt`."""
        if until == since:
            return x
        grid = Grid(until - since, step_count(until - since, self.dt))
        values = np.append(self.model.sde.values, since)
        integrate = self._kernel.integrator(Problem(self._equations, x[:, 0], values, grid, "ito"))
        noise, paths = Noise(seed, len(self.model.sources)), range(x.shape[1])
        # The generator makes four steps at a time.
        capacity = 4 * max(1, _WINDOW_FLOATS // (4 * max(1, noise.sources) * len(paths)))

        def window(first: int) -> Window:
            checkpoint()
            steps = range(first, min(first + capacity, grid.steps))
            keep = np.array([len(steps) - 1]) if steps.stop == grid.steps else _KEEP_NOTHING
            return Window(first, noise.draw(steps, paths, ()), keep, capacity)

        for stretch in integrate(x, map(window, range(0, grid.steps, capacity))):
            kept = stretch.kept
        return kept[0]

    def states(self, x: Array) -> Array:
        """The model's states as `simulate` returns them: positive parts, and NaN once lost."""
        states = x[: len(self.model.states)].copy()
        guarded = list(self.model.sde.equations.nonnegative)
        states[:, ~np.isfinite(states).all(axis=0)] = np.nan
        states[guarded] = np.maximum(states[guarded], 0)
        return states

    def predict(self, since: float, before: Array, now: float, after: Array) -> list[Prediction]:
        """For each column. A particle that has overflowed, or has no valid setting, gives NaN."""
        predictions, values, observations = [], self.model.sde.values, self.record.observe.values()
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
