"""What a fit and a posterior have in common: forecasts, states, scenarios, updates and files."""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from epidrift.adapters.solver import Solver
from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError, listing, plural, unknown, warn
from epidrift.experiments.fitting import arviz
from epidrift.experiments.fitting.examining import Account
from epidrift.experiments.fitting.filtering.predictions import covered
from epidrift.experiments.fitting.filtering.replicates import LogLikelihood
from epidrift.experiments.fitting.forecasts.blocks import QUANTILES
from epidrift.experiments.fitting.forecasts.forecast import forecast
from epidrift.experiments.fitting.forecasts.forecast_result import Forecast
from epidrift.experiments.fitting.forecasts.interventions import Scenario
from epidrift.experiments.fitting.forecasts.projection import projection
from epidrift.experiments.fitting.forecasts.smoothing import hidden_states
from epidrift.experiments.fitting.forecasts.uncertainty import FittedModel
from epidrift.experiments.fitting.noted_result import SeededResult
from epidrift.experiments.fitting.observations.frames import with_labels
from epidrift.experiments.fitting.observations.revising import with_rows
from epidrift.experiments.fitting.panel import Panel, naming, panel_notes, seeds, series_title
from epidrift.experiments.fitting.problem import FittingProblem
from epidrift.experiments.fitting.storage import records
from epidrift.experiments.fitting.storage.identity import identity
from epidrift.experiments.provenance import versions
from epidrift.experiments.result import ModelCard
from epidrift.experiments.settings import DEFAULT_ERROR, choose_seed
from epidrift.files import PathLike
from epidrift.models.expressions.layout import Array
from epidrift.reports.page import Section
from epidrift.reports.tables import cell, readable, span
from epidrift.spelling import spelled_by

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT, FORMAT_VERSION = "epidrift fit", 1
_MOST_SERIES_DRAWN = 12
_STREAM = 4  # A second word in the seed keeps the predictive draws apart from other noise.
records.storable(ModelCard)


@dataclass(frozen=True, eq=False)
class Source:
    """Where a result came from.

    Attributes:
        call: The code that repeats it.
        panel: The data and the model. A file that was loaded without its model has none.
        again: For `update`: the verb, from a panel, a seed, a pool and the earlier `_state`s.
        priors: What a file can hold of any priors.
    """

    call: str
    panel: Panel | None = None
    again: Callable[..., Any] | None = None
    priors: Mapping[str, Any] | None = None
    versions: Mapping[str, str] = field(default_factory=versions)


@dataclass(eq=False, repr=False, kw_only=True)
class Inference(SeededResult):
    """The base of `Fit` and `Posterior`, which describe its attributes.

    That of a panel has `_members`, one for each series, and its tables are theirs joined.
    """

    log_likelihood: LogLikelihood
    table: pd.DataFrame
    predictions: pd.DataFrame
    health: pd.DataFrame
    observations: pd.DataFrame
    _account: Account
    _source: Source
    _state: Any
    """The plain numbers from which forecasts and updates start."""
    _problem: FittingProblem | None = None
    _fitted: FittedModel | None = None
    _members: Mapping[Any, Self] = field(default_factory=dict)
    _forecast: Forecast | None = None  # The command line shows both in one report.
    _verb: ClassVar[str]
    """The public call that gives this result."""
    _stored: ClassVar[tuple[str, ...]] = (
        *("table", "predictions", "health", "observations", "seed", "_account", "_state"),
    )
    """The attributes that a file holds as they are."""

    @classmethod
    def _of(cls, members: Mapping[Any, Self], source: Source, seed: int) -> Self:
        """The result for all the data, from that of each series."""
        first = next(iter(members.values()))
        if (by := first._options.get("by")) is None:
            first._source = source
            return first
        for label, member in members.items():
            member._source = Source(f"{source.call}[{label!r}]", versions=source.versions)

        def joined(table: Callable[[Self], pd.DataFrame]) -> pd.DataFrame:
            return with_labels({label: table(member) for label, member in members.items()}, by)

        whole = replace(
            first,
            log_likelihood=LogLikelihood.total([m.log_likelihood for m in members.values()], seed),
            predictions=joined(lambda member: member.predictions),
            health=joined(lambda member: member.health),
            observations=joined(lambda member: member.observations),
            seed=seed,
            _notes=tuple(panel_notes({label: each._notes for label, each in members.items()})),
            _account=replace(first._account, data=joined(lambda member: member._account.data)),
            _source=source,
            _members=members,
        )
        whole.table = whole._side_by_side(lambda member: member.table, axis=0)
        return whole

    def __getitem__(self, label: Any) -> Self:
        """One series of a panel. Its uncertainty allows for what the others tell."""
        if label not in self._members:
            raise unknown("series of a panel,", label, self._members)
        return self._members[label]

    @property
    @abc.abstractmethod
    def draws(self) -> pd.DataFrame:
        """A row for each draw of the unknowns. `simulate` takes it as `draws=`."""

    @functools.cached_property
    def model(self) -> Any:
        """The model at the estimates, or for a panel each series' own by its label."""
        if self._members:
            return {label: member.model for label, member in self._members.items()}
        problem, _ = self._live("model")
        return problem.unknowns.applied_to(problem.model, self._account.values)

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
        Its `.nowcast` has the final counts of rows that are not complete yet.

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
        fitted = {label: each._live("forecast")[1] for label, each in self._series.items()}
        seed, pool = self.seed if seed is None else seed, Pool(workers, executor)
        by, call = self._options.get("by") if self._members else None, self._closing.code
        return forecast(fitted, by, horizon, quantiles, paths, seed, pool, call, self._notes)

    def states(
        self,
        *,
        quantiles: Sequence[float] = QUANTILES,
        filters: int | None = None,
        seed: int | None = None,
        workers: int | None = None,
        executor: Any = None,
    ) -> Any:
        """The states and outputs behind the data, such as Rt, filtered and smoothed, with bands.

        Use it for what was not reported. A filtered value uses the data up to its time, and a
        smoothed one uses all the data. A panel gives each series' states by its label.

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

        def of(each: Self, seed: int) -> Any:
            (_, fitted), pool = each._live("states"), Pool(workers, executor)
            call = each._closing.code
            return hidden_states(fitted, quantiles, filters, seed, pool, call, each._notes)

        return self._for_each_series(of, seed)

    def scenarios(
        self,
        scenarios: Mapping[str, Scenario],
        horizon: float | None = None,
        *,
        start: Any = None,
        paths: int = 1000,
        seed: int | None = None,
        dt: float | None = None,
        solver: str | Solver | None = None,
        save_at: Any = None,
        error: float | None = DEFAULT_ERROR,
        workers: int | None = None,
        executor: Any = None,
    ) -> Any:
        """What acting now would change, from the states and the parameters that the data imply.

        Use it for "what if we act now?" or, with an earlier `start`, for "what if we had not?". It
        gives what `ed.scenarios` gives, or for a panel that of each series by its label.

        Args:
            scenarios: By name, with the baseline first. Each is a dict of new values, a model, or a
                function from a model to a model. A function is applied to every draw of the
                parameters, so it can scale one that was estimated.
            horizon: How far past `start` to run. By default to the last row of the data.
            start: A time or a date. By default the last row that was fitted.
            dt, solver: By default any that the fit was given. The rest are as for `simulate`.

        Example:
            >>> import pandas as pd
            >>> model = ed.Model(lambda t, x, p: p.rate, initial={"C": 0}, parameters={"rate": 9})
            >>> data = pd.DataFrame({"cases": [18, 22, 21, 19]}, index=[1, 2, 3, 4])
            >>> observe = {"cases": ed.observe.Poisson("C", over=1)}
            >>> fit = ed.fit(model, data, observe, estimate={"rate": (1, 99)}, starts=1, seed=1)
            >>> halved = lambda m: m.with_parameters(rate=m.parameters["rate"] / 2)
            >>> found = fit.scenarios({"as is": {}, "halved": halved}, horizon=1)
            >>> round(found.table.query("question == 'final size'")["mean"].item())
            -10
        """
        run = {"dt": dt, "solver": solver, "save_at": save_at, "error": error}
        run |= {"workers": workers, "executor": executor}

        fitted = [each._live("scenarios")[1] for each in self._series.values()]
        last_fitted = max(float(each.state_space.data.times[-1]) for each in fitted)
        last_rows = last_fitted, max(float(each.all_data.times[-1]) for each in fitted)

        def of(each: Self, seed: int) -> Any:
            return projection(
                *each._live("scenarios"),
                each.model,
                scenarios,
                last_rows,
                {"horizon": horizon, "start": start, "paths": paths, "seed": seed, **run},
                each._closing.code,
                each._notes,
            )

        return self._for_each_series(of, seed)

    def update(
        self,
        rows: pd.DataFrame,
        *,
        seed: int | None = None,
        workers: int | None = None,
        executor: Any = None,
    ) -> Self:
        """The result for the data with some rows added or revised. This one stays as it is.

        Use it when next week's counts come in. It starts from this answer, and so is quicker than
        starting afresh. The settings stay, and the seed by default.

        Args:
            rows: Indexed as the data are. Each replaces any row of the same time.

        Example:
            >>> import pandas as pd
            >>> model = ed.Model(lambda t, x, p: p.rate, initial={"C": 0}, parameters={"rate": 9})
            >>> data = pd.DataFrame({"cases": [18, 22, 21, 19]}, index=[1, 2, 3, 4])
            >>> observe = {"cases": ed.observe.Poisson("C", over=1)}
            >>> fit = ed.fit(model, data, observe, estimate={"rate": (1, 99)}, starts=1, seed=1)
            >>> later = fit.update(pd.DataFrame({"cases": [20, 24]}, index=[4, 5]))
            >>> print(f"{later.estimates['rate']:.1f}")
            21.0
        """
        panel, data = self._panel("update"), self._live("update")[0].all_data
        assert self._source.again
        frame, changes = with_rows(panel.frame, rows, panel.by, data.observe)
        earlier = {label: each._state for label, each in self._series.items()}
        seed = choose_seed(self.seed if seed is None else seed)
        found = self._source.again(panel.with_data(frame), seed, Pool(workers, executor), earlier)
        source = replace(found._source, call=f"{self._source.call}.update(rows, {seed=})")
        found._account.data_facts["Since the last fit"] = changes
        return self._of(found._series, source, seed)._warned()

    def save(self, path: PathLike) -> Path:
        """Write one NetCDF file with the estimates or draws, the data and the settings.

        Use it to keep a fit for next week. `ed.load` reads it back.

        Example:
            >>> import pandas as pd
            >>> model = ed.Model(lambda t, x, p: p.rate, initial={"C": 0}, parameters={"rate": 9})
            >>> data = pd.DataFrame({"cases": [18, 22, 21, 19]}, index=[1, 2, 3, 4])
            >>> observe = {"cases": ed.observe.Poisson("C", over=1)}
            >>> fit = ed.fit(model, data, observe, estimate={"rate": (1, 99)}, starts=1, seed=1)
            >>> again = ed.load(fit.save("fit.nc"), model=model, observe=observe)
            >>> again.forecast(1).table["mean"].round().tolist()
            [20.0]
        """
        if Path(path).suffix.lower() != ".nc":
            raise EpidriftError(
                f"Cannot save to {path}: the file is NetCDF. End its name with .nc, or write "
                ".table or .draws with to_csv."
            )
        panel, source = self._panel("save"), self._source
        contents = {
            "verb": self._verb,
            "call": source.call,
            "versions": source.versions,
            "seed": self.seed,
            "options": self._options,
            "priors": source.priors,
            "data": panel.frame,
            "labels": list(self._series),
            "series": [each._contents() for each in self._series.values()],
        }
        return records.write(contents, path, FORMAT, FORMAT_VERSION)

    def to_arviz(self) -> Any:
        """The draws, the data and the model's predictions of them, as ArviZ holds those.

        Use it for pair plots, further checks of the chains, and posterior predictive checks. Each
        draw predicts a new course of the model. Only a model without noise has the pointwise
        log-likelihood that `loo` needs.

        Example:
            >>> import pandas as pd
            >>> model = ed.Model(lambda t, x, p: p.rate, initial={"C": 0}, parameters={"rate": 9})
            >>> data = pd.DataFrame({"cases": [18, 22, 21, 19]}, index=[1, 2, 3, 4])
            >>> observe = {"cases": ed.observe.Poisson("C", over=1)}
            >>> fit = ed.fit(model, data, observe, estimate={"rate": (1, 99)}, starts=1, seed=1)
            >>> fit.to_arviz().posterior_predictive["cases"].shape
            (1, 1000, 4)
        """
        if (library := arviz.arviz()) is None:
            raise EpidriftError(f"to_arviz needs ArviZ. Run {arviz.INSTALL}.")
        shortest = min(each._by_chain.shape[1] for each in self._series.values())
        draws = {label: each._by_chain[:, :shortest] for label, each in self._series.items()}
        posterior = self._by_name(
            lambda label: draws[label], lambda own: np.stack([*own.values()], 2)
        )
        by = str(self._options.get("by"))
        groups = {"posterior": posterior, **self._sample_statistics()}
        coords, dims = {by: list(self._members)}, {name: [by] for name in self._specific}
        if self._fitted:
            series = {
                k: (m._live("to_arviz")[1].state_space, draws[k]) for k, m in self._series.items()
            }
            found, labels = arviz.data_groups(series, np.random.default_rng([self.seed, _STREAM]))
            groups |= found
            coords |= {f"{name}_row": rows for name, rows in labels.items()}
            dims |= {name: [f"{name}_row"] for name in labels}
        groups = {name: group for name, group in groups.items() if group}
        return arviz.inference_data(library, groups, coords=coords, dims=dims)

    def plot(self, series: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """One column of the data, by default the first, against the model.

        A panel draws its first series. For another, use `fit[label].plot()`.
        """
        from epidrift.reports.figures.fits import data_against_model

        label, first = next(iter(self._series.items()))
        return first._figure(data_against_model, series, label, ax)

    def _warned(self) -> Self:
        if self._notes:
            warn(*self._notes)
        return self

    # A single series and a panel, alike

    @property
    def _series(self) -> Mapping[Any, Self]:
        return self._members or {None: self}

    @property
    def _specific(self) -> Sequence[str]:
        return (self._options.get("specific") or ()) if self._members else ()

    def _for_each_series(self, work: Callable[[Self, int], Any], seed: int | None) -> Any:
        """`work` of this result and a seed, or of each series by its label, on noise of its own."""
        seed = self.seed if seed is None else choose_seed(seed)
        if not self._members:
            return work(self, seed)
        found = {}
        for (label, member), own in zip(
            self._members.items(), seeds(seed, len(self._members)), strict=True
        ):
            with naming(label):
                found[label] = work(member, own)
        return found

    def _by_name(
        self, values_of: Callable[[Any], Array], join: Callable[[dict[Any, Array]], Any]
    ) -> dict[str, Any]:
        """Each series' (…, unknowns) by the user's names. Those of a specific name are joined."""
        found = {}
        for name, at in self._account.positions.items():
            own = {label: values_of(label)[..., at][()] for label in self._series}
            found[name] = join(own) if name in self._specific else next(iter(own.values()))
        return found

    def _side_by_side(self, table: Callable[[Self], pd.DataFrame], axis: int) -> pd.DataFrame:
        """The members' tables with the unknowns along an axis. A shared one stands once."""
        tables = {label: table(member) for label, member in self._members.items()}
        positions, parts = self._account.positions.items(), []
        for is_specific, place in (
            (k in self._specific, p) for k, at in positions for p in np.ravel(at)
        ):
            for label, its_table in list(tables.items())[: None if is_specific else 1]:
                part = its_table.take([place], axis)
                name = f"{part.axes[axis][0]}[{cell(label)}]" if is_specific else part.axes[axis][0]
                parts.append(part.set_axis(pd.Index([name], name=part.axes[axis].name), axis=axis))
        return pd.concat(parts or list(tables.values())[:1], axis=axis, join="inner")

    @property
    def _by_chain(self) -> Array:
        """The draws as (chains, draws, unknowns)."""
        return self.draws.to_numpy()[None]

    def _sample_statistics(self) -> dict[str, dict[str, Array]]:
        return {}

    def _live(self, wanted: str) -> tuple[FittingProblem, FittedModel]:
        if not (self._problem and self._fitted):
            raise EpidriftError(
                f"{wanted} needs the model, and a file holds no code. Load it with "
                "ed.load(path, model=..., observe=...)."
            )
        return self._problem, self._fitted

    def _panel(self, wanted: str) -> Panel:
        self._live(wanted)
        if self._source.panel is None:
            raise EpidriftError(f"This is one series of a panel. Call {wanted} on the whole.")
        return self._source.panel

    def _contents(self) -> dict[str, Any]:
        """What a file holds of one series. It reads the same from Python or the command line."""
        with spelled_by(None):
            notes = self.notes
        return {name.lstrip("_"): getattr(self, name) for name in self._stored} | {
            "log_likelihood": (float(self.log_likelihood), self.log_likelihood.se),
            "notes": notes,
            "draws": self.draws,
            "draws_attributes": self.draws.attrs,
            "model": self._card,
            "identity": identity(self._live("save")[0]),
        }

    # The parts from which both kinds of result build their pages

    @functools.cached_property
    def _card(self) -> ModelCard:
        """What a page shows of the model. A loaded result has this from its file."""
        return (
            next(iter(self._members.values()))._card if self._members else ModelCard.of(self.model)
        )

    @property
    def _closing(self) -> Section:
        """The last section, whose `code` repeats the work."""
        section = self._reproduction(self._verb, None, {"seed": self.seed}, self._source.versions)
        return replace(section, code=self._command or self._source.call)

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

    def _figure(self, draw: Callable[..., "Axes"], name: Any, label: Any, ax: Any = None) -> "Axes":
        name = self.observations.index[0] if name is None else name
        if name not in list(self.observations.index):
            raise unknown("series", name, self.observations.index)
        rows = self.predictions[self.predictions["series"] == name]
        rows = rows.dropna(subset=["observed", "median"], how="all")
        return draw(ax, rows, series_title(name, label), self._account.time_unit)

    def _data_figures(self) -> list[Callable[[], "Axes"]]:
        from epidrift.reports.figures.fits import data_against_model

        return [
            functools.partial(each._figure, data_against_model, name, label)
            for label, each in list(self._series.items())[:_MOST_SERIES_DRAWN]
            for name in each.observations.index
        ]

    def _data_sections(self) -> list[Section]:
        """What was fitted, and any forecast that goes with it."""
        account, text = self._account, list(self._account.file_notes)
        if len(self._members) > _MOST_SERIES_DRAWN:
            text.append(f"The first {_MOST_SERIES_DRAWN} of {len(self._members)} series are drawn.")
        table, facts = readable(account.data), account.data_facts
        sections = [Section("The data", text, table=table, facts=facts, brief=True)]
        if self._forecast:
            verdict, _ = self._forecast._verdict()
            sections += self._forecast._sections(lead=[verdict], said=self._notes)
        return sections

    def _health_figure(self, column: str, particles: int | None = None) -> "Axes":
        from epidrift.reports.figures.fits import filter_health

        first = next(iter(self._series.values()))
        return filter_health(first.health[column], particles, self._account.time_unit)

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
        account = self._account
        figures = [*figures, lambda: self._health_figure("log_likelihood")]
        if account.particles > 1:
            figures.append(lambda: self._health_figure("effective_particles", account.particles))
        which = [f"The filter, and the model below, are those of {cell(k)}." for k in self._members]
        facts = {**account.workings, **facts}
        return [
            Section(title, which[:1], figures=figures, table=table, facts=facts, folded=True),
            self._card.section(account.solver),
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
            "forecast": self._forecast._data() if self._forecast else None,
        }
