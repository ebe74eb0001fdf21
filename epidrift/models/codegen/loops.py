"""Finding the loops in many formulas: those of one shape become one formula, over arrays.

It reads the formulas alone, so it serves derivatives and schemes as it does a declaration, and a
model that was written with a Python loop over its patches as it does one in NumPy.
"""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.expressions.functions import (
    Less,
    Maximum,
    Minimum,
    PositivePower,
    Power,
    Where,
)
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.literal import AsWritten
from epidrift.models.expressions.sums import Dot, vector
from epidrift.models.expressions.symbols import symbol
from epidrift.models.expressions.tables import Column, Entry, Indexed, Interpolated, Numbers, Slice
from epidrift.models.expressions.walk import parts_of, rewriting

_MOST_STRAIGHT = 800  # parts, with each term of a sum as one
_LEAST_SAVING = 4  # parts for each one in a loop
_LONG_SUM = 32
_SHARING = 4  # rows, from which a product is dense
Members = tuple[Expr, ...]


@dataclass(frozen=True)
class Loop:
    """One formula for all `members`.

    In it, each key of `inputs` stands for one part for each member: a symbol, a number, or a member
    of an earlier loop. Each key of `numbers` stands for an array.
    """

    members: Members
    formula: Expr
    inputs: dict[Expr, Members]
    numbers: dict[Expr, Array]


@dataclass(frozen=True)
class Product:
    """Sums of equal length, once the shorter ones are padded.

    `entries` has a row for each member, or one row for all. `weights` is a formula in the keys of
    `numbers` and `places`, which give values and positions of parameters, as (members, terms).
    """

    members: Members
    entries: list[Members]
    weights: Expr
    numbers: dict[Expr, Array]
    places: dict[Expr, Array]
    used: Array

    @property
    def is_dense(self) -> bool:
        return len(self.entries) < len(self.members)


@dataclass(frozen=True)
class Rolled:
    """Loops in the order in which to run them. Each of `results` is a member of one."""

    loops: list[Loop | Product]
    results: Members


def rolled(
    formulas: Sequence[Expr], varying: Collection[Expr], given: Collection[Expr] = ()
) -> Rolled | None:
    """None where straight-line code is better.

    What holds a `varying` symbol is computed once. The `given` parts are taken as known.
    """
    parts = parts_of(formulas, Column)
    terms = sum(len(part.entries) for part in parts if isinstance(part, Dot))
    if len(parts) + terms <= _MOST_STRAIGHT:
        return None
    found = _Roller(formulas, varying, given).rolled()
    size = sum(len(parts_of([each.formula])) for each in found.loops if isinstance(each, Loop))
    return found if _LEAST_SAVING * size < len(parts) + terms else None


class Result(sympy.Function):
    """Marks a formula whose value is asked for, and is no more than a symbol or a number."""

    is_number = False


@dataclass(eq=False, slots=True)
class _Node:
    """A part, with its arguments in an order that all parts of its shape share."""

    part: Expr
    arguments: list["_Node"] = field(default_factory=list)
    uses: int = 0
    varies: bool = False
    stored: bool = False
    level: int = 0
    shape: int = 0
    place: tuple[int, int] = (0, 0)

    @property
    def is_input(self) -> bool:
        return self.stored or not self.arguments

    @property
    def as_argument(self) -> int:
        return -1 if self.stored else self.shape


class _Roller:
    def __init__(
        self, formulas: Sequence[Expr], varying: Collection[Expr], given: Collection[Expr]
    ) -> None:
        self._varying, self._given = varying, given
        self._nodes: dict[Expr, _Node] = {}
        self._order: list[_Node] = []
        self._shapes: dict[Hashable, int] = {}
        self._vectors: Counter[Expr] = Counter()
        self._results = [self._kept(self._node(formula), even_a_leaf=True) for formula in formulas]

    def rolled(self) -> Rolled:
        groups: dict[tuple[int, int], list[_Node]] = {}
        for node in self._order:
            self._classify(node)
            if node.stored:
                group = groups.setdefault((node.level, node.shape), [])
                node.place = node.shape, len(group)
                group.append(node)
        loops = [
            (self._product if isinstance(nodes[0].part, Dot) else _loop)(nodes)
            for _, nodes in sorted(groups.items())
        ]
        return Rolled(loops, tuple(node.part for node in self._results))

    def _kept(self, node: _Node, even_a_leaf: bool = False) -> _Node:
        if not node.arguments and (even_a_leaf or not node.varies):
            node = self._node(Result(node.part, evaluate=False))
        node.stored = bool(node.arguments)
        return node

    def _node(self, part: Expr) -> _Node:
        if (node := self._nodes.get(part)) is None:
            node = self._nodes[part] = self._made(part)
        return node

    def _made(self, part: Expr) -> _Node:
        if isinstance(part, AsWritten):
            return self._node(part.args[1])
        if isinstance(part, Indexed | Interpolated):
            return self._node(part.pieces(*part.args))
        if part.is_Add and len(part.args) > _LONG_SUM:
            return self._node(Dot(S.One, vector(part.args)))
        node = _Node(part, varies=part in self._varying)
        if isinstance(part, Dot) and part not in self._given:
            self._vectors[part.args[1]] += 1
            node.arguments, node.stored, node.varies = [self._entries(part.args[1])], True, True
        elif not (isinstance(part, Column | Dot) or part.is_number):
            node.arguments = [self._node(each) for each in part.args]
            for each in node.arguments:
                each.uses += 1
                node.varies |= each.varies
        self._order.append(node)
        return node

    def _entries(self, entries: Expr) -> _Node:
        if entries not in self._nodes:
            kept = [self._kept(self._node(each)) for each in entries.args]
            self._order.append(self._nodes.setdefault(entries, _Node(entries, kept)))
        return self._nodes[entries]

    def _classify(self, node: _Node) -> None:
        part, arguments = node.part, node.arguments
        if not arguments:
            node.shape = -1 if node.varies else self._shape(isinstance(part, Column) and part)
            if part.is_Symbol:
                prefix = part.name.rstrip("0123456789")
                node.place = self._shape(prefix), int(part.name[len(prefix) :] or 0)
            elif part.is_number:
                node.shape = self._shape("number")
            return
        # The positive part of a state is quicker to take again than to fetch.
        cheap = isinstance(part, Maximum) and not any(each.arguments for each in arguments)
        node.stored |= node.varies and node.uses > 1 and not cheap
        node.level = max(each.level + each.stored for each in arguments)
        if isinstance(part, Dot):
            entries, weights = part.args[1], weights_of(part)
            length = math.ceil(2 * math.log2(len(entries.args)))
            shared = entries if self._vectors[entries] >= _SHARING else length
            node.shape = self._shape((shared, weights[0], *map(_kind, weights[1])))
            return
        if part.is_Add or part.is_Mul:
            arguments.sort(key=lambda each: (each.as_argument, each.place))
        node.place = arguments[0].place
        shapes: list[Hashable] = [each.as_argument for each in arguments]
        if (part.is_Pow or isinstance(part, Power | PositivePower)) and part.args[1].is_number:
            shapes[1] = part.args[1]
        elif isinstance(part, Entry):
            shapes[0] = _kind(part.args[0]), part.args[0].stride, part.args[0].rows
        node.shape = self._shape((type(part), *shapes))

    def _shape(self, key: Hashable) -> int:
        return self._shapes.setdefault(key, len(self._shapes))

    def _product(self, nodes: list[_Node]) -> Product:
        vectors = [node.arguments[0] for node in nodes]
        lengths = np.array([len(each.arguments) for each in vectors])
        used = np.arange(lengths.max()) < lengths[:, None]
        picks = np.arange(lengths.max()) * used
        dense = self._vectors[vectors[0].part] >= _SHARING
        entries = [
            tuple(each.arguments[k].part for k in row)
            for each, row in zip(vectors[:1] if dense else vectors, picks, strict=False)
        ]
        numbers, places = {}, {}
        for k, columns in enumerate(zip(*(weights_of(n.part)[1] for n in nodes), strict=True)):
            rows = zip(columns, picks, strict=True)
            if isinstance(columns[0], Numbers):
                numbers[symbol("w", k)] = np.array([each.data[row] for each, row in rows])
            else:
                places[symbol("w", k)] = np.array([each.positions[row] for each, row in rows])
        members = tuple(node.part for node in nodes)
        return Product(members, entries, weights_of(members[0])[0], numbers, places, used)


def _kind(column: Column) -> bool:
    return isinstance(column, Numbers)


def weights_of(dot: Dot) -> tuple[Expr, list[Column]]:
    """As a formula in w0, w1, …, and the columns that those stand for."""
    columns = [part for part in parts_of(dot.args[:1], Column) if isinstance(part, Column)]
    names = {column: symbol("w", k) for k, column in enumerate(columns)}
    return rewriting(names.get)(dot.args[0]), columns


def _loop(nodes: list[_Node]) -> Loop:
    inputs: dict[Expr, Members] = {}
    numbers: dict[Expr, Array] = {}
    formulas: dict[tuple[_Node, ...], Expr] = {}

    def each_its_own(values: Sequence[float]) -> Expr:
        numbers[name := symbol("n", len(numbers))] = np.array(values, dtype=float)
        return name

    def argument(group: tuple[_Node, ...]) -> Expr:
        if group not in formulas:
            formulas[group] = taken(group) if group[0].is_input else opened(group)
        return formulas[group]

    def taken(group: tuple[_Node, ...]) -> Expr:
        first, parts = group[0], tuple(node.part for node in group)
        if not (first.stored or isinstance(first.part, Dot)) and len(set(group)) == 1:
            return first.part
        if first.part.is_number and not first.stored:
            return each_its_own([float(part) for part in parts])
        inputs[name := symbol("i", len(inputs))] = parts
        return name

    def opened(group: Sequence[_Node]) -> Expr:
        part, columns = group[0].part, list(zip(*(node.arguments for node in group), strict=True))
        if isinstance(part, Entry) and len(set(columns[0])) > 1:
            table, firsts = _joined([node.part for node in columns[0]])
            column, key = part.args[0], argument(columns[1])
            row = Where(Less(0, key), Minimum(key, column.rows - 1), 0)
            return Entry(table, each_its_own(firsts) + column.stride * row)
        arguments = [argument(each) for each in columns]
        return arguments[0] if isinstance(part, Result) else part.func(*arguments)

    return Loop(tuple(node.part for node in nodes), opened(nodes), inputs, numbers)


def _joined(columns: Sequence[Column]) -> tuple[Column, Sequence[float]]:
    """One column that holds them all, and where each begins in it."""
    if isinstance(columns[0], Numbers):
        rows = columns[0].rows
        table = Numbers(np.concatenate([each.data for each in columns]))
        return table, range(0, rows * len(columns), rows)
    first, last = (pick(each.places[k] for each in columns) for pick, k in ((min, 0), (max, -1)))
    firsts = [each.places[0] - first for each in columns]
    return Slice(symbol("p", first), 1, last + 1 - first), firsts
