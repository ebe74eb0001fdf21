"""Simulated paths, and the questions that can be asked of them."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from epidrift.errors import EpidriftError, finite_number, percent, warn, whole_number
from epidrift.experiments.ensembles import series, storage
from epidrift.experiments.ensembles.answers import Density, Distribution, Level, Probability
from epidrift.experiments.ensembles.doubts import step_error_sentence
from epidrift.experiments.ensembles.questions import QUESTIONS, PathAnswers, Questions
from epidrift.experiments.ensembles.series import Selection
from epidrift.experiments.ensembles.statistics import (
    QUANTILES,
    check_quantiles,
    describe_rows,
    missed_peak,
)
from epidrift.experiments.result import ModelCard, Result
from epidrift.experiments.settings import DEFAULT_ERROR
from epidrift.files import PathLike
from epidrift.models.formulas.layout import Array
from epidrift.models.model import Model
from epidrift.models.tracing.shapes import finite_array
from epidrift.reports.page import Page, Section

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes


class Ensemble(Questions, Result):
    """Paths from `simulate` or `load`.

    Questions take a state, or several to add up, and see the saved times only.

    Attributes:
        t: The saved times.
        states: The label of each component.
        values: An array of (paths, times, states).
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

    # A loaded ensemble has no model. It gets these two from its file.
    @functools.cached_property
    def ode(self) -> Array:
        """The solution without noise, as (times, states)."""
        assert self._model is not None
        return series.ode_solution(self._model, self.t)

    @functools.cached_property
    def _card(self) -> ModelCard:
        assert self._model is not None
        return ModelCard.of(self._model)

    def __getitem__(self, state: str) -> Array:
        """(paths, times), or (paths, times, components) for the name of an array."""
        places = series.components(self.states, state)
        return self.values[:, :, places[0] if state in self.states else places]

    def summary(self, *, at: Any = None, quantiles: Sequence[float] = QUANTILES) -> "pd.DataFrame":
        """Mean, standard deviation and quantiles, with their errors, by time and state."""
        times = (
            slice(None)
            if at is None
            else [self._time_index(each) for each in finite_array("at", at).flat]
        )
        rows = self.values.transpose(1, 2, 0)[times].reshape(-1, len(self.values))
        columns = describe_rows(rows, check_quantiles(quantiles))
        return series.by_time_and_state(self.t[times], self.states, columns, self.diagnostics)

    def time_average(self, state: Selection, *, start: float = 0.0) -> Distribution:
        """The average from `start` on, along straight lines between the saved times."""
        if finite_number("start", start) >= self.t[-1] or len(self.t) < 2:
            raise EpidriftError(f"start={start!r} leaves fewer than two saved times. Save more.")
        return self._answer(state, "time average", start)

    def extinction_probability(self, state: Selection, *, below: float = 0.0) -> Probability:
        """That the state falls to a level. Under proportional noise, choose one above 0."""
        return self._answer(state, Level.of(below, None)).probability

    def density(self, *states: str, at: float | None = None, bins: int | None = None) -> Density:
        """The density of one state, or the joint density of two, by default at the last time."""
        if len(states) not in (1, 2):
            raise EpidriftError(
                f"density takes one state or two, as in ('S', 'I'), not {states!r}."
            )
        index = -1 if at is None else self._time_index(at)
        samples = np.column_stack([self._total(state)[:, index] for state in states])
        count = None if bins is None else whole_number("bins", bins, most=2000)
        return Density.of(states, float(self.t[index]), samples, count, self.settings["state_unit"])

    def discrepancy(self) -> "pd.DataFrame":
        """For each state, the largest over time of the mean distance from the ODE."""
        by_time = self.values.transpose(1, 2, 0)
        sums = [
            series.distance_sums(x[None], y[None]) for x, y in zip(by_time, self.ode, strict=True)
        ]
        return series.discrepancy_table(self.t, self.states, np.concatenate(sums, axis=1))

    def to_frame(self) -> "pd.DataFrame":
        """One row for each path and time, and one column for each state."""
        import pandas as pd

        paths, times, _ = self.values.shape
        frame = pd.DataFrame(self.values.reshape(paths * times, -1), columns=list(self.states))
        for name, column in (
            ("t", np.tile(self.t, paths)),
            ("path", np.arange(paths).repeat(times)),
        ):
            while name in frame:  # A state has that name.
                name += "_"
            frame.insert(0, name, column)
        return frame

    def to_xarray(self) -> "xr.DataArray":
        return storage.labelled(self.t, self.states, self.values)

    def save(self, path: PathLike) -> Path:
        """Write NetCDF (.nc), which `load` reads back whole, or the paths alone as CSV (.csv)."""
        if storage.check_suffix(path) == ".csv":
            from epidrift.reports.tables import write_csv

            return write_csv(self.to_frame(), path)
        parts = self.t, self.states, self.values, self.diagnostics, self.settings
        return storage.write(storage.Contents(*parts, self.ode, self._card), path)

    def plot(
        self, states: Selection | None = None, *, paths: int = 0, ax: "Axes | None" = None
    ) -> "Axes":
        """A fan over the ODE or, with `paths`, that many single paths."""
        from epidrift.reports import ensembles

        places = series.components(self.states, self.states if states is None else states)
        shown, units = (
            [self.states[i] for i in places],
            (self.settings["time_unit"], self.settings["state_unit"]),
        )
        if count := whole_number("paths", paths, least=0):
            return ensembles.paths(
                ax, self.t, {s: self[s][:count] for s in shown}, self.states, *units
            )
        return ensembles.fan(
            ax, self.summary(), dict(zip(self.states, self.ode.T, strict=True)), shown, *units
        )

    def _total(self, state: Selection) -> Array:
        first, *others = series.components(self.states, state)
        return sum((self.values[:, :, place] for place in others), self.values[:, :, first])

    def _answer(self, state: Selection, question: str | Level, start: float = 0.0) -> Distribution:
        answers = PathAnswers([(0, question)] if isinstance(question, Level) else [])
        t, total = self.t, self._total(state).T[:, None]
        if start > t[0]:
            after = int(t.searchsorted(start, "right"))
            share = (start - t[after - 1]) / (t[after] - t[after - 1])
            answers.add(
                np.array([start]), (1 - share) * total[[after - 1]] + share * total[[after]]
            )
            t, total = t[after:], total[after:]
        answers.add(t, total)
        lost = np.isnan(self.values[:, -1, 0])
        values = answers.rows(lost)[QUESTIONS.index(question) if question in QUESTIONS else -1]
        row = {name: column[0] for name, column in describe_rows(values[None]).items()}
        if question in ("peak size", "peak time") and not lost.all():
            self._warn_if_peak_is_missed(state, total[:, :, ~lost].mean(axis=2))
        return Distribution.from_row(
            f"{series.title(state)}, {question}", row, self.diagnostics, values
        )

    def _spacing(self, time: float) -> tuple[float, str]:
        later = min(int(self.t.searchsorted(time)), len(self.t) - 1)
        return float(np.diff(self.t, prepend=0)[later]), "save_at"

    def _warn_if_peak_is_missed(self, state: Selection, mean: Array) -> None:
        accepted = (self.settings.get("error") or DEFAULT_ERROR) * np.abs(mean).max()
        if (miss := missed_peak(self.t, mean)[0]) > accepted:
            warn(
                f"The saved times are too far apart to show the peak of {series.title(state)}, "
                f"which may be {percent(miss / np.abs(mean).max())} higher. Give simulate a "
                "smaller save_at, or use summarize, which sees every step."
            )

    def _time_index(self, at: float) -> int:
        index = int(np.abs(self.t - finite_number("at", at)).argmin())
        if abs(self.t[index] - at) > 1e-9 * self.t[-1]:
            raise EpidriftError(
                f"at={at:g} is not a saved time, and the nearest is {self.t[index]:.10g}. "
                f"Use that, or simulate with save_at=[{at:.12g}]."
            )
        return index

    def _page(self) -> Page:
        settings = self.settings
        final = self.summary(at=self.t[-1])[
            ["state", "mean", "mean_se", "sd", "q05", "median", "q95", "paths"]
        ]
        options = series.repeating(settings, "save_at")
        verb = "simulate"
        if settings["dt"] is None:
            verb, options["solver"] = "simulate_jumps", None
        if settings["given_increments"]:
            options["increments"] = ...
        caption = f"At t = {self.t[-1]:g}."
        caption += f" {step_error_sentence(self.diagnostics)}" * (self.dt is not None)
        figures = [self.plot, lambda: self.plot(paths=10)]
        return Page(
            f"Simulation of {settings['model']}",
            series.run_headline(settings),
            [
                Section("Paths", self.diagnostics["notes"], figures=figures, brief=True),
                Section("At the last time", [caption], table=final, brief=True),
                self._card.section(),
                self._reproduction(verb, self._model, options, settings["versions"]),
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
        }


def load(path: PathLike) -> Ensemble:
    """Read an ensemble that was saved as NetCDF."""
    stored = storage.read(path)
    ensemble = Ensemble(stored.t, stored.states, stored.values, stored.diagnostics, stored.settings)
    ensemble.ode, ensemble._card = stored.ode, stored.card
    return ensemble
