"""Traversal and rewriting of formulas as one expression DAG, in which each node is visited once.

SymPy's own methods walk a formula as a tree, and so visit a common subexpression at each use. Where
each of n patches reads one sum over all patches, that is n² visits. The functions here remember
what they have seen. Those that return a function keep that memory between its calls, so make the
function once and apply it to all formulas.

Throughout the package, a "part" of a formula is a subexpression.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from sympy import Expr

Rewrite = Callable[[Expr], Expr]


def subexpressions(formulas: Iterable[Expr], leaves: Any = ()) -> dict[Expr, None]:
    """Every distinct subexpression, as an ordered set in which each comes after its arguments.

    Instances of the classes `leaves` are listed, but their arguments are not.
    """
    found: dict[Expr, None] = {}

    def visit(parts: Iterable[Expr]) -> None:
        for part in parts:
            if part not in found:
                visit(() if isinstance(part, leaves) else part.args)
                found[part] = None

    visit(formulas)
    return found


def atoms_in(formulas: Iterable[Expr], *kinds: type) -> set[Any]:
    """The subexpressions of some classes, as SymPy's `atoms` finds them in one formula."""
    return {part for part in subexpressions(formulas) if isinstance(part, kinds)}


def symbols_in(formulas: Iterable[Expr]) -> set[Expr]:
    return {part for part in subexpressions(formulas) if part.is_Symbol}


def rewriting(replacement: Callable[[Expr], Expr | None]) -> Rewrite:
    """A function that rewrites a formula from the top down.

    `replacement` gives what takes the place of a subexpression, which is not rewritten again. Where
    it gives None, the subexpression is rebuilt from its rewritten arguments.
    """

    @functools.cache
    def rewrite(part: Expr) -> Expr:
        if (new := replacement(part)) is not None:
            return new
        arguments = tuple(map(rewrite, part.args))
        return part if arguments == part.args else part.func(*arguments)

    return rewrite


def substitution(rule: Mapping[Expr, Expr]) -> Rewrite:
    """A function that does what `xreplace(rule)` does.

    The rule must not replace a parameter, since that may be the symbol by which a table is found.
    """
    return rewriting(rule.get)


def containing(test: Callable[[Expr], bool]) -> Callable[[Expr], bool]:
    """A function that tells whether any subexpression of a formula passes a test."""

    @functools.cache
    def contains(part: Expr) -> bool:
        return test(part) or any(map(contains, part.args))

    return contains


def dependence_on(variables: Sequence[Expr]) -> Callable[[Expr], int]:
    """A function that gives the variables in a formula as a bit mask, with bit i for the i-th.

    Sets would fill the memory where thousands of formulas each read a sum of all the variables.
    """
    bits = {variable: 1 << i for i, variable in enumerate(variables)}

    @functools.cache
    def mask_of(part: Expr) -> int:
        return bits.get(part) or functools.reduce(operator.or_, map(mask_of, part.args), 0)

    return mask_of
