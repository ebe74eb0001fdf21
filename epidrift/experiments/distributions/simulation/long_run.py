"""The long-run law from paths. It is accepted only once it no longer depends on the start."""

import itertools
import math
from dataclasses import replace

import numpy as np

from epidrift.errors import EpidriftError
from epidrift.experiments.distributions.laws import Answer, Law
from epidrift.experiments.distributions.questions import EXTINCTION, LongRun
from epidrift.experiments.distributions.simulation.far_starts import far_starts
from epidrift.experiments.distributions.simulation.paths import (
    PATHS,
    Sample,
    Sampler,
    distances,
    horizons,
    law_in,
)
from epidrift.experiments.distributions.simulation.rest import at_rest
from epidrift.experiments.kolmogorov import ks_bound
from epidrift.experiments.settings import path_count
from epidrift.models.structure.recurrence import recurrence
from epidrift.notes import Note, Wording, note
from epidrift.spelling import argument

_PHASES = 64  # at which a cycle is seen
_FALSE_ALARM = 0.01  # The chance that two samples of one law are found to differ.
_MOST_OVERFLOWED = 0.005  # of the paths from one start, which is well within the sampling error
_FEWEST_PATHS, _SCOUTING_PATHS = 200, 1000


@note
def starts_agree(t: float) -> Wording:
    return f"Paths from far-apart starts agree from t = {t:.4g} on."


@note
def all_at_rest(t: float) -> Wording:
    return f"Every path has come to rest by t = {t:.4g}."


@note
def over_the_cycle(period: float) -> Wording:
    return f"The rates repeat every {period:.6g}. This is the law at a random time in that cycle."


@note
def starts_disagree(t: float, state: str, distance: float) -> Wording:
    return (
        f"By t = {t:.4g}, a probability of {state} still differs by {distance:.2g} with the start "
        "or with the time. It may be dying out, growing, or slow to settle.",
        "Use distribution for a set time, or threshold to learn whether it dies out.",
    )


@note
def too_few_paths_left(t: float, paths: int) -> Wording:
    return (
        f"By t = {t:.4g}, paths from one start have died out or overflowed: {paths:,} are left.",
        f"More {argument('paths')} leave more survivors.",
    )


@note
def far_start_fails(failure: str) -> Wording:
    return f"The model cannot be run from a far start, so its own may not be forgotten. {failure}"


@note
def rates_never_repeat() -> Wording:
    return "The rates neither settle nor repeat, so there may be no long run."


def limit_law(question: LongRun, sampler: Sampler) -> Answer[Law] | Answer[None]:
    """Run ever longer, until all starts agree halfway with the model's own at the end."""
    model, followed = question.model, question.followed
    if (late := recurrence(model.sde.equations, model.sde.values)) is None:
        return Answer(None, math.nan, doubts=[rates_never_repeat()])
    scout = replace(sampler, paths=min(path_count(model, sampler.paths, PATHS), _SCOUTING_PATHS))
    least = model.t_end - model.t_start
    if question.surviving:  # Survivors may be few, and are fewer at every later time.
        scout = sampler = replace(sampler, until=(question.surviving, EXTINCTION))
        least = 0
    phases = _PHASES if late.period else 1
    cycle = late.period * (np.arange(phases) + 1 / 2) / phases
    steady_from = max(late.since, model.t_start)

    for span in horizons(model, max(least, 2 * late.period, 2 * (steady_from - model.t_start))):
        halfway = math.ceil(span / 2 / late.period) * late.period if late.period else span / 2
        times = steady_from + np.concatenate([halfway + cycle, 2 * halfway + cycle])
        # A few paths from the model's own start show most horizons to be too short.
        own = scout.run(model, times)
        if _has_ended(question, own) and _has_ended(question, own := sampler.run(model, times)):
            found = law_in(own, sampler, followed)
            return replace(found, notes=[all_at_rest(times[0]), *found.notes])
        if not (doubt := _disagreement(own, own, followed)):
            own, doubt = _from_far_starts(question, own, sampler)
        if not doubt:
            found = law_in(own, sampler, followed, phases)
            found.value.x[np.setdiff1d(range(len(model.states)), followed)] = np.nan
            notes = [
                starts_agree(times[0]),
                *([over_the_cycle(late.period)] if late.period else []),
            ]
            error = found.error + (1 / phases if late.period else 0)
            return replace(found, error=error, notes=[*notes, *found.notes])
        if doubt.kind is not starts_disagree:
            break
    assert doubt
    return Answer(None, math.nan, notes=own.notes, doubts=[doubt, *own.doubts])


def _from_far_starts(
    question: LongRun, scouts: Sample, sampler: Sampler
) -> tuple[Sample, Note | None]:
    """Paths from the model's own start, and the first way in which any start differs from them."""
    try:
        runs = sampler.run_together([question.model, *far_starts(question, scouts)], scouts.times)
        own = next(runs)
        doubts = (
            _disagreement(own, each, question.followed) for each in itertools.chain([own], runs)
        )
        return own, next(filter(None, doubts), None)
    except EpidriftError as failure:
        return scouts, far_start_fails(str(failure))


def _has_ended(question: LongRun, sample: Sample) -> bool:
    """Whether every path has come to rest halfway. That is a limit, whatever other starts do."""
    return not question.surviving and bool(
        at_rest(sample.model, sample.times[0], sample.x[0]).all()
    )


def _disagreement(own: Sample, other: Sample, followed: list[int]) -> Note | None:
    """Why the first half of a sample's times is not the second half of the model's own, if not."""
    first, second = np.split(np.arange(len(own.times)), 2)
    halfway, final = other.law(first), own.law(second)
    sizes, overflowed = (len(halfway.weights), len(final.weights)), 1 - other.is_finite.mean()
    if min(sizes) < min(_FEWEST_PATHS, own.setup.paths) or overflowed > _MOST_OVERFLOWED:
        return too_few_paths_left(own.times[-1], min(sizes))
    apart = distances(final, halfway, followed)
    if apart.max() > min(ks_bound(_FALSE_ALARM / len(apart), *sizes), 1 / 2):
        state = own.model.states[followed[apart.argmax()]]
        return starts_disagree(own.times[-1], state, float(apart.max()))
    return None
