"""Whether a diffusion approximation holds, judged against the exact jump process."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import positive_number
from epidrift.experiments.ensembles.ensemble import Ensemble
from epidrift.experiments.ensembles.jumps import simulate_jumps
from epidrift.experiments.ensembles.simulate import path_count, simulate
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.settings import choose_seed, horizon, save_times
from epidrift.models.formulas.layout import Array
from epidrift.models.model import Model
from epidrift.reports.page import Page, Section, Tone

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def compare_jumps(
    model: Model,
    *,
    t_end: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    save_at: Any = None,
    tolerance: float = 0.05,
    workers: int | None = None,
) -> "JumpComparison":
    """Whether the diffusion approximation holds at this population size.

    It holds if no probability P(state ≤ n) differs from the jump process's by over `tolerance`.

    Args:
        dt: The step of the diffusion. By default t_end / 4000.
        paths: Of each process. By default 20,000.
        save_at: The times to compare at. By default the four quarters of the horizon.
    """
    t_end, seed = horizon(model, t_end), choose_seed(seed)
    tolerance, paths = positive_number("tolerance", tolerance), path_count(model, paths, 20_000)
    times = save_times(
        t_end, t_end * np.array([0.25, 0.5, 0.75, 1]) if save_at is None else save_at
    )
    shared: dict[str, Any] = {
        "t_end": t_end,
        "paths": paths,
        "seed": seed,
        "save_at": times.tolist(),
    }
    jumps = simulate_jumps(model, workers=workers, **shared)
    diffusion = simulate(model, dt=t_end / 4000 if dt is None else dt, workers=workers, **shared)
    return JumpComparison(
        model, jumps, diffusion, shared | {"dt": diffusion.dt, "tolerance": tolerance}
    )


def _distance(counts: Array, continuous: Array) -> float:
    """Kolmogorov and Smirnov's, with the diffusion rounded to whole individuals."""
    first, second = np.sort(counts), np.sort(np.rint(continuous))
    levels = np.unique(np.concatenate([first, second]))
    gaps = first.searchsorted(levels, "right") - second.searchsorted(levels, "right")
    return float(np.abs(gaps).max() / len(first))


class JumpComparison(Result):
    """From `compare_jumps`.

    Attributes:
        verdict: "holds", "does not hold" or "inconclusive". `passed` is whether it holds.
        table: By time and state: each process's mean and sd, and the `distance` between their
            distributions. `margin` bounds its sampling error, at 95% for all rows together.
        jumps, diffusion: The two ensembles.
    """

    def __init__(
        self, model: Model, jumps: Ensemble, diffusion: Ensemble, options: Mapping[str, Any]
    ) -> None:
        self.jumps, self.diffusion, self.seed = jumps, diffusion, jumps.seed
        self._model, self._options = model, options
        moments = ["mean", "mean_se", "sd", "sd_se"]
        exact, approximate = jumps.summary(), diffusion.summary()
        parts = [
            exact[["t", "state"]],
            exact[moments].add_prefix("jump_"),
            approximate[moments].add_prefix("diffusion_"),
        ]
        samples = (
            each.values.transpose(1, 2, 0).reshape(len(exact), -1) for each in (jumps, diffusion)
        )
        margin = math.sqrt(math.log(2 * len(exact) / 0.05) / options["paths"])
        self.table = pd.concat(parts, axis=1).assign(
            distance=list(map(_distance, *samples)), margin=margin
        )
        self._worst = self.table.loc[self.table["distance"].idxmax()]
        excess = self._worst["distance"] - options["tolerance"]
        self.verdict = (
            "inconclusive" if abs(excess) < margin else "holds" if excess < 0 else "does not hold"
        )
        self.passed = self.verdict == "holds"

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
        notes += [f"The diffusion: {note}" for note in self.diffusion.diagnostics["notes"]]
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
        return {"model": self._model.name, **self._options, **found}
