"""What a run of whole individuals needs before it begins, and what its reader should be told."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from epidrift.adapters.solver import Refusal, Solver, refusal
from epidrift.engine.jumps.starts import whole_starts
from epidrift.errors import EpidriftError, listing
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.experiments.dynamics.timescale import rough_ode
from epidrift.models.expressions.functions import Comparison
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.walk import parts_of
from epidrift.models.formulas.counting import with_whole_events
from epidrift.models.model import Model

MOST_JUMPS = 10**11
_MANY_TRANSITIONS = 100
_MOST_ROUNDED = 0.05  # of a start


def admit(
    models: Sequence[Model], solver: Solver, t_end: float, paths: int, force: bool = False
) -> None:
    """Refuse starts that are no counts, and exact jumps that would take hours."""
    if not solver.whole:
        return
    for reason in filter(None, map(uncountable, models)):
        raise EpidriftError(reason)
    if (
        solver.adaptive
        and not force
        and not _is_plainly_within(models[-1], t_end, paths * len(models))
    ):
        some = models[:: len(models) // 8 + 1]
        each = np.mean([expected_jumps(model, t_end) for model in some])
        require_few_jumps(each * len(models), paths, " force=True runs it anyway.")


def _is_plainly_within(model: Model, t_end: float, paths: int) -> bool:
    """With many transitions, solving for the estimate would take longer than the rest of the start.

    The squares of the noise coefficients add up to the rates, or more. Here every state is as full
    as the fullest start.
    """
    sde, t = model.sde, np.linspace(model.t_start, t_end, 101)
    if len(sde.equations.transitions) < _MANY_TRANSITIONS:
        return False
    full, size = np.full((len(sde.start), len(t)), sde.start.max()), len(sde.start)
    with np.errstate(all="ignore"):
        noise = sde.equations.evaluator(sde.equations.entries)(t, full, sde.values)[size:]
    return bool((noise**2).sum(axis=0).mean() * (t_end - model.t_start) * paths < MOST_JUMPS)


def require_few_jumps(each: float, paths: int, remedy: str = "") -> None:
    if each * paths > MOST_JUMPS:
        raise EpidriftError(
            f"paths={paths:,} would take about {each * paths:.1g} events, and the limit is "
            f"{MOST_JUMPS:.0g}. Use fewer paths, or simulate with solver='jumps:multinomial'."
            + remedy
        )


def _rates(model: Model, t: Array, x: Array) -> Array:
    """As (transitions, times), for rough estimates: what is no rate counts as none."""
    equations = model.sde.equations
    evaluate = equations.evaluator([jump.rate for jump in equations.transitions])
    with np.errstate(all="ignore"):
        return np.nan_to_num(evaluate(t, x, model.sde.values), posinf=0).clip(0)


def expected_jumps(model: Model, t_end: float) -> float:
    """On one path, roughly: it is taken along the solution without noise."""
    sde, t = model.sde, np.linspace(model.t_start, t_end, 101)
    x = ode_solution(model, t, warn=False).T if sde.equations.events else rough_ode(model, t)
    return float((t_end - model.t_start) * _rates(model, t, x).sum() / len(t))


def variance_rates(model: Model, t: Array, values: Array) -> Array:
    """Of each state at its peak in (times, states), from the jumps that go against the others."""
    sde, peaks = model.sde, values.argmax(axis=0)
    times, at = np.unique(peaks, return_inverse=True)
    rates, found = _rates(model, t[times], values[times].T), np.zeros((2, len(peaks)))
    for jump, rate in zip(sde.equations.transitions, rates, strict=True):
        for state, change in jump.changes:
            found[int(change > 0), state] += change**2 * rate[at[state]]
    return 2 * found.min(axis=0)


def _starts(model: Model) -> Iterator[tuple[str, Array, Array]]:
    """Each state whose start is rounded: its name, its starts, and those rounded."""
    sde = model.sde
    starts = sde.draws.starts if sde.draws else sde.start[:, None]
    starts = starts[:, np.isfinite(starts).all(axis=0)]
    rounded = whole_starts(with_whole_events(sde.equations), starts)
    for state in range(len(starts)):
        given = starts[state].clip(0) if state in sde.equations.nonnegative else starts[state]
        if not np.allclose(given, rounded[state], rtol=1e-12, atol=1e-9):
            yield model.states[state], given, rounded[state]


def uncountable(model: Model) -> str:
    """Why its start is no count of individuals, if it is not."""
    counted = {model.states[state] for state in model.sde.equations.counted}
    for state, given, _ in (start for start in _starts(model) if start[0] in counted):
        whole = np.rint(given)
        if abs(whole.mean() - given.mean()) > _MOST_ROUNDED * abs(given.mean()):
            return (
                f"The state {state!r} starts at {given.mean():g}{' on average' * (len(given) > 1)}"
                f", but jumps count individuals, and rounding would make that {whole.mean():g}. "
                "Start it at a whole number, as with np.round."
            )
    return ""


def refusal_for(solver: Solver, model: Model, force: bool = False) -> Refusal | None:
    """What stands between a solver and a model's equations, or else its start."""
    refused = refusal(solver, model.sde.equations, force)
    if not refused and solver.whole and uncountable(model):
        return Refusal("transitions", "it needs starts that count individuals")
    return refused


def rounding_notes(models: Iterable[Model]) -> Iterator[str]:
    states, events = dict[str, str](), dict[str, None]()
    for model in models:
        for state, given, whole in _starts(model):
            single = f" from {given[0]:.10g} to {whole[0]:.0f}" * (len(given) == 1)
            states.setdefault(state, state + single)
        equations = model.sde.equations
        pairs = zip(equations.events, with_whole_events(equations).events, strict=True)
        events |= dict.fromkeys(rule.name for rule, new in pairs if rule.changes != new.changes)
    if states:
        yield f"Starts were rounded to whole individuals: {listing(states.values())}."
    if events:
        yield (
            f"Where {listing(events)} would move part of an individual, the change is rounded up "
            "or down at random, which keeps its mean."
        )


def level_notes(model: Model) -> Iterator[str]:
    """For multinomial steps."""
    rates = [jump.rate for jump in model.sde.equations.transitions]
    switches = [part for part in parts_of(rates) if isinstance(part, Comparison)]
    gaining = {i for jump in model.sde.equations.transitions for i, n in jump.changes if n > 0}
    if capped := sorted(model.sde.equations.states_in(switches) & gaining):
        yield (
            f"A rate switches with {listing(model.states[i] for i in capped)}, and is read at the "
            "start of a step. So a step can carry a count past a level, such as a capacity."
        )
