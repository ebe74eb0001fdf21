"""The result of `compare_jumps`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.experiments.ensembles.doubts import step_error_sentence
from epidrift.experiments.ensembles.ensemble import Ensemble
from epidrift.experiments.result import Result, model_section
from epidrift.models.model import Model
from epidrift.reports.page import Page, Section, Tone

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class JumpComparison(Result):
    """From `compare_jumps`.

    Attributes:
        verdict: "holds", "does not hold" or "inconclusive". `passed` is whether it holds.
        table: By time and state: each process's mean and sd, and the `distance` between their
            distributions. `margin` bounds its sampling error, at 95% for all rows together.
        jumps, diffusion: The two ensembles. `diagnostics` are the diffusion's.
    """

    def __init__(
        self,
        model: Model,
        jumps: Ensemble,
        diffusion: Ensemble,
        table: pd.DataFrame,
        verdict: str,
        options: Mapping[str, Any],
    ) -> None:
        self.jumps, self.diffusion, self.seed = jumps, diffusion, jumps.seed
        self.table, self.verdict, self.passed = table, verdict, verdict == "holds"
        self.diagnostics, self._model, self._options = diffusion.diagnostics, model, options
        self._worst = table.loc[table["distance"].idxmax()]

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The two distribution functions, where they differ most."""
        from epidrift.reports import canvas

        ax, state, t = canvas.axes(ax), self._worst["state"], self._worst["t"]
        time = int(np.abs(self.jumps.t - t).argmin())
        for ensemble, label, colour, dashes in (
            (self.jumps, "exact jumps", canvas.state_colour(state, self.jumps.states), "-"),
            (self.diffusion, "diffusion, rounded", canvas.GREY, "--"),
        ):
            counts = np.rint(ensemble[state][:, time])
            ax.ecdf(counts[np.isfinite(counts)], color=colour, linestyle=dashes, label=label)
        ax.set(
            xlabel=canvas.quantity(f"{state} at t = {t:g}", self._model.state_unit),
            ylabel="cumulative probability",
        )
        canvas.legend(ax)
        return ax

    def _page(self) -> Page:
        from epidrift.reports.tables import with_error

        worst, table = self._worst, self.table
        tones: dict[str, tuple[str, Tone]] = {
            "holds": ("The diffusion approximation holds.", "good"),
            "does not hold": (
                "The diffusion approximation does not hold. Use simulate_jumps.",
                "bad",
            ),
            "inconclusive": ("Inconclusive. Use more paths.", "unsure"),
        }
        opening, tone = tones[self.verdict]
        verdict = (
            f"{opening} Probabilities differ by up to {worst['distance']:.3f} ± "
            f"{worst['margin']:.3f}, in "
            f"{worst['state']} at t = {worst['t']:g}, and {self._options['tolerance']:g} "
            "is tolerated."
        )
        shown = table[["t", "state"]].copy()
        for column in ("jump_mean", "diffusion_mean", "jump_sd", "diffusion_sd"):
            shown[column.replace("_", " ")] = list(
                map(with_error, table[column], table[f"{column}_se"])
            )
        notes = [f"{self._options['paths']:,} paths of each process, from seed {self.seed}."]
        notes += [
            f"The diffusion is by {self.diffusion.solver}, with dt = {self.diffusion.dt:.6g}."
        ]
        notes[-1] += f" {step_error_sentence(self.diagnostics)}"
        notes += [f"The diffusion: {note}" for note in self.diagnostics["notes"]]
        notes += [f"The jumps: {note}" for note in self.jumps.diagnostics["notes"]]
        sections = [
            model_section(self._model),
            Section(
                "Distributions",
                notes,
                figures=[self.plot],
                table=shown.assign(distance=table["distance"]),
                brief=True,
            ),
            self._reproduction("compare_jumps", self._model, self._options),
        ]
        return Page(f"Jumps against diffusion for {self._model.name}", verdict, sections, tone)

    def _data(self) -> dict[str, Any]:
        found = {"verdict": self.verdict, "passed": self.passed, "table": self.table}
        stepping = {"dt": self.diffusion.dt, "diagnostics": self.diagnostics}
        return {"model": self._model.name, **self._options, **stepping, **found}
