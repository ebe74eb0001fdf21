"""Running solvers at ever finer steps, and gathering the evidence for their verdicts."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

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
from epidrift.experiments.validation.levels import StepRefinement, state_scales
from epidrift.experiments.validation.probe import find_faults
from epidrift.models.expressions.layout import Array
from epidrift.models.structure.properties import switched_states

_SECOND_LOOK = 4  # how much finer the steps are when a verdict is in doubt
_DISTURBANCE = 1e-13
_SAME_ODE = 1e-7
"""The relative gap within which two adaptive solvers agree. Their local errors add up to less."""


class Shown(NamedTuple):
    """What a report shows of the solvers of the SDE.

    Attributes:
        curves: For each solver that ran at every level, its steps and its gaps as (levels, paths).
        first_paths, first_limit: The first path by each solver and by the fine solution, at the
            times `t`, as (times, states).
        exploded, near_boundary: How many paths do.
    """

    t: Array
    dts: Array
    limit_name: str
    curves: Mapping[str, tuple[Array, Array]]
    first_paths: Mapping[str, Array]
    first_limit: Array
    exploded: int
    near_boundary: int


class CrossCheck:
    """Judges solvers, and keeps what the report shows. No solution is computed twice."""

    def __init__(self, refinement: StepRefinement, delegate: Delegate) -> None:
        self.refinement, self._delegate = refinement, delegate
        self.seconds: dict[str, float] = defaultdict(float)
        self.curves: dict[str, tuple[Array, Array]] = {}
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

    def shown(self, solvers: Iterable[Solver]) -> Shown:
        refinement = self.refinement
        return Shown(
            refinement.times,
            refinement.dts,
            refinement.limit_name,
            self.curves,
            {solver.name: self.first_level(solver)[:, :, 0] for solver in solvers},
            refinement.limit[0][:, :, 0].copy(),
            int(refinement.exploded.sum()),
            int(refinement.near_boundary.sum()),
        )

    def _twins(self, solver: Solver, standard: Solver) -> Verdict:
        theirs = self.first_level(standard)
        gaps = path_gaps(self.first_level(solver)[..., : theirs.shape[-1]], theirs, self._scales)
        if solver.adaptive and gaps.max() <= _SAME_ODE:
            return Verdict("agrees", "the same solution of the ODE", float(gaps.max()))
        response = self._response(standard) if (gaps > ROUNDING).any() else None
        return same_scheme(gaps, response, standard.name)

    @functools.cached_property
    def _compiled_events(self) -> Verdict:
        """The fine solution shares their loop, so it cannot tell. The reference has its own."""
        equations = self.refinement.model.sde.equations
        return self._twins(registry.find("compiled:euler", equations), self._euler)

    def against_same_scheme(self, solver: Solver, standard: Solver) -> Verdict:
        """A solver that equals another to rounding shares that one's limit, and so its verdict."""
        verdict = self._twins(solver, standard)
        if verdict.word != "agrees" and solver.adaptive:  # A model may amplify their tolerances.
            limit = self.against_limit(solver)
            reason = f"differs from {standard.name}, and beside the fine solution, {limit.reason}"
            return replace(limit, gap=verdict.gap, reason=reason)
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
            shares = self.refinement.model.sde.equations.events and solver.events is compiled_events
            if shares and verdict.word == "agrees" and self._compiled_events.word == "disagrees":
                reason = f"its events are not those of {self._euler.name}, on the same noise"
                verdict = replace(verdict, word="disagrees", reason=reason)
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
