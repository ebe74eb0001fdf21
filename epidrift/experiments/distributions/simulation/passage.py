"""The time of a first passage, from paths that are followed through every step."""

import math
from dataclasses import replace

import numpy as np

from epidrift.experiments.accuracy.refinement import Halving
from epidrift.experiments.distributions.laws import Answer, PassageTime
from epidrift.experiments.distributions.questions import Passage
from epidrift.experiments.distributions.simulation.paths import LONGER, Sample, Sampler, horizons
from epidrift.experiments.distributions.simulation.rest import at_rest
from epidrift.experiments.settings import DEFAULT_ERROR
from epidrift.experiments.statistics import describe_rows
from epidrift.models.expressions.layout import Array
from epidrift.notes import Wording, note


@note
def still_on_the_way(t: float, share: float, is_arriving: bool) -> Wording:
    finding = f"By t = {t:.4g}, a share of {share:.3g} of the paths may still arrive."
    if is_arriving:
        return f"{finding} The probability is a lower bound, and the mean and the sd are unknown."
    return (
        f"{finding} None has in the last three quarters of that time. The probability and the mean "
        "are those of arriving by then, and so are lower bounds."
    )


@note
def never_reaches_zero(name: str) -> Wording:
    return f"The formulas prove that {name} stays above zero, so no paths were needed."


def passage_time(question: Passage, sampler: Sampler) -> Answer[PassageTime]:
    """Run until each path has arrived or never will. Then shorten the step until that settles."""
    model, quantity = question.model, question.quantity
    is_positive = (
        quantity.state in model.sde.positive_states and not model.sde.equations.transitions
    )
    if is_positive and question.level.below and question.level.value <= 0:
        never = PassageTime(0.0, math.inf, math.nan, np.zeros_like)
        return Answer(never, notes=[never_reaches_zero(quantity.name)])
    sampler = replace(sampler, until=(quantity, question.level))

    def share_on_the_way(sample: Sample) -> float:
        resting = at_rest(model, sample.times[-1], sample.x[-1])[quantity.states].all(axis=0)
        return float((np.isnan(sample.passages) & ~(resting & (not quantity.reads_time))).mean())

    def judge(time: PassageTime, rougher: PassageTime) -> Halving[None]:
        """The change in the probability or, if that has settled, the one in the mean."""
        chances = np.array([time.probability, rougher.probability])
        se = math.sqrt(chances @ (1 - chances) / paths)
        of_chance = Halving(None, float(np.ptp(chances)), DEFAULT_ERROR * chances[0], se)
        if not of_chance.settled or not chances.all():
            return of_chance
        se = math.hypot(time.standard_errors[0], rougher.standard_errors[0])
        return Halving(None, time.mean - rougher.mean, DEFAULT_ERROR * time.mean, se)

    spans = horizons(model, model.t_end - model.t_start)
    runs = (sampler.run(model, np.array([model.t_start + span])) for span in spans)
    sample = next(runs)
    # A path that overflows loses its passage too, so a run that has any is of no use.
    while share_on_the_way(sample) and (longer := next(runs, None)) and longer.is_finite.all():
        sample = longer
    span, paths = sample.times[-1] - model.t_start, sample.setup.paths
    time = rougher = _empirical(sample)
    if not sample.setup.replay(sample.setup.segment(model)).is_exact_for(quantity.places):
        sample, time, rougher = sampler.refined(sample, _empirical, judge)

    times = np.linspace(0, span, paths + 1)
    error = sample.sampling_error(paths) + np.abs(time.cdf(times) - rougher.cdf(times)).max()
    doubts = sample.doubts
    if share := share_on_the_way(sample):
        is_arriving = not time.probability or time.cdf(np.array(span / LONGER)) < time.probability
        doubts = [still_on_the_way(sample.times[-1], share, bool(is_arriving)), *doubts]
        time = replace(time, mean=math.nan, sd=math.nan) if is_arriving else time
    return Answer(time, error + share, rougher, notes=sample.notes, doubts=doubts)


def _empirical(sample: Sample) -> PassageTime:
    """The law of the passages that were seen."""
    paths, t_start = len(sample.passages), sample.setup.stepping.t_start
    times = np.sort(sample.passages[np.isfinite(sample.passages)]) - t_start

    def cdf(elapsed: Array) -> Array:
        return np.asarray(times.searchsorted(elapsed, "right") / paths)

    if not times.size:
        return PassageTime(0.0, math.inf, math.nan, cdf)
    found = describe_rows(times[None])
    mean, sd, *errors = np.nan_to_num([found[k][0] for k in ("mean", "sd", "mean_se", "sd_se")])
    return PassageTime(len(times) / paths, float(mean), float(sd), cdf, np.array(errors))
