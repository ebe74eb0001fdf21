"""Floors, comparisons and searches in t, made safe against the rounding error of t itself.

In floats, ((2020 + 1/12) − 2020) · 12 is just under 1, so its floor picks January's row of a table.
An event or an output at that time means February's. Within a step this does not matter, so only
formulas that are evaluated at one instant are rewritten.
"""

from sympy import Expr

from epidrift.models.expressions.functions import AtMost, Floor, Less, Maximum, Where
from epidrift.models.expressions.literal import algebraic
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Rank, RankBelow
from epidrift.models.expressions.walk import containing, rewriting

_ROUNDING = Maximum(TIME, -TIME) / 2**48
"""A bound on the error of t: at least 16 units in its last place."""


def at_exact_times(formula: Expr) -> Expr:
    """The formula, in which a t that is within rounding of a jump counts as exactly on it."""
    reads_time = containing(lambda part: part == TIME)
    return rewriting(lambda part: _nudged(part) if reads_time(part) else part)(formula)


def _nudged(part: Expr) -> Expr | None:
    """A floor, comparison or search, with t moved towards the side whose value holds at a tie.

    It is None for any other expression.
    """
    # At a tie the value is the one that holds where `gap` is slightly greater.
    match part:
        case Floor(args=(value,)) | Rank(args=(_, value)):
            gap = -value if isinstance(part, RankBelow) else value
        case Less(args=(left, right)):
            gap = left - right
        case AtMost(args=(left, right)):
            gap = right - left
        case _:
            return None
    slope = algebraic(gap).diff(TIME)
    nudge = Where(Less(0, slope), _ROUNDING, -_ROUNDING)
    return part.xreplace({TIME: TIME + nudge}) if slope != 0 else None
