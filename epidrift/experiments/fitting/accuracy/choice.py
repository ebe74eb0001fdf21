"""The solver and the first step of a particle filter, by the trial runs that `simulate` makes."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.errors import positive_number
from epidrift.experiments.accuracy.checking import check_step
from epidrift.experiments.accuracy.remedies import Choice, check_with_remedies, unstable_rate
from epidrift.experiments.accuracy.stepping import Stepping
from epidrift.experiments.accuracy.switches import conversion_doubts
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.models.model import Model
from epidrift.notes import Note

_STEPS_BETWEEN_ROWS, _FEWEST_STEPS = 4, 100  # rules of thumb, which the checks back up
_MOST_EXPLICIT_STEPS = 2**14  # A model that needs more to be stable is quicker with implicit ones.
_ROUNDING = 1e-9  # Without this margin the widest gap could round to two steps.
_ROUGH_ERROR = 0.25
"""The bias in the states that a first step may have. It need only be stable, and near enough to
find the maximum: the answer itself decides on the last step."""


class FirstStep(NamedTuple):
    """A solver and its longest step, with the model in any logs that those need, and any doubts."""

    model: Model
    solver: Solver
    dt: float
    is_given: bool
    doubts: list[Note]


def first_step(
    model: Model, data: ObservedData, name: object, dt: float | None, searching: bool
) -> FirstStep:
    """From the arguments `solver` and `dt`. If `searching`, particles have their own values."""
    equations = model.sde.equations
    default = "compiled:rk4_euler" if dt is None else "compiled:euler"
    solver = registry.require(default if name == "auto" else name, equations)
    if searching and solver.adaptive and not solver.whole:
        # It would solve each point alone. The default reaches a tight tolerance on all at once.
        return first_step(model, data, "auto", None, searching)
    doubts = conversion_doubts([model], solver, data.t_end)
    if dt is not None:
        widest_gap = float(np.diff(data.times, prepend=model.t_start).max()) or data.spacing
        step = min(positive_number("dt", dt), widest_gap * (1 + _ROUNDING))
        return FirstStep(model, solver, step, True, doubts)

    usual = min(data.spacing / _STEPS_BETWEEN_ROWS, (data.t_end - model.t_start) / _FEWEST_STEPS)
    if solver.whole:  # Such steps are stable at any length.
        return FirstStep(model, solver, usual, False, doubts)
    asked = Stepping(solver, data.t_end, None, t_start=model.t_start)
    # Unstable steps can hold a nonnegative state at zero, which a finer trial run then does too.
    rate = (
        0.0
        if solver.implicit or solver.adaptive
        else unstable_rate(model, replace(asked, dt=usual))
    )
    is_stiff = rate * asked.span > _MOST_EXPLICIT_STEPS
    if rate * usual > 1 and not (is_stiff and name == "auto"):
        usual = 1 / rate
    check = functools.partial(check_step, error=_ROUGH_ERROR, automatic=False, usual_dt=usual)
    # Without noise, Runge–Kutta steps need no logs, and are far more accurate than implicit ones.
    if name == "auto" and (model.sde.is_random or is_stiff):
        found = check_with_remedies([model], asked, _ROUGH_ERROR, check)
    else:
        found = Choice(check([model], asked))
    stepping = found.check.stepping
    if stepping.solver.implicit:  # What these steps damp, shorter ones may damp as much.
        doubts += found.check.doubts
    stepped = model.in_logs(found.logs) if found.logs else model
    return FirstStep(stepped, stepping.solver, stepping.dt or usual, False, doubts)
