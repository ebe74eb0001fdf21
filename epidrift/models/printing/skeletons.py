"""The skeleton of a formula: what is left when its indices and its numbers are struck out.

0.2·S[0]·I[1] and 0.3·S[4]·I[5] both have the skeleton +·S[]·I[], so they can be printed as one
formula with an index. Unlike the shapes of `codegen.loops`, a skeleton keeps the names of arrays.
"""

import functools
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import sympy
from sympy import Expr

from epidrift.models.expressions.functions import is_power
from epidrift.models.expressions.literal import without_literals
from epidrift.models.expressions.sums import SHORTEST_SUM, Vector, total
from epidrift.models.expressions.symbols import prefix_and_index
from epidrift.models.expressions.tables import Column, Lookup, Numbers, Slice
from epidrift.models.expressions.walk import rewriting
from epidrift.models.formulas.equations import Equations

INCREMENT = "W"
"""In print, the symbols W0, W1, … stand for the increments of the noise sources."""


class _Key(NamedTuple):
    """What operands are sorted by: the skeleton, and then the last place that they read."""

    skeleton: str
    place: int = 0


class Skeletons:
    """The skeletons of one model's formulas. Get it from `skeletons_of`, to share its caches."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        # The names of the symbols with each prefix.
        self.layouts = {
            "x": equations.states,
            "p": equations.parameters,
            INCREMENT: equations.sources,
        }
        self._algebraic = without_literals()
        self._with_sums = rewriting(self._gathered)
        self._key = functools.cache(self._find_key)
        self.operands = functools.cache(self._sorted_operands)

    def of(self, part: Expr) -> str:
        """The skeleton of an expression, as a text that is only ever compared."""
        return self._key(part).skeleton

    def plain(self, formula: Expr) -> Expr:
        """A formula as it is read: algebraic, without gates, and with like terms as one sum."""
        return self._with_sums(self._algebraic(self.equations.interior(sympy.sympify(formula))))

    def _gathered(self, part: Expr) -> Expr | None:
        """A long sum with its terms of each skeleton as one `Dot`, if they are many."""
        if not (part.is_Add and len(part.args) >= SHORTEST_SUM):
            return part if isinstance(part, Column) else None
        alike = defaultdict(list)
        for term in sorted(map(self._with_sums, part.args), key=self._key):
            alike[self.of(term)].append(term)
        return sympy.Add(*map(total, alike.values()))

    def _sorted_operands(self, part: Expr) -> Sequence[Expr]:
        """The arguments of an expression, in an order that all of its skeleton share."""
        return sorted(part.args, key=self._key) if part.is_Add or part.is_Mul else part.args

    def _find_key(self, part: Expr) -> _Key:
        """The key of an expression, from those of its operands. A number keeps only its sign."""
        match part:
            case sympy.Symbol() | Slice():
                return self._key_of_variable(part)
            case Numbers():
                return _Key("table")
            case Expr(is_number=True):
                return _Key("-" if part.is_negative else "+")
        keys = [self._key(each) for each in self.operands(part)]
        inner = [key.skeleton for key in keys]
        if is_power(part) and part.args[1].is_number:
            inner[1] = str(part.args[1])
        elif isinstance(part, Vector):  # Sums of any length are alike if their terms are.
            inner = sorted(set(inner))
        skeleton = f"{type(part).__name__}({','.join(inner)})"
        if isinstance(part, Lookup) and isinstance(part.args[0], Numbers):
            skeleton += str(part.args[0].rows)  # Like tables are printed as the rows of one array.
        return _Key(skeleton, max(key.place for key in keys))

    def _key_of_variable(self, part: Expr) -> _Key:
        """A symbol, or a table among the parameters, stands for the array that it is in."""
        prefix, place = prefix_and_index(part if part.is_Symbol else part.args[0])
        if prefix == INCREMENT:  # W1 and W2 are alike, as W[0] and W[1] are. "~" sorts last.
            return _Key("~" + re.sub(r"\d+", "#", self.equations.sources.labels[place]), place)
        array = self.layouts[prefix].owner(place)[0] if prefix in self.layouts else place
        return _Key(f"{prefix}{array}{part.is_Symbol:d}", place)


skeletons_of = functools.lru_cache(maxsize=4)(Skeletons)
