"""The linear noise approximation (van Kampen 1961): normal fluctuations about the ODE.

With J the Jacobian of the Itô drift and G the noise, their covariance obeys

    dC/dt = J C + C Jᵀ + G Gᵀ.

At a stable equilibrium that is a Lyapunov equation. A conserved total makes it singular. But no
noise moves a total, so it is solved on the invariant subspace of the modes that decay.
"""

import contextlib
from typing import Any, NoReturn

import numpy as np
from scipy import linalg

from epidrift.adapters import scipy
from epidrift.engine.grid import Grid
from epidrift.errors import EpidriftError, listing
from epidrift.experiments.distributions.quantities import FreeStates, deciding_states
from epidrift.experiments.distributions.results.linear_noise import LinearNoise, Modes
from epidrift.experiments.dynamics.arrays import replaced
from epidrift.experiments.dynamics.equilibria import Flow, equilibrium
from epidrift.experiments.dynamics.linearisation import Linearisation
from epidrift.experiments.settings import time_asked
from epidrift.experiments.timing import timing_doubts
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.model import Model, require_model
from epidrift.notes import Wording, note
from epidrift.progress import announced
from epidrift.spelling import argument

_MOST_STATES, _MOST_STATES_IN_TIME = 2000, 200  # The matrices are dense. These take minutes.
_NEUTRAL = 1e-10  # of the fastest rate: a mode that decays more slowly does not decay
_UNMOVED = 1e-6  # relative: what rounding leaves of the noise, or of the way, along a total
_TOLERANCE = 1e-9
_FEWEST_STEPS, _MOST_STEPS = 50, 5000
_MOST_IMPLICIT_STATES = 40  # LSODA's Jacobian has the fourth power of this many entries.
_SDS = 3
"""A state within so many standard deviations of zero has a normal chance of 0.1% of being below."""


@note
def spread_reaches_zero(states: list[str], t: float | None) -> Wording:
    when = "" if t is None else f" by t = {t:.4g}"
    return (
        f"The spread of {listing(states)} reaches zero{when}: the mean is within {_SDS} standard "
        "deviations of it. A normal law is then a poor guide, and knows nothing of extinction.",
        "Use distribution or stationary.",
    )


@note
def counters_left_out(states: list[str]) -> Wording:
    return f"Counters have no equilibrium, and are left out: {listing(states)}."


@announced("linear_noise")
def linear_noise(model: Model, t: Any = None) -> LinearNoise:
    """The linear noise approximation: a normal law about the ODE, for any number of states.

    Use it in a large population, for the spread about an endemic level and the period of its waves.

    Args:
        t: A time or a date, to which to follow the ODE from the start. Without one, it is taken at
            the stable equilibrium to which the start leads.

    Example:
        >>> print(f"{ed.linear_noise(ed.catalog['ou']).covariance.loc['X', 'X']:.3f}")  # σ² / 2θ
        0.125
    """
    equations = require_model(model).sde.equations
    most = _MOST_STATES if t is None else _MOST_STATES_IN_TIME
    if equations.events:
        _refuse(model, "it has events")
    if equations.states.size > most:
        _refuse(model, f"it has {equations.states.size:,} states, and the limit is {most:,}")
    if t is None:
        return _at_equilibrium(Linearisation(model))
    return _along_the_ode(Linearisation(model), time_asked(model, t))


def _refuse(model: Model, reason: str, remedy: str = "Use distribution or stationary.") -> NoReturn:
    raise EpidriftError(f"linear_noise cannot take the model {model.name!r}: {reason}. {remedy}")


def _near_zero(linear: Linearisation, t: float, x: Array, variances: Array) -> list[int]:
    """The states that cannot be negative, and whose spread says that they are."""

    def stops_at_zero(state: int) -> bool:
        has_noise = linear.noise(t, x)[state].any()
        return bool(has_noise and not linear.noise(t, replaced(x, state, 0))[state].any())

    near = np.flatnonzero((variances > 0) & (x >= 0) & (x**2 < _SDS**2 * variances)).tolist()
    return [i for i in near if i in linear.model.sde.equations.nonnegative or stops_at_zero(i)]


def _at_equilibrium(linear: Linearisation) -> LinearNoise:
    model = linear.model
    equations, start, t = model.sde.equations, model.sde.start, model.t_start
    in_time = f"Give {argument('t')}, to follow the ODE up to that time."
    followed = deciding_states(model, None)
    if any(each.has(TIME) for state in followed for each in equations.coefficients_of(state)):
        _refuse(model, "its rates depend on time, so it has no equilibrium", in_time)
    x = equilibrium(Flow(lambda x: linear.drift(t, x)), start, followed)
    if x is None:
        _refuse(model, "its ODE comes to no stable equilibrium", in_time)
    free = FreeStates.of(model, start, followed)
    known = free.known
    x[known] = free.states(x[free.positions, None])[known, 0]

    # Each state is measured in its own size, since the units may differ by far.
    sizes = np.maximum(np.abs(x), np.abs(start))[known]
    sizes[sizes == 0] = sizes.max() or 1
    slopes = linear.drift(t, x)[1][np.ix_(known, known)] * sizes / sizes[:, None]
    noise, way = linear.noise(t, x)[known] / sizes[:, None], (x - start)[known] / sizes
    eigenvalues = linalg.eigvals(slopes)
    slowest = _NEUTRAL * np.abs(eigenvalues).max()
    if eigenvalues.real.max() > slowest:
        _refuse(model, "it starts at an equilibrium that is unstable", "Start it with some cases.")
    triangle, basis, decaying = linalg.schur(slopes, sort=lambda real, _: real < -slowest)
    stable, neutral = basis[:, :decaying], basis[:, decaying:]
    is_moved = np.abs(neutral.T @ noise).max(initial=0) > _UNMOVED * np.abs(noise).max(initial=0)
    if is_moved or np.abs(neutral.T @ way).max(initial=0) > _UNMOVED:
        reason = "nothing pulls it back in some direction, as after an outbreak that has burnt out"
        _refuse(model, reason, in_time)

    modes = Modes(triangle[:decaying, :decaying], stable.T @ noise, sizes[:, None] * stable)
    covariance = modes.covariance()
    variances = replaced(np.zeros(len(x)), known, covariance.diagonal())
    near = [model.states[state] for state in _near_zero(linear, t, x, variances)]
    counters = [name for state, name in enumerate(model.states) if state not in known]
    notes = [counters_left_out(counters)] if counters else []
    doubts = [spread_reaches_zero(near, None)] if near else []
    return LinearNoise(model, None, known, x[known], covariance, modes, notes, doubts)


def _along_the_ode(linear: Linearisation, end: float) -> LinearNoise:
    """The mean and the covariance, integrated together from a start that is sure."""
    model, size = linear.model, len(linear.model.states)

    def rates(t: float, moments: Array) -> Array:
        x, covariance = moments[:size], moments[size:].reshape(size, size)
        (drift, slopes), noise = linear.drift(t, x), linear.noise(t, x)
        carried = slopes @ covariance
        return np.append(drift, carried + carried.T + noise @ noise.T)

    start = np.append(model.sde.start, np.zeros(size**2))
    steps = _steps(model, rates, start, end) if end > model.t_start else [(end, start)]
    first_near: dict[int, float] = {}
    for t, moments in steps:
        for state in _near_zero(linear, t, moments[:size], moments[size :: size + 1]):
            if model.sde.start[state] or t == end:  # What starts empty is near zero at first.
                first_near.setdefault(state, t)
    doubts = timing_doubts(model, end) if end > model.t_start else []
    if first_near:
        near = [model.states[state] for state in sorted(first_near)]
        doubts.append(spread_reaches_zero(near, max(first_near.values())))
    covariance = moments[size:].reshape(size, size)
    return LinearNoise(model, end, list(range(size)), moments[:size], covariance, None, [], doubts)


@np.errstate(all="ignore")
def _steps(model: Model, rates: scipy.Rates, start: Array, end: float) -> list[tuple[float, Array]]:
    """The times and the moments after each step: of an explicit method, or else of LSODA."""
    timing, span = model.sde.timing(end), end - model.t_start
    grid = Grid.even(end, 1, model.t_start).through(timing.jumps).inside()
    longest = min(span / _FEWEST_STEPS, timing.resolution)
    methods: list[scipy.Method] = ["DOP853", "LSODA"]
    for method in methods if len(model.states) <= _MOST_IMPLICIT_STATES else methods[:1]:
        with contextlib.suppress(scipy.OverBudgetError):
            found = scipy.integrate(
                rates, start, grid, method, _TOLERANCE, _MOST_STEPS, max_step=longest
            )
            steps = [(step.t, step.x) for step in found]
            if steps and steps[-1][0] == end:
                return steps
    _refuse(model, f"its ODE or its covariance cannot be followed up to {argument('t', end, 'g')}")
