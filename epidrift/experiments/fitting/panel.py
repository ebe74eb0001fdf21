"""Panels: independent series, such as those of regions, with some unknowns in common.

Each series is a `FittingProblem` of its own, and the log-likelihoods add up. Data that are not
split make a panel of one series, whose label is None.
"""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from epidrift._version import __version__
from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError, listing, positive_number, unknown
from epidrift.experiments.fitting.filtering.unknowns import Unknowns
from epidrift.experiments.fitting.observations.added_parameters import one_or_many
from epidrift.experiments.fitting.observations.distributions import require_observations
from epidrift.experiments.fitting.observations.formulas import Bounds
from epidrift.experiments.fitting.observations.frames import split, stacked
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.problem import FittingProblem
from epidrift.experiments.fitting.storage.checkpoints import Checkpoint
from epidrift.experiments.fitting.storage.identity import identity
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model, require_model
from epidrift.notes import Note, Wording, note
from epidrift.progress import gathered
from epidrift.reports.tables import cell

Outcome = TypeVar("Outcome")
Models = Model | Mapping[Any, Model]
"""One model for all series, or each one's own by its label."""


@note
def in_series(labels: list[Any], found: Note) -> Wording:
    return f"In {listing(labels, written=cell)}: {found.finding}", found.remedy


def panel_notes(by_label: Mapping[Any, Sequence[Note]]) -> list[Note]:
    """Each note once, with the series that it is for, unless it is for all."""
    labels_of: dict[Note, list[Any]] = {}
    for label, notes in by_label.items():
        for each in dict.fromkeys(notes):
            labels_of.setdefault(each, []).append(label)
    return [
        each if len(labels) == len(by_label) else in_series(labels, each)
        for each, labels in labels_of.items()
    ]


def series_title(name: Any, label: Any) -> str:
    """What a page calls one column of one series."""
    return str(name) if label is None else f"{name} in {cell(label)}"


def seeds(seed: int, count: int) -> list[int]:
    """One for each of so many series, so that their noises are independent. One alone keeps it."""
    return [seed] if count == 1 else np.random.SeedSequence(seed).generate_state(count).tolist()


@contextlib.contextmanager
def naming(label: Any) -> Iterator[None]:
    """Within this, an error names the series that it is about."""
    try:
        yield
    except EpidriftError as error:
        if label is not None:
            error.args = (f"In {cell(label)}: {error}",)
        raise


@dataclass(frozen=True, eq=False)
class Panel:
    """The problems of some series. All have the same unknowns, of which the shared ones come first.

    Attributes:
        by: The name of the column of labels, or None.
        frame: The columns of the data that are read.
        shared: How many of the unknowns are shared.
        options: The keywords that set this panel up again.
        with_data: It gives the panel with the same settings, from another such frame.
    """

    by: Any
    frame: pd.DataFrame
    problems: Mapping[Any, FittingProblem]
    shared: int
    options: Mapping[str, Any]
    with_data: Callable[[pd.DataFrame], "Panel"]

    @classmethod
    def of(
        cls,
        model: Models,
        data: object,
        observe: Any,
        bounds: Bounds,
        *,
        by: Any = None,
        specific: Any = None,
        origin: Any = None,
        hold_out: float | None = None,
        trim: Callable[[Any, ObservedData, pd.Index], ObservedData] = lambda label, data, _: data,
        **settings: Any,
    ) -> Self:
        """Check the arguments of these names in a public call, and set each series up.

        Args:
            trim: From a series' label, its data and the index of all, to the rows that are wanted.
            settings: As for `FittingProblem.of`.
        """
        frames = split("data", data, by)
        models = _models(model, frames, by)
        specific = _specific_names(specific, bounds, by)
        bounds = dict(sorted(bounds.items(), key=lambda entry: entry[0] in specific))
        frame = stacked("data", frames, by, _columns_read(frames, observe, models, bounds))
        is_dated = isinstance(frame.index, pd.DatetimeIndex)
        if origin is None and is_dated and not any(each.origin for each in models.values()):
            origin = frame.index.min()

        problems = {}
        for label, its_model in models.items():
            with naming(label):
                series = ObservedData.of(frames[label], observe, origin, its_model, bounds)
                held = _held_out(hold_out, series.lag(frame.index.max()))
                problems[label] = FittingProblem.of(
                    its_model, trim(label, series, frame.index), bounds, hold_out=held, **settings
                )
        first, *others = problems.values()
        if any(each.unknowns.labels != first.unknowns.labels for each in others):
            raise EpidriftError(
                "The models give other shapes to what is estimated. Make them all alike."
            )
        shared = sum(
            at.size for name, at in first.unknowns.positions.items() if name not in specific
        )
        keywords = {"hold_out": hold_out, "by": by, "specific": specific or None}
        options = first.options | keywords
        if len({each.all_data.calendar for each in problems.values()}) > 1:
            raise EpidriftError("The models differ in origin or time_unit. Give them all the same.")
        again = functools.partial(
            cls.of, model, observe=observe, bounds=bounds, origin=origin, **keywords, **settings
        )
        return cls(by, frame, problems, shared, options, again)

    def __len__(self) -> int:
        return len(self.problems)

    @property
    def unknowns(self) -> Unknowns:
        """Those of the first series."""
        return next(iter(self.problems.values())).unknowns

    @property
    def subject(self) -> str:
        """The first arguments of the call, as code."""
        return f"model, data, {next(iter(self.problems.values())).all_data.observe!r}"

    @property
    def is_pooled(self) -> bool:
        """Whether one series' data bear on another's unknowns."""
        return len(self) > 1 and self.shared > 0

    @property
    def places(self) -> Array:
        """(series, unknowns). Where each stands in one vector of them all."""
        own = np.arange(len(self) * (len(self.unknowns) - self.shared)).reshape(len(self), -1)
        return np.hstack([np.tile(np.arange(self.shared), (len(self), 1)), self.shared + own])

    @property
    def prior_powers(self) -> Array:
        """(unknowns,). Each series bears an equal share of a shared unknown's prior."""
        return np.where(np.arange(len(self.unknowns)) < self.shared, 1 / len(self), 1)

    def until(self, t: float) -> Self:
        """With only the rows up to a time to fit, in the series that have a value by then."""
        problems = {}
        for label, problem in self.problems.items():
            data = problem.all_data.head(problem.all_data.rows_until(t))
            if data.reported.any():
                problems[label] = problem._replace(
                    state_space=replace(problem.state_space, data=data)
                )
        return replace(self, problems=problems)

    def each(
        self,
        name: str,
        work: Callable[[Any, np.random.Generator, Pool, Checkpoint], Outcome],
        generator: np.random.Generator,
        pool: Pool,
        checkpoint: Checkpoint | None = None,
    ) -> dict[Any, Outcome]:
        """`work` of each label. The series share out the pool, unless one has it to itself."""
        labels, checkpoint = list(self.problems), checkpoint or Checkpoint()

        def task(label: Any, own: np.random.Generator, *alone: Any) -> Outcome:
            with naming(label):
                return work(label, own, *(alone or (Pool(1), Checkpoint())))

        if len(labels) == 1:
            return {labels[0]: task(labels[0], generator, pool, checkpoint)}
        outcomes = gathered(name, len(self), checkpoint.map(name, task, labels, generator, pool))
        return dict(zip(labels, outcomes, strict=True))

    def described(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """What tells a call on this panel with some `keywords` from any other."""
        return {
            "the version of epidrift": __version__,
            "the model": [identity(problem) for problem in self.problems.values()],
            "the data": self.frame.to_csv(),
            **{key: repr(value) for key, value in {**self.options, **keywords}.items()},
        }


def _models(model: Models, labels: Collection[Any], by: Any) -> dict[Any, Model]:
    if by is None or not isinstance(model, Mapping):
        return dict.fromkeys(labels, require_model(model))
    if missing := [label for label in labels if label not in model]:
        raise EpidriftError(
            f"model has no entry for the {by} {listing(missing, written=repr)}. Give each a model."
        )
    return {label: require_model(model[label]) for label in labels}


def _specific_names(specific: Any, bounds: Bounds, by: Any) -> list[str]:
    names = [] if specific is None else one_or_many(specific)
    if names and by is None:
        raise EpidriftError(f"specific={specific!r} needs by=, the column that names the series.")
    for name in names:
        if name not in bounds:
            raise unknown("name among those estimated, in specific,", name, bounds)
    return names


def _columns_read(
    frames: Mapping[Any, Any], observe: Any, models: Mapping[Any, Model], bounds: Bounds
) -> list[Any]:
    """The observed columns, and those that give them trials, spans or shares."""
    laws = require_observations(observe)
    present = getattr(next(iter(frames.values())), "columns", ())
    taken = {*bounds, *next(iter(models.values())).parameters}
    named = [name for law in laws.values() for name in law.columns if name not in taken]
    return list(dict.fromkeys([*laws, *(name for name in named if name in present)]))


def _held_out(hold_out: float | None, lag: float) -> float | None:
    """The span that is held out of a series whose last row is `lag` before the panel's."""
    if hold_out is None or not lag:
        return hold_out
    return max(positive_number("hold_out", hold_out) - lag, 0) or None
