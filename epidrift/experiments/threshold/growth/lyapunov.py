"""The top Lyapunov exponent, by simulating the direction of a small infection.

By Itô's formula, log |y| grows at the rate
    y·Ay / |y|² + Σ_k (|B_k y|² / 2|y|² − (y·B_k y)² / |y|⁴),
plus noise of mean zero. Averaging that rate alone (Khasminskii 1967) leaves the noise out.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy
from scipy.sparse import csr_array

from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise
from epidrift.experiments.threshold.growth.estimate import Estimate, standard_error
from epidrift.experiments.threshold.growth.scales import SWITCHING_WINDOW, Scales
from epidrift.experiments.threshold.lanes import WINDOW, Lanes, controlled, controls
from epidrift.experiments.threshold.linear.forcing import TooManyStepsError
from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.models.expressions.algebra import derivative
from epidrift.models.expressions.functions import Maximum
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import total
from epidrift.models.expressions.walk import substitution
from epidrift.models.formulas.equations import Equations

_FEWEST_STEPS, _MOST_STEPS = 2**9, 2**16  # in each of the three parts of a run
_STEP = 0.2  # of the fastest time scale
_WORK = 2**23  # steps of all paths in a part, unless the paths are given
_BURN_IN_PATHS = 2**21  # where their noise starts


@dataclass(frozen=True, eq=False)
class TangentProcess:
    """A small infection on a disease-free background, which is simulated too unless it is still."""

    scales: Scales
    seed: int

    def estimate(self, paths: int | None) -> Estimate:
        scales, regime = self.scales, self.scales.regime
        grids, long_enough = self._plan()
        usual = 32 if self._linear.is_large else int(np.clip(_WORK // grids[0].steps, 32, 256))
        paths = (paths or usual) if scales.random else 1
        start, doubt = np.repeat(regime.start[:, None], paths, axis=1), ""
        if not long_enough:
            try:
                start = scales.burnt_in(paths, self._noise(1), _BURN_IN_PATHS)
            except TooManyStepsError:
                doubt = (
                    "The disease-free state settles too slowly for the simulation to reach its "
                    "long run."
                )
        start[list(self._linear.infected)] = scales.units[:, None]
        fine = self._averages(start, [grid.split(2) for grid in grids], merged=1)
        coarse = self._averages(start, grids, merged=2)
        found = Estimate.of(fine, coarse, grids[2].t_end - grids[1].t_start, grids[0].dt / 2)
        if not regime.settled and _heads_for_zero(fine):
            doubt = "The disease-free state keeps changing, and takes the rate towards zero."
        if (
            not (long_enough or doubt)
            and scales.heavy_tailed
            and found.rate < 0 < self._at_the_mean
        ):
            doubt = (
                "Noise spreads the disease-free state so widely that rare paths, which the "
                "simulation may have missed, could outweigh the rest."
            )
        return found._replace(doubt=found.doubt or doubt)

    @property
    def _at_the_mean(self) -> float:
        regime, values = self.scales.regime, self.scales.free.infection.values
        return regime.exponent(regime.sample(self._linear.slopes_at, values))

    @property
    def _linear(self) -> Linearisation:
        return self.scales.free.infection.linear

    def _noise(self, merged: int) -> Noise:
        equations = self._linear.equations
        pairs = equations.noncommuting_pairs if self._linear.scheme == "splitting" else ()
        return Noise(self.seed, equations.sources.size, pairs, merged)

    def _plan(self) -> tuple[list[Grid], bool]:
        """The parts at the doubled step, and whether they outlast the background's memory."""
        scales = self.scales
        fast = max(scales.direction()[0], scales.background[0]) or 1e-300
        return scales.parts(_STEP / fast, 1 / fast, _FEWEST_STEPS, _MOST_STEPS)

    def _averages(self, start: Array, grids: list[Grid], merged: int) -> Array:
        """Each path's mean rate in each part."""
        scales, regime, infected = self.scales, self.scales.regime, list(self._linear.infected)
        moving, shaken = (
            [*infected, *scales.moving],
            [*infected, *scales.shaken * bool(scales.moving)],
        )
        values = controls(scales.free.infection.values, regime, moving, shaken)
        equations, noise = _tangent_equations(self._linear), self._noise(merged)
        lanes = Lanes(
            equations, self._linear.scheme, values, start.copy(), noise, regime.environment
        )
        window = SWITCHING_WINDOW if regime.environment else WINDOW
        # With forcing, each pair of steps is sampled at its middle, which is never at a jump.
        keep, sums = slice(0 if regime.period else 1, None, 2), np.zeros((3, start.shape[1]))
        for part, grid in enumerate(grids):
            for steps, kept in lanes.through(grid, keep, window):
                with np.errstate(all="ignore"):
                    lanes.x[infected] /= np.abs(lanes.x[infected]).max(axis=0)
                    if part or not regime.settled:
                        kept[:, infected] /= np.abs(kept[:, infected]).max(axis=1, keepdims=True)
                        t = grid.time(steps + 1) if regime.period else regime.origin + 0 * steps
                        weights = 2 * grid.paces[grid.stretch_of(steps), 1]
                        sums[part] += weights @ self._rates(t, kept) / (grid.t_end - grid.t_start)
        return sums

    def _rates(self, t: Array, states: Array) -> Array:
        """The rate in the module's formula, as (times, paths)."""
        linear, x = self._linear, states.transpose(1, 0, 2)
        units = self.scales.units[:, None, None]
        y = x[list(linear.infected)] / units
        entries, rows, adding = _fields(linear)
        values = entries(t[:, None], x, self.scales.free.infection.values) / units[rows]
        square = (y * y).sum(axis=0)
        along = (adding @ (values * y[rows]).reshape(len(rows), -1)).reshape(-1, *square.shape)
        along /= square
        spread = np.einsum("etp,etp->tp", values[len(y) :], values[len(y) :]) / square
        return along[0] + spread / 2 - (along[1:] ** 2).sum(axis=0)


def _heads_for_zero(parts: Array) -> bool:
    """Whether the rate moves towards zero from part to part, and hardly slows."""
    first, second = np.diff(parts, axis=0) * -np.sign(parts[2].mean())
    evident = second.mean() > 4 * standard_error(second) + 1e-9 * abs(parts[2].mean())
    return bool(evident and 0 < first.mean() < 2 * second.mean())


@functools.lru_cache(maxsize=32)
def _fields(linear: Linearisation) -> tuple[Callable[..., Array], Any, Any]:
    """The entries of A y and of each B_k y, their rows, and a matrix that adds up each field."""
    places = [(k, state) for k, field in enumerate(linear.products) for state in field]
    guards = {x: Maximum(x, 0) for x in (linear.equations.x[i] for i in _guarded(linear))}
    entries = map(substitution(guards), (linear.products[k][state] for k, state in places))
    owners, states = np.array(places).T
    adding = csr_array((np.ones(len(places)), (owners, np.arange(len(places)))))
    return (
        linear.equations.evaluator(list(entries)),
        np.searchsorted(linear.infected, states),
        adding,
    )


def _guarded(linear: Linearisation) -> tuple[int, ...]:
    return tuple(i for i in linear.equations.nonnegative if i in linear.background)


@functools.lru_cache(maxsize=32)
def _tangent_equations(linear: Linearisation) -> Equations:
    equations = linear.equations
    fields, quiet = (
        [dict(field) for field in linear.products],
        [sympy.S.Zero] * equations.states.size,
    )
    for state in linear.background:
        for k, entry in linear.coefficients_of(state).items():
            fields[k][state] = entry
        quiet[state] = linear.without_infection(equations.drift[state])
    # Growth that all infected states share does not turn y, and would only shorten the step.
    own = (derivative(fields[0][state], equations.x[state]) for state in linear.infected)
    shared = total(list(own)) / len(linear.y)
    for state, y in zip(linear.infected, linear.y, strict=True):
        quiet[state] = fields[0][state] = fields[0][state] - shared * y
    return controlled(replace(equations, nonnegative=_guarded(linear)), quiet, fields)
