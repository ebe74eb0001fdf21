"""Starts that lie far from a model's own, and yet lead to the same long run if it has only one.

So they keep its conserved totals, and stay within the bounds that its noise sets. A state that only
events change, such as a regime, takes the values that those give it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from epidrift.engine.jumps.starts import integer_starts
from epidrift.experiments.distributions.quantities import infected_states, totals_of
from epidrift.experiments.distributions.questions import LongRun
from epidrift.experiments.distributions.simulation.paths import Sample
from epidrift.experiments.dynamics.arrays import replaced
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model, revised

# How far, by rules of thumb. A state that takes both signs moves by its size and some standard
# deviations. Any other is multiplied or divided: less where paths must survive it, and more for
# the infected, since a small outbreak may fail where a large one lasts.
_SDS, _FACTOR, _SURVIVABLE_FACTOR, _SMALL_OUTBREAK = 6, 8, 2, 1e-3
_ROUNDING = 1e-14
_ON_THE_WAY = np.linspace(0, 1, 33)[1:]


def far_starts(question: LongRun, own: Sample) -> Iterator[Model]:
    """The model with the infected high and the rest low, and the reverse; and then by turns.

    `own` are paths from the model's start, which show each state's size and whether it has a sign.
    """
    model, sde, equations = question.model, question.model.sde, question.model.sde.equations
    moving = equations.entry_places[[entry != 0 for entry in equations.entries], 1]
    states = np.intersect1d(question.followed, moving)
    is_infected = np.isin(states, infected_states(model) or states)
    by_turns = np.array([equations.states.owner(state)[0] % 2 for state in states], bool)

    seen = np.column_stack([sde.start, *own.x[..., own.is_finite]])[states]
    sizes, is_signed = np.abs(seen).mean(axis=1), seen.min(axis=1) < 0
    reach, factor = 2 * sizes + _SDS * seen.std(axis=1), _FACTOR
    if question.surviving:
        lows, factor = sizes / _SURVIVABLE_FACTOR, _SURVIVABLE_FACTOR
    else:
        outbreak = 1 if own.setup.solver.whole else sizes * _SMALL_OUTBREAK
        lows = np.where(is_infected, outbreak, sizes / factor)
    highs = np.maximum(sizes * factor, sde.start[states])

    for is_high in np.unique([is_infected, ~is_infected, by_turns, ~by_turns], axis=0):
        far = sde.start.copy()
        far[states] = np.where(is_high, highs, lows)
        far[states[is_signed]] = np.where(is_high, reach, -reach)[is_signed]
        start = _within_bounds(model, _with_totals(question, far, states))
        if own.setup.solver.whole:
            start = integer_starts(equations, start[:, None])[:, 0]
        yield revised(model, replace(sde, start=start, start_formulas={}))
    for start in _other_regimes(model, np.setdiff1d(question.followed, moving)):
        yield revised(model, replace(sde, start=start, start_formulas={}))


def _other_regimes(model: Model, regimes: Array) -> Iterator[Array]:
    """The starts to which random events would switch some states, however rarely they fire."""
    sde, seen = model.sde, {model.sde.start.tobytes()}
    for rule in sde.equations.events:
        changes = {state: new for state, new in rule.changes if state in regimes}
        if rule.kind == "rate" and changes:
            values = sde.equations.evaluator([*changes.values()])(
                sde.t_start, sde.start, sde.values
            )
            start = replaced(sde.start, list(changes), values)
            if start.tobytes() not in seen:
                seen.add(start.tobytes())
                yield start


def _with_totals(question: LongRun, far: Array, states: Array) -> Array:
    """A start rescaled to the model's totals, by the least change in relative entropy."""
    model = question.model
    totals = np.array(totals_of(model, question.followed), float)
    dropped = np.setdiff1d(range(len(far)), question.followed)
    if totals.size and dropped.size:  # Only sums of the followed states bind them.
        totals = linalg.null_space(totals[:, dropped].T).T @ totals
    if not totals.size:
        return far
    weights, given = totals[:, states], far[states]
    targets, size = weights @ model.sde.start[states], np.abs(given).sum()

    def rescaled(multipliers: Array) -> Array:
        return np.asarray(given * np.exp(np.sign(given) * (multipliers @ weights)))

    def excess(multipliers: Array) -> Array:
        return np.asarray(weights @ rescaled(multipliers) - targets) / size

    multipliers = optimize.root(excess, np.zeros(len(totals)), method="lm", tol=_ROUNDING).x
    return replaced(far, states, rescaled(multipliers))


def _within_bounds(model: Model, far: Array) -> Array:
    """The last point on the way to a far start before any noise changes sign or has no value."""
    sde = model.sde
    way = sde.start[:, None] + np.outer(far - sde.start, _ON_THE_WAY)
    noise = sde.equations.evaluator(sde.equations.entries[len(far) :])
    signs = np.sign(noise(model.t_start, way, sde.values))
    is_inside = np.logical_and.accumulate((signs == signs[:, :1]).all(axis=0))
    return np.asarray(way[:, max(is_inside.sum() - 1, 0)])
