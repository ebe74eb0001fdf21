"""Running solvers at ever finer steps, and gathering the evidence for their verdicts."""

import functools
from collections import defaultdict
from dataclasses import replace

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.experiments.validation.compare.delegation import Delegate
from epidrift.experiments.validation.compare.verdicts import (
    ROUNDING,
    Verdict,
    path_gaps,
    same_limit,
    same_scheme,
    unless_far,
)
from epidrift.experiments.validation.probe import find_faults
from epidrift.experiments.validation.refinement import StepRefinement, state_scales
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.structure import switched_states

_SECOND_LOOK = 4  # how much finer the steps are when a verdict is in doubt
_DISTURBANCE = 1e-13


class CrossCheck:
    """Judges solvers, and keeps what the report shows. No solution is computed twice."""

    def __init__(self, refinement: StepRefinement, delegate: Delegate) -> None:
        self.refinement, self._delegate = refinement, delegate
        self.seconds: dict[str, float] = defaultdict(float)
        self.curves: dict[str, tuple[Array, Array]] = {}
        """For each solver that ran at every level, its steps and its gaps as (levels, paths)."""
        self._first_level: dict[Solver, Array] = {}
        self._verdicts: dict[Solver, Verdict] = {}
        self._responses: dict[Solver, Array] = {}
        self._euler = registry.find("reference:euler", refinement.model.sde.equations)
        self._scales = state_scales(refinement.limit[0])

    def first_level(self, solver: Solver) -> Array:
        if solver not in self._first_level:
            self._first_level[solver] = self._solve(
                solver, self.refinement, self.refinement.levels[0]
            )
        return self._first_level[solver]

    def against_same_scheme(self, solver: Solver, standard: Solver) -> Verdict:
        """A solver that equals another to rounding shares that one's limit, and so its verdict."""
        theirs = self.first_level(standard)
        gaps = path_gaps(self.first_level(solver)[..., : theirs.shape[-1]], theirs, self._scales)
        response = self._response(standard) if (gaps > ROUNDING).any() else None
        verdict = same_scheme(gaps, response, standard.name)
        if verdict.word != "agrees":
            self._refine(solver, self.refinement)  # so that the report can show where it goes
            return verdict
        limit = self.against_limit(standard)
        reason = (
            verdict.reason if limit.word == "agrees" else f"{verdict.reason}, but {limit.reason}"
        )
        return replace(limit, gap=verdict.gap, reason=reason)

    def against_limit(self, solver: Solver) -> Verdict:
        if solver not in self._verdicts:
            verdict = self._refine(solver, self.refinement)
            if fault := find_faults(solver, self.refinement):
                verdict = replace(verdict, word="disagrees", reason=fault.reason)
            elif verdict.word != "agrees" and not self.refinement.exploded.any():
                # Coarse steps can hide an order. Nothing is accused until finer ones confirm it.
                verdict = self._refine(solver, self._finer)
                verdict = replace(
                    verdict, reason=f"from dt = {self._finer.dts[0]:.3g} down: {verdict.reason}"
                )
            self._verdicts[solver] = verdict
        return self._verdicts[solver]

    @functools.cached_property
    def _finer(self) -> StepRefinement:
        return replace(
            self.refinement, levels=[_SECOND_LOOK * steps for steps in self.refinement.levels]
        )

    def _refine(self, solver: Solver, refinement: StepRefinement) -> Verdict:
        equations, limit = (
            refinement.model.sde.equations,
            refinement.comparable(refinement.limit[0]),
        )

        def gaps_of(values: Array) -> Array:
            averaged = bool(switched_states(equations))
            return path_gaps(refinement.comparable(values), limit, self._scales, averaged)

        gaps = np.array([gaps_of(self._at(solver, refinement, n)) for n in refinement.levels])
        self.curves[solver.name] = refinement.dts, gaps
        paths = gaps.shape[1]
        if lost := int(refinement.exploded.sum()):
            return Verdict(
                "inconclusive", f"{lost} paths explode, so there is no solution to converge to"
            )
        stable = np.isfinite(gaps).all(axis=1)
        if not stable[1:].all():
            return self._overflowing(
                refinement, int(np.isinf(gaps[1:]).any(axis=0).sum()), paths, bool(stable[-1])
            )
        blur = gaps_of(refinement.rougher_limit)[:paths]
        noisy = equations.is_random
        order = min(solver.order_for(equations), 4.0)
        near = refinement.near_boundary[:paths]
        dts, gaps = refinement.dts[stable], gaps[stable]
        return unless_far(
            same_limit(dts, gaps, blur, order, near, noisy), dts, gaps, bool(near.any())
        )

    def _overflowing(
        self, refinement: StepRefinement, lost: int, paths: int, recovers: bool
    ) -> Verdict:
        found = f"{lost} of {paths} paths overflowed or became NaN"
        if recovers or refinement.solve(self._euler, refinement.levels[0])[1].lost.any():
            return Verdict("inconclusive", f"{found}; use a smaller dt")
        return Verdict("disagrees", f"{found}, where Euler–Maruyama loses none", np.inf)

    def _at(self, solver: Solver, refinement: StepRefinement, steps: int) -> Array:
        first = refinement is self.refinement and steps == refinement.levels[0]
        return self.first_level(solver) if first else self._solve(solver, refinement, steps)

    def _solve(self, solver: Solver, refinement: StepRefinement, steps: int) -> Array:
        values, seconds = self._delegate.solved(solver, refinement, steps)
        self.seconds[solver.name] += seconds
        return values

    def _response(self, standard: Solver) -> Array:
        """How far each path moves when its increments are disturbed by a little over rounding."""
        if standard not in self._responses:
            steps, original = self.refinement.levels[0], self.first_level(standard)
            noise, generator = self.refinement.noise(steps), np.random.default_rng(0)
            shake = _DISTURBANCE * generator.standard_normal(noise.W.shape)
            runs = [
                self.refinement.solve(
                    standard, steps, original.shape[-1], noise._replace(W=noise.W + sign * shake)
                )[0]
                for sign in (1, -1)
            ]
            self._responses[standard] = np.maximum(
                *(path_gaps(run, original, self._scales) for run in runs)
            )
        return self._responses[standard]
