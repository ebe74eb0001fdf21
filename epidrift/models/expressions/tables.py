"""Tables as data that formulas look up, so that a formula does not grow with the number of rows.

A `Column` is one node that stands for a flat array: constant `Numbers`, or a `Slice` of the
parameters. Both have `rows`, `stride`, `row(index)` as an expression, and `read(values)` as an
array. A `Lookup` takes one number from a column. Generated code needs only two kinds, `Entry` and
`Rank`, since the others have `pieces` in terms of these.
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
    Equal,
    Indicator,
    Kink,
    Less,
    PiecewiseConstant,
    RealFunction,
    Where,
    are_constants,
    exact,
)
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import (
    parameter_place,
    parameters_in,
    prefix_and_index,
    symbol,
)
from epidrift.models.expressions.walk import Rewrite, atoms_in, rewriting, subexpressions

_SHOWN_ROWS = 6


class Numbers(AtomicExpr):
    """A column of constants. Columns are equal if their numbers are, which a digest decides."""

    is_number, is_real, is_commutative = False, True, True
    stride = 1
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
    """A column of evenly spaced parameters: (symbol of the first, stride, number of rows)."""

    text, latex = "[{}, …]", r"\left[{}, \ldots\right]"

    @property
    def first(self) -> int:
        """The position in p of its first row."""
        return prefix_and_index(self.args[0])[1]

    @property
    def places(self) -> Sequence[int]:
        """The positions in p of its rows. `positions` has the same as an array."""
        return range(self.first, self.first + self.stride * self.rows, self.stride)

    @property
    def positions(self) -> Array:
        return self.first + self.stride * np.arange(self.rows)

    def _xreplace(self, rule: Any) -> tuple[Expr, bool]:
        """Another parameter for the first row moves the column, but a number must not break it."""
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
    """A column of unevenly spaced parameters: (symbol of the first, `Numbers` of the offsets)."""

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


class ColumnReader(RealFunction):
    """A function that makes one number of the columns in its arguments: a `Lookup` or a `Dot`."""


class Lookup(ColumnReader):
    """A function of (column, key). The key is a row's index, or a value to find among the rows."""


class Entry(Lookup, PiecewiseConstant):
    """column[key], where a key beyond either end reads that end."""

    text, latex = "{}[{}]", r"{}\left[{}\right]"

    @classmethod
    def eval(cls, column: Column, key: Expr) -> Expr | None:
        return column.row(min(max(int(key), 0), column.rows - 1)) if are_constants(key) else None


class Indexed(Lookup, PiecewiseConstant):
    """column[index] as NumPy reads it, with negative indices counted from the end.

    Where NumPy would raise an IndexError this is infinite, so that the path is reported as lost.
    """

    text, latex = Entry.text, Entry.latex

    @classmethod
    def eval(cls, column: Column, index: Expr) -> Expr | None:
        return cls.pieces(column, index) if are_constants(index) else None

    @staticmethod
    def pieces(column: Column, index: Expr) -> Expr:
        inside = AtMost(-column.rows, index) * Less(index, column.rows)
        return Where(inside, Entry(column, index + column.rows * Less(index, 0)), S.Infinity)


class Rank(Lookup, PiecewiseConstant):
    """The number of rows of a rising column that are at most a value, as `np.searchsorted`."""

    side: Any = "right"
    test: type[Indicator] = AtMost
    text, latex = "searchsorted({}, {}, 'right')", r"\#\left({} \le {}\right)"

    @classmethod
    def eval(cls, column: Column, value: Expr) -> Expr | None:
        if isinstance(column, Numbers) and are_constants(value):
            return sympy.Integer(np.searchsorted(column.data, float(value), cls.side))
        return None

    @classmethod
    def counted(cls, rows: Iterable[Expr], value: Expr) -> Expr:
        """The same number as a sum of comparisons, for rows that are formulas."""
        return sympy.Add(*(cls.test(row, value) for row in rows))


class RankBelow(Rank):
    """The number of rows of a rising column that are below a value."""

    side, test = "left", Less
    text, latex = "searchsorted({}, {})", r"\#\left({} \lt {}\right)"


class Interpolated(Lookup, Kink):
    """`np.interp`, of (knots, value, heights). The heights may be a formula in several columns."""

    text = "interp({1}, {0}, {2})"
    latex = r"\mathrm{{interp}}\left({1}, {0}, {2}\right)"

    @classmethod
    def eval(cls, *values: Expr) -> Expr | None:
        knots, at, _ = values
        return cls.pieces(*values) if isinstance(knots, Numbers) and are_constants(at) else None

    @staticmethod
    def pieces(knots: Column, at: Expr, heights: Expr) -> Expr:
        after = Rank(knots, at)
        left, right = (Entry(knots, row) for row in (after - 1, after))
        low, high = (in_row(heights, row) for row in (after - 1, after))
        # Past either end both are one row, so the value holds.
        return low + (at - left) * (high - low) / Where(Less(left, right), right - left, 1)


def in_row(formula: Expr, row: Expr, read: Callable[[Column, Expr], Expr] = Entry) -> Expr:
    """A formula in whole columns, at one row: k·a + b becomes k·a[row] + b[row]."""
    if isinstance(formula, Column):
        return read(formula, row)
    if isinstance(formula, ColumnReader) or not formula.has(Numbers, Slice):
        return formula
    return formula.func(*(in_row(part, row, read) for part in formula.args))


def lookups_in(expressions: Iterable[Expr]) -> set[Lookup]:
    return atoms_in(expressions, Lookup)


def places_in(expressions: Collection[Expr]) -> Array:
    """The positions in p of all that some expressions read, with every row of their tables."""
    slices = sorted(atoms_in(expressions, Slice), key=lambda each: (each.first, each.rows))
    single = np.array(list(parameters_in(expressions).values()), dtype=int)
    return np.concatenate([single, *(each.positions for each in slices)])


def with_values(expression: Expr, values: Array) -> Expr:
    """The expression with numbers in place of its parameters, and of their tables."""
    swaps = {p: exact(float(values[place])) for p, place in parameters_in([expression]).items()}
    swaps |= {each: Numbers(each.read(values)) for each in expression.atoms(Slice)}
    return expression.xreplace(swaps)


def with_per_path_rows(expression: Expr, places: Collection[int]) -> Expr:
    """One expression, rewritten by `per_path_rows`."""
    return per_path_rows(places)(expression) if places else expression


def per_path_rows(places: Collection[int]) -> Rewrite:
    """A function that takes some parameters out of the tables that hold them, as symbols.

    All paths share a table, but a symbol can have a value for each path. If row 3 of `rates` is
    among the places, rates[k] becomes where(k == 3, p3, rates[k]).
    """

    def is_per_path(part: Expr) -> bool:
        if isinstance(part, Slice):
            return any(place in part.places for place in places)
        return parameter_place(part) in places

    def replacement(part: Expr) -> Expr | None:
        if isinstance(part, Column):
            return part
        if isinstance(part, Lookup):
            return looked_up(part) if any(map(is_per_path, part.atoms(Slice))) else None
        # Any other reader is a `Dot`, whose weights are its first argument.
        weights = subexpressions(part.args[:1], Column) if isinstance(part, ColumnReader) else ()
        return rewrite(part.written_out()) if any(map(is_per_path, weights)) else None

    def looked_up(lookup: Lookup) -> Expr:
        """A lookup that reads each per-path row from its symbol, and the others from the table."""
        if isinstance(lookup, Indexed | Interpolated):
            return rewrite(lookup.pieces(*lookup.args))
        column, key = lookup.args[0], rewrite(lookup.args[1])
        own_places = column.places if isinstance(column, Slice) else ()
        rows = [own_places.index(place) for place in places if place in own_places]
        if rows and isinstance(lookup, Rank):
            return lookup.counted(map(column.row, range(column.rows)), key)
        value = lookup.func(column, key)
        for row in rows:
            value = Where(_selects(key, row, column.rows), column.row(row), value)
        return value

    rewrite = rewriting(replacement)
    return rewrite


def _selects(key: Expr, row: int, rows: int) -> Expr:
    """The condition that an `Entry` reads this row. A key beyond either end reads that end."""
    if row == 0:
        return AtMost(key, row)
    return AtMost(row, key) if row == rows - 1 else Equal(key, row)


def require_rising(times: Array, subject: str) -> None:
    """Refuse the times of a table if one falls, or is NaN. Two equal times make a step."""
    rises = times[1:] >= times[:-1]
    if not rises.all():
        row = int(rises.argmin()) + 1
        raise EpidriftError(
            f"{subject} must rise, and row {row:,} is {times[row]:.10g} after "
            f"{times[row - 1]:.10g}. Sort the table by increasing time, and drop rows without one."
        )
