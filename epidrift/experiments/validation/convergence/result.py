"""The result of `convergence`."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import EpidriftError, listing, positive_number, unknown
from epidrift.experiments.diagnostics import Diagnostics
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.validation.convergence.advice import Recommendation, recommend
from epidrift.experiments.validation.convergence.measurement import Measurement
from epidrift.experiments.validation.convergence.orders import FAILURES, Order
from epidrift.experiments.validation.convergence.tables import tabulate
from epidrift.notes import worded
from epidrift.reports.page import Page, Section, Tone
from epidrift.reports.tables import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Convergence(Result):
    """The errors and the orders that `convergence` measured.

    Attributes:
        table: For each `solver`, `dt` and `state`: `strong_error` and `weak_error` with their
            standard errors, and `seconds`. `strong_lost_in` and `weak_lost_in` mark the points
            that are left out of the fit, and say why.
        orders: For each solver: the `strong` and `weak` orders with 95% intervals (`strong_low`,
            `strong_high` and so on), the order `expected`, the `state` that was fitted, a
            `verdict` and its `reason`.
        truth: With `weak=True`, by state: the `mean` at the end from the Fokker–Planck equation,
            that of the standard from which errors are measured, and whether it `agrees`. None if
            the equation does not fit.
        passed: No solver's error stalls, grows, or falls below its order, and the standard agrees.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        measurement: Measurement,
        truth: pd.DataFrame | None,
        diagnostics: Diagnostics,
        options: Mapping[str, Any],
    ) -> None:
        levels = measurement.first
        self.table, self.orders = tabulate(measurement)
        self.truth, self._untrue = truth, [] if truth is None else [*truth.index[~truth["agrees"]]]
        self.passed = not (self._untrue or self.orders["verdict"].isin(FAILURES).any())
        self.diagnostics, self._notes = diagnostics.as_dict(), diagnostics.notes
        self._model, self._options, self.seed = levels.model, options, levels.seed
        self._standard = f"{'' if levels.exact else 'the fine solution, '}{levels.limit_name}"
        self._scales = pd.Series(measurement.scales, levels.model.states)
        self._limit_error = float((measurement.limit_sums.strong.mean / measurement.scales).max())

    def recommend(self, error: float, *, state: str | None = None) -> Recommendation:
        """The cheapest solver and step whose strong error is within `error`.

        Use it when single paths must be accurate. `simulate` finds its own step for means.

        That is relative to each state's largest value or, for one `state`, in its own units.

        Example:
            >>> found = ed.convergence(ed.catalog["gbm"], solvers="compiled:milstein", seed=1)
            >>> found.recommend(0.01).solver
            'compiled:milstein'
        """
        return recommend(positive_number("error", error), self._points(state), self.orders)

    def plot(
        self, kind: str = "strong", *, state: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """The "strong" or "weak" error against the step, or the strong one against the "cost"."""
        from epidrift.reports.figures import errors

        if kind not in ("strong", "weak", "cost"):
            raise unknown("kind of plot", kind, ["strong", "weak", "cost"])
        measure = "weak" if kind == "weak" else "strong"
        if kind == "weak" and state is None:
            state = self.orders["weak_state"].mode()[0]
        lines = {
            str(name): errors.Line(
                rows["seconds" if kind == "cost" else "dt"],
                rows["error"],
                rows["error_se"],
                rows["used"],
            )
            for name, rows in self._points(state, measure).groupby("solver", sort=False)
        }
        label = f"{measure} error in {state}" if state else "relative error, worst state"
        if kind == "cost":
            return errors.against_cost(
                ax, lines, label, self._options["paths"], None if state else self._options["error"]
            )
        return errors.against_step(
            ax, lines, label, self._model.time_unit, (1, 2) if kind == "weak" else (0.5, 1, 1.5)
        )

    def _points(self, state: str | None, kind: str = "strong") -> pd.DataFrame:
        """One row for each solver and step: for a state, or for the worst one by its scale."""
        table = self.table
        if state is not None and state not in set(table["state"]):
            raise unknown("state", state, table["state"].unique())
        table = table[table["state"].isin(self._scales.index if state is None else [state])]
        scale = table["state"].map(self._scales) if state is None else 1.0
        table = table.assign(
            error=table[f"{kind}_error"] / scale,
            error_se=table[f"{kind}_error_se"] / scale,
            used=table[f"{kind}_lost_in"] == "",
        )
        return (
            table.sort_values("error").drop_duplicates(["solver", "dt"], keep="last").sort_index()
        )

    def _advice(self) -> Recommendation | str | None:
        """The recommendation for `error`, or why there is none. None if it was not asked for."""
        try:
            return self._options["error"] and self.recommend(self._options["error"])
        except EpidriftError as refusal:
            return str(refusal)

    def _headline(self) -> tuple[str, Tone]:
        """The report's first sentence, and its colour."""
        verdicts = self.orders["verdict"]
        if self._untrue:
            return (
                f"Not passed. The mean of {listing(self._untrue)} is not that of the Fokker–Planck "
                f"equation in {self._standard}, from which the errors are measured."
            ), "bad"
        if not self.passed:
            failed = verdicts[verdicts.isin(FAILURES)].items()
            return f"Not passed. {'; '.join(f'{name}: {word}' for name, word in failed)}.", "bad"
        if unsure := listing(verdicts.index[verdicts == "inconclusive"]):
            return f"No solver failed, but the evidence on {unsure} is inconclusive.", "unsure"
        return "Every solver converges at its expected strong order.", "good"

    def _orders_section(self) -> Section:
        """The measured orders, under the method and the notes."""
        shown = self.orders[["expected", "state", "verdict"]].copy()
        for position, kind in (0, "strong"), (2, "weak"):
            fits = self.orders[[kind, f"{kind}_low", f"{kind}_high"]].to_numpy()
            shown.insert(position, f"{kind} order", [str(Order(*fit)) for fit in fits])
        standard, dts = self._standard, self._options["dts"]
        if self._limit_error:
            standard += f", whose own relative error is about {self._limit_error:.1g}"
        method = (
            f"{self._options['paths']:,} paths from seed {self.seed}, at steps from {dts[0]:.4g} "
            f"down to {dts[-1]:.4g}. Errors are measured from {standard}. Orders come with 95% "
            "intervals."
        )
        return Section("Orders", [method, *worded(self._notes)], table=shown, brief=True)

    def _truth_sections(self) -> list[Section]:
        if self.truth is None:
            return []
        text = f"The means at the end, from the Fokker–Planck equation and from {self._standard}."
        return [Section("True means", [text], table=readable(self.truth), brief=True)]

    def _page(self) -> Page:
        """The verdict, the figures of errors, the orders, the costs and the model."""
        verdict, tone = self._headline()
        if advice := self._advice():
            verdict += f" For a relative error within {self._options['error']:g}: {advice}"
        orders = self.orders
        reasons = orders[orders["reason"] != ""].groupby("reason", sort=False).groups
        said = [f"{', '.join(names)}: {reason}." for reason, names in reasons.items()]
        hollow = (
            "Hollow points are too small to measure, beside the sampling error, rounding or the "
            "error of the fine solution. Orders are fitted without them."
        )
        costs = self.table.groupby("solver", sort=False).agg(
            paths=("paths", "max"), seconds_at_finest_step=("seconds", "last")
        )
        timing = (
            "The noise is drawn beforehand. A solver that ran fewer paths has its time scaled up."
        )
        finest = self.table[self.table["dt"] == self.table["dt"].min()].drop(
            columns=["dt", "paths", "seconds"]
        )
        sections = [
            Section("", figures=[self.plot, lambda: self.plot("weak")], brief=True),
            self._orders_section(),
            *self._truth_sections(),
            *([Section("Remarks", said, brief=True)] if said else []),
            Section(
                "Error against computing time",
                [timing, hollow],
                figures=[lambda: self.plot("cost")],
                table=readable(costs.join(orders["compile_seconds"])),
            ),
            Section("Errors at the shortest step", table=readable(finest), folded=True),
            model_section(self._model),
            self._reproduction("convergence", self._model, self._options),
        ]
        return Page(f"Convergence on {self._model.name}", verdict, sections, tone)

    def _data(self) -> dict[str, Any]:
        """The options and the findings, as they are written to JSON."""
        advice: Any = self._advice()
        if isinstance(advice, Recommendation):
            advice = dataclasses.asdict(advice)
        return {
            "model": self._model.name,
            **self._options,
            "passed": self.passed,
            "orders": self.orders,
            "table": self.table,
            "truth": None if self.truth is None else self.truth.reset_index(),
            "recommendation": advice,
            "diagnostics": self.diagnostics,
        }
