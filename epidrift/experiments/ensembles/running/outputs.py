"""A model's outputs along paths."""

import functools
from collections.abc import Mapping

import numpy as np

from epidrift.models.expressions.instants import at_exact_times
from epidrift.models.expressions.layout import Array, Components
from epidrift.models.expressions.tables import Indexed, exposing
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.sde import SDE

_at_exact_times = functools.lru_cache(maxsize=2**10)(at_exact_times)
"""Outputs are evaluated again for each piece of a run."""


def output_values(sde: SDE, t: Array, states: Array, own: Mapping[int, Array]) -> Array:
    """(times, outputs, paths) from (times, states, paths), with each path's `own` parameters."""
    if not sde.outputs.formulas:
        return states[:, :0]
    formulas = [exposing(_at_exact_times(each), tuple(own)) for each in sde.outputs.formulas]
    evaluate, values = sde.equations.evaluator(formulas), Components.of(sde.values, own)
    x = states.transpose(1, 0, 2)
    found = evaluate(t[:, None], x, values)
    if any(formula.has(Indexed) for formula in sde.outputs.formulas):
        # A table of 100 days serves a run of 100 days to its very end.
        earlier = evaluate(t[-1] - 4 * SAME_TIME * np.abs(t).max(), x[:, -1], values)
        found[:, -1] = np.where(np.isfinite(found[:, -1]), found[:, -1], earlier)
    found[:, np.isnan(x[0])] = np.nan
    return found.transpose(1, 0, 2)


def with_outputs(sde: SDE, t: Array, states: Array) -> Array:
    """One solution as (times, states), with its outputs as further columns."""
    return np.hstack([states, output_values(sde, t, states[:, :, None], {})[:, :, 0]])
