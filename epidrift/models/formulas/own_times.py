"""Timed events whose times differ from path to path, rewritten as conditions on the time.

All paths share one grid, so its steps cannot land on such times. The event then fires at the end of
the step in which it is due, and the checks of the step see the error of that.
"""

import dataclasses
from collections.abc import Collection, Iterator

from sympy import Expr

from epidrift.models.expressions.functions import AtMost, Equal, Floor, Less, exact
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Numbers, places_in
from epidrift.models.expressions.walk import substitution
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.rules import EventRule


def with_own_times(equations: Equations, free: Collection[int], t_start: float) -> Equations:
    """The same equations, in which the parameters at the positions `free` may differ by path."""
    events = tuple(
        each
        for rule in equations.events
        for each in (_as_conditions(rule, t_start) if is_timed_by(rule, free) else [rule])
    )
    return (
        equations if events == equations.events else dataclasses.replace(equations, events=events)
    )


def is_timed_by(rule: EventRule, free: Collection[int]) -> bool:
    return not set(free).isdisjoint(places_in(rule.schedule).tolist())


def _as_conditions(rule: EventRule, t_start: float) -> Iterator[EventRule]:
    """A rule for each of its first times. One that is due before the start never fires."""
    for first in (time for each in rule.at for time in _times(each)):
        due, condition = first, AtMost(first, TIME)
        if (period := rule.trigger) is not None:
            # It holds in the first half of each period, and so turns true once in each.
            cycles = (TIME - first) / period
            due = first + period * Floor(cycles)
            condition *= Equal(Floor(2 * cycles), 2 * Floor(cycles)) * Less(0, period)
        changes = tuple((state, substitution({TIME: due})(new)) for state, new in rule.changes)
        yield EventRule("when", changes, condition * AtMost(exact(t_start), due), name=rule.name)


def _times(entry: Expr) -> list[Expr]:
    return [entry.row(row) for row in range(entry.rows)] if isinstance(entry, Numbers) else [entry]
