"""The notes under a threshold's headline: what its figures mean for this model, and leave out."""

import math
from collections.abc import Iterator

import numpy as np

from epidrift.errors import listing
from epidrift.experiments.threshold.eventful import FindingsWithEvents
from epidrift.experiments.threshold.findings import Findings
from epidrift.experiments.threshold.headline import number_clause
from epidrift.models.printing.formulas import as_text
from epidrift.notes import Note, Wording, note
from epidrift.spelling import argument


def caveats(found: Findings) -> Iterator[Note]:
    """All that apply, in the order in which they are read."""
    yield verdict_is_local()
    yield from found.growth.notes
    if isinstance(found, FindingsWithEvents):
        yield r0_over_pulses(found.forcing.cycle.period) if found.long_run else r0_without_events()
        yield start_is_before_events()
        yield from _of_roles(found.without_events)
        if found.growth.demographic:
            yield no_minor_outbreak_with_events()
    else:
        yield from _of_forcing(found)
        yield from _of_disease_free_state(found)
        yield from _of_roles(found)
        yield from found.minor_outbreak.notes
        yield from _of_equilibria(found)


@note
def verdict_is_local() -> str:
    return (
        "This tells what a few cases do in a population that is otherwise free of the disease. It "
        "does not tell how a large outbreak ends."
    )


@note
def time_counted_from_start(t_start: float) -> str:
    return f"Here time is counted from the model's start, which it calls t = {t_start:.10g}."


# Events


@note
def r0_over_pulses(period: float) -> str:
    return f"R0 is taken over the disease-free states of a whole period, {period:.6g}."


@note
def r0_without_events() -> str:
    return "R0 leaves out the events, so only the growth rate decides."


@note
def start_is_before_events() -> str:
    return "The figures at the start are for before any event."


@note
def no_minor_outbreak_with_events() -> str:
    return "No probability of a minor outbreak is given, since the model has events."


# Rates that depend on time


def _of_forcing(found: Findings) -> Iterator[Note]:
    forcing, cycle = found.forcing, found.forcing.cycle
    if forcing.kind == "irregular" or not found.long_run:
        yield r0_for_first_rates()
    elif forcing.kind == "passing":
        yield rates_settle(found.r0(found.basic), found.r0(found.late))
    elif cycle.period:
        yield rates_repeat(cycle.period, cycle.since, exactly=not cycle.mismatch)


@note
def r0_for_first_rates() -> str:
    return "R0 is for the rates at t = 0."


@note
def rates_settle(r0: float, settled: float) -> str:
    return (
        "The rates change with time, and then settle. R0 is for the rates at t = 0, in the "
        f"disease-free state shown, where {number_clause('it', r0)}. The growth rate is for the "
        f"settled rates, where {number_clause('the reproduction number', settled)}."
    )


@note
def rates_repeat(period: float, since: float, exactly: bool) -> str:
    subject = f"From t = {since:.6g} on, the rates" if since else "The rates"
    return (
        f"{subject} {'repeat' if exactly else 'nearly repeat'} with period {period:.6g}. "
        "R0 and the growth rate are taken over whole periods."
    )


# The disease-free state


def _of_disease_free_state(found: Findings) -> Iterator[Note]:
    """What is unusual about the state at which R0 is taken."""
    infection, regime = found.infection, found.basic.regime
    if regime.environment:
        yield environment_switches(infection.names(regime.environment.states))
    forced_totals = 1 if regime.environment else 0  # An environment's own total is no choice.
    if not regime.settled:
        yield no_disease_free_equilibrium()
    elif regime.shares:
        yield only_proportions_settle()
    elif infection.linear.background and len(found.free.totals(regime)) > forced_totals:
        yield many_disease_free_states()
    imported = infection.inflow(found.forcing.times).any(axis=0)
    if imported.any():
        yield passing_imports_left_out(infection.names(np.array(infection.infected)[imported]))


@note
def environment_switches(states: list[str]) -> str:
    return (
        f"The environment ({listing(states)}) switches at random. "
        "R0 is for its mean rates, and the growth rate is that of almost every path."
    )


@note
def no_disease_free_equilibrium() -> str:
    return "Without infection the model reaches no equilibrium, so R0 is for its start."


@note
def only_proportions_settle() -> str:
    return (
        "Without infection the population keeps growing or shrinking, and its proportions "
        "settle. The disease-free state shows them at the size of the start."
    )


@note
def many_disease_free_states() -> str:
    return (
        "There are many disease-free states, and the start picks this one. To find it, the "
        "first cases are put back among those who can be infected."
    )


@note
def passing_imports_left_out(states: list[str]) -> str:
    return f"Infection is imported into {listing(states)} for a time. The figures leave that out."


# What counts as a new infection


def _of_roles(found: Findings) -> Iterator[Note]:
    """Why there is no R0, or the conventions on which it rests."""
    if math.isnan(found.r0(found.basic)):
        if not math.isnan(found.growth.rate):  # Otherwise the rate's own doubt says why.
            yield no_next_generation_matrix(declared=found.new_infections is not None)
    elif found.conventions:
        equations = found.infection.declared.equations
        choices = dict.fromkeys(
            (as_text(equations, piece.coefficient * piece.monomial), new)
            for piece, new in found.conventions
        )
        yield r0_rests_on_convention(
            infections=[term for term, new in choices if new],
            transfers=[term for term, new in choices if not new],
        )


@note
def no_next_generation_matrix(declared: bool) -> Wording:
    suspect = f"that {argument('infected')} holds no state such as R, or else give "
    return (
        "The terms allow no next-generation matrix: without new infections, the infected states "
        "would not all empty.",
        f"Check {'' if declared else suspect}{argument('new_infections')}.",
    )


@note
def r0_rests_on_convention(infections: list[str], transfers: list[str]) -> str:
    roles = {"new infection": infections, "transfer or loss": transfers}
    choices = ", and ".join(f"{listing(terms)} as {role}" for role, terms in roles.items() if terms)
    return (
        f"R0 rests on a convention here. It counts {choices}. Another choice, or another "
        "spelling of the drift, can change R0 but not its side of 1. To choose, give "
        f"{argument('new_infections')}."
    )


# Endemic equilibria


def _of_equilibria(found: Findings) -> Iterator[Note]:
    regime = found.late.regime
    constant_rates = found.forcing.kind in ("none", "passing") and not regime.environment
    at_rest = constant_rates and regime.settled and not regime.shares
    if found.infection.linear.is_large:
        yield too_large_for_equilibria()
    elif found.growth.verdict == "persistence" and at_rest and not found.equilibria:
        yield no_endemic_equilibrium()


@note
def too_large_for_equilibria() -> str:
    return (
        "In a model this large, endemic equilibria are not sought, nor what happens between "
        "the start and the long run."
    )


@note
def no_endemic_equilibrium() -> str:
    return "No endemic equilibrium was found, so an outbreak may grow and then end."
