"""Traversal and rewriting of formulas as one expression DAG, in which each node is visited once.

SymPy's own methods walk a formula as a tree, and so visit a common subexpression at each use. Where
each of n patches reads one sum over all patches, that is n² visits. The functions here remember
what they have seen. Those that return a function keep that memory between its calls, so make the
function once and apply it to all formulas.

Throughout the package, a "part" of a formula is a subexpression.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from sympy import Expr

Rewrite = Callable[[Expr], Expr]


def subexpressions(formulas: Iterable[Expr], leaves: Any = ()) -> dict[Expr, None]:
    """Every distinct subexpression, as an ordered set in which each comes after its arguments.

    Instances of the classes `leaves` are listed, but their arguments are not.
    """
    found: dict[Expr, None] = {}

    def visit(part: Expr) -> None:
        if part not in found:
            if not isinstance(part, leaves):
                for each in part.args:
                    visit(each)
            found[part] = None

    for formula in formulas:
        visit(formula)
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
    done: dict[Expr, Expr] = {}

    def rewrite(part: Expr) -> Expr:
        if (new := done.get(part)) is None:
            if (new := replacement(part)) is None:
                arguments = tuple(map(rewrite, part.args))
                new = part if arguments == part.args else part.func(*arguments)
            done[part] = new
        return new

    return rewrite


def substitution(rule: Mapping[Expr, Expr]) -> Rewrite:
    """A function that does what `xreplace(rule)` does.

    The rule must not replace a parameter, since that may be the symbol by which a table is found.
    """
    return rewriting(rule.get)


def containing(test: Callable[[Expr], bool]) -> Callable[[Expr], bool]:
    """A function that tells whether any subexpression of a formula passes a test."""
    known: dict[Expr, bool] = {}

    def contains(part: Expr) -> bool:
        if (found := known.get(part)) is None:
            found = known[part] = test(part) or any(map(contains, part.args))
        return found

    return contains


def dependence_on(variables: Sequence[Expr]) -> Callable[[Expr], int]:
    """A function that gives the variables in a formula as a bit mask, with bit i for the i-th.

    Sets would fill the memory where thousands of formulas each read a sum of all the variables.
    """
    masks = {variable: 1 << i for i, variable in enumerate(variables)}

    def mask_of(part: Expr) -> int:
        if (mask := masks.get(part)) is None:
            mask = 0
            for each in part.args:
                mask |= mask_of(each)
            masks[part] = mask
        return mask

    return mask_of
