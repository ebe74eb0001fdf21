"""The statistics of an ensemble, without keeping its paths."""

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Run, noise_for, shares
from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.ensembles import series
from epidrift.experiments.ensembles.answers import Distribution, Level, Probability
from epidrift.experiments.ensembles.diagnostics import DiagnosticCounts, warn_of_overflow
from epidrift.experiments.ensembles.simulate import path_count
from epidrift.experiments.ensembles.sketch import QuantileSketch
from epidrift.experiments.ensembles.statistics import QUANTILES, check_quantiles
from epidrift.experiments.ensembles.streaming import QUESTIONS, Reduction
from epidrift.experiments.progress import progress
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.settings import choose_seed, horizon, require_memory, schedule
from epidrift.models.formulas.layout import Array
from epidrift.models.model import Model
from epidrift.reports.page import Page, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PILOT_PATHS = 4096
_MOST_DISCREPANCY_TIMES = 10_000


def summarize(
    model: Model,
    *,
    t_end: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    solver: str | Solver = "auto",
    save_at: Any = None,
    quantiles: Sequence[float] = QUANTILES,
    below: Mapping[str, float] | None = None,
    above: Mapping[str, float] | None = None,
    workers: int | None = None,
    executor: Any = None,
    force: bool = False,
) -> "Summary":
    """Statistics of the paths that `simulate` would give, in memory that does not grow with them.

    Peaks, time averages and passages are taken at every step.

    Args:
        save_at: The times of the table, or their spacing. By default about 100 times.
        quantiles: Levels to report beside 0.05, 0.5 and 0.95.
        below, above: Levels whose first passage to follow, as in below={"I": 1}.
    """
    t_end, seed = horizon(model, t_end), choose_seed(seed)
    record = registry.require(solver, model.sde.equations, force)
    paths, plan = path_count(model, paths), schedule(t_end, dt, save_at, default_saves=100)
    levels = sorted({*QUANTILES, *check_quantiles(quantiles)})
    arrays = [name for name in model.initial if name not in model.states]
    names = [*model.states, *arrays]
    passages = _passages(names, below, above)

    grid = plan.grid
    stride = math.ceil(grid.steps / _MOST_DISCREPANCY_TIMES)
    compared = grid.time(np.arange(0, grid.steps + 1, stride))
    noise = noise_for(model, seed, "levy" in record.areas)
    run = Run.of(model, record, grid, noise, range(grid.steps + 1))
    totals = [series.components(model.states, name) for name in arrays]
    reduction = Reduction(
        run, plan.saved, totals, passages, series.ode_solution(model, compared, grid.dt), stride
    )
    require_memory(
        reduction.rows * 3 * _PILOT_PATHS,
        f"A table of {len(plan.saved):,} times",
        "Give save_at fewer.",
    )

    edges = QuantileSketch.edges_from(reduction.columns(range(min(paths, _PILOT_PATHS)))[0])
    sketch, tally, distances = (
        QuantileSketch.empty(edges),
        DiagnosticCounts(model),
        np.zeros((3, *reduction.ode.shape)),
    )
    tasks = shares(paths, run.batch, least=_PILOT_PATHS // run.batch)
    outcomes = map_in_order(functools.partial(reduction.reduce, edges), tasks, workers, executor)
    with progress("summarize", paths) as bar, contextlib.closing(outcomes):
        for outcome in outcomes:
            sketch.merge(outcome.sketch)
            tally.add(outcome.excursions)
            with np.errstate(all="ignore"):
                distances += outcome.distances
            bar.update(outcome.sketch.total)

    diagnostics = tally.diagnostics(plan.notes)
    warn_of_overflow(diagnostics)
    options = {"t_end": t_end, "dt": grid.dt, "paths": paths, "seed": seed, "solver": record.name}
    asked = [(name, question) for question in QUESTIONS for name in names]
    asked += [(names[index], str(level)) for index, level in passages]
    return Summary(
        model,
        plan.times,
        asked,
        sketch.describe(levels),
        series.discrepancy_table(compared, model.states, distances),
        diagnostics,
        series.run_settings(model, **options, save_at=save_at, below=below, above=above),
    )


def _passages(names: Sequence[str], below: Any, above: Any) -> list[tuple[int, Level]]:
    found = []
    for side, levels in (("below", below), ("above", above)):
        if not isinstance(levels, Mapping | None):
            raise EpidriftError(
                f"{side} must map states to levels, as in {{'I': 1}}, not {levels!r}."
            )
        for name, value in (levels or {}).items():
            if name not in names:
                raise unknown("state", name, names)
            found.append(
                (names.index(name), Level.of(**{"below": None, "above": None, side: value}))
            )
    return found


class Summary(Result):
    """From `summarize`. It answers an ensemble's questions, with the same methods.

    Attributes:
        table: As `Ensemble.summary()`. `rank_error` bounds the error of each quantile's level.
        questions: The peak, time average, final size and passages of each state.
    """

    def __init__(
        self,
        model: Model,
        t: Array,
        asked: Sequence[tuple[str, str]],
        columns: Mapping[str, Array],
        discrepancy: pd.DataFrame,
        diagnostics: Mapping[str, Any],
        settings: Mapping[str, Any],
    ) -> None:
        self.t, self.states, self.seed = t, model.states, settings["seed"]
        self.diagnostics, self.settings = diagnostics, settings
        self._model, self._discrepancy = model, discrepancy
        split = len(t) * len(model.states)
        self.table = series.by_time_and_state(
            t, model.states, {k: v[:split] for k, v in columns.items()}
        )
        index = pd.MultiIndex.from_tuples(asked, names=["state", "question"])
        self._answers = pd.DataFrame({k: v[split:] for k, v in columns.items()}, index)
        lost = diagnostics["overflowed"]
        self.questions = self._answers.assign(
            censored=self._answers["left_out"] - lost, left_out=lost
        ).reset_index()

    def peak_size(self, state: str) -> Distribution:
        return self._answer(state, "peak size")

    def peak_time(self, state: str) -> Distribution:
        return self._answer(state, "peak time")

    def final_size(self, state: str) -> Distribution:
        return self._answer(state, "final size")

    def time_average(self, state: str) -> Distribution:
        return self._answer(state, "time average")

    def first_passage(
        self, state: str, *, below: float | None = None, above: float | None = None
    ) -> Distribution:
        """For a level that `summarize` was given."""
        return self._answer(state, str(Level.of(below, above)))

    def extinction_probability(self, state: str, *, below: float | None = None) -> Probability:
        """That the state fell to the level that `summarize` was given in `below`."""
        level = (self.settings["below"] or {}).get(state, 0.0) if below is None else below
        return self.first_passage(state, below=level).probability

    def discrepancy(self) -> pd.DataFrame:
        """As for an ensemble. It is taken at every step, or at 10,000 evenly spaced ones."""
        return self._discrepancy

    def plot(self, states: series.Selection | None = None, *, ax: "Axes | None" = None) -> "Axes":
        from epidrift.reports import ensembles

        model = self._model
        shown = [self.states[i] for i in series.components(self.states, states or self.states)]
        ode = dict(
            zip(self.states, series.ode_solution(model, self.t, self.settings["dt"]).T, strict=True)
        )
        return ensembles.fan(ax, self.table, ode, shown, model.time_unit, model.state_unit)

    def _answer(self, state: str, question: str) -> Distribution:
        known = self._answers.index.unique("state")
        if not isinstance(state, str) or state not in known:
            raise unknown("state", state, known)
        if (state, question) not in self._answers.index:
            raise EpidriftError(
                f"The {question} of {state} was not followed. Give summarize that level, as in "
                f"below={{{state!r}: 1}} or above={{{state!r}: 100}}."
            )
        row = self._answers.loc[(state, question)]
        return Distribution.from_row(f"{state}, {question}", row, self.diagnostics["overflowed"])

    def _page(self) -> Page:
        shown = ["state", "question", "mean", "mean_se", "sd", "q05", "median", "q95", "censored"]
        whole = self.questions[self.questions["state"].isin(list(self._model.initial))]
        error = max(self.table["rank_error"].max(), self.questions["rank_error"].max())
        remarks = [
            "A final size is the state's value at the end. Quantiles are right to "
            f"{100 * error:.2g} percentile points. {series.STEP_BIAS}",
            *(
                f"{self._answer(*asked).probability}."
                for asked in self._answers.index
                if asked[1] not in QUESTIONS
            ),
        ]
        keys = ("t_end", "dt", "paths", "seed", "solver", "save_at", "below", "above")
        return Page(
            f"Summary of {self._model.name}",
            series.run_headline(self.settings),
            [
                Section("Paths", self.diagnostics["notes"], figures=[self.plot], brief=True),
                Section("Questions", remarks, table=whole[shown], brief=True),
                Section("Discrepancy from the ODE", table=self._discrepancy),
                model_section(self._model),
                self._reproduction(
                    "summarize", self._model, {key: self.settings[key] for key in keys}
                ),
            ],
            "unsure" if self.diagnostics["overflowed"] else "plain",
        )

    def _data(self) -> dict[str, Any]:
        tables = {
            "table": self.table,
            "questions": self.questions,
            "discrepancy": self._discrepancy,
        }
        return {
            "seed": self.seed,
            "settings": self.settings,
            "diagnostics": self.diagnostics,
            **tables,
        }
