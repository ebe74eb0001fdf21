"""Shortening a filter's step until it no longer moves the answer, or else warning that it does."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from epidrift.experiments.accuracy.checking import AIM
from epidrift.experiments.accuracy.refinement import refine
from epidrift.experiments.fitting.accuracy.shifts import TOLERANCES, Shift
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.notes import Note, Wording, note
from epidrift.reports.tables import with_error
from epidrift.spelling import argument

Answer = TypeVar("Answer")

# These rules of thumb bound the wait. A first step that is short already may still be halved twice.
_MOST_STEPS, _FEWEST_HALVINGS, _MOST_AT_ONCE = 2**16, 2, 4
_ERRORS_TO_REFINE = 2.5  # under those of a warning, since a needless halving costs only time
_TIGHT, _CHEAP_STEPS = 1e-5, 2**12
"""Without noise, the share of each tolerance that is aimed at while it takes so few steps."""


@note
def step_moves_answer(dt: float, shift: Shift, is_given: bool) -> Wording:
    step = argument("dt", dt, "g") if is_given else f"The shortest default step, {dt:g},"
    if math.isinf(shift.size):
        return (
            f"{step} decides whether the data are possible at all.",
            f"Use a smaller {argument('dt')}.",
        )
    by = f"by {with_error(abs(shift.size), shift.se)}"
    moved = {
        "likelihood": f"the log-likelihood {by}",
        "estimate": f"the estimate of {shift.name} {by} of its standard error",
        "estimates": f"a combination of the estimates {by} of its standard error",
        "forecast": f"the forecast of {shift.name!r} {by} of its standard deviation",
    }[shift.kind]
    shorter = argument("dt", dt * TOLERANCES[shift.kind] / (2 * abs(shift.size)), ".1g")
    return (
        f"{step} moves {moved}, so the results depend on the step.",
        f"Leave out {argument('dt')}, or try {shorter}." if is_given else f"Try {shorter}.",
    )


@note
def step_unconfirmed(dt: float, has_particles: bool) -> Wording:
    more = "more particles, or " if has_particles else ""
    return (
        f"The check of whether a step of {dt:g} moves the estimates is inconclusive.",
        f"Try {more}a smaller {argument('dt')}, and compare.",
    )


@dataclass(frozen=True)
class Settled(Generic[Answer]):
    """An answer, with the state space whose step gave it, and how far that step moves it."""

    state_space: StateSpaceModel
    answer: Answer
    shifts: Sequence[Shift]

    @property
    def notes(self) -> list[Note]:
        """A note on the most telling of the shifts that are too large, or that none can be told."""
        space, order = self.state_space, ["estimate", "estimates", "forecast", "likelihood"]
        if large := [shift for shift in self.shifts if shift.exceeds()]:
            worst = min(large, key=lambda shift: (order.index(shift.kind), -abs(shift.size)))
            return [step_moves_answer(space.dt, worst, space.is_dt_given)]
        is_vague = any(s.se > TOLERANCES[s.kind] for s in self.shifts if s.kind in order[:2])
        return [step_unconfirmed(space.dt, space.is_random)] if is_vague else []

    def halvings_for(self, share: float) -> int:
        """How many should bring every shift well within a share of its tolerance, at order 1."""
        large = (shift for shift in self.shifts if shift.exceeds(share, _ERRORS_TO_REFINE))
        excess = max((abs(s.size) / (AIM * share * TOLERANCES[s.kind]) for s in large), default=1)
        return math.ceil(min(math.log2(excess), _MOST_AT_ONCE))


def settled(
    state_space: StateSpaceModel,
    solve: Callable[[StateSpaceModel], tuple[Answer, Sequence[Shift]]],
    share: float = 1.0,
) -> Settled[Answer]:
    """What `solve` gives at the first step whose shifts are within a `share` of their tolerances.

    A step that was given is the only one tried.
    """
    is_smooth = not (state_space.is_random or state_space.is_jagged)
    first_steps = state_space.propagator.grid.steps
    most = (
        0
        if state_space.is_dt_given
        else max(int(math.log2(_MOST_STEPS / first_steps)), _FEWEST_HALVINGS)
    )
    cheap = min(most, int(math.log2(_CHEAP_STEPS / first_steps))) if is_smooth else 0

    def levels(space: StateSpaceModel, taken: int) -> Iterator[tuple[Settled[Answer], int]]:
        """Each with the halvings that it calls for, of those that are left."""
        level = Settled(space, *solve(space))
        halvings = max(
            min(level.halvings_for(share), most - taken),
            min(level.halvings_for(_TIGHT), cheap - taken),
        )
        yield level, halvings
        yield from levels(replace(space, dt=space.dt / 2**halvings), taken + halvings)

    return refine(levels(state_space, 0), lambda level: level[1] <= 0)[0]
