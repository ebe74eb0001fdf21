"""`log_likelihood`: the likelihood of data under a model, with its Monte Carlo error."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import warn
from epidrift.experiments.fitting.accuracy.settling import settled
from epidrift.experiments.fitting.accuracy.shifts import Shift, likelihood_shift
from epidrift.experiments.fitting.filtering.replicates import LogLikelihood, ReplicatedFilter
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.filtering.unknowns import NO_VALUES
from epidrift.experiments.fitting.observations.distributions import Observation
from epidrift.experiments.fitting.panel import Models, Panel, panel_notes
from epidrift.experiments.fitting.problem import FittingProblem
from epidrift.experiments.settings import choose_seed
from epidrift.notes import Note
from epidrift.progress import announced

_AIM = 0.2  # of the tolerance, since here the log-likelihood is the answer itself
_CHECKING_PARTICLES = 1000  # A check of the default step has this many, or a quarter if more.


@announced("log_likelihood")
def log_likelihood(
    model: Models,
    data: pd.DataFrame,
    observe: Mapping[Any, Observation],
    *,
    by: Any = None,
    dt: float | None = None,
    particles: int = 5000,
    seed: int | None = None,
    origin: Any = None,
    solver: str = "auto",
    workers: int | None = None,
    executor: Any = None,
) -> LogLikelihood:
    """The log-likelihood of the data, from eight particle filters. Its error is in `.se`.

    Use it to compare models or values on the same data, or inside a search of your own.

    Args:
        model: With `by`, it may also be a dict that has each series' own.
        data: Indexed by model time or by date. NaN is a missing value.
        observe: For each column to use, an observation from `ed.observe`.
        by: A column or an index level that splits the data into independent series, as of regions.
        dt: The longest step. By default one that is short enough not to move the answer.
        particles: In each filter.
        origin: The date at which t = 0. By default the model's, or the first date of the data.
        solver: What moves the particles. By default it suits the model, or is Euler's if `dt` is
            given. With "jumps:multinomial" or "jumps:exact" they are whole individuals.
        workers: The number of threads. It does not affect the result.
        executor: A `concurrent.futures` executor or a Dask client, to use in their place.

    Raises:
        EpidriftError: If some observation is impossible for every particle.

    Example:
        >>> import pandas as pd
        >>> model = ed.Model(lambda t, x, p: p.rate, initial={"C": 0}, parameters={"rate": 9})
        >>> data = pd.DataFrame({"cases": [18, 22, 21, 19]}, index=[1, 2, 3, 4])
        >>> observe = {"cases": ed.observe.Poisson("C", over=1)}
        >>> print(f"{ed.log_likelihood(model.with_parameters(rate=20), data, observe):.2f}")
        -9.93
    """
    panel = Panel.of(model, data, observe, {}, by=by, origin=origin, dt=dt, solver=solver)
    seed, aim = choose_seed(seed), _AIM / math.sqrt(len(panel))  # The errors of the steps add up.

    def of_series(label: Any, generator: np.random.Generator, pool: Pool, _: Any) -> Any:
        return _filtered(panel.problems[label], particles, aim, generator, pool)

    found = panel.each("filtering", of_series, np.random.default_rng(seed), Pool(workers, executor))
    if notes := panel_notes({label: notes for label, (_, notes) in found.items()}):
        warn(*notes)
    return LogLikelihood.total([value for value, _ in found.values()], seed)


def _filtered(
    problem: FittingProblem, particles: int, aim: float, generator: np.random.Generator, pool: Pool
) -> tuple[LogLikelihood, list[Note]]:
    """That of one series, with a step whose error is within the `aim`, and any doubts."""
    size = problem.state_space.filter_size(particles)
    fewer = max(size // 4, min(size, _CHECKING_PARTICLES))

    def check(space: StateSpaceModel) -> tuple[None, list[Shift]]:
        """A step that was given is checked only where that costs next to nothing."""
        if not space.has_step_error or (space.is_dt_given and space.is_random):
            return None, []
        return None, [likelihood_shift(space, NO_VALUES, fewer, generator, pool)]

    step = settled(problem.state_space, check, aim)
    filters = ReplicatedFilter.run(step.state_space, NO_VALUES, size, generator, pool)
    # The notes on the index have been warned of.
    notes = [each for each in problem.notes if each not in problem.all_data.index_notes]
    return filters.log_likelihood, [*notes, *step.notes, *filters.notes]
