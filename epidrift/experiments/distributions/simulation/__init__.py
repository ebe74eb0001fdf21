"""The same answers from simulated paths, for a model whose equation cannot be solved.

    paths        running them, and the law in them with its error
    long_run     runs from far-apart starts, until those agree
    far_starts   where those start
    passage      runs until every path has arrived
    rest         which states of a path will never move again

The error of a probability is its 99.7% bound from sampling, plus the change that a quarter of the
step makes. From order 1/2 on, that change is at least the error of the step.
"""

from typing import Any

import numpy as np

from epidrift.experiments.distributions.laws import Answer
from epidrift.experiments.distributions.questions import AtTime, LongRun, Question
from epidrift.experiments.distributions.simulation.long_run import limit_law
from epidrift.experiments.distributions.simulation.passage import passage_time
from epidrift.experiments.distributions.simulation.paths import Sampler, law_in

__all__ = ["Sampler", "solve"]


def solve(question: Question, sampler: Sampler) -> Answer[Any]:
    if isinstance(question, AtTime):
        sample = sampler.run(question.model, np.array([question.t]))
        return law_in(sample, sampler, question.followed)
    if isinstance(question, LongRun):
        return limit_law(question, sampler)
    return passage_time(question, sampler)
