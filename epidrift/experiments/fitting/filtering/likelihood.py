"""`log_likelihood`: the likelihood of data under a model, with its Monte Carlo error."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import warn
from epidrift.experiments.fitting.filtering.replicates import LogLikelihood, ReplicatedFilter
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.filtering.step import (
    choose_step,
    default_step_notes,
    filter_solver,
)
from epidrift.experiments.fitting.filtering.unknowns import NO_VALUES
from epidrift.experiments.fitting.observations.distributions import Observation
from epidrift.experiments.fitting.observations.formulas import trace_observations
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.observations.window_checks import window_notes
from epidrift.experiments.settings import choose_seed
from epidrift.models.model import Model
from epidrift.progress import announced


@announced("log_likelihood")
def log_likelihood(
    model: Model,
    data: pd.DataFrame,
    observe: Mapping[Any, Observation],
    *,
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
        data: Indexed by model time or by date. NaN is a missing value.
        observe: For each column to use, an observation from `ed.observe`.
        dt: The longest step. By default a twentieth of the time between rows, or less.
        particles: In each filter.
        origin: The date at which t = 0. By default the model's, or the first date of the data.
        solver: What moves the particles. By default Euler steps of the diffusion. With
            "jumps:multinomial" or "jumps:exact" they are whole individuals.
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
    observed = ObservedData.of(data, observe, origin, model)
    seed = choose_seed(seed)
    formulas = trace_observations(model, observed, bounds={})
    scheme = filter_solver(solver, model)
    step, step_notes = choose_step(model, observed, scheme, dt)
    state_space = StateSpaceModel(model, observed, formulas, scheme, step)
    size = state_space.filter_size(particles)
    generator = np.random.default_rng(seed)
    pool = Pool(workers, executor)

    filters = ReplicatedFilter.run(state_space, NO_VALUES, size, generator, pool, seed)
    estimate = filters.log_likelihood
    notes = list(window_notes(model, observed, formulas))
    if dt is None:
        notes += default_step_notes(state_space, NO_VALUES, size, generator, pool, estimate)
    notes += [*filters.notes, *step_notes]
    if notes:
        warn(*notes)
    return estimate
