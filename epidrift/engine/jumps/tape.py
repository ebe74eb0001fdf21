"""A model's rates and events as a tape: a list of small operations, with what each depends on.

One compiled loop reads any tape, so exact jumps compile nothing for a new model. The terms:

- A *node* is an operation on earlier nodes, or else is given: an input, a parameter or a number.
- The *inputs* are the first nodes: the states, the time, and the variate that rounds an event.
- The *channels* are what can happen: the transitions, and then the events.
- The *outputs* are each channel's rate or condition, and then each event's effect.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
import sympy
from scipy.sparse import csr_array, eye_array, vstack
from sympy import Expr, S

from epidrift.engine.events.firing import rule_results
from epidrift.engine.signatures import Floats1D, Record, Unsigned1D, Unsigned2D
from epidrift.errors import EpidriftError
from epidrift.models.codegen.loops import weights_of
from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions import functions as f
from epidrift.models.expressions import literal
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.primitives import reduced
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.symbols import TIME, Parameters, parameter_place, symbols
from epidrift.models.expressions.tables import (
    Column,
    Entry,
    Rank,
    RankBelow,
)
from epidrift.models.expressions.walk import subexpressions
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.rules import ROUNDING
from epidrift.spelling import argument

MOST_LINKS = 10**8
"""The most entries in a kind of list. Each takes several bytes, in more than one copy."""
_EVEN_CHANGES = 4
"""Lists of changes are padded to one length, up to this. The loop over them is then predictable."""


class Op(enum.IntEnum):
    """The operations. All other functions are `reduced` to these."""

    GIVEN, TIMES, PLUS, OVER, DOT = range(5)  # Rational rates need no others.
    POWER, MAXIMUM, LESS, AT_MOST, EQUAL, WHERE, COSINE, REMAINDER, ENTRY, RANK = range(5, 15)
    FLOOR, EXP, LOG, EXPM1, LOG1P, TANH, SINH, ATAN, ASIN = range(15, 24)  # These never decrease.


class Node(Record):
    """An operation, and the nodes of its operands. One with a single operand has it twice."""

    op: np.uint32
    first: np.uint32
    second: np.uint32  # for a look-up, the node of its column's number of rows
    third: np.uint32  # for a look-up, where that column begins in `tables`


# The kinds of list, and what has one of each kind.
NODES = 0  # an output: the nodes to compute for it, in order
INPUTS = 1  # an output: the inputs that it reads
READERS = 2  # an input: the nodes of the channels to compute again when it moves
CHANNELS = 3  # an input: the channels that read it
CHANGES = 4  # a channel: the states that it changes
TERMS = 5  # a node that is a sum: the nodes of its terms
FIXED = 6  # the model, at index 0: the nodes that follow no input


class TapeArrays(NamedTuple):
    """A tape as compiled code reads it.

    All lists lie end to end in `members`, as in a CSR matrix. The list of some kind and index runs
    from `starts[kind, index]` to `starts[kind, index + 1]`. No channel reads the last input, so its
    `READERS` and `CHANNELS` stand for a move of all inputs at once.

    Beside its member, an entry may have an amount. For a term that is its weight, and for a
    transition's change the number to add. For an event's change it is the node of the new value,
    and an event's first change is really its `EventRule.mistake`.
    """

    nodes: Annotated[Array, Node, 1]
    starts: Unsigned2D  # (kinds, indices + 1)
    members: Unsigned1D
    amounts: Floats1D
    tables: Floats1D  # the columns of any tables, end to end
    roots: Unsigned1D  # (channels,) the node of each rate or condition


_OPS = {
    literal.Times: Op.TIMES,
    literal.Plus: Op.PLUS,
    literal.Over: Op.OVER,
    literal.Fmod: Op.REMAINDER,
    f.Power: Op.POWER,
    sympy.Pow: Op.POWER,
    f.Maximum: Op.MAXIMUM,
    f.Less: Op.LESS,
    f.AtMost: Op.AT_MOST,
    f.Equal: Op.EQUAL,
    f.Where: Op.WHERE,
    sympy.cos: Op.COSINE,
    f.Floor: Op.FLOOR,
    sympy.exp: Op.EXP,
    sympy.log: Op.LOG,
    f.Expm1: Op.EXPM1,
    f.Log1p: Op.LOG1P,
    sympy.tanh: Op.TANH,
    sympy.sinh: Op.SINH,
    sympy.atan: Op.ATAN,
    sympy.asin: Op.ASIN,
}
Changes = Sequence[tuple[int, int]]
"""A channel's (state, amount) pairs."""


class _Lists(NamedTuple):
    """The lists of one kind, end to end, and where each starts."""

    starts: Array
    members: Array

    @classmethod
    def of(cls, lists: Sequence[Sequence[int]]) -> "_Lists":
        members = np.array([member for each in lists for member in each], int)
        return cls(np.cumsum([0, *map(len, lists)]), members)

    @classmethod
    def of_rows(cls, matrix: csr_array, wanted: Array) -> "_Lists":
        """The columns that each row of a matrix holds, in order, among those that are wanted."""
        matrix = matrix.sorted_indices()
        kept = wanted[matrix.indices]
        return cls(np.append(0, kept.cumsum())[matrix.indptr], matrix.indices[kept])


class Tape:
    """The tape of some equations, without the values of their parameters.

    Args:
        equations: The model.
        per_path: The positions of the parameters that differ by path. Their nodes come straight
            after the inputs.
        nonzero: For each weight of each sum in turn, whether it is not zero, as bytes. A sparse
            matrix then links only what it must.

    Attributes:
        is_rational: Whether it has only sums, products and quotients.
        is_read: For each input, whether any channel reads it.
    """

    def __init__(self, equations: Equations, per_path: Sequence[int], nonzero: bytes) -> None:
        self._nodes: list[tuple[int, int, int, int]] = []
        self._links: list[tuple[int, int]] = []  # a node, and one of its operands
        self._node_of = {each: self._add(Op.GIVEN) for each in [*equations.x, TIME, ROUNDING]}
        self._numbers: dict[int, float] = {}  # by node
        self._parameters: dict[int, int] = {}  # the node of each position
        # Where each column begins in `tables`, by whether it is searched for rows strictly below.
        self._columns: dict[tuple[Column, bool], int] = {}
        self._terms: dict[int, list[int]] = {}  # by node
        self._weights: list[int] = []  # for each term in turn, its place among all weights
        self._nonzero = np.frombuffer(nonzero, bool)
        sums = _weight_functions(equations)
        firsts = np.cumsum([0, *(len(dot.entries) for dot in sums)])
        self._first_weight = dict(zip(sums, firsts, strict=False))

        for place in per_path:
            self._node(equations.p[place])
        triggers, effects = _outputs(equations)
        self._roots = np.array([self._node(trigger) for trigger in triggers], np.uint32)
        new_values = [[(state, self._node(new)) for state, new in each] for each in effects]

        outputs = [[root] for root in self._roots]
        # A rate may be undefined while there is no one to take, so it depends on its origins too.
        for output, jump in zip(outputs, equations.transitions, strict=False):
            output += jump.origins
        outputs += [[node for _, node in each] for each in new_values]
        self._records = np.array(self._nodes, Node.dtype)
        self.is_rational = bool((self._records["op"] <= Op.DOT).all())
        self._make_lists(self._node_of[ROUNDING] + 1, outputs, [*_evened(equations), *new_values])

    def bound(self, values: Array, weights: Array) -> tuple[TapeArrays, Array]:
        """The tape with a model's numbers; and the value of each node that is given, or else 0."""
        amounts = self._amounts.copy()
        amounts[self._starts[TERMS, 0] : self._starts[TERMS, -1]] = weights[self._weights]
        # RANK counts the rows at most a value. A row is below it if the next float is at most it.
        columns = [
            np.nextafter(column.read(values), np.inf) if strict else column.read(values)
            for column, strict in self._columns
        ]
        tables = np.concatenate([np.empty(0), *columns])
        given = np.zeros(len(self._nodes))
        given[list(self._numbers)] = list(self._numbers.values())
        given[list(self._parameters.values())] = values[list(self._parameters)]
        lists = self._starts, self._members, amounts
        return TapeArrays(self._records, *lists, tables, self._roots), given

    def _make_lists(
        self, inputs: int, outputs: Sequence[Sequence[int]], changes: Sequence[Changes]
    ) -> None:
        """Finds what depends on what, and lays out the lists.

        `inputs` is their number, and `outputs` has the nodes in which each output ends.
        """
        size, channels = len(self._nodes), len(self._roots)
        operands = _matrix(self._links, (size, size))
        last_nodes = [(output, node) for output, nodes in enumerate(outputs) for node in nodes]
        needs = _reached(_matrix(last_nodes, (len(outputs), size)), operands)  # (outputs, nodes)
        moves = _reached(eye_array(inputs, size, dtype=bool, format="csr"), operands.T.tocsr())
        is_computed = self._records["op"] != Op.GIVEN
        is_moving = moves.sum(axis=0) > 0
        is_in_a_channel = needs[:channels].sum(axis=0) > 0

        # The last input's rows stand for all inputs at once.
        moves = vstack([moves[:-1], csr_array(is_moving[None])], "csr")  # (inputs, nodes)
        every_channel = np.ones(channels, bool)
        read_by = needs[:channels].T.tocsr()[: inputs - 1]
        read_by = vstack([read_by, csr_array(every_channel[None])], "csr")  # (inputs, channels)
        self.is_read = np.diff(read_by.indptr) > 0

        lists = {
            NODES: _Lists.of_rows(needs, is_computed & is_moving),
            INPUTS: _Lists.of_rows(needs, np.arange(size) < inputs),
            READERS: _Lists.of_rows(moves, is_computed & is_in_a_channel),
            CHANNELS: _Lists.of_rows(read_by, every_channel),
            CHANGES: _Lists.of([[state for state, _ in each] for each in changes]),
            TERMS: _Lists.of([self._terms.get(node, []) for node in range(size)]),
            FIXED: _Lists.of([np.flatnonzero(is_computed & ~is_moving).tolist()]),
        }
        firsts = np.cumsum([0, *(len(each.members) for each in lists.values())])
        width = max(size, len(outputs)) + 1
        starts = [
            np.pad(each.starts, (0, width - len(each.starts)), "edge") for each in lists.values()
        ]
        self._starts = (starts + firsts[:-1, None]).astype(np.uint32)
        self._members = np.concatenate([each.members for each in lists.values()]).astype(np.uint32)
        self._amounts = np.zeros(firsts[TERMS + 1])
        self._amounts[firsts[CHANGES] : firsts[TERMS]] = [n for each in changes for _, n in each]

    def _node(self, part: Expr) -> int:
        """The node of a formula. Each distinct one is recorded once."""
        if part not in self._node_of:
            self._node_of[part] = self._record(part)
        return self._node_of[part]

    def _record(self, part: Expr) -> int:
        """Adds the nodes for a formula that is new, and returns the last."""
        kind, args = type(part), part.args
        if part.is_number:
            self._numbers[len(self._nodes)] = float(part)
            return self._add(Op.GIVEN)
        if (place := parameter_place(part)) is not None:
            return self._parameters.setdefault(place, self._add(Op.GIVEN))
        if part.is_Add or part.is_Mul:
            return self._record_tree(Op.PLUS if part.is_Add else Op.TIMES, args)
        if (simpler := reduced(part)) is not None:
            return self._node(simpler)
        if isinstance(part, Entry | Rank):
            return self._record_lookup(part)
        if isinstance(part, Dot):
            return self._record_sum(part)
        return self._add(_OPS[kind], [self._node(each) for each in args])

    def _record_tree(self, op: Op, parts: Sequence[Expr]) -> int:
        """A long sum or product as a balanced tree, in which a move of one part redoes few nodes.

        What no input moves is joined first, so that it is computed only once.
        """
        if len(parts) == 1:
            return self._node(parts[0])
        moving = [each for each in parts if _moves(each)]
        if 0 < len(moving) < len(parts) - 1:
            halves = [each for each in parts if not _moves(each)], moving
        else:
            halves = list(parts[: len(parts) // 2]), list(parts[len(parts) // 2 :])
        return self._add(op, [self._record_tree(op, half) for half in halves])

    def _record_lookup(self, lookup: Entry | Rank) -> int:
        column, key = lookup.args
        end = sum(known.rows for known, _ in self._columns)
        first_row = self._columns.setdefault((column, isinstance(lookup, RankBelow)), end)
        operands = [self._node(key), self._node(sympy.Integer(column.rows))]
        return self._add(Op.ENTRY if isinstance(lookup, Entry) else Op.RANK, operands, first_row)

    def _record_sum(self, dot: Dot) -> int:
        first = self._first_weight[dot]
        nonzero = np.flatnonzero(self._nonzero[first : first + len(dot.entries)])
        terms = [self._node(dot.entries[k]) for k in nonzero]
        node = self._add(Op.DOT)
        self._terms[node] = terms
        self._links += [(node, term) for term in terms]
        self._weights += (first + nonzero).tolist()
        return node

    def _add(self, op: Op, operands: Sequence[int] = (), third: int = 0) -> int:
        """Appends a node. One without operands names itself, so that reading them is harmless."""
        node = len(self._nodes)
        self._links += [(node, operand) for operand in operands]
        first = operands[0] if operands else node
        second = operands[1] if len(operands) > 1 else first
        self._nodes.append((op, first, second, operands[2] if len(operands) > 2 else third))
        return node


_tape = functools.lru_cache(maxsize=32)(Tape)


def tape_of(
    equations: Equations, values: Array, per_path: tuple[int, ...]
) -> tuple[Tape, TapeArrays, Array]:
    """A model's tape, with what `Tape.bound` gives for its values."""
    by_sum = [np.empty(0)]
    with np.errstate(all="ignore"):
        for dot, (evaluate, columns) in _weight_functions(equations).items():
            (weights,) = evaluate(values, [column.read(values) for column in columns])
            by_sum.append(np.broadcast_to(weights, len(dot.entries)))
    weights = np.concatenate(by_sum)
    tape = _tape(equations, per_path, (weights != 0).tobytes())
    return tape, *tape.bound(values, weights)


@functools.lru_cache(maxsize=32)
def _outputs(equations: Equations) -> tuple[list[Expr], list[list[tuple[int, Expr]]]]:
    """Each channel's rate or condition; and each event's `mistake` and new values, by state."""
    triggers = [jump.rate for jump in equations.transitions]
    triggers += [S.Zero if rule.kind == "at" else rule.trigger for rule in equations.events]
    return triggers, list(map(rule_results, equations.events))


def _evened(equations: Equations) -> list[Changes]:
    """Each transition's changes, padded with changes of nothing to a state that it touches."""
    changes = [jump.changes for jump in equations.transitions]
    length = min(max(map(len, changes)), _EVEN_CHANGES)
    return [[*each, *[(each[0][0] if each else 0, 0)] * (length - len(each))] for each in changes]


@functools.lru_cache(maxsize=32)
def _weight_functions(equations: Equations) -> dict[Dot, tuple[Callable[..., Any], list[Column]]]:
    """For each weighted sum, a function for its weights, and the columns that this takes."""
    triggers, effects = _outputs(equations)
    functions = {}
    for part in subexpressions([*triggers, *(new for each in effects for _, new in each)], Column):
        if isinstance(part, Dot):
            formula, columns = weights_of(part)
            inputs = [Parameters(equations.parameters.size), symbols("w", len(columns))]
            functions[part] = numpy_function(inputs, [formula]), columns
    return functions


@functools.lru_cache(maxsize=2**16)
def _moves(part: Expr) -> bool:
    """Whether a formula reads any input."""
    return parameter_place(part) is None if part.is_Symbol else any(map(_moves, part.args))


def _matrix(pairs: Sequence[tuple[int, int]], shape: tuple[int, int]) -> csr_array:
    """The boolean matrix that is true at some (row, column) pairs."""
    rows, columns = np.array(pairs, dtype=int).reshape(-1, 2).T
    return csr_array((np.ones(len(pairs), bool), (rows, columns)), shape)


def _reached(sources: csr_array, links: csr_array) -> csr_array:
    """For each row of nodes, all that the links of an acyclic graph lead to, with those nodes."""
    reached = frontier = sources
    while (frontier := frontier @ links).nnz:
        reached = reached + frontier
        if reached.nnz > MOST_LINKS:
            raise EpidriftError(
                f"For exact jumps, these rates depend on the states in over {MOST_LINKS:,} ways. "
                f"Use {argument('solver', 'jumps:multinomial')}, or fewer patches."
            )
    return reached
