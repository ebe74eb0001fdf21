"""The solver and the time step of a particle filter, and the checks of that step.

The default step is a share of the time between rows. Euler steps are checked afterwards, by what
halving them does to the log-likelihood. Multinomial steps lengthen every stay, which an estimate
can absorb unseen, so they also get the check of bias that `simulate` has.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError, listing, positive_number
from epidrift.experiments.accuracy.checking import check_step
from epidrift.experiments.accuracy.refinement import Halving
from epidrift.experiments.accuracy.stepping import StepCheck, Stepping
from epidrift.experiments.accuracy.switches import conversion_doubts
from epidrift.experiments.fitting.filtering.replicates import (
    CollapseError,
    LogLikelihood,
    ReplicatedFilter,
)
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.settings import DEFAULT_ERROR
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.notes import Note, Wording, note
from epidrift.reports.tables import with_error
from epidrift.spelling import argument

NOTABLE_DIFFERENCE = 1.0  # in log-likelihood: about half the fall that ends a 95% interval
_SOLVERS = ("compiled:euler", "jumps:multinomial", "jumps:exact")
_STEPS_BETWEEN_ROWS, _FEWEST_STEPS = 20, 200  # rules of thumb, which the checks below back up
_ROUNDING = 1e-9  # Without this margin the widest gap could round to two steps.
_CHECKING_PARTICLES = 1000  # A check of the default step has this many, or a quarter if more.
_NOTABLE_BIAS = 2 * DEFAULT_ERROR  # a margin over the error that a default step just meets


@note
def half_step_collapses(dt: float) -> Wording:
    return (
        f"At half of {argument('dt', dt, 'g')} the filter collapses.",
        f"Use a smaller {argument('dt')}.",
    )


@note
def likelihood_depends_on_step(dt: float, change: float, se: float) -> Wording:
    return (
        f"Halving {argument('dt', dt, 'g')} changes the log-likelihood by "
        f"{with_error(change, se)}, so the results depend on the step.",
        f"Use a smaller {argument('dt')}.",
    )


@note
def step_biases_estimates(cause: Note) -> Wording:
    return f"The step biases the estimates. {cause}"


def filter_solver(name: object, model: Model) -> Solver:
    """The argument `solver`, checked."""
    name = _SOLVERS[0] if name == "auto" else name
    if name not in _SOLVERS:
        choices = listing([argument("solver", _SOLVERS[0]), *map(repr, _SOLVERS[1:])])
        raise EpidriftError(f"A particle filter takes {choices}, not {name!r}.")
    return registry.require(name, model.sde.equations)


def choose_step(
    model: Model, data: ObservedData, solver: Solver, dt: float | None
) -> tuple[float, list[Note]]:
    """The longest step, which is at most the widest gap, and any doubts about the steps."""
    doubts = conversion_doubts([model], solver, data.t_end)
    if dt is not None:
        widest_gap = float(np.diff(data.times, prepend=model.t_start).max()) or data.spacing
        return min(positive_number("dt", dt), widest_gap * (1 + _ROUNDING)), doubts
    usual = min(data.spacing / _STEPS_BETWEEN_ROWS, (data.t_end - model.t_start) / _FEWEST_STEPS)
    check = _multinomial_check(model, data, solver, None, usual)
    return (check.stepping.dt or usual, list(check.doubts)) if check else (usual, doubts)


def bias_notes(state_space: StateSpaceModel, fitted: Model) -> list[Note]:
    """A note if multinomial steps are too long for the model at its estimates."""
    check = _multinomial_check(fitted, state_space.data, state_space.solver, state_space.dt)
    if check and check.bias and check.bias.low > _NOTABLE_BIAS:
        return [step_biases_estimates(cause) for cause in check.doubts]
    return []


def _multinomial_check(
    model: Model, data: ObservedData, solver: Solver, dt: float | None, usual: float | None = None
) -> StepCheck | None:
    """The check of a step `dt`, or a choice from the `usual` one. Other solvers give None."""
    if not solver.whole or solver.adaptive:
        return None
    asked = Stepping(solver, data.t_end, dt, t_start=model.t_start)
    # To leave out dt is no remedy here: the default suits the declared values, not the estimates.
    return check_step(
        [model], asked, DEFAULT_ERROR, automatic=False, usual_dt=usual, dt_advice="required"
    )


def at_half_step(
    state_space: StateSpaceModel,
    values: Array,
    particles: int,
    generator: np.random.Generator,
    pool: Pool,
) -> LogLikelihood | None:
    """The log-likelihood with steps of half the length, or None if the filter collapses."""
    with contextlib.suppress(CollapseError):
        halved = replace(state_space, dt=state_space.dt / 2)
        return ReplicatedFilter.run(halved, values, particles, generator, pool).log_likelihood
    return None


def halving_notes(coarse: LogLikelihood, fine: LogLikelihood | None, dt: float) -> list[Note]:
    """A note unless the log-likelihoods at `dt` and at half of it agree."""
    if fine is None:
        return [half_step_collapses(dt)]
    halving = Halving(fine, fine - coarse, NOTABLE_DIFFERENCE, math.hypot(fine.se, coarse.se))
    return [] if halving.settled else [likelihood_depends_on_step(dt, halving.change, halving.se)]


def default_step_notes(
    state_space: StateSpaceModel,
    values: Array,
    particles: int,
    generator: np.random.Generator,
    pool: Pool,
    coarse: LogLikelihood | None = None,
) -> list[Note]:
    """A quick halving of default Euler steps. `coarse` is their log-likelihood, if it is known."""
    if state_space.solver.whole:
        return []
    fewer = max(particles // 4, min(particles, _CHECKING_PARTICLES))
    try:
        if coarse is None:
            coarse = ReplicatedFilter.run(
                state_space, values, fewer, generator, pool
            ).log_likelihood
    except CollapseError:
        return []  # With fewer particles a collapse says nothing of the step.
    fine = at_half_step(state_space, values, fewer, generator, pool)
    return [] if fine is None else halving_notes(coarse, fine, state_space.dt)
