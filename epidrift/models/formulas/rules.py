"""What changes the states at an instant: a transition's jump, or an event's rule."""

from collections.abc import Hashable
from typing import Any, Literal, NamedTuple, Protocol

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
"""Times that differ by less than this share of their size are one. It allows for the rounding
errors of some thousands of operations, as in a time that is a sum of steps."""
JUST_AFTER = 4 * SAME_TIME
"""How long after a time a condition is read, as a share of it, so that `t > 5` holds at 5."""
MOST_JUMPS = 10**6
"""The most set times that a run stops at. More are taken for a mistake in the model."""
ROUNDING = symbol("stage", 3)
"""A uniform variate on (0, 1), drawn at each firing, by which an effect is rounded to integers."""
STUCK, CROSSES_COMPONENTS = 1, 2
"""The values of an event's `mistake`, beside 0. `event_checks` explains both."""


class Jump(NamedTuple):
    """One component of a transition. S → I has the changes ((0, −1), (1, +1)), if S is state 0.

    Attributes:
        changes: Pairs of a state and the integer that is added to it.
        rate: How often it happens, as a formula in (t, x, p).
        noise: The intensity of the white noise that multiplies the rate.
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


class Months(Hashable, Protocol):
    """What an event needs of a `Calendar`."""

    def months_in(self, span: object) -> int: ...

    def add_months(self, t: Any, months: Any) -> Array: ...


class EventRule(NamedTuple):
    """A traced event: new values for some states, and when they are taken.

    Attributes:
        kind: Whether it fires at random, at set times, or when a condition turns true.
        changes: Pairs of a state and its new value, as a formula in (t, x, p).
        trigger: For those kinds: the rate, the period if the times repeat, or the condition.
        at: The set times, as columns of numbers or as formulas in the parameters.
        name: For messages. The rules of one event on arrays share it.
        eases_condition, crosses_components: The formulas of those names in `event_checks`.
        channels: Its places in the noise, if they are not those of `Equations.event_channels`.
        exchanges: The groups of states among which it moves individuals. `rounding` finds them.
        calendar: If its set times were given as dates. A period of whole months then follows it.
    """

    kind: Literal["rate", "at", "when"]
    changes: tuple[tuple[int, Expr], ...]
    trigger: Expr | None
    at: tuple[Expr, ...] = ()
    name: str = "an event"
    eases_condition: Expr = S.Zero
    crosses_components: Expr = S.Zero
    channels: tuple[int, int] | None = None
    exchanges: tuple[tuple[int, ...], ...] = ()
    calendar: Months | None = None

    @property
    def schedule(self) -> list[Expr]:
        """The formulas of its set times and of their period, if it has any."""
        return [*self.at, self.trigger] if self.kind == "at" and self.trigger else list(self.at)

    @property
    def formulas(self) -> list[Expr]:
        """The new values, the trigger and the set times."""
        triggers = [] if self.trigger is None else [self.trigger]
        return [*(value for _, value in self.changes), *triggers, *self.at]

    @property
    def mistake(self) -> Expr:
        """A formula in (t, x, p) before a firing: `STUCK`, `CROSSES_COMPONENTS`, or else 0."""
        stuck = S.Zero
        if self.eases_condition != 0:
            fired = substitution({symbol("x", state): new for state, new in self.changes})
            just_after = substitution({TIME: TIME + exact(JUST_AFTER) * Maximum(TIME, -TIME)})
            stuck = just_after(Where(self.eases_condition * fired(self.trigger), STUCK, 0))
        return Where(self.crosses_components, CROSSES_COMPONENTS, stuck)

    def rewritten(self, rewrite: Rewrite) -> "EventRule":
        """The rule with a function applied to each of its formulas."""
        return self._replace(
            changes=tuple((state, rewrite(value)) for state, value in self.changes),
            trigger=None if self.trigger is None else rewrite(self.trigger),
            at=tuple(map(rewrite, self.at)),
            eases_condition=rewrite(self.eases_condition),
            crosses_components=rewrite(self.crosses_components),
        )

    def first_times(self, values: Array) -> Array:
        """The set times before any repeats, in order, for some values of the parameters."""
        found = [
            each.data if isinstance(each, Numbers) else _value(each, values) for each in self.at
        ]
        return np.unique(np.hstack([np.empty(0), *found]))

    def period(self, values: Array) -> float:
        """The mean period with which its set times repeat, or 0 if they do not."""
        if self.kind != "at" or self.trigger is None:
            return 0.0
        period = _value(self.trigger, values)
        if not period > 0:
            raise EpidriftError(
                f"{self.name} has every={period:g}, so it would fire without end. Give a period "
                "above zero, or leave it out."
            )
        return period

    def repeats(self, first: float, period: float, counts: Array) -> Array:
        """The times so many periods after a first one. Each is within a period of its mean time."""
        if self.calendar and (months := self.calendar.months_in(period)):
            return self.calendar.add_months(first, months * counts)
        return first + period * counts

    def times(self, values: Array, t_start: float, t_end: float) -> Array:
        """The set times with their repeats within a span, in order, and with both ends included."""
        times = self.first_times(values)
        slack = SAME_TIME * max(abs(t_start), abs(t_end))
        if period := self.period(values):
            # Each time t repeats at about t + k · period, for k from `first` to just before `stop`.
            first = np.floor((t_start - times) / period).clip(0)
            stop = np.floor((t_end + slack - times) / period) + 1
            count = (stop - first).clip(0).sum()
            if count > MOST_JUMPS + 1:
                raise EpidriftError(
                    f"{self.name} has every={period:g}, so it would fire all but without end: "
                    f"{count:.3g} times, where the limit is {MOST_JUMPS:,}. Make it a rate."
                )
            spans = zip(times, (first - 1).clip(0), stop + 1, strict=True)
            times = np.sort(np.hstack([self.repeats(t, period, np.arange(*k)) for t, *k in spans]))
        times = times[(times >= t_start - slack) & (times <= t_end + slack)]
        return times[np.diff(times, prepend=-np.inf) > slack]


def _value(formula: Expr, values: Array) -> float:
    """The value of a formula in the parameters alone."""
    if formula.is_number:
        return float(formula)
    with np.errstate(all="ignore"):
        return float(numpy_function([Parameters(len(values))], [formula])(values)[0])
