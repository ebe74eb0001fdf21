"""The growth rate in a model with events, by either route.

Events leave no equilibrium or cycle from which to read the time scales in advance. So the run
starts at t = 0, and its batches double in length until the rate has settled.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.engine.problem import EventError
from epidrift.experiments.diagnostics import stuck_wording
from epidrift.experiments.dynamics.arrays import finite, replaced
from epidrift.experiments.dynamics.timescale import RATE_TIMES_STEP, fastest_rate
from epidrift.experiments.threshold.disease_free import DiseaseFree
from epidrift.experiments.threshold.growth.background import compiled_run, stepper
from epidrift.experiments.threshold.growth.following import CAUTIOUS_INTERVAL, FIRST_PATH, TINIEST
from epidrift.experiments.threshold.growth.lyapunov import (
    EVIDENT,
    Exponent,
    Route,
    SmallInfection,
    standard_error,
)
from epidrift.experiments.threshold.growth.rate import too_many_steps
from epidrift.experiments.threshold.linear.forcing import (
    IN_A_SIMULATION,
    Forcing,
    TooManyStepsError,
    parts,
)
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.model import revised
from epidrift.notes import Note, Wording, note

# Rules of thumb for the steps and the batches.
_FEWEST_TIME_SCALES = 10  # in the model's horizon, where nothing else sets one
_INTERVAL = 256  # steps between renormalisations. Each pause costs more where there are events.
_FIRST_STEPS, _FIRST_RANDOM_STEPS = 2**7, 2**9  # in the first batch
_FEWEST_RANDOM_STEPS, _MOST_STEPS = 2**11, 2**18  # in the last
_RELAXATION_TIMES = 8  # in the last batch of a random model

# And for judging the rates of the last batches.
_SETTLED = 1e-7  # of the fastest rate: a change between batches that does not matter
_STEADY = 3  # standard errors, within which such a change is put down to chance
_CONVERGING = 0.75  # of the change before it. What a transient leaves in a mean halves each time.
_SCATTERED = 1e-6  # per step: the least spread between paths that is more than rounding
_PERSISTENT = 0.6  # the correlation between a path's batches, from which it has a fate of its own
_MOVED, _STILL = 1e-9, 1e-12  # more than rounding: in a state, and in a rate per step


@note
def infection_ended() -> str:
    return "An event ends any tiny infection, or the model overflows, so no growth rate is defined."


@note
def event_failed(error: EventError) -> str:
    return str(error)


@note
def condition_stuck(event: str) -> Wording:
    return stuck_wording("With few cases", [event])


@note
def chance_decides() -> str:
    return "Chance decides where the events leave the model, so there is no one long run."


@note
def settles_too_slowly() -> str:
    return "The model settles too slowly for its long run to be reached."


class _StuckError(EventError):
    """The condition of the named event has stuck, so that the event can never fire again."""


@dataclass(frozen=True, eq=False)
class Invasion(Route):
    """A small infection in equations with events.

    Attributes:
        equations: The linearised model, or the whole one.
        forcing: The times of the events and of the rates.
        tiny_size: The size at which the infection is kept in the whole model. None if it is linear.
    """

    free: DiseaseFree
    equations: Equations
    forcing: Forcing
    scheme: str
    paths: int
    seed: int
    tiny_size: float | None = None

    failure = infection_ended()

    def exponent(self) -> Exponent:
        try:
            return super().exponent()
        except _StuckError as error:
            return Exponent(doubt=condition_stuck(*error.args))
        except EventError as error:
            return Exponent(doubt=event_failed(error))
        except TooManyStepsError:
            return Exponent(doubt=too_many_steps())

    def orbit(self) -> Regime | None:
        """One period of the disease-free states in the long run, for equations without noise.

        It waits for the infection's rate to settle, and seeks no fixed point of the period map: a
        population that grows or shrinks for ever has none, though its shares repeat.
        """
        with contextlib.suppress(EventError, TooManyStepsError):
            infection = self.introduce(merged=1)
            for batch in self.batches:
                self.cross(infection, batch, substeps=2)
                if self.can_stop(infection):
                    return self._next_period(infection)
        return None

    def _next_period(self, infection: SmallInfection) -> Regime:
        """The states in the middle of each step of one more period, without the infection."""
        states, origin = infection.run.rows.states, infection.batches[-1].t_end
        start = replaced(infection.position.rows[states, 0], infection.infected, 0)
        grid = self.forcing.mesh(origin, origin + self.forcing.cycle.period, self._dt, multiple=3)
        legs = infection.across(grid.split(2), saved=range(1, 2 * grid.steps, 2))
        x = np.concatenate([leg.rows[:, states, 0] for leg, _ in legs])
        t, spans = parts(grid)
        return Regime(origin, start, t, replaced(x, infection.infected, 0), spans)

    @property
    def batches(self) -> Iterator[Grid]:
        """The first outlasts all that passes. The rest have whole periods, and double in length."""
        cycle = self.forcing.cycle
        length = self._dt * (_FIRST_RANDOM_STEPS if self.paths > 1 else _FIRST_STEPS)
        if cycle.period:
            length = math.ceil(length / cycle.period) * cycle.period
        t_start, t_end = 0.0, cycle.since + length
        for count in itertools.count(1):
            batch = self.forcing.mesh(t_start, t_end, self._dt, in_a_cycle=IN_A_SIMULATION)
            yield batch
            # The estimate needs a burn-in and two more batches.
            if count >= 3 and 2 * batch.steps > _MOST_STEPS:
                return
            t_start, t_end = t_end, t_end + length * 2 ** (count - 1)

    def introduce(self, merged: int) -> SmallInfection:
        infected, size = list(self.free.infection.infected), self.tiny_size or 1.0
        start = replaced(self.free.start, infected, size)
        values, first = self.free.infection.values, next(self.batches)
        run = compiled_run(self.scheme, self.equations, start, values, first, self.seed, merged)
        first_path = FIRST_PATH if self.tiny_size else 0
        position = run.start(range(first_path, first_path + self.paths))
        interval = _INTERVAL if self.tiny_size in (None, TINIEST) else CAUTIOUS_INTERVAL
        return SmallInfection(run, position, infected, size, stepper(position, interval))

    def mean_rate(self, infection: SmallInfection, grid: Grid) -> Array:
        """Each path's growth rate, or NaN if any state has overflowed: an event may read it."""
        rates = super().mean_rate(infection, grid)
        layout, rows = infection.run.rows, infection.position.rows
        stuck = layout.stuck_events(rows).max()
        if stuck >= 0:
            raise _StuckError(self.equations.events[stuck].name)
        return np.where(np.isfinite(rows[layout.states]).all(axis=0), rates, np.nan)

    def can_stop(self, infection: SmallInfection) -> bool:
        """Whether the last two batches agree, after a burn-in, and outlast any relaxation."""
        if len(infection.rates) < 3:
            return False
        trend, batch = infection.rates[-1] - infection.rates[-2], infection.batches[-1]
        allowed = _SETTLED * RATE_TIMES_STEP / self._dt + _STEADY * standard_error(trend)
        steady = bool(abs(trend.mean()) <= allowed)
        if self.paths == 1 or not steady:
            return steady
        x = infection.position.rows[infection.run.rows.states]
        relaxations = (batch.t_end - batch.t_start) * self._slowest_rate(x, batch.t_end)
        return batch.steps >= _FEWEST_RANDOM_STEPS and relaxations > _RELAXATION_TIMES

    def doubt(self, infection: SmallInfection, rate: float) -> Note | None:
        """Why the last batches may not show one long run."""
        first, second, third = infection.rates[-3:]
        if self.paths > 1:
            # With one long run for all paths, a path's batches would be nearly independent.
            scattered = min(second.std(), third.std()) > _SCATTERED / self._dt
            bound = max(_PERSISTENT, EVIDENT / math.sqrt(self.paths))
            if scattered and np.corrcoef(second, third)[0, 1] > bound:
                return chance_decides()
        elif abs(third - second) < _CONVERGING * abs(second - first):
            return None  # What is left of the trend is in the error.
        return None if self.can_stop(infection) else settles_too_slowly()

    @cached_property
    def _dt(self) -> float:
        """The step, from the rates of the disease-free model, the infection and random events."""
        infection, model, start = self.free.infection, self.free.infection.model, self.free.start
        uninfected = revised(
            model, replace(model.sde, equations=self.forcing.equations, start=start)
        )
        rates = [
            fastest_rate(uninfected, max(model.t_end, self.forcing.cycle.longest)),
            *np.abs(infection.linear.slopes_at(0.0, start, infection.values).diagonal()),
            *self._event_rates(start[:, None], 0.0).flat,
            _FEWEST_TIME_SCALES / model.t_end,
        ]
        return RATE_TIMES_STEP / finite(rates).max()

    def _event_rates(self, x: Array, t: float) -> Array:
        """The rates of the random events, as (events, paths), at states of (states, paths)."""
        triggers = [rule.trigger for rule in self.equations.events if rule.kind == "rate"]
        rates = self.equations.evaluator(self.equations.at_positive_parts(triggers))
        return rates(t, x, self.free.infection.values)

    def _slowest_rate(self, x: Array, t: float) -> float:
        """The least rate of a random event, or at which a background state that moved returns."""
        linear, start = self.free.infection.linear, self.free.start
        moved = [i for i in linear.background if not np.allclose(x[i], start[i], _MOVED, atol=0)]
        jacobian = linear.jacobian_at(t, start, self.free.infection.values)[np.ix_(moved, moved)]
        returns = np.abs(np.linalg.eigvals(finite(jacobian)).real)
        rates = np.append(returns, self._event_rates(x, t).max(axis=1))
        return float(rates[rates > _STILL / self._dt].min(initial=math.inf))
