"""Equations with gates: parameters of 0 or 1 that stop time, hold a state or take off its noise.

A threshold needs the model in several such variants. Gates are values, so all share one kernel.
"""

import functools
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from sympy import Expr

from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.expressions.symbols import TIME, Parameters
from epidrift.models.expressions.walk import substitution
from epidrift.models.formulas.equations import Equations, Field, sparse


def gated(equations: Equations, ode_drift: Sequence[Expr], fields: Sequence[Field]) -> Equations:
    """Itô equations on the same states, whose further parameters are set by `gate_values`.

    Args:
        ode_drift: The drift of each state when its noise is off, and with it Itô's correction.
        fields: The Itô drift, and then each independent noise.
    """
    size, count = equations.states.size, equations.parameters.size
    total = count + 2 + 2 * size
    time_runs, frozen_time, *gates = Parameters(total)[count:]
    moves, is_noisy = gates[:size], gates[size:]
    timed = substitution({TIME: time_runs * TIME + frozen_time})
    ito_drift, *noises = fields
    drift = tuple(
        moves[i] * timed(f + is_noisy[i] * (ito_drift.get(i, 0) - f))
        for i, f in enumerate(ode_drift)
    )
    columns = tuple(
        sparse((i, is_noisy[i] * timed(g)) for i, g in sorted(noise.items())) for noise in noises
    )
    return replace(
        equations,
        parameters=Layout("parameter", ("p",), ((total,),)),
        drift=drift,
        columns=columns,
        factor=(),
        calculus="ito",
        transitions=(),
    )


def gate_values(
    values: Array, regime: Regime, moving: Collection[int], noisy: Collection[int] = ()
) -> Array:
    """The model's values, followed by gates under which only some states move or have noise.

    The states of a random environment never drift, since they are switched from outside.
    """
    states = np.arange(len(regime.start))
    drifting = set(moving).difference(regime.environment.states if regime.environment else ())
    clock = [0, regime.origin] if regime.held else [1, 0]  # `time_runs` and `frozen_time`
    return np.concatenate([values, clock, np.isin(states, [*drifting]), np.isin(states, [*noisy])])


@functools.lru_cache(maxsize=32)
def whole_model(linear: Linearisation) -> Equations:
    """The model's own equations, with gates. Nothing in them is linearised."""
    equations = linear.equations
    ito_drift = dict(enumerate(map(equations.interior, equations.drift_in("ito"))))
    return gated(equations, equations.drift, [ito_drift, *equations.noise])
