"""The result of `compare`."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import listing
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.validation.compare.advice import advice_for
from epidrift.experiments.validation.refinement import StepRefinement
from epidrift.models.formulas.layout import Array
from epidrift.reports.page import Page, Section, Tone

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 4


class Comparison(Result):
    """Whether the solvers agree.

    Attributes:
        passed: Something besides the reference ran, and all that ran agree.
        table: For each `solver`: its `verdict`, the `reason`, and the `seconds` that it took. `gap`
            is a share of each state's scale. It is the largest gap to the same scheme, or the mean
            gap to the limit at the finest step, as `against` says.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        refinement: StepRefinement,
        curves: Mapping[str, tuple[Array, Array]],
        first_paths: Mapping[str, Array],
        diagnostics: Mapping[str, Any],
        options: Mapping[str, Any],
    ) -> None:
        ran = table[table["verdict"] != "skipped"]
        self.passed = bool((ran["verdict"] == "agrees").all() and not ran["reference"].all())
        self.table, self.diagnostics, self.seed = (
            table.drop(columns="reference"),
            diagnostics,
            refinement.seed,
        )
        self._model, self._options, self._curves = refinement.model, options, curves
        self._t, self._dts, self._limit_name = (
            refinement.times,
            refinement.dts,
            refinement.limit_name,
        )
        self._first_paths, self._first_limit = first_paths, refinement.limit[0][:, :, 0].copy()
        self._exploded = int(refinement.exploded.sum())
        self._near_boundary = int(refinement.near_boundary.sum())

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each scheme's gap to the limit against the step."""
        from epidrift.reports import errors

        lines = {}
        for name, (dts, gaps) in self._curves.items():
            finite = np.ma.masked_invalid(gaps)
            spread = finite.std(axis=1) / np.sqrt(np.maximum(finite.count(axis=1), 1))
            lines[name] = errors.Line(
                dts, finite.mean(axis=1).filled(np.nan), spread.filled(np.nan)
            )
        return errors.against_step(
            ax, lines, "mean gap to the limit (share of scale)", self._model.time_unit
        )

    @functools.cached_property
    def _advice(self) -> str:
        return advice_for(self._model, self._options["t_end"])

    def _overlay(self) -> "Axes":
        from epidrift.reports import errors

        model = self._model
        places = np.unique(np.linspace(0, len(model.states) - 1, _MOST_PANELS).round().astype(int))
        faulty = self._named("disagrees")
        return errors.overlaid(
            self._t,
            {model.states[i]: self._first_limit[:, i] for i in places},
            {name: values[:, places] for name, values in self._first_paths.items()},
            faulty,
            (model.time_unit, model.state_unit),
        )

    def _named(self, verdict: str) -> list[str]:
        return list(self.table.loc[self.table["verdict"] == verdict, "solver"])

    def _headline(self) -> tuple[str, Tone]:
        agreeing, faulty, unsure, skipped = map(
            self._named, ("agrees", "disagrees", "inconclusive", "skipped")
        )
        rest = f" Skipped: {len(skipped)}." if skipped else ""
        if self.passed:
            ran = (
                f"all {len(agreeing)} solvers that ran agree"
                if agreeing[1:]
                else f"{agreeing[0]} agrees"
            )
            return f"Passed: {ran}.{rest}", "good"
        if faulty:
            verb = "disagree" if faulty[1:] else "disagrees"
            return f"Not passed: {listing(faulty)} {verb}. Agreeing: {len(agreeing)}.{rest}", "bad"
        if self._exploded:
            return (
                f"Not passed: {self._exploded} of {self.diagnostics['paths']} paths explode "
                "even at the "
                "finest step. They overflow or are thrown far below zero, so no solver "
                "can be judged.",
                "unsure",
            )
        if unsure:
            return f"Not passed: the evidence on {listing(unsure)} is inconclusive.{rest}", "unsure"
        return f"Not passed: nothing ran besides the reference.{rest}", "unsure"

    def _page(self) -> Page:
        verdict, tone = self._headline()
        paths = self._options["paths"]
        notes = [
            self._advice,
            f"{paths} path{'s' * (paths != 1)} from seed {self.seed}, at steps from "
            f"{self._dts[0]:.4g} down to "
            f"{self._dts[-1]:.4g}. The limit is {self._limit_name}. Gaps are shares of each "
            "state's scale.",
            *self.diagnostics["notes"],
        ]
        if self._near_boundary:
            notes.append(
                f"{self._near_boundary} paths may come near the zero of a root, or meet a "
                "switch, where no scheme keeps its order. They need only approach the limit."
            )
        table = self.table[["solver", "verdict", "gap", "against", "seconds", "reason"]]
        table = table.assign(
            gap=table["gap"].map(lambda gap: float(f"{gap:.2g}")), seconds=table["seconds"].round(2)
        )
        overlay = f"The first path, by every solver at dt = {self._dts[0]:.4g}, over the limit."
        overlay += f" {_MOST_PANELS} of the states are shown." * (
            len(self._model.states) > _MOST_PANELS
        )
        slopes = (
            "A scheme's slope is its strong order. Other programs for the same scheme are not "
            "drawn again."
        )
        sections = [
            model_section(self._model),
            Section("Solvers", notes, table=table, brief=True),
            Section("Paths", [overlay], figures=[self._overlay]),
            Section("Gaps against the step", [slopes], figures=[self.plot]),
            self._reproduction("compare", self._model, self._options),
        ]
        return Page(f"Solvers compared on {self._model.name}", verdict, sections, tone)

    def _data(self) -> dict[str, Any]:
        found = {"passed": self.passed, "table": self.table, "diagnostics": self.diagnostics}
        found["advice"] = self._advice
        return {"model": self._model.name, **self._options, **found}
