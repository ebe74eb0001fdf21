"""Running solvers on a ladder of steps, and gathering the evidence for their verdicts."""

import functools
import time
from collections import defaultdict
from dataclasses import replace

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.experiments.validation.compare.verdicts import (
    ROUNDING,
    Verdict,
    path_gaps,
    same_limit,
    same_scheme,
)
from epidrift.experiments.validation.probe import find_faults
from epidrift.experiments.validation.refinement import Ladder, path_allowance, state_scales
from epidrift.models.formulas.layout import Array

_SECOND_LOOK = 4  # how much finer the steps are when a verdict is in doubt
_DISTURBANCE = 1e-13


class Trial:
    """Judges solvers, and keeps what the report shows. No solution is computed twice."""

    def __init__(self, ladder: Ladder) -> None:
        self.ladder = ladder
        self.seconds: dict[str, float] = defaultdict(float)
        self.curves: dict[str, tuple[Array, Array]] = {}
        """For each solver that climbed a ladder, its steps and its gaps as (levels, paths)."""
        self._first_level: dict[Solver, Array] = {}
        self._verdicts: dict[Solver, Verdict] = {}
        self._responses: dict[Solver, Array] = {}
        self._euler = registry.find("reference:euler", ladder.model._equations)
        self._scales = state_scales(ladder.limit[0])

    def first_level(self, solver: Solver) -> Array:
        if solver not in self._first_level:
            self._first_level[solver] = self._solve(solver, self.ladder, self.ladder.levels[0])
        return self._first_level[solver]

    def against_twin(self, solver: Solver, anchor: Solver) -> Verdict:
        """A solver that equals another to rounding shares that one's limit, and so its verdict."""
        theirs = self.first_level(anchor)
        gaps = path_gaps(self.first_level(solver)[..., : theirs.shape[-1]], theirs, self._scales)
        response = self._response(anchor) if (gaps > ROUNDING).any() else None
        verdict = same_scheme(gaps, response, anchor.name)
        if verdict.word != "agrees":
            self._climb(solver, self.ladder)  # so that the report can show where it goes
            return verdict
        limit = self.against_limit(anchor)
        reason = (
            verdict.reason if limit.word == "agrees" else f"{verdict.reason}, but {limit.reason}"
        )
        return replace(limit, gap=verdict.gap, reason=reason)

    def against_limit(self, solver: Solver) -> Verdict:
        if solver not in self._verdicts:
            verdict = self._climb(solver, self.ladder)
            if fault := find_faults(solver, self.ladder):
                verdict = replace(verdict, word="disagrees", reason=fault.reason)
            elif verdict.word != "agrees" and not self.ladder.exploded.any():
                # Coarse steps can hide an order. Nothing is accused until finer ones confirm it.
                verdict = self._climb(solver, self._finer)
                verdict = replace(
                    verdict, reason=f"from dt = {self._finer.dts[0]:.3g} down: {verdict.reason}"
                )
            self._verdicts[solver] = verdict
        return self._verdicts[solver]

    @functools.cached_property
    def _finer(self) -> Ladder:
        return replace(self.ladder, levels=[_SECOND_LOOK * steps for steps in self.ladder.levels])

    def _climb(self, solver: Solver, ladder: Ladder) -> Verdict:
        limit = ladder.limit[0]
        gaps = np.array(
            [path_gaps(self._at(solver, ladder, n), limit, self._scales) for n in ladder.levels]
        )
        self.curves[solver.name] = ladder.dts, gaps
        paths = gaps.shape[1]
        if lost := int(ladder.exploded.sum()):
            return Verdict(
                "inconclusive", f"{lost} paths explode, so there is no limit to approach"
            )
        stable = np.isfinite(gaps).all(axis=1)
        if not stable[1:].all():
            return self._overflowing(
                ladder, int(np.isinf(gaps[1:]).any(axis=0).sum()), paths, bool(stable[-1])
            )
        equations = ladder.model._equations
        blur = path_gaps(ladder.rougher_limit, limit, self._scales)[:paths]
        noisy = equations.noise_class != "none"
        order = min(solver.order_for(equations), 4.0)
        near = ladder.near_boundary[:paths]
        verdict = same_limit(ladder.dts[stable], gaps[stable], blur, order, near, noisy)
        return (
            self._beside_euler(verdict, paths)
            if verdict.word != "agrees" and ladder.erratic and ladder is not self.ladder
            else verdict
        )

    def _beside_euler(self, verdict: Verdict, paths: int) -> Verdict:
        """Where the error is erratic, slopes mislead. Euler's error, which falls, bounds it."""
        ladder = self._finer
        values = ladder.solve(self._euler, ladder.levels[-1], paths)[0]
        if verdict.gap <= 2 * path_gaps(values, ladder.limit[0], self._scales).mean():
            reason = "as near the limit as Euler; it shows no order, as a rate jumps inside a step"
            return replace(verdict, word="agrees", reason=reason)
        return verdict

    def _overflowing(self, ladder: Ladder, lost: int, paths: int, recovers: bool) -> Verdict:
        found = f"{lost} of {paths} paths overflowed or became NaN"
        if recovers or ladder.solve(self._euler, ladder.levels[0])[1].lost.any():
            return Verdict("inconclusive", f"{found}; use a smaller dt")
        return Verdict("disagrees", f"{found}, where Euler–Maruyama loses none", np.inf)

    def _at(self, solver: Solver, ladder: Ladder, steps: int) -> Array:
        first = ladder is self.ladder and steps == ladder.levels[0]
        return self.first_level(solver) if first else self._solve(solver, ladder, steps)

    def _solve(self, solver: Solver, ladder: Ladder, steps: int) -> Array:
        noise, began = ladder.noise(steps), time.perf_counter()
        values = ladder.solve(solver, steps, path_allowance(solver, len(ladder.paths)), noise)[0]
        self.seconds[solver.name] += time.perf_counter() - began
        return values

    def _response(self, anchor: Solver) -> Array:
        """How far each path moves when its increments are disturbed by a little over rounding."""
        if anchor not in self._responses:
            steps, original = self.ladder.levels[0], self.first_level(anchor)
            noise, generator = self.ladder.noise(steps), np.random.default_rng(0)
            shake = _DISTURBANCE * generator.standard_normal(noise.W.shape)
            runs = [
                self.ladder.solve(
                    anchor, steps, original.shape[-1], noise._replace(W=noise.W + sign * shake)
                )[0]
                for sign in (1, -1)
            ]
            self._responses[anchor] = np.maximum(
                *(path_gaps(run, original, self._scales) for run in runs)
            )
        return self._responses[anchor]
