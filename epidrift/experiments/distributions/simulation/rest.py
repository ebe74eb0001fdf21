"""The states of a path that will never move again, as when the infection has died out."""

import numpy as np

from epidrift.models.expressions.intervals import Interval, enclosure
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.model import Model
from epidrift.models.structure.recurrence import recurrence


def at_rest(model: Model, t: float, x: Array) -> Array:
    """Which of (states, paths) are proved to stay as they are from the time t on.

    They are the largest set whose coefficients vanish, by interval arithmetic, whatever the time
    and the other states are.
    """
    equations, values = model.sde.equations, model.sde.values
    late = recurrence(equations, values)
    is_over = late and not late.period and t > late.since
    # A condition cannot become true while all is at rest, but may while some states move.
    changes = [
        (state, new - equations.x[state], rule.kind == "when" and is_over)
        for rule in equations.events
        if rule.kind != "at" or not is_over
        for state, new in rule.changes
    ]
    entries = zip(equations.entry_places[:, 1], equations.entries, strict=True)
    changes += [(state, entry, False) for state, entry in entries]

    resting, earlier = np.isfinite(x), None
    while earlier is None or (resting != earlier).any():
        earlier = resting.copy()
        boxes = map(Interval, np.where(resting, x, -np.inf), np.where(resting, x, np.inf))
        variables = dict(zip(equations.x, boxes, strict=True)) | {TIME: Interval(t, np.inf)}
        bounds, all_rest = enclosure(variables, values), resting.all(axis=0)
        for state, change, needs_motion in changes:
            low, high = bounds(change)
            resting[state] &= ((low == 0) & (high == 0)) | (all_rest & bool(needs_motion))
    return resting
