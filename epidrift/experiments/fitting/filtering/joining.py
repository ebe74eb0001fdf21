"""What `fit`, `sample` and `backtest` all begin with: a model, its data and its unknowns."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.filtering.unknowns import Unknowns
from epidrift.experiments.fitting.observations.data_doubts import of_observations
from epidrift.experiments.fitting.observations.measures import Bounds, trace_observations
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.observations.variants import (
    change_times,
    piecewise,
    with_observation_parameters,
)
from epidrift.models.model import Model


class Joined(NamedTuple):
    """The state space has the rows to fit, and `everything` the held-out ones too."""

    state_space: StateSpaceModel
    unknowns: Unknowns
    everything: ObservedData
    doubts: list[str]
    options: dict[str, Any]


def join(
    model: Model,
    everything: ObservedData,
    bounds: Bounds,
    *,
    changes_at: Any = None,
    hold_out: float | None = None,
    dt: float | None,
    solver: str,
    typical: Mapping[str, float] | None = None,
    argument: str = "estimate",
) -> Joined:
    """An observation's own parameter is declared at its `typical` value, or amid its bounds."""
    record = everything.without_last(hold_out)
    typical = typical or {
        name: math.sqrt(low * high) if low > 0 else (low + high) / 2
        for name, (low, high) in bounds.items()
    }
    model = with_observation_parameters(model, record, typical)
    measured = trace_observations(model, record, bounds)
    if changes := ({} if changes_at is None else change_times(model, changes_at, record)):
        model, measured = piecewise(model, measured, changes)
    unknowns = Unknowns.of(model, bounds, argument)
    state_space = StateSpaceModel(model, record, measured, dt, unknowns.members, solver)
    options: dict[str, Any] = {
        "changes_at": changes or None,
        "hold_out": hold_out,
        "dt": state_space.dt,
    }
    options |= {"solver": solver if state_space.solver.whole else None}
    options |= {"origin": record.clock.origin and record.clock.name(0)}
    doubts = [*everything.doubts, *of_observations(model, everything, measured)]
    return Joined(state_space, unknowns, everything, doubts, options)
