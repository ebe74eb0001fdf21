"""Straight-line arithmetic as machine code, through Numba's intrinsics.

Numba's type inference takes time that grows faster than a function's length, which large models
cannot afford. Generated code holds nothing but floats, so it goes to LLVM directly.
"""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_FLOAT = ir.DoubleType()
_LANE_LOOP = ir.FunctionType(ir.VoidType(), [*3 * [_FLOAT.as_pointer()], _FLOAT, cgutils.intp_t])
_ARITHMETIC = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Eq: "==", ast.NotEq: "!="}
_VECTOR_FUNCTIONS = {"sqrt": "llvm.sqrt.f64", "floor": "llvm.floor.f64", "abs": "llvm.fabs.f64"}


def lane_loop(once: Sequence[str], each_lane: Sequence[str], block: int) -> Any:
    """A function that gives the address of machine code for some assignments, for `run_lanes`.

    In them `work[row]` is the lane's entry in a row of `block` floats. `constants[i]` and
    `stage[i]` are plain entries of those arrays. A table's column is (address, stride, rows).
    """

    def generate(context: Any, caller: Any, signature: Any, arguments: Any) -> Any:
        function = ir.Function(caller.module, _LANE_LOOP, f"lanes_of_{caller.function.name}")
        function.linkage = "internal"
        builder, (*arrays, time, lanes) = ir.IRBuilder(function.append_basic_block()), function.args
        pointers = dict(zip(("work", "constants", "stage"), arrays, strict=True))
        emitter = _Emitter(
            builder,
            pointers,
            {"t0": time} | {name: _FLOAT(float(name)) for name in ("inf", "nan")},
            block,
        )
        emitter.run(once)
        with cgutils.for_range(builder, lanes) as loop:
            pointers["work"] = builder.gep(pointers["work"], [loop.index], inbounds=True)
            emitter.run(each_lane)
        builder.ret_void()
        return caller.ptrtoint(function, cgutils.intp_t)

    return intrinsic(lambda context: (types.intp(), generate))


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
    def __init__(
        self, builder: Any, pointers: dict[str, Any], values: dict[str, Any], block: int
    ) -> None:
        self._builder, self._pointers, self._values, self._block = builder, pointers, values, block

    def run(self, lines: Sequence[str]) -> None:
        for statement in ast.parse("\n".join(lines)).body:
            match statement:
                case ast.Assign([ast.Name(name)], value):
                    self._values[name] = self._emit(value)
                case ast.Assign([target], value):
                    self._builder.store(self._emit(value), self._address(target))

    def _address(self, entry: Any) -> Any:
        array = entry.value.id
        offset = entry.slice.value * (self._block if array == "work" else 1)
        return self._builder.gep(self._pointers[array], [cgutils.intp_t(offset)], inbounds=True)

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
        """One of LLVM's functions, or of C's."""
        kind = ir.FunctionType(_FLOAT, [_FLOAT] * len(arguments))
        function = cgutils.insert_pure_function(self._builder.module, kind, name)
        return self._builder.call(function, [self._emit(each) for each in arguments])
