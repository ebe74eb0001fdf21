"""The result of `threshold`: its attributes, its figure and its page."""

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import listing
from epidrift.experiments.dynamics.arrays import replaced
from epidrift.experiments.ensembles.simulate import simulate
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.threshold.caveats import caveats, time_counted_from_start
from epidrift.experiments.threshold.endemic import Equilibrium
from epidrift.experiments.threshold.eventful import FindingsWithEvents
from epidrift.experiments.threshold.findings import Findings
from epidrift.experiments.threshold.headline import headline
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.experiments.threshold.reproduction.pieces import SPREAD
from epidrift.experiments.threshold.reproduction.terms import Term
from epidrift.experiments.timing import held_table_notes
from epidrift.models.model import Model
from epidrift.models.printing.formulas import as_latex, as_text, numbers_text
from epidrift.notes import Note, worded
from epidrift.reports.page import Page, Section, Tone
from epidrift.reports.tables import cell, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PROCESSES = {"jumps": "whole individuals", "diffusion": "diffusion approximation"}
_MOST_STATES_LISTED = 32
_MOST_TERMS_PRINTED = 12  # in a terminal. A report has them in any case.

# The figure shows an infection that changes visibly, and yet stays small. These are rules of thumb.
_PLOTTED_PATHS, _PLOTTED_STEPS = 20, 4000
_E_FOLDINGS_UP, _E_FOLDINGS_DOWN = 12, 40
_E_FOLDINGS_OF_FEW_CASES = 4  # Under demographic noise, the model's own first cases are followed.
_CYCLES, _MOST_E_FOLDINGS = 2, 200  # Any cycle is shown twice, unless floats could not hold that.
_MOST_HORIZONS = 10  # of the model's own
_LARGEST_SHARE = 1e-8  # of the population, which the infection should not pass
_HEADROOM = 1.5  # times the growth rate, for the paths that noise speeds up


@dataclass(frozen=True)
class AtStart:
    """The threshold if the rates and the uninfected states stayed as they are at t = 0."""

    r0: float
    growth_rate: float
    growth_rate_se: float
    verdict: str


class Threshold(Result):
    """Whether a small infection grows or dies out, as `threshold` found.

    Attributes:
        r0: The basic reproduction number of the drift as it was declared. It is NaN if there is no
            next-generation matrix.
        growth_rate: The slope of the logarithm of a small infection, in the long run and under the
            noise.
        growth_rate_se: Its error, which is 0 when it is exact.
        verdict: "extinction", "persistence" or "inconclusive". It holds for small infections.
        infected: The label of each infected component.
        disease_free: The state at which R0 is taken. A periodic one is given by its mean.
    """

    def __init__(self, model: Model, findings: Findings, options: Mapping[str, Any]) -> None:
        self._model, self._findings, self._options = model, findings, options
        self.seed: int = options["seed"]
        self.infected = tuple(self._model.states[i] for i in findings.infection.infected)
        self.growth_rate, self.growth_rate_se = findings.growth.rate, findings.growth.error
        self.verdict = findings.growth.verdict
        self.r0 = findings.r0(findings.basic)
        self.disease_free = self._state_of(findings.basic.regime)

    def _state_of(self, regime: Regime) -> dict[str, float]:
        """A regime's states by name, as their means if they cycle."""
        state = regime.mean(regime.x) if regime.cycles else regime.start
        return dict(zip(self._model.states, state.tolist(), strict=True))

    @property
    def at_start(self) -> AtStart:
        """`r0`, `growth_rate`, its error and the `verdict`, for the states and rates at t = 0."""
        found, growth = self._findings, self._findings.growth_at_start
        return AtStart(found.r0(found.early), growth.rate, growth.error, growth.verdict)

    @property
    def expected_growth_rate(self) -> float:
        """The growth rate of the mean cases if an environment switches at random, or else NaN."""
        return self._findings.expected_rate

    @property
    def r0_formula(self) -> str | None:
        """R0 as a formula, if that is short. States in it stand for their disease-free values."""
        formula = None if math.isnan(self.r0) else self._findings.basic.formula
        return None if formula is None else as_text(self._model.sde.equations, formula)

    @property
    def table(self) -> pd.DataFrame:
        """The main figures, as one row."""
        return pd.DataFrame([self._figures])

    @property
    def _figures(self) -> dict[str, Any]:
        return {
            "r0": self.r0,
            "growth_rate": self.growth_rate,
            "growth_rate_se": self.growth_rate_se,
            "verdict": self.verdict,
            "r0_at_start": self._findings.r0(self._findings.early),
        }

    @property
    def terms(self) -> pd.DataFrame:
        """The split behind R0: each term of the infected states' drift, with its role."""
        return self._terms_of(range(len(self.infected)))

    def _terms_of(self, shown: Collection[int]) -> pd.DataFrame:
        """The rows of `terms` for some infected states, by their positions in `infected`."""
        split, equations = self._findings.basic, self._model.sde.equations

        def per(term: Term) -> str:
            if term.column != SPREAD:
                return self.infected[term.column]
            read = equations.states_in([term.expression]).intersection(split.linear.infected)
            return f"each of {listing(equations.states.names_of(read))}"

        rows = [
            (
                self.infected[term.row],
                as_text(equations, term.expression),
                "new infection" if term.new else "transfer" if slope > 0 else "loss",
                per(term),
                slope,
            )
            for term, slope in zip(split.terms, split.regime.mean(split.slopes), strict=True)
            if term.row in shown
        ]
        return pd.DataFrame(rows, columns=["state", "term", "role", "per", "rate"])

    @property
    def equilibria(self) -> list[Equilibrium]:
        """The endemic equilibria that a search finds, without noise. Forced rates allow none."""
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
        """The standard errors of `minor_outbreak`, which are 0 where it is not simulated."""
        return self._findings.minor_outbreak.errors

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Paths of the whole model from a small infection, against the growth rate."""
        from epidrift.reports.figures.thresholds import invasion

        model, infected = self._model, list(self._findings.infection.infected)
        seeded, t_end = _small_outbreak(self._findings)
        dt = t_end / _PLOTTED_STEPS
        run = simulate(seeded, t_end=t_end, dt=dt, paths=_PLOTTED_PATHS, seed=self.seed, error=None)
        cases = run.values[:, :, infected].sum(axis=2)
        rates = {"growth rate": self.growth_rate, "without noise": self._deterministic_rate}
        name = series.title(self._options["infected"])
        return invasion(ax, run.t, cases, rates, name, model.time_unit, model.state_unit)

    @property
    def _deterministic_rate(self) -> float:
        """The growth rate without noise, or NaN where it would add nothing."""
        infection, regime = self._findings.infection, self._findings.long_run
        if not regime or not regime.settled or math.isnan(self.growth_rate):
            return math.nan
        noisy = infection.linear.equations.noise_class != "none"
        return infection.deterministic_rate(regime) if noisy else math.nan

    @property
    def _caveats(self) -> list[Note]:
        model, notes = self._model, list(caveats(self._findings))
        if model.t_start:
            notes.append(time_counted_from_start(model.t_start))
        return [*notes, *held_table_notes(model, model.t_end, least_rows=1)]

    @property
    def _notes(self) -> list[Note]:
        """Any doubt, which the page has in its headline, and then the caveats."""
        doubt = self._findings.growth.doubt
        return [doubt, *self._caveats] if doubt else self._caveats

    def _page(self) -> Page:
        """The headline, the lesser figures and the plot, and then how they were derived."""
        notes = worded(self._caveats)
        sections = [
            Section("", notes, facts=self._facts(), figures=[self.plot], brief=True),
            self._derivation_section(),
        ]
        if self.equilibria:
            title = "Endemic equilibria, without noise"
            sections.append(Section(title, table=self._equilibrium_table(), brief=True))
        sections += [
            model_section(self._model),
            self._reproduction("threshold", self._model, self._options),
        ]
        tone: Tone = "unsure" if self.verdict == "inconclusive" else "plain"
        verdict = headline(self._findings, self._model.t_start)
        return Page(f"Threshold of {self._model.name}", verdict, sections, tone)

    def _facts(self) -> dict[str, str]:
        """The lesser figures, each where it says something that the headline does not."""
        found = self._findings
        state = self._written(self.disease_free)
        cycles = found.basic.regime.cycles
        facts = {"Disease-free state, on average" if cycles else "Disease-free state": state}
        if found.long_run and found.long_run.settled:
            late_state = self._written(self._state_of(found.long_run))
            if late_state != state:
                facts["In the long run"] = late_state
        if self.r0_formula:
            facts["R0 at that state"] = self.r0_formula
        followed = found.growth.followed
        if followed and not followed.doubt:
            checked = with_error(followed.rate, followed.error)
            facts["Growth rate, checked by simulating the whole model"] = checked
        if math.isfinite(self._deterministic_rate):
            facts["Growth rate without noise"] = f"{self._deterministic_rate:.6g}"
        early = found.growth_at_start
        if early is not found.growth and math.isfinite(early.rate):
            facts["At the start"] = f"R0 = {self.at_start.r0:.5g}, growth rate {early}"
        for process, chance in self.minor_outbreak.items():
            error = self.minor_outbreak_se[process]
            written = with_error(chance, error) if error else cell(chance)
            facts[f"Probability of a minor outbreak ({_PROCESSES[process]})"] = written
        return facts

    def _written(self, state: Mapping[str, float]) -> str:
        """A state as text: by component if it has few, and otherwise by array."""
        if len(state) <= _MOST_STATES_LISTED:
            return ", ".join(f"{label} = {value:.8g}" for label, value in state.items())
        arrays = self._model.sde.equations.states.unpack(np.array(list(state.values())))
        texts = [f"{name} = {numbers_text(values)}" for name, values in arrays.items()]
        return listing(texts, _MOST_STATES_LISTED)

    def _derivation_section(self) -> Section:
        """R0's formula, and the terms that make up its matrices."""
        basic = self._findings.basic
        text = (
            "R0 is the largest eigenvalue of the next-generation matrix F V⁻¹. Each term in the "
            "equations of the infected has a rate per case, at the disease-free state. New "
            "infections go into F, and transfers and losses into −V."
        )
        shown: Collection[int] = range(len(self.infected))
        if len(basic.terms) > 2 * series.MOST_SHOWN:
            shown = [places[0] for places in series.arrays_in(self.infected).values()]
        if len(shown) < len(self.infected):
            text += " The first component of each array is shown, and `terms` has all."
        formula = basic.formula if self.r0_formula else None
        equations = self._model.sde.equations
        return Section(
            "How R0 was derived",
            [text],
            equations={"": [f"R_0 = {as_latex(equations, formula)}"]} if formula else {},
            table=self._terms_of(shown),
            brief=len(basic.terms) <= _MOST_TERMS_PRINTED,
        )

    def _equilibrium_table(self) -> pd.DataFrame:
        """A row for each equilibrium. A conjugate pair of eigenvalues is written once."""

        def row(found: Equilibrium) -> tuple[str, bool, str]:
            known = [f"{name} = {x:.7g}" for name, x in found.state.items() if not math.isnan(x)]
            modes = [z for z in found.eigenvalues if z.imag >= 0]
            texts = (f"{z.real:.4g} ± {z.imag:.4g}i" if z.imag else f"{z.real:.4g}" for z in modes)
            return listing(known, _MOST_STATES_LISTED), found.stable, listing(texts)

        columns = ["endemic equilibrium", "stable", "eigenvalues"]
        return pd.DataFrame(map(row, self.equilibria), columns=columns)

    def _data(self) -> dict[str, Any]:
        """All the figures, for JSON. An eigenvalue is its real and its imaginary part."""
        equilibria = [
            {
                "state": each.state,
                "stable": each.stable,
                "eigenvalues": [[z.real, z.imag] for z in each.eigenvalues.tolist()],
            }
            for each in self.equilibria
        ]
        return self._figures | {
            "seed": self.seed,
            "infected": self.infected,
            "r0_formula": self.r0_formula,
            "disease_free": self.disease_free,
            "minor_outbreak": self.minor_outbreak,
            "terms": self.terms,
            "minor_outbreak_se": self.minor_outbreak_se,
            "expected_growth_rate": self.expected_growth_rate,
            "at_start": asdict(self.at_start),
            "equilibria": equilibria,
            "notes": worded(self._notes),
        }


def _small_outbreak(found: Findings) -> tuple[Model, float]:
    """The model from a small infection, and a horizon over which to plot it."""
    model, infected, rate = found.model, list(found.infection.infected), found.growth.rate
    # A few e-foldings of the first cases would end before the events show.
    if math.isnan(rate) or (found.growth.demographic and isinstance(found, FindingsWithEvents)):
        return model, model.t_end
    e_folding = 1 / abs(rate) if rate else math.inf
    if found.growth.demographic:
        t_end = min(model.t_end, _E_FOLDINGS_OF_FEW_CASES * e_folding)
        start = replaced(found.state_to_invade(), infected, model.sde.start[infected])
    else:
        visible = (_E_FOLDINGS_UP if rate > 0 else _E_FOLDINGS_DOWN) * e_folding
        cycles = min(_CYCLES * found.forcing.cycle.longest, _MOST_E_FOLDINGS * e_folding)
        t_end = max(min(_MOST_HORIZONS * model.t_end, visible), cycles)
        largest = _LARGEST_SHARE * found.infection.population
        cases = largest * math.exp(-_HEADROOM * max(rate, 0) * t_end)
        start = replaced(found.state_to_invade(), infected, cases)
    return model.with_initial(**dict(zip(model.states, start.tolist(), strict=True))), t_end
