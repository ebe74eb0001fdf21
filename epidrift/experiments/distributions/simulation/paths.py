"""Running the paths that stand in for an equation, and shortening their step as is needed."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Excursions
from epidrift.errors import EpidriftError
from epidrift.experiments.accuracy.refinement import Halving, refine
from epidrift.experiments.diagnostics import DiagnosticCounts
from epidrift.experiments.distributions.laws import Answer, Law, Value
from epidrift.experiments.distributions.quantities import Quantity
from epidrift.experiments.dynamics.timescale import fastest_rate
from epidrift.experiments.ensembles.running.review import review
from epidrift.experiments.ensembles.running.setup import Setup, set_up
from epidrift.experiments.ensembles.running.streaming import Reduction
from epidrift.experiments.ensembles.statistics.path_answers import Asked, Barrier
from epidrift.experiments.individuals import expected_jumps, refusal_for
from epidrift.experiments.kolmogorov import ks_bound, ks_distance
from epidrift.experiments.settings import DEFAULT_ERROR, path_count, require_memory
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.notes import Note, Wording, note
from epidrift.spelling import argument

PATHS, _FEWEST_PATHS, _USUAL_STEPS = 10_000, 1000, 10**8
"""By default a run has the first, or as few as the second, to keep it to the third: steps of one
state on one path. Those take a second or two."""
_MOST_JUMPS, _MOST_STEPS = 2 * 10**8, 2 * 10**9  # in one run, which then takes some 20 s
_FINER = LONGER = 4
"""The factors from one step to the next, and from one horizon to the next."""
_MOST_HORIZONS, _LONGEST_HORIZON = 7, 5000  # The second is in the model's fastest time scales.
_UNLIKELY = 0.0027  # the chance of three standard errors
_SAME_VALUE = 1e-6  # relative: a state without noise of its own agrees only in the limit


@note
def simulated(paths: int, solver: str, dt: float, seed: int) -> Wording:
    return f"{paths:,} paths from seed {seed} were run by {solver}, with dt = {dt:.4g}."


@note
def step_still_matters(dt: float) -> Wording:
    return (
        f"The answer still changes with the step at dt = {dt:.4g}, by as much as its error shows.",
        f"Fewer {argument('paths')} leave time for shorter steps.",
    )


class Sample(NamedTuple):
    """What is kept of some paths.

    Attributes:
        x: The states at the saved times, as (times, states, paths). A path that overflowed is NaN.
        passages: When each path first reached the level that was watched, or NaN if it has not.
        setup: The solver and the step that were taken.
    """

    model: Model
    x: Array
    passages: Array
    setup: Setup
    dt: float
    notes: Sequence[Note]
    doubts: Sequence[Note]

    @property
    def times(self) -> Array:
        return np.array(self.setup.stepping.save_at)

    @property
    def is_finite(self) -> Array:
        return np.asarray(np.isfinite(self.x).all(axis=(0, 1)))

    def law(self, rows: Array) -> Law:
        """The paths that have not reached the level by some saved times, each at one of those."""
        paths = np.flatnonzero(self.is_finite & ~(self.passages <= self.times[rows[-1]]))
        own = rows[paths % len(rows)]
        return Law(self.times[own], self.x[own, :, paths].T, np.ones(len(paths)) / len(paths))

    def sampling_error(self, paths: int) -> float:
        """A 99.7% bound on the error of all probabilities from so many of the paths."""
        return ks_bound(_UNLIKELY, paths) if self.model.sde.is_random else 0.0


@dataclass(frozen=True)
class Sampler:
    """Runs of so many paths from one seed. A path is of no more use once it has reached `until`.

    Without a `solver`, a model of transitions moves whole individuals: by exact jumps, or by
    multinomial steps if those would be too many.
    """

    paths: int | None
    seed: int
    solver: str | Solver | None = None
    until: tuple[Quantity, Barrier] | None = None

    def run(self, model: Model, times: Array) -> Sample:
        """Paths up to the last of some times, with a step that is chosen and checked."""
        return next(self.run_together([model], times))

    def run_together(self, models: Sequence[Model], times: Array) -> Iterator[Sample]:
        """The same for several models, which all take one step, and so have one bias."""
        with warnings.catch_warnings(action="ignore"):  # The review gives what matters again.
            setup = set_up(
                models,
                t_end=times[-1],
                dt=None,
                paths=path_count(models[0], self.paths, PATHS),
                seed=self.seed,
                solver=self.solver or self._default_solver(models[0], times[-1]),
                error=DEFAULT_ERROR,
                save_at=times.tolist(),
            ).checked()
        if not self.paths:
            steps = setup.stepping.schedule(models[0]).grid.steps * len(models[0].states)
            setup = replace(
                setup, paths=min(max(_USUAL_STEPS // steps, _FEWEST_PATHS), setup.paths)
            )
        return (self._sample(setup, model) for model in setup.models)

    def refined(
        self,
        sample: Sample,
        read: Callable[[Sample], Value],
        judge: Callable[[Value, Value], Halving[None]],
    ) -> tuple[Sample, Value, Value]:
        """A run at a quarter of the step, and so on while that changes what is `read` from it.

        It gives the last run, its answer and the one before. `judge` compares those two.
        """

        @functools.cache
        def run(level: int) -> tuple[Sample, Value]:
            stepping = replace(sample.setup.stepping, dt=sample.dt / _FINER**level)
            finer = (
                self._sample(sample.setup.with_stepping(stepping), sample.model)
                if level
                else sample
            )
            return finer, read(finer)

        def quartering(level: int) -> Halving[int]:
            found = judge(run(level)[1], run(level - 1)[1])
            return Halving(level, found.change, found.tolerance, found.se)

        steps = sample.x[0].size * sample.setup.stepping.span / sample.dt
        most = max(math.floor(math.log(_MOST_STEPS / steps, _FINER)), 1)
        last = refine(map(quartering, range(1, most + 1)))
        (finer, value), (_, rougher) = run(last.answer), run(last.answer - 1)
        unsettled = [] if last.settled else [step_still_matters(finer.dt)]
        return finer._replace(doubts=[*finer.doubts, *unsettled]), value, rougher

    def _default_solver(self, model: Model, t_end: float) -> str:
        equations = model.sde.equations
        names = ["jumps:exact", "jumps:multinomial"] if equations.transitions else []
        able = [name for name in names if not refusal_for(registry.find(name, equations), model)]
        if len(able) > 1 and expected_jumps(model, t_end) * (self.paths or PATHS) > _MOST_JUMPS:
            return able[-1]
        return able[0] if able else "auto"

    def _sample(self, setup: Setup, model: Model) -> Sample:
        plan, width = setup.stepping.schedule(model), len(model.states) + len(model.outputs)
        floats = 2 * len(plan.saved) * width * setup.paths
        require_memory(floats, f"Keeping {argument('paths', setup.paths, ',')}", "Use fewer.")
        segment, asked = setup.segment(model), Asked(((0,),))
        if self.until:
            asked = Asked.one(tuple(self.until[0].places), self.until[1])
        segment.prepare(asked)
        parts = map_in_order(
            Reduction(segment, asked).columns, segment.run.shares(setup.paths), None
        )
        columns, excursions = zip(*parts, strict=True)
        rows = np.hstack(columns)
        x = rows[: len(plan.saved) * width].reshape(len(plan.saved), width, -1)
        passages = rows[-1] if self.until else np.full(setup.paths, np.nan)

        tally = DiagnosticCounts(model)
        tally.add(Excursions.joined(excursions))
        with warnings.catch_warnings(record=True, action="always") as caught:
            said = review([model], setup.check, tally).notes
        doubts = [each for found in caught or () for each in getattr(found.message, "_notes", ())]
        notes = [simulated(setup.paths, setup.solver.name, plan.dt, self.seed)]
        notes += [each for each in said if each not in doubts]
        return Sample(model, x[:, : len(model.states)], passages, setup, plan.dt, notes, doubts)


def horizons(model: Model, least: float) -> Iterator[float]:
    """Ever longer spans of time, for as long as they can be afforded."""
    rate = fastest_rate(model, model.t_end)
    first = max(least, 1 / rate if rate else model.t_end - model.t_start)
    spans = (first * LONGER**count for count in range(_MOST_HORIZONS))
    return (span for span in spans if span == first or span * rate <= _LONGEST_HORIZON)


def law_in(sample: Sample, sampler: Sampler, followed: list[int], times: int = 1) -> Answer[Law]:
    """The law over the last few of a sample's `times`, at a step that is short enough for it."""

    def read(sample: Sample) -> Law:
        if not len((law := sample.law(np.arange(-times, 0))).weights):
            raise EpidriftError(" ".join(["No path is left.", *map(str, sample.doubts)]))
        return law

    def judge(law: Law, rougher: Law) -> Halving[None]:
        chance = ks_bound(_UNLIKELY / len(followed), len(law.weights), len(rougher.weights))
        return Halving(None, distances(law, rougher, followed).max(), DEFAULT_ERROR + chance)

    law, rougher, change = read(sample), None, 0.0
    if not sample.setup.solver.adaptive:
        sample, law, rougher = sampler.refined(sample, read, judge)
        change = judge(law, rougher).change if sample.model.sde.is_random else 0.0
    error = sample.sampling_error(len(law.weights)) + change + 1 - sample.is_finite.mean()
    return Answer(law, error, rougher, notes=sample.notes, doubts=sample.doubts)


def distances(first: Law, second: Law, states: list[int]) -> Array:
    """The Kolmogorov–Smirnov distance between two samples, in each of some states."""
    pairs = zip(np.sort(first.x[states]), np.sort(second.x[states]), strict=True)
    return np.array([ks_distance(a, b, _SAME_VALUE * abs(np.median(a))) for a, b in pairs])
