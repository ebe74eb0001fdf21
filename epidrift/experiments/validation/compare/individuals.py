"""The solvers of whole individuals against their references in NumPy.

Multinomial steps share their variates with theirs, and are compared path by path. Exact jumps
share none, and are compared in distribution.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epidrift.adapters.reference.individuals import MULTINOMIAL, direct_method
from epidrift.adapters.solver import Solver
from epidrift.engine.grid import Grid
from epidrift.engine.problem import EventError
from epidrift.engine.run import Run, noise_for
from epidrift.experiments.accuracy.stepping import Stepping
from epidrift.experiments.kolmogorov import ks_bound, ks_distance
from epidrift.experiments.validation.compare.verdicts import Evidence, Verdict, path_gaps
from epidrift.experiments.validation.levels import state_scales, timed
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.walk import symbols_in
from epidrift.models.model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIE = 1e-7
"""The gap that is let pass. Among over ten million, rounding may decide one individual."""
_FALSE_ALARM = 1e-4
"""The chance that exact jumps are accused though they are right, over all states and times."""
_SAME_VALUE = 1e-6
"""The values of a state that is no count are equal within this share of its size."""
_TIMES = 8
"""At how many times exact jumps are tested."""
_MARKS = 0.99618 * np.append(2.0 ** np.arange(-40, -5), np.arange(1, 33) / 32)
"""The shares of the run at which they may be tested. The odd factor keeps them off round times, at
which events are due. The first are for populations so large that the reference cannot go far."""
_SUBSTEPS = 8
"""The pieces into which the reference cuts each step, where a rate changes with time."""
_OVERHEAD = 15_000
"""What a round of the direct method costs in calls of NumPy, in operations on single entries."""


class Effort(NamedTuple):
    """The paths of the direct method, and its budget: rounds × (paths × width + `_OVERHEAD`).

    The width is the number of states, transitions and events. 10⁸ takes about a second.
    """

    paths: int
    work: float


QUICK, THOROUGH = Effort(1000, 1e8), Effort(4000, 1e9)


@dataclass(frozen=True)
class IndividualsCheck:
    """Judges the solvers of whole individuals on one model. `dt` and `paths` are multinomial's."""

    model: Model
    t_end: float
    dt: float
    paths: int
    seed: int
    effort: Effort

    def judge(self, solver: Solver) -> Evidence:
        """A solver's verdict. One that stops with an error, as at a negative rate, is skipped."""
        try:
            return self._in_distribution(solver) if solver.adaptive else self._path_by_path(solver)
        except EventError as error:
            return Evidence(Verdict("skipped", f"the model stops it. {error}".rstrip(".")))

    def _solve(self, solver: Solver, grid: Grid, saved: Array, paths: int) -> tuple[Array, float]:
        """A solution of (times, states, paths), and the seconds that it took."""
        run = Run.of(self.model.sde, solver, grid, noise_for(self.model, self.seed, False), saved)
        return timed(run, range(paths))

    def _path_by_path(self, solver: Solver) -> Evidence:
        """Multinomial steps against NumPy's, which draw the same variates."""
        model, name = self.model, MULTINOMIAL.name
        plan = Stepping(solver, self.t_end, self.dt, t_start=model.t_start).schedule(model)
        ours, seconds = self._solve(solver, plan.grid, plan.saved, self.paths)
        try:
            theirs, _ = self._solve(MULTINOMIAL, plan.grid, plan.saved, self.paths)
        except EventError as error:
            return Evidence(Verdict("disagrees", f"it ran on where {name} stop. {error}"), name)
        gaps = path_gaps(ours, theirs, state_scales(theirs))
        if np.isnan(gaps).all():
            verdict = Verdict("inconclusive", f"every path overflowed, as with {name}")
        elif parted := int((gaps > _TIE).sum()):
            verdict = Verdict("disagrees", f"differs from {name} on {parted} of {len(gaps)} paths")
        else:
            reason = f"the same counts on all {len(gaps)} paths, at dt = {self.dt:.3g}"
            verdict = Verdict("agrees", reason)

        path = int(np.nan_to_num(gaps).argmax())
        # The state that differs most, and among equals the one that rises and falls most.
        variation = np.abs(np.diff(theirs[..., path], axis=0)).sum(axis=0)
        difference = np.abs(ours - theirs)[..., path].max(axis=0)
        state = np.lexsort([variation, difference])[-1]
        lines = {solver.name: ours[:, state, path], name: theirs[:, state, path]}
        plot = functools.partial(_paths, model, model.states[state], plan.times, lines)
        return Evidence(replace(verdict, gap=float(np.fmax.reduce(gaps))), name, seconds, plot)

    def _in_distribution(self, solver: Solver) -> Evidence:
        """Exact jumps against the direct method, by two-sample Kolmogorov–Smirnov tests.

        Each state and their sum is tested at a few times, with Bonferroni's correction.
        """
        model, equations, paths = self.model, self.model.sde.equations, self.effort.paths
        width = len(model.states) + len(equations.transitions) + len(equations.events)
        reference = direct_method(int(self.effort.work / (paths * width + _OVERHEAD)))
        grid, marks = self._marked_grid()
        theirs, _ = self._solve(replace(reference, batch=paths), grid, marks, paths)
        if not (reached := int(np.isfinite(theirs).all(axis=(1, 2)).sum())):
            return Evidence(Verdict("skipped", "its reference cannot follow so many jumps"))
        # Evenly over the time that was reached, and its end above all.
        wanted = np.linspace(model.t_start, grid.time(marks[reached - 1]), _TIMES + 1)[1:]
        chosen = np.unique(np.abs(grid.time(marks[:reached]) - wanted[:, None]).argmin(axis=1))
        ours, seconds = self._solve(solver, grid, marks[chosen], 2 * paths)

        ours, theirs = np.sort(_with_total(ours)), np.sort(_with_total(theirs[chosen]))
        is_count = (theirs % 1 == 0).all(axis=2)
        ties = np.where(is_count, 0, _SAME_VALUE * np.abs(theirs).max(axis=2))
        distances = np.vectorize(ks_distance, signature="(n),(m),()->()")(ours, theirs, ties)
        bound = ks_bound(_FALSE_ALARM / distances.size, paths, 2 * paths)

        worst = row, column = np.unravel_index(distances.argmax(), distances.shape)
        times, label = grid.time(marks[chosen]), [*model.states, "the sum of the states"][column]
        place = f"{label} at t = {times[row]:.4g}"
        reason = (
            f"cumulative probabilities differ by up to {distances[worst]:.2g}, for {place}, where "
            f"chance allows {bound:.2g}"
        )
        if reached < len(marks):
            reason += f"; checked up to t = {times[-1]:.4g} only, as the reference is slow"
        samples = {solver.name: ours[worst], reference.name: theirs[worst]}
        return Evidence(
            Verdict("agrees" if distances[worst] <= bound else "disagrees", reason),
            reference.name,
            seconds,
            functools.partial(_distributions, model, label, place, samples),
        )

    def _marked_grid(self) -> tuple[Grid, Array]:
        """The steps of the direct method, and the numbers of those that end at `_MARKS`."""
        model, equations = self.model, self.model.sde.equations
        span = self.t_end - model.t_start
        rates = [jump.rate for jump in equations.transitions]
        rates += [rule.trigger for rule in equations.events if rule.kind != "at"]
        reads_time = TIME in symbols_in(rates)
        times = model.t_start + span * _MARKS
        grid = Grid.even(self.t_end, math.ceil(span / self.dt) if reads_time else 1, model.t_start)
        grid = grid.through(np.append(times, model.sde.timing(self.t_end).jumps))
        grid = grid.split(_SUBSTEPS if reads_time else 1)
        return grid, np.setdiff1d(grid.position(times), [0])


def _with_total(values: Array) -> Array:
    """The states and their sum, in which one who is lost or made shows long before in a state."""
    return np.concatenate([values, values.sum(axis=1, keepdims=True)], axis=1)


def _paths(model: Model, state: str, t: Array, lines: dict[str, Array], ax: Any) -> "Axes":
    """One state on one path, by a solver and by its reference."""
    from epidrift.reports.figures import canvas, errors

    labels = canvas.quantity("time", model.time_unit), canvas.quantity(state, model.state_unit)
    curves = {name: (t, values) for name, values in lines.items()}
    return errors.beside_reference(ax, curves, canvas.state_colour(state, model.states), labels)


def _distributions(
    model: Model, state: str, place: str, samples: dict[str, Array], ax: Any
) -> "Axes":
    """The distribution functions of sorted samples, from a solver and from its reference."""
    from epidrift.reports.figures import canvas, errors

    labels = canvas.quantity(place, model.state_unit), "cumulative probability"
    curves = {
        name: (np.append(each[0], each), np.linspace(0, 1, len(each) + 1))
        for name, each in samples.items()
    }
    return errors.beside_reference(ax, curves, canvas.state_colour(state, model.states), labels)
