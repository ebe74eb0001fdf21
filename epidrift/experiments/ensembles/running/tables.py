"""The step of a verb that tabulates its answers: it is halved until those have settled too.

Like the check of the states, this one has a seed of its own, so its result can be kept.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epidrift.engine.parallel import Pool
from epidrift.experiments.accuracy import pilot
from epidrift.experiments.accuracy.refinement import refine
from epidrift.experiments.accuracy.stepping import StepCheck, Stepping
from epidrift.experiments.draws import representative
from epidrift.experiments.ensembles.following import step_errors
from epidrift.experiments.ensembles.following.outputs import with_outputs
from epidrift.experiments.ensembles.following.replay import Replay
from epidrift.experiments.ensembles.following.step_errors import MEANS, Criterion, StepErrors
from epidrift.experiments.ensembles.running.setup import Setup, remembered
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.path_answers import (
    FINAL,
    PEAK,
    PEAK_TIME,
    QUESTIONS,
    Asked,
    Passage,
    is_a_time,
)
from epidrift.experiments.settings import DEFAULT_PATHS
from epidrift.experiments.statistics import describe_rows
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.notes import Note
from epidrift.progress import announced

COLUMNS = ("mean_step_error", "mean_step_error_se")
_UNSEEN = 4  # A row whose paths spread so many times wider than the trial's is not what it saw.
_SUSPECT = 2  # standard errors beyond `error`
_MOST_SAMPLES = 16  # as a multiple of the first sample's paths
_CHEAP_WORK = 5e6  # of a sample, up to which a larger one is worth its cost without a suspect

# An answer is judged as if it were at least so large, since some are near zero by chance or decay.
_OF_THE_PEAK = 0, 0, step_errors.LEAST_AVERAGE, 0.05  # for each of `QUESTIONS`
_OF_ITS_TERMS = 0.05  # for a difference
_CLEAR_PEAK = 0.05  # A peak that stands less above both ends of the run has no time to speak of.


@dataclass(frozen=True)
class Table:
    """Every one of `QUESTIONS` on some series, and any passages, for each of some models.

    Attributes:
        headings: What tells each model from the others, in a note.
        channels: For scenarios, each one's places in the noise. The answers are then each later
            model's less the first one's.
    """

    models: Sequence[Model]
    headings: Sequence[str]
    names: Sequence[str]
    passages: Sequence[Passage] = ()
    channels: Sequence[Sequence[int] | None] = ()

    def asked(self, model: Model) -> Asked:
        labels = [*model.states, *model.outputs]
        return Asked(series.places_of(labels, self.names), tuple(self.passages))

    @property
    def questions(self) -> list[tuple[str, str]]:
        """The series and the question of each of one model's rows."""
        passages = [(self.names[number], str(level)) for number, level in self.passages]
        return [(name, each) for each in QUESTIONS for name in self.names] + passages


class TableErrors(NamedTuple):
    """Each mean less its limit, its standard error, and the trial's sd, as (models, rows).

    The first scenario has no rows. An error that is unknown is NaN.
    """

    size: Array
    se: Array
    sd: Array

    def columns(self, model: int | None, sd: Array) -> dict[str, Array]:
        """The `COLUMNS` of one model, or of one that was not tried, given the run's own sd."""
        is_unknown = (sd > _UNSEEN * self.sd[model or 0]) | (model is None)
        found = (np.where(is_unknown, np.nan, each[model or 0]) for each in (self.size, self.se))
        return dict(zip(COLUMNS, found, strict=True))


class _Level(NamedTuple):
    """A stepping, the errors of its answers, and the doubts that they leave."""

    stepping: Stepping
    errors: StepErrors
    doubts: Sequence[Note]


@announced("checking the answers' step")
def with_table_checked(setup: Setup, table: Table) -> tuple[Setup, TableErrors]:
    """The run at a step that serves a table, and the errors that this leaves."""
    shape = len(table.models) - bool(table.channels), len(table.questions)
    check, solver = setup.check, setup.solver
    if solver.whole and solver.adaptive and not any(model.outputs for model in table.models):
        return setup, TableErrors(np.zeros(shape), np.zeros(shape), np.full(shape, np.inf))
    if not check.bias or not np.isfinite(check.bias.size):
        return setup, TableErrors(*np.full((3, *shape), np.nan))
    paths = max(setup.paths, DEFAULT_PATHS)
    key = setup.key(table.models), paths, repr(replace(table, models=()))
    check, errors = remembered(key, lambda: _checked(replace(setup, paths=paths), table))
    found = (each.reshape(shape) for each in (errors.size[0], errors.se[0], errors.sd))
    return replace(setup, check=check), TableErrors(*found)


def _checked(setup: Setup, table: Table) -> tuple[StepCheck, StepErrors]:
    """The first step that leaves no doubt or else, of those with the fewest, the longest."""
    tried: list[_Level] = []
    refine(_levels(setup, table, tried), lambda level: not level.doubts)
    stepping, errors, doubts = min(
        tried, key=lambda each: (bool(each.doubts), each.errors.is_off.sum())
    )
    check = setup.check.shortened(stepping, step_errors.step_shortened_for(tried[0].doubts))
    return replace(check, doubts=check.doubts or tuple(doubts)), errors


def _levels(setup: Setup, table: Table, tried: list[_Level]) -> Iterator[_Level]:
    """The checked step and, if it was ours to choose, its halvings while they are affordable."""
    assert setup.check.error
    error, pool = setup.check.error, Pool(setup.workers, setup.executor)
    headings = table.headings[bool(table.channels) :]
    titles = [f"{name}, {each}{heading}" for heading in headings for name, each in table.questions]
    for stepping in step_errors.halvings(setup.stepping):
        replays = []
        for model, channels in itertools.zip_longest(table.models, table.channels):
            trial = representative(model, extremes_first=False)
            noise = replace(setup.noise(model), seed=pilot.SEED, channels=channels)
            segment = setup.with_stepping(stepping).segment(trial, noise)
            replays.append(Replay.of(segment, setup.paths, setup.is_chosen, pool))
        fewest = step_errors.fewest_paths(replays[0], len(replays))
        if tried and sum(each.work(fewest) for each in replays) > step_errors.MOST_WORK:
            return
        errors = _errors(table, replays, fewest, error)
        doubts = errors.doubts(titles, stepping.step, surely=True)
        doubts = doubts or _passage_doubts(table, replays[0], error)
        tried.append(_Level(stepping, errors, doubts))
        yield tried[-1]
        if setup.check.doubts or not setup.is_chosen:
            return


def _passage_doubts(table: Table, replay: Replay, error: float) -> list[Note]:
    """The first on any passage. Each was asked for by name, and gets as many paths as it needs."""
    model = table.models[0]
    criterion = Criterion.of_all(error, replay.paths, origin=model.t_start)
    for number, level in table.passages:
        read = step_errors.reading(table.asked(model).series[number], level)
        errors = step_errors.measured(replay, read, criterion)
        if doubts := errors.doubts([f"{table.names[number]}, {level}"], replay.dt):
            return doubts
    return []


def _errors(table: Table, replays: Sequence[Replay], fewest: int, error: float) -> StepErrors:
    """The errors in the means of all rows. Paths are added while any may be off, but not surely."""

    @functools.cache
    def by_model(paths: range) -> list[Array]:
        return [
            np.array([level.answers(table.asked(model), paths) for level in replay.pair()])
            for model, replay in zip(table.models, replays, strict=True)
        ]

    def solve(paths: range) -> Array:
        first, *others = each = by_model(paths)
        return np.concatenate([x - first for x in others] if table.channels else each, axis=1)

    fine = (answers[1] for answers in by_model(range(fewest)))
    floors = list(map(functools.partial(_least_sizes, table), table.models, fine))
    is_time = [question not in QUESTIONS or is_a_time(question) for _, question in table.questions]
    origin = np.tile(is_time, len(floors)) * table.models[0].t_start
    if table.channels:
        floors, origin = [np.fmax(each, floors[0]) for each in floors[1:]], 0.0
    criterion = Criterion(error, MEANS, replays[0].paths, (), origin, np.hstack(floors))
    samples = step_errors.on_more_paths(solve, criterion, fewest, _MOST_SAMPLES * fewest)

    def is_clear(found: StepErrors) -> bool:
        is_cheap = sum(each.work(found.paths) for each in replays) <= _CHEAP_WORK
        in_doubt = found.is_beyond(_SUSPECT) | (found.is_unconfirmed & is_cheap)
        return bool(found.is_off.any() or not in_doubt.any())

    return refine(samples, is_clear)


def _least_sizes(table: Table, model: Model, answers: Array) -> Array:
    """For each of a model's rows, the least size of which its error is taken as a share."""
    sde, count = model.sde, len(table.names)
    means = describe_rows(answers, ())["mean"][: len(QUESTIONS) * count].reshape(-1, count)
    at_start = with_outputs(sde, np.array([sde.t_start]), sde.start[None, :, None], {}).ravel()
    ends = np.fmax(means[FINAL], [at_start[list(each)].sum() for each in table.asked(model).series])
    floors = np.outer(_OF_THE_PEAK, np.abs(means[PEAK]))
    floors[PEAK_TIME, means[PEAK] - ends <= _CLEAR_PEAK * np.abs(means[PEAK])] = np.inf
    means[PEAK_TIME] -= sde.t_start
    if table.channels:
        floors = _OF_ITS_TERMS * np.fmax(floors, np.abs(means))
    return np.append(floors, np.zeros(len(table.passages)))
