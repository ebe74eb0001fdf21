"""The top Lyapunov exponent by simulation: the one loop that every route shares.

A small infection is advanced, and is scaled back to its first size every few steps. The logarithms
of those factors add up to its growth (Benettin, Galgani, Giorgilli and Strelcyn 1980).

The run is cut into batches of time. The last two give the rate, and all before them are burn-in,
in which the infection and its background forget their start. The error joins three parts: the
scatter of the paths' batch means, the change when the step is doubled on the same Brownian motion,
and any trend between the two batches.
"""

import abc
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.engine.run import Leg, Position, Run
from epidrift.experiments.accuracy.refinement import Halving, refine
from epidrift.experiments.threshold.growth.background import Stepper
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, note

EVIDENT = 4  # standard errors, which chance exceeds once in 16,000 times
_ROUNDING = 1e-12  # of the infection in a step: the least error that is ever stated

# The step's effect is always part of the error. The step is shortened only if that effect is
# large, against both the rate and (for a rate near zero) the step. Both are rules of thumb.
_SHARE_OF_RATE, _CHANGE_PER_STEP = 0.05, 1e-3


@note
def overflows() -> str:
    return "The model overflows, so there is no long run to average over."


class Exponent(NamedTuple):
    """A simulated growth rate.

    Attributes:
        paths, duration, dt: The size of the sample behind it, without the burn-in.
        doubt: Why it cannot be trusted, or is NaN.
    """

    rate: float = math.nan
    error: float = math.nan
    paths: int = 0
    duration: float = 0.0
    dt: float = 0.0
    doubt: Note | None = None


@dataclass(eq=False)
class SmallInfection:
    """Paths on which an infection is kept small by renormalising.

    Attributes:
        size: The size that it is scaled back to, in all infected states or as (infected, 1).
        advance: Steps its `position`. It is renormalised at each pause.
        batches: Those that it has crossed, at the planned step.
        rates: Its mean growth rate in each, as (paths,).
    """

    run: Run
    position: Position
    infected: list[int]
    size: Array | float
    advance: Stepper
    batches: list[Grid] = field(default_factory=list)
    rates: list[Array] = field(default_factory=list)

    def across(self, grid: Grid, saved: range = range(0)) -> Iterator[tuple[Leg, Array]]:
        """Each leg of a grid, with the logarithm of each path's growth over it."""
        for leg in self.advance(self.run.over(grid, saved)):
            with np.errstate(all="ignore"):
                factors = np.abs(self.position.rows[self.infected] / self.size).mean(axis=0)
                self.position.rows[self.infected] /= factors
                growth = np.log(factors)
            yield leg, growth


class Route(abc.ABC):
    """One way to simulate the exponent. A subclass gives the equations, steps and noise."""

    most_halvings: ClassVar[int] = 3
    """Each costs as much as all before it. The first is always made, to find the step's effect."""
    failure: ClassVar[Note] = overflows()
    """Why a run's growth may not be finite."""

    @property
    @abc.abstractmethod
    def batches(self) -> Iterable[Grid]:
        """Three or more consecutive grids, at the longest step that is tried."""

    @abc.abstractmethod
    def introduce(self, merged: int) -> SmallInfection:
        """The infection at its start, for steps that each sum `merged` steps of the noise."""

    @np.errstate(invalid="ignore")
    def mean_rate(self, infection: SmallInfection, grid: Grid) -> Array:
        """Advance the infection over a grid, and give each path's growth rate there."""
        growth = sum(growth for _, growth in infection.across(grid))
        return np.asarray(growth) / (grid.t_end - grid.t_start)

    def can_stop(self, infection: SmallInfection) -> bool:
        """Whether the batches that are left are not needed."""
        return False

    def doubt(self, infection: SmallInfection, rate: float) -> Note | None:
        """Why a finished run may not show the long run."""
        return None

    def exponent(self) -> Exponent:
        """The exponent, at the first step that is short enough or the last that is tried."""
        return refine(map(self._halve, range(1, self.most_halvings + 1))).answer

    def cross(self, infection: SmallInfection, batch: Grid, substeps: int) -> None:
        """Advance the infection over a batch with each step cut into parts, and record its rate."""
        infection.rates.append(self.mean_rate(infection, batch.split(substeps)))
        infection.batches.append(batch)

    def _halve(self, halvings: int) -> Halving[Exponent]:
        """The exponent at a step that is halved so many times, against that at its double."""
        fine, coarse = self.introduce(merged=1), self.introduce(merged=2)
        substeps = 2**halvings
        for batch in self.batches:
            self.cross(fine, batch, substeps)
            self.cross(coarse, batch, substeps // 2)
            if not np.isfinite([fine.rates[-1], coarse.rates[-1]]).all():
                return Halving(Exponent(doubt=self.failure), change=math.nan, tolerance=0.0)
            if self.can_stop(fine):
                break

        samples, coarse_samples = (np.mean(each.rates[-2:], axis=0) for each in (fine, coarse))
        rate, se = float(samples.mean()), standard_error(samples)
        change = rate - float(coarse_samples.mean())
        trend = fine.rates[-1] - fine.rates[-2]
        is_evident = abs(trend.mean()) > EVIDENT * standard_error(trend)
        error = math.hypot(se, change, trend.mean() if is_evident else 0.0)
        earlier, last = fine.batches[-2:]
        dt = last.dt / substeps
        found = Exponent(
            rate,
            max(error, _ROUNDING / dt),
            len(samples),
            last.t_end - earlier.t_start,
            dt,
            self.doubt(fine, rate),
        )
        tolerance = max(_SHARE_OF_RATE * abs(rate), _CHANGE_PER_STEP / last.dt)
        return Halving(found, change, tolerance, math.hypot(se, standard_error(coarse_samples)))


def standard_error(samples: Array) -> float:
    """The standard error of the mean of independent samples. A lone path has no noise, and none."""
    return float(samples.std(ddof=1)) / math.sqrt(len(samples)) if len(samples) > 1 else 0.0
