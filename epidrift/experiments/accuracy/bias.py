"""The bias of a step in means and standard deviations, from pairs of paths that share their noise.

A pair has a coarse path, at the step in question, and a fine one that stands for the truth. Their
difference varies far less than either, so a few dozen pairs can show a bias of 1%.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from epidrift.experiments.low_counts import LowCounts, find_low_counts
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.model import Model
from epidrift.models.structure.smoothness import switched_states
from epidrift.notes import Note

# In standard errors. The lower bound is the largest of thousands, and must never accuse by chance.
_LOWER_MARGIN, _UPPER_MARGIN = 4, 2
# How many windows of a moving average make up a run: for a flag, and for other switched states.
_WINDOWS_FOR_A_FLAG, _WINDOWS_FOR_OTHERS = 4, 25
_SMALLEST_SCALE = 1e-10  # of the largest state: below it a state is only rounding error
_TIMES_FOR_LOW_COUNTS = 250


@dataclass(frozen=True)
class Bias:
    """The largest error in a mean or a standard deviation, as a share of the state's largest mean.

    Attributes:
        size, se: The estimate, which is infinite if paths overflow, and its standard error.
        low, high: Confidence bounds, over all states and times.
        moment, state, time: Where the error is largest.
        scale: The largest mean of any state.
        fastest_rate: The model's, if stability was in question, or else 0.
        explodes: Whether the fine solution overflows too, so that there is no limit to miss.
        cause: The operation without a value, if that is why.
        too_stiff: Whether that is because no stable step is within the budget.
        event_stuck: Whether a condition stuck in the fine solution, which is then no standard.
        low_counts: The states in which the fine paths have too few individuals for a diffusion.
    """

    size: float
    se: float = 0.0
    low: float = math.inf
    high: float = math.inf
    moment: str = ""
    state: str = ""
    time: float = math.nan
    scale: float = 0.0
    fastest_rate: float = 0.0
    explodes: bool = False
    cause: Note | None = None
    too_stiff: bool = False
    event_stuck: bool = False
    low_counts: LowCounts = field(default_factory=LowCounts)

    @staticmethod
    def worst_of(biases: Sequence["Bias"]) -> "Bias":
        """The largest of several models' biases, with bounds that hold for them all."""
        low_counts = [each.low_counts for each in biases]
        return replace(
            max(biases, key=lambda each: (each.explodes, each.size)),
            high=max(each.high for each in biases),
            low_counts=max(low_counts, key=lambda each: (each.decisive, each.states)),
        )

    def scaled(self, factor: float) -> "Bias":
        """The bias of a step that is `factor` times as long, for a scheme of weak order 1."""
        return replace(
            self,
            size=factor * self.size,
            se=factor * self.se,
            low=factor * self.low,
            high=factor * self.high,
        )

    def fails(self, error: float) -> bool:
        """Whether the step is surely to blame for more than `error`."""
        return self.low > error and not self.explodes

    def meets(self, error: float) -> bool:
        """Whether the estimate is within `error`, and its upper bound within twice that."""
        return self.size <= error and self.high <= 2 * error


def comparable(equations: Equations, values: Array) -> Array:
    """Paths, as (times, states, paths), with a moving average for each state that events switch.

    An event that fires a moment late leaves such a state wholly wrong for that moment, at any step.
    The window is long for a flag, which nothing else moves, and whose effects show in other states.
    """
    switched = switched_states(equations)
    values = values.copy() if switched else values
    for state in switched:
        is_flag = equations.drift[state] == 0
        width = len(values) // (_WINDOWS_FOR_A_FLAG if is_flag else _WINDOWS_FOR_OTHERS) + 1
        sums = np.pad(values[:, state], [(width, 0), (0, 0)], "edge").cumsum(axis=0)
        values[:, state] = (sums[width:] - sums[:-width]) / width
    return values


class PathPairs(NamedTuple):
    """Coarse and fine paths, each as (times, states, paths), and what befell the fine ones."""

    coarse: Array
    fine: Array
    event_stuck: bool = False
    cause: Note | None = None


class PairedSums:
    """Running sums over pairs of paths, from which their `bias` follows.

    The paths are saved at the `times`. The coarse paths c and the fine ones f are centred on the
    means of the `first` batch, so that no variance is lost to cancellation. Three terms are
    summed, and so are their squares: the gap c − f, f itself, and the excess c² − f².
    """

    def __init__(self, model: Model, times: Array, first: PathPairs) -> None:
        self._states, self._equations, self._times = model.states, model.sde.equations, times
        with np.errstate(all="ignore"):
            self._coarse_centre = comparable(self._equations, first.coarse).mean(axis=2)
            self._fine_centre = comparable(self._equations, first.fine).mean(axis=2)
            self._is_signed = first.fine.min(axis=(0, 2)) < 0
            stride = len(first.fine) // _TIMES_FOR_LOW_COUNTS + 1
            self._low_counts = find_low_counts(self._equations, first.fine[::stride])
        self.paths = 0
        self._sums = np.zeros((3, 2, *self._fine_centre.shape))  # (terms, powers, times, states)
        self._coarse_overflowed = self._fine_overflowed = self._event_stuck = False
        self._cause: Note | None = None
        self.add(first)

    def add(self, pairs: PathPairs) -> None:
        """Take in a batch, whose arrays are overwritten."""
        self.paths += pairs.fine.shape[2]
        self._event_stuck |= pairs.event_stuck
        self._cause = self._cause or pairs.cause
        self._coarse_overflowed |= bool(np.isnan(pairs.coarse[-1]).any())
        self._fine_overflowed |= bool(np.isnan(pairs.fine[-1]).any())
        with np.errstate(all="ignore"):
            coarse, fine = (
                comparable(self._equations, each) for each in (pairs.coarse, pairs.fine)
            )
            coarse -= self._coarse_centre[..., None]
            fine -= self._fine_centre[..., None]
            gap = coarse - fine
            # (c + f)(c − f), in place: a large model's batch is a good part of the memory.
            excess = np.multiply(np.add(coarse, fine, out=coarse), gap, out=coarse)
            self._sums += [
                (term.sum(axis=2), np.einsum("tsp,tsp->ts", term, term))
                for term in (gap, fine, excess)
            ]

    def bias(self) -> Bias:
        """The estimate from all the pairs so far."""
        if self._coarse_overflowed or self._fine_overflowed or not np.isfinite(self._sums).all():
            return Bias(
                math.inf,
                explodes=self._fine_overflowed,
                cause=self._cause,
                low_counts=self._low_counts,
            )
        (gap, gap_square), (fine, fine_square), (excess, excess_square) = self._sums / self.paths
        fine_mean, coarse_mean = self._fine_centre + fine, self._coarse_centre + fine + gap
        fine_sd, coarse_sd = _sd(fine, fine_square), _sd(fine + gap, fine_square + excess)
        scales = scales_of(fine_mean, fine_sd, self._is_signed)

        # These are (moments, times, states). Standard deviations differ by the difference of the
        # variances over their sum, which gives its standard error.
        sizes = np.abs([coarse_mean - fine_mean, coarse_sd - fine_sd]) / scales
        spreads = [
            _sd(gap, gap_square),
            _sd(excess, excess_square) / (coarse_sd + fine_sd).clip(1e-300),
        ]
        errors = np.array(spreads) / scales / math.sqrt(max(self.paths - 1, 1))
        moment, time, state = worst = np.unravel_index(sizes.argmax(), sizes.shape)
        return Bias(
            float(sizes[worst]),
            float(errors[worst]),
            low=float((sizes - _LOWER_MARGIN * errors).max()),
            high=float((sizes + _UPPER_MARGIN * errors).max()),
            moment=("mean", "standard deviation")[moment],
            state=self._states[state],
            time=float(self._times[time]),
            scale=float(scales.max()),
            event_stuck=self._event_stuck,
            low_counts=self._low_counts,
        )


def scales_of(means: Array, sds: Array, is_signed: Array) -> Array:
    """What each state's errors are a share of, from its moments as (times, states).

    It is the largest mean, but a state that takes both signs may have no mean to speak of.
    """
    scales = np.maximum(np.abs(means).max(axis=0), sds.max(axis=0) * is_signed)
    return np.asarray(np.maximum(scales, _SMALLEST_SCALE * scales.max() or 1.0))


def _sd(mean: Array, mean_square: Array) -> Array:
    return np.sqrt((mean_square - mean**2).clip(0))
