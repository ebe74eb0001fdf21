"""What an event or a transition may not do, and the errors that say so.

Compiled code cannot raise an error with values in it. It fills in a `LoopFault` and returns.
"""

from epidrift.engine.problem import EventError
from epidrift.engine.signatures import Record
from epidrift.errors import listing
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.undefined import why_undefined
from epidrift.spelling import argument

NEGATIVE_STATE, BAD_RATE, ENDLESS_RATE, ENDLESS_CONDITION, HALF_A_MOVE = range(1, 6)
UNBOUNDED_RATE, TOO_MANY_JUMPS = range(6, 8)
"""The kinds of fault. The last two befall exact jumps only."""
MOST_FIRINGS = 1000
"""How often events may fire on one path in one step, before they count as endless."""
BELOW_ZERO = 1e-9
"""The share of a state by which an event may overdraw it, through rounding."""


class LoopFault(Record):
    """What stopped a compiled loop."""

    kind: int  # 0 while there is none
    time: float
    culprit: int  # the number of the event or the transition
    value: float  # its rate, or the new value that it gave a state
    state: int  # that state
    path: int


def event_error(
    equations: Equations, fault: float, t: float, event: float, value: float = 0, state: float = 0
) -> EventError:
    """The error for a kind of fault in an event. The arguments are the fields of a `LoopFault`."""
    name, label = equations.events[int(event)].name, equations.states.labels[int(state)]
    explanations = {
        NEGATIVE_STATE: f"makes the nonnegative state {label!r} negative, {value:.6g}. "
        f"Take no more than is there, as in np.minimum(amount, x[{label!r}]).",
        BAD_RATE: f"has the rate {value:.6g}. {_rate_remedy(value)}",
        ENDLESS_RATE: f"fires all but without end: over {MOST_FIRINGS:,} times in one step, at "
        f"the rate {value:.6g}. Use a smaller {argument('dt')}, or make it a transition.",
        ENDLESS_CONDITION: "fires without end, as events keep turning each other's "
        "conditions true. Leave a gap between the level that turns a measure on and the one "
        "that turns it off.",
        HALF_A_MOVE: "takes from some components of an array and gives to others. With an array "
        "of conditions or rates each component fires alone, so the other half of the move would "
        "be lost. Give it one condition or rate, as with np.any or np.sum, or list an event for "
        "each component, whose effect makes its whole move.",
    }
    return EventError(f"At t = {t:.10g}, {name} {explanations[int(fault)]}")


def bad_rate(
    equations: Equations, jump: int, rate: float, t: float, x: Array, p: Array
) -> EventError:
    """The error for a transition whose rate, at the point (t, x, p), is negative or not finite."""
    formulas = [equations.transitions[jump].rate]
    read = sorted(equations.states_in(formulas))
    states = listing(f"{equations.states.labels[i]} = {x[i]:.10g}" for i in read)
    where = f", with {states}," if read else ""
    remedy = why_undefined(equations, formulas, t, x, p) or _rate_remedy(rate)
    return EventError(
        f"At t = {t:.10g}{where} the rate of {equations.sources.labels[jump]} is {rate:.6g}. "
        f"{remedy}"
    )


def _rate_remedy(rate: float) -> str:
    if rate < 0:
        return "Keep it finite, and never negative, as with np.maximum(rate, 0)."
    return "Keep it finite: guard a division, a root or a logarithm with np.where."
