"""Formulas that detect, as an event fires, that it does not do what its author meant.

There are two such mistakes:

- A `when` event fires as its condition turns true. One that serves a queue, but leaves the queue
  above its threshold, is stuck: its condition never turns true again.
- With an array of conditions or rates, each component of the states has an event of its own. An
  effect that moves individuals between components would then make only half of each move.

Whether either happens depends on the values, so each check is a formula that solvers evaluate.
"""

from collections.abc import Iterable

import sympy
from sympy import Expr, S

from epidrift.models.expressions.functions import AtMost, Indicator, Less, Maximum, exact
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.literal import algebraic
from epidrift.models.expressions.sums import total
from epidrift.models.expressions.walk import atoms_in, substitution, symbols_in

_CANCELLATION = 1e-9
"""A gain or a loss below this share of all the changes is the rounding error of their sum."""


def eases_condition(condition: Expr, new_values: dict[Expr, Expr]) -> Expr:
    """A formula that is positive where an effect works against its own condition.

    That is where it brings the two sides of a comparison closer, without passing equality, as
    I → I − 3 does `when` I > 20. `new_values` has the effect, by the symbols of the states.
    """
    gaps = [test.args[0] - test.args[1] for test in atoms_in([algebraic(condition)], Indicator)]
    gap_after = dict(zip(gaps, map(substitution(new_values), gaps), strict=True))
    if any(gap == new for gap, new in gap_after.items()):
        # In I → 0.8 I `when` (t ≥ 20) & (I > 10), it is t that sets the event off. The comparison
        # of a state that is merely scaled is then a guard, and not what the event means to cure.
        scaled = {x for x, new in new_values.items() if not sympy.expand(algebraic(new) / x).has(x)}
        gap_after = {gap: new for gap, new in gap_after.items() if not symbols_in([gap]) & scaled}
    changed = {gap: new for gap, new in gap_after.items() if new != gap}
    return sympy.Add(*(AtMost(0, gap * new) * Less(new**2, gap**2) for gap, new in changed.items()))


def crosses_components(states: Array, changes: Array) -> Expr:
    """A formula that is positive where an effect takes from some components and gives to others.

    `states` has symbols and `changes` formulas, both of shape (names, components). Components that
    neither read each other nor cancel are independent, whatever the signs of their changes.
    """
    changed = set(states.flat)
    read_each_other = any(
        (symbols_in(own_changes) & changed) - set(own_states)
        for own_states, own_changes in zip(states.T, changes.T, strict=True)
    )
    net_changes = [sympy.Add(*own_changes) for own_changes in changes.T]
    cancel = any(net_changes) and sympy.Add(*net_changes) == 0
    if not (read_each_other or cancel):
        return S.Zero
    negligible = exact(_CANCELLATION) * _sum_of_positive([*changes.flat, *-changes.ravel()])

    def has_both_signs(row: Iterable[Expr]) -> Expr:
        gains, losses = _sum_of_positive(row), _sum_of_positive(-change for change in row)
        return Less(negligible, gains) * Less(negligible, losses)

    return sympy.Add(*map(has_both_signs, [*changes, net_changes]))


def _sum_of_positive(terms: Iterable[Expr]) -> Expr:
    return total([Maximum(term, 0) for term in terms])
