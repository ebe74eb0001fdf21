"""Reading and rewriting many formulas at once, with each shared part visited once.

SymPy's own methods walk a tree. Where every patch reads one sum over all patches, that is n² parts.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from sympy import Expr

Rewrite = Callable[[Expr], Expr]


def parts_of(formulas: Iterable[Expr], closed: Any = ()) -> dict[Expr, None]:
    """Every distinct part, after its own parts. Those of the `closed` kinds are not opened."""
    found: dict[Expr, None] = {}

    def visit(part: Expr) -> None:
        if part not in found:
            if not isinstance(part, closed):
                for each in part.args:
                    visit(each)
            found[part] = None

    for formula in formulas:
        visit(formula)
    return found


def atoms_in(formulas: Iterable[Expr], *kinds: type) -> set[Any]:
    return {part for part in parts_of(formulas) if isinstance(part, kinds)}


def symbols_in(formulas: Iterable[Expr]) -> set[Expr]:
    return {part for part in parts_of(formulas) if part.is_Symbol}


def rewriting(replacement: Callable[[Expr], Expr | None]) -> Rewrite:
    """From the outside in. A part is opened where its replacement is None."""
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
    """As `xreplace`, for a rule that names no parameter."""
    return rewriting(rule.get)


def containing(test: Callable[[Expr], bool]) -> Callable[[Expr], bool]:
    """A function that tells whether any part of a formula passes a test."""
    known: dict[Expr, bool] = {}

    def contains(part: Expr) -> bool:
        if (found := known.get(part)) is None:
            found = known[part] = test(part) or any(map(contains, part.args))
        return found

    return contains
