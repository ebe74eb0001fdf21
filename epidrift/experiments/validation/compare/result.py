"""The result of `compare`."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.adapters.solver import Solver
from epidrift.errors import listing, plural
from epidrift.experiments.diagnostics import Diagnostics
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.validation.compare.advice import advice_for
from epidrift.experiments.validation.compare.cross_check import Curves
from epidrift.experiments.validation.compare.verdicts import LEAST_GAP, THE_LIMIT, Evidence
from epidrift.models.model import Model
from epidrift.notes import Wording, note
from epidrift.reports.page import Page, Section, Tone, remarks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS, _MOST_LINES = 4, 7


@note
def slow_near_boundary(paths: int) -> Wording:
    return (
        f"On {plural(paths, 'path')} a state comes close to zero under square-root noise, or a "
        "rate or an event switches with the state. Every solver converges more slowly there, so on "
        "those paths its error only has to fall."
    )


class Comparison(Result):
    """Whether the solvers agree.

    Attributes:
        passed: Something besides the reference ran, and all that ran agree.
        table: For each `solver`: its `verdict`, the `reason`, and the `seconds` that it took. `gap`
            is a relative error: a difference divided by the state's largest value. `against` says
            from what: another program for the same scheme, or "the limit", which is a solution
            with far shorter steps. Against a program it is the worst path's, at the longest step.
            Against the limit it is the mean over paths, at the shortest. Exact jumps are compared
            in distribution, and have no `gap`. `order` and `order_se` are measured, or are those
            of the matching program, and `expected` is the order in theory.
    """

    def __init__(
        self,
        model: Model,
        evidence: Mapping[Solver, Evidence],
        uninstalled: Sequence[str],
        curves: Curves | None,
        diagnostics: Diagnostics,
        options: Mapping[str, Any],
    ) -> None:
        """`uninstalled` names the solvers that lack their library. `curves` is of the SDE's."""
        ran = {s: e.verdict.word for s, e in evidence.items() if e.verdict.word != "skipped"}
        self.passed = set(ran.values()) == {"agrees"} and not all(s.is_reference for s in ran)
        self.table = pd.DataFrame(_row(solver, each, model) for solver, each in evidence.items())
        self.diagnostics, self._notes = diagnostics.as_dict(), diagnostics.notes
        if curves and curves.near_boundary:
            self._notes = [*self._notes, slow_near_boundary(curves.near_boundary)]
        self._model, self._options, self.seed = model, options, options["seed"]
        self._uninstalled, self._curves = uninstalled, curves
        self._plots = {solver.name: each.plot for solver, each in evidence.items() if each.plot}

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each scheme's relative error against the step. That of a correct one falls to zero.

        It is the geometric mean over paths, as in the verdicts, so that no one path decides it.
        If only solvers of whole individuals ran, it is the first of those beside its reference.
        """
        from epidrift.reports.figures import errors

        if self._plots and not self._curves:
            return next(iter(self._plots.values()))(ax)
        lines = {}
        for name, (dts, gaps) in (self._curves.gaps if self._curves else {}).items():
            logs = np.ma.masked_invalid(np.log(np.maximum(gaps, LEAST_GAP)))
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
        return advice_for(self._model, self._options["t_end"]) if self._curves else ""

    def _overlay(self, curves: Curves, place: int) -> "Axes":
        """One state on the first path, by every solver and by the fine solution."""
        from epidrift.reports.figures import canvas, errors

        model, state = self._model, self._model.states[place]
        return errors.overlaid(
            curves.t,
            curves.first_limit[:, place],
            {name: values[:, place] for name, values in curves.first_paths.items()},
            [name for name in self._named("disagrees") if name in curves.first_paths],
            canvas.state_colour(state, model.states),
            (canvas.quantity("time", model.time_unit), canvas.quantity(state, model.state_unit)),
        )

    def _named(self, verdict: str) -> list[str]:
        return list(self.table.loc[self.table["verdict"] == verdict, "solver"])

    def _headline(self) -> tuple[str, Tone]:
        """The report's first sentence, and its colour."""
        agreeing, faulty, unsure, skipped = map(
            self._named, ("agrees", "disagrees", "inconclusive", "skipped")
        )
        rest = f" Skipped: {len(skipped)}." if skipped else ""
        if self.passed and len(agreeing) == 1:
            return f"Passed: {agreeing[0]} agrees.{rest}", "good"
        if self.passed:
            return f"Passed: all {len(agreeing)} solvers that ran agree.{rest}", "good"
        if faulty:
            verb = "disagrees" if len(faulty) == 1 else "disagree"
            return f"Not passed: {listing(faulty)} {verb}. Agreeing: {len(agreeing)}.{rest}", "bad"
        if self._curves and self._curves.exploded:
            return (
                f"Not passed: {self._curves.exploded} of {self.diagnostics['paths']} paths explode "
                "even at the finest step. They overflow or are thrown far below zero, so no solver "
                "can be judged.",
                "unsure",
            )
        if unsure:
            return f"Not passed: the evidence on {listing(unsure)} is inconclusive.{rest}", "unsure"
        return f"Not passed: nothing ran besides the reference.{rest}", "unsure"

    def _solver_sections(self) -> Iterator[Section]:
        """The solvers by verdict. Those that need no action are folded away."""
        table = self.table.assign(
            gap=self.table["gap"].map(lambda gap: float(f"{gap:.2g}")),
            against=self.table["against"].replace(THE_LIMIT, "the fine solution"),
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
            yield Section(
                f"Solvers that were skipped ({len(skipped)})",
                list(self._why_skipped(skipped)),
                table=skipped[["solver", "reason"]],
                brief=True,
                folded=True,
            )

    def _why_skipped(self, skipped: pd.DataFrame) -> Iterator[str]:
        """The reasons that are needed at once: all, if solvers were named or the check failed."""
        pressing = skipped
        if self.passed and self._options["solvers"] is None:
            pressing = skipped[skipped["solver"].isin(self._uninstalled)]
        for reason, rows in pressing.groupby("reason", sort=False):
            yield f"Skipped {_by_library(rows['solver'])}: {reason}."
        if len(pressing) < len(skipped):
            subject = "The others" if len(pressing) else "The skipped solvers"
            yield f"{subject} do not suit this model. The report and the full table say why."

    def _sde_sections(self, curves: Curves) -> tuple[Section, Section]:
        """The opening figure with the method, and the first path by every solver."""
        paths, states = self._options["paths"], len(self._model.states)
        which = "scheme for the SDE" if self._plots else "scheme"
        method = (
            f"Each {which} ran {plural(paths, 'path')} on the same noise, from seed "
            f"{self.seed}, at steps from {curves.dts[0]:.4g} down to {curves.dts[-1]:.4g}. The "
            "relative error of a correct solver falls as the step shrinks. It is measured from "
            f"the fine solution: {curves.limit_name}. Two programs for one scheme must give the "
            "same numbers at the longest step, and then have one line in the figure."
        )
        if rerun := [name for name, (dts, _) in curves.gaps.items() if dts[0] < curves.dts[0]]:
            method += (
                f" The verdict on {listing(rerun)} was in doubt. The figure shows a second run, on "
                "new noise, with shorter steps and a finer solution."
            )
        places = np.unique(np.linspace(0, states - 1, _MOST_PANELS).round().astype(int))
        overlay = f"By every solver, at the longest step, dt = {curves.dts[0]:.4g}."
        if states > _MOST_PANELS:
            overlay += f" {_MOST_PANELS} of the states are shown."
        figures = [functools.partial(self._overlay, curves, place) for place in places]
        opening = Section("", [method], figures=[self.plot], brief=True)
        return opening, Section("The first path", [overlay], figures=figures)

    def _individuals_section(self) -> Section:
        """The method, verdicts and figures for the solvers of whole individuals."""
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
        """The verdict, the figure of errors, the solvers, the notes, one path and the model."""
        verdict, tone = self._headline()
        individuals = [self._individuals_section()] if self._plots else []
        notes = remarks("Notes", self._notes)
        if self._curves:
            opening, first_path = self._sde_sections(self._curves)
            sections = [opening, *self._solver_sections(), *individuals, *notes, first_path]
        else:
            sections = [*individuals, *self._solver_sections(), *notes]
        sections += [
            model_section(self._model),
            self._reproduction("compare", self._model, self._options),
        ]
        title = f"Solvers compared on {self._model.name}"
        return Page(title, f"{verdict} {self._advice}".strip(), sections, tone)

    def _data(self) -> dict[str, Any]:
        return {
            "model": self._model.name,
            **self._options,
            "passed": self.passed,
            "table": self.table,
            "diagnostics": self.diagnostics,
            "advice": self._advice,
        }


def _row(solver: Solver, evidence: Evidence, model: Model) -> dict[str, Any]:
    """One solver's row of the table."""
    verdict = evidence.verdict
    has_order = verdict.word != "skipped" and not solver.whole
    return {
        "solver": solver.name,
        "verdict": verdict.word,
        "gap": verdict.gap,
        "reason": verdict.reason,
        "seconds": evidence.seconds,
        "against": evidence.against,
        "order": verdict.order,
        "order_se": verdict.order_se,
        "expected": solver.order_for(model.sde.equations) if has_order else float("nan"),
    }


def _by_library(names: Iterable[str]) -> str:
    """Solvers' names in short, as in "diffrax (euler, heun), sdeint:euler"."""
    schemes = defaultdict(list)
    for name in names:
        schemes[name.partition(":")[0]].append(name)
    return ", ".join(
        f"{library} ({', '.join(name.partition(':')[2] for name in own)})" if own[1:] else own[0]
        for library, own in schemes.items()
    )
