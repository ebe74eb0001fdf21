"""Other ways to write the same process. Each takes a case and gives another."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

import epidrift as ed
from tests.generated.models import TABLE_ROWS
from tests.generated.oracle import diffusion_approximation

WEEK, THOUSAND = 7, 1000


def _declared(case, **changes):
    return replace(case, declaration=replace(case.declaration, **changes))


def _scaled(value, factor):
    if isinstance(value, dict):
        return {name: _scaled(each, factor) for name, each in value.items()}
    return value if factor == 1 else value * factor


def _converted(case, arguments, time=1, people=1):
    """With each callable given `arguments(t, x, p)`, and its result put in the new units."""
    old = case.declaration

    def wrap(function, factor=1):
        if not callable(function):
            return None if function is None else function * factor
        return lambda t, x, p: _scaled(function(*arguments(t, x, p)), factor)

    def of_p(given, factor):
        if callable(given):
            return lambda p: _scaled(given(arguments(0, None, p)[2]), factor)
        if isinstance(given, list):
            return [of_p(each, factor) for each in given]
        return given if given is None or isinstance(given, str) else given * factor

    def event(e):
        times = {"at": of_p(e.at, 1 / time), "every": of_p(e.every, 1 / time)}
        return ed.Event(
            wrap(e.effect, 1 / people), when=wrap(e.when), rate=wrap(e.rate, time), **times
        )

    return _declared(
        case,
        initial={name: of_p(value, 1 / people) for name, value in old.initial.items()},
        t_start=old.t_start / time,
        t_end=of_p(old.t_end, 1 / time),
        drift=wrap(old.drift, time / people),
        diffusion=wrap(old.diffusion, math.sqrt(time) / people),
        transitions=[
            ed.Transition(each.changes, wrap(each.rate, time), noise=wrap(each.noise, time**-0.5))
            for each in old.transitions
        ],
        events=[event(each) for each in old.events],
        outputs={name: wrap(each) for name, each in old.outputs.items()},
    )


# ---- These keep the numbering of the noise.


def in_weeks(case):
    case = _declared(
        _converted(case, lambda t, x, p: (WEEK * t, x, p), time=WEEK), time_unit="weeks"
    )
    resume_at = case.resume_at and case.resume_at / WEEK
    return replace(case, dt=case.dt / WEEK, saved=case.saved / WEEK, resume_at=resume_at)


def in_thousands(case):
    """Transitions count individuals, so they are first written as a drift and a diffusion."""

    def arguments(t, x, p):
        people = {name: THOUSAND * getattr(x, name) for name in names if x is not None}
        return t, SimpleNamespace(**people), p

    if case.declaration.transitions:
        drift, diffusion = diffusion_approximation(case.declaration)
        case = _declared(case, transitions=[], drift=drift, diffusion=diffusion)
    names = list(case.declaration.initial)
    return _converted(case, arguments, people=THOUSAND)


def with_numbers(case):
    """In place of each parameter, except those that are drawn and the tables."""
    values = case.declaration.parameters
    kept = {label.partition("[")[0] for label in case.draws[0]}
    kept |= {name for name, value in values.items() if np.shape(value)[:1] == (TABLE_ROWS,)}

    def arguments(t, x, p):
        return t, x, SimpleNamespace(**values | {name: getattr(p, name) for name in kept})

    parameters = {name: value for name, value in values.items() if name in kept}
    return _declared(_converted(case, arguments), parameters=parameters)


def with_states_reversed(case):
    return _declared(case, initial=dict(reversed(case.declaration.initial.items())))


def with_a_counter(case):
    """Of the recoveries in all patches, and listed first."""
    old = case.declaration
    case = _declared(case, initial={"tally": 0} | old.initial)
    if old.transitions:
        first, recovery, *rest = old.transitions
        counted = replace(recovery, changes={**recovery.changes, "tally": 1})
        return _declared(case, transitions=[first, counted, *rest])
    return _declared(
        case, drift=lambda t, x, p: old.drift(t, x, p) | {"tally": p.gamma * np.sum(x.I)}
    )


# ---- These keep the threshold of a drift without noise and events.


def with_a_drift(case):
    if not case.declaration.transitions:
        return _declared(case, diffusion=None, correlation=None, events=[])
    drift, _ = diffusion_approximation(case.declaration)
    return _declared(case, transitions=[], drift=drift, events=[])


def with_counters_of_the_infected(case):
    """For each infected state, one that gains 0.3 of it, which is just what E loses."""
    old = case.declaration

    def drift(t, x, p):
        return old.drift(t, x, p) | {f"left_{n}": 0.3 * getattr(x, n) for n in case.infected}

    counters = {f"left_{name}": np.zeros(old.shapes[name]) for name in case.infected}
    return _declared(case, drift=drift, initial=old.initial | counters)


def with_a_guard(case, name):
    """The rate of one state is under a condition that always holds, and the others' are not."""
    old = case.declaration

    def drift(t, x, p):
        rates = old.drift(t, x, p)
        return rates | {name: np.where(x.S > 0, rates[name], 0)}

    return _declared(case, drift=drift)


def with_a_remainder(case):
    """S is read as N less the others, which holds in each patch of a closed population."""

    def arguments(t, x, p):
        if x is None:
            return t, x, p
        states = {name: getattr(x, name) for name in case.declaration.initial}
        states["S"] = p.N - sum(states[name] for name in case.conserved if name != "S")
        return t, SimpleNamespace(**states), p

    return _converted(case, arguments)


def with_a_total_in_recovery(case):
    """A part of recovery is multiplied by (S + I + R) / N, which is 1."""
    old = case.declaration

    def drift(t, x, p):
        people = sum(getattr(x, name) for name in case.conserved)
        rates, nothing = old.drift(t, x, p), 0.05 * x.I * people / p.N - 0.05 * x.I
        return rates | {"I": rates["I"] - nothing, "R": rates["R"] + nothing}

    return _declared(case, drift=drift)


# ---- These renumber it.


def renumbered(case):
    return with_idle_parts(with_sources_reversed(case))


def with_sources_reversed(case):
    old = case.declaration
    diffusion = old.diffusion and (lambda t, x, p: dict(reversed(old.diffusion(t, x, p).items())))
    return _declared(case, diffusion=diffusion, transitions=old.transitions[::-1])


def with_idle_parts(case):
    """A transition and a random event that never happen, each listed first."""
    old = case.declaration
    transition = ed.Transition({"I": -1, "S": 1}, lambda t, x, p: 0 * x.I)
    return _declared(
        case,
        transitions=old.transitions and [transition, *old.transitions],
        events=[ed.Event(lambda t, x, p: {"R": x.R + 1}, rate=0), *old.events],
    )
