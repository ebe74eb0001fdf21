"""A model's outputs along paths. They are functions of the states, and never move them."""

import functools
from collections.abc import Mapping

import numpy as np

from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.models.expressions.instants import at_exact_times
from epidrift.models.expressions.layout import Array, Components
from epidrift.models.expressions.tables import Indexed, with_per_path_rows
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.model import Model
from epidrift.models.sde import SDE

_JUST_BEFORE = 4 * SAME_TIME  # relative: far enough from a time not to be taken for it
_at_exact_times = functools.lru_cache(maxsize=2**10)(at_exact_times)
"""Cached, since the outputs are evaluated again for each window of a run."""


def output_values(sde: SDE, t: Array, states: Array, per_path: Mapping[int, Array]) -> Array:
    """The outputs as (times, outputs, paths), from (times, states, paths).

    `per_path` has these paths' own values of the parameters that differ by path.
    """
    if not sde.outputs.formulas:
        return states[:, :0]
    formulas = [
        with_per_path_rows(_at_exact_times(each), tuple(per_path)) for each in sde.outputs.formulas
    ]
    evaluate = sde.equations.evaluator(formulas)
    parameters = Components.of(sde.values, per_path)
    x = states.transpose(1, 0, 2)  # The evaluator takes the states first.
    outputs = evaluate(t[:, None], x, parameters)
    if any(formula.has(Indexed) for formula in sde.outputs.formulas):
        # A table of 100 days serves a run of 100 days to its very end.
        earlier = evaluate(t[-1] - _JUST_BEFORE * np.abs(t).max(), x[:, -1], parameters)
        outputs[:, -1] = np.where(np.isfinite(outputs[:, -1]), outputs[:, -1], earlier)
    outputs[:, np.isnan(x[0])] = np.nan
    return outputs.transpose(1, 0, 2)


def with_outputs(sde: SDE, t: Array, states: Array, per_path: Mapping[int, Array]) -> Array:
    """(times, states and then outputs, paths). Without outputs it is `states`, and no copy."""
    if not sde.outputs.formulas:
        return states
    return np.hstack([states, output_values(sde, t, states, per_path)])


def ode_with_outputs(model: Model, t: Array, clocks: Array | None = None) -> Array:
    """The solution without noise, as (times, states and then outputs)."""
    states = ode_solution(model, t, clocks=clocks)
    return with_outputs(model.sde, t, states[:, :, None], {})[:, :, 0]
