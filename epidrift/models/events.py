"""Events as users declare them, and their tracing into rules.

An `Event` is an effect with one of three triggers: times, a condition or a rate. Tracing makes an
`EventRule` of it, in formulas, which the engine fires. An array of conditions or rates makes one
rule for each component.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sympy import Expr, S

from epidrift.errors import EpidriftError, finite_number, warn
from epidrift.models.calendar import Calendar, has_dates, months_of_mean_length
from epidrift.models.expressions.functions import Equal, PiecewiseConstant, exact
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.expressions.literal import algebraic
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Numbers
from epidrift.models.formulas import event_checks
from epidrift.models.formulas.rules import EventRule
from epidrift.models.tracing.arguments import Argument
from epidrift.models.tracing.callables import trace
from epidrift.models.tracing.shapes import entries, finite_array, some_states
from epidrift.models.tracing.tracers.traced import is_boolean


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
            From a date, whole months and years follow the calendar.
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
    given: Any, states: Layout, arguments: Sequence[Argument], calendar: Calendar
) -> tuple[EventRule, ...]:
    """The rules of the user's `events`, in their order. `arguments` are (t, x, p)."""
    if given is None:
        return ()
    events = [given] if isinstance(given, Event) else given
    if not isinstance(events, list | tuple) or not all(isinstance(e, Event) for e in events):
        raise EpidriftError(
            "events must be a list of ed.Event, as in [ed.Event(lambda t, x, p: {'I': x.I + 3}, "
            f"at=10)], not {given!r}."
        )
    return tuple(
        rule
        for number, event in enumerate(events)
        for rule in _rules(f"events[{number}]", event, states, arguments, calendar)
    )


def _rules(
    name: str, event: Event, states: Layout, arguments: Sequence[Argument], calendar: Calendar
) -> Iterator[EventRule]:
    """The rules of one event, which messages call by this name."""
    _, x, p = arguments
    places, new_values = _effect(name, event.effect, states, arguments)
    changed = np.hstack([each.ravel() for each in places]).tolist()
    changes = tuple(zip(changed, new_values, strict=True))
    if event.at is not None:
        role, period = f"The at= of {name}", _period(f"The every= of {name}", event.every, p)
        at = calendar.times(role, event.at)
        dated = calendar if has_dates(at) else None
        if not dated and calendar.months_in(event.every):
            warn(months_of_mean_length(f"The every={event.every:g} of {name}", "its at="))
        yield EventRule("at", changes, period, _first_times(role, at, p), name, calendar=dated)
        return

    if event.when is None:
        triggers = _rates(f"The rate of {name}", event.rate, arguments)
    else:
        triggers = _conditions(f"The condition of {name}", event.when, arguments)
    if triggers.ndim and {each.shape for each in places} != {triggers.shape}:
        raise EpidriftError(
            f"{name} has {triggers.size} conditions or rates, so each state that it changes must "
            f"have their shape, {triggers.shape}. For one event, join them with np.any or np.sum."
        )

    # Components fire apart, so an effect that moves people between them would make or lose some.
    crosses = S.Zero
    if triggers.size > 1:
        old = np.array([x.symbols[state] for state in changed]).reshape(len(places), -1)
        crosses = event_checks.crosses_components(old, new_values.reshape(old.shape) - old)

    for component, trigger in enumerate(triggers.flat):
        own = changes[component :: triggers.size]
        rule = EventRule("rate", own, trigger, name=name, crosses_components=crosses)
        if event.when is not None:
            eases = event_checks.eases_condition(trigger, {x.symbols[i]: new for i, new in own})
            rule = rule._replace(kind="when", eases_condition=eases)
        yield rule


def _effect(
    name: str, effect: Any, states: Layout, arguments: Sequence[Argument]
) -> tuple[list[Array], Array]:
    """The positions of each state that an effect names, and all their new values, flat."""
    places_by_call: list[list[Array]] = []

    def arrange(returned: Any) -> Array:
        """The new values. `trace` passes on nothing else, so their positions are kept aside."""
        if not isinstance(returned, Mapping) or not returned:
            found = "None (is `return` missing?)" if returned is None else "no state by name"
            raise EpidriftError(
                f"{name} returns {found}. Return the new values of the states that change, as in "
                f"{{{states.names[0]!r}: 0}}."
            )
        places, values = some_states(name, states, returned)
        places_by_call.append(places)
        return values

    new_values = trace(name, effect, arguments, arrange)
    return places_by_call[0], new_values


def _rates(role: str, rate: Any, arguments: Sequence[Argument]) -> Array:
    """An event's `rate`, as an array of formulas."""
    if callable(rate):
        return trace(role, rate, arguments, functools.partial(entries, role))
    return entries(role, finite_array(role, rate))


def _conditions(role: str, when: Any, arguments: Sequence[Argument]) -> Array:
    """An event's `when`, as an array of formulas that are 1 where it holds, and else 0."""

    def arrange(returned: Any) -> Array:
        found = entries(role, returned)
        if not is_boolean(returned):
            raise EpidriftError(f"{role} returns a number. Return a comparison, as in x.I > 5000.")
        return found

    conditions = trace(role, when, arguments, arrange)
    if any(map(_tests_an_instant, conditions.flat)):
        raise EpidriftError(
            f"{role} tests the time with ==, which a step may never meet. Use at= and every=."
        )
    return conditions


def _tests_an_instant(condition: Expr) -> bool:
    """Whether it has an equality in t that lasts no time: t % 7 == 0, but not floor(t) == 7."""
    gaps = (test.args[0] - test.args[1] for test in algebraic(condition).atoms(Equal))
    return any(
        gap.xreplace(dict.fromkeys(gap.atoms(PiecewiseConstant), S.Zero)).has(TIME) for gap in gaps
    )


def _first_times(role: str, at: Any, p: Argument) -> tuple[Expr, ...]:
    """An event's `at`, as formulas in p. A list of numbers becomes one `Numbers` node."""
    if callable(at):
        return tuple(_trace_in_p(role, at, p).flat)
    return (Numbers(finite_array(role, at).ravel()),)


def _period(role: str, every: Any, p: Argument) -> Expr | None:
    """An event's `every`, as a formula in p. None if the event does not repeat."""
    if every is None:
        return None
    if not callable(every):
        return exact(finite_number(role, every))
    periods = _trace_in_p(role, every, p)
    if periods.size != 1:
        raise EpidriftError(f"{role} returns {periods.size} values. Return one.")
    return periods.item()


def _trace_in_p(subject: str, function: Callable[[Any], Any], p: Argument) -> Array:
    role = f"{subject}, a function of p,"
    return trace(role, function, [p], functools.partial(entries, role))
