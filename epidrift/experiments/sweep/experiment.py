"""A model across the values of one or two parameters, on the same noise."""

import contextlib
import functools
import itertools
import math
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.engine.noise import Noise
from epidrift.engine.parallel import map_in_order
from epidrift.engine.problem import Grid
from epidrift.engine.run import Excursions, Run, noise_for
from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.ensembles import series
from epidrift.experiments.ensembles.diagnostics import DiagnosticCounts, warn_of_overflow
from epidrift.experiments.ensembles.simulate import path_count
from epidrift.experiments.ensembles.statistics import describe_rows
from epidrift.experiments.ensembles.streaming import QUESTIONS, Reduction
from epidrift.experiments.progress import progress
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.settings import choose_seed, horizon, require_memory, schedule
from epidrift.experiments.threshold import threshold
from epidrift.models.model import Model
from epidrift.models.tracing.shapes import finite_array
from epidrift.reports.page import Page, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 10**6
_LONGEST_TABLE = 40


def sweep(
    model: Model,
    parameters: Mapping[str, Any],
    *,
    infected: series.Selection | None = None,
    t_end: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    solver: str | Solver = "auto",
    workers: int | None = None,
    executor: Any = None,
    force: bool = False,
) -> "Sweep":
    """Peaks, time averages and final sizes at every combination of some parameter values.

    Every point has the paths that `simulate` gives for the seed, so the differences between
    points are far less noisy than their own errors suggest. Other keywords are as for `simulate`.

    Args:
        parameters: One or two names with their values, as in {"beta": [1, 2, 3]}.
        infected: The states that carry infection. With them, each point gets its `threshold`.
    """
    t_end, seed = horizon(model, t_end), choose_seed(seed)
    axes = _checked_axes(model, parameters)
    record = registry.require(solver, model.sde.equations, force)
    paths, plan = path_count(model, paths), schedule(t_end, dt, None)
    names = list(dict.fromkeys([*model.states, *model.initial]))
    require_memory(
        3 * len(QUESTIONS) * len(names) * paths, f"A point of paths={paths:,}", "Use fewer paths."
    )
    noise = noise_for(model, seed, "levy" in record.areas)
    task = _Task(model, record, plan.grid, noise, paths, names, infected)
    points = [dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values())]

    if executor is None:
        task.prepare(points[0])
    tally, blocks = DiagnosticCounts(model), []
    outcomes = map_in_order(task.run, points, workers, executor)
    with progress("sweep", len(points)) as bar, contextlib.closing(outcomes):
        for block, excursions in outcomes:
            blocks.append(block)
            tally.add(excursions)
            bar.update(1)

    diagnostics = tally.diagnostics(plan.notes)
    warn_of_overflow(diagnostics)
    options = {"t_end": t_end, "dt": plan.grid.dt, "paths": paths, "seed": seed}
    settings = series.run_settings(model, **options, solver=record.name, infected=infected)
    return Sweep(model, axes, blocks, diagnostics, settings)


def _checked_axes(model: Model, parameters: object) -> dict[str, list[float]]:
    if not isinstance(parameters, Mapping) or len(parameters) not in (1, 2):
        raise EpidriftError(
            "parameters must give one or two names their values, as in {'beta': [1, 2, 3]}, "
            f"not {reprlib.repr(parameters)}."
        )
    axes = {}
    for name, given in parameters.items():
        model.sde.equations.parameters.locate(name)
        values = finite_array(f"The values of {name!r}", given)
        if values.ndim != 1 or len(np.unique(values)) < len(values):
            raise EpidriftError(
                f"The values of {name!r} must be a list of different numbers, as in [1, 2, 3], "
                f"not {reprlib.repr(given)}."
            )
        axes[name] = values.tolist()
    if (count := math.prod(map(len, axes.values()))) > _MOST_POINTS:
        raise EpidriftError(
            f"parameters make {count:,} points, over the limit of {_MOST_POINTS:,}. Use fewer."
        )
    return axes


@dataclass(frozen=True, eq=False)
class _Task:
    """What is done at each point. `names` are the states, and then the arrays among them."""

    model: Model
    solver: Solver
    grid: Grid
    noise: Noise
    paths: int
    names: Sequence[str]
    infected: series.Selection | None

    def prepare(self, point: Mapping[str, float]) -> None:
        """Derive and compile once, before the threads start."""
        model = self._model_at(point)
        self._threshold(model)
        _ = self._reduction(model).run.integrator

    def run(self, point: Mapping[str, float]) -> tuple[dict[str, Any], Excursions]:
        model = self._model_at(point)
        answers, excursions = self._reduction(model).columns(range(self.paths))
        asked = {
            "state": np.tile(np.array(self.names, object), len(QUESTIONS)),
            "question": np.array(QUESTIONS, object).repeat(len(self.names)),
        }
        shared = {key: [value] * len(answers) for key, value in self._threshold(model).items()}
        return asked | describe_rows(answers) | shared, excursions

    def _model_at(self, point: Mapping[str, float]) -> Model:
        try:
            return self.model.with_parameters(**point)
        except EpidriftError as error:
            raise EpidriftError(f"At {point}: {error}") from None

    def _reduction(self, model: Model) -> Reduction:
        run = Run.of(model, self.solver, self.grid, self.noise, range(self.grid.steps + 1))
        totals = [series.components(model.states, name) for name in self.names[len(model.states) :]]
        return Reduction(run, np.empty(0, int), totals, [], np.empty(0), 1)

    def _threshold(self, model: Model) -> dict[str, Any]:
        if self.infected is None:
            return {}
        return threshold(model, infected=self.infected, seed=self.noise.seed)._figures


class Sweep(Result):
    """From `sweep`.

    Attributes:
        table: One row for each point, state and question. A parameter that has the name of
            another column, such as `r0`, gets a trailing underscore.
        parameters: The values that were swept.
    """

    def __init__(
        self,
        model: Model,
        parameters: Mapping[str, list[float]],
        blocks: Sequence[Mapping[str, Any]],
        diagnostics: Mapping[str, Any],
        settings: Mapping[str, Any],
    ) -> None:
        self.parameters, self.diagnostics, self.settings = dict(parameters), diagnostics, settings
        self.seed, self._model = settings["seed"], model
        self._axes = [f"{name}_" if name in blocks[0] else name for name in parameters]
        points = np.array(list(itertools.product(*parameters.values())))
        places = dict(zip(self._axes, points.repeat(len(blocks[0]["state"]), 0).T, strict=True))
        found = {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}
        self.table = pd.DataFrame(places | found)

    def plot(
        self, state: str | None = None, question: str = "time average", *, ax: "Axes | None" = None
    ) -> "Axes":
        """One answer along a parameter, or as a map over two, with the thresholds drawn on it.

        Args:
            state: By default the last of the infected states.
            question: "peak size", "peak time", "time average" or "final size".
        """
        from epidrift.reports import canvas, thresholds

        model, state = self._model, self._main_state if state is None else state
        rows = self._rows(state, question).set_index(self._axes).sort_index()
        unit = model.time_unit if question == "peak time" else model.state_unit
        label = canvas.quantity(f"{question} of {state}", unit)
        colour, names = canvas.state_colour(state, model.states), list(self.parameters)
        boundaries = {}
        if "r0" in rows:
            boundaries = {"growth rate = 0": rows["growth_rate"], "R0 = 1": rows["r0"] - 1}
        if len(names) == 1:
            return thresholds.line(ax, rows, names[0], label, colour, boundaries)
        tables = {name: values.unstack() for name, values in boundaries.items()}
        return thresholds.phase_map(ax, rows["mean"].unstack(), names, label, colour, tables)

    @property
    def _main_state(self) -> str:
        if infected := self.settings["infected"]:
            return infected if isinstance(infected, str) else infected[-1]
        return "I" if "I" in self._model.initial else next(iter(self._model.initial))

    def _rows(self, state: str, question: str) -> pd.DataFrame:
        table = self.table
        for column, chosen in (("state", state), ("question", question)):
            known = list(table[column].unique())
            if chosen not in known:
                raise unknown(column, chosen, known)
            table = table[table[column] == chosen]
        return table

    def _page(self) -> Page:
        state, settings = self._main_state, self.settings
        rows = self._rows(state, "time average")
        shown = [*self._axes, "mean", "mean_se", "q05", "q95", "left_out"]
        headline = f"{len(rows):,} values of {' and '.join(self.parameters)}. "
        if settings["infected"]:
            shown += ["r0", "growth_rate", "growth_rate_se", "verdict"]
            counts = rows["verdict"].value_counts().items()
            headline += f"Verdicts: {', '.join(f'{n:,} × {name}' for name, n in counts)}. "
        stride = math.ceil(len(rows) / _LONGEST_TABLE)
        caption = f"The time average of {state}" + f", at one point in {stride}" * (stride > 1)
        others = "The full table, which --out writes, has every state and question."
        figures = [functools.partial(self.plot, state, question) for question in QUESTIONS]
        keys = ("infected", "t_end", "dt", "paths", "seed", "solver")
        options = {"parameters": self.parameters} | {key: settings[key] for key in keys}
        return Page(
            f"Sweep of {self._model.name}",
            f"{headline}Each has the same noise: {series.run_headline(settings)}",
            [
                Section(
                    "Across the values", self.diagnostics["notes"], figures=figures, brief=True
                ),
                Section("Table", [f"{caption}. {others}"], table=rows[shown][::stride], brief=True),
                model_section(self._model),
                self._reproduction("sweep", self._model, options),
            ],
            "unsure" if self.diagnostics["overflowed"] else "plain",
        )

    def _data(self) -> dict[str, Any]:
        names = ("seed", "settings", "diagnostics", "parameters", "table")
        return {name: getattr(self, name) for name in names}
