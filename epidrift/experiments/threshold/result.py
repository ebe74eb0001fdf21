"""What `threshold` found, and how it says so."""

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import listing
from epidrift.experiments.ensembles.running.review import timing_notes
from epidrift.experiments.ensembles.simulate import simulate
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.threshold import wording
from epidrift.experiments.threshold.endemic import Equilibrium
from epidrift.experiments.threshold.findings import Findings
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.experiments.threshold.reproduction.pieces import SPREAD
from epidrift.experiments.threshold.reproduction.terms import Term
from epidrift.models.model import Model
from epidrift.models.printing.formulas import as_latex, as_text, numbers_text
from epidrift.reports.page import Page, Section, Tone
from epidrift.reports.tables import cell, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PROCESSES = {"jumps": "whole individuals", "diffusion": "diffusion approximation"}


@dataclass(frozen=True)
class AtStart:
    """The threshold if the rates and the uninfected states stayed as they are at t = 0."""

    r0: float
    growth_rate: float
    growth_rate_se: float
    verdict: str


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

    def __init__(self, model: Model, findings: Findings, options: Mapping[str, Any]) -> None:
        self._findings, self._options, self._model = findings, options, model
        self.seed: int = options["seed"]
        self.infected = tuple(self._model.states[i] for i in findings.infection.infected)
        self.growth_rate, self.growth_rate_se = findings.growth.rate, findings.growth.error
        self.r0, self.verdict = findings.r0(findings.basic), findings.growth.verdict
        self.disease_free = self._state_of(findings.basic.regime)

    def _state_of(self, regime: Regime) -> dict[str, float]:
        state = regime.mean(regime.x) if np.ptp(regime.x, axis=0).any() else regime.start
        return dict(zip(self._model.states, state.tolist(), strict=True))

    @property
    def at_start(self) -> AtStart:
        """`r0`, `growth_rate`, its error and the `verdict`, for the states and rates at t = 0."""
        found, growth = self._findings, self._findings.growth_at_start
        return AtStart(found.r0(found.early), growth.rate, growth.error, growth.verdict)

    @property
    def expected_growth_rate(self) -> float:
        """Of the mean number of cases, in an environment that switches at random. Otherwise NaN."""
        return self._findings.expected_rate

    @property
    def r0_formula(self) -> str | None:
        """Where it is short. States in it stand for their disease-free values."""
        formula = None if math.isnan(self.r0) else self._findings.basic.formula
        return None if formula is None else as_text(self._model.sde.equations, formula)

    @property
    def table(self) -> pd.DataFrame:
        """The main figures, as one row."""
        return pd.DataFrame([self._figures])

    @property
    def _figures(self) -> dict[str, Any]:
        names = ("r0", "growth_rate", "growth_rate_se", "verdict")
        early = self._findings.r0(self._findings.early)
        return {name: getattr(self, name) for name in names} | {"r0_at_start": early}

    @property
    def terms(self) -> pd.DataFrame:
        """The split behind R0: each term of the infected states' drift, with its role."""
        return self._terms_of(range(len(self.infected)))

    def _terms_of(self, shown: Collection[int]) -> pd.DataFrame:
        split, equations = self._findings.basic, self._model.sde.equations

        def sources(term: Term) -> str:
            read = equations.states_in([term.expression]).intersection(split.linear.infected)
            return f"each of {listing(equations.states.names_of(read))}"

        rows = [
            (
                self.infected[term.row],
                as_text(equations, term.expression),
                "new infection" if term.new else "transfer" if slope > 0 else "loss",
                sources(term) if term.column == SPREAD else self.infected[term.column],
                slope,
            )
            for term, slope in zip(split.terms, split.regime.mean(split.slopes), strict=True)
            if term.row in shown
        ]
        return pd.DataFrame(rows, columns=["state", "term", "role", "per", "rate"])

    @property
    def equilibria(self) -> list[Equilibrium]:
        """The endemic ones that a search finds, without noise. Forced rates allow none."""
        return self._findings.equilibria

    @property
    def minor_outbreak(self) -> dict[str, float]:
        """Under demographic noise, the chance that the first cases die out.

        It is given for the "jumps" of a model made from transitions, and for the "diffusion" if
        there is one infected state. It is left out where it can be neither derived nor simulated.
        """
        return self._findings.minor_outbreak.chances

    @property
    def minor_outbreak_se(self) -> dict[str, float]:
        """Its standard error, which is 0 when it is not simulated."""
        return self._findings.minor_outbreak.errors

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Paths of the whole model from a small infection, against the growth rate."""
        from epidrift.reports.figures.thresholds import invasion

        model, infected = self._model, list(self._findings.infection.infected)
        rates = {"growth rate": self.growth_rate, "without noise": self._quiet_rate}
        seeded, t_end = self._findings.small_outbreak()
        run = simulate(seeded, t_end=t_end, dt=t_end / 4000, paths=20, seed=self.seed, error=None)
        total = run.values[:, :, infected].sum(axis=2)
        name = series.title(self._options["infected"])
        return invasion(ax, run.t, total, rates, name, model.time_unit, model.state_unit)

    @property
    def _quiet_rate(self) -> float:
        """The growth rate without noise, where it adds something."""
        found = self._findings
        regime, noisy = found.late.regime, found.infection.linear.equations.noise_class != "none"
        shown = noisy and regime.settled and not math.isnan(self.growth_rate)
        return found.quiet_rate(regime) if shown else math.nan

    @property
    def _notes(self) -> list[str]:
        model = self._model
        shifted = (
            f"Here time is counted from the model's start, which it calls t = {model.t_start:.10g}."
        )
        held = [*timing_notes(model, model.t_end, 1)]
        return [*wording.notes(self._findings), *[shifted] * bool(model.t_start), *held]

    def _facts(self) -> dict[str, str]:
        found = self._findings
        facts = {"Disease-free state": self._written(self.disease_free)}
        if found.late.regime.settled and found.long_run:
            late = self._written(self._state_of(found.late.regime))
            facts |= {"In the long run": late} if late not in facts.values() else {}
        if self.r0_formula:
            facts["R0 at that state"] = self.r0_formula
        if (followed := found.growth.followed) and not followed.doubt:
            facts["Growth rate, checked by simulating the whole model"] = with_error(*followed[:2])
        if math.isfinite(self._quiet_rate):
            facts["Growth rate without noise"] = f"{self._quiet_rate:.6g}"
        if found.growth_at_start is not found.growth and math.isfinite(self.at_start.growth_rate):
            facts["At the start"] = (
                f"R0 = {self.at_start.r0:.5g}, growth rate {found.growth_at_start}"
            )
        for process, chance in self.minor_outbreak.items():
            error = self.minor_outbreak_se[process]
            written = with_error(chance, error) if error else cell(chance)
            facts[f"Probability of a minor outbreak ({_PROCESSES[process]})"] = written
        return facts

    def _written(self, state: Mapping[str, float]) -> str:
        if len(state) <= 32:
            return ", ".join(f"{label} = {value:.8g}" for label, value in state.items())
        named = self._model.sde.equations.states.unpack(np.array(list(state.values())))
        return listing((f"{name} = {numbers_text(value)}" for name, value in named.items()), 32)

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
        formula = self._findings.basic.formula if self.r0_formula else None
        split = (
            "R0 is the largest eigenvalue of the next-generation matrix F V⁻¹. Each term in the "
            "equations of the infected has a rate per case, at the disease-free state. New "
            "infections go into F, and transfers and losses into −V."
        )
        shown: Collection[int] = range(len(self.infected))
        if len(self._findings.basic.terms) > 2 * series.MOST_SHOWN:
            shown = [places[0] for places in series.arrays_in(self.infected).values()]
        if len(shown) < len(self.infected):
            split += " The first component of each array is shown, and `terms` has all."
        sections = [
            Section(
                "",
                self._notes,
                facts=self._facts(),
                figures=[self.plot],
                brief=True,
            ),
            Section(
                "How R0 was derived",
                [split],
                equations={"": [f"R_0 = {as_latex(self._model.sde.equations, formula)}"]}
                if formula
                else {},
                table=self._terms_of(shown),
                brief=len(self._findings.basic.terms) <= 12,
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
        headline, begun = wording.headline(self._findings), self._model.t_start
        if begun and "t = " in headline:
            headline += f" Such times are counted from the start, which is {begun:.10g}."
        return Page(f"Threshold of {self._model.name}", headline, sections, tone)

    def _data(self) -> dict[str, Any]:
        names: tuple[str, ...] = (
            "seed",
            "infected",
            "r0_formula",
            "disease_free",
            "minor_outbreak",
            "terms",
        )
        equilibria = [
            {
                "state": each.state,
                "stable": each.stable,
                "eigenvalues": [[value.real, value.imag] for value in each.eigenvalues.tolist()],
            }
            for each in self.equilibria
        ]
        notes = [*filter(None, [self._findings.growth.doubt]), *self._notes]
        names += ("minor_outbreak_se", "expected_growth_rate")
        found = {name: getattr(self, name) for name in names} | {"at_start": asdict(self.at_start)}
        return self._figures | found | {"equilibria": equilibria, "notes": notes}
