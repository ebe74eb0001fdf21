"""Tables as data that is looked up, so that a formula's size does not follow their rows.

A column stands in a formula for its numbers. Generated code needs only `Entry` and `Rank`.
"""

import hashlib
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, Self

import numpy as np
import sympy
from sympy import Expr, S
from sympy.core.expr import AtomicExpr

from epidrift.errors import EpidriftError
from epidrift.models.expressions.functions import (
    AtMost,
    Comparison,
    Equal,
    Flat,
    Kink,
    Less,
    RealFunction,
    Where,
    are_constants,
    exact,
)
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import parameter_place, parameters_in, symbol
from epidrift.models.expressions.walk import Rewrite, atoms_in, parts_of, rewriting

_SHOWN_ROWS = 6


class Numbers(AtomicExpr):
    """A column that was given as it is."""

    is_number, is_real, is_commutative, stride = False, True, True, 1
    data: Array
    _digest: bytes

    def __new__(cls, data: Array) -> Self:
        column = super().__new__(cls)
        column.data = np.array(data, dtype=float, order="C")
        column._digest = hashlib.sha1(column.data.data, usedforsecurity=False).digest()
        return column

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Numbers, (self.data,)

    def _hashable_content(self) -> tuple[bytes]:
        return (self._digest,)

    @property
    def rows(self) -> int:
        return len(self.data)

    def read(self, values: Array) -> Array:
        return self.data

    def row(self, index: int) -> Expr:
        return exact(float(self.data[index]))

    def _sympystr(self, printer: Any) -> str:
        if self.rows <= _SHOWN_ROWS:
            return f"[{', '.join(f'{value:.8g}' for value in self.data)}]"
        return f"[{self.data[0]:.8g}, … {self.rows:,} rows …, {self.data[-1]:.8g}]"


class Slice(RealFunction):
    """A column among the parameters: (the first, the stride, the number of rows)."""

    text, latex = "[{}, …]", r"\left[{}, \ldots\right]"

    @property
    def first(self) -> int:
        first = parameter_place(self.args[0])
        assert first is not None
        return first

    @property
    def places(self) -> Sequence[int]:
        return range(self.first, self.first + self.stride * self.rows, self.stride)

    @property
    def positions(self) -> Array:
        return self.first + self.stride * np.arange(self.rows)

    def _xreplace(self, rule: Any) -> tuple[Expr, bool]:
        """The table can move among the parameters. A value for its first row leaves it as it is."""
        if self in rule or parameter_place(sympy.sympify(rule.get(self.args[0], 0))) is not None:
            return super()._xreplace(rule)
        return self, False

    @property
    def stride(self) -> int:
        return int(self.args[1])

    @property
    def rows(self) -> int:
        return int(self.args[2])

    def read(self, values: Array) -> Array:
        return values[self.first :: self.stride][: self.rows]

    def row(self, index: int) -> Expr:
        return symbol("p", self.places[index])


class Scattered(Slice):
    """One whose rows lie at uneven distances from the first: (the first, those distances)."""

    @property
    def places(self) -> Sequence[int]:
        return self.positions.tolist()

    @property
    def positions(self) -> Array:
        return self.first + self.args[1].data.astype(int)

    @property
    def rows(self) -> int:
        return self.args[1].rows

    def read(self, values: Array) -> Array:
        return values[self.positions]


Column = Numbers | Slice


class Reader(RealFunction):
    """One number, from columns that are its own."""

    def written_out(self) -> Expr:
        raise NotImplementedError


class Lookup(Reader):
    """(column, key). The key is a row's number, or a value to find among the rows."""


class Entry(Lookup, Flat):
    """The number in a row, or in the nearest one that there is."""

    text, latex = "{}[{}]", r"{}\left[{}\right]"

    @classmethod
    def eval(cls, column: Column, index: Expr) -> Expr | None:
        if are_constants(index):
            return column.row(min(max(int(index), 0), column.rows - 1))
        return None


class Indexed(Lookup, Flat):
    """As NumPy's index. Where that raises, this is infinite, so that paths are reported lost."""

    text, latex = Entry.text, Entry.latex

    @classmethod
    def eval(cls, column: Column, index: Expr) -> Expr | None:
        return cls.pieces(column, index) if are_constants(index) else None

    @staticmethod
    def pieces(column: Column, index: Expr) -> Expr:
        inside = AtMost(-column.rows, index) * Less(index, column.rows)
        return Where(inside, Entry(column, index + column.rows * Less(index, 0)), S.Infinity)


class Rank(Lookup, Flat):
    """How many rows of a rising column are at most a value."""

    side: Any = "right"
    test: type[Comparison] = AtMost
    text, latex = "searchsorted({}, {}, 'right')", r"\#\left({} \le {}\right)"

    @classmethod
    def eval(cls, column: Column, value: Expr) -> Expr | None:
        if isinstance(column, Numbers) and are_constants(value):
            return sympy.Integer(np.searchsorted(column.data, float(value), cls.side))
        return None


class RankBelow(Rank):
    side, test = "left", Less
    text, latex = "searchsorted({}, {})", r"\#\left({} \lt {}\right)"


class Interpolated(Lookup, Kink):
    """(knots, value, heights), as np.interp. The heights may be a formula in several columns."""

    text = "interp({1}, {0}, {2})"
    latex = r"\mathrm{{interp}}\left({1}, {0}, {2}\right)"

    @classmethod
    def eval(cls, *values: Expr) -> Expr | None:
        knots, at, _ = values
        return cls.pieces(*values) if isinstance(knots, Numbers) and are_constants(at) else None

    @staticmethod
    def pieces(*values: Expr) -> Expr:
        knots, at, heights = values
        after = Rank(knots, at)
        left, right = (Entry(knots, row) for row in (after - 1, after))
        low, high = (in_row(heights, row) for row in (after - 1, after))
        # Past either end both are one row, so the value holds.
        return low + (at - left) * (high - low) / Where(Less(left, right), right - left, 1)


def in_row(formula: Expr, row: Expr, read: Callable[[Column, Expr], Expr] = Entry) -> Expr:
    """A formula in columns, at one row."""
    if isinstance(formula, Column):
        return read(formula, row)
    if isinstance(formula, Reader) or not formula.has(Numbers, Slice):
        return formula
    return formula.func(*(in_row(part, row, read) for part in formula.args))


def lookups_in(expressions: Iterable[Expr]) -> set[Lookup]:
    return atoms_in(expressions, Lookup)


def places_in(expressions: Collection[Expr]) -> Array:
    """Of every parameter that some expressions read."""
    slices = sorted(atoms_in(expressions, Slice), key=lambda each: (each.first, each.rows))
    single = np.array(list(parameters_in(expressions).values()), dtype=int)
    return np.concatenate([single, *(each.positions for each in slices)])


def with_values(expression: Expr, values: Array) -> Expr:
    """With numbers in place of the parameters."""
    swaps = {p: exact(float(values[place])) for p, place in parameters_in([expression]).items()}
    swaps |= {each: Numbers(each.read(values)) for each in expression.atoms(Slice)}
    return expression.xreplace(swaps)


def exposing(expression: Expr, places: Collection[int]) -> Expr:
    return exposer(places)(expression) if places else expression


def exposer(places: Collection[int]) -> Rewrite:
    """With these parameters as symbols even where they are rows, so that each path can differ."""

    def holds_one(part: Expr) -> bool:
        if isinstance(part, Slice):
            return any(place in part.places for place in places)
        return parameter_place(part) in places

    def opened(part: Expr) -> Expr | None:
        if isinstance(part, Column):
            return part
        if not isinstance(part, Reader):
            return None
        if not isinstance(part, Lookup):
            hiding = any(map(holds_one, parts_of(part.args[:1], Column)))
            return rewrite(part.written_out()) if hiding else None
        if not any(map(holds_one, part.atoms(Slice))):
            return None
        if isinstance(part, Indexed | Interpolated):
            return rewrite(part.pieces(*part.args))
        column, key = part.args[0], rewrite(part.args[1])
        rows = [i for i in places if isinstance(column, Slice) and i in column.places]
        if rows and isinstance(part, Rank):
            return sympy.Add(*(part.test(column.row(row), key) for row in range(column.rows)))
        value = part.func(column, key)
        for row in (column.places.index(place) for place in rows):
            first, last = row == 0, row == column.rows - 1
            test = AtMost(key, row) if first else AtMost(row, key) if last else Equal(key, row)
            value = Where(test, column.row(row), value)
        return value

    rewrite = rewriting(opened)
    return rewrite


def require_rising(times: Array, subject: str) -> None:
    """Two equal times make a step."""
    if (faults := np.flatnonzero(~(times[1:] >= times[:-1]))).size:
        row = int(faults[0]) + 1
        raise EpidriftError(
            f"{subject} must rise, and row {row:,} is {times[row]:.10g} after "
            f"{times[row - 1]:.10g}. Sort the table by increasing time, and drop rows without one."
        )
