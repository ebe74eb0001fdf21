"""The threshold of a model whose events bear on the infection: pulses, jumps and switches.

The growth rate is always simulated, with the events. R0 takes them in only where they are repeating
pulses on the uninfected, since the disease-free states then have a periodic orbit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from sympy import Expr

from epidrift.errors import listing
from epidrift.experiments.threshold.findings import Findings
from epidrift.experiments.threshold.growth.following import tiny_size
from epidrift.experiments.threshold.growth.invasion import Invasion
from epidrift.experiments.threshold.growth.rate import (
    Growth,
    checked_against,
    obstacle,
    rate_simulated,
    with_demography,
)
from epidrift.experiments.threshold.growth.scales import Scales
from epidrift.experiments.threshold.linear.forcing import Forcing
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.experiments.threshold.outbreak import MinorOutbreak
from epidrift.experiments.threshold.reproduction.next_generation import NextGeneration
from epidrift.experiments.threshold.reproduction.terms import Term
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.tables import with_values
from epidrift.models.formulas.equations import Equations, sparse
from epidrift.models.formulas.rules import EventRule
from epidrift.models.model import Model, revised
from epidrift.models.structure.graph import dependencies
from epidrift.notes import Note, Wording, note

_PATHS = 128  # by default, if the model is random


@note
def irregular_events() -> str:
    return "The rates and events neither settle nor repeat, so they give no long run."


@note
def environment_beside_events() -> Wording:
    return "Transitions switch its environment, beside events.", "State them as events too."


@note
def event_is_a_transition(event: str) -> Wording:
    return (
        f"{event} changes the infected at a rate that vanishes with them, as a transition does.",
        "State it as an ed.Transition.",
    )


@note
def imported_by_events(events: list[str]) -> str:
    return f"Infection is imported by {listing(events)}, whatever its growth."


@note
def imports_by_events_left_out(events: list[str]) -> str:
    return f"The figures leave out the cases that {listing(events)} may bring in."


def bearing_events(equations: Equations, infected: tuple[int, ...]) -> tuple[EventRule, ...]:
    """The events that change an infected state, or any state that feeds one."""
    if not equations.events:  # The graph of a large model takes time.
        return ()
    feeders = dependencies(equations).upstream(infected)
    return tuple(rule for rule in equations.events if dict(rule.changes).keys() & feeders)


def _names(rules: list[EventRule]) -> list[str]:
    return list(dict.fromkeys(rule.name for rule in rules))


@dataclass(frozen=True, eq=False)
class FindingsWithEvents(Findings):
    """The figures of a model with `events`. Its `roles` are those of the model without them.

    Its `long_run` is periodic or None, so it has no `equilibria` and no `expected_rate`.
    """

    events: tuple[EventRule, ...]

    @cached_property
    def without_events(self) -> Findings:
        return Findings(self.roles, self.new_infections, self.paths, self.seed)

    @property
    def model(self) -> Model:
        plain = self.infection.model
        equations = replace(plain.sde.equations, events=self.events)
        return revised(plain, replace(plain.sde, equations=equations))

    @cached_property
    def forcing(self) -> Forcing:
        return Forcing(self._whole_model, self.infection.values, self.infection.model.t_end)

    # The disease-free state, and R0

    @cached_property
    def long_run(self) -> Regime | None:
        """The disease-free states over a period, if the events are pulses on the uninfected."""
        repeating = any(rule.period(self.infection.values) for rule in self.events)
        unsuited = any(rule.kind == "rate" or self._changes_cases(rule) for rule in self.events)
        if self._obstacle or unsuited or not (repeating and self.forcing.cycle.period):
            return None
        ode = replace(self._whole_model, columns=((),) * self._whole_model.sources.size)
        return self._invasion(self._linearised(ode, ode.drift), "rk4_euler").orbit()

    def state_to_invade(self) -> Array:
        """The start, since the events are timed from there."""
        return self.free.start

    @property
    def _terms(self) -> tuple[Term, ...]:
        return self.without_events._terms

    @cached_property
    def late(self) -> NextGeneration:
        return self._generation(self.long_run) if self.long_run else self.without_events.basic

    @property
    def basic(self) -> NextGeneration:
        return self.late

    # Growth rates

    @cached_property
    def growth(self) -> Growth:
        """The growth in the linearised model, checked against the whole one."""
        if self._obstacle:
            return Growth(doubt=self._obstacle)
        whole, linear = self._whole_model, self.infection.linear
        linearised = self._linearised(whole, tuple(map(whole.interior, whole.drift_in("ito"))))
        scheme = "rk4_euler" if linear.equations.noise_class == "none" else linear.scheme
        found = self._invasion(linearised, scheme).exponent()

        sample = found.paths, found.duration, found.dt
        notes = [rate_simulated(*sample, with_events=True)] if found.paths else []
        if importing := [rule for rule in self.events if self._imports(rule)]:
            notes.append(imports_by_events_left_out(_names(importing)))
        lasting = [rule for rule in importing if self._keeps_firing(rule)]
        doubt = found.doubt or (imported_by_events(_names(lasting)) if lasting else None)
        growth = Growth(found.rate, found.error, tuple(notes), doubt)
        growth = with_demography(growth, self.infection, self.free.now)
        if growth.doubt:
            return growth
        size = tiny_size(Scales(self.free, self.free.now))
        return checked_against(growth, self._invasion(whole, "rk4_euler", size).exponent())

    @property
    def growth_at_start(self) -> Growth:
        return self.without_events.growth_at_start

    def _invasion(self, equations: Equations, scheme: str, size: float | None = None) -> Invasion:
        paths = (self.paths or _PATHS) if equations.is_random else 1
        return Invasion(self.free, equations, self.forcing, scheme, paths, self.seed, size)

    @property
    def minor_outbreak(self) -> MinorOutbreak:
        return MinorOutbreak()

    # The equations

    @cached_property
    def _whole_model(self) -> Equations:
        """The equations without demographic noise, and without the cases that events bring in."""
        linear = self.infection.linear

        def without_imports(state: int, new: Expr) -> Expr:
            return new - linear.without_infection(new) if state in linear.infected else new

        events = tuple(
            rule._replace(changes=tuple((i, without_imports(i, new)) for i, new in rule.changes))
            for rule in self.events
        )
        return replace(linear.invaded.equations, events=events, transitions=())

    def _linearised(self, whole: Equations, ito_drift: tuple[Expr, ...]) -> Equations:
        """Equations to first order in the infection. The uninfected and the triggers see none."""
        linear = self.infection.linear

        def leading(state: int, formula: Expr) -> Expr:
            expansion = linear.leading if state in linear.infected else linear.without_infection
            return expansion(formula)

        events = tuple(
            rule.rewritten(linear.without_infection)._replace(
                changes=tuple((state, leading(state, new)) for state, new in rule.changes)
            )
            for rule in whole.events
        )
        return replace(
            whole,
            drift=tuple(leading(state, f) for state, f in enumerate(ito_drift)),
            columns=tuple(sparse((i, leading(i, g)) for i, g in noise) for noise in whole.columns),
            calculus="ito",
            nonnegative=tuple(i for i in whole.nonnegative if i not in linear.infected),
            events=events,
        )

    # What the events do where there is no infection

    @cached_property
    def _obstacle(self) -> Note | None:
        """The reason why no growth rate is defined, if there is one."""
        if self.forcing.kind == "irregular":
            return irregular_events()
        if self.free.environment:
            return environment_beside_events()
        for rule in self.events:
            read = self._whole_model.states_in([rule.trigger] if rule.kind == "rate" else [])
            reads_cases = not read.isdisjoint(self.infection.infected)
            if reads_cases and self._vanishes(rule.trigger) and self._changes_cases(rule):
                return event_is_a_transition(rule.name)
        return obstacle(self.infection, self.free.now)

    def _changes_cases(self, rule: EventRule) -> bool:
        return any(state in self.infection.infected for state, _ in rule.changes)

    def _imports(self, rule: EventRule) -> bool:
        """Whether it makes cases where there are none."""
        infected = self.infection.infected
        return any(state in infected and not self._vanishes(new) for state, new in rule.changes)

    def _keeps_firing(self, rule: EventRule) -> bool:
        """Whether it can fire again and again while there is no infection."""
        if rule.kind == "at":
            return bool(rule.period(self.infection.values))
        return not self._vanishes(rule.trigger)

    def _vanishes(self, formula: Expr) -> bool:
        """Whether a formula is 0 without infection, at the model's values."""
        limit = self.infection.linear.without_infection(formula)
        return bool(with_values(limit, self.infection.values) == 0)
