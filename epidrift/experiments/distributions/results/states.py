"""The result of `distribution` and of `stationary`."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import EpidriftError, finite_number
from epidrift.experiments.accuracy.refinement import STANDARD_ERRORS
from epidrift.experiments.distributions.fokker_planck.solving import no_stationary_density
from epidrift.experiments.distributions.laws import METHODS, Answer, Law, Marginal, Method
from epidrift.experiments.distributions.quantities import Quantity
from epidrift.experiments.distributions.questions import AtTime, LongRun
from epidrift.experiments.distributions.results.base import LARGE_ERROR, Moment, Solved
from epidrift.experiments.distributions.results.figures import density_figure, paths_at, paths_from
from epidrift.experiments.ensembles.results.headlines import leading_series
from epidrift.experiments.ensembles.statistics.series import Selection, shown_names
from epidrift.experiments.statistics import QUANTILES, check_quantiles
from epidrift.models.structure.graph import dependencies
from epidrift.notes import Wording, note
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import cell, readable
from epidrift.spelling import argument

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_SIZE = 1e-6  # of its start: a quantity that has all but vanished is judged against this
_NEGLIGIBLE = 1e-9  # probability


@note
def solved_apart(name: str, method: Method, error: float) -> Wording:
    return f"{name} was found apart, by {METHODS[method]}, with an error of {error:.1g}."


@note
def partly_undefined(name: str, probability: float) -> Wording:
    return f"{name} has no value with probability {probability:.2g}. Its figures are of the rest."


class _ByName(Mapping[Any, float]):
    """A figure of each state and output. Any other selection is looked up too."""

    def __init__(self, names: Sequence[str], figure: Callable[[Selection], float]) -> None:
        self._names, self._figure = names, figure

    def __getitem__(self, name: Selection) -> float:
        return self._figure(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))


class StateDistribution(Solved):
    """The distribution of a model's states, at one time or in the long run.

    Questions take a state or an output, or several to add up. One that was left out, such as a
    counter, is solved for when it is first asked about.

    Attributes:
        mean, sd: By name. NaN if unknown.
        table: Those, with their errors, and the 5%, 50% and 95% points.
        verdict: "found", "no stationary density" or "inconclusive".
    """

    def __init__(
        self,
        question: AtTime | LongRun,
        method: Method,
        answer: Answer[Any],
        options: Mapping[str, Any],
        again: Callable[[Selection], "StateDistribution"],
    ) -> None:
        super().__init__(question.model, method, answer, options)
        self._question, self._again = question, again
        self._apart: dict[tuple[int, ...], StateDistribution] = {}
        is_unsolved = isinstance(question, LongRun) and method != "simulation"
        self._law: Law | None = None if is_unsolved and answer.error > LARGE_ERROR else answer.value
        self.verdict = "found" if self._law else "inconclusive"
        if any(each.kind is no_stationary_density for each in answer.doubts):
            self.verdict = "no stationary density"

        labels = [*self._model.states, *self._model.outputs]
        self._names = [name for name in labels if self._has(Quantity(self._model, name))]
        self.mean = _ByName(self._names, lambda name: self._moments(name)[0].value)
        self.sd = _ByName(self._names, lambda name: self._moments(name)[1].value)
        rows = [self._row(*each) for each in shown_names(self._names).items()]
        self.table = pd.DataFrame(rows)
        self.error = float(np.fmax.reduce([answer.error, *self.table.pop("relative_error")]))

    def density(self, state: Selection) -> "pd.Series[float]":
        """The density, indexed by the state's values. For counts, the probability of each.

        Use it to draw the distribution, or to compare it with a formula.

        From paths it is a histogram. It leaves out what an absorbing boundary of an SDE holds.

        Example:
            >>> density = ed.stationary(ed.catalog["ou"]).density("X")
            >>> print(f"{density.max():.3f}")  # 1 / √(2π · 0.125)
            1.128
        """
        quantity = Quantity(self._model, state)
        if not (marginal := self._marginal(quantity)):
            raise EpidriftError(f"There is no density of {quantity.name}. {' '.join(self.notes)}")
        if self._for(quantity).method == "master":
            values, heights = marginal.values, marginal.masses
        elif quantity.state is not None and len(marginal.values) <= marginal.nodes:
            values, heights = marginal.mesh_density()
        else:
            edges, heights = marginal.histogram()
            values = (edges[:-1] + edges[1:]) / 2
        index = pd.Index(values if (values % 1).any() else values.astype(int), name=quantity.name)
        return pd.Series(heights, index, name="density")

    def probability(
        self, state: Selection, *, above: float | None = None, below: float | None = None
    ) -> float:
        """That a state is at or above one level, at or below another, or between the two.

        Use it for the chance of a large outbreak or, with `below=0`, of extinction.

        Example:
            >>> print(f"{ed.stationary(ed.catalog['ou']).probability('X', above=0):.3f}")
            0.500
        """
        if above is None and below is None:
            raise EpidriftError(f"Give a level, as {argument('above')} or {argument('below')}.")
        low = -math.inf if above is None else finite_number("above", above)
        high = math.inf if below is None else finite_number("below", below)
        if low > high:
            raise EpidriftError(
                f"Nothing is both {argument('above', above)} and {argument('below', below)}. For "
                "the two tails, ask for each and add them."
            )
        marginal = self._marginal(Quantity(self._model, state))
        return marginal.between(low, high) if marginal else math.nan

    def quantile(self, state: Selection, level: float) -> float:
        """The least value at or below which a state lies with this probability.

        Use it for a range, or for a capacity that is seldom exceeded.

        Example:
            >>> print(f"{ed.stationary(ed.catalog['ou']).quantile('X', 0.975):.3f}")
            0.693
        """
        (share,) = check_quantiles([finite_number("level", level)])
        marginal = self._marginal(Quantity(self._model, state))
        return float(marginal.quantile(share)) if marginal else math.nan

    def plot(self, state: Selection | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """The density of a state, over a histogram of simulated paths.

        Use it to see the shape of the distribution, and that a simulation agrees.

        Example:
            >>> ed.stationary(ed.catalog["ou"]).plot("X").figure.savefig("density.png")
        """
        quantity = Quantity(self._model, self._leading if state is None else state)
        if not (marginal := self._marginal(quantity)):
            raise EpidriftError(f"There is no density to draw. {' '.join(self.notes)}")
        result = self._for(quantity)
        if result.method == "simulation":
            return density_figure(ax, quantity, None, "", marginal)
        paths = result._paths.marginal(quantity) if result._paths else None
        return density_figure(
            ax, quantity, marginal, METHODS[result.method].removeprefix("the "), paths
        )

    @functools.cached_property
    def _paths(self) -> Law | None:
        question, are_whole = self._question, self.method == "master"
        if isinstance(question, AtTime):
            return paths_at(self._model, question.t, are_whole)
        return self._law and paths_from(question, self._law, are_whole)

    @property
    def _leading(self) -> str:
        names = list(shown_names(self._names).values())
        ranked = [*leading_series(self._model.infected, names), *reversed(names)]
        return next((name for name in ranked if self.sd[name] > 0), ranked[0])

    def _has(self, quantity: Quantity) -> bool:
        if isinstance(self._question, LongRun) and quantity.reads_time:
            return self.method == "simulation" and bool(self._law and self._law.knows(quantity))
        if self._law is None:
            return set(quantity.states) <= set(self._question.followed)
        return self._law.knows(quantity)

    def _for(self, quantity: Quantity) -> "StateDistribution":
        """This result, or one for a quantity that it left out."""
        if self._law is None or self._has(quantity):
            return self
        if isinstance(self._question, LongRun):
            self._require_long_run(quantity, self._law)
        if (key := tuple(quantity.places)) not in self._apart:
            labels = [*self._model.states, *self._model.outputs]
            found = self._apart[key] = self._again([labels[place] for place in key])
            if found.method != self.method:
                self._doubt(solved_apart(quantity.name, found.method, found.error))
        return self._apart[key]

    def _require_long_run(self, quantity: Quantity, law: Law) -> None:
        """Refuse a counter that never stops, and an output that changes with the time itself."""
        equations = self._model.sde.equations
        counters = set(quantity.states).intersection(dependencies(equations).counters())
        formulas = [each for state in counters for each in equations.coefficients_of(state)]
        evaluate = equations.evaluator(equations.at_positive_parts(formulas))
        changes = evaluate(self._model.t_end, law.x, self._model.sde.values)
        is_counting = (np.abs(changes) > 0).any(axis=0)
        if quantity.reads_time or law.weights @ is_counting > _NEGLIGIBLE:
            raise EpidriftError(
                f"{quantity.name} goes on changing for ever, and has no distribution in the long "
                "run. Use distribution, for a set time."
            )

    def _marginal(self, quantity: Quantity) -> Marginal | None:
        if not (law := self._for(quantity)._law):
            return None
        marginal = law.marginal(quantity)
        if marginal.undefined > _NEGLIGIBLE:
            self._doubt(partly_undefined(quantity.name, marginal.undefined))
        return marginal if marginal.values.size else None

    def _moments(self, state: Selection) -> tuple[Moment, Moment]:
        """The mean and the sd."""
        quantity = Quantity(self._model, state)
        if (result := self._for(quantity)) is not self:
            return result._moments(state)
        if not (found := self._marginal(quantity)):
            return Moment(), Moment()
        answer = self._answer
        rougher = answer.rougher.marginal(quantity) if answer.rougher else found
        if self.method == "simulation":
            paths = len(answer.value.weights)
            spread = math.sqrt(max(found.central_moment(4) - found.sd**4, 0)) / (2 * found.sd or 1)
            margins = STANDARD_ERRORS * np.array([found.sd, spread]) / math.sqrt(paths)
        else:  # The error of a probability moves a moment by about so much.
            width = found.sd if found.nodes else np.ptp(found.values[found.masses > 0])
            margins = np.full(2, answer.error * width)
        least = _LEAST_SIZE * abs(quantity.at_start)
        size = max(math.hypot(found.mean, found.sd), least)
        sd = self._judged("sd", quantity.name, (found.sd, rougher.sd), size, margins[1])
        if math.isnan(sd.value):  # Beside an infinite sd, any error in the mean would look small.
            size = max(math.hypot(found.mean, np.ptp(found.quantile(QUANTILES))), least)
            margins[0] = answer.error * size
        return self._judged("mean", quantity.name, (found.mean, rougher.mean), size, margins[0]), sd

    def _row(self, heading: str, name: str) -> dict[str, Any]:
        (mean, sd), marginal = self._moments(name), self._marginal(Quantity(self._model, name))
        points = marginal.quantile(QUANTILES) if marginal else np.full(len(QUANTILES), np.nan)
        return (
            {"state": heading, "mean": mean.value, "mean_error": mean.error}
            | {"sd": sd.value, "sd_error": sd.error}
            | dict(zip(("q05", "median", "q95"), points.tolist(), strict=True))
            | {"relative_error": np.fmax(mean.relative_error, sd.relative_error)}
        )

    def _headline(self, when: str) -> str:
        if self.verdict != "found":
            opening = "The long run is inconclusive. " if self.verdict == "inconclusive" else ""
            return opening + " ".join(each.finding for each in self._answer.doubts[:1])
        name = self._leading
        mean, sd = (cell(each.value) or "unknown" for each in self._moments(name))
        low, _, high = (cell(self.quantile(name, level)) for level in QUANTILES)
        return (
            f"{when}, {name} has the mean {mean} and the sd {sd}. With probability 0.9 it lies "
            f"from {low} to {high}. {self._provenance}"
        )

    def _page(self) -> Page:
        model, question = self._model, self._question
        verb, title, when = "stationary", "Stationary distribution", "In the long run"
        if isinstance(question, AtTime):
            verb, title = "distribution", "Distribution"
            when = f"At {model.calendar.label(question.t)}"
        elif question.surviving:
            title = "Quasi-stationary distribution"
            when += f", while {question.surviving.name} survives"
        sections = self._closing_sections(verb)
        if self.verdict == "found":
            varying = [name for name in shown_names(self._names).values() if self.sd[name] != 0]
            figures = [functools.partial(self.plot, name) for name in varying or [self._leading]]
            sections[:0] = [
                Section("", figures=figures, brief=True),
                Section("", table=readable(self.table), brief=True),
            ]
        return Page(f"{title} of {model.name}", self._headline(when), sections, self._tone)

    def _data(self) -> dict[str, Any]:
        return super()._data() | {"verdict": self.verdict, "table": self.table}
