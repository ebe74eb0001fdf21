"""What `threshold` found, and how it says so."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from epidrift.errors import listing
from epidrift.experiments.ensembles import series
from epidrift.experiments.ensembles.simulate import simulate
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.threshold.equilibria import Equilibrium
from epidrift.experiments.threshold.findings import Findings
from epidrift.experiments.threshold.growth import ERRORS_FOR_A_VERDICT
from epidrift.models.formulas.printing import as_latex, as_text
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

    def __init__(self, findings: Findings, options: Mapping[str, Any]) -> None:
        self._findings, self._options, self._model = findings, options, findings.free.model
        self._growth, self._forcing = findings.growth, findings.forcing
        self.seed: int = options["seed"]
        self.infected = tuple(self._model.states[i] for i in findings.free.linear.infected)
        self.growth_rate, self.growth_rate_se = self._growth.rate, self._growth.error
        self.r0, self.verdict = findings.r0, self._growth.verdict
        state = findings.basic.x.mean(axis=0).tolist()
        self.disease_free = dict(zip(self._model.states, state, strict=True))

    @property
    def r0_formula(self) -> str | None:
        """Where it is short. States in it stand for their disease-free values."""
        formula = None if math.isnan(self.r0) else self._findings.generation.formula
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
        split = self._findings.generation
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

    @property
    def equilibria(self) -> list[Equilibrium]:
        """The endemic ones that a search finds, without noise. Forced rates allow none."""
        return self._findings.equilibria

    @property
    def minor_outbreak(self) -> dict[str, float]:
        """Under demographic noise and constant rates, the chance that the first cases die out.

        It is given for the "jumps" of a model made from transitions, and for the "diffusion" if
        there is one infected state.
        """
        return self._findings.minor_outbreak

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Paths of the whole model from a small infection, against the growth rate."""
        from epidrift.reports.thresholds import invasion

        model, infected = self._model, list(self._findings.free.linear.infected)
        rates = {"growth rate": self.growth_rate, "without noise": self._findings.quiet_rate}
        seeded, t_end = self._findings.small_outbreak()
        run = simulate(seeded, t_end=t_end, dt=t_end / 4000, paths=20, seed=self.seed, error=None)
        total = run.values[:, :, infected].sum(axis=2)
        name = series.title(self._options["infected"])
        return invasion(ax, run.t, total, rates, name, model.time_unit, model.state_unit)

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
        kind, background = self._forcing.kind, self._findings.free.linear.background
        if kind == "periodic":
            notes.append(
                f"The rates repeat with period {self._forcing.period:.6g}. R0 and the growth rate "
                "are taken over whole periods."
            )
        elif kind == "passing":
            late = self._findings.late.r0
            notes.append(
                "The rates change with time, and then settle. R0 is for the rates at t = 0. The "
                f"growth rate is for the settled ones, whose reproduction number is {late:.5g}."
            )
        elif kind == "irregular":
            notes.append("The rates neither settle nor repeat. R0 is for the rates at t = 0.")
        if not self._findings.basic.settled:
            notes.append("Without infection the model finds no rest, so R0 is for its start.")
        elif background and len(self._findings.free.totals(background)):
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
        if math.isfinite(self._findings.quiet_rate):
            facts["Growth rate without noise"] = f"{self._findings.quiet_rate:.6g}"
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
        formula = self._findings.generation.formula if self.r0_formula else None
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
                brief=len(self._findings.generation.terms) <= 12,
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
