"""Running the solvers of an SDE on coupled levels, and gathering evidence for their verdicts."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver, compiled_events
from epidrift.experiments.validation.compare.delegation import Delegate
from epidrift.experiments.validation.compare.verdicts import (
    ROUNDING,
    Verdict,
    path_gaps,
    same_limit,
    same_scheme,
    unless_far,
)
from epidrift.experiments.validation.levels import CoupledLevels, state_scales
from epidrift.experiments.validation.probe import find_fault
from epidrift.models.expressions.layout import Array
from epidrift.models.structure.smoothness import switched_states
from epidrift.spelling import argument

_SECOND_LOOK = 4
"""How much finer the steps are when a verdict is in doubt."""
_PERTURBATION = 1e-13
"""Of the increments, to learn how far rounding can move a path. It is a little over rounding."""
_SAME_ODE = 1e-7
"""The gap within which two adaptive solvers agree. Their local errors add up to less."""
_HIGHEST_ORDER = 4.0
"""No more is asked of an ODE solver, since the limit is itself made of Runge–Kutta steps."""


class Curves:
    """What a report shows of the solvers of the SDE.

    Attributes:
        gaps: For each solver that ran at every level, its steps and its gaps as (levels, paths).
        first_paths, first_limit: The first path by each solver and by the fine solution, at the
            times `t`, as (times, states).
        exploded, near_boundary: How many paths have no limit, and how many come near a boundary.
    """

    def __init__(
        self,
        levels: CoupledLevels,
        gaps: Mapping[str, tuple[Array, Array]],
        first_paths: Mapping[str, Array],
    ) -> None:
        """It does not hold on to the levels, whose noise is large."""
        self.t, self.dts, self.limit_name = levels.times, levels.dts, levels.limit_name
        self.gaps = gaps
        self.first_paths, self.first_limit = first_paths, levels.limit.values[:, :, 0].copy()
        self.exploded = int(levels.exploded.sum())
        self.near_boundary = int(levels.near_boundary.sum())


class CrossCheck:
    """Judges the solvers of an SDE, each `against_same_scheme` or else `against_limit`.

    It keeps their times and what the report shows, and computes no solution twice.
    """

    def __init__(self, levels: CoupledLevels, delegate: Delegate) -> None:
        self.levels, self._equations, self._delegate = levels, levels.equations, delegate
        self.seconds: dict[str, float] = defaultdict(float)
        self._euler = registry.find("reference:euler", self._equations)
        self._scales = state_scales(levels.limit.values)
        self._gaps: dict[str, tuple[Array, Array]] = {}
        self._coarsest: dict[tuple[Solver, int], Array] = {}
        self._verdicts: dict[Solver, Verdict] = {}
        self._sensitivities: dict[Solver, Array] = {}

    def against_same_scheme(self, solver: Solver, standard: Solver) -> Verdict:
        """The verdict on a solver that should give the very numbers of `standard`.

        If it does, it shares that one's limit, and so its verdict.
        """
        verdict = self._same_numbers(solver, standard)
        if verdict.word == "agrees":
            limit = self.against_limit(standard)
            but = "" if limit.word == "agrees" else f", but {limit.reason}"
            return replace(limit, gap=verdict.gap, reason=verdict.reason + but)
        if solver.adaptive:  # A model may amplify the tolerances of both.
            limit = self.against_limit(solver)
            reason = f"differs from {standard.name}, and beside the fine solution, {limit.reason}"
            return replace(limit, gap=verdict.gap, reason=reason)
        self._convergence(solver, self.levels)  # so that the report can show where it goes
        return verdict

    def against_limit(self, solver: Solver) -> Verdict:
        """The verdict on whether a solver converges to the limit, at its order."""
        if solver in self._verdicts:
            return self._verdicts[solver]
        verdict = self._convergence(solver, self.levels)
        if fault := find_fault(solver, self.levels):
            verdict = replace(verdict, word="disagrees", reason=fault.reason)
        elif verdict.word != "agrees" and not self.levels.exploded.any():
            # Coarse steps can hide an order. Nothing is accused until finer ones confirm it.
            verdict = self._convergence(solver, self._finer_levels)
            reason = f"from dt = {self._finer_levels.dts[0]:.3g} down: {verdict.reason}"
            verdict = replace(verdict, reason=reason)
        shares_loop = self._equations.events and solver.events is compiled_events
        if verdict.word == "agrees" and shares_loop and self._events_differ:
            reason = f"its events are not those of {self._euler.name}, on the same noise"
            verdict = replace(verdict, word="disagrees", reason=reason)
        self._verdicts[solver] = verdict
        return verdict

    def curves(self, solvers: Iterable[Solver]) -> Curves:
        """What the report draws, once these solvers have been judged."""
        first_paths = {solver.name: self._at_coarsest(solver)[:, :, 0] for solver in solvers}
        return Curves(self.levels, self._gaps, first_paths)

    def _same_numbers(self, solver: Solver, standard: Solver) -> Verdict:
        """Whether two programs agree path by path, at the coarsest level."""
        theirs = self._at_coarsest(standard)
        gaps = path_gaps(self._at_coarsest(solver)[..., : theirs.shape[-1]], theirs, self._scales)
        if solver.adaptive and gaps.max() <= _SAME_ODE:
            return Verdict("agrees", "the same solution of the ODE", float(gaps.max()))
        sensitivity = self._sensitivity(standard) if (gaps > ROUNDING).any() else None
        return same_scheme(gaps, sensitivity, standard.name)

    def _sensitivity(self, solver: Solver) -> Array:
        """How far each path moves when its increments change by a little over rounding."""
        if solver not in self._sensitivities:
            steps, original = self.levels.steps[0], self._at_coarsest(solver)
            noise = self.levels.noise(steps)
            change = _PERTURBATION * np.random.default_rng(0).standard_normal(noise.W.shape)
            moves = []
            for W in noise.W + change, noise.W - change:
                moved = self.levels.solve(solver, steps, original.shape[-1], noise._replace(W=W))
                moves.append(path_gaps(moved.values, original, self._scales))
            self._sensitivities[solver] = np.maximum(*moves)
        return self._sensitivities[solver]

    @functools.cached_property
    def _events_differ(self) -> bool:
        """Whether the compiled loop of events differs from the reference's.

        The limit shares the compiled loop, so a gap from the limit could never show a fault in it.
        """
        compiled = registry.find("compiled:euler", self._equations)
        return self._same_numbers(compiled, self._euler).word == "disagrees"

    @functools.cached_property
    def _finer_levels(self) -> CoupledLevels:
        """For a second look. Noise is drawn by the finest step, so their paths are new."""
        return replace(self.levels, steps=[_SECOND_LOOK * steps for steps in self.levels.steps])

    def _convergence(self, solver: Solver, levels: CoupledLevels) -> Verdict:
        """Run a solver at every level, and judge how its gaps from the limit fall."""
        limit = levels.comparable(levels.limit.values)
        averaged = bool(switched_states(self._equations))

        def gaps_of(values: Array) -> Array:
            return path_gaps(levels.comparable(values), limit, self._scales, averaged)

        gaps = np.array([gaps_of(self._solve(solver, levels, steps)) for steps in levels.steps])
        self._gaps[solver.name] = levels.dts, gaps
        if exploded := int(levels.exploded.sum()):
            reason = f"{exploded} paths explode, so there is no solution to converge to"
            return Verdict("inconclusive", reason)
        stable = np.isfinite(gaps).all(axis=1)
        if not stable[1:].all():  # The coarsest level may overflow. Three are left.
            return self._overflowing(levels, gaps)

        paths = gaps.shape[1]
        limit_error, near = gaps_of(levels.coarser_limit)[:paths], levels.near_boundary[:paths]
        order = min(solver.order_for(self._equations), _HIGHEST_ORDER)
        dts, gaps = levels.dts[stable], gaps[stable]
        verdict = same_limit(dts, gaps, limit_error, order, near, self._equations.is_random)
        return unless_far(verdict, dts, gaps, bool(near.any()))

    def _overflowing(self, levels: CoupledLevels, gaps: Array) -> Verdict:
        """Paths overflowed. That is a fault if it lasts at the finest step, and Euler does not."""
        lost = int(np.isinf(gaps[1:]).any(axis=0).sum())
        found = f"{lost} of {gaps.shape[1]} paths overflowed or became NaN"
        recovers = np.isfinite(gaps[-1]).all()
        if recovers or levels.solve(self._euler, levels.steps[0]).excursions.lost.any():
            return Verdict("inconclusive", f"{found}; use a smaller {argument('dt')}")
        return Verdict("disagrees", f"{found}, where Euler–Maruyama loses none", np.inf)

    def _at_coarsest(self, solver: Solver) -> Array:
        return self._solve(solver, self.levels, self.levels.steps[0])

    def _solve(self, solver: Solver, levels: CoupledLevels, steps: int) -> Array:
        """A solution, timed. The coarsest is kept, since programs for one scheme meet there."""
        if (solver, steps) in self._coarsest:
            return self._coarsest[solver, steps]
        values, seconds = self._delegate.solved(solver, levels, steps)
        self.seconds[solver.name] += seconds
        if steps == self.levels.steps[0]:
            self._coarsest[solver, steps] = values
        return values
