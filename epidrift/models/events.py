"""Events as users declare them, and their tracing into rules."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sympy import Expr, S

from epidrift.errors import EpidriftError, finite_number
from epidrift.models.calendar import Calendar
from epidrift.models.expressions.functions import Equal, Flat, exact
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.expressions.literal import algebraic
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Numbers
from epidrift.models.formulas import alarms
from epidrift.models.formulas.rules import EventRule
from epidrift.models.tracing.callables import Argument, trace
from epidrift.models.tracing.shapes import entries, finite_array, some_states
from epidrift.models.tracing.traced import is_boolean


@dataclass(frozen=True)
class Event:
    """A sudden change of some states: at set times, when a condition turns true, or at random.

    Use it for pulses of vaccination, lockdowns, imported cases, or a regime that switches.

    Events that coincide fire in this order: random, timed, by condition; and within each kind as
    they were listed. Each sees what the last one left.

    Args:
        effect: effect(t, x, p) returns the new values of the states that change, as in
            {"S": 0.8 * x.S, "R": x.R + 0.2 * x.S}.
        at: A time or a date, a list of them, or a function of p.
        every: The period with which each time of `at` repeats: a number, or a function of p.
        when: when(t, x, p) is a condition. One that holds at the start fires there.
        rate: How often it fires: a number, or rate(t, x, p). With arrays of conditions or of
            rates, each component of the states has an event of its own.

    Example:
        >>> pulse = ed.Event(lambda t, x, p: {"S": 0.5 * x.S}, at=1, every=2)
        >>> model = ed.Model(lambda t, x, p: {"S": 0}, initial={"S": 80}, events=[pulse], t_end=4)
        >>> ed.simulate(model).final_size("S").mean
        20.0
    """

    effect: Callable[[Any, Any, Any], Any]
    _: KW_ONLY
    at: Any = None
    every: Any = None
    when: Any = None
    rate: Any = None

    def __post_init__(self) -> None:
        given = [name for name in ("at", "when", "rate") if getattr(self, name) is not None]
        if self.every is not None and given != ["at"]:
            raise EpidriftError(
                f"every={self.every!r} repeats an event after its first time, so it goes with "
                "at= alone, as in at=100, every=365."
            )
        if len(given) != 1:
            raise EpidriftError(
                "An event needs one of at=, when= and rate=, and has "
                f"{' and '.join(given) or 'none'}. To fire at set times only under a condition, "
                "use np.where in its effect."
            )


def trace_events(
    declared: Any, states: Layout, arguments: Sequence[Argument], calendar: Calendar
) -> tuple[EventRule, ...]:
    events = [declared] if isinstance(declared, Event) else () if declared is None else declared
    if not isinstance(events, list | tuple) or not all(isinstance(e, Event) for e in events):
        raise EpidriftError(
            "events must be a list of ed.Event, as in [ed.Event(lambda t, x, p: {'I': x.I + 3}, "
            f"at=10)], not {declared!r}."
        )
    return tuple(
        rule
        for number, event in enumerate(events)
        for rule in _rules(f"events[{number}]", event, states, arguments, calendar)
    )


def _rules(
    name: str, event: Event, states: Layout, arguments: Sequence[Argument], calendar: Calendar
) -> Iterator[EventRule]:
    places, values = _effect(name, event, states, arguments)
    changes = list(zip(np.hstack([each.ravel() for each in places]).tolist(), values, strict=True))
    if event.at is not None:
        at, every = _schedule(name, event, arguments[2], calendar)
        yield EventRule("at", tuple(changes), every, at, name)
        return
    triggers = _triggers(name, event, arguments)
    if triggers.ndim and {each.shape for each in places} != {triggers.shape}:
        raise EpidriftError(
            f"{name} has {triggers.size} conditions or rates, so each state that it changes must "
            f"have their shape, {triggers.shape}. For one event, join them with np.any or np.sum."
        )
    x, spills = arguments[1].symbols, S.Zero
    if triggers.size > 1:
        old = np.array([x[state] for state, _ in changes]).reshape(len(places), -1)
        spills = alarms.spills(old, values.reshape(old.shape) - old)
    for component, trigger in enumerate(triggers.flat):
        own = tuple(changes[component :: triggers.size])
        if event.when is None:
            yield EventRule("rate", own, trigger, name=name, spills=spills)
        else:
            eases = alarms.eases(trigger, {x[state]: new for state, new in own})
            yield EventRule("when", own, trigger, name=name, eases=eases, spills=spills)


def _effect(
    name: str, event: Event, states: Layout, arguments: Sequence[Argument]
) -> tuple[list[Array], Array]:
    """The places of each state that it names, and all their new values."""
    named: list[list[Array]] = []

    def arrange(returned: Any) -> Array:
        if not isinstance(returned, Mapping) or not returned:
            found = "None (is `return` missing?)" if returned is None else "no state by name"
            raise EpidriftError(
                f"{name} returns {found}. Return the new values of the states that change, as in "
                f"{{{states.names[0]!r}: 0}}."
            )
        places, values = some_states(name, states, returned)
        named.append(places)
        return values

    values = trace(name, event.effect, arguments, arrange)
    return named[0], values


def _triggers(name: str, event: Event, arguments: Sequence[Argument]) -> Array:
    if event.when is None:
        role = f"The rate of {name}"
        if not callable(event.rate):
            return entries(role, finite_array(role, event.rate))
        return trace(role, event.rate, arguments, functools.partial(entries, role))
    role = f"The condition of {name}"

    def arrange(returned: Any) -> Array:
        found = entries(role, returned)
        if not is_boolean(returned):
            raise EpidriftError(f"{role} returns a number. Return a comparison, as in x.I > 5000.")
        return found

    conditions = trace(role, event.when, arguments, arrange)
    for test in set().union(*(algebraic(each).atoms(Equal) for each in conditions.flat)):
        gap = test.args[0] - test.args[1]
        if gap.xreplace(dict.fromkeys(gap.atoms(Flat), S.Zero)).has(TIME):
            raise EpidriftError(
                f"{role} tests the time with ==, which a step may never meet. Use at= and every=."
            )
    return conditions


def _schedule(
    name: str, event: Event, parameters: Argument, calendar: Calendar
) -> tuple[tuple[Expr, ...], Expr | None]:
    def traced(keyword: str) -> Array:
        role = f"The {keyword}= of {name}, a function of p,"
        return trace(role, getattr(event, keyword), [parameters], functools.partial(entries, role))

    if callable(event.at):
        at = tuple(traced("at").flat)
    else:
        role = f"The at= of {name}"
        at = (Numbers(finite_array(role, calendar.times(role, event.at)).ravel()),)
    if not callable(event.every):
        given = event.every is not None
        return at, exact(finite_number(f"The every= of {name}", event.every)) if given else None
    if (every := traced("every")).size != 1:
        raise EpidriftError(f"The every= of {name} returns {every.size} values. Return one.")
    return at, every.item()
