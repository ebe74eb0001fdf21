"""The bias in means and standard deviations, from pairs of paths that share their noise."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.experiments.low_counts import Handful, find_handful
from epidrift.experiments.statistics import missed_peak
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.model import Model
from epidrift.models.structure.properties import switched_states

_FOR_A_FLAG, _FOR_OTHERS = 4, 25  # whiles in a run


@dataclass(frozen=True)
class Bias:
    """The largest error in a mean or a standard deviation, as a share of the state's largest mean.

    Attributes:
        size, se: The estimate, which is infinite if paths overflow, and its standard error.
        low, high: Bounds, over all states and times. The lower is wide enough never to accuse.
        place: The moment and the state, as in "the mean of I", and `time` is when.
        unseen: How far a peak of a mean may lie above its values at the steps, likewise.
        scale: The largest mean of any state.
        fastest: The model's fastest rate, if the step looked unstable, or else 0.
        explodes: Whether the finer solution overflows too, so that there is no limit to miss.
        too_stiff: Whether that is because no stable step is within the budget.
        sticks: Whether a condition stuck in the finer solution, which is then no standard.
    """

    size: float
    se: float = 0.0
    low: float = math.inf
    high: float = math.inf
    place: str = ""
    time: float = math.nan
    unseen: float = 0.0
    scale: float = 0.0
    fastest: float = 0.0
    explodes: bool = False
    too_stiff: bool = False
    sticks: bool = False
    handful: Handful = field(default_factory=Handful)

    def times(self, share: float) -> "Bias":
        """As at a step that much shorter, for weak order 1."""
        figures = {name: share * getattr(self, name) for name in ("size", "se", "low", "high")}
        return replace(self, **figures, unseen=share**2 * self.unseen)

    def fails(self, error: float) -> bool:
        return self.low > error and not self.explodes

    def meets(self, error: float) -> bool:
        return self.size <= error and self.high <= 2 * error


def comparable(equations: Equations, values: Array) -> Array:
    """(times, states, paths), with each state that events switch as its mean over the last while.

    An event that fires a moment late leaves such a state wholly wrong for that moment, at any step.
    The while is long for a flag, which nothing else moves, and whose effects show in other states.
    """
    switched = switched_states(equations)
    values = values.copy() if switched else values
    for state in switched:
        width = len(values) // (_FOR_A_FLAG if equations.drift[state] == 0 else _FOR_OTHERS) + 1
        sums = np.pad(values[:, state], [(width, 0), (0, 0)], "edge").cumsum(axis=0)
        values[:, state] = (sums[width:] - sums[:-width]) / width
    return values


class PairedSums:
    """Over pairs of paths, for each time and state. The first batch gives the centres.

    The paths are saved at the `compared` steps of the grid. Rates may jump at the steps `knots`.
    """

    def __init__(
        self,
        model: Model,
        grid: Grid,
        compared: Array,
        knots: Array,
        coarse: Array,
        fine: Array,
        sticks: bool,
    ) -> None:
        self._states, self._grid, self._compared, self._knots = model.states, grid, compared, knots
        self._paths, self._sums = 0, np.zeros((6, *fine.shape[:2]))
        self._equations = model.sde.equations
        self._lost, self._sticks = np.zeros(2, dtype=bool), False
        with np.errstate(all="ignore"):
            first, second = (
                comparable(self._equations, each).mean(axis=2) for each in (coarse, fine)
            )
            self._centres = first, second
            self._signed = fine.min(axis=(0, 2)) < 0
            self._handful = find_handful(model.sde.equations, fine[:: len(fine) // 250 + 1])
        self.add(coarse, fine, sticks)

    def add(self, coarse: Array, fine: Array, sticks: bool) -> None:
        def dot(first: Array, second: Array) -> Array:
            return np.einsum("tsp,tsp->ts", first, second)

        self._paths += fine.shape[2]
        self._sticks |= sticks
        self._lost |= [np.isnan(each[-1]).any() for each in (coarse, fine)]
        with np.errstate(all="ignore"):
            coarse, fine = (comparable(self._equations, each) for each in (coarse, fine))
            coarse -= self._centres[0][..., None]
            fine -= self._centres[1][..., None]
            gap = coarse - fine
            self._sums[:3] += gap.sum(axis=2), dot(gap, gap), fine.sum(axis=2)
            coarse += fine
            gap *= coarse  # now between the squares
            self._sums[3:] += dot(fine, fine), gap.sum(axis=2), dot(gap, gap)

    def bias(self) -> Bias:
        if self._lost.any() or not np.isfinite(self._sums).all():
            return Bias(math.inf, explodes=bool(self._lost[1]), handful=self._handful)
        gap, gap2, fine, fine2, excess, excess2 = self._sums / self._paths
        mean = self._centres[1] + fine
        sd = np.sqrt((fine2 - fine**2).clip(0))
        coarse_sd = np.sqrt((fine2 + excess - (fine + gap) ** 2).clip(0))
        # A state that takes both signs may have no mean to speak of.
        scales = np.maximum(np.abs(mean), sd * self._signed).max(axis=0)
        scales = np.maximum(scales, 1e-10 * scales.max() or 1.0)

        sizes = np.abs([self._centres[0] + fine + gap - mean, coarse_sd - sd]) / scales
        spreads = np.sqrt(np.clip([gap2 - gap**2, excess2 - excess**2], 0, None))
        spreads[1] /= np.maximum(coarse_sd + sd, 1e-300)
        errors = spreads / scales / math.sqrt(max(self._paths - 1, 1))
        worst = moment, time, state = np.unravel_index(sizes.argmax(), sizes.shape)

        grid = self._grid
        times = grid.time(self._compared)
        spacing = max(grid.dt, float(np.diff(times).max()))
        # A peak at a knot is a corner, and a step lands on it.
        smooth = ~np.isin(self._compared[mean.argmax(axis=0)], self._knots)
        unseen = smooth * missed_peak(times, mean) * (grid.dt / spacing) ** 2
        return Bias(
            float(sizes[worst]),
            float(errors[worst]),
            low=float((sizes - 4 * errors).max()),
            high=float((sizes + 2 * errors).max()),
            place=f"the {('mean', 'standard deviation')[moment]} of {self._states[state]}",
            time=float(times[time]),
            unseen=float((unseen / scales).max()),
            scale=float(scales.max()),
            sticks=self._sticks,
            handful=self._handful,
        )
