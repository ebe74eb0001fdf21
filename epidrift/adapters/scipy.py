"""The model without its noise, solved by SciPy's adaptive methods.

`integrate` is the package's one adaptive integration of an ODE. It yields the steps of one method,
at a tolerance and within a budget. On it stand `solution`, which is accurate and tries several
methods, `rough_solution`, which is quick, and `prepare`, which is the solver `scipy:dop853`.
"""

import contextlib
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import scipy  # Its `integrate` is slow to load, and is loaded on first use.

from epidrift import errors
from epidrift.engine.grid import Grid
from epidrift.engine.parallel import checkpoint
from epidrift.engine.piecemeal import path_by_path
from epidrift.engine.problem import Integrator, Problem, Window, WindowResult
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.walk import symbols_in
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.logarithms import as_logarithms, from_logarithms, in_logs, logs_of
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.structure.jacobians import drift_derivatives
from epidrift.models.structure.positivity import positive_states
from epidrift.models.structure.timing import timing
from epidrift.notes import Note, Wording, note

Method = Literal["DOP853", "RK45", "LSODA", "Radau"]
Rates = Callable[[float, Array], Array]
"""The right-hand side f(t, x) of an ODE, or its Jacobian."""
Solution = Callable[[Array], Array]
"""From times to the states, as (times, states)."""

TOLERANCE = 1e-12  # relative: far below the error of any scheme that is compared with it
_FALLBACK_TOLERANCE, _ROUGH_TOLERANCE = 1e-7, 1e-6
# The absolute tolerance is the relative one at this share of the smallest start, or of 1.
_SMALLEST_FOLLOWED = 1e-3
_TROUGH = 1e-6  # of the same: a state so low has lost three digits of its relative accuracy

_BUDGET, _ROUGH_BUDGET, _EULER_STEPS = 100_000, 2000, 20_000  # steps
_STEPS_BETWEEN_PROJECTIONS = 2000
_MOST_RESTARTS = 1000
# The fewest steps in a run, so that none passes over an outbreak, or over a smooth pulse in time.
_FEWEST_STEPS, _FEWEST_STEPS_IF_FORCED = 50, 1000
_MOST_IMPLICIT_STATES = 3000  # since LSODA's Jacobian is dense
_STIFF, _MOST_TESTED_FOR_STIFFNESS = 100, 64  # a rate times the longest step, and states

# Rules of thumb for a blow-up: the size of a state, its growth since the start, and its growth in
# one tiny step. A rough solution is given up much earlier.
_OVERFLOWING, _NEARLY_OVERFLOWING = 1e290, 1e280
_BLOW_UP_GROWTH, _BLOW_UP_STEP_GROWTH = 1e3, 1e-3
_MOST_ROUGH_GROWTH = 1e12


@note
def ode_blows_up(t: float) -> Wording:
    return (
        f"The model without its noise blows up, or has no value, at t = {t:.6g}. It is NaN from "
        "then on."
    )


@note
def ode_solved_by_euler_steps(steps: int) -> Wording:
    return (
        "The model without its noise cannot be solved to tight tolerance, as when it slides along "
        f"a switch. It is solved by {steps:,} Euler steps instead. Paths with noise are not "
        "affected."
    )


class OverBudgetError(Exception):
    """A method would take too many steps, as on a stiff problem or along a switch."""


class StepEnd(NamedTuple):
    """The time and state at the end of a step.

    `dense_output` makes the interpolant within it, from times to (states, times). It must be
    called before the next step is taken.
    """

    t: float
    x: Array
    dense_output: Callable[[], Callable[[Array], Array]]


def integrate(
    rates: Rates,
    start: Array,
    grid: Grid,
    method: Method,
    tolerance: float,
    budget: float = _BUDGET,
    logs: Sequence[int] = (),
    **options: float | Array | Rates,
) -> Iterator[StepEnd]:
    """The steps of one of SciPy's methods on dx/dt = rates(t, x), from `start`.

    The method starts afresh at each knot of the grid, where the rates may jump. The steps end early
    if the solution blows up or has no value. `OverBudgetError` is raised as soon as their pace
    shows that they would exceed the `budget`. `options` are SciPy's, such as `max_step` and `jac`.
    `logs` are the states that are logarithms.
    """
    options.setdefault("atol", _SMALLEST_FOLLOWED * tolerance * _smallest(start))
    new_solver = functools.partial(getattr(scipy.integrate, method), rtol=tolerance, **options)
    least_pace = (grid.t_end - grid.t_start) / budget
    tiny_step = SAME_TIME * max(abs(grid.t_start), abs(grid.t_end))

    t, x, restarts = grid.t_start, start, itertools.count(1)
    for early, late in itertools.pairwise(grid.knots.tolist()):
        within = _read_between(rates, early + grid.inset, late - grid.inset)
        while t < late:
            if np.isfinite(within(t, x)).all():
                for step in _until_failure(new_solver(within, t, x, late), least_pace):
                    t, x = step.t, step.x
                    yield step
            if t < late:
                if next(restarts) > _MOST_RESTARTS:
                    raise OverBudgetError
                passing = _past_failure(within, t, x, late, tiny_step, start, logs)
                if passing is None:
                    return
                t, x = passing.t, passing.x
                yield passing


def _smallest(start: Array) -> float:
    """The least size of a state that is not zero, or 1 if that is less."""
    return float(np.abs(start[start != 0]).min(initial=1.0))


def _read_between(rates: Rates, first: float, last: float) -> Rates:
    return lambda t, x: rates(min(max(t, first), last), x)


def _until_failure(solver: "scipy.integrate.OdeSolver", least_pace: float) -> Iterator[StepEnd]:
    """The steps of a solver, until it ends, fails or overflows."""
    reached = last_projected = solver.t
    for count in itertools.count(1):
        checkpoint()
        if solver.status != "running" or solver.step() or not np.abs(solver.y).max() < _OVERFLOWING:
            return
        if solver.t > reached:
            reached = solver.t
            yield StepEnd(solver.t, solver.y.copy(), solver.dense_output)
        if count % _STEPS_BETWEEN_PROJECTIONS == 0:
            if (solver.t - last_projected) / _STEPS_BETWEEN_PROJECTIONS < least_pace:
                raise OverBudgetError
            last_projected = solver.t


def _past_failure(
    rates: Rates,
    t: float,
    x: Array,
    t_end: float,
    tiny_step: float,
    start: Array,
    logs: Sequence[int],
) -> StepEnd | None:
    """One tiny Euler step from where a method failed, or None if the solution ends there.

    A method fails where a switch sets an empty state going, since no tolerance is met there. This
    step passes that. A blow-up is told apart by how much even this step changes.
    """
    dt = min(tiny_step, t_end - t)
    change = dt * rates(t, x)
    for state in logs:  # The step is Euler's in the usual value, which an inflow may raise by far.
        change[state] = np.log1p(change[state]) if change[state] > 0 else change[state]
    after = x + change
    size = np.abs(x).max()
    blows_up = size > _NEARLY_OVERFLOWING or (
        size > _BLOW_UP_GROWTH * np.abs(start).max()
        and np.abs(change).max() > _BLOW_UP_STEP_GROWTH * size
    )
    if blows_up or not np.isfinite(rates(t + dt, after)).all():
        return None

    def constant(times: Array) -> Array:
        return np.multiply.outer(after, np.ones_like(times))

    return StepEnd(min(t + dt, t_end), after, lambda: constant)


def solution(
    equations: Equations,
    start: Array,
    values: Array,
    t_end: float,
    *,
    t_start: float = 0.0,
    tolerance: float = TOLERANCE,
    warn: bool = True,
    run_length: float | None = None,
) -> Solution:
    """The solution of dx = drift dt, by Dormand and Prince's method of order 8.

    A positive state keeps its relative accuracy, however low it falls.

    A stiff model gets LSODA. One that slides along a switch defeats every adaptive method, and gets
    Euler steps and a warning. From where the solution blows up or has no value it is NaN, with a
    warning too. `run_length` is that of the whole run, if this is a piece of it.
    """
    span = t_start, t_end, run_length or t_end - t_start
    found, doubts = _solution(equations, tuple(start), values.tobytes(), span, tolerance)
    if warn and doubts:
        errors.warn(*doubts)
    return found


@functools.lru_cache(maxsize=8)  # Each question follows a run again, and each check twice more.
@np.errstate(all="ignore")
def _solution(
    equations: Equations,
    first: tuple[float, ...],
    packed_values: bytes,
    span: tuple[float, float, float],
    tolerance: float,
) -> tuple[Solution, list[Note]]:
    start, values, (t_start, t_end, run_length) = (
        np.array(first),
        np.frombuffer(packed_values),
        span,
    )
    rates = _drift(equations, values)
    forcing = timing(equations, values, t_end, t_start=t_start)
    is_forced = TIME in symbols_in(equations.drift)
    fewest_steps = _FEWEST_STEPS_IF_FORCED if is_forced else _FEWEST_STEPS
    max_step = run_length / fewest_steps
    # A method that starts or ends on the top of a narrow pulse cannot pass over it.
    # Nor does it then hunt for the corners of a table.
    is_sharp = forcing.resolution < max_step or equations.lookups
    knots = np.append(forcing.jumps, forcing.landmarks if is_sharp else [])
    grid = Grid.even(t_end, 1, t_start).through(knots)
    if is_forced:  # A rate may jump, or a table stop, at either end.
        grid = grid.inside()

    attempts: list[tuple[Method, float]] = [("DOP853", tolerance)]
    if len(start) <= _MOST_IMPLICIT_STATES:
        attempts += [("LSODA", tolerance), ("LSODA", _FALLBACK_TOLERANCE)]
    if _starts_stiff(equations, start, values, t_start, max_step):
        attempts[:2] = attempts[1::-1]
    scale = _smallest(np.delete(start, logs_of(equations)))
    for method, its_tolerance in attempts:
        troughs = _Troughs(values, method, its_tolerance, max_step, scale)
        with contextlib.suppress(OverBudgetError):
            return _interpolated(troughs.steps(equations, start, grid), start, grid)
    grid = Grid.even(t_end, _EULER_STEPS, t_start).through(knots)
    return _by_euler_steps(rates, start, grid), [ode_solved_by_euler_steps(_EULER_STEPS)]


def _starts_stiff(equations: Equations, x: Array, values: Array, t: float, max_step: float) -> bool:
    """Whether stability would hold an explicit method to far shorter steps, as a guess at cost."""
    if len(x) > _MOST_TESTED_FOR_STIFFNESS:
        return False
    slopes = _diagonal_of_the_jacobian(equations)(t, x, values)
    return bool((slopes * max_step < -_STIFF).any())


@functools.lru_cache(maxsize=32)
def _diagonal_of_the_jacobian(equations: Equations) -> Callable[..., Array]:
    diagonal = [entry for (i, j), entry in drift_derivatives(equations).items() if i == j]
    return equations.evaluator(diagonal or [0])


class _Troughs(NamedTuple):
    """An integration that keeps its relative accuracy, however low a positive state falls.

    A state far below the `scale` of the start is lost in the absolute tolerance. So from where one
    sinks that far, the states that cannot reach zero are followed in logarithms.
    """

    values: Array
    method: Method
    tolerance: float
    max_step: float
    scale: float

    def steps(self, equations: Equations, start: Array, grid: Grid) -> Iterator[StepEnd]:
        in_logs_already = logs_of(equations)
        is_plain = ~np.isin(np.arange(len(start)), in_logs_already)
        atol = self.tolerance * np.where(is_plain, _SMALLEST_FOLLOWED * self.scale, 1)
        rates, t, x = _drift(equations, self.values), grid.t_start, start
        for step in integrate(
            rates, start, grid, self.method, self.tolerance, _BUDGET, in_logs_already,
            atol=atol, max_step=self.max_step,
        ):  # fmt: skip
            sinks = is_plain & (x > 0) & (step.x < np.minimum(x, _TROUGH * self.scale))
            if sinks.any():
                positive = positive_states(equations, x[:, None], self.values, t)
                logs = tuple(state for state in positive if state not in in_logs_already)
                if sinks[list(logs)].any():
                    knots = np.append(t, grid.knots[grid.knots > t])
                    later = Grid(knots, np.ones(len(knots) - 1, np.int64), grid.inset)
                    yield from self._in_logs(equations, logs, x, later)
                    return
                is_plain &= ~sinks
            t, x = step.t, step.x
            yield step

    def _in_logs(
        self, equations: Equations, logs: tuple[int, ...], start: Array, grid: Grid
    ) -> Iterator[StepEnd]:
        def interpolant(step: StepEnd) -> Callable[[Array], Array]:
            within = step.dense_output()
            return lambda times: from_logarithms(within(times), logs)

        for step in self.steps(in_logs(equations, logs), as_logarithms(start, logs), grid):
            usual = from_logarithms(step.x, logs)
            yield StepEnd(step.t, usual, functools.partial(interpolant, step))


def _interpolated(
    steps: Iterable[StepEnd], start: Array, grid: Grid
) -> tuple[Solution, list[Note]]:
    """The solution that some steps make up. If they end early, it is NaN then, with a doubt."""
    times, interpolants = [grid.t_start], []
    for step in steps:
        times.append(step.t)
        interpolants.append(step.dense_output())
    exists_until = times[-1] if times[-1] < grid.t_end else math.inf

    def states_at(t: Array) -> Array:
        states = np.where((t <= grid.t_start)[:, None], start, np.nan)
        exists = t <= exists_until
        if interpolants and exists.any():
            states[exists] = scipy.integrate.OdeSolution(times, interpolants)(t[exists]).T
        return states

    return states_at, [ode_blows_up(exists_until)] if exists_until < math.inf else []


def _by_euler_steps(rates: Rates, start: Array, grid: Grid) -> Solution:
    def step(x: Array, index: int) -> Array:
        pace = grid.pace(index)
        return x + pace.dt * rates(pace.time(index), x)

    times = grid.time(np.arange(grid.steps + 1))
    x = np.array(list(itertools.accumulate(range(grid.steps), step, initial=start)))
    return lambda t: np.column_stack([np.interp(t, times, state) for state in x.T])


def rough_solution(equations: Equations, start: Array, values: Array, t: Array) -> Array:
    """The solution of dx = drift dt from t[0], as (times, states), for estimates of size.

    It is always quick and finite: where the steps run out, the last state stands for the rest.
    """
    method: Method = "RK45" if equations.is_large else "LSODA"  # whose Jacobian is dense
    steps = integrate(
        _drift(equations, values),
        start,
        Grid.even(t[-1], 1, t[0]),
        method,
        _ROUGH_TOLERANCE,
        _ROUGH_BUDGET,
        max_step=(t[-1] - t[0]) / _FEWEST_STEPS,
    )
    too_large = _MOST_ROUGH_GROWTH * np.abs(start).max(initial=1.0)

    x = np.tile(start, (len(t), 1))
    known = 1  # times
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(OverBudgetError):
        for step in steps:
            if np.abs(step.x).max() >= too_large:
                break
            passed = int(t.searchsorted(step.t, "right"))
            if passed > known:
                x[known:passed] = step.dense_output()(t[known:passed]).T
                known = passed
    x[known:] = x[known - 1]
    return x


def _drift(equations: Equations, values: Array) -> Rates:
    evaluate = equations.evaluator(equations.at_positive_parts(equations.drift))
    return lambda t, x: evaluate(t, x, values)


def prepare(problem: Problem) -> Integrator:
    """The integrator of `scipy:dop853`. It solves once for each start, and reads off the steps."""
    if problem.per_path:
        return path_by_path(prepare, problem)
    grid = problem.grid

    @functools.lru_cache(maxsize=1)  # So a doubt is warned of once, and not by every batch.
    def solved(t_start: float, t_end: float, start: tuple[float, ...]) -> Solution:
        span = {"t_start": t_start, "run_length": grid.t_end - grid.t_start}
        return solution(
            problem.equations, np.array(start), problem.values, t_end, warn=True, **span
        )

    def read(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        span = grid.t_start, grid.t_end
        if isinstance(windows, list):  # Between events it is asked for a piece, known in advance.
            span = grid.time(windows[0].first), grid.time(windows[-1].first + windows[-1].steps)
        starts, start_of_path = np.unique(x, axis=1, return_inverse=True)
        solutions = [solved(*span, tuple(start)) for start in starts.T]
        for window in windows:
            times = grid.time(window.first + 1 + np.arange(window.steps))
            states = np.stack([states_at(times) for states_at in solutions], axis=-1)
            yield window.stretch(states[..., start_of_path.ravel()])

    return read
