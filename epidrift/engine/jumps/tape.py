"""A model's rates and events as a table of small operations, with what each depends on.

One compiled loop reads any such table, so exact jumps compile nothing for a new model. The inputs
are the states, the time, and the variate that rounds an event. The channels are the transitions
and then the events. The outputs are each channel's rate or condition, and then each event's effect,
which is listed as its alarm and then its changes.
"""

import enum
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import sympy
from sympy import Expr, S

from epidrift.errors import EpidriftError
from epidrift.models.codegen.loops import weights_of
from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions import functions as f
from epidrift.models.expressions import literal
from epidrift.models.expressions.instants import at_exact_times
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.symbols import TIME, Parameters, parameter_place, symbols
from epidrift.models.expressions.tables import (
    Column,
    Entry,
    Indexed,
    Interpolated,
    Rank,
    RankBelow,
    in_row,
)
from epidrift.models.expressions.walk import parts_of
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.rules import ROUNDING

Op = enum.IntEnum(
    "Op",
    "TIMES PLUS OVER POWER MAXIMUM LESS AT_MOST EQUAL WHERE "
    "COSINE REMAINDER ENTRY RANK DOT FUNCTION",
    start=0,
)
RISING = (
    f.Floor,
    sympy.exp,
    sympy.log,
    f.Expm1,
    f.Log1p,
    sympy.tanh,
    sympy.sinh,
    sympy.atan,
    sympy.asin,
)
NODES, INPUTS, READERS, CHANNELS, CHANGES, TERMS, FIXED = range(7)
"""The kinds of list. Of an output: the nodes to compute, and the inputs that they read. Of an
input: the nodes and channels that follow it. Of a channel: its changes. Of a sum: its terms. And
the nodes that follow no input."""
TAPE = "Tuple((u4[:, ::1], u4[:, ::1], u4[::1], f8[::1], f8[::1], u4[::1]))"
MOST_LINKS = 10**8
_EVEN_CHANGES = 4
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
}
_IDENTITIES: dict[Any, Callable[..., Expr]] = {
    literal.AsWritten: lambda _, written: written,
    literal.Minus: lambda a, b: literal.Plus(a, _minus(b)),
    f.Minimum: lambda a, b: _minus(f.Maximum(_minus(a), _minus(b))),
    f.Ramp: lambda a: f.Minimum(f.Maximum(a, 0), 1),
    f.Fmax: f.Fmax.pieces,
    f.Logistic: lambda a: 1 / (1 + sympy.exp(-a)),
    f.PositivePower: lambda a, b: f.Where(
        f.Less(0, a), f.Power(f.Maximum(a, 0), b, evaluate=False), 0
    ),
    sympy.Abs: lambda a: f.Maximum(f.Maximum(a, _minus(a)), 0),
    sympy.sin: lambda a: sympy.cos(literal.Plus(a, -sympy.pi / 2), evaluate=False),
    sympy.tan: lambda a: literal.Over(sympy.sin(a), sympy.cos(a)),
    sympy.cot: lambda a: literal.Over(sympy.cos(a), sympy.sin(a)),
    sympy.cosh: lambda a: sympy.sqrt(1 + sympy.sinh(a) ** 2),
    sympy.acos: lambda a: sympy.pi / 2 - sympy.asin(a),
    sympy.asinh: lambda a: 2 * sympy.atanh(a / (1 + sympy.sqrt(1 + a**2))),
    sympy.acosh: lambda a: sympy.log(a + sympy.sqrt(a**2 - 1)),
    sympy.atanh: lambda a: (f.Log1p(a) - f.Log1p(-a)) / 2,
    Indexed: Indexed.pieces,
}


def _minus(value: Expr) -> Expr:
    """Exactly, with nothing rearranged."""
    return literal.Times(S.NegativeOne, value)


class Tape:
    """`code` has a row for each node: its operation, two operands, and a third or a table's place.

    `roots` has the node of each channel. The parameters `per_path` follow the inputs. `used`
    tells which weights of the sums are not zero.
    """

    def __init__(self, equations: Equations, per_path: Sequence[int], used: bytes) -> None:
        self.inputs = [*equations.x, TIME, ROUNDING]
        self._nodes = {each: node for node, each in enumerate(self.inputs)}
        self._rows = [[-1, 0, 0, 0] for _ in self.inputs]
        self._links: list[tuple[int, int]] = []
        self._numbers: dict[int, float] = {}
        self._parameters: dict[int, int] = {}
        self._columns: dict[tuple[Column, bool], int] = {}
        self._terms: dict[int, list[int]] = {}
        dots, self._used = _sums(equations), np.frombuffer(used, bool)
        firsts = np.cumsum([0, *(len(dot.entries) for dot in dots)])
        self._first_weight, self._weights = dict(zip(dots, firsts, strict=False)), list[int]()

        for place in per_path:
            self._node(equations.p[place])
        rates, effects = _outputs(equations)
        self.roots = np.array(list(map(self._node, rates)), np.uint32)
        changes: list[Any] = [jump.changes for jump in equations.transitions]
        # Lists of one length spare the loop over them a branch that it could not foresee.
        width = min(max(map(len, changes)), _EVEN_CHANGES)
        changes = [
            [*each, *[(each[0][0] if each else 0, 0)] * (width - len(each))] for each in changes
        ]
        changes += [[(state, self._node(new)) for state, new in each] for each in effects]
        results = [[root] for root in self.roots]
        results += [[node for _, node in each] for each in changes[len(equations.transitions) :]]
        # A rate that is undefined does no harm while there is no one to take.
        for result, jump in zip(results, equations.transitions, strict=False):
            result += jump.origins
        self.code = np.array(self._rows).astype(np.uint32)
        self.is_plain = {row[0] for row in self._rows} <= {-1, Op.TIMES, Op.PLUS, Op.OVER, Op.DOT}
        self._lay_out(results, changes)

    def bound(self, values: Array, weights: Array) -> tuple[tuple[Array, ...], Array]:
        """What `intervals` reads, and each node's bounds, with the numbers filled in."""
        amounts = self._amounts.copy()
        amounts[self._starts[TERMS, 0] : self._starts[TERMS, -1]] = weights[self._weights]
        # Among floats, what is below a value is what has its successor at most that value.
        columns = [
            np.nextafter(column.read(values), np.inf) if nudged else column.read(values)
            for column, nudged in self._columns
        ]
        bounds = np.zeros((len(self.code), 2))
        bounds[list(self._numbers)] = np.array([*self._numbers.values()]).reshape(-1, 1)
        bounds[list(self._parameters.values())] = values[list(self._parameters), None]
        data = np.concatenate([np.empty(0), *columns])
        return (self.code, self._starts, self._members, amounts, data, self.roots), bounds

    def _lay_out(self, results: Sequence[Sequence[int]], changes: Sequence[Any]) -> None:
        size, inputs, channels = len(self.code), len(self.inputs), len(self.roots)
        links = _matrix(self._links, (size, size))
        pairs = [(output, node) for output, nodes in enumerate(results) for node in nodes]
        needs = _closure(_matrix(pairs, (len(results), size)), links)
        follows = _closure(
            scipy.sparse.eye_array(inputs, size, dtype=bool, format="csr"), links.T.tocsr()
        )
        computed = np.array([row[0] >= 0 for row in self._rows])
        moving, watched = follows.sum(axis=0) > 0, needs[:channels].sum(axis=0) > 0
        # No rate reads the last input, so its lists stand for a move of all at once.
        follows = scipy.sparse.vstack([follows[:-1], scipy.sparse.csr_array(moving[None])], "csr")
        readers = scipy.sparse.vstack(
            [
                needs[:channels].T.tocsr()[: inputs - 1],
                scipy.sparse.csr_array(np.ones((1, channels), bool)),
            ],
            "csr",
        )
        self.is_read = np.diff(readers.indptr) > 0
        lists = [
            _kept(needs, computed & moving),
            _kept(needs, np.arange(size) < inputs),
            _kept(follows, computed & watched),
            _kept(readers, np.ones(channels, bool)),
            _listed([[state for state, _ in each] for each in changes]),
            _listed([self._terms.get(node, []) for node in range(size)]),
            _listed([np.flatnonzero(computed & ~moving)]),
        ]
        firsts, width = (
            np.cumsum([0, *(len(each) for _, each in lists)]),
            max(size, len(results)) + 1,
        )
        starts = [np.pad(ends, (0, width - len(ends)), "edge") for ends, _ in lists]
        self._starts = (starts + firsts[:-1, None]).astype(np.uint32)
        self._members = np.concatenate([members for _, members in lists]).astype(np.uint32)
        self._amounts = np.zeros(firsts[TERMS + 1])
        self._amounts[firsts[CHANGES] : firsts[TERMS]] = [n for each in changes for _, n in each]

    def _node(self, part: Expr) -> int:
        if (node := self._nodes.get(part)) is None:
            node = self._nodes[part] = self._made(part)
        return node

    def _made(self, part: Expr) -> int:
        kind, args = type(part), part.args
        if part.is_number:
            self._numbers[node := self._add(-1)] = float(part)
        elif (place := parameter_place(part)) is not None:
            self._parameters[place] = node = self._add(-1)
        elif part.is_Add or part.is_Mul:
            node = self._joined(Op.PLUS if part.is_Add else Op.TIMES, args)
        elif part.is_Pow and (simpler := _plain_power(*args)) is not None:
            node = self._node(simpler)
        elif kind in _IDENTITIES:
            node = self._node(_IDENTITIES[kind](*args))
        elif kind in RISING:
            node = self._add(Op.FUNCTION, [self._node(args[0])], RISING.index(kind))
        elif isinstance(part, Interpolated):
            node = self._node(_between_rows(*args))
        elif isinstance(part, Entry | Rank):
            place = sum(column.rows for column, _ in self._columns)
            place = self._columns.setdefault((args[0], isinstance(part, RankBelow)), place)
            operands = [self._node(args[1]), self._node(sympy.Integer(args[0].rows))]
            node = self._add(Op.ENTRY if isinstance(part, Entry) else Op.RANK, operands, place)
        elif isinstance(part, Dot):
            first = self._first_weight[part]
            used = np.flatnonzero(self._used[first : first + len(part.entries)])
            terms = [self._node(part.entries[k]) for k in used]
            self._terms[node := self._add(Op.DOT)] = terms
            self._links += [(node, term) for term in terms]
            self._weights += (first + used).tolist()
        else:
            node = self._add(_OPS[kind], list(map(self._node, args)))
        return node

    def _joined(self, op: int, parts: Sequence[Expr]) -> int:
        """What no input moves is joined first, so that it is computed only once."""
        moving = [each for each in parts if _moves(each)]
        if 0 < len(moving) < len(parts) - 1:
            fixed = self._joined(op, [each for each in parts if not _moves(each)])
            return self._add(op, [fixed, self._joined(op, moving)])
        if len(parts) == 1:
            return self._node(parts[0])
        half = len(parts) // 2
        return self._add(op, [self._joined(op, parts[:half]), self._joined(op, parts[half:])])

    def _add(self, op: int, operands: Sequence[int] = (), third: int = 0) -> int:
        node = len(self._rows)
        self._links += [(node, each) for each in operands]
        first, second = [*operands, *operands, node, node][:2]
        self._rows.append([op, first, second, operands[2] if len(operands) > 2 else third])
        return node


_tape = functools.lru_cache(maxsize=32)(Tape)


def tape_of(
    equations: Equations, values: Array, per_path: tuple[int, ...]
) -> tuple[Tape, tuple[Array, ...], Array]:
    """With what `Tape.bound` gives. A matrix that is mostly zeros links only what it must."""
    found = [np.empty(0)]
    with np.errstate(all="ignore"):
        for dot, (evaluate, columns) in _sums(equations).items():
            (weights,) = evaluate(values, [column.read(values) for column in columns])
            found.append(np.broadcast_to(weights, len(dot.entries)))
    weights = np.concatenate(found)
    tape = _tape(equations, per_path, (weights != 0).tobytes())
    return tape, *tape.bound(values, weights)


@functools.lru_cache(maxsize=32)
def _outputs(equations: Equations) -> tuple[list[Expr], list[list[tuple[int, Expr]]]]:
    rates = [jump.rate for jump in equations.transitions]
    rates += [S.Zero if rule.kind == "at" else rule.trigger for rule in equations.events]
    effects = [
        [(0, rule.alarm), *((i, at_exact_times(new)) for i, new in rule.changes)]
        for rule in equations.events
    ]
    return rates, effects


@functools.lru_cache(maxsize=32)
def _sums(equations: Equations) -> dict[Dot, tuple[Any, list[Column]]]:
    """Each with a function for its weights, of the parameters and of some columns."""
    rates, effects = _outputs(equations)
    parts, found = parts_of([*rates, *(new for each in effects for _, new in each)], Column), {}
    for dot in (part for part in parts if isinstance(part, Dot)):
        formula, columns = weights_of(dot)
        inputs = [Parameters(equations.parameters.size), symbols("w", len(columns))]
        found[dot] = numpy_function(inputs, [formula]), columns
    return found


@functools.lru_cache(maxsize=2**16)
def _moves(part: Expr) -> bool:
    return parameter_place(part) is None if part.is_Symbol else any(map(_moves, part.args))


def _plain_power(base: Expr, exponent: Expr) -> Expr | None:
    """A square is taken of the size, so that its bounds are never negative."""
    if not exponent.is_Integer:
        return None
    if exponent < 0:
        return literal.Over(S.One, base**-exponent)
    if exponent == 2:
        return literal.Times(*[sympy.Abs(base, evaluate=False)] * 2)
    return literal.Times(base, base ** (exponent - 1)) if exponent <= 8 else None


def _between_rows(knots: Column, at: Expr, heights: Expr) -> Expr:
    """As `Interpolated`, in a form whose bounds stay finite across a row."""
    after = Rank(knots, at)
    left, right = (Entry(knots, row) for row in (after - 1, after))
    low, high = (in_row(heights, row) for row in (after - 1, after))
    share = f.Ramp((at - left) / f.Where(f.Less(left, right), right - left, 1))
    return literal.Plus(literal.Times(1 - share, low), literal.Times(share, high))


def _matrix(pairs: Sequence[tuple[int, int]], shape: tuple[int, int]) -> Any:
    places = np.array(pairs, dtype=int).reshape(-1, 2).T
    return scipy.sparse.csr_array((np.ones(len(pairs), bool), tuple(places)), shape)


def _closure(rows: Any, links: Any) -> Any:
    """With all that the links lead to."""
    front = rows
    while (front := front @ links).nnz:
        if (rows := rows + front).nnz > MOST_LINKS:
            raise EpidriftError(
                f"For exact jumps, these rates depend on the states in over {MOST_LINKS:,} ways. "
                "Use solver='jumps:multinomial', or fewer patches."
            )
    return rows


def _kept(rows: Any, wanted: Array) -> tuple[Array, Array]:
    """Where each row's list starts, and the wanted columns of all, in order."""
    rows = rows.sorted_indices()
    kept = wanted[rows.indices]
    return np.append(0, kept.cumsum())[rows.indptr], rows.indices[kept]


def _listed(lists: Iterable[Any]) -> tuple[Array, Array]:
    lists = list(lists)
    return np.cumsum([0, *map(len, lists)]), np.array([n for each in lists for n in each], int)
