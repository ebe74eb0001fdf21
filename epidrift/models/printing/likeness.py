"""Which formulas of a model are alike: the same but for the indices into its arrays."""

import functools
import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import sympy
from sympy import Expr

from epidrift.models.expressions.functions import PositivePower, Power
from epidrift.models.expressions.literal import without_literals
from epidrift.models.expressions.sums import SHORTEST, total
from epidrift.models.expressions.tables import Column, Numbers, Slice
from epidrift.models.expressions.walk import rewriting
from epidrift.models.formulas.equations import Equations


class Likeness:
    """The symbols W0, W1, … stand for the increments of the noise sources."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self._algebraic = equations, without_literals()
        self._key, self.arguments = functools.cache(self._find_key), functools.cache(self._in_order)
        self.summing = rewriting(self._with_sums)

    def plain(self, formula: Expr) -> Expr:
        """As it is to be read, with many like terms as one sum."""
        return self.summing(self._algebraic(self.equations.interior(sympy.sympify(formula))))

    def shape(self, part: Expr) -> Hashable:
        return self._key(part)[0]

    def _with_sums(self, part: Expr) -> Expr | None:
        if not (part.is_Add and len(part.args) >= SHORTEST):
            return part if isinstance(part, Column) else None
        alike = defaultdict(list)
        for term in sorted(map(self.summing, part.args), key=self._key):
            alike[self.shape(term)].append(term)
        return sympy.Add(*map(total, alike.values()))

    def _find_key(self, part: Expr) -> tuple[str, int]:
        """Its shape, and a position that orders the parts of one shape."""
        if part.is_Symbol or isinstance(part, Slice):
            kind, place = position(part)
            layout = self.layout(kind)
            if kind == "W":
                return "~" + re.sub(r"\d+", "#", layout.labels[place]), place
            return f"{kind}{layout.owner(place)[0] if layout else place}{part.is_Symbol:d}", place
        if isinstance(part, Numbers) or part.is_number:
            return "table" if isinstance(part, Numbers) else "-" if part.is_negative else "+", 0
        keys = [self._key(each) for each in self.arguments(part)]
        shapes = [shape for shape, _ in keys]
        if (part.is_Pow or isinstance(part, Power | PositivePower)) and part.args[1].is_number:
            shapes[1] = str(part.args[1])
        elif not (part.is_Add or part.is_Mul or part.is_Pow or part.is_Function):  # a vector
            shapes = sorted(set(shapes))
        return f"{type(part).__name__}({','.join(shapes)})", max(place for _, place in keys)

    def _in_order(self, part: Expr) -> Sequence[Expr]:
        return sorted(part.args, key=self._key) if part.is_Add or part.is_Mul else part.args

    def layout(self, kind: str) -> Any:
        equations = self.equations
        return {"x": equations.states, "p": equations.parameters, "W": equations.sources}.get(kind)


likeness_in = functools.lru_cache(maxsize=4)(Likeness)


@functools.lru_cache(maxsize=2**16)
def position(part: Expr) -> tuple[str, int]:
    """The kind of a symbol or a column, and its place among those."""
    name = (part.args[0] if isinstance(part, Slice) else part).name
    kind = name.rstrip("0123456789")
    return kind, int(name[len(kind) :])
