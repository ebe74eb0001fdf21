"""The background of a small infection, in simulation: its random environment, and its burn-in.

The background is the uninfected states that bear on the infection's growth.
"""

import collections
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from epidrift.adapters import registry
from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise
from epidrift.engine.problem import Problem
from epidrift.engine.run import Leg, Position, Run
from epidrift.experiments.threshold.growth.gated import gate_values, whole_model
from epidrift.experiments.threshold.growth.scales import STEPS_PER_SWITCH, Scales
from epidrift.experiments.threshold.linear.forcing import IN_A_SIMULATION, TooManyStepsError
from epidrift.experiments.threshold.linear.switching import Environment
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations

_STEP = 0.5  # of the background's fastest time scale, which is well within RK4's stability
_RELAXATION_TIMES = 5  # in a burn-in, which leaves e⁻⁵, under 1%, of the start
_STEPS_PER_ROUND = 4096  # where no period sets the length of the grid that a burn-in repeats
_STEPS_PER_LEG = 1024  # whose noise is held at once
_MOST_STEPS = 2**21  # in a burn-in, which then takes some seconds


Stepper = Callable[[Run], Iterator[Leg]]
"""Advances the paths of some position over a run's grid, and yields at each pause."""


def compiled_run(
    scheme: str,
    equations: Equations,
    start: Array,
    values: Array,
    grid: Grid,
    seed: int,
    merged: int = 1,
) -> Run:
    """A run of Itô equations by a compiled scheme. Each step sums `merged` steps of the noise."""
    solver = registry.find(f"compiled:{scheme}", equations)
    pairs = equations.noncommuting_pairs if solver.areas else ()
    noise = Noise(seed, equations.sources.size, pairs, merged)
    return Run(solver, Problem(equations, start, values, grid, "ito", seed=seed), noise)


def stepper(
    position: Position, interval: int, environment: Environment | None = None, seed: int = 0
) -> Stepper:
    """`Run.advance` for the paths at a position, with a pause after each `interval` of steps.

    A random environment pauses more often. Each path starts in its chain's stationary law. The
    setting is held for a few steps, and then drawn afresh from the exact transition probabilities
    exp(Q t) over that time.
    """
    if not environment:
        return lambda run: run.advance(position, interval)
    generator = np.random.default_rng([seed, position.paths.start])
    settings = np.empty(len(position.paths), dtype=int)

    def switch(probabilities: Array) -> None:
        """Give each path a setting, from probabilities of (paths or 1, settings)."""
        uniforms = generator.random((len(settings), 1))
        settings[:] = (probabilities.cumsum(axis=1)[:, :-1] < uniforms).sum(axis=1)
        position.rows[environment.states] = environment.settings[settings].T

    def advance(run: Run) -> Iterator[Leg]:
        grid = run.problem.grid
        for leg in run.advance(position, STEPS_PER_SWITCH):
            # Rounded, so that legs of one length share their matrix exponential.
            span = float(f"{grid.time(leg.end) - grid.time(leg.begin):.9g}")
            switch(_transition_matrix(environment, span)[settings])
            yield leg

    switch(environment.stationary[None])
    return advance


@functools.lru_cache(maxsize=256)
def _transition_matrix(environment: Environment, span: float) -> Array:
    return scipy.linalg.expm(span * environment.rates)


def burnt_in(scales: Scales, paths: range, seed: int) -> Array:
    """A sample of the background's long run, as (states, paths).

    It serves where the background is too slow to settle on an infection's steps. Alone, it can take
    longer ones. Raises `TooManyStepsError` if even those are too many.
    """
    infection, regime = scales.free.infection, scales.regime
    forcing = infection.background_forcing
    dt = _STEP / scales.background.fastest_rate
    duration = _RELAXATION_TIMES * scales.background.relaxation_time
    if duration / dt > _MOST_STEPS:
        raise TooManyStepsError
    span = forcing.cycle.period or _STEPS_PER_ROUND * dt
    grid = forcing.mesh(regime.origin, regime.origin + span, dt, in_a_cycle=IN_A_SIMULATION)
    rounds = math.ceil(duration / span)
    if rounds * grid.steps > _MOST_STEPS:  # Jumps and pulses have shortened the steps.
        raise TooManyStepsError

    values = gate_values(infection.values, regime, scales.moving, scales.noisy)
    run = compiled_run("rk4_euler", whole_model(infection.linear), regime.start, values, grid, seed)
    position = run.start(paths)
    advance = stepper(position, _STEPS_PER_LEG, regime.environment, seed)
    for _ in range(rounds):
        collections.deque(advance(run), maxlen=0)
    return position.rows
