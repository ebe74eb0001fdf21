"""How far each approximation lies from the jump process, and what each method costs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epidrift.experiments.ensembles.results.ensemble import Ensemble
from epidrift.experiments.validation.distances import ks_distance
from epidrift.models.expressions.layout import Array

EXACT, MULTINOMIAL, DIFFUSION = "jumps:exact", "jumps:multinomial", "diffusion"
FINER = 8
"""How much shorter the multinomial steps are that stand in for exact jumps."""
_MOST_HALVINGS = 12
# For one source in one step, against Euler's scheme. The others take about 3.
_STEP_COSTS = {"compiled:euler": 1, MULTINOMIAL: 6}


def _quantiles(run: Ensemble) -> Array:
    """The sorted counts, with a row for each time and state."""
    return np.sort(np.rint(run.values).reshape(len(run.values), -1).T)


@dataclass(frozen=True, eq=False)
class Standard:
    """The jump process, as `_quantiles`. `margin` bounds the sampling error of all distances."""

    run: Ensemble
    counts: Array
    margin: float
    tolerance: float

    @classmethod
    def of(cls, run: Ensemble, tolerance: float, coarser: Ensemble | None = None) -> "Standard":
        """With a `coarser` run, each quantile is extrapolated to a step of zero."""
        counts = _quantiles(run)
        margin = math.sqrt(math.log(2 * len(counts) / 0.05) / counts.shape[1])
        if coarser is not None:
            shifts = np.nan_to_num(counts - _quantiles(coarser)) / (FINER - 1)
            counts, margin = np.sort(np.rint(counts + shifts)), margin * FINER / (FINER - 1)
        return cls(run, counts, margin, tolerance)

    def distances(self, run: Ensemble) -> list[float]:
        return list(map(ks_distance, self.counts, _quantiles(run)))

    def verdict(self, run: Ensemble) -> str:
        return self._verdict_on(max(self.distances(run)))

    def _verdict_on(self, distance: float) -> str:
        if abs(excess := distance - self.tolerance) < self.margin:
            return "inconclusive"
        return "holds" if excess < 0 else "does not hold"

    def _halvings(self, run: Ensemble, distance: float) -> tuple[int, float] | None:
        """How often to halve the step of a run so that it holds, and the distance to expect."""
        shifts = np.nan_to_num(_quantiles(run) - self.counts)
        for times in range(1, _MOST_HALVINGS + 1):
            # Among few it is the chances that move with the step, and among many the quantiles.
            nearer = np.sort(np.rint(self.counts + shifts / 2**times))
            expected = max(distance / 2**times, *map(ks_distance, self.counts, nearer))
            if expected + self.margin <= self.tolerance:
                return times, expected
        return None

    def table(self, runs: Mapping[str, Ensemble]) -> pd.DataFrame:
        def moments(run: Ensemble, prefix: str) -> pd.DataFrame:
            table = run.summary()
            table = table[table["state"].isin(run.states)].reset_index(drop=True)
            figures = table[["mean", "mean_se", "sd", "sd_se"]].add_prefix(prefix)
            return table.filter(["t", "date", "state"] * (prefix == "jump_")).join(figures)

        table = moments(self.run, "jump_").join(moments(runs[DIFFUSION], "diffusion_"))
        table = table.assign(distance=self.distances(runs[DIFFUSION]), margin=self.margin)
        if (run := runs.get(MULTINOMIAL)) is None:
            return table
        return table.join(moments(run, "multinomial_")).assign(
            multinomial_distance=self.distances(run)
        )

    def row(self, run: Ensemble, work: float, may_shorten: bool = False) -> dict[str, Any]:
        """Of the table of methods. `work` is the sources times the length of the run."""
        dt, distance = run.settings["dt"], max(self.distances(run))
        verdict = self._verdict_on(distance)
        note, astray = "", verdict != "holds" and distance > 2 * self.margin
        if may_shorten and astray and (shorter := self._halvings(run, distance)):
            note = (
                f"At dt = {dt:.6g} the distance is {distance:.3f}, and the figure for a shorter "
                "step is extrapolated from that."
            )
            dt, distance, verdict = dt / 2 ** shorter[0], shorter[1], "should hold"
        found = {"solver": run.solver, "dt": dt, "distance": distance, "verdict": verdict}
        return found | {"cost": _STEP_COSTS.get(run.solver, 3) * work / dt, "note": note}


def cost_of_jumps(jumps: float, transitions: int) -> float:
    """Costs are counted and not timed, so that the advice is the same on any machine."""
    return max(jumps, 1) * (8 + 2.5 * math.log2(transitions))


def methods_table(rows: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    columns, index = ["solver", "dt", "distance", "verdict", "cost", "note"], list(rows)
    table = pd.DataFrame(list(rows.values()), pd.Index(index, name="method"), columns)
    return table.assign(cost=table["cost"] / table["cost"].min(), note=table["note"].fillna(""))
