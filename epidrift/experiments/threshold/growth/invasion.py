"""A small infection among events, followed over ever longer parts until its growth settles."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epidrift.adapters import registry
from epidrift.engine.events.rows import Rows
from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise
from epidrift.engine.parallel import checkpoint
from epidrift.engine.problem import EventError, Problem, Window
from epidrift.experiments.diagnostics import stuck_doubt
from epidrift.experiments.dynamics.timescale import fastest_rate
from epidrift.experiments.threshold.disease_free import DiseaseFree
from epidrift.experiments.threshold.growth.estimate import Estimate, standard_error
from epidrift.experiments.threshold.linear.forcing import IN_A_SIMULATION, Forcing, parts
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.model import revised

_STEP = 0.25  # of the fastest time scale, before it is halved
_FEWEST_STEPS, _MOST_STEPS = 2**11, 2**18  # in a part
_SETTLED = 1e-7  # of the fastest rate
_MEMORIES = 8  # of the slowest time scale, in a part


@dataclass(eq=False)
class _Follower:
    """Paths with their clocks. Each step is the sum of `merged` of the noise's."""

    invasion: "Invasion"
    merged: int
    x: Array | None = None
    steps: int = 0

    def through(self, grid: Grid, every: bool = False) -> tuple[Array, Array]:
        """Each path's growth rate, and with `every` the first path's states after each step."""
        run, size = self.invasion, len(self.invasion.free.start)
        equations, infected = run.equations, list(run.free.infection.infected)
        solver, rows = registry.find(f"compiled:{run.scheme}", equations), Rows.of(equations)
        problem = Problem(
            equations, run.start, run.free.infection.values, grid, "ito", seed=run.seed
        )
        if self.x is None:
            self.x = rows.filled(run.start[:, None], run.numbers)
            solver.events(problem).open(self.x)
        noise = Noise(
            run.seed,
            equations.sources.size,
            equations.noncommuting_pairs if solver.areas else (),
            self.merged,
        )
        integrate, growth, kept = solver.integrator(problem), np.zeros(run.paths), []
        for first, last in itertools.pairwise([*range(0, grid.steps, run.window), grid.steps]):
            checkpoint()
            increments = noise.draw(
                range(self.steps + first, self.steps + last), run.numbers, solver.areas
            )
            keep = np.arange(0 if every else last - first - 1, last - first)
            ((states, _),) = integrate(self.x, [Window(first, increments, keep, run.window)])
            kept += [states[:, :size, 0]] * every
            self.x = states[-1].copy()
            with np.errstate(all="ignore"):
                factors = np.abs(self.x[infected]).mean(axis=0) / run.size
                self.x[infected] /= factors
                growth += np.log(factors) + 0 * self.x[:size].sum(axis=0)
        if (stuck := rows.stuck_events(self.x).max()) >= 0:
            raise EventError(f"With few cases, {stuck_doubt([equations.events[stuck].name])}")
        self.steps += grid.steps
        return growth / (grid.t_end - grid.t_start), np.concatenate(kept) if kept else np.empty(0)


@dataclass(frozen=True, eq=False)
class Invasion:
    """The infection is scaled back to `size` again and again. At 1, the equations are linear."""

    free: DiseaseFree
    equations: Equations
    forcing: Forcing
    scheme: str
    size: float
    paths: int
    seed: int

    @cached_property
    def start(self) -> Array:
        start = self.free.start.copy()
        start[list(self.free.infection.infected)] = self.size
        return start

    @property
    def numbers(self) -> range:
        """Of the paths. The whole model has other noise than the linear one."""
        first = 0 if self.size == 1 else 2**20
        return range(first, first + self.paths)

    @property
    def window(self) -> int:
        return 256 if self.size == 1 or self.size < 1e-100 else 8

    def estimate(self) -> Estimate:
        fine, coarse = _Follower(self, 1), _Follower(self, 2)
        rates: list[list[Array]] = [[], []]
        try:
            for grid in self._parts():
                rates[0].append(fine.through(grid.split(2))[0])
                rates[1].append(coarse.through(grid)[0])
                if not np.isfinite([rates[0][-1], rates[1][-1]]).all():
                    return Estimate.failed(
                        "An event ends any tiny infection, or the model overflows, so no growth "
                        "rate is defined."
                    )
                if len(rates[0]) > 2 and (settled := self._is_settled(rates[0], fine, grid)):
                    break
        except EventError as error:
            return Estimate.failed(str(error))
        finer, coarser = (np.array(each[-3:]) for each in rates)
        found = Estimate.of(finer, coarser, 1.5 * _length(grid), grid.dt / 2)
        return found._replace(doubt=self._doubt(rates[0], settled))

    def orbit(self) -> Regime | None:
        """One period of the disease-free states, once they repeat."""
        follower, rates, period = _Follower(self, 1), [], self.forcing.cycle.period
        try:
            for grid in self._parts():
                rates.append(follower.through(grid.split(2))[0])
                if len(rates) > 2 and self._is_settled(rates, follower, grid):
                    break
            else:
                return None
            assert follower.x is not None
            start = follower.x[: len(self.start), 0].copy()
            grid = self.forcing.mesh(grid.t_end, grid.t_end + period, self._dt, 3)
            x = follower.through(grid.split(2), every=True)[1][::2]
        except EventError:
            return None
        start[list(self.free.infection.infected)] = x[:, list(self.free.infection.infected)] = 0
        t, spans = parts(grid)
        return Regime(grid.t_start, start, t, x, spans)

    def _parts(self) -> Iterator[Grid]:
        """The first outlasts all that passes. The rest have whole periods, and double in length."""
        cycle = self.forcing.cycle
        length = self._dt * _FEWEST_STEPS / (4 if self.paths > 1 else 16)
        length = math.ceil(length / cycle.period) * cycle.period if cycle.period else length
        t, end = 0.0, cycle.since + length
        for count in itertools.count(1):
            grid = self.forcing.mesh(t, end, self._dt, in_a_cycle=IN_A_SIMULATION)
            yield grid
            if count > 2 and grid.steps > _MOST_STEPS / 2:
                return
            t, end, length = end, end + length, 2 * length

    @cached_property
    def _dt(self) -> float:
        model, whole = self.free.infection.model, self.forcing.equations
        free = revised(model, replace(model.sde, equations=whole, start=self.free.start))
        fastest = fastest_rate(free, max(model.t_end, self.forcing.cycle.longest))
        diagonal = self.free.infection.linear.slopes_at(
            0.0, self.free.start, model.sde.values
        ).diagonal()
        rates = [fastest, *np.abs(diagonal), *self._event_rates(self.free.start[:, None]).flat]
        return _STEP / max(*np.nan_to_num(rates, posinf=0), 10 / model.t_end)

    def _event_rates(self, x: Array, t: float = 0.0) -> Array:
        rates = [rule.trigger for rule in self.equations.events if rule.kind == "rate"]
        return self.equations.evaluator(self.equations.guarded(rates))(
            t, x, self.free.infection.values
        )

    def _is_settled(self, rates: list[Array], follower: _Follower, grid: Grid) -> bool:
        trend = rates[-1] - rates[-2]
        if self.paths == 1:
            return abs(trend[0]) < _SETTLED * _STEP / self._dt
        assert follower.x is not None
        long_enough = (
            _length(grid) * self._slowest(follower.x[: len(self.start)], grid.t_end) > _MEMORIES
        )
        steady = abs(trend.mean()) <= 3 * standard_error(trend) + _SETTLED * _STEP / self._dt
        return bool(grid.steps >= _FEWEST_STEPS and long_enough and steady)

    def _slowest(self, x: Array, t: float) -> float:
        """Of the random events, and of the return of the uninfected states that have moved."""
        linear, values = self.free.infection.linear, self.free.infection.values
        moved = [i for i in linear.background if not np.allclose(x[i], self.start[i], 1e-9, 0)]
        jacobian = linear.jacobian_at(t, self.free.start, values)[np.ix_(moved, moved)]
        returns = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0)).real)
        events = self._event_rates(x, t).max(axis=1)
        rates = np.append(returns, events)
        return float(rates[rates > 1e-12 / self._dt].min(initial=math.inf))

    def _doubt(self, rates: list[Array], settled: bool) -> str:
        earlier, last = rates[-2:]
        if self.paths > 1:
            varied = min(earlier.std(), last.std()) > 1e-6 / self._dt
            if varied and np.corrcoef(earlier, last)[0, 1] > max(0.6, 4 / math.sqrt(self.paths)):
                return (
                    "Chance decides where the events leave the model, so there is no one long run."
                )
        elif abs(last - earlier) < 0.75 * abs(earlier - rates[-3]):
            return ""  # What is left of the trend is in the error.
        return "" if settled else "The model settles too slowly for its long run to be reached."


def _length(grid: Grid) -> float:
    return grid.t_end - grid.t_start
