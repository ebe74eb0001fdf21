"""The threshold of a model whose events bear on the infection: pulses, jumps and switches."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from sympy import Expr

from epidrift.errors import listing
from epidrift.experiments.threshold.endemic import Equilibrium
from epidrift.experiments.threshold.findings import Findings
from epidrift.experiments.threshold.growth.estimate import Estimate
from epidrift.experiments.threshold.growth.following import Following
from epidrift.experiments.threshold.growth.invasion import Invasion
from epidrift.experiments.threshold.growth.rate import (
    TOO_MANY_STEPS,
    Growth,
    checked_against,
    obstacle,
    with_demography,
)
from epidrift.experiments.threshold.growth.scales import Scales
from epidrift.experiments.threshold.linear.forcing import Forcing, TooManyStepsError
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.experiments.threshold.outbreak import MinorOutbreak
from epidrift.experiments.threshold.reproduction.next_generation import NextGeneration
from epidrift.experiments.threshold.reproduction.terms import Term
from epidrift.models.expressions.tables import with_values
from epidrift.models.formulas.equations import Equations, sparse
from epidrift.models.formulas.rules import EventRule
from epidrift.models.model import Model, revised

_PATHS = 128


def bearing_events(equations: Equations, infected: tuple[int, ...]) -> tuple[EventRule, ...]:
    """Those that change an infected state, or any that feeds one."""
    feeders = set(infected)
    while (
        fresh := equations.states_in(f for i in feeders for f in equations.inputs_of(i)) - feeders
    ):
        feeders |= fresh
    return tuple(rule for rule in equations.events if feeders.intersection(dict(rule.changes)))


@dataclass(frozen=True, eq=False)
class Eventful(Findings):
    """`roles` are those of the model without its events."""

    events: tuple[EventRule, ...]

    @cached_property
    def plain(self) -> Findings:
        return Findings(self.roles, self.new_infections, self.paths, self.seed)

    @property
    def _terms(self) -> tuple[Term, ...]:
        return self.plain._terms

    @property
    def long_run(self) -> Regime | None:
        return self.orbit

    @cached_property
    def basic(self) -> NextGeneration:
        return self._generation(self.orbit) if self.orbit else self.plain.basic

    @property
    def late(self) -> NextGeneration:
        return self.basic

    @cached_property
    def growth_at_start(self) -> Growth:
        return self.plain.growth_at_start

    @cached_property
    def expected_rate(self) -> float:
        return math.nan

    @cached_property
    def equilibria(self) -> list[Equilibrium]:
        return []

    @cached_property
    def minor_outbreak(self) -> MinorOutbreak:
        note = "No probability of a minor outbreak is given, since the model has events."
        return MinorOutbreak(note=note * self.growth.demographic)

    def quiet_rate(self, regime: Regime) -> float:
        return super().quiet_rate(regime) if regime is self.orbit else math.nan

    @cached_property
    def orbit(self) -> Regime | None:
        """The disease-free states over a period, if the events are pulses on the uninfected."""
        changed = {state for rule in self.events for state, _ in rule.changes}
        pulses = all(rule.kind != "rate" for rule in self.events) and self.forcing.cycle.period
        repeating = any(rule.period(self.infection.values) for rule in self.events)
        if self._obstacle or not (pulses and repeating) or changed & set(self.infection.infected):
            return None
        quiet = replace(self._whole, columns=((),) * self._whole.sources.size)
        try:
            return self._invasion(self._linearised(quiet, quiet.drift), "rk4_euler", 1.0).orbit()
        except TooManyStepsError:
            return None

    @cached_property
    def growth(self) -> Growth:
        if self._obstacle:
            return Growth.undefined(self._obstacle)
        whole, linear = self._whole, self.infection.linear
        tangent = self._linearised(whole, tuple(map(whole.interior, whole.drift_in("ito"))))
        scheme = "rk4_euler" if linear.equations.noise_class == "none" else linear.scheme
        found = self._estimate(self._invasion(tangent, scheme, 1.0))
        growth = Growth(found.rate, found.error, self._notes(found), found.doubt or self._imports)
        growth = with_demography(growth, self.infection, self.free.now)
        if growth.doubt:
            return growth
        size = Following(Scales(self.free, self.free.now), self.seed).size
        return checked_against(growth, self._estimate(self._invasion(whole, "rk4_euler", size)))

    def small_outbreak(self) -> tuple[Model, float]:
        plain, rate = self.infection.model, self.growth.rate
        equations = replace(plain.sde.equations, events=self.events)
        model = revised(plain, replace(plain.sde, equations=equations))
        if math.isnan(rate) or self.growth.demographic:
            return model, model.t_end
        t_end = min(10 * model.t_end, max(12 / abs(rate or 1e-300), 2 * self.forcing.cycle.longest))
        start = self.free.start.copy()
        start[list(self.infection.infected)] = (
            1e-8 * self.infection.population * math.exp(-min(max(rate, 0) * t_end, 100))
        )
        return model.with_initial(**dict(zip(model.states, start.tolist(), strict=True))), t_end

    @cached_property
    def forcing(self) -> Forcing:
        return Forcing(self._whole, self.infection.values, self.infection.model.t_end)

    @cached_property
    def _whole(self) -> Equations:
        """Without demographic noise, and without the cases that events bring in."""
        linear = self.infection.linear

        def own(state: int, new: Expr) -> tuple[int, Expr]:
            return state, new - linear.without_infection(new) if state in linear.infected else new

        events = (
            rule._replace(changes=tuple(own(*each) for each in rule.changes))
            for rule in self.events
        )
        return replace(linear.equations, events=tuple(events), transitions=())

    def _linearised(self, whole: Equations, ito_drift: tuple[Expr, ...]) -> Equations:
        linear = self.infection.linear

        def leading(state: int, formula: Expr) -> Expr:
            if state not in linear.infected:
                return linear.without_infection(formula)
            return linear.leading(formula)

        events = [
            rule.rewritten(linear.without_infection)._replace(
                changes=tuple((state, leading(state, new)) for state, new in rule.changes)
            )
            for rule in whole.events
        ]
        drift = tuple(leading(*each) for each in enumerate(ito_drift))
        columns = (sparse((i, leading(i, g)) for i, g in column) for column in whole.columns)
        guarded = tuple(state for state in whole.nonnegative if state not in linear.infected)
        return replace(
            whole,
            drift=drift,
            columns=tuple(columns),
            calculus="ito",
            nonnegative=guarded,
            events=tuple(events),
        )

    def _invasion(self, equations: Equations, scheme: str, size: float) -> Invasion:
        paths = (self.paths or _PATHS) if equations.is_random else 1
        return Invasion(self.free, equations, self.forcing, scheme, size, paths, self.seed)

    @staticmethod
    def _estimate(invasion: Invasion) -> Estimate:
        try:
            return invasion.estimate()
        except TooManyStepsError:
            return Estimate.failed(TOO_MANY_STEPS)

    @cached_property
    def _importing(self) -> list[EventRule]:
        """Those that make cases where there are none."""
        linear, found = self.infection.linear, []
        for rule in self.events:
            brought = [new for state, new in rule.changes if state in linear.infected]
            if any(self._is_present(new) for new in brought):
                found.append(rule)
        return found

    def _is_present(self, formula: Expr) -> bool:
        """Whether it can be other than 0 without infection, at these values."""
        formula = with_values(
            self.infection.linear.without_infection(formula), self.infection.values
        )
        return bool(formula != 0)

    @property
    def _imports(self) -> str:
        values = self.infection.values
        lasting = [
            rule.name
            for rule in self._importing
            if (rule.period(values) if rule.kind == "at" else self._is_present(rule.trigger))
        ]
        return (
            f"Infection is imported by {listing(dict.fromkeys(lasting))}, whatever its growth."
            * bool(lasting)
        )

    @cached_property
    def _obstacle(self) -> str:
        linear = self.infection.linear
        if self.forcing.kind == "irregular":
            return "The rates and events neither settle nor repeat, so they give no long run."
        if self.free.environment:
            return "Transitions switch its environment, beside events. State them as events too."
        for rule in self.events:
            by_cases = (
                rule.kind == "rate"
                and linear.equations.states_in([rule.trigger]).intersection(linear.infected)
                and not self._is_present(rule.trigger)
            )
            if by_cases and set(linear.infected).intersection(dict(rule.changes)):
                return (
                    f"{rule.name} changes the infected at a rate that vanishes with them, as a "
                    "transition does. State it as an ed.Transition."
                )
        return obstacle(self.infection, self.free.now)

    def _notes(self, found: Estimate) -> tuple[str, ...]:
        notes = []
        if found.paths:
            counted = f"{found.paths:,} paths" if found.paths > 1 else "one path"
            notes.append(
                f"The growth rate takes in the events. It is an average over {counted} of length "
                f"{found.duration:.4g}, with dt = {found.dt:.3g}. Its error includes the change "
                "when that step is doubled."
            )
        if names := dict.fromkeys(rule.name for rule in self._importing):
            notes.append(f"The figures leave out the cases that {listing(names)} may bring in.")
        return tuple(notes)
