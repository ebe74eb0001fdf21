"""The result of `compare_jumps`."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.experiments.ensembles.results.ensemble import Ensemble
from epidrift.experiments.ensembles.running.review import step_error_sentence
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.validation.jumps.judging import DIFFUSION, EXACT, MULTINOMIAL, Standard
from epidrift.models.model import Model
from epidrift.reports.page import Page, Section, Tone

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NAMES = {EXACT: "exact jumps", MULTINOMIAL: "multinomial steps", DIFFUSION: "the diffusion"}
_OPENINGS: dict[str, tuple[str, Tone]] = {
    "holds": ("The diffusion approximation holds", "good"),
    "does not hold": ("The diffusion approximation does not hold", "bad"),
    "inconclusive": ("It takes more paths to tell whether the diffusion holds", "unsure"),
}


class JumpComparison(Result):
    """From `compare_jumps`.

    Attributes:
        cheapest: Of the methods that hold: "jumps:exact", "jumps:multinomial", "diffusion" or None.
        methods: For each, its solver, dt, largest distance, verdict, and rough relative cost.
        verdict: The diffusion's: "holds", "does not hold" or "inconclusive". `passed` is whether
            it holds.
        table: By time and state: each process's mean and sd, the diffusion's `distance` from the
            jumps, and `multinomial_distance`. `margin` bounds their sampling errors, at 95% for
            all rows together.
        jumps, multinomial, diffusion: The ensembles. `diagnostics` are the diffusion's. Where exact
            jumps are not run, `jumps` has much shorter multinomial steps.
    """

    def __init__(
        self,
        model: Model,
        standard: Standard,
        runs: Mapping[str, Ensemble],
        methods: pd.DataFrame,
        options: Mapping[str, Any],
    ) -> None:
        self.jumps, self.diffusion, table = standard.run, runs[DIFFUSION], standard.table(runs)
        self.multinomial = runs.get(MULTINOMIAL)
        self.table, self.methods, self.seed = table, methods, self.diffusion.seed
        self.verdict = str(methods.loc[DIFFUSION, "verdict"])
        self.passed, self.diagnostics = self.verdict == "holds", self.diffusion.diagnostics
        costs = methods.loc[methods["verdict"].isin(["holds", "should hold"]), "cost"]
        self.cheapest = str(costs.idxmin()) if len(costs) else None
        self._model, self._options, self._runs = model, options, runs
        self._worst = table.loc[table["distance"].idxmax()]
        self._standard = _NAMES[EXACT] if EXACT in runs else "the limit of short steps"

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
        if self.cheapest is None:
            return "No method is shown to be good enough. Use a smaller dt, or more paths."
        best, methods = self.methods.loc[self.cheapest], self.methods
        step = "" if self.cheapest == EXACT else f", dt={best['dt']:.6g}"
        hopeful = methods.index[
            (methods["verdict"] == "inconclusive") & (methods["cost"] < best["cost"])
        ]
        return (
            f"The cheapest that is good enough is {_NAMES[self.cheapest]}: "
            f"solver={best['solver']!r}{step}."
        ) + "".join(f" More paths may clear {_NAMES[name]}." for name in hopeful)

    def _notes(self) -> Iterator[str]:
        yield f"{self._options['paths']:,} paths of each process, from seed {self.seed}."
        if EXACT not in self._runs:
            yield (
                f"Multinomial steps of dt = {self.jumps.dt:.6g} stand in for exact jumps. For the "
                "distances, their quantiles are extrapolated to a step of zero."
            )
        for name, note in self.methods["note"].to_dict().items():
            said = [note]
            if run := self._runs.get(name):
                said += [step_error_sentence(run.diagnostics)] * (name != EXACT)
                said += run.diagnostics["notes"]
            if text := " ".join(said).strip():
                yield f"{_NAMES[name].capitalize()}: {text}"

    def _page(self) -> Page:
        from epidrift.reports.tables import with_error

        worst, table, (opening, tone) = self._worst, self.table, _OPENINGS[self.verdict]
        verdict = (
            f"{self._advice()} {opening}: its probabilities differ from those of {self._standard} "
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
            Section("Notes", list(self._notes()), brief=True),
            Section("Distances", table=distances, folded=True),
            Section("Means", table=moments("mean"), folded=True),
            Section("Standard deviations", table=moments("sd"), folded=True),
            model_section(self._model),
            self._reproduction("compare_jumps", self._model, self._options),
        ]
        return Page(f"Jumps, steps or diffusion for {self._model.name}", verdict, sections, tone)

    def _data(self) -> dict[str, Any]:
        found = {"verdict": self.verdict, "passed": self.passed, "table": self.table}
        found |= {"cheapest": self.cheapest, "methods": self.methods.reset_index()}
        stepping = {"dt": self.diffusion.dt, "diagnostics": self.diagnostics}
        return {"model": self._model.name, **self._options, **stepping, **found}
