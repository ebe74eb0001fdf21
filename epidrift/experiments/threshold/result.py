"""What `threshold` found, and how it says so."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import listing
from epidrift.experiments.ensembles import series
from epidrift.experiments.ensembles.simulate import simulate
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.threshold import outbreak
from epidrift.experiments.threshold.disease_free import DiseaseFree, DiseaseFreeSolution
from epidrift.experiments.threshold.equilibria import Equilibrium, endemic_equilibria
from epidrift.experiments.threshold.forcing import Forcing, population
from epidrift.experiments.threshold.growth import ERRORS_FOR_A_VERDICT, Growth
from epidrift.experiments.threshold.reproduction import NextGeneration
from epidrift.models.formulas.printing import as_latex, as_text
from epidrift.models.model import Model
from epidrift.reports.page import Page, Section, Tone
from epidrift.reports.tables import cell, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Threshold(Result):
    """From `threshold`.

    Attributes:
        r0: Of the drift as it was declared. It is NaN if there is no next-generation matrix.
        growth_rate: Of the logarithm of a small infection, in the long run and under the noise.
        growth_rate_se: Its error, which is 0 when it is exact.
        verdict: "extinction", "persistence" or "inconclusive". It is local.
        infected: The label of each infected component.
        disease_free: The state at which R0 is taken. A periodic one is given by its mean.
    """

    def __init__(
        self,
        free: DiseaseFree,
        forcing: Forcing,
        course: DiseaseFreeSolution,
        growth: Growth,
        options: Mapping[str, Any],
    ) -> None:
        self._free, self._forcing, self._growth, self._options = free, forcing, growth, options
        self._model, self._linear, self._course = free.model, free.linear, course
        self.seed: int = options["seed"]
        self.infected = tuple(self._model.states[i] for i in self._linear.infected)
        self.growth_rate, self.growth_rate_se = growth.rate, growth.error
        self.verdict = growth.verdict

        # R0 is by custom the number before any intervention.
        self._basic = free.frozen() if forcing.kind in ("passing", "irregular") else course
        self._generation = NextGeneration.of(self._linear, self._basic, self._model.sde.values)
        order = self._linear.vanishing_order
        smooth = order(self._linear.drift_at, course.t, course.x, self._model.sde.values) >= 1
        self.r0 = self._generation.r0 if smooth else math.nan
        state = self._basic.x.mean(axis=0).tolist()
        self.disease_free = dict(zip(self._model.states, state, strict=True))

    @property
    def r0_formula(self) -> str | None:
        """Where it is short. States in it stand for their disease-free values."""
        formula = None if math.isnan(self.r0) else self._generation.formula
        return None if formula is None else as_text(self._model.sde.equations, formula)

    @property
    def table(self) -> pd.DataFrame:
        """The main figures, as one row."""
        return pd.DataFrame([self._figures])

    @property
    def _figures(self) -> dict[str, Any]:
        names = ("r0", "growth_rate", "growth_rate_se", "verdict")
        return {name: getattr(self, name) for name in names}

    @property
    def terms(self) -> pd.DataFrame:
        """The split behind R0: each term of the infected states' drift, with its role."""
        split = self._generation
        rows = [
            (
                self.infected[term.row],
                as_text(self._model.sde.equations, term.expression),
                "new infection" if new else "transfer" if slope > 0 else "loss",
                self.infected[term.column],
                slope,
            )
            for term, new, slope in zip(
                split.terms, split.new, split.slopes.mean(axis=0), strict=True
            )
        ]
        return pd.DataFrame(rows, columns=["state", "term", "role", "per", "rate"])

    @cached_property
    def equilibria(self) -> list[Equilibrium]:
        """The endemic ones that a search finds, without noise. Forced rates allow none."""
        if self._forcing.kind in ("periodic", "irregular"):
            return []
        return endemic_equilibria(self._free, self._forcing.late, self._course.x[0])

    @cached_property
    def minor_outbreak(self) -> dict[str, float]:
        """Under demographic noise and constant rates, the chance that the first cases die out.

        It is given for the "jumps" of a model made from transitions, and for the "diffusion" if
        there is one infected state.
        """
        if self._growth.method != "demographic" or self._forcing.kind != "none":
            return {}
        linear, point = self._linear, (0.0, self._course.x[0], self._model.sde.values)
        chances: dict[str, Any] = {}
        if linear.equations.transitions:
            chances["jumps"] = outbreak.branching(linear, *point) if self.growth_rate > 0 else 1.0
        if len(self.infected) == 1:
            chances["diffusion"] = outbreak.diffusion(linear, *point, self.growth_rate)
        cases = self._model.sde.start[list(linear.infected)]
        return {process: float(np.prod(chance**cases)) for process, chance in chances.items()}

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Paths of the whole model from a small infection, against the growth rate."""
        from epidrift.reports.thresholds import invasion

        model, infected = self._model, list(self._linear.infected)
        rates = {"growth rate": self.growth_rate, "without noise": self._quiet_rate}
        seeded, t_end = self._small_outbreak()
        run = simulate(seeded, t_end=t_end, dt=t_end / 4000, paths=20, seed=self.seed)
        total = run.values[:, :, infected].sum(axis=2)
        name = series.title(self._options["infected"])
        return invasion(ax, run.t, total, rates, name, model.time_unit, model.state_unit)

    def _small_outbreak(self) -> tuple[Model, float]:
        """A start and a horizon over which the infection changes visibly, and stays small."""
        model, infected, rate = self._model, list(self._linear.infected), self.growth_rate
        if math.isnan(rate):
            return model, model.t_end
        start, e_fold = self._course.x[0].copy(), 1 / abs(rate) if rate else math.inf
        if self._growth.method == "demographic":
            start[infected], t_end = model.sde.start[infected], min(model.t_end, 4 * e_fold)
        else:
            seasons = min(2 * self._forcing.period, 200 * e_fold)
            t_end = max(min(10 * model.t_end, (12 if rate > 0 else 40) * e_fold), seasons)
            start[infected] = 1e-8 * population(model) * math.exp(-1.5 * max(rate, 0) * t_end)
        return model.with_initial(**dict(zip(model.states, start.tolist(), strict=True))), t_end

    @cached_property
    def _late(self) -> NextGeneration:
        return NextGeneration.of(self._linear, self._course, self._model.sde.values)

    @property
    def _quiet_rate(self) -> float:
        """The growth rate without noise, where it adds something."""
        noisy = self._model.noise_class != "none" and self._growth.method in ("exact", "simulated")
        return self._late.growth_rate if noisy and self._course.settled else math.nan

    def _headline(self) -> str:
        r0 = "R0 is not defined" if math.isnan(self.r0) else f"R0 = {self.r0:.5g}"
        if self._growth.doubt:
            return f"Inconclusive. {self._growth.doubt} Without noise, {r0}."
        rate = f"The growth rate is {self._rate_text()}, and {r0}."
        if self.verdict == "inconclusive":
            near = (
                f"within {ERRORS_FOR_A_VERDICT} errors of zero" if self.growth_rate_se else "zero"
            )
            return f"Inconclusive: the growth rate is {near}. {rate}"
        if self.verdict == "extinction":
            return f"Extinction: a small infection dies out. {rate}"
        luck = " unless chance ends it early" if self._growth.method == "demographic" else ""
        return f"Persistence: a small infection grows{luck}. {rate}"

    def _rate_text(self) -> str:
        exact = not self.growth_rate_se
        return (
            f"{self.growth_rate:.6g}"
            if exact
            else with_error(self.growth_rate, self.growth_rate_se)
        )

    def _notes(self) -> list[str]:
        notes = [
            "The verdict is local: it tells what happens near the disease-free state, and not "
            "what a large outbreak does.",
            *self._growth.notes,
        ]
        kind, background = self._forcing.kind, self._linear.background
        if kind == "periodic":
            notes.append(
                f"The rates repeat with period {self._forcing.period:.6g}. R0 and the growth rate "
                "are taken over whole periods."
            )
        elif kind == "passing":
            late = self._late.r0
            notes.append(
                "The rates change with time, and then settle. R0 is for the rates at t = 0. The "
                f"growth rate is for the settled ones, whose reproduction number is {late:.5g}."
            )
        elif kind == "irregular":
            notes.append("The rates neither settle nor repeat. R0 is for the rates at t = 0.")
        if not self._basic.settled:
            notes.append("Without infection the model finds no rest, so R0 is for its start.")
        elif background and len(self._free.totals(background)):
            notes.append(
                "There are many disease-free states, and the start picks this one. The infected "
                "are counted as susceptible where that keeps a conserved total."
            )
        if math.isnan(self.r0) and self._growth.method != "undefined":
            notes.append(
                "The terms allow no next-generation matrix: without new infections, the infected "
                "states would not all empty. Check that infected holds no state such as R."
            )
        if self.verdict == "persistence" and kind in ("none", "passing") and not self.equilibria:
            notes.append("No endemic equilibrium was found, so an outbreak may grow and then end.")
        return notes

    def _facts(self) -> dict[str, str]:
        state = (f"{label} = {value:.8g}" for label, value in self.disease_free.items())
        facts = {"Disease-free state": listing(state, 32)}
        if self.r0_formula:
            facts["R0 at that state"] = self.r0_formula
        if math.isfinite(self._quiet_rate):
            facts["Growth rate without noise"] = f"{self._quiet_rate:.6g}"
        for process, chance in self.minor_outbreak.items():
            facts[f"Probability of a minor outbreak ({process})"] = cell(chance)
        return facts

    def _equilibrium_table(self) -> pd.DataFrame:
        def written(number: complex) -> str:
            return f"{number.real:.4g}" + (f" ± {number.imag:.4g}i" if number.imag else "")

        rows = [
            (
                listing((f"{k} = {v:.7g}" for k, v in each.state.items() if not math.isnan(v)), 32),
                each.stable,
                listing(written(value) for value in each.eigenvalues if value.imag >= 0),
            )
            for each in self.equilibria
        ]
        return pd.DataFrame(rows, columns=["endemic equilibrium", "stable", "eigenvalues"])

    def _page(self) -> Page:
        formula = self._generation.formula if self.r0_formula else None
        split = (
            "Each term of the infected states' drift has a rate per case at the disease-free "
            "state. New infections make the matrix F, and transfers and losses make −V. R0 is the "
            "spectral radius of F V⁻¹."
        )
        sections = [
            Section(
                "Near the disease-free state",
                self._notes(),
                facts=self._facts(),
                figures=[self.plot],
                brief=True,
            ),
            Section(
                "How R0 was derived",
                [split],
                equations=[f"R_0 = {as_latex(self._model.sde.equations, formula)}"]
                if formula
                else [],
                table=self.terms,
                brief=len(self._generation.terms) <= 12,
            ),
        ]
        if self.equilibria:
            title = "Endemic equilibria, without noise"
            sections.append(Section(title, table=self._equilibrium_table(), brief=True))
        sections += [
            model_section(self._model),
            self._reproduction("threshold", self._model, self._options),
        ]
        tone: Tone = "unsure" if self.verdict == "inconclusive" else "plain"
        return Page(f"Threshold of {self._model.name}", self._headline(), sections, tone)

    def _data(self) -> dict[str, Any]:
        names = ("seed", "infected", "r0_formula", "disease_free", "minor_outbreak", "terms")
        equilibria = [
            {
                "state": each.state,
                "stable": each.stable,
                "eigenvalues": [[value.real, value.imag] for value in each.eigenvalues.tolist()],
            }
            for each in self.equilibria
        ]
        notes = [*filter(None, [self._growth.doubt]), *self._notes()]
        found = {name: getattr(self, name) for name in names}
        return self._figures | found | {"equilibria": equilibria, "notes": notes}
