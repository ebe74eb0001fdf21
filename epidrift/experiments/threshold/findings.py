"""All that is computed about a threshold. What is not needed for the verdict waits until asked."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from epidrift.experiments.threshold import outbreak
from epidrift.experiments.threshold.disease_free import DiseaseFree, DiseaseFreeSolution
from epidrift.experiments.threshold.equilibria import Equilibrium, endemic_equilibria
from epidrift.experiments.threshold.forcing import Forcing, population
from epidrift.experiments.threshold.growth import Growth
from epidrift.experiments.threshold.reproduction import NextGeneration
from epidrift.models.model import Model


@dataclass(frozen=True, eq=False)
class Findings:
    """`course` is the disease-free solution in the long run."""

    free: DiseaseFree
    forcing: Forcing
    course: DiseaseFreeSolution
    growth: Growth

    @cached_property
    def basic(self) -> DiseaseFreeSolution:
        """Where R0 is taken. By custom it is the number before any intervention."""
        return self.free.frozen() if self.forcing.kind in ("passing", "irregular") else self.course

    @cached_property
    def generation(self) -> NextGeneration:
        return NextGeneration.of(self.free.linear, self.basic, self.free.model.sde.values)

    @cached_property
    def r0(self) -> float:
        linear, point = self.free.linear, (self.course.t, self.course.x, self.free.model.sde.values)
        return (
            self.generation.r0 if linear.vanishing_order(linear.drift_at, *point) >= 1 else math.nan
        )

    @cached_property
    def equilibria(self) -> list[Equilibrium]:
        if self.forcing.kind in ("periodic", "irregular"):
            return []
        return endemic_equilibria(self.free, self.forcing.late, self.course.x[0])

    @cached_property
    def minor_outbreak(self) -> dict[str, float]:
        if self.growth.method != "demographic" or self.forcing.kind != "none":
            return {}
        linear, point = self.free.linear, (0.0, self.course.x[0], self.free.model.sde.values)
        chances: dict[str, Any] = {}
        if linear.equations.transitions:
            chances["jumps"] = outbreak.branching(linear, *point) if self.growth.rate > 0 else 1.0
        if len(linear.infected) == 1:
            chances["diffusion"] = outbreak.diffusion(linear, *point, self.growth.rate)
        cases = self.free.model.sde.start[list(linear.infected)]
        return {process: float(np.prod(chance**cases)) for process, chance in chances.items()}

    def small_outbreak(self) -> tuple[Model, float]:
        """A start and a horizon over which the infection changes visibly, and stays small."""
        model, infected, rate = self.free.model, list(self.free.linear.infected), self.growth.rate
        if math.isnan(rate):
            return model, model.t_end
        start, e_fold = self.course.x[0].copy(), 1 / abs(rate) if rate else math.inf
        if self.growth.method == "demographic":
            start[infected], t_end = model.sde.start[infected], min(model.t_end, 4 * e_fold)
        else:
            seasons = min(2 * self.forcing.period, 200 * e_fold)
            t_end = max(min(10 * model.t_end, (12 if rate > 0 else 40) * e_fold), seasons)
            start[infected] = 1e-8 * population(model) * math.exp(-1.5 * max(rate, 0) * t_end)
        return model.with_initial(**dict(zip(model.states, start.tolist(), strict=True))), t_end

    @cached_property
    def late(self) -> NextGeneration:
        return NextGeneration.of(self.free.linear, self.course, self.free.model.sde.values)

    @property
    def quiet_rate(self) -> float:
        """The growth rate without noise, where it adds something."""
        noisy = self.free.model.noise_class != "none" and self.growth.method in (
            "exact",
            "simulated",
        )
        return self.late.growth_rate if noisy and self.course.settled else math.nan
