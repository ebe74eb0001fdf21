"""How far each approximation lies from the jump process, and what each method costs.

A distance is Kolmogorov and Smirnov's: the largest error in P(state ≤ n), at one time.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from epidrift.experiments.distributions import master
from epidrift.experiments.distributions.laws import UnfitError
from epidrift.experiments.distributions.quantities import Quantity
from epidrift.experiments.distributions.questions import AtTime
from epidrift.experiments.ensembles.results.ensemble import Ensemble
from epidrift.experiments.kolmogorov import ks_bound, ks_distance
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.notes import Note, Wording, note, worded

EXACT, MULTINOMIAL, DIFFUSION = "jumps:exact", "jumps:multinomial", "diffusion"
FINER = 8
"""How much shorter the multinomial steps are that stand in for exact jumps."""
_FALSE_ALARM = 0.05
"""The chance that any of the distances is off by more than the margin."""
_MOST_HALVINGS = 12
_MOST_STATES = 200_000  # of the master equation, over all times. They take a few seconds.
_STEP_COSTS, _OTHER_STEP_COST = {"compiled:euler": 1, MULTINOMIAL: 6}, 3
"""For one source in one step, against Euler's scheme. Costs are counted and not timed, so that the
advice is the same on any machine."""


@note
def distance_extrapolated(dt: float, distance: float) -> Wording:
    return (
        f"At dt = {dt:.6g} the distance is {distance:.3f}, and the figure for a shorter step is "
        "extrapolated from that."
    )


class Method(NamedTuple):
    """One row of the table of methods. The `cost` is in steps of one source by Euler's scheme."""

    solver: str
    verdict: str
    cost: float = math.nan
    dt: float = math.nan
    distance: float = math.nan
    notes: tuple[Note, ...] = ()


def _sorted_counts(run: Ensemble) -> Array:
    """A run's values, rounded and sorted over the paths, as (times × states, paths)."""
    return np.sort(np.rint(run.values).reshape(len(run.values), -1).T)


@dataclass(frozen=True, eq=False)
class JumpLaw:
    """The distribution of the jump process, against which approximations are judged.

    Attributes:
        run: Paths of it.
        counts: Its quantiles, as (times × states, paths).
        margin: A bound on the sampling error of all distances together.
        tolerance: The distance that the user accepts.
        is_solved: Whether the quantiles are those of the master equation.
    """

    run: Ensemble
    counts: Array
    margin: float
    tolerance: float
    is_solved: bool = False

    @classmethod
    def of(cls, run: Ensemble, tolerance: float, coarser: Ensemble | None = None) -> "JumpLaw":
        """The law in a run. With a `coarser` one, its quantiles are extrapolated to dt = 0."""
        counts = _sorted_counts(run)
        rows, paths = counts.shape
        margin = ks_bound(_FALSE_ALARM / rows, paths, paths)
        if coarser is not None:  # Richardson's extrapolation, for an error of first order
            shifts = np.nan_to_num(counts - _sorted_counts(coarser)) / (FINER - 1)
            counts, margin = np.sort(np.rint(counts + shifts)), margin * FINER / (FINER - 1)
        return cls(run, counts, margin, tolerance)

    def solved(self, model: Model) -> "JumpLaw":
        """The law from the master equation instead, if that is quick to solve."""
        (rows, paths), times = self.counts.shape, self.run.t.tolist()
        states = [Quantity(model, name) for name in model.states]
        questions = (AtTime(model, list(range(len(states))), t) for t in times)
        try:
            answers = [master.solve(each, _MOST_STATES // len(times)) for each in questions]
        except UnfitError:
            return self
        levels = (np.arange(paths) + 1 / 2) / paths
        counts = [each.value.marginal(x).quantile(levels) for each in answers for x in states]
        error = max(each.error for each in answers) + levels[0]
        margin = ks_bound(_FALSE_ALARM / rows, paths) + error
        return replace(self, counts=np.rint(counts), margin=margin, is_solved=True)

    def distances(self, run: Ensemble) -> list[float]:
        """A run's distance at each time and in each state."""
        return list(map(ks_distance, self.counts, _sorted_counts(run)))

    def verdict(self, run: Ensemble) -> str:
        return self._verdict_on(max(self.distances(run)))

    def method(self, run: Ensemble, work: float, may_shorten: bool = False) -> Method:
        """A run's row among the methods. `work` is the sources times the length of the run.

        With `may_shorten`, a run that does not hold gets the step at which it should.
        """
        dt, distance = run.settings["dt"], max(self.distances(run))
        cost = _STEP_COSTS.get(run.solver, _OTHER_STEP_COST) * work / dt
        if may_shorten and distance > 2 * self.margin and self._verdict_on(distance) != "holds":
            shifts = np.nan_to_num(_sorted_counts(run) - self.counts)
            for shorter in (2**halvings for halvings in range(1, _MOST_HALVINGS + 1)):
                # The step moves the chances among few individuals, and the quantiles among many.
                nearer = np.sort(np.rint(self.counts + shifts / shorter))
                expected = max(distance / shorter, *map(ks_distance, self.counts, nearer))
                if expected + self.margin <= self.tolerance:
                    notes = (distance_extrapolated(dt, distance),)
                    return Method(
                        run.solver, "should hold", cost * shorter, dt / shorter, expected, notes
                    )
        return Method(run.solver, self._verdict_on(distance), cost, dt, distance)

    def table(self, runs: Mapping[str, Ensemble]) -> pd.DataFrame:
        """Each process's moments and distances, with a row for each time and state."""
        table = _moments(self.run, "jump_", ["t", "date", "state"])
        table = table.join(_moments(runs[DIFFUSION], "diffusion_"))
        table = table.assign(distance=self.distances(runs[DIFFUSION]), margin=self.margin)
        if (run := runs.get(MULTINOMIAL)) is not None:
            table = table.join(_moments(run, "multinomial_"))
            table["multinomial_distance"] = self.distances(run)
        return table

    def _verdict_on(self, distance: float) -> str:
        if abs(distance - self.tolerance) < self.margin:
            return "inconclusive"
        return "holds" if distance < self.tolerance else "does not hold"


def _moments(run: Ensemble, prefix: str, keys: Sequence[str] = ()) -> pd.DataFrame:
    """The states' means and standard deviations, under prefixed names and after some `keys`."""
    table = run._summary(run.t, run.states, run.values)
    return table.filter(keys).join(table[["mean", "mean_se", "sd", "sd_se"]].add_prefix(prefix))


def cost_of_jumps(jumps: float, transitions: int) -> float:
    """The cost of a path with so many exact jumps. Each takes a search of the transitions."""
    return max(jumps, 1) * (8 + 2.5 * math.log2(transitions))


def methods_table(methods: Mapping[str, Method]) -> pd.DataFrame:
    """The methods, with each cost as a multiple of the least, and the notes in words."""
    table = pd.DataFrame(list(methods.values()), pd.Index(list(methods), name="method"))
    table["cost"] /= table["cost"].min()
    table["note"] = [" ".join(worded(method.notes)) for method in methods.values()]
    return table[["solver", "dt", "distance", "verdict", "cost", "note"]]
