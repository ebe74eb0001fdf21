"""Formulas that are read at one instant, where a rounding error in t could pick the wrong row.

In floats, ((2020 + 1/12) − 2020) · 12 is just under 1. An event at that time, or a report, means 1.
"""

from sympy import Expr

from epidrift.models.expressions.functions import Comparison, Equal, Floor, Less, Maximum, Where
from epidrift.models.expressions.literal import algebraic
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Rank, RankBelow
from epidrift.models.expressions.walk import containing, rewriting

_ROUNDING = Maximum(TIME, -TIME) / 2**48


def at_exact_times(formula: Expr) -> Expr:
    """With each floor, comparison and search in t decided as at a tie, if it is that near."""
    timed = containing(lambda part: part == TIME)
    return rewriting(lambda part: _at_a_tie(part) if timed(part) else part)(formula)


def _at_a_tie(formula: Expr) -> Expr | None:
    """A floor, comparison or search with t moved past its rounding error. None for all else."""
    if isinstance(formula, Floor):
        rising = formula.args[0]
    elif isinstance(formula, Rank):
        rising = formula.args[1] * (-1 if isinstance(formula, RankBelow) else 1)
    elif isinstance(formula, Comparison) and not isinstance(formula, Equal):
        rising = (formula.args[1] - formula.args[0]) * (-1 if isinstance(formula, Less) else 1)
    else:
        return None
    if (slope := algebraic(rising).diff(TIME)) == 0:
        return None
    return formula.xreplace({TIME: TIME + Where(Less(0, slope), _ROUNDING, -_ROUNDING)})
