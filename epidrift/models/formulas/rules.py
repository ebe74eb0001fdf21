"""What changes the states at an instant: a transition's jump, or an event's rule."""

from typing import Literal, NamedTuple

import numpy as np
from sympy import Expr, S

from epidrift.errors import EpidriftError
from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.functions import Maximum, Where, exact
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME, Parameters, symbol
from epidrift.models.expressions.tables import Numbers
from epidrift.models.expressions.walk import Rewrite, substitution

SAME_TIME = 1e-12
"""Times that differ by this share of their size are one."""
JUST_AFTER = 4 * SAME_TIME
"""How long after a time a condition is read, as a share of it, so that `t > 5` holds at 5."""
MOST_JUMPS = 10**6
ROUNDING = symbol("stage", 3)
"""Uniform between 0 and 1, and drawn for each firing. It rounds an effect to whole individuals."""
STICKS, SPILLS = 1, 2
"""The values of an event's `alarm`, beside 0."""


class Jump(NamedTuple):
    """One component of a transition: whole numbers to add to some states, at a rate.

    `noise` is the intensity of the white noise that multiplies the rate.
    """

    changes: tuple[tuple[int, int], ...]
    rate: Expr
    noise: Expr = S.Zero

    @property
    def origins(self) -> list[int]:
        return [state for state, change in self.changes if change < 0]

    @property
    def targets(self) -> list[int]:
        return [state for state, change in self.changes if change > 0]


class EventRule(NamedTuple):
    """New values for some states, and when they are taken.

    The `trigger` is a rate, a condition, or for times `at` the period, if they have one.
    `eases` and `spills` are the formulas of those names in `alarms`. `channels` are its places in
    the noise, for its Poisson process and for its rounding, where they are not the usual ones.
    `exchanges` are the sets of states between which it moves individuals, once `counting` has
    found them.
    """

    kind: Literal["rate", "at", "when"]
    changes: tuple[tuple[int, Expr], ...]
    trigger: Expr | None
    at: tuple[Expr, ...] = ()
    name: str = "an event"
    eases: Expr = S.Zero
    spills: Expr = S.Zero
    channels: tuple[int, int] | None = None
    exchanges: tuple[tuple[int, ...], ...] = ()

    @property
    def schedule(self) -> list[Expr]:
        """The formulas that set its times."""
        return [*self.at, *filter(None, [self.trigger])] if self.kind == "at" else []

    @property
    def formulas(self) -> list[Expr]:
        triggers = [] if self.trigger is None else [self.trigger]
        return [*(value for _, value in self.changes), *triggers, *self.at]

    @property
    def alarm(self) -> Expr:
        """`STICKS`, `SPILLS` or 0, for a firing from the states (t, x)."""
        sticks = S.Zero
        if self.eases != 0:
            fired = substitution({symbol("x", state): new for state, new in self.changes})
            later = substitution({TIME: TIME + exact(JUST_AFTER) * Maximum(TIME, -TIME)})
            sticks = later(Where(self.eases * fired(self.trigger), STICKS, 0))
        return Where(self.spills, SPILLS, sticks)

    def rewritten(self, rewrite: Rewrite) -> "EventRule":
        return self._replace(
            changes=tuple((state, rewrite(value)) for state, value in self.changes),
            trigger=None if self.trigger is None else rewrite(self.trigger),
            at=tuple(map(rewrite, self.at)),
            eases=rewrite(self.eases),
            spills=rewrite(self.spills),
        )

    def firsts(self, values: Array) -> Array:
        """The times `at`, in order."""
        found = [
            each.data if isinstance(each, Numbers) else _value(each, values) for each in self.at
        ]
        return np.unique(np.hstack([np.empty(0), *found]))

    def period(self, values: Array) -> float:
        """Or 0, if it does not repeat."""
        if self.kind != "at" or self.trigger is None:
            return 0.0
        if not (period := _value(self.trigger, values)) > 0:
            raise EpidriftError(
                f"{self.name} has every={period:g}, so it would fire without end. Give a period "
                "above zero, or leave it out."
            )
        return period

    def times(self, values: Array, t_start: float, t_end: float) -> Array:
        """At which it fires within a span, the ends included."""
        times, slack = self.firsts(values), SAME_TIME * max(abs(t_start), abs(t_end))
        if period := self.period(values):
            before = np.floor((t_start - times) / period).clip(0)
            turns = np.floor((t_end + slack - times) / period) + 1
            if (count := (turns - before).clip(0).sum()) > MOST_JUMPS + 1:
                raise EpidriftError(
                    f"{self.name} has every={period:g}, so it would fire all but without end: "
                    f"{count:.3g} times, where the limit is {MOST_JUMPS:,}. Make it a rate."
                )
            each = (
                t + period * np.arange(*span) for t, *span in zip(times, before, turns, strict=True)
            )
            times = np.sort(np.hstack([*each]))
        times = times[(times >= t_start - slack) & (times <= t_end + slack)]
        return times[np.diff(times, prepend=-np.inf) > slack]


def _value(formula: Expr, values: Array) -> float:
    if formula.is_number:
        return float(formula)
    with np.errstate(all="ignore"):
        return float(numpy_function([Parameters(len(values))], [formula])(values)[0])
