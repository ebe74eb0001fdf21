"""Formulas that are read at one instant, where a rounding error in t could pick the wrong row.

In floats, ((2020 + 1/12) − 2020) · 12 is just under 1. An event at that time, or a report, means 1.
"""

import functools

from sympy import Expr

from epidrift.models.formulas.functions import Comparison, Equal, Floor, Less, Maximum, Where
from epidrift.models.formulas.literal import algebraic
from epidrift.models.formulas.symbols import TIME
from epidrift.models.formulas.tables import Rank, RankBelow

_ROUNDING = Maximum(TIME, -TIME) / 2**48


@functools.lru_cache(maxsize=2**10)
def at_exact_times(formula: Expr) -> Expr:
    """With each floor, comparison and search in t decided as at a tie, if it is that near."""
    if not formula.has(TIME) or not formula.args:
        return formula
    if isinstance(formula, Floor):
        rising = formula.args[0]
    elif isinstance(formula, Rank):
        rising = formula.args[1] * (-1 if isinstance(formula, RankBelow) else 1)
    elif isinstance(formula, Comparison) and not isinstance(formula, Equal):
        rising = (formula.args[1] - formula.args[0]) * (-1 if isinstance(formula, Less) else 1)
    else:
        rising = None
    if rising is None or (slope := algebraic(rising).diff(TIME)) == 0:
        return formula.func(*map(at_exact_times, formula.args))
    return formula.xreplace({TIME: TIME + Where(Less(0, slope), _ROUNDING, -_ROUNDING)})
