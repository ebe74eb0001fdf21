"""What a fit and a posterior have in common: the checks at one point, forecasts and states."""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.data.wording import counted
from epidrift.engine.parallel import Pool
from epidrift.errors import listing
from epidrift.experiments.fitting import doubts
from epidrift.experiments.fitting.filtering.joining import Joined
from epidrift.experiments.fitting.filtering.likelihood import (
    FILTERS,
    FilterDiagnostics,
    LogLikelihood,
    at_half_step,
    of_halving,
)
from epidrift.experiments.fitting.filtering.predictions import covered, prediction_table
from epidrift.experiments.fitting.forecasts.blocks import QUANTILES
from epidrift.experiments.fitting.forecasts.forecast import forecast
from epidrift.experiments.fitting.forecasts.forecast_result import Forecast
from epidrift.experiments.fitting.forecasts.hidden import hidden_states
from epidrift.experiments.fitting.forecasts.hidden_result import HiddenStates
from epidrift.experiments.fitting.forecasts.uncertainty import FittedModel
from epidrift.experiments.result import Result, model_section
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.reports.page import Section
from epidrift.reports.tables import cell, readable, span, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False, repr=False, kw_only=True)
class Inference(Result):
    """The attributes are described in `Fit` and `Posterior`."""

    log_likelihood: LogLikelihood
    table: pd.DataFrame
    model: Model
    predictions: pd.DataFrame
    health: pd.DataFrame
    notes: tuple[str, ...]
    seed: int
    _finer: LogLikelihood | None
    _options: Mapping[str, Any]
    _fitted: FittedModel

    @property
    def observations(self) -> pd.DataFrame:
        """For each series: how many values were used, their sum, and the span that each counts."""
        return self._fitted.state_space.record.summary()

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
        seed, pool = self.seed if seed is None else seed, Pool(workers, executor)
        return forecast(self._fitted, horizon, quantiles, paths, seed, pool, self._call, self.notes)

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
        seed, pool = self.seed if seed is None else seed, Pool(workers, executor)
        return hidden_states(self._fitted, quantiles, filters, seed, pool, self._call, self.notes)

    def plot(self, series: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """One column of the data, by default the first, against the model."""
        from epidrift.reports.figures.fits import data_against_model

        name = self._fitted.state_space.record.column(series)
        rows = self.predictions[self.predictions["series"] == name]
        rows = rows.dropna(subset=["observed", "median"], how="all")
        return data_against_model(ax, rows, name, self.model.time_unit)

    @property
    @abc.abstractmethod
    def _verb(self) -> str: ...

    @property
    def _closing(self) -> Section:
        subject = f"model, data, {self._fitted.state_space.record.observe!r}"
        return self._reproduction(self._verb, None, self._options, subject=subject)

    @property
    def _call(self) -> str:
        return self._closing.code

    def _agreement(self) -> str:
        inside = covered(self.predictions)
        found = counted(self.notes, "reason") if self.notes else "no reason"
        return (
            f"{inside.sum():,} of {len(inside):,} observations lie in the 95% range that the model "
            f"predicts from the earlier ones. The checks found {found} for doubt."
        )

    def _estimates(self, column: str) -> str:
        rows = self.table.rename(columns={column: "value"})[["value", "low", "high"]]
        return listing(
            (f"{name} = {cell(v)} ({span(low, high)})" for name, v, low, high in rows.itertuples()),
            4,
        )

    def _data_figures(self) -> list[Callable[[], "Axes"]]:
        return [functools.partial(self.plot, name) for name in self.observations.index]

    def _data_section(self) -> Section:
        record, table = self._fitted.state_space.record, self.observations
        for place, (name, pick) in enumerate({"from": min, "to": max}.items()):
            seen = (record.times[~np.isnan(values)] for values in record.values.T)
            table.insert(place, name, [record.clock.name(pick(t)) if t.size else "" for t in seen])
        table = table.assign(sum=[f"{total:,.12g}" for total in table["sum"]])
        table = table if table["increase_over"].any() else table.drop(columns="increase_over")
        return Section(
            "The data",
            record.file_notes,
            table=readable(table),
            facts=self._time_facts(),
            brief=True,
        )

    def _health_figures(self) -> list[Callable[[], "Axes"]]:
        """A model without noise has no particles to lose."""

        def draw(column: str, particles: int | None) -> "Axes":
            from epidrift.reports.figures.fits import filter_health

            return filter_health(self.health[column], particles, self.model.time_unit)

        particles = self._fitted.particles
        figures = [lambda: draw("log_likelihood", None)]
        return figures + [lambda: draw("effective_particles", particles)] * (particles > 1)

    def _model_section(self) -> Section:
        return model_section(self.model, self._fitted.state_space.solver.name)

    def _time_facts(self) -> dict[str, str]:
        record = self._fitted.state_space.record
        clock, held_out = record.clock, self._fitted.everything.times[len(record.times) :]
        facts = {"Date of t = 0": clock.name(0)} if clock.origin else {}
        for name, times in (self._options["changes_at"] or {}).items():
            starts = enumerate(map(clock.name, [self.model.t_start, *times]))
            facts[f"Periods of {name}"] = ", ".join(f"[{i}] from {start}" for i, start in starts)
        if held_out.size:
            facts["Held out"] = f"{clock.name(held_out[0])} to {clock.name(held_out[-1])}"
        return facts

    def _filter_facts(self) -> dict[str, str]:
        particles, sizes = self._fitted.particles, self.health["effective_particles"]
        record, finer = self._fitted.state_space.record, self._finer
        worst = record.times[sizes.argmin()]
        filters = f"{FILTERS} of {particles:,} particles each"
        return {
            "Filters": filters if particles > 1 else "none is needed, as the model has no noise",
            "Fewest effective particles": f"{sizes.min():,.0f}, at {record.clock.name(worst)}",
            "Solver": self._fitted.state_space.solver.name,
            "Longest step": f"{self._options['dt']:.6g}",
            "Log-likelihood at half that step": "none"
            if finer is None
            else with_error(finer, finer.se),
        }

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


def examined(
    joined: Joined,
    values: Array,
    health: FilterDiagnostics,
    generator: np.random.Generator,
    pool: Pool,
) -> tuple[dict[str, Any], list[str]]:
    """The attributes of an `Inference` that follow from one point, and the doubts there."""
    state_space, seed = joined.state_space, health.log_likelihood.seed
    model = joined.unknowns.applied(state_space.model, values)
    predictions = prediction_table(state_space, values, generator)
    finer = at_half_step(state_space, values, health.particles, generator, seed, pool)
    notes = [
        *joined.doubts,
        *doubts.of_predictions(predictions),
        *health.notes,
        *of_halving(health.log_likelihood, finer, state_space.dt),
        *doubts.of_step(state_space, model),
        *doubts.of_rounding(state_space),
        *doubts.of_totals(state_space, model),
    ]
    found = {"model": model, "predictions": predictions, "health": health.table, "seed": seed}
    return found | {"log_likelihood": health.log_likelihood, "_finer": finer}, notes
