"""All that is computed about a threshold. What the verdict does not need waits until it is asked.

Most figures exist for two regimes: `early`, with the rates and the uninfected states frozen at
t = 0, and `late`, in the long run without infection. The verdict is for the long run.
"""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property

from epidrift.errors import EpidriftError
from epidrift.experiments.threshold.disease_free import DiseaseFree
from epidrift.experiments.threshold.endemic import Equilibrium, endemic_equilibria
from epidrift.experiments.threshold.growth.rate import (
    Growth,
    expected_rate,
    growth_of,
    slope_is_finite,
    too_many_steps,
)
from epidrift.experiments.threshold.growth.scales import Scales
from epidrift.experiments.threshold.linear.forcing import Forcing, TooManyStepsError
from epidrift.experiments.threshold.linear.infection import Infection
from epidrift.experiments.threshold.linear.linearisation import LARGE
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.experiments.threshold.outbreak import MinorOutbreak, minor_outbreak
from epidrift.experiments.threshold.reproduction.next_generation import NextGeneration
from epidrift.experiments.threshold.reproduction.pieces import Piece
from epidrift.experiments.threshold.reproduction.roles import Roles
from epidrift.experiments.threshold.reproduction.terms import (
    NewInfections,
    Term,
    named_terms,
    terms_of,
)
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.notes import note
from epidrift.spelling import argument

_AT_THRESHOLD = 1e-6  # An R0 this near to 1 may lie on either side of it by numerical error.


@note
def too_large_for_periods(most_states: int) -> str:
    return f"With periodic rates, the long run is followed in models of up to {most_states} states."


@note
def r0_contradicts_rate(r0: float, rate: float) -> str:
    return (
        f"The reproduction number {r0:.5g} and the growth rate without noise, {rate:.6g}, "
        "contradict each other."
    )


@dataclass(frozen=True, eq=False)
class Findings:
    """The figures of a model without events. The last three fields are `threshold`'s arguments."""

    roles: Roles
    new_infections: NewInfections | None
    paths: int | None
    seed: int

    @property
    def infection(self) -> Infection:
        return self.roles.infection

    @property
    def model(self) -> Model:
        """The model that the growth rate belongs to, with its time counted from its start."""
        return self.infection.model

    @property
    def forcing(self) -> Forcing:
        return self.infection.forcing

    # The disease-free state

    @cached_property
    def free(self) -> DiseaseFree:
        return DiseaseFree(self.infection, self.roles.start())

    @property
    def _too_large(self) -> bool:
        return self.infection.linear.is_large and bool(self.forcing.cycle.period)

    @cached_property
    def long_run(self) -> Regime | None:
        """The regime that the model reaches without infection, unless it is too costly to find."""
        with contextlib.suppress(TooManyStepsError):
            return None if self._too_large else self.free.long_run
        return None

    def state_to_invade(self) -> Array:
        """A disease-free state from which a simulation can start."""
        start, chain = self.late.regime.start, self.late.regime.environment
        return chain.placed(start)[0] if chain else start

    # Reproduction numbers

    @cached_property
    def early(self) -> NextGeneration:
        """The next-generation matrix at the start."""
        return self._generation(self.free.now)

    @cached_property
    def late(self) -> NextGeneration:
        """The next-generation matrix in the long run, or at the start if none was found."""
        return self._generation(self.long_run or self.free.now)

    @cached_property
    def basic(self) -> NextGeneration:
        """The next-generation matrix of R0, which by custom is before any intervention."""
        forcing = self.forcing
        if self.long_run and forcing.kind in ("none", "periodic"):
            return self.late
        regimes = [self.free.frozen(forcing.early)]
        if self.infection.background_forcing.kind == "passing":
            # A campaign that is under way at the start does not go on for ever.
            after = self.free.frozen(forcing.late)
            regimes.append(replace(after, origin=forcing.early, t=regimes[0].t))
        return max(map(self._generation, regimes), key=lambda each: each.r0)

    def r0(self, generation: NextGeneration) -> float:
        """The matrix's reproduction number, or NaN if the drift cannot be linearised."""
        return generation.r0 if slope_is_finite(self.infection, generation.regime) else math.nan

    def _generation(self, regime: Regime) -> NextGeneration:
        return NextGeneration(self.infection.linear, self._terms, regime, self.infection.values)

    @cached_property
    def _inferred_infections(self) -> set[Piece]:
        """The smallest set of new infections without which the infection would die out."""
        linear, values = self.infection.linear, self.infection.values
        regimes = [self.free.now, self.long_run or self.free.now]
        for new in self.roles.splits():
            terms = terms_of(self.roles, new)
            if any(NextGeneration(linear, terms, regime, values).valid for regime in regimes):
                return new
        return next(self.roles.splits())

    @cached_property
    def _terms(self) -> tuple[Term, ...]:
        """The terms of the infected states' drift, each marked as a new infection or not."""
        if self.new_infections is None:
            return terms_of(self.roles, self._inferred_infections)
        terms = named_terms(self.roles, self.new_infections, self._inferred_infections)
        if not any(term.new for term in terms):
            raise EpidriftError(
                f"{argument('new_infections')} has no part that grows with the infected states. "
                "Give the rates of infection, as in lambda t, x, p: {'E': p.beta * x.S * x.I}."
            )
        return terms

    @property
    def conventions(self) -> list[tuple[Piece, bool]]:
        """The pieces whose role was a choice, and whether each was taken as a new infection."""
        if self.new_infections is not None:
            return []
        new = self._inferred_infections
        return [(piece, piece in new) for piece in self.roles.conventions(new)]

    # Growth rates

    @cached_property
    def growth(self) -> Growth:
        """The growth in the long run, which decides the verdict."""
        if self.long_run:
            return self._growth(self.late)
        return Growth(doubt=too_large_for_periods(LARGE) if self._too_large else too_many_steps())

    @cached_property
    def growth_at_start(self) -> Growth:
        """The growth at the start. It is `growth` itself if nothing changes after that."""
        late = self.long_run
        if not late or self.forcing.kind != "none" or (late.start != self.free.start).any():
            return self._growth(self.early)
        fluctuates = late.environment or Scales(self.free, late).background_fluctuates
        return self._growth(self.early) if fluctuates else self.growth

    def _growth(self, generation: NextGeneration) -> Growth:
        """The growth in a matrix's regime, checked against its reproduction number.

        That comes from the terms, and the rate without noise from the drift's slopes. R0 exceeds 1
        exactly when that rate is positive (van den Driessche and Watmough 2002).
        """
        growth = growth_of(self.free, generation.regime, self.paths, self.seed)
        r0, rate = self.r0(generation), self.infection.deterministic_rate(generation.regime)
        if not growth.doubt and (r0 - 1) * rate < 0 and abs(r0 - 1) > _AT_THRESHOLD:
            return replace(growth, doubt=r0_contradicts_rate(r0, rate))
        return growth

    @cached_property
    def expected_rate(self) -> float:
        """The growth rate of the mean number of cases in a random environment, or else NaN."""
        return expected_rate(self.free, self.long_run or self.free.now)

    # Beyond a small infection

    @cached_property
    def equilibria(self) -> list[Equilibrium]:
        """The endemic equilibria, which are sought where the rates end up constant."""
        regime, forced = self.long_run, self.forcing.kind in ("periodic", "irregular")
        if not regime or regime.environment or forced or self.infection.linear.is_large:
            return []
        return endemic_equilibria(self.infection, regime.origin, regime.start)

    @cached_property
    def minor_outbreak(self) -> MinorOutbreak:
        return minor_outbreak(self.free, self.late.regime, self.growth, self.seed)
