"""What a run of whole individuals needs before it begins, and what its reader should be told."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from epidrift.adapters.solver import Refusal, Solver, refusal
from epidrift.engine.jumps.starts import integer_starts
from epidrift.errors import EpidriftError, listing
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.rounding import with_integer_events
from epidrift.models.model import Model
from epidrift.models.structure.smoothness import rate_jumps
from epidrift.notes import Note, Wording, note
from epidrift.spelling import argument

MOST_JUMPS = 10**11
"""The most exact jumps in one run, on all its paths. More would take hours."""
_MANY_TRANSITIONS = 100  # From here on, solving the ODE takes longer than the rest of the set-up.
_ESTIMATE_TIMES, _ESTIMATE_MODELS = 101, 8  # An order of magnitude is all that is needed.
_MOST_ROUNDED = 0.05  # of a start. One that moves further is probably a share of a population.
_RTOL, _ATOL = 1e-12, 1e-9  # A start this near an integer is one, but for floating-point error.


def admit(
    models: Sequence[Model], solver: Solver, t_end: float, paths: int, force: bool = False
) -> None:
    """Refuse starts that are no counts, and exact jumps that would take hours."""
    if not solver.whole:
        return
    for reason in filter(None, map(_why_uncountable, models)):
        raise EpidriftError(reason)
    may_be_long = solver.adaptive and not force
    if may_be_long and not _has_plainly_few_jumps(models[-1], t_end, paths * len(models)):
        some = models[:: len(models) // _ESTIMATE_MODELS + 1]
        per_path = np.mean([expected_jumps(model, t_end) for model in some])
        require_few_jumps(float(per_path) * len(models), paths, may_force=True)


def refusal_for(solver: Solver, model: Model, force: bool = False) -> Refusal | None:
    """What stands between a solver and a model's equations, or else its start."""
    refused = refusal(solver, model.sde.equations, force)
    if not refused and solver.whole and _why_uncountable(model):
        return Refusal("transitions", "it needs starts that count individuals")
    return refused


def require_few_jumps(per_path: float, paths: int, may_force: bool = False) -> None:
    """Refuse more than `MOST_JUMPS`. With `may_force`, the error says how to overrule it."""
    if per_path * paths > MOST_JUMPS:
        forcing = f" {argument('force', True)} runs it anyway." if may_force else ""
        raise EpidriftError(
            f"{argument('paths', paths, ',')} would take about {per_path * paths:.1g} events, and "
            f"the limit is {MOST_JUMPS:.0g}. Use fewer paths, or simulate with "
            f"{argument('solver', 'jumps:multinomial')}.{forcing}"
        )


def expected_jumps(model: Model, t_end: float) -> float:
    """The number of jumps on one path, roughly: the integral of all rates along the ODE."""
    t = np.linspace(model.t_start, t_end, _ESTIMATE_TIMES)
    x = ode_solution(model, t, rough=True, warn=False).T
    return float((t_end - model.t_start) * _rates(model, t, x).sum() / len(t))


def _has_plainly_few_jumps(model: Model, t_end: float, paths: int) -> bool:
    """Whether a model of many transitions is within the limit, by a bound that needs no ODE.

    The squares of the noise coefficients add up to the rates, or more. They are taken with every
    state as full as the fullest start.
    """
    sde, equations = model.sde, model.sde.equations
    if len(equations.transitions) < _MANY_TRANSITIONS:
        return False
    t = np.linspace(model.t_start, t_end, _ESTIMATE_TIMES)
    full = np.full((len(sde.start), len(t)), sde.start.max())
    with np.errstate(all="ignore"):
        noise = equations.evaluator(equations.entries)(t, full, sde.values)[len(sde.start) :]
    total_rate = (noise**2).sum(axis=0).mean()
    return bool(total_rate * (t_end - model.t_start) * paths < MOST_JUMPS)


def _rates(model: Model, t: Array, x: Array) -> Array:
    """The rates as (transitions, times). One that is negative or not finite counts as zero."""
    equations = model.sde.equations
    evaluate = equations.evaluator([jump.rate for jump in equations.transitions])
    with np.errstate(all="ignore"):
        return np.nan_to_num(evaluate(t, x, model.sde.values), posinf=0).clip(0)


def _rounded_starts(model: Model) -> Iterator[tuple[int, Array, Array]]:
    """Each state whose start a solver of individuals would change, and that start before and after.

    A start has one value for all paths, or one for each.
    """
    sde = model.sde
    starts = sde.draws.starts if sde.draws else sde.start[:, None]
    starts = starts[:, np.isfinite(starts).all(axis=0)]
    rounded = integer_starts(with_integer_events(sde.equations), starts)
    for state in range(len(starts)):
        given = starts[state].clip(0) if state in sde.equations.nonnegative else starts[state]
        if not np.allclose(given, rounded[state], _RTOL, _ATOL):
            yield state, given, rounded[state]


def _why_uncountable(model: Model) -> str:
    """Why the model's start is no count of individuals, or nothing if it is one."""
    counted = set(model.sde.equations.integer_states)
    for state, given, _ in _rounded_starts(model):
        mean, rounded = given.mean(), np.rint(given).mean()
        if state in counted and abs(rounded - mean) > _MOST_ROUNDED * abs(mean):
            on_average = " on average" if len(given) > 1 else ""
            return (
                f"The state {model.states[state]!r} starts at {mean:g}{on_average}, but jumps "
                f"count individuals, and rounding would make that {rounded:g}. Start it at a whole "
                "number, as with np.round."
            )
    return ""


def counting_notes(models: Sequence[Model], solver: Solver) -> Iterator[Note]:
    """What a solver of whole individuals does to some models that their formulas do not say."""
    starts: dict[str, tuple[float, float] | None] = {}
    events = []
    for model in models:
        for state, given, rounded in _rounded_starts(model):
            change = (float(given[0]), float(rounded[0])) if len(given) == 1 else None
            starts.setdefault(model.states[state], change)
        equations = model.sde.equations
        pairs = zip(equations.events, with_integer_events(equations).events, strict=True)
        events += [rule.name for rule, rounding in pairs if rule.changes != rounding.changes]
    if starts:
        yield starts_rounded(starts)
    if events:
        yield changes_rounded_at_random(list(dict.fromkeys(events)))
    if not solver.adaptive and (counts := rate_jumps(models[0].sde.equations).values()):
        yield step_may_pass_a_level([models[0].states[state] for state in sorted(set(counts))])


@note
def starts_rounded(starts: Mapping[str, tuple[float, float] | None]) -> Wording:
    """Each state has its start before and after, or None if those differ by path."""
    described = (
        f"{state} from {change[0]:.10g} to {change[1]:.0f}" if change else state
        for state, change in starts.items()
    )
    return f"Starts were rounded to whole individuals: {listing(described)}."


@note
def changes_rounded_at_random(events: Sequence[str]) -> Wording:
    return (
        f"Where {listing(events)} would move part of an individual, the change is rounded up or "
        "down at random, which keeps its mean."
    )


@note
def step_may_pass_a_level(states: Sequence[str]) -> Wording:
    return (
        f"A rate switches with {listing(states)}, and is read at the start of a step. So a step "
        "can carry a count past a level, such as a capacity."
    )
