"""What events remember from one part of a run to the next, and the keys that it is kept under.

An event's *clock* is (2, paths): its memory and its number of firings, as in `engine.events.rows`.
The model of the next part may add, drop, change or reorder events, so a clock is kept under a key
that says what its event is. Files store the keys, so their text must never change::

    rate 0              a random event, by its channel in the noise

    at ['S', 'V']       any other: its kind, and the states that it changes
    at t = 7            its cause
    S → S/2, V → …      its effect

Primes (′) are added to tell apart events whose keys would be equal.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.printing.description import event_text
from epidrift.models.printing.formulas import as_key

Clocks = Mapping[str, Array]
"""The clock of each event, by its key."""
CLOCK_ROWS = 2
FIRINGS = 1
"""The row of a clock that counts how often its event has fired."""


def event_keys(equations: Equations) -> list[str]:
    """The key of each event, in the model's order."""
    keys: list[str] = []
    for rule, (channel, _) in zip(equations.events, equations.event_channels, strict=True):
        if rule.kind == "rate":
            key = f"rate {channel}"
        else:
            states = sorted(equations.states.labels[state] for state, _ in rule.changes)
            cause, effect = event_text(equations, rule, as_key).split(": ", 1)
            key = f"{rule.kind} {states}\n{cause}\n{effect}"
        while key in keys:
            key += "′"
        keys.append(key)
    return keys


def _kind(key: str) -> str:
    """The kind of the event that has this key: "rate", "at" or "when"."""
    return key.partition(" ")[0]


def _is_same_timed_event(key: str, other: str) -> bool:
    """Whether two timed events on the same states have the same times, or the same effect."""
    same_head, *same_rest = (
        line == its for line, its in zip(key.split("\n"), other.split("\n"), strict=False)
    )
    return _kind(key) == "at" and same_head and any(same_rest)


def carried_over(earlier: Clocks, keys: Sequence[str], paths: int) -> Array:
    """The clocks with which some events start, as (2 × events, paths). A new event's is zero.

    A timed event that was changed takes the clock of its earlier self, and so does not fire again
    at the time at which the run was parted.
    """
    unclaimed = [key for key in earlier if key not in keys]
    clocks = np.zeros((len(keys), CLOCK_ROWS, paths))
    for clock, key in zip(clocks, keys, strict=True):
        if key in earlier:
            clock[:] = earlier[key]
        elif former := next((old for old in unclaimed if _is_same_timed_event(key, old)), None):
            clock[:] = earlier[former]
            unclaimed.remove(former)
    return clocks.reshape(-1, paths)


def carried_over_without_noise(earlier: Clocks, equations: Equations) -> Array:
    """The clocks for the ODE, as (2 × events, 1). It has no random events.

    It goes on from its own last state, where any earlier condition that holds has been dealt with.
    """
    clocks = {
        key: np.ones((CLOCK_ROWS, 1)) if _kind(key) == "when" else clock[:, :1]
        for key, clock in earlier.items()
    }
    return carried_over(clocks, [key for key in event_keys(equations) if _kind(key) != "rate"], 1)


def merged(earlier: Clocks, later: Clocks) -> Clocks:
    """The clocks after two parts. A random event that the later lacks keeps its place in noise."""
    return {**{key: clock for key, clock in earlier.items() if _kind(key) == "rate"}, **later}
