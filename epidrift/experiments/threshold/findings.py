"""All that is computed about a threshold. What is not needed for the verdict waits until asked."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from epidrift.errors import EpidriftError
from epidrift.experiments.threshold.disease_free import DiseaseFree
from epidrift.experiments.threshold.endemic import Equilibrium, endemic_equilibria
from epidrift.experiments.threshold.growth.rate import (
    TOO_LARGE,
    TOO_MANY_STEPS,
    Growth,
    expected_rate,
    growth_of,
    slope_is_finite,
)
from epidrift.experiments.threshold.growth.scales import Scales
from epidrift.experiments.threshold.linear.forcing import TooManyStepsError
from epidrift.experiments.threshold.linear.infection import Infection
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
from epidrift.models.model import Model


@dataclass(frozen=True, eq=False)
class Findings:
    roles: Roles
    new_infections: NewInfections | None
    paths: int | None
    seed: int

    @property
    def infection(self) -> Infection:
        return self.roles.infection

    @cached_property
    def free(self) -> DiseaseFree:
        return DiseaseFree(self.infection, self.roles.start())

    @property
    def _too_large(self) -> bool:
        return self.infection.linear.is_large and bool(self.infection.forcing.cycle.period)

    @cached_property
    def long_run(self) -> Regime | None:
        if self._too_large:
            return None
        try:
            return self.free.long_run
        except TooManyStepsError:
            return None

    @cached_property
    def basic(self) -> NextGeneration:
        """Where R0 is taken. By custom it is the number before any intervention."""
        forcing, early = self.infection.forcing, self.infection.forcing.early
        if self.long_run and forcing.kind in ("none", "periodic"):
            return self.late
        regimes = [self.free.frozen(early)]
        if self.infection.background_forcing.kind == "passing":
            # A campaign that is under way at the start does not go on for ever.
            after = self.free.frozen(forcing.late)
            regimes.append(replace(after, origin=early, t=regimes[0].t))
        return max(map(self._generation, regimes), key=lambda each: each.r0)

    @cached_property
    def late(self) -> NextGeneration:
        return self._generation(self.long_run or self.free.now)

    @cached_property
    def early(self) -> NextGeneration:
        return self._generation(self.free.now)

    def r0(self, generation: NextGeneration) -> float:
        return generation.r0 if slope_is_finite(self.infection, generation.regime) else math.nan

    def _generation(self, regime: Regime) -> NextGeneration:
        return NextGeneration(self.infection.linear, self._terms, regime, self.infection.values)

    @cached_property
    def _new(self) -> set[Piece]:
        """The likeliest set of new infections without which the infection would die out."""
        linear, values = self.infection.linear, self.infection.values
        regimes = [self.free.now, self.long_run or self.free.now]
        for new in self.roles.splits():
            terms = terms_of(self.roles, new)
            if any(NextGeneration(linear, terms, regime, values).valid for regime in regimes):
                return new
        return next(self.roles.splits())

    @cached_property
    def _terms(self) -> tuple[Term, ...]:
        if self.new_infections is None:
            return terms_of(self.roles, self._new)
        terms = named_terms(self.roles, self.new_infections, self._new)
        if not any(term.new for term in terms):
            raise EpidriftError(
                "new_infections has no part that grows with the infected states. Give the rates "
                "of infection, as in lambda t, x, p: {'E': p.beta * x.S * x.I}."
            )
        return terms

    @property
    def conventions(self) -> list[tuple[Piece, bool]]:
        """The gains whose role was a choice, and whether each was taken as a new infection."""
        chosen = self.roles.conventions(self._new) if self.new_infections is None else []
        return [(piece, piece in self._new) for piece in chosen]

    @cached_property
    def growth(self) -> Growth:
        if self.long_run:
            return self._growth(self.late)
        return Growth.undefined(TOO_LARGE if self._too_large else TOO_MANY_STEPS)

    @cached_property
    def growth_at_start(self) -> Growth:
        late, now = self.late.regime, self.free.now
        still = self.infection.forcing.kind == "none" and (late.start == now.start).all()
        if still and self.long_run and not Scales(self.free, late).changing:
            return self.growth
        return self._growth(self.early)

    def _growth(self, generation: NextGeneration) -> Growth:
        """R0 comes from the terms, and the quiet rate from the drift's slopes. They must agree."""
        growth = growth_of(self.free, generation.regime, self.paths, self.seed)
        r0, quiet = self.r0(generation), self.quiet_rate(generation.regime)
        if growth.doubt or not ((r0 - 1) * quiet < 0 and abs(r0 - 1) > 1e-6):
            return growth
        doubt = (
            f"The reproduction number {r0:.5g} and the growth rate without noise, {quiet:.6g}, "
            "contradict each other."
        )
        return replace(growth, doubt=doubt)

    def quiet_rate(self, regime: Regime) -> float:
        """The growth rate without noise."""
        return regime.exponent(
            regime.sample(self.infection.linear.slopes_at, self.infection.values)
        )

    @cached_property
    def expected_rate(self) -> float:
        return expected_rate(self.free, self.late.regime)

    @cached_property
    def equilibria(self) -> list[Equilibrium]:
        regime = self.long_run
        if (
            not regime
            or regime.environment
            or self.infection.linear.is_large
            or self.infection.forcing.kind in ("periodic", "irregular")
        ):
            return []
        return endemic_equilibria(self.infection, regime.origin, regime.start)

    @cached_property
    def minor_outbreak(self) -> MinorOutbreak:
        return minor_outbreak(self.free, self.late.regime, self.growth, self.seed)

    def small_outbreak(self) -> tuple[Model, float]:
        """A start and a horizon over which the infection changes visibly, and stays small."""
        model, infected, rate = (
            self.infection.model,
            list(self.infection.infected),
            self.growth.rate,
        )
        if math.isnan(rate):
            return model, model.t_end
        regime = self.late.regime
        start, e_fold = regime.start.copy(), 1 / abs(rate) if rate else math.inf
        if regime.environment:
            start[regime.environment.states] = regime.environment.settings[0]
        if self.growth.demographic:
            start[infected], t_end = model.sde.start[infected], min(model.t_end, 4 * e_fold)
        else:
            seasons = min(2 * self.infection.forcing.cycle.longest, 200 * e_fold)
            t_end = max(min(10 * model.t_end, (12 if rate > 0 else 40) * e_fold), seasons)
            start[infected] = (
                1e-8 * self.infection.population * math.exp(-1.5 * max(rate, 0) * t_end)
            )
        return model.with_initial(**dict(zip(model.states, start.tolist(), strict=True))), t_end
