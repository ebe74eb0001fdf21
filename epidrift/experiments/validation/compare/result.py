"""The result of `compare`."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import listing, plural
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.validation.compare.advice import advice_for
from epidrift.experiments.validation.compare.cross_check import Shown
from epidrift.models.model import Model
from epidrift.reports.page import Page, Section, Tone, remarks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS, _MOST_LINES = 4, 7


class Comparison(Result):
    """Whether the solvers agree.

    Attributes:
        passed: Something besides the reference ran, and all that ran agree.
        table: For each `solver`: its `verdict`, the `reason`, and the `seconds` that it took. `gap`
            is a relative error: a difference divided by the state's largest value. `against` says
            from what: another program for the same scheme, or "the limit", which is a solution
            with far shorter steps. Exact jumps are compared in distribution, and have no `gap`.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        model: Model,
        shown: Shown | None,
        plots: Mapping[str, Callable[[Any], "Axes"]],
        diagnostics: Mapping[str, Any],
        options: Mapping[str, Any],
    ) -> None:
        """`shown` is of the solvers of the SDE, and `plots` of those of whole individuals."""
        ran = table[table["verdict"] != "skipped"]
        self.passed = bool((ran["verdict"] == "agrees").all() and not ran["reference"].all())
        self.table, self.diagnostics = table.drop(columns="reference"), diagnostics
        self.seed, self._model, self._options = options["seed"], model, options
        self._shown, self._plots = shown, plots

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each scheme's relative error against the step. That of a correct one falls to zero.

        It is the geometric mean over paths, as in the verdicts, so that no one path decides it.
        If only solvers of whole individuals ran, it is the first of those beside its reference.
        """
        from epidrift.reports.figures import errors

        if self._plots and not self._shown:
            return next(iter(self._plots.values()))(ax)
        lines = {}
        for name, (dts, gaps) in (self._shown.curves if self._shown else {}).items():
            logs = np.ma.masked_invalid(np.log(np.maximum(gaps, 1e-16)))
            typical = np.exp(logs.mean(axis=1)).filled(np.nan)
            spread = logs.std(axis=1) / np.sqrt(np.maximum(logs.count(axis=1), 1))
            lines[name] = errors.Line(dts, typical, typical * spread.filled(np.nan))
        agreeing = [name for name in self._named("agrees") if name in lines]
        faint = agreeing[_MOST_LINES // 2 :] if len(lines) > _MOST_LINES else []
        return errors.against_step(
            ax, lines, "relative error of a typical path", self._model.time_unit, faint=faint
        )

    @functools.cached_property
    def _advice(self) -> str:
        return advice_for(self._model, self._options["t_end"]) if self._shown else ""

    def _overlay(self, shown: Shown, place: int) -> "Axes":
        from epidrift.reports.figures import canvas, errors

        model, state = self._model, self._model.states[place]
        return errors.overlaid(
            shown.t,
            shown.first_limit[:, place],
            {name: values[:, place] for name, values in shown.first_paths.items()},
            [name for name in self._named("disagrees") if name in shown.first_paths],
            canvas.state_colour(state, model.states),
            (canvas.quantity("time", model.time_unit), canvas.quantity(state, model.state_unit)),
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
        if self._shown and self._shown.exploded:
            return (
                f"Not passed: {self._shown.exploded} of {self.diagnostics['paths']} paths explode "
                "even at the "
                "finest step. They overflow or are thrown far below zero, so no solver "
                "can be judged.",
                "unsure",
            )
        if unsure:
            return f"Not passed: the evidence on {listing(unsure)} is inconclusive.{rest}", "unsure"
        return f"Not passed: nothing ran besides the reference.{rest}", "unsure"

    def _solver_sections(self) -> Iterator[Section]:
        """What needs no action is folded away."""
        table = self.table.assign(
            gap=self.table["gap"].map(lambda gap: float(f"{gap:.2g}")),
            against=self.table["against"].replace("the limit", "the fine solution"),
            seconds=self.table["seconds"].round(2),
        )[["solver", "verdict", "gap", "against", "seconds", "reason"]]
        table = table.rename(columns={"gap": "relative error"})
        agreeing, skipped = (table[table["verdict"] == word] for word in ("agrees", "skipped"))
        if len(rest := table.drop([*agreeing.index, *skipped.index])):
            yield Section(
                "Solvers that did not pass", table=rest.drop(columns="seconds"), brief=True
            )
        if len(agreeing):
            yield Section(
                f"Solvers that agree ({len(agreeing)})",
                [f"Agreeing: {_by_library(agreeing['solver'])}."],
                table=agreeing.drop(columns="verdict"),
                brief=True,
                folded=True,
            )
        if len(skipped):
            # One who names solvers, or sees none run, needs the reasons at once.
            wanted = self._options["solvers"] is not None or not self.passed
            reasons = skipped.groupby("reason", sort=False)["solver"].agg(_by_library)
            text = [f"Skipped {names}: {reason}." for reason, names in reasons.items()]
            said = [each for each in text if wanted or "install" in each]
            if len(said) < len(text):
                said.append(
                    f"{'The others' if said else 'The skipped solvers'} do not suit this "
                    "model. The report and the full table say why."
                )
            yield Section(
                f"Solvers that were skipped ({len(skipped)})",
                said,
                table=skipped[["solver", "reason"]],
                brief=True,
                folded=True,
            )

    def _sde_sections(self, shown: Shown) -> tuple[Section, list[str], Section]:
        """The opening figure, the notes, and the first path."""
        paths, states = self._options["paths"], len(self._model.states)
        which = "solver of the SDE" if self._plots else "solver"
        method = (
            f"Each {which} ran {plural(paths, 'path')} on the same noise, from seed "
            f"{self.seed}, at steps from {shown.dts[0]:.4g} down to {shown.dts[-1]:.4g}. The "
            "relative error of a correct solver falls as the step shrinks. It is measured from "
            f"the fine solution: {shown.limit_name}. Two programs for one scheme must give the "
            "same numbers, and then have one line in the figure."
        )
        notes = []
        if shown.near_boundary:
            notes.append(
                f"On {plural(shown.near_boundary, 'path')} a state comes close to zero under "
                "square-root noise, or a rate or an event switches with the state. Every solver "
                "converges more slowly there, so on those paths its error only has to fall."
            )
        places = np.unique(np.linspace(0, states - 1, _MOST_PANELS).round().astype(int))
        overlay = f"By every solver, at the longest step, dt = {shown.dts[0]:.4g}."
        if states > _MOST_PANELS:
            overlay += f" {_MOST_PANELS} of the states are shown."
        figures = [functools.partial(self._overlay, shown, place) for place in places]
        opening = Section("", [method], figures=[self.plot], brief=True)
        return opening, notes, Section("The first path", [overlay], figures=figures)

    def _individuals_section(self) -> Section:
        method = (
            "The solvers of whole individuals are checked against separate programs in plain "
            f"NumPy, from seed {self.seed}. Multinomial steps must give the same counts on every "
            "path, and exact jumps the same distribution."
        )
        # How far exact jumps were followed is part of their verdict, even where they agree.
        checked = self.table[self.table["solver"].isin(self._plots)]
        reasons = [f"{row.solver}: {row.reason}." for row in checked.itertuples()]
        figures = [functools.partial(plot, None) for plot in self._plots.values()]
        return Section("Whole individuals", [method, *reasons], figures=figures, brief=True)

    def _page(self) -> Page:
        (verdict, tone), notes = self._headline(), list(self.diagnostics["notes"])
        individuals = [self._individuals_section()] if self._plots else []
        if self._shown:
            opening, more, first_path = self._sde_sections(self._shown)
            sections = [opening, *self._solver_sections(), *individuals]
            sections += [*remarks("Notes", notes + more), first_path]
        else:
            sections = [*individuals, *self._solver_sections(), *remarks("Notes", notes)]
        sections.append(model_section(self._model))
        sections.append(self._reproduction("compare", self._model, self._options))
        title = f"Solvers compared on {self._model.name}"
        return Page(title, f"{verdict} {self._advice}".strip(), sections, tone)

    def _data(self) -> dict[str, Any]:
        found = {"passed": self.passed, "table": self.table, "diagnostics": self.diagnostics}
        found["advice"] = self._advice
        return {"model": self._model.name, **self._options, **found}


def _by_library(names: Iterable[str]) -> str:
    """As in "diffrax (euler, heun), sdeint:euler"."""
    schemes = defaultdict(list)
    for name in names:
        schemes[name.partition(":")[0]].append(name)
    return ", ".join(
        f"{library} ({', '.join(name.partition(':')[2] for name in own)})" if own[1:] else own[0]
        for library, own in schemes.items()
    )
