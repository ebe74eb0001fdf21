"""The first route to a growth rate: simulate the linearised model, dy = A y dt + Σ_k B_k y dW_k.

By Itô's formula, log |y| grows at the local rate

    y·Ay / |y|² + Σ_k (|B_k y|² / 2|y|² − (y·B_k y)² / |y|⁴),

plus noise of mean zero. The exponent is the long-run mean of that rate (Khasminskii 1967), which
scatters far less than the growth itself. It depends only on the direction of y.
"""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from scipy.sparse import csr_array

from epidrift.engine.grid import Grid
from epidrift.experiments.threshold.growth.background import burnt_in, compiled_run, stepper
from epidrift.experiments.threshold.growth.gated import gate_values, gated
from epidrift.experiments.threshold.growth.lyapunov import (
    EVIDENT,
    Route,
    SmallInfection,
    standard_error,
)
from epidrift.experiments.threshold.growth.scales import STEPS_PER_RENORMALISATION, Scales
from epidrift.experiments.threshold.linear.forcing import TooManyStepsError
from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.models.expressions.algebra import derivative
from epidrift.models.expressions.functions import Maximum
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import total
from epidrift.models.expressions.walk import substitution
from epidrift.models.formulas.equations import Equations
from epidrift.notes import Note, note

# Rules of thumb, by which a usual model takes under a second.
_STEP = 0.2  # of the fastest time scale
_FEWEST_STEPS, _MOST_STEPS = 2**9, 2**16  # in a batch
_FEWEST_PATHS, _MOST_PATHS = 32, 256
_WORK = 2**23  # steps of all paths in a batch, unless the paths are given

_FIRST_BURN_IN_PATH = 2**21  # past the paths of both routes, so that its noise is its own
_ROUNDING = 1e-9  # of the rate: a trend below this is none


@note
def background_too_slow() -> str:
    return "The disease-free state settles too slowly for the simulation to reach its long run."


@note
def rate_tends_to_zero() -> str:
    return "The disease-free state keeps changing, and takes the rate towards zero."


@note
def rare_paths_may_dominate() -> str:
    return (
        "Noise spreads the disease-free state so widely that rare paths, which the "
        "simulation may have missed, could outweigh the rest."
    )


@dataclass(frozen=True, eq=False)
class TangentProcess(Route):
    """The linearised infection, on a background that is simulated too unless it stands still.

    `paths` is the number that the user asked for, if any.
    """

    scales: Scales
    seed: int
    paths: int | None = None

    def introduce(self, merged: int) -> SmallInfection:
        """An infection of size 1, since the equations are linear in it."""
        scales, regime, linear = self.scales, self.scales.regime, self.scales.linear
        infected, size = list(linear.infected), scales.units[:, None]
        noisy = [*infected, *scales.noisy] if scales.moving else infected
        values = gate_values(scales.values, regime, [*infected, *scales.moving], noisy)
        equations, first = _tangent_equations(linear), self.batches[0]
        run = compiled_run(linear.scheme, equations, regime.start, values, first, self.seed, merged)
        position = replace(run, starts=self._burnt_in).start(range(self._path_count))
        position.rows[infected] = size
        advance = stepper(position, STEPS_PER_RENORMALISATION, regime.environment, self.seed)
        return SmallInfection(run, position, infected, size, advance)

    @np.errstate(all="ignore")
    def mean_rate(self, infection: SmallInfection, grid: Grid) -> Array:
        """Each path's mean of the local rate, which is sampled once in every two steps."""
        regime = self.scales.regime
        # With forcing, each pair of steps is sampled at its middle, which is never at a jump.
        saved = range(1 if regime.period else 2, grid.steps + 1, 2)
        if regime.settled and not infection.batches:
            saved = range(0)  # The burn-in's rate is needed only to tell where the rate is heading.
        integral = np.zeros(len(infection.position.paths))
        for leg, _ in infection.across(grid, saved):
            if saved:
                t = grid.time(leg.saved) if regime.period else regime.t.repeat(len(leg.saved))
                spans = 2 * grid.dts[grid.stretch_of(leg.saved - 1)]
                integral += spans @ self._local_rates(t, leg.rows)
        return integral / (grid.t_end - grid.t_start)

    def doubt(self, infection: SmallInfection, rate: float) -> Note | None:
        """Why the background that was simulated may not stand for its long run."""
        scales, regime = self.scales, self.scales.regime
        if not regime.settled and _tends_to_zero(np.array(infection.rates)):
            return rate_tends_to_zero()
        if scales.background_relaxes_in(self.batches[0]):
            return None
        if self._burnt_in is None:
            return background_too_slow()
        reversed_by_noise = rate < 0 < scales.free.infection.deterministic_rate(regime)
        return rare_paths_may_dominate() if scales.is_heavy_tailed and reversed_by_noise else None

    @cached_property
    def batches(self) -> list[Grid]:
        fastest = max(self.scales.direction.fastest_rate, self.scales.background.fastest_rate)
        return self.scales.plan(fastest / _STEP, fastest, _FEWEST_STEPS, _MOST_STEPS)

    @property
    def _path_count(self) -> int:
        affordable = 0 if self.scales.linear.is_large else _WORK // self.batches[0].steps
        paths = self.paths or min(max(affordable, _FEWEST_PATHS), _MOST_PATHS)
        return paths if self.scales.is_random else 1

    @cached_property
    def _burnt_in(self) -> Array | None:
        """The background's long run, if the batches are too short for it and it can be reached."""
        paths = range(_FIRST_BURN_IN_PATH, _FIRST_BURN_IN_PATH + self._path_count)
        if not self.scales.background_relaxes_in(self.batches[0]):
            with contextlib.suppress(TooManyStepsError):
                return burnt_in(self.scales, paths, self.seed)
        return None

    def _local_rates(self, t: Array, states: Array) -> Array:
        """The module's formula, as (times, paths), from states of (times, states, paths)."""
        infected, units = list(self.scales.linear.infected), self.scales.units[:, None, None]
        x = states.transpose(1, 0, 2)
        x[infected] /= np.abs(x[infected]).max(axis=0)  # so that no square overflows
        y = x[infected] / units
        evaluate, rows, summing = _products(self.scales.linear)
        entries = evaluate(t[:, None], x, self.scales.values) / units[rows]
        norm_squared = (y * y).sum(axis=0)

        # y·Ay / |y|², and then each y·B_k y / |y|².
        terms = (entries * y[rows]).reshape(len(entries), -1)
        along = (summing @ terms).reshape(-1, *norm_squared.shape) / norm_squared
        noise = entries[len(y) :]
        variance = np.einsum("etp,etp->tp", noise, noise) / norm_squared
        return along[0] + variance / 2 - (along[1:] ** 2).sum(axis=0)


def _tends_to_zero(rates: Array) -> bool:
    """Whether rates of (3 batches, paths) move towards zero, with over half their earlier speed."""
    final = rates[-1].mean()
    first_move, second_move = np.diff(rates, axis=0) * -np.sign(final)
    evident = second_move.mean() > EVIDENT * standard_error(second_move) + _ROUNDING * abs(final)
    return bool(evident and 0 < first_move.mean() < 2 * second_move.mean())


@functools.lru_cache(maxsize=32)
def _products(linear: Linearisation) -> tuple[Callable[..., Array], list[int], csr_array]:
    """The entries of A y, and then those of each B_k y that are not zero, as one flat list.

    Returns:
        A function of (t, x, p) that gives them as (entries, times, paths); the position in y of
        each; and a matrix of (1 + sources, entries), which adds up the entries of each product.
    """
    x, fields = linear.equations.x, linear.tangent_fields
    positive_part = substitution({x[i]: Maximum(x[i], 0) for i in _nonnegative_background(linear)})
    entries = [positive_part(entry) for field in fields for entry in field.values()]
    rows = [linear.infected.index(state) for field in fields for state in field]
    owners = [k for k, field in enumerate(fields) for _ in field]
    summing = csr_array((np.ones(len(rows)), (owners, np.arange(len(rows)))))
    return linear.equations.evaluator(entries), rows, summing


def _nonnegative_background(linear: Linearisation) -> tuple[int, ...]:
    """The states that keep their guard at zero. A linear infection may take either sign."""
    return tuple(i for i in linear.equations.nonnegative if i in linear.background)


@functools.lru_cache(maxsize=32)
def _tangent_equations(linear: Linearisation) -> Equations:
    """Gated equations for the background without infection, and for the direction of y."""
    equations = linear.equations
    fields = [
        {**y, **x} for y, x in zip(linear.tangent_fields, linear.background_fields, strict=True)
    ]
    ito_drift = fields[0]
    ode_drift = [
        linear.without_infection(f) if state in linear.background else sympy.S.Zero
        for state, f in enumerate(equations.drift)
    ]

    # Growth that all infected states share does not turn y, and would only shorten the step.
    diagonal = [derivative(ito_drift[state], equations.x[state]) for state in linear.infected]
    shared_growth = total(diagonal) / len(diagonal)
    for state, y in zip(linear.infected, linear.y, strict=True):
        ode_drift[state] = ito_drift[state] = ito_drift[state] - shared_growth * y
    return gated(replace(equations, nonnegative=_nonnegative_background(linear)), ode_drift, fields)
