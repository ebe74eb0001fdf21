"""The top Lyapunov exponent, by simulating the direction of a small infection.

By Itô's formula, log |y| grows at the rate
    y·Ay / |y|² + Σ_k (|B_k y|² / 2|y|² − (y·B_k y)² / |y|⁴),
plus noise of mean zero. Averaging that rate alone (Khasminskii 1967) leaves the noise out.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import sympy

from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise
from epidrift.experiments.threshold.estimate import Estimate, standard_error
from epidrift.experiments.threshold.forcing import TooManyStepsError
from epidrift.experiments.threshold.lanes import WINDOW, Lanes, controlled, controls
from epidrift.experiments.threshold.linearisation import Linearisation
from epidrift.experiments.threshold.scales import SWITCHING_WINDOW, Scales
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.functions import Maximum
from epidrift.models.formulas.layout import Array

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
        paths = (paths or int(np.clip(_WORK // grids[0].steps, 32, 256))) if scales.random else 1
        start, doubt = np.repeat(regime.start[:, None], paths, axis=1), ""
        if not long_enough:
            try:
                start = scales.burnt_in(paths, self._noise(1), _BURN_IN_PATHS)
            except TooManyStepsError:
                doubt = (
                    "The disease-free state relaxes too slowly for the simulation to reach its "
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
        return Noise(self.seed, equations.sources.size, equations.noncommuting_pairs, merged)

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
        lanes = Lanes(equations, "splitting", values, start.copy(), noise, regime.environment)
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
        fields = (
            _fields(linear)(t[:, None], x, self.scales.free.infection.values).reshape(-1, *y.shape)
            / units
        )
        square = (y * y).sum(axis=0)
        along = np.einsum("itp,kitp->ktp", y, fields) / square
        spread = np.einsum("kitp,kitp->tp", fields[1:], fields[1:]) / square
        return along[0] + spread / 2 - (along[1:] ** 2).sum(axis=0)


def _heads_for_zero(parts: Array) -> bool:
    """Whether the rate moves towards zero from part to part, and hardly slows."""
    first, second = np.diff(parts, axis=0) * -np.sign(parts[2].mean())
    evident = second.mean() > 4 * standard_error(second) + 1e-9 * abs(parts[2].mean())
    return bool(evident and 0 < first.mean() < 2 * second.mean())


def _products(linear: Linearisation) -> list[sympy.Matrix]:
    """A y, and then each B_k y."""
    return [sympy.Matrix(matrix) * sympy.Matrix(linear.y) for matrix in linear.matrices]


@functools.lru_cache(maxsize=32)
def _fields(linear: Linearisation) -> Callable[..., Array]:
    entries = [entry for field in _products(linear) for entry in field]
    guards = {x: Maximum(x, 0) for x in (linear.equations.x[i] for i in _guarded(linear))}
    return linear.equations.evaluator([entry.xreplace(guards) for entry in entries])


def _guarded(linear: Linearisation) -> tuple[int, ...]:
    return tuple(i for i in linear.equations.nonnegative if i in linear.background)


@functools.lru_cache(maxsize=32)
def _tangent_equations(linear: Linearisation) -> Equations:
    equations = linear.equations
    fields = sympy.zeros(1 + equations.sources.size, equations.states.size)
    quiet = [sympy.S.Zero] * equations.states.size
    for state in linear.background:
        fields[:, state] = sympy.Matrix(linear.coefficients_of(state))
        quiet[state] = linear.without_infection(equations.drift[state])
    # Growth that all infected states share does not turn y, and would only shorten the step.
    shared = sympy.Matrix(linear.matrices[0]).trace() / len(linear.y)
    products = _products(linear)
    for row, state in enumerate(linear.infected):
        fields[:, state] = sympy.Matrix([product[row] for product in products])
        fields[0, state] -= shared * linear.y[row]
        quiet[state] = fields[0, state]
    return controlled(replace(equations, nonnegative=_guarded(linear)), quiet, fields.tolist())
