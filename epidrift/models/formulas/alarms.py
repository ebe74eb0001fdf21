"""Formulas that tell, as an event fires, that it does not do what its author meant."""

from collections.abc import Iterable

import sympy
from sympy import Expr, S

from epidrift.models.expressions.functions import AtMost, Comparison, Less, Maximum, exact
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.literal import algebraic
from epidrift.models.expressions.sums import total
from epidrift.models.expressions.walk import parts_of, substitution, symbols_in

_CANCELLATION = 1e-9
"""A gain or a loss below this share of all the changes is the rounding error of their sum."""


def eases(condition: Expr, new_values: dict[Expr, Expr]) -> Expr:
    """Above zero where an effect brings the two sides of a comparison closer, and not past.

    Such an event works against its own condition, as one does that serves a queue. If it leaves
    the condition true it has stuck: it cannot fire again, though it is the cure. A share that is
    taken `when` (t ≥ 20) & (I > 10) is no cure: that comparison only guards what another sets off.
    """
    tests = (part for part in parts_of([algebraic(condition)]) if isinstance(part, Comparison))
    gaps = [test.args[0] - test.args[1] for test in tests]
    fired = dict(zip(gaps, map(substitution(new_values), gaps), strict=True))
    if any(gap == new for gap, new in fired.items()):
        scaled = {x for x, new in new_values.items() if not sympy.expand(algebraic(new) / x).has(x)}
        fired = {gap: new for gap, new in fired.items() if not symbols_in([gap]) & scaled}
    return sympy.Add(
        *(AtMost(0, gap * new) * Less(new**2, gap**2) for gap, new in fired.items() if new != gap)
    )


def spills(states: Array, changes: Array) -> Expr:
    """Above zero where an effect takes from some components and gives to others.

    Both arrays are (names, components). Components that neither read each other nor cancel
    are independent, whatever their signs.
    """
    changed, components = set(states.flat), zip(states.T, changes.T, strict=True)
    coupled = any((symbols_in(own) & changed) - set(itself) for itself, own in components)
    by_component = [sympy.Add(*own) for own in changes.T]
    cancelling = any(by_component) and sympy.Add(*by_component) == 0
    if not (coupled or cancelling):
        return S.Zero
    least = exact(_CANCELLATION) * _sum_of_positive([*changes.flat, *-changes.ravel()])
    return sympy.Add(
        *(
            Less(least, _sum_of_positive(row)) * Less(least, _sum_of_positive(-c for c in row))
            for row in [*changes, by_component]
        )
    )


def _sum_of_positive(terms: Iterable[Expr]) -> Expr:
    return total([Maximum(term, 0) for term in terms])
