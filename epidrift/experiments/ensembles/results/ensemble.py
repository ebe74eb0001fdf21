"""Simulated paths: their tables, files, figures and report."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.errors import EpidriftError, plural, whole_number
from epidrift.experiments.diagnostics import Diagnostics, stored_note
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.experiments.ensembles.following.replay import Replay
from epidrift.experiments.ensembles.results import headlines, storage
from epidrift.experiments.ensembles.results.incidence import increases
from epidrift.experiments.ensembles.results.saved import SavedPaths
from epidrift.experiments.ensembles.results.tables import (
    by_time_and_state,
    time_columns,
    with_step_errors,
)
from epidrift.experiments.ensembles.run_settings import (
    calendar_of,
    model_code,
    repeating_options,
    start_time,
    units,
)
from epidrift.experiments.ensembles.running.paths import Paths
from epidrift.experiments.ensembles.running.resuming import resumed
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.distances import (
    add_distances,
    discrepancy_table,
    no_distances,
)
from epidrift.experiments.ensembles.statistics.path_answers import question_columns
from epidrift.experiments.ensembles.statistics.series import Selection
from epidrift.experiments.result import ModelCard, Result
from epidrift.experiments.statistics import QUANTILES, check_quantiles, describe_rows
from epidrift.files import PathLike
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model, require_model
from epidrift.models.tracing.shapes import finite_array
from epidrift.reports.page import Page, Section

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes

    from epidrift.experiments.ensembles.results.outcomes import Outcomes

_PATHS_IN_A_FAN = 4


class Ensemble(SavedPaths, Result):
    """Paths from `simulate` or `load`.

    Questions take a state or an output, or several to add up. They follow the paths again
    between the saved times, unless those were loaded or changed.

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
        self.outputs = {}
        self.diagnostics, self.settings = dict(diagnostics), dict(settings)
        self._model = model
        # `ensemble_of` replaces these three, for paths that a run or a file gave.
        self._notes = tuple(map(stored_note, diagnostics.get("notes", ())))
        ode = functools.partial(ode_solution, cast(Model, model), t)
        self._source = Paths(t, states, values, Diagnostics(diagnostics, ()), settings, ode)
        self._solver: Solver | None = None
        self._last_values = values[:, -1].copy()

    @property
    def _is_unchanged(self) -> bool:
        """Whether the user has left the paths alone, as far as their ends tell."""
        same_last = np.array_equal(self.values[:, -1], self._last_values, equal_nan=True)
        return same_last and self.t is self._source.t and self._labels == self._source.labels

    @property
    def _replay(self) -> Replay | None:
        return self._source.replay if self._is_unchanged else None

    @property
    def _paths(self) -> Paths:
        """The paths as they are now, since a user may have changed the attributes."""
        return Paths(
            self.t,
            self.states,
            self.values,
            Diagnostics(self.diagnostics, self._notes),
            self.settings,
            self._ode_with_outputs,
            self.outputs,
            self._source.draws,
            self._source.ending,
            self._replay,
        )

    @property
    def dates(self) -> Array | None:
        """The saved times as dates, if the model has an origin."""
        return calendar_of(self.settings).dates(self.t)

    @property
    def draws(self) -> "pd.DataFrame | None":
        """Each path's own parameters and starts, if it has any."""
        import pandas as pd

        draws = self._source.draws
        return pd.DataFrame(draws).rename_axis("path") if draws else None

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
        return self._solved_ode[:, : len(self.states)]

    @functools.cached_property
    def _solved_ode(self) -> Array:
        return self._source.ode()

    def _ode_with_outputs(self) -> Array:
        """(times, states and then outputs). It is solved once, when it is first wanted."""
        return self._solved_ode

    @functools.cached_property
    def _card(self) -> ModelCard:
        """What a page shows of the model. A loaded ensemble has this from its file."""
        return ModelCard.of(cast(Model, self._model))

    def __getitem__(self, state: str) -> Array:
        """(paths, times), or (paths, times, components) for the name of an array."""
        parts = [self._series(place) for place in series.components(self._labels, state)]
        return parts[0] if state in self._labels else np.stack(parts, axis=2)

    def _with_outputs(self, times: Any = slice(None)) -> Array:
        """The values at some of the times, as (paths, times, states and then outputs)."""
        outputs = [each[:, times, None] for each in self.outputs.values()]
        return np.dstack([self.values[:, times], *outputs]) if outputs else self.values[:, times]

    def summary(self, *, at: Any = None, quantiles: Sequence[float] = QUANTILES) -> "pd.DataFrame":
        """Mean, standard deviation and quantiles, with both kinds of error, by time and state.

        Use it for a table of the epidemic curve and its spread.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
            >>> run.summary(at=0)["mean"].tolist()
            [990.0, 10.0, 0.0]
        """
        times: slice | list[int] = slice(None)
        if at is not None:
            at = finite_array("at", calendar_of(self.settings).times("at", at))
            times = [self._time_index(each) for each in at.flat]
        table = self._summary(self.t[times], self._labels, self._with_outputs(times), quantiles)
        return with_step_errors(
            table, self._replay, self.settings, check_quantiles(quantiles), times
        )

    def _summary(
        self, t: Array, labels: Sequence[str], values: Array, quantiles: Sequence[float] = QUANTILES
    ) -> "pd.DataFrame":
        """The table of `summary`, for any (paths, times, labels)."""
        rows = values.transpose(1, 2, 0).reshape(-1, len(values))
        columns = describe_rows(rows, check_quantiles(quantiles))
        return by_time_and_state(t, labels, columns, self.settings, self.diagnostics)

    def increase(self, state: Selection, *, over: float) -> "Ensemble":
        """Incidence: how much a counter rose in each period, as an ensemble with the same names.

        Use it to turn cumulative cases into daily or weekly ones.

        The periods follow each other from the first saved time, and each stands at its end.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
            >>> run.increase("R", over=7).t.tolist()
            [7.0, 14.0, 21.0, 28.0, 35.0]
        """
        ensemble = ensemble_of(increases(self._paths, state, over), self._model)
        if self._model is None:
            ensemble._card = self._card
        return ensemble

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
        model = self._model if model is None else require_model(model)
        if model is None:
            raise EpidriftError(
                "A file holds no model's code, so resume needs model=. Give the model that made "
                "these paths, or a changed one."
            )
        chosen = solver or self._solver or self.solver
        paths = resumed(
            self._paths,
            model,
            t_end=t_end,
            dt=dt,
            save_at=save_at,
            solver=chosen,
            force=chosen is self._solver and model is self._model,  # It was sound, or was forced.
            workers=workers,
            executor=executor,
        )
        return ensemble_of(paths, model, chosen if isinstance(chosen, Solver) else None)

    def discrepancy(self) -> "pd.DataFrame":
        """For each state, the largest over time of the mean distance from the ODE.

        Use it to learn how much the noise matters. It is no measure of the solver's error.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
            >>> list(run.discrepancy().index)
            ['S', 'I', 'R']
        """
        sums = no_distances(self.ode)
        for time in range(len(self.t)):  # One at a time, since the values may need to be copied.
            now = slice(time, time + 1)
            add_distances(self.values[:, now].transpose(1, 2, 0), self.ode[now], sums[:, now])
        return discrepancy_table(self.t, self.states, sums)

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
        when = {
            k: np.tile(column, paths) for k, column in time_columns(self.t, self.settings).items()
        }
        columns = {"path": np.arange(paths).repeat(times), **when}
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
        return storage.write(replace(self._paths, shown=self._shown), self._card, path)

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
        places = series.components(labels, self.states if states is None else states)
        shown = list(dict.fromkeys(labels[place] for place in places))
        look = ensembles.Look(labels, *units(self.settings, self.states, shown), label, color)
        if count := whole_number("paths", paths, least=0):
            t = self.t if self.dates is None else self.dates
            return ensembles.paths(ax, t, {name: self[name][:count] for name in shown}, look)
        table = self._summary(self.t, shown, np.dstack([self[name] for name in shown]))
        ode = dict(zip(labels, self._ode_with_outputs().T, strict=True))
        return ensembles.fan(ax, table, ode, shown, look)

    @functools.cached_property
    def _totals(self) -> "Ensemble":
        """The ensemble with each array added up, if there are too many components to take in."""
        arrays = series.arrays_in(self._labels)
        if len(self._labels) <= series.MOST_SHOWN or len(arrays) == len(self._labels):
            return self
        names = [series.TOTAL + name if len(each) > 1 else name for name, each in arrays.items()]
        totals = [functools.reduce(np.add, map(self._series, each)) for each in arrays.values()]

        def ode() -> Array:
            parts = self._ode_with_outputs()
            return np.column_stack([parts[:, places].sum(axis=1) for places in arrays.values()])

        size = len(series.arrays_in(self.states))
        outputs = dict(zip(names[size:], totals[size:], strict=True))
        values = np.dstack(totals[:size])
        summed = replace(
            self._paths, states=names[:size], values=values, ode=ode, outputs=outputs, replay=None
        )
        return ensemble_of(summed, None)

    @functools.cached_property
    def _outcomes(self) -> "Outcomes":
        """The answers that a page shows."""
        import pandas as pd

        from epidrift.experiments.ensembles.results.outcomes import Outcomes

        table = pd.DataFrame(self._shown)
        unresolved = table["state"][table.pop("is_doubtful")].tolist()
        first = self.t[0] if self._holds_increases else start_time(self.settings)
        diagnostics = self._paths.diagnostics
        return Outcomes(
            table, first, self.t[-1], self.settings, diagnostics, self._mean_curve, unresolved
        )

    @functools.cached_property
    def _shown(self) -> Mapping[str, list[Any]]:
        """The columns of those answers. A file keeps them, and so prints as its run did."""
        if self._source.shown and self._is_unchanged:
            return self._source.shown
        names = series.shown_names(self._labels)
        columns = question_columns(list(names)) | self._for_a_page(list(names.values()))
        return {name: column.tolist() for name, column in columns.items()}

    def _figure(self, name: str) -> "Axes":
        """A fan and, for a single series, a few of its paths."""
        from epidrift.reports.figures import ensembles

        ax = self.plot(name)
        if name in self._labels and len(self.values) > 1:
            t = self.t if self.dates is None else self.dates
            ensembles.some_paths(ax, t, self[name][:_PATHS_IN_A_FAN])
        return ax

    def _page(self) -> Page:
        """A figure for each series, the peaks and final sizes, the model, and the calls."""
        outcomes = self._outcomes
        title = f"Simulation of {self.settings['model']}"
        if period := self.settings.get("increase"):
            title = f"Increase over {period:g} in a simulation of {self.settings['model']}"
        peak_caption = f"Peaks are the largest values at the {len(self.t):,} saved times."
        if (self._replay or self._source.shown) and not self._holds_increases:
            followed = plural(outcomes.rows("peak size")["paths"].max(), "path")
            peak_caption = (
                f"Peaks are followed through every step, on {followed}. For their step errors, ask "
                "for peak_size and peak_time."
            )
        sections = [
            headlines.figure_section(self._totals._labels, self._totals._figure),
            *outcomes.sections(peak_caption),
            self._card.section(self.solver),
            self._reproduction_of_all_calls(),
        ]
        return Page(title, outcomes.headline(), sections, headlines.tone(self.diagnostics))

    def _reproduction_of_all_calls(self) -> Section:
        """The first call, followed by any calls of `resume` and `increase`."""
        settings = self.settings
        options = repeating_options(settings | settings.get("begun", {}), "save_at")
        verb = "simulate"
        if settings["dt"] is None:
            verb = "simulate_jumps"
            del options["solver"]
        if settings["given_increments"]:
            options["increments"] = ...
        later_calls = settings.get("then", "")
        model = None if later_calls else self._model  # A shell command cannot be followed by calls.
        section = self._reproduction(
            verb, model, options, settings["versions"], model_code(settings)
        )
        return section if self._command else replace(section, code=section.code + later_calls)

    def _data(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "settings": self.settings,
            "diagnostics": self.diagnostics,
            "table": self.summary(at=self.t[-1]),
            "questions": self._outcomes.answers,
        }


def ensemble_of(paths: Paths, model: Model | None, solver: Solver | None = None) -> Ensemble:
    """The ensemble of some paths. It keeps the `solver`, which may be unregistered, to resume."""
    diagnostics = paths.diagnostics.as_dict()
    ensemble = Ensemble(paths.t, paths.states, paths.values, diagnostics, paths.settings, model)
    ensemble.outputs = dict(paths.outputs)
    ensemble._notes = tuple(paths.diagnostics.notes)
    ensemble._source, ensemble._solver = paths, solver
    return ensemble


def load_ensemble(path: PathLike) -> Ensemble:
    """The ensemble that was saved as NetCDF."""
    paths, card = storage.read(path)
    ensemble = ensemble_of(paths, None)
    ensemble._card = card
    return ensemble
