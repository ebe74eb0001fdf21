"""The result of `compare_jumps`."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.experiments.diagnostics import step_error_sentence
from epidrift.experiments.ensembles.results.ensemble import Ensemble
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.validation.jumps.judging import (
    DIFFUSION,
    EXACT,
    MULTINOMIAL,
    JumpLaw,
    Method,
    methods_table,
)
from epidrift.models.model import Model
from epidrift.notes import worded
from epidrift.reports.page import Page, Section, Tone
from epidrift.spelling import argument

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NAMES = {EXACT: "exact jumps", MULTINOMIAL: "multinomial steps", DIFFUSION: "the diffusion"}
_OPENINGS: dict[str, tuple[str, Tone]] = {
    "holds": ("The diffusion approximation holds", "good"),
    "does not hold": ("The diffusion approximation does not hold", "bad"),
    "inconclusive": ("It takes more paths to tell whether the diffusion holds", "unsure"),
}


class JumpComparison(Result):
    """The verdicts of `compare_jumps` on the diffusion and on multinomial steps.

    Attributes:
        cheapest: Of the methods that hold: "jumps:exact", "jumps:multinomial", "diffusion" or None.
        methods: For each, its solver, dt, largest distance, verdict, and rough relative cost.
        verdict: The diffusion's: "holds", "does not hold" or "inconclusive". `passed` is whether
            it holds.
        table: By time and state: each process's mean and sd, the diffusion's `distance` from the
            jumps, and `multinomial_distance`. `margin` bounds their sampling errors, at 95% for
            all rows together.
        truth: What the distances are measured from: "the master equation" where that is quick to
            solve, and else "exact jumps" or "the limit of short steps".
        jumps, multinomial, diffusion: The ensembles. `diagnostics` are the diffusion's. Where exact
            jumps are not run, `jumps` has much shorter multinomial steps.
    """

    def __init__(
        self,
        model: Model,
        law: JumpLaw,
        runs: Mapping[str, Ensemble],
        methods: Mapping[str, Method],
        options: Mapping[str, Any],
    ) -> None:
        self.jumps = law.run
        sampled = _NAMES[EXACT] if EXACT in runs else "the limit of short steps"
        self.truth = "the master equation" if law.is_solved else sampled
        self.multinomial, self.diffusion = runs.get(MULTINOMIAL), runs[DIFFUSION]
        self.seed, self.diagnostics = self.diffusion.seed, self.diffusion.diagnostics
        self.table, self.methods = law.table(runs), methods_table(methods)
        self.verdict = methods[DIFFUSION].verdict
        self.passed = self.verdict == "holds"
        good = [name for name, each in methods.items() if each.verdict in ("holds", "should hold")]
        self.cheapest = min(good, key=lambda name: methods[name].cost, default=None)
        self._model, self._options, self._runs, self._methods = model, options, runs, methods
        self._worst = self.table.loc[self.table["distance"].idxmax()]

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The distribution functions, where the diffusion's differs most."""
        from epidrift.reports.figures import canvas

        ax, state, t = canvas.axes(ax), self._worst["state"], self._worst["t"]
        time = int(np.abs(self.jumps.t - t).argmin())
        # Paths as they were run: between two modes, an extrapolated quantile is no possible count.
        standard = _NAMES[EXACT] if EXACT in self._runs else "much shorter multinomial steps"
        for ensemble, label, colour, dashes in (
            (self.jumps, standard, canvas.state_colour(state, self.jumps.states), "-"),
            (self.diffusion, "diffusion, rounded", canvas.GREY, "--"),
            (self.multinomial, _NAMES[MULTINOMIAL], "black", ":"),
        ):
            if ensemble is not None:
                counts = np.rint(ensemble[state][:, time])
                ax.ecdf(counts[np.isfinite(counts)], color=colour, linestyle=dashes, label=label)
        ax.set(
            xlabel=canvas.quantity(f"{state} at t = {t:g}", self._model.state_unit),
            ylabel="cumulative probability",
        )
        canvas.legend(ax)
        return ax

    def _advice(self) -> str:
        """Which method to use, and which cheaper ones more paths might clear."""
        if self.cheapest is None:
            dt = argument("dt")
            return f"No method is shown to be good enough. Use a smaller {dt}, or more paths."
        best = self._methods[self.cheapest]
        call = argument("solver", best.solver)
        if self.cheapest != EXACT:
            call += f", {argument('dt', best.dt, '.6g')}"
        hopes = "".join(
            f" More paths may clear {_NAMES[name]}."
            for name, method in self._methods.items()
            if method.verdict == "inconclusive" and method.cost < best.cost
        )
        return f"The cheapest that is good enough is {_NAMES[self.cheapest]}: {call}.{hopes}"

    def _remarks(self) -> Iterator[str]:
        """The paragraphs on how the runs were made, and the notes of each."""
        yield f"{self._options['paths']:,} paths of each process, from seed {self.seed}."
        if EXACT not in self._runs:
            yield (
                f"Multinomial steps of dt = {self.jumps.dt:.6g} stand in for exact jumps. For the "
                "distances, their quantiles are extrapolated to a step of zero."
            )
        for name, method in self._methods.items():
            said = worded(method.notes)
            if run := self._runs.get(name):
                if name != EXACT:
                    said.append(step_error_sentence(run.diagnostics))
                said += run.diagnostics["notes"]
            if said:
                yield f"{_NAMES[name].capitalize()}: {' '.join(said)}"

    def _page(self) -> Page:
        """The advice and the verdict, the worst distribution, the methods, and the moments."""
        from epidrift.reports.tables import with_error

        worst, table, (opening, tone) = self._worst, self.table, _OPENINGS[self.verdict]
        verdict = (
            f"{self._advice()} {opening}: its probabilities differ from those of {self.truth} "
            f"by up to {worst['distance']:.3f} (with a 95% margin of {worst['margin']:.3f}), in "
            f"{worst['state']} at t = {worst['t']:g}. {self._options['tolerance']:g} is tolerated."
        )

        def moments(moment: str) -> pd.DataFrame:
            shown = table[["t", "state"]].copy()
            for process in "jump", "multinomial", DIFFUSION:
                if (column := f"{process}_{moment}") in table:
                    shown[process] = list(map(with_error, table[column], table[f"{column}_se"]))
            return shown

        names = {"multinomial_distance": "multinomial", "distance": DIFFUSION}
        distances = table.filter(["t", "state", *names]).rename(columns=names)
        methods = self.methods.drop(columns="note").reset_index()
        methods["cost"] = [float(f"{cost:.2g}") for cost in methods["cost"]]
        cost = (
            "A distance is the largest error in the probability that a state is below some level. "
            "A cost is a rough count of work, as a multiple of the least."
        )
        sections = [
            Section("", figures=[self.plot], brief=True),
            Section("Methods", [cost], table=methods, brief=True),
            Section("Notes", list(self._remarks()), brief=True),
            Section("Distances", table=distances, folded=True),
            Section("Means", table=moments("mean"), folded=True),
            Section("Standard deviations", table=moments("sd"), folded=True),
            model_section(self._model),
            self._reproduction("compare_jumps", self._model, self._options),
        ]
        return Page(f"Jumps, steps or diffusion for {self._model.name}", verdict, sections, tone)

    def _data(self) -> dict[str, Any]:
        """The options and the findings, as they are written to JSON."""
        return {
            "model": self._model.name,
            **self._options,
            "dt": self.diffusion.dt,
            "diagnostics": self.diagnostics,
            "truth": self.truth,
            "verdict": self.verdict,
            "passed": self.passed,
            "table": self.table,
            "cheapest": self.cheapest,
            "methods": self.methods.reset_index(),
        }
