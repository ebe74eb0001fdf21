"""Expressions as straight-line code, for any library that spells its functions as NumPy does."""

import functools
import itertools
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.codegen.arrays import ArrayProgram
from epidrift.models.codegen.loops import rolled
from epidrift.models.expressions.functions import (
    Comparison,
    Equal,
    Kink,
    Less,
    Logistic,
    Minimum,
    PositivePower,
    Power,
    RealFunction,
    Where,
)
from epidrift.models.expressions.layout import Components
from epidrift.models.expressions.literal import AsWritten, Operation, Over
from epidrift.models.expressions.sums import writing_out
from epidrift.models.expressions.symbols import Parameters, parameters_in
from epidrift.models.expressions.tables import Column, Entry, Indexed, Numbers, Rank, Slice
from epidrift.models.expressions.walk import symbols_in

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SPELLINGS = {"exp": "exp", "log": "log", "Floor": "floor", "Expm1": "expm1", "Log1p": "log1p"}
_SPELLINGS |= {name: name for name in _TRIGONOMETRIC}
_SPELLINGS |= {f"a{name}": f"arc{name}" for name in _TRIGONOMETRIC}
FUNCTION_NAMES = (*_SPELLINGS.values(), "sqrt", "where", "fmod")


class _RawPower(RealFunction):
    """A power whose base has been kept away from zero."""


class Program:
    """Assignments that compute expressions, with each distinct subexpression computed once.

    Those that do not depend on the `varying` symbols are kept apart, to be hoisted out of a loop.
    A `scalar` program chooses with `if`, and any other with `where`. A `narrow` one may run in
    float32, so it avoids large intermediate values, whose overflow would leave a silent zero.
    """

    def __init__(self, varying: Collection[Expr], scalar: bool, narrow: bool = False) -> None:
        self.invariant_lines: list[str] = []
        self.varying_lines: list[str] = []
        self.columns: dict[Column, str] = {}
        """The tables that the lines read, with the names that they must be given first."""
        self._scalar, self._narrow = scalar, narrow
        self._names: dict[Expr, str] = {}
        self._varying = dict.fromkeys(varying, True)

    def name(self, expression: Expr) -> str:
        """A variable or a literal that holds the value of the expression."""
        if expression.is_Symbol:
            return str(expression)
        if isinstance(expression, Column):
            return self.columns.setdefault(expression, f"column{len(self.columns)}")
        if expression not in self._names:
            self._names[expression] = self._assign(expression)
        return self._names[expression]

    def _varies(self, expression: Expr) -> bool:
        if isinstance(expression, Column):
            return False
        if expression not in self._varying:
            self._varying[expression] = any(self._varies(part) for part in expression.args)
        return self._varying[expression]

    def _assign(self, expression: Expr) -> str:
        if expression.is_number:
            return f"({float(expression)!r})"
        if (simpler := _lowered(expression, self._narrow)) is not None:
            return self.name(simpler)
        code = self._code(expression)
        variable = f"v{len(self.invariant_lines) + len(self.varying_lines)}"
        lines = self.varying_lines if self._varies(expression) else self.invariant_lines
        lines.append(f"{variable} = {code}")
        return variable

    def _code(self, expression: Expr) -> str:
        if expression.is_Add:
            return self._sum(expression.args)
        if expression.is_Mul:
            return self._product(expression)
        if expression.is_Pow or isinstance(expression, _RawPower):
            return self._power(*expression.args)
        if isinstance(expression, Comparison):
            return self._choice(expression, S.One, S.Zero)
        if isinstance(expression, Where):
            return self._choice(*expression.args)
        if isinstance(expression, Operation):
            first, second = map(self.name, expression.args)
            if isinstance(expression, Over) and not self._scalar:
                return f"divide({first}, {second})"
            sign = expression.sign
            return f"{first} {sign} {second}" if sign else f"fmod({first}, {second})"
        if isinstance(expression, Entry | Rank):
            function = f"rank_{expression.side}" if isinstance(expression, Rank) else "entry"
            return f"{function}({', '.join(map(self.name, expression.args))})"
        if isinstance(expression, sympy.Abs):
            return f"abs({self.name(expression.args[0])})"
        if isinstance(expression, sympy.cot):
            return f"1.0 / tan({self.name(expression.args[0])})"
        return f"{_SPELLINGS[type(expression).__name__]}({self.name(expression.args[0])})"

    def _sum(self, terms: Sequence[Expr]) -> str:
        if len(terms) > 64:  # Python's compiler recurses once for each operator.
            half = len(terms) // 2
            terms = [sympy.Add(*terms[:half]), sympy.Add(*terms[half:])]
        added = [self.name(term) for term in terms if not _is_negative(term)]
        taken = [self.name(-term) for term in terms if _is_negative(term)]
        return " + ".join(added) + "".join(f" - {name}" for name in taken)

    def _product(self, product: Expr) -> str:
        if _is_negative(product):
            return f"-{self.name(-product)}"
        fixed = [factor for factor in product.args if not self._varies(factor)]
        varying = [factor for factor in product.args if self._varies(factor)]
        if fixed and varying and not (self._narrow and any(map(_is_divisor, varying))):
            return f"{self.name(sympy.Mul(*fixed))} * {self.name(sympy.Mul(*varying))}"
        above, below = [], []
        for factor in product.args:
            if self._narrow and _is_divisor(factor):
                below += [self.name(factor.base)] * int(-factor.exp)
            elif (factor.is_Rational and factor.p == 1) or (
                factor.is_Pow and factor.exp.is_negative
            ):
                below.append(self.name(1 / factor))
            else:
                above.append(self.name(factor))
        if self._narrow and below:  # Multiplying and dividing take turns.
            turns = itertools.zip_longest(above, below, fillvalue="1.0")
            return " * ".join(f"({top} / {bottom})" for top, bottom in turns)
        return (" * ".join(above) or "1.0") + (f" / ({' * '.join(below)})" if below else "")

    def _power(self, base: Expr, exponent: Expr) -> str:
        if exponent.is_negative:
            kind = sympy.Pow if exponent.is_Integer else _RawPower
            return f"1.0 / {self.name(kind(base, -exponent))}"
        if exponent == S.Half:
            return f"sqrt({self.name(base)})"
        if exponent.is_Integer and exponent <= 8:
            return " * ".join([self.name(base)] * int(exponent))
        return f"{self.name(base)} ** {self.name(exponent)}"

    def _choice(self, condition: Expr, chosen: Expr, otherwise: Expr) -> str:
        if isinstance(condition, Comparison):
            test = f" {condition.sign} ".join(map(self.name, condition.args))
        else:
            test = f"{self.name(condition)} != 0.0"
        yes, no = self.name(chosen), self.name(otherwise)
        return f"{yes} if {test} else {no}" if self._scalar else f"where({test}, {yes}, {no})"


def _is_divisor(factor: Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Integer and -8 <= factor.exp < 0)


def _is_negative(term: Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_extended_negative)


def _lowered(expression: Expr, narrow: bool) -> Expr | None:
    """The expression in simpler operations, if it has such a form.

    Powers are masked in argument and in result, or automatic differentiation gives NaN at zero.
    """
    if isinstance(expression, AsWritten):
        return expression.args[1]
    if isinstance(expression, Kink | Indexed):
        return expression.pieces(*expression.args)
    if isinstance(expression, Logistic):
        (value,) = expression.args
        if not narrow:
            return 1 / (1 + sympy.exp(Minimum(-value, 700)))
        small = sympy.exp(Minimum(value, -value))
        return Where(Less(value, 0), small, 1) / (1 + small)
    if isinstance(expression, PositivePower):
        base, exponent = expression.args
        return Where(Less(0, base), _RawPower(Where(Less(0, base), base, 1), exponent), 0)
    if isinstance(expression, Power):
        base, exponent = expression.args
        at_zero = Where(Less(exponent, 0), S.Infinity, Equal(exponent, 0))
        return Where(Equal(base, 0), at_zero, _RawPower(Where(Equal(base, 0), 1, base), exponent))
    return None


def namespace(library: Any) -> dict[str, Any]:
    """What generated code needs from a library such as `numpy` or `jax.numpy`."""

    # A fresh view, since JAX remembers an array in the precision in which it first met it.
    def entry(column: Any, index: Any) -> Any:
        rows = library.clip(library.nan_to_num(library.asarray(index)), 0, len(column) - 1)
        return library.asarray(column[:])[library.asarray(rows, dtype=library.int32)]

    def rank(side: str, column: Any, value: Any) -> Any:
        found = library.searchsorted(library.asarray(column[:]), library.asarray(value), side=side)
        return found + library.zeros_like(library.asarray(value))

    def constant(value: Any, like: Any) -> Any:
        value = value[...] if isinstance(value, np.ndarray) else value
        return library.asarray(value, dtype=float if like is None or library is np else like.dtype)

    def spread(rows: Any, places: Any, size: int) -> Any:
        whole = library.zeros((size, *rows.shape[1:]), dtype=rows.dtype)
        if hasattr(whole, "at"):  # JAX's arrays cannot be written to.
            return whole.at[places].set(rows)
        whole[places] = rows
        return whole

    plain = {
        "spread": spread,
        "inf": float("inf"),
        "nan": float("nan"),
        "divide": operator.truediv,
        "column": _column,
        "library": library,
        "constant": constant,
    }
    plain |= {f"rank_{side}": functools.partial(rank, side) for side in ("left", "right")}
    plain["entry"] = _numpy_entry if library is np else entry
    return {name: getattr(library, name) for name in FUNCTION_NAMES} | plain


def _numpy_entry(column: Any, index: Any) -> Any:
    if isinstance(index, float):  # An ODE solver asks for one row at a time, and very often.
        return column[int(min(index, len(column) - 1)) if index > 0 else 0]
    return column[np.fmin(np.fmax(index, 0), len(column) - 1).astype(np.intp)]


def _column(values: Any, first: int, stride: int, rows: int) -> Any:
    if isinstance(values, Components):
        return values.column(first, stride, rows)
    return values[first::stride][:rows]


def build_function(
    inputs: Sequence[Sequence[Expr]],
    outputs: Sequence[Expr],
    functions: Mapping[str, Any],
    scalar: bool = False,
    narrow: bool = False,
) -> Callable[..., Any]:
    """A function from one sequence of values for each group of `inputs` to the outputs.

    It gives a list of them or, where they are many and alike, one array.
    """
    groups = tuple(each if isinstance(each, Parameters) else tuple(each) for each in inputs)
    return _compiled(groups, tuple(outputs), scalar, narrow)(functions)


def numpy_function(
    inputs: Sequence[Sequence[Expr]], outputs: Sequence[Expr], scalar: bool = False
) -> Callable[..., Any]:
    return build_function(inputs, outputs, namespace(np), scalar)


@functools.lru_cache(maxsize=512)
def _compiled(
    inputs: tuple[Sequence[Expr], ...], outputs: tuple[Expr, ...], scalar: bool, narrow: bool
) -> Callable[[Mapping[str, Any]], Callable[..., Any]]:
    """It is given a library's functions."""
    if loops := rolled(outputs, _varying(symbols_in(outputs))):
        return ArrayProgram(
            inputs, loops, lambda groups, formula: _straight(groups, [formula], False, narrow)
        ).bound
    return _straight(inputs, outputs, scalar, narrow)


def _varying(used: Collection[Expr]) -> set[Expr]:
    return {each for each in used if not each.name.startswith(("p", "t"))}


def _straight(
    inputs: Sequence[Sequence[Expr]], outputs: Sequence[Expr], scalar: bool, narrow: bool
) -> Callable[[Mapping[str, Any]], Callable[..., Any]]:
    outputs = list(map(writing_out(), outputs))
    used = symbols_in(outputs)
    program = Program(_varying(used), scalar, narrow)
    results = [program.name(output) for output in outputs]
    lines = []
    for group, members in enumerate(inputs):
        if not isinstance(members, Parameters):
            lines += [f"{x} = group{group}[{i}]" for i, x in enumerate(members) if x in used]
            continue
        lines += [f"{p} = group{group}[{i}]" for p, i in parameters_in(used).items()]
        lines += [
            f"{name} = column(group{group}, {each.first}, {each.stride}, {each.rows})"
            for each, name in program.columns.items()
            if isinstance(each, Slice)
        ]
    tables = {n: each.data for each, n in program.columns.items() if isinstance(each, Numbers)}
    lines += [*program.invariant_lines, *program.varying_lines, f"return [{', '.join(results)}]"]
    header = f"def evaluate({', '.join(f'group{group}' for group in range(len(inputs)))}):"
    code = compile("\n    ".join([header, *lines]), "<generated by epidrift>", "exec")

    def bound(functions: Mapping[str, Any]) -> Callable[..., Any]:
        exec(code, scope := {**functions, **tables})
        return scope["evaluate"]

    return bound
