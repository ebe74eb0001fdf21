"""What a fit and a posterior have in common: the checks at one point, forecasts and states."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import listing, plural
from epidrift.experiments.fitting.accuracy.settling import Settled
from epidrift.experiments.fitting.accuracy.shifts import Shift
from epidrift.experiments.fitting.filtering.predictions import (
    covered,
    prediction_notes,
    prediction_table,
)
from epidrift.experiments.fitting.filtering.replicates import (
    FILTERS,
    LogLikelihood,
    ReplicatedFilter,
)
from epidrift.experiments.fitting.filtering.start_checks import start_notes
from epidrift.experiments.fitting.forecasts.blocks import QUANTILES
from epidrift.experiments.fitting.forecasts.forecast import forecast
from epidrift.experiments.fitting.forecasts.forecast_result import Forecast
from epidrift.experiments.fitting.forecasts.smoothing import hidden_states
from epidrift.experiments.fitting.forecasts.smoothing_result import HiddenStates
from epidrift.experiments.fitting.forecasts.uncertainty import FittedModel
from epidrift.experiments.fitting.noted_result import SeededResult
from epidrift.experiments.fitting.problem import FittingProblem
from epidrift.experiments.result import model_section
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.notes import Note
from epidrift.reports.page import Section
from epidrift.reports.tables import cell, readable, span, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHIFTS = {
    "estimate": "Its error in an estimate, in standard errors",
    "likelihood": "Its error in the log-likelihood",
}


@dataclass(eq=False, repr=False, kw_only=True)
class Inference(SeededResult):
    """The base of `Fit` and `Posterior`, which describe its attributes."""

    log_likelihood: LogLikelihood
    table: pd.DataFrame
    model: Model
    predictions: pd.DataFrame
    health: pd.DataFrame
    _shifts: Sequence[Shift]
    _fitted: FittedModel
    _verb: ClassVar[str]
    """The public call that gives this result."""

    @property
    def observations(self) -> pd.DataFrame:
        """For each series: how many values were used, their sum, and the span that each counts."""
        return self._fitted.state_space.data.summary()

    def forecast(
        self,
        horizon: float | None = None,
        *,
        quantiles: Sequence[float] = QUANTILES,
        paths: int = 10_000,
        seed: int | None = None,
        workers: int | None = None,
        executor: Any = None,
    ) -> Forecast:
        """Forecast from the end of the data, with the uncertainty of the states and parameters.

        Use it for what may be reported next, or to score the model on data that were held out.

        Args:
            horizon: How far past the fitted data, in model time. By default the held-out period.
            seed: By default that of the fit.

        Example:
            >>> import pandas as pd
            >>> model = ed.Model(lambda t, x, p: p.rate, initial={"C": 0}, parameters={"rate": 9})
            >>> data = pd.DataFrame({"cases": [18, 22, 21, 19]}, index=[1, 2, 3, 4])
            >>> observe = {"cases": ed.observe.Poisson("C", over=1)}
            >>> fit = ed.fit(model, data, observe, estimate={"rate": (1, 99)}, starts=1, seed=1)
            >>> fit.forecast(2).table["mean"].round().tolist()
            [20.0, 20.0]
        """
        seed = self.seed if seed is None else seed
        return forecast(
            self._fitted,
            horizon,
            quantiles,
            paths,
            seed,
            Pool(workers, executor),
            self._closing.code,
            self._notes,
        )

    def states(
        self,
        *,
        quantiles: Sequence[float] = QUANTILES,
        filters: int | None = None,
        seed: int | None = None,
        workers: int | None = None,
        executor: Any = None,
    ) -> HiddenStates:
        """The states and outputs behind the data, such as Rt, filtered and smoothed, with bands.

        Use it for what was not reported. A filtered value uses the data up to its time, and a
        smoothed one uses all the data.

        Args:
            filters: How many to run, each with its own draw of the parameters. By default 640, or
                160 if nothing is estimated.
            seed: By default that of the fit.

        Example:
            >>> import pandas as pd
            >>> model = ed.Model(lambda t, x, p: p.rate, initial={"C": 0}, parameters={"rate": 9})
            >>> data = pd.DataFrame({"cases": [18, 22, 21, 19]}, index=[1, 2, 3, 4])
            >>> observe = {"cases": ed.observe.Poisson("C", over=1)}
            >>> fit = ed.fit(model, data, observe, estimate={"rate": (1, 99)}, starts=1, seed=1)
            >>> print(f"{fit.states()['C']['median'].iloc[0]:.0f}")
            20
        """
        seed = self.seed if seed is None else seed
        return hidden_states(
            self._fitted,
            quantiles,
            filters,
            seed,
            Pool(workers, executor),
            self._closing.code,
            self._notes,
        )

    def plot(self, series: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """One column of the data, by default the first, against the model."""
        from epidrift.reports.figures.fits import data_against_model

        name = self._fitted.state_space.data.column_name(series)
        rows = self.predictions[self.predictions["series"] == name]
        rows = rows.dropna(subset=["observed", "median"], how="all")
        return data_against_model(ax, rows, name, self.model.time_unit)

    # The parts from which both kinds of result build their pages

    @property
    def _closing(self) -> Section:
        """The last section, whose `code` repeats the work."""
        subject = f"model, data, {self._fitted.state_space.data.observe!r}"
        return self._reproduction(self._verb, None, self._options, subject=subject)

    def _agreement(self) -> str:
        """The verdict's sentences on how well the model agrees with the data."""
        inside = covered(self.predictions)
        found = plural(len(self.notes), "reason") if self.notes else "no reason"
        return (
            f"{inside.sum():,} of {len(inside):,} observations lie in the 95% range that the model "
            f"predicts from the earlier ones. The checks found {found} for doubt."
        )

    def _estimates(self, column: str) -> str:
        """The first few values of a column of the table, in words and with their intervals."""
        rows = self.table[[column, "low", "high"]].itertuples()
        texts = [
            f"{name} = {cell(value)}" + ("" if np.isnan(low) else f" ({span(low, high)})")
            for name, value, low, high in rows
        ]
        return listing(texts, most=4)

    def _data_figures(self) -> list[Callable[[], "Axes"]]:
        return [functools.partial(self.plot, name) for name in self.observations.index]

    def _data_section(self) -> Section:
        """What was fitted, so that a reader can see whether the data were read as meant."""
        data, all_data = self._fitted.state_space.data, self._fitted.all_data
        table = self.observations
        rows = [np.flatnonzero(reported) for reported in data.reported.T]
        table.insert(0, "from", [data.label(each[0]) if each.size else "" for each in rows])
        table.insert(1, "to", [data.label(each[-1]) if each.size else "" for each in rows])
        table["sum"] = [f"{total:,.12g}" for total in table["sum"]]
        if not table["increase_over"].any():
            table = table.drop(columns="increase_over")

        facts = {"Date of t = 0": data.calendar.label(0)} if data.calendar.origin else {}
        for name, times in (self._options["changes_at"] or {}).items():
            starts = enumerate(map(data.calendar.label, [self.model.t_start, *times]))
            facts[f"Periods of {name}"] = ", ".join(f"[{i}] from {start}" for i, start in starts)
        if len(all_data) > len(data):
            facts["Held out"] = f"{all_data.label(len(data))} to {all_data.label(-1)}"
        return Section("The data", data.file_notes, table=readable(table), facts=facts, brief=True)

    def _health_figure(self, column: str, particles: int | None = None) -> "Axes":
        from epidrift.reports.figures.fits import filter_health

        return filter_health(self.health[column], particles, self.model.time_unit)

    def _workings(
        self,
        title: str,
        table: pd.DataFrame | None,
        facts: Mapping[str, str],
        figures: Sequence[Callable[[], "Axes"]] = (),
    ) -> list[Section]:
        """The last sections: how the filter was run and how it coped, the model, and the call.

        The arguments add what a search or the chains have to show.
        """
        state_space, particles = self._fitted.state_space, self._fitted.particles
        figures = [*figures, lambda: self._health_figure("log_likelihood")]
        filters = {"Filters": "none is needed, as the model has no noise"}
        if particles > 1:
            ess = self.health["effective_particles"]
            worst = state_space.data.label(ess.argmin())
            figures.append(lambda: self._health_figure("effective_particles", particles))
            filters = {
                "Filters": f"{FILTERS} of {particles:,} particles each",
                "Fewest effective particles": f"{ess.min():,.0f}, at {worst}",
            }
        # Of each kind the largest comes last, and so stays.
        shifts = {
            _SHIFTS[shift.kind]: with_error(abs(shift.size), shift.se)
            for shift in sorted(self._shifts, key=lambda shift: abs(shift.size))
            if shift.kind in _SHIFTS
        }
        step = {"Solver": state_space.solver.name, "Longest step": f"{state_space.dt:.6g}"}
        facts = {**filters, **step, **dict(sorted(shifts.items())), **facts}
        return [
            Section(title, figures=figures, table=table, facts=facts, folded=True),
            model_section(self.model, state_space.solver.name),
            self._closing,
        ]

    def _data(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "log_likelihood": float(self.log_likelihood),
            "log_likelihood_se": self.log_likelihood.se,
            "notes": self.notes,
            "table": self.table,
            "observations": self.observations,
            "settings": self._options,
        }


def examine(
    problem: FittingProblem,
    step: Settled[Any],
    fitted: FittedModel,
    values: Array,
    generator: np.random.Generator,
    pool: Pool,
    seed: int,
) -> tuple[dict[str, Any], list[Note]]:
    """Check the model against its data, at some `values` of the unknowns.

    It gives those attributes of an `Inference` that follow from the values, and the doubts.
    """
    state_space = fitted.state_space
    filters = ReplicatedFilter.run(state_space, values, fitted.particles, generator, pool, seed)
    model = problem.unknowns.applied_to(problem.model, values)
    predictions = prediction_table(state_space, values, generator)
    notes = [
        *problem.notes,
        *prediction_notes(predictions, state_space),
        *filters.notes,
        *step.notes,
        *start_notes(state_space, model),
    ]
    return {
        "model": model,
        "log_likelihood": filters.log_likelihood,
        "predictions": predictions,
        "health": filters.table,
        "seed": seed,
        "_shifts": step.shifts,
        "_fitted": fitted,
    }, notes
