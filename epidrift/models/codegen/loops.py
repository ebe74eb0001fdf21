"""Loop re-rolling: many formulas of one shape become one formula, applied to arrays.

Tracing unrolls a model, with a formula for each component. Code for thousands of those is slow to
compile, so the loops are found again. The formulas

    p0·x0·x3,   p0·x1·x4,   p0·x2·x5

become the loop p0·i0·i1, over i0 = (x0, x1, x2) and i1 = (x3, x4, x5). Only the formulas are read,
so this serves derivatives and schemes as it does a declaration, and a model that was written with
a Python loop over its patches as it does one in NumPy. There are three steps:

1. Some nodes of the expression DAG are chosen to be stored: the results, the sums and their
   entries, and the common subexpressions. Each stored node heads a tree, which ends at other
   stored nodes, symbols and numbers.
2. Each tree gets a shape, by hashing its operations without its leaves. It also gets a level,
   which is above those of the stored nodes that it reads.
3. The trees of one level and one shape are the members of a loop.
"""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.expressions.functions import Less, Maximum, Minimum, Where, is_power
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.literal import AsWritten
from epidrift.models.expressions.sums import Dot, vector
from epidrift.models.expressions.symbols import prefix_and_index, symbol
from epidrift.models.expressions.tables import Column, Entry, Indexed, Interpolated, Numbers, Slice
from epidrift.models.expressions.walk import subexpressions, substitution

# These four are rules of thumb. Changing one reorders the arithmetic of some large models.
_MOST_STRAIGHT = 800
"""The most subexpressions, with each term of a sum as one, that always stay straight-line code."""
_LEAST_SAVING = 4
"""Loops must make the code shorter by this factor, to be worth their gathers."""
_LONG_SUM = 32
"""An ordinary sum of more terms is computed as a `Dot`."""
_FEWEST_DENSE_ROWS = 4
"""The number of sums over one vector from which they are computed as a dense matrix product."""

_GATHERED = -1
"""The shape of any value that a loop reads from an array: a stored node, or a varying symbol."""
Members = tuple[Expr, ...]


@dataclass(frozen=True)
class Loop:
    """One formula that computes several subexpressions.

    Attributes:
        members: The subexpressions that it computes.
        formula: Their common form, in the keys of `inputs` and `numbers`, and in shared symbols.
        inputs: For each key, what it stands for in each member: a symbol, a member of an earlier
            loop, or a subexpression that was `given`.
        numbers: For each key, its value in each member, as (members,).
    """

    members: Members
    formula: Expr
    inputs: dict[Expr, Members]
    numbers: dict[Expr, Array]


@dataclass(frozen=True)
class SumLoop:
    """Several `Dot`s, computed as a matrix product. The shorter ones are padded to one length.

    Attributes:
        members: The sums that it computes.
        entries: The entries of each member, or one row that all share.
        weights: A formula in the keys of `numbers` and `places`, and in shared symbols.
        numbers: For each key its values, as (members, terms).
        places: For each key the positions in p of its values, as (members, terms).
        used: False for the padding, as (members, terms).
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
class LoopProgram:
    """Loops in the order in which to run them. Each of `results` is a member of one."""

    loops: list[Loop | SumLoop]
    results: Members


def reroll(
    formulas: Sequence[Expr], varying: Collection[Expr], given: Collection[Expr] = ()
) -> LoopProgram | None:
    """Loops that compute some formulas, or None where straight-line code is better.

    A common subexpression is stored only if it holds a `varying` symbol. The sums that are `given`
    are left to the caller.
    """
    parts = subexpressions(formulas, Column)
    unrolled_size = len(parts) + sum(len(part.entries) for part in parts if isinstance(part, Dot))
    if unrolled_size <= _MOST_STRAIGHT:
        return None
    program = _Graph(formulas, varying, given).rerolled()
    size = sum(len(subexpressions([it.formula])) for it in program.loops if isinstance(it, Loop))
    return program if _LEAST_SAVING * size < unrolled_size else None


def weights_of(dot: Dot) -> tuple[Expr, list[Column]]:
    """The weights of a sum as a formula in w0, w1, …, and the columns that those stand for."""
    columns = [part for part in subexpressions(dot.args[:1], Column) if isinstance(part, Column)]
    names = {column: symbol("w", k) for k, column in enumerate(columns)}
    return substitution(names)(dot.args[0]), columns


class _Copy(sympy.Function):
    """The identity. It makes an operation of a symbol or a number that must be stored."""

    is_number = False


@dataclass(eq=False, slots=True)
class _Node:
    """A subexpression in the DAG.

    Attributes:
        arguments: In an order that all nodes of its shape share.
        uses: How many other nodes read it.
        varies: Whether it holds a varying symbol.
        stored: Whether its value is kept in an array, as a member of a loop.
        level: The length of the longest chain of stored nodes below it.
        shape: A number that is the same for trees that differ only in their leaves.
        position: An array and a row, by which the operands of one shape are ordered. Each input
            of a loop then tends to read one array in order.
    """

    part: Expr
    arguments: list["_Node"] = field(default_factory=list)
    uses: int = 0
    varies: bool = False
    stored: bool = False
    level: int = 0
    shape: int = 0
    position: tuple[int, int] = (0, 0)

    @property
    def shape_as_argument(self) -> int:
        return _GATHERED if self.stored else self.shape


class _Graph:
    """The expression DAG of some formulas, with what is needed to group its nodes into loops."""

    def __init__(
        self, formulas: Sequence[Expr], varying: Collection[Expr], given: Collection[Expr]
    ) -> None:
        self._varying, self._given = varying, given
        self._node = functools.cache(self._new_node)
        self._vector_node = functools.cache(self._new_vector_node)
        self._topological_order: list[_Node] = []
        self._shapes: dict[Hashable, int] = {}
        self._sums_over: Counter[Expr] = Counter()
        self._results = [self._stored(self._node(each), is_result=True) for each in formulas]

    def rerolled(self) -> LoopProgram:
        """A loop for the stored nodes of each level and shape, with the lowest level first."""
        groups: dict[tuple[int, int], list[_Node]] = defaultdict(list)
        for node in self._topological_order:
            classify = self._classify if node.arguments else self._classify_leaf
            classify(node)
            if node.stored:
                group = groups[node.level, node.shape]
                node.position = node.shape, len(group)
                group.append(node)
        loops = [
            self._sum_loop(nodes) if isinstance(nodes[0].part, Dot) else _loop(nodes)
            for _, nodes in sorted(groups.items())
        ]
        return LoopProgram(loops, tuple(node.part for node in self._results))

    def _stored(self, node: _Node, is_result: bool = False) -> _Node:
        """The node, marked as stored. A leaf is copied, unless it can be gathered where it is."""
        if not node.arguments and (is_result or not node.varies):
            node = self._node(_Copy(node.part, evaluate=False))
        node.stored = bool(node.arguments)
        return node

    def _new_node(self, part: Expr) -> _Node:
        """The node of a subexpression, in the form in which it is computed."""
        match part:
            case AsWritten(args=(_, literal)):
                return self._node(literal)
            case Indexed() | Interpolated():
                return self._node(part.pieces(*part.args))
            case sympy.Add(args=terms) if len(terms) > _LONG_SUM:
                return self._node(Dot(S.One, vector(terms)))
        node = _Node(part, varies=part in self._varying)
        if isinstance(part, Dot) and part not in self._given:
            self._sums_over[part.args[1]] += 1
            node.arguments = [self._vector_node(part.args[1])]
            node.stored = node.varies = True
        elif not (isinstance(part, Column | Dot) or part.is_number):
            node.arguments = [self._node(each) for each in part.args]
            for each in node.arguments:
                each.uses += 1
                node.varies |= each.varies
        self._topological_order.append(node)
        return node

    def _new_vector_node(self, entries: Expr) -> _Node:
        node = _Node(entries, [self._stored(self._node(each)) for each in entries.args])
        self._topological_order.append(node)
        return node

    def _classify(self, node: _Node) -> None:
        """Decide whether a node is stored, and its level and shape, after its arguments'."""
        part, arguments = node.part, node.arguments
        # The positive part of a state is quicker to take again than to fetch.
        is_cheap = isinstance(part, Maximum) and not any(each.arguments for each in arguments)
        node.stored |= node.varies and node.uses > 1 and not is_cheap
        node.level = max(each.level + each.stored for each in arguments)
        if isinstance(part, Dot):
            node.shape = self._shape_of_sum(part)
            return
        if part.is_Add or part.is_Mul:
            arguments.sort(key=lambda each: (each.shape_as_argument, each.position))
        node.position = arguments[0].position
        shapes: list[Hashable] = [each.shape_as_argument for each in arguments]
        if is_power(part) and part.args[1].is_number:
            shapes[1] = part.args[1]  # A square and a root need different code.
        elif isinstance(part, Entry):
            column = part.args[0]
            shapes[0] = isinstance(column, Numbers), column.stride, column.rows
        node.shape = self._shape((type(part), *shapes))

    def _classify_leaf(self, node: _Node) -> None:
        """Numbers have one shape, and so have fixed symbols. Each column has its own."""
        part = node.part
        # Shapes are numbered as they are met, and those numbers order the terms of sums.
        column = part if isinstance(part, Column) else None
        node.shape = _GATHERED if node.varies else self._shape(column)
        if part.is_Symbol:
            prefix, index = prefix_and_index(part)
            node.position = self._shape(prefix), index
        elif part.is_number:
            node.shape = self._shape("number")

    def _shape_of_sum(self, dot: Dot) -> int:
        """Sums with like weights are alike if they share a vector, or are of about one length."""
        entries = dot.args[1]
        weights, columns = weights_of(dot)
        # Lengths in one class differ by at most a factor of √2, which bounds the padding.
        length_class = math.ceil(2 * math.log2(len(entries.args)))
        kind = entries if self._sums_over[entries] >= _FEWEST_DENSE_ROWS else length_class
        return self._shape((kind, weights, *(isinstance(each, Numbers) for each in columns)))

    def _shape(self, key: Hashable) -> int:
        """A number for each distinct key, in the order in which they are met."""
        return self._shapes.setdefault(key, len(self._shapes))

    def _sum_loop(self, nodes: list[_Node]) -> SumLoop:
        """The loop of some sums of one shape. The padding repeats each sum's first term."""
        members = tuple(node.part for node in nodes)
        vectors = [node.arguments[0] for node in nodes]
        lengths = np.array([len(each.arguments) for each in vectors])
        used = np.arange(lengths.max()) < lengths[:, None]
        terms = np.where(used, np.arange(lengths.max()), 0)
        is_dense = self._sums_over[vectors[0].part] >= _FEWEST_DENSE_ROWS
        entries = [
            tuple(each.arguments[k].part for k in row)
            for each, row in zip(vectors[:1] if is_dense else vectors, terms, strict=False)
        ]
        numbers, places = {}, {}
        for k, columns in enumerate(zip(*(weights_of(dot)[1] for dot in members), strict=True)):
            rows = zip(columns, terms, strict=True)
            if isinstance(columns[0], Numbers):
                numbers[symbol("w", k)] = np.array([each.data[row] for each, row in rows])
            else:
                places[symbol("w", k)] = np.array([each.positions[row] for each, row in rows])
        return SumLoop(members, entries, weights_of(members[0])[0], numbers, places, used)


def _loop(nodes: list[_Node]) -> Loop:
    """The loop of some trees of one shape, by walking down all of them together.

    A "group" has the node at one position of each tree. Where the trees end in different leaves,
    the formula gets a new symbol, which is anti-unification (Plotkin 1970).
    """
    inputs: dict[Expr, Members] = {}
    numbers: dict[Expr, Array] = {}

    def new_number(values: Sequence[float]) -> Expr:
        name = symbol("n", len(numbers))
        numbers[name] = np.array(values, dtype=float)
        return name

    @functools.cache
    def argument(group: tuple[_Node, ...]) -> Expr:
        """A leaf that all trees share stays in the formula. Any other leaf becomes an array."""
        first, parts = group[0], tuple(node.part for node in group)
        if first.arguments and not first.stored:
            return operation(group)
        if not (first.stored or isinstance(first.part, Dot)) and len(set(group)) == 1:
            return first.part
        if first.part.is_number and not first.stored:
            return new_number([float(part) for part in parts])
        name = symbol("i", len(inputs))
        inputs[name] = parts
        return name

    def operation(group: Sequence[_Node]) -> Expr:
        """The operation that all nodes of a group share, on their merged arguments."""
        part = group[0].part
        operands = list(zip(*(node.arguments for node in group), strict=True))
        if isinstance(part, Entry) and len(set(operands[0])) > 1:
            # Each member reads a column of its own, which is a stretch of one joint column.
            joint, starts = _joint_column([node.part for node in operands[0]])
            column, key = part.args[0], argument(operands[1])
            row = Where(Less(0, key), Minimum(key, column.rows - 1), 0)
            return Entry(joint, new_number(starts) + column.stride * row)
        arguments = [argument(each) for each in operands]
        return arguments[0] if isinstance(part, _Copy) else part.func(*arguments)

    return Loop(tuple(node.part for node in nodes), operation(nodes), inputs, numbers)


def _joint_column(columns: Sequence[Column]) -> tuple[Column, Sequence[float]]:
    """One column that holds them all, and the row at which each starts in it."""
    if isinstance(columns[0], Numbers):
        joint = Numbers(np.concatenate([each.data for each in columns]))
        return joint, range(0, joint.rows, columns[0].rows)
    first, last = min(each.first for each in columns), max(each.places[-1] for each in columns)
    return Slice(symbol("p", first), 1, last + 1 - first), [each.first - first for each in columns]
