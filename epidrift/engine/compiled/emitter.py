"""Straight-line arithmetic in Python's syntax, translated to LLVM's instructions one by one."""

import ast
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from llvmlite import ir
from numba.core import cgutils

from epidrift.engine.compiled import elementary

FLOAT, FLOATS, INDEX = ir.DoubleType(), ir.DoubleType().as_pointer(), cgutils.intp_t
_ARITHMETIC = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Eq: "=="}
_RANKS = {"rank_left": ">", "rank_right": ">="}
_LLVM_FUNCTIONS = {
    "sqrt": "llvm.sqrt.f64",
    "floor": "llvm.floor.f64",
    "abs": "llvm.fabs.f64",
    "fmin": "llvm.minnum.f64",
}


def shifted(builder: ir.IRBuilder, pointer: ir.Value, offset: int | ir.Value) -> ir.Value:
    """A pointer, so many floats further on."""
    return builder.gep(
        pointer, [INDEX(offset) if isinstance(offset, int) else offset], inbounds=True
    )


def offset_in(builder: ir.IRBuilder, record: ir.Value, field: int | ir.Value) -> ir.Value:
    """The offset that a field of a record holds, as the bits of an integer."""
    return builder.load(builder.bitcast(shifted(builder, record, field), INDEX.as_pointer()))


class Emitter:
    """Appends the instructions for assignments in the notation of `lowering.Lines`.

    Args:
        builder: Where the instructions go.
        names: The variables and the pointers to arrays that the lines may use.
        block: The number of lanes in a row of `work`.
        vectorised: Whether the lines are the body of a loop to vectorise. They then take the exp,
            log and power of `elementary`, since a call to C's would keep the loop scalar.

    Attributes:
        has_long_chains: Whether they used `elementary`, in which each step waits for the last.
    """

    def __init__(
        self,
        builder: ir.IRBuilder,
        names: Mapping[str, ir.Value],
        block: int,
        vectorised: bool = False,
    ) -> None:
        self.names = {"inf": FLOAT(math.inf), "nan": FLOAT(math.nan), **names}
        self.has_long_chains = False
        self._builder, self._block, self._vectorised = builder, block, vectorised

    def run(self, lines: Sequence[str]) -> dict[str, ir.Value]:
        """Appends the lines. It returns the names that they were given, with those they assign."""
        for statement in ast.parse("\n".join(lines)).body:
            match statement:
                case ast.Assign([ast.Name(name)], value):
                    self.names[name] = self._value(value)
                case ast.Assign([target], value):
                    self._builder.store(self._value(value), self._address(target))
        return self.names

    def _address(self, entry: ast.expr) -> ir.Value:
        """The pointer to an entry of an array."""
        match entry:
            # array[record[field]], and then array[index]
            case ast.Subscript(ast.Name(array), ast.Subscript(_, ast.Constant(int(field)))):
                offset = offset_in(self._builder, self.names["record"], field)
            case ast.Subscript(ast.Name(array), ast.Constant(int(index))):
                offset = index * self._block if array == "work" else index
            case _:
                raise NotImplementedError(ast.dump(entry))
        return shifted(self._builder, self.names[array], offset)

    def _value(self, node: ast.expr) -> ir.Value:
        """Appends the instructions for an expression, and returns its value."""
        builder, value = self._builder, self._value
        match node:
            case ast.Constant(float(number)):
                return FLOAT(number)
            case ast.Name(name):
                return self.names[name]
            case ast.Subscript():
                return builder.load(self._address(node))
            case ast.UnaryOp(ast.USub(), operand):
                return builder.fneg(value(operand))
            case ast.BinOp(left, ast.Pow(), right):
                return self._call("pow", value(left), value(right))
            case ast.BinOp(left, operator, right):
                return getattr(builder, _ARITHMETIC[type(operator)])(value(left), value(right))
            # As in NumPy, NaN is unequal to everything, and no other comparison holds for it.
            case ast.Compare(left, [ast.NotEq()], [right]):
                return builder.fcmp_unordered("!=", value(left), value(right))
            case ast.Compare(left, [operator], [right]):
                return builder.fcmp_ordered(_COMPARISONS[type(operator)], value(left), value(right))
            case ast.IfExp(test, chosen, otherwise):
                return builder.select(value(test), value(chosen), value(otherwise))
            # A table's column. Its address is held as a float, which is exact below 2⁵³.
            case ast.Tuple([address, ast.Constant(int(stride)), ast.Constant(int(rows))]):
                pointer = builder.inttoptr(builder.fptoui(value(address), INDEX), FLOATS)
                return _ColumnReader(builder, pointer, stride, rows)
            case ast.Call(ast.Name("entry"), [column, index]):
                return value(column).entry(value(index))
            case ast.Call(ast.Name(name), [column, key]) if name in _RANKS:
                return value(column).rank(_RANKS[name], value(key))
            case ast.Call(ast.Name(name), operands):
                return self._call(name, *map(value, operands))
        raise NotImplementedError(ast.dump(node))

    def _call(self, name: str, *operands: ir.Value) -> ir.Value:
        """Calls a function by its name in NumPy: one of ours, of LLVM's, or else of C's."""
        builder = self._builder
        if self._vectorised and name in elementary.FUNCTIONS:
            self.has_long_chains = True
            return elementary.FUNCTIONS[name](
                *(elementary.Double(builder, x) for x in operands)
            ).code
        symbol = _LLVM_FUNCTIONS.get(name, name.replace("arc", "a"))  # C's arcsin is asin.
        kind = ir.FunctionType(FLOAT, [FLOAT] * len(operands))
        return builder.call(cgutils.insert_pure_function(builder.module, kind, symbol), operands)


@dataclass(frozen=True)
class _ColumnReader:
    """Appends look-ups in a table's column, whose `rows` lie `stride` floats apart."""

    builder: ir.IRBuilder
    pointer: ir.Value
    stride: int
    rows: int

    def entry(self, index: ir.Value) -> ir.Value:
        """The value in a row. An index outside gives the nearer end, and NaN the first."""
        builder, first, last = self.builder, FLOAT(0), FLOAT(self.rows - 1)
        index = builder.select(builder.fcmp_ordered(">", index, first), index, first)
        index = builder.select(builder.fcmp_ordered("<", index, last), index, last)
        return self._load(builder.fptosi(index, INDEX))

    def rank(self, comparison: str, value: ir.Value) -> ir.Value:
        """`np.searchsorted`, by bisection without branches. NaN comes after every row."""
        builder = self.builder
        low, length = INDEX(0), self.rows + 1
        while length > 1:
            middle = builder.add(low, INDEX(length // 2))
            knot = self._load(builder.sub(middle, INDEX(1)))
            low = builder.select(builder.fcmp_unordered(comparison, value, knot), middle, low)
            length -= length // 2
        return builder.sitofp(low, FLOAT)

    def _load(self, row: ir.Value) -> ir.Value:
        offset = self.builder.mul(row, INDEX(self.stride))
        return self.builder.load(shifted(self.builder, self.pointer, offset))
