"""Simulated paths: their tables, files, figures and report."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.errors import EpidriftError, whole_number
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.experiments.ensembles.results import storage
from epidrift.experiments.ensembles.results.incidence import increases
from epidrift.experiments.ensembles.running.paths import Paths
from epidrift.experiments.ensembles.running.resuming import resumed
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.questions import QUESTIONS
from epidrift.experiments.ensembles.statistics.saved import SavedPaths
from epidrift.experiments.ensembles.statistics.series import Selection
from epidrift.experiments.result import ModelCard, Result
from epidrift.experiments.statistics import QUANTILES, check_quantiles, describe_rows
from epidrift.files import PathLike
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model, require_model
from epidrift.models.tracing.shapes import finite_array
from epidrift.reports.page import Page

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes

    from epidrift.experiments.ensembles.results.outcomes import Outcomes

FEWEST_TIMES = 10
"""Saved ones, for a peak to be printed."""
_PATHS_DRAWN = 4


class Ensemble(SavedPaths, Result):
    """Paths from `simulate` or `load`.

    Questions take a state or an output, or several to add up, and see the saved times only.

    Attributes:
        t: The saved times. `dates` has them as dates, if the model has an origin.
        states: The label of each component.
        values: An array of (paths, times, states).
        outputs: An array of (paths, times) for each label.
        diagnostics: The step's error, what overflowed or crossed zero, and notes on the run.
        settings: The model's values, the solver, step, seed and versions.
    """

    def __init__(
        self,
        t: Array,
        states: Sequence[str],
        values: Array,
        diagnostics: Mapping[str, Any],
        settings: Mapping[str, Any],
        model: Model | None = None,
    ) -> None:
        self.t, self.states, self.values = t, tuple(states), values
        self.diagnostics, self.settings, self._model = dict(diagnostics), dict(settings), model
        self.outputs = {}
        self._source: Paths | None = None
        self._solver: Solver | None = None

    @property
    def _paths(self) -> Paths:
        parts = self.t, self.states, self.values, self.diagnostics, self.settings
        rest = (self._source.draws, self._source.ending) if self._source else ()
        return Paths(*parts, self._quiet_solution, self.outputs, *rest)

    @property
    def dates(self) -> Array | None:
        return series.calendar_of(self.settings).dates(self.t)

    @property
    def draws(self) -> "pd.DataFrame | None":
        """Each path's own parameters and starts, if it has any."""
        import pandas as pd

        return pd.DataFrame(self._paths.draws).rename_axis("path") if self._paths.draws else None

    @property
    def seed(self) -> int:
        return self.settings["seed"]

    @property
    def dt(self) -> float:
        """The step that was taken, which may be shorter than the one asked for."""
        return self.settings["dt"]

    @property
    def solver(self) -> str:
        return self.settings["solver"]

    @functools.cached_property
    def ode(self) -> Array:
        """The solution without noise, as (times, states)."""
        return self._quiet[:, : len(self.states)]

    @functools.cached_property
    def _quiet(self) -> Array:
        if self._source:
            return self._source.quiet()
        assert self._model is not None
        return ode_solution(self._model, self.t)

    def _quiet_solution(self) -> Array:
        return self._quiet

    @functools.cached_property
    def _card(self) -> ModelCard:
        """A loaded ensemble has no model, and gets this from its file."""
        assert self._model is not None
        return ModelCard.of(self._model)

    def __getitem__(self, state: str) -> Array:
        """(paths, times), or (paths, times, components) for the name of an array."""
        places = series.components(self._labels, state)
        if state in self._labels:
            return self._series(places[0])
        return np.stack([self._series(place) for place in places], axis=2)

    def _with_outputs(self, times: Any = slice(None)) -> Array:
        """As (paths, times, states and outputs)."""
        outputs = [each[:, times, None] for each in self.outputs.values()]
        return (
            np.concatenate([self.values[:, times], *outputs], axis=2)
            if outputs
            else self.values[:, times]
        )

    def summary(self, *, at: Any = None, quantiles: Sequence[float] = QUANTILES) -> "pd.DataFrame":
        """Mean, standard deviation and quantiles, with their errors, by time and state.

        Use it for a table of the epidemic curve and its spread.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
            >>> run.summary(at=0)["mean"].tolist()
            [990.0, 10.0, 0.0]
        """
        at = series.calendar_of(self.settings).times("at", at)
        times = (
            slice(None)
            if at is None
            else [self._time_index(each) for each in finite_array("at", at).flat]
        )
        return self._summary(self._with_outputs(times), self._labels, times, quantiles)

    def _summary(
        self, values: Array, labels: Sequence[str], times: Any, quantiles: Sequence[float]
    ) -> "pd.DataFrame":
        rows = values.transpose(1, 2, 0).reshape(-1, len(values))
        columns = describe_rows(rows, check_quantiles(quantiles))
        when = series.time_columns(self.t[times], self.settings)
        return series.by_time_and_state(when, labels, columns, self.diagnostics)

    def increase(self, state: Selection, *, over: float) -> "Ensemble":
        """Incidence: how much a counter rose in each period, as an ensemble with the same names.

        Use it to turn cumulative cases into daily or weekly ones.

        The periods follow each other from the first saved time, and each stands at its end.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
            >>> run.increase("R", over=7).t.tolist()
            [7.0, 14.0, 21.0, 28.0, 35.0]
        """
        made = ensemble_of(increases(self._paths, state, over), self._model)
        if self._model is None:
            made._card = self._card
        return made

    def resume(
        self,
        *,
        t_end: Any,
        model: Model | None = None,
        dt: float | None = None,
        save_at: Any = None,
        solver: str | Solver | None = None,
        workers: int | None = None,
        executor: Any = None,
    ) -> "Ensemble":
        """These paths, each carried on from the last saved time to `t_end` with its own noise.

        Use it to extend a run, or to change the model from some time on.

        With the same step, the result is that of one whole run, to the bit. With exact jumps it
        has the same law.

        Args:
            model: For the new part: any with the same states. A loaded ensemble needs one.
            dt, save_at, solver: For the new part. By default those of the run so far.

        Example:
            >>> sir = ed.catalog["sir-demographic"]
            >>> first = ed.simulate(sir, t_end=10, paths=200, seed=1)
            >>> float(first.resume(t_end=20, model=sir.with_parameters(c=8)).t[-1])
            20.0
        """
        if (model := self._model if model is None else require_model(model)) is None:
            raise EpidriftError(
                "A file holds no model's code, so resume needs model=. Give the model that made "
                "these paths, or a changed one."
            )
        chosen = solver or self._solver or self.solver
        same = chosen is self._solver and model is self._model  # It was sound, or it was forced.
        paths = resumed(self._paths, model, t_end, dt, save_at, chosen, same, workers, executor)
        return ensemble_of(paths, model, chosen if isinstance(chosen, Solver) else None)

    def discrepancy(self) -> "pd.DataFrame":
        """For each state, the largest over time of the mean distance from the ODE.

        Use it to learn how much the noise matters. It is no measure of the solver's error.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
            >>> list(run.discrepancy().index)
            ['S', 'I', 'R']
        """
        from epidrift.experiments.ensembles.statistics.distances import add_distances

        sums = np.zeros((3, *self.ode.shape))
        for k, x in enumerate(self.values.transpose(1, 2, 0)):
            add_distances(x[None], self.ode[k : k + 1], sums[:, k : k + 1])
        return series.discrepancy_table(self.t, self.states, sums)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each path and time, and one column for each state and output.

        Use it to carry on in pandas.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
            >>> list(run.to_frame())
            ['path', 't', 'S', 'I', 'R']
        """
        import pandas as pd

        paths, times, _ = self.values.shape
        frame = pd.DataFrame(self._with_outputs().reshape(paths * times, -1), columns=self._labels)
        columns = {"path": np.arange(paths).repeat(times)}
        columns |= {
            k: np.tile(v, paths) for k, v in series.time_columns(self.t, self.settings).items()
        }
        for name, column in reversed(columns.items()):
            while name in frame:  # A state has that name.
                name += "_"
            frame.insert(0, name, column)
        return frame

    def to_xarray(self) -> "xr.DataArray":
        """The paths as a labelled array, in which the outputs follow the states.

        Use it to carry on in xarray.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
            >>> run.to_xarray().dims
            ('path', 't', 'state')
        """
        array = storage.labelled(self.t, self._labels, self._with_outputs())
        return array if self.dates is None else array.assign_coords(date=("t", self.dates))

    def save(self, path: PathLike) -> Path:
        """Write NetCDF (.nc), which `load` reads back whole, or the paths alone as CSV (.csv).

        Use it to keep a run for later, or to pass it to another program.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
            >>> run.save("run.nc").name
            'run.nc'
        """
        if storage.check_suffix(path) == ".csv":
            from epidrift.reports.tables import write_csv

            return write_csv(self.to_frame(), path)
        return storage.write(self._paths, self._card, path)

    def plot(
        self,
        states: Selection | None = None,
        *,
        paths: int = 0,
        ax: "Axes | None" = None,
        label: str | None = None,
        color: Any = None,
    ) -> "Axes":
        """The mean and the 5–95% range, over the ODE. With `paths`, that many single paths.

        Use it for a first look. `report` gives each state its own axis.

        `label` and `color` tell runs apart on shared axes. By default, many components are shown
        as the totals of their arrays.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
            >>> run.plot("I").figure.savefig("infected.png")
        """
        from epidrift.reports.figures import ensembles

        if states is None and self._totals is not self:
            return self._totals.plot(paths=paths, ax=ax, label=label, color=color)
        labels = self._labels
        shown = [
            labels[i] for i in series.components(labels, self.states if states is None else states)
        ]
        look = ensembles.Look(
            labels, *series.units(self.settings, self.states, shown), label, color
        )
        if count := whole_number("paths", paths, least=0):
            t = self.t if self.dates is None else self.dates
            return ensembles.paths(ax, t, {s: self[s][:count] for s in shown}, look)
        shown = list(dict.fromkeys(shown))
        table = self._summary(np.dstack([self[s] for s in shown]), shown, slice(None), QUANTILES)
        return ensembles.fan(ax, table, dict(zip(labels, self._quiet.T, strict=True)), shown, look)

    @functools.cached_property
    def _totals(self) -> "Ensemble":
        """With each array added up, if there are too many components to take in."""
        groups = series.arrays_in(self._labels)
        if len(self._labels) <= series.MOST_SHOWN or len(groups) == len(self._labels):
            return self
        names = [f"Σ {name}" if len(places) > 1 else name for name, places in groups.items()]
        size = len(series.arrays_in(self.states))
        totals = [functools.reduce(np.add, map(self._series, each)) for each in groups.values()]

        def quiet() -> Array:
            return np.column_stack([self._quiet[:, each].sum(axis=1) for each in groups.values()])

        outputs, known = dict(zip(names[size:], totals[size:], strict=True)), self.diagnostics
        parts = self.t, names[:size], np.dstack(totals[:size]), known, self.settings, quiet, outputs
        return ensemble_of(Paths(*parts), None)

    @functools.cached_property
    def _outcomes(self) -> "Outcomes":
        import pandas as pd

        from epidrift.experiments.ensembles.results.outcomes import Outcomes

        shown = series.shown_names(self._labels)
        answers, doubtful = self._answers(list(shown.values()))
        asked = {
            "state": list(shown) * len(QUESTIONS),
            "question": np.repeat(QUESTIONS, len(shown)),
        }
        table = pd.DataFrame(asked | describe_rows(answers.reshape(-1, len(self.values))))
        if len(self.t) < FEWEST_TIMES and "increase" not in self.settings:
            table, doubtful = table[table["question"] == "final size"], doubtful & False
        unseen = list(itertools.compress(shown, doubtful))
        times, known = (self.t[0], self.t[-1]), (self.settings, self.diagnostics)
        return Outcomes(table, times, *known, self._mean_curve, unseen)

    def _figure(self, name: str) -> "Axes":
        """A fan and, for a single series, a few of its paths."""
        from epidrift.reports.figures import ensembles

        ax = self.plot(name)
        if name in self._labels and len(self.values) > 1:
            t = self.t if self.dates is None else self.dates
            ensembles.some_paths(ax, t, self[name][:_PATHS_DRAWN])
        return ax

    def _page(self) -> Page:
        settings, outcomes = self.settings, self._outcomes
        options = series.repeating({**settings, **settings.get("begun", {})}, "save_at")
        verb = "simulate"
        if settings["dt"] is None:
            verb, options["solver"] = "simulate_jumps", None
        if settings["given_increments"]:
            options["increments"] = ...
        then = settings.get("then", "")
        repeat = self._reproduction(
            verb, None if then else self._model, options, settings["versions"]
        )
        of_peaks = f"Peaks are the largest values at the {len(self.t):,} saved times."
        if outcomes.rows("peak size").empty:
            of_peaks = f"No peaks are given for under {FEWEST_TIMES} saved times: see save_at."
        title = (
            f"Increase over {over:g} in a simulation"
            if (over := settings.get("increase"))
            else "Simulation"
        )
        return Page(
            f"{title} of {settings['model']}",
            outcomes.headline(),
            [
                series.figure_section(self._totals._labels, self._totals._figure),
                *outcomes.sections(of_peaks),
                self._card.section(self.solver),
                repeat if self._command else replace(repeat, code=repeat.code + then),
            ],
            series.tone(self.diagnostics),
        )

    def _data(self) -> dict[str, Any]:
        final = self.summary(at=self.t[-1])
        return {
            "seed": self.seed,
            "settings": self.settings,
            "diagnostics": self.diagnostics,
            "table": final,
            "questions": self._outcomes.answers,
        }


def ensemble_of(paths: Paths, model: Model | None, solver: Solver | None = None) -> Ensemble:
    made = Ensemble(paths.t, paths.states, paths.values, paths.diagnostics, paths.settings, model)
    made.outputs, made._source, made._solver = dict(paths.outputs), paths, solver
    return made


def load(path: PathLike) -> Ensemble:
    """Read an ensemble that was saved as NetCDF.

    Use it to ask new questions of an earlier run, without simulating again.

    Example:
        >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
        >>> ed.load(run.save("run.nc"))["I"].shape
        (200, 1001)
    """
    paths, card = storage.read(path)
    ensemble = ensemble_of(paths, None)
    ensemble._card = card
    return ensemble
