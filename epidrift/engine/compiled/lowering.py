"""Straight-line arithmetic as machine code, through Numba's intrinsics.

Numba's type inference takes time that grows faster than a function's length, which large models
cannot afford. Generated code holds nothing but floats, so it goes to LLVM directly.
"""

import ast
import contextlib
import functools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from epidrift.engine.compiled import elementary

TILE = 6
"""Rows of a dense product that are summed together."""
_FLOAT = ir.DoubleType()
_FLOATS, _OFFSETS = _FLOAT.as_pointer(), cgutils.intp_t.as_pointer()
_LANE_LOOP = ir.FunctionType(ir.VoidType(), [*3 * [_FLOATS], _FLOAT, cgutils.intp_t])
_VECTOR, _TO_ALL = ir.VectorType(_FLOAT, 8), ir.VectorType(ir.IntType(32), 8)(None)
_INTERLEAVED, _LONGEST_INTERLEAVED = 4, 200  # vectors, and lines
_EXPONENT = re.compile(r" \*\* (\w+)$")
_ARITHMETIC = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Eq: "==", ast.NotEq: "!="}
_VECTOR_FUNCTIONS = {"sqrt": "llvm.sqrt.f64", "floor": "llvm.floor.f64", "abs": "llvm.fabs.f64"}
_VECTOR_FUNCTIONS["fmin"] = "llvm.minnum.f64"


class Lines(NamedTuple):
    """Assignments to run `once`, and then for `each` lane.

    In them `work[row]` is the lane's entry in a row. `constants[i]` and `stage[i]` are plain
    entries of those arrays. A table's column is (address, stride, rows).

    With a `count`, they are run for that many records of some `width`, from the `first` of the
    constants on. `own[i]` is then an entry of the record, `work[own[i]]` is the row at that offset,
    and `out[0]` is the row at the offset `own[0]`, which no other name may reach.
    """

    once: list[str]
    each: list[str]
    first: int = 0
    count: int = 0  # type: ignore[assignment]
    width: int = 0


class Sums(NamedTuple):
    """`count` records, from the `first` of the constants on, each for a `tile` of weighted sums.

    A record has the offsets of the results, those of the `terms`, and then the weights by term.
    """

    first: int
    count: int  # type: ignore[assignment]
    tile: int
    terms: int


def lane_loops(passes: Sequence[Lines | Sums], block: int) -> Any:
    """A function that gives the address of machine code for some passes, for `run_lanes`."""

    def generate(context: Any, caller: Any, signature: Any, arguments: Any) -> Any:
        builder = _function(caller.module, _LANE_LOOP, f"lanes_of_{caller.function.name}")
        for each in passes:
            if isinstance(each, Sums):
                _emit_sums(builder, each)
            elif each.count:
                _emit_records(builder, each, block)
            else:
                _emit_lines(builder, each, block)
        builder.ret_void()
        return caller.ptrtoint(builder.function, cgutils.intp_t)

    return intrinsic(lambda context: (types.intp(), generate))


def _function(module: Any, kind: Any, name: str) -> Any:
    function = ir.Function(module, kind, module.get_unique_name(name))
    function.linkage = "internal"
    return ir.IRBuilder(function.append_basic_block())


def _moved(builder: Any, pointer: Any, offset: Any) -> Any:
    offset = cgutils.intp_t(offset) if isinstance(offset, int) else offset
    return builder.gep(pointer, [offset], inbounds=True)


def _offset(builder: Any, record: Any, place: Any) -> Any:
    return builder.load(builder.bitcast(_moved(builder, record, place), _OFFSETS))


def _emit_lines(builder: Any, lines: Lines, block: int) -> None:
    work, constants, stage, time, lanes, *rest = builder.function.args
    pointers = {"work": work, "constants": constants, "stage": stage}
    pointers |= dict(zip(("own", "out"), rest, strict=False))
    values = {"t0": time} | {name: _FLOAT(float(name)) for name in ("inf", "nan")}
    _Emitter(builder, pointers, values, block).run(lines.once)
    # That the lanes end within a row lets the compiler see that rows never overlap.
    lanes = builder.select(
        builder.icmp_signed("<", lanes, lanes.type(block)), lanes, lanes.type(block)
    )

    def loop(each: Sequence[str]) -> None:
        _emit_loop(builder, dict(pointers), dict(values), each, lanes, block)

    # A power takes as long as all the rest of a step, and its exponent is often left at 1.
    exponents = values.keys() & {name for line in lines.each for name in _EXPONENT.findall(line)}
    if not exponents or len(lines.each) > _LONGEST_INTERLEAVED:
        return loop(lines.each)
    ones = (builder.fcmp_ordered("==", values[name], _FLOAT(1)) for name in sorted(exponents))
    with builder.if_else(functools.reduce(builder.and_, ones)) as (linear, otherwise):
        with linear:
            loop([_EXPONENT.sub(lambda m: m[0] * (m[1] not in exponents), s) for s in lines.each])
        with otherwise:
            return loop(lines.each)


def _emit_loop(
    builder: Any,
    pointers: dict[str, Any],
    values: dict[str, Any],
    each: Sequence[str],
    lanes: Any,
    block: int,
) -> None:
    emitter = _Emitter(builder, pointers, values, block)
    # The test is at its foot, since a hint on any other loop is lost. There is always one lane.
    before, body = builder.block, builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    lane = builder.phi(cgutils.intp_t)
    for name in sorted(pointers.keys() & {"work", "out"}):
        pointers[name] = _moved(builder, pointers[name], lane)
    emitter.run(each, in_lanes=True)
    following, after = cgutils.increment_index(builder, lane), builder.append_basic_block()
    lane.add_incoming(cgutils.intp_t(0), before)
    lane.add_incoming(following, body)
    latch = builder.cbranch(builder.icmp_signed("<", following, lanes), body, after)
    builder.position_at_end(after)
    if emitter.has_long_chains and len(each) <= _LONGEST_INTERLEAVED:
        _interleave(latch)


def _interleave(latch: Any) -> None:
    """Ask for several vectors in step. One alone would mostly wait for its own last result."""
    module = latch.module
    hint = module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(_INTERLEAVED)])
    loop = ir.values.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, hint)
    latch.set_metadata("llvm.loop", loop)


def _emit_records(builder: Any, lines: Lines, block: int) -> None:
    """The promise that nothing else reaches the result lets the compiler use vectors."""
    kind = ir.FunctionType(ir.VoidType(), [*_LANE_LOOP.args, _FLOATS, _FLOATS])
    inner = _function(builder.module, kind, f"member_of_{builder.function.name}")
    inner.function.args[-1].add_attribute("noalias")
    _emit_lines(inner, lines, block)
    inner.ret_void()
    work = builder.function.args[0]
    with _records(builder, lines.first, lines.count, lines.width) as record:
        out = _moved(builder, work, _offset(builder, record, 0))
        builder.call(inner.function, [*builder.function.args, record, out])


@contextlib.contextmanager
def _records(builder: Any, first: int, count: int, width: int) -> Iterator[Any]:
    records = _moved(builder, builder.function.args[1], first)
    with cgutils.for_range(builder, cgutils.intp_t(count)) as loop:
        yield _moved(builder, records, builder.mul(loop.index, cgutils.intp_t(width)))


def _emit_sums(builder: Any, sums: Sums) -> None:
    """A tile's totals stay in registers. Terms are added in order, so lanes never change bits."""
    work, lanes, whole = builder.function.args[0], builder.function.args[4], cgutils.intp_t
    first, count, tile, terms = sums
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    fma = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fma.v{_VECTOR.count}f64")
    totals = [cgutils.alloca_once(builder, _VECTOR) for _ in range(tile)]
    with (
        _records(builder, first, count, tile + terms + tile * terms) as record,
        cgutils.for_range_slice(builder, whole(0), lanes, whole(_VECTOR.count)) as (lane, _),
    ):

        def row(place: Any) -> Any:
            pointer = _moved(builder, work, builder.add(lane, _offset(builder, record, place)))
            return builder.bitcast(pointer, _VECTOR.as_pointer())

        for total in totals:
            builder.store(_VECTOR(None), total)
        with cgutils.for_range(builder, whole(terms)) as term:
            entry = builder.load(row(builder.add(term.index, whole(tile))), align=8)
            weights = _moved(builder, record, builder.mul(term.index, whole(tile)))
            for k, total in enumerate(totals):
                weight = builder.load(_moved(builder, weights, tile + terms + k))
                weight = builder.insert_element(_VECTOR(None), weight, ir.IntType(32)(0))
                weight = builder.shuffle_vector(weight, weight, _TO_ALL)
                builder.store(builder.call(fma, [weight, entry, builder.load(total)]), total)
        for k, total in enumerate(totals):
            builder.store(builder.load(total), row(k), align=8)


@intrinsic
def plus(context: Any, total: Any, term: Any) -> Any:
    """An addition whose order is free, so that a sum can use vector instructions."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fadd(*values, flags=["reassoc"])

    return types.float64(total, term), generate


@intrinsic
def exp(context: Any, x: Any) -> Any:
    """Unlike C's, it lets a loop use vector instructions."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return elementary.exp(elementary.Value(builder, values[0])).code

    return types.float64(types.float64), generate


@intrinsic
def run_lanes(
    context: Any, address: Any, work: Any, constants: Any, stage: Any, t0: Any, lanes: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        arrays = zip(signature.args[1:4], arguments[1:4], strict=True)
        pointers = [context.make_array(kind)(context, builder, each).data for kind, each in arrays]
        function = builder.inttoptr(arguments[0], _LANE_LOOP.as_pointer())
        builder.call(function, [*pointers, *arguments[4:]])

    return types.void(types.intp, work, constants, stage, types.float64, types.intp), generate


@dataclass(frozen=True)
class _Column:
    builder: Any
    pointer: Any
    stride: int
    rows: int

    def entry(self, index: Any) -> Any:
        builder, zero, last = self.builder, _FLOAT(0), _FLOAT(self.rows - 1)
        index = builder.select(builder.fcmp_ordered(">", index, zero), index, zero)
        index = builder.select(builder.fcmp_ordered("<", index, last), index, last)
        return self._load(builder.fptosi(index, cgutils.intp_t))

    def rank_left(self, value: Any) -> Any:
        return self._rank(">", value)

    def rank_right(self, value: Any) -> Any:
        return self._rank(">=", value)

    def _rank(self, passes: str, value: Any) -> Any:
        """By bisection without branches. As in NumPy, NaN comes after every row."""
        builder, whole = self.builder, cgutils.intp_t
        low, length = whole(0), self.rows + 1
        while length > 1:
            middle = builder.add(low, whole(length // 2))
            passed = builder.fcmp_unordered(
                passes, value, self._load(builder.sub(middle, whole(1)))
            )
            low, length = builder.select(passed, middle, low), length - length // 2
        return builder.sitofp(low, _FLOAT)

    def _load(self, row: Any) -> Any:
        offset = self.builder.mul(row, cgutils.intp_t(self.stride))
        return self.builder.load(self.builder.gep(self.pointer, [offset], inbounds=True))


class _Emitter:
    has_long_chains = False

    def __init__(
        self, builder: Any, pointers: dict[str, Any], values: dict[str, Any], block: int
    ) -> None:
        self._builder, self._pointers, self._values, self._block = builder, pointers, values, block

    def run(self, lines: Sequence[str], in_lanes: bool = False) -> None:
        self._own_functions = elementary.FUNCTIONS if in_lanes else {}
        for statement in ast.parse("\n".join(lines)).body:
            match statement:
                case ast.Assign([ast.Name(name)], value):
                    self._values[name] = self._emit(value)
                case ast.Assign([target], value):
                    self._builder.store(self._emit(value), self._address(target))

    def _address(self, entry: Any) -> Any:
        array = entry.value.id
        if hasattr(entry.slice, "slice"):
            offset = _offset(self._builder, self._pointers["own"], entry.slice.slice.value)
        else:
            offset = entry.slice.value * (self._block if array == "work" else 1)
        return _moved(self._builder, self._pointers[array], offset)

    def _emit(self, node: ast.expr) -> Any:
        builder = self._builder
        match node:
            case ast.Constant(float(number)):
                return _FLOAT(number)
            case ast.Name(name):
                return self._values[name]
            case ast.Subscript():
                return builder.load(self._address(node))
            case ast.UnaryOp(ast.USub(), operand):
                return builder.fneg(self._emit(operand))
            case ast.BinOp(left, ast.Pow(), right):
                return self._call("pow", left, right)
            case ast.BinOp(left, operator, right):
                return getattr(builder, _ARITHMETIC[type(operator)])(
                    self._emit(left), self._emit(right)
                )
            case ast.Compare(left, [operator], [right]):
                # As in NumPy, NaN is unequal to everything, and no other comparison holds for it.
                compare = (
                    builder.fcmp_unordered
                    if isinstance(operator, ast.NotEq)
                    else builder.fcmp_ordered
                )
                return compare(_COMPARISONS[type(operator)], self._emit(left), self._emit(right))
            case ast.IfExp(test, chosen, otherwise):
                return builder.select(*map(self._emit, (test, chosen, otherwise)))
            case ast.Tuple([address, ast.Constant(int(stride)), ast.Constant(int(rows))]):
                whole = builder.fptoui(self._emit(address), cgutils.intp_t)
                return _Column(builder, builder.inttoptr(whole, _FLOAT.as_pointer()), stride, rows)
            case ast.Call(ast.Name("entry" | "rank_left" | "rank_right" as name), [column, key]):
                return getattr(self._emit(column), name)(self._emit(key))
            case ast.Call(ast.Name(name), given):
                return self._call(_VECTOR_FUNCTIONS.get(name, name.replace("arc", "a")), *given)
        raise NotImplementedError(ast.dump(node))

    def _call(self, name: str, *arguments: ast.expr) -> Any:
        """One of our functions, of LLVM's, or of C's."""
        if name in self._own_functions:
            self.has_long_chains = True
            values = (elementary.Value(self._builder, self._emit(each)) for each in arguments)
            return self._own_functions[name](*values).code
        kind = ir.FunctionType(_FLOAT, [_FLOAT] * len(arguments))
        function = cgutils.insert_pure_function(self._builder.module, kind, name)
        return self._builder.call(function, [self._emit(each) for each in arguments])
