"""A trial that has not seen what the run saw has not passed, so the run's own paths are checked.

A rare import may come on none of a trial's 64 paths, and yet make all of a run's outbreaks.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epidrift.engine.noise import Noise
from epidrift.engine.parallel import Pool
from epidrift.experiments.accuracy.refinement import refine
from epidrift.experiments.accuracy.stepping import Stepping
from epidrift.experiments.diagnostics import DiagnosticCounts
from epidrift.experiments.ensembles.following import step_errors
from epidrift.experiments.ensembles.following.replay import Replay
from epidrift.experiments.ensembles.following.step_errors import MEANS, Criterion, StepErrors
from epidrift.experiments.ensembles.running.setup import Setup
from epidrift.experiments.ensembles.statistics.path_answers import PEAK, PEAK_TIME, QUESTIONS, Asked
from epidrift.models.model import Model
from epidrift.progress import progress


def checked_on_unusual_paths(
    setup: Setup, model: Model, noise: Noise, tally: DiagnosticCounts
) -> Setup:
    """The set-up as it is, or with a shorter step for the run to be repeated at, or with a doubt.

    The unusual paths are solved again on the same noise. Their error counts by their share of all.
    """
    check, count = setup.check, len(model.states)
    if not (tally.unusual and tally.usual and check.error and check.bias) or check.doubts:
        return setup
    # In a sweep, the tally has counted the paths of one point after those of another.
    point = tally.unusual[0] // setup.paths
    paths = [each % setup.paths for each in tally.unusual if each // setup.paths == point]
    segment, asked = setup.segment(model, noise), Asked(tuple((i,) for i in range(count)))
    replay = Replay.of(segment, setup.paths, setup.is_chosen, Pool(1, setup.executor))
    titles = [f"On the run's unusual paths, {s}, {q}" for q in QUESTIONS for s in model.states]
    others = (1 / tally.unusual_share - 1) * tally.usual.sizes

    def levels(error: float) -> Iterator[tuple[Stepping, StepErrors]]:
        for halvings, stepping in enumerate(step_errors.halvings(setup.stepping)):
            level = replay.pair(2**halvings)[1] if halvings else replay
            if halvings and not (setup.is_chosen and level.work(1) < step_errors.MOST_WORK):
                return
            coarse, fine = (
                np.mean([each.answers(asked, range(path, path + 1)) for path in paths], axis=0)
                for each in level.pair()
            )
            floor = np.tile(others + np.abs(fine.reshape(-1, count)[PEAK]), (len(QUESTIONS), 1))
            floor[PEAK_TIME] = np.inf
            criterion = Criterion(error, MEANS, np.inf, floor=floor.ravel())
            yield stepping, StepErrors.of(criterion, coarse, fine)

    with progress("checking the step on unusual paths"):
        found = levels(check.error)
        _, first = level = next(found)
        stepping, last = refine(itertools.chain([level], found), lambda each: each[1].settled)
    if first.settled:
        return setup
    doubts = first.doubts(titles, setup.stepping.step)
    if last.settled:
        check = check.shortened(stepping, step_errors.step_shortened_for(doubts))
    else:
        check, last = replace(check, doubts=tuple(doubts)), first
    assert check.bias
    size = max(check.bias.size, float(np.nanmax(last.shares[0])))
    return replace(setup, check=replace(check, bias=replace(check.bias, size=size)))
