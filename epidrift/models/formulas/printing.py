"""Expressions in the user's own names, as plain text or as LaTeX."""

import re
from collections.abc import Mapping

import sympy
from sympy import Expr
from sympy.printing.latex import greek_letters_set
from sympy.printing.str import StrPrinter

from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.formulas.functions import Floor, Less, Where, ordinary_powers
from epidrift.models.formulas.literal import algebraic
from epidrift.models.formulas.symbols import TIME, parameters_in
from epidrift.models.formulas.tables import Indexed, Slice

_GREEK_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"}


class _TextPrinter(StrPrinter):
    def __init__(self, names: Mapping[Expr, str]) -> None:
        super().__init__({"full_prec": False})
        self._names = names

    def _print_Symbol(self, symbol: Expr) -> str:
        return self._names[symbol]


def as_text(equations: Equations, expression: Expr) -> str:
    readable, names = _named(equations, expression)
    return str(_TextPrinter(names).doprint(readable))


def as_latex(equations: Equations, expression: Expr) -> str:
    readable, names = _named(equations, expression)
    names = {symbol: latex_name(name) for symbol, name in names.items()}
    return str(sympy.latex(readable, symbol_names=names, mul_symbol=r"\,"))


def equation_lines(equations: Equations, calculus: Calculus, latex: bool = False) -> list[str]:
    """One differential equation for each state."""
    write, label = (as_latex, latex_name) if latex else (as_text, str)
    d, space = (r"\mathrm{d}", r"\,") if latex else ("d", " ")
    product = space if calculus == "ito" else r" \circ " if latex else " ∘ "
    lines = []
    for row, drift in enumerate(equations.drift_in(calculus)):
        terms = [(drift, f"{space}{d}t")] + [
            (column[row], product + d + _brownian(source, latex))
            for source, column in zip(equations.sources.labels, equations.columns, strict=True)
        ]
        right = ""
        for coefficient, differential in terms:
            coefficient = _readable(equations, coefficient)
            if coefficient == 0:
                continue
            negative = not coefficient.is_Add and coefficient.could_extract_minus_sign()
            written = write(equations, -coefficient if negative else coefficient)
            if coefficient.is_Add:
                written = rf"\left({written}\right)" if latex else f"({written})"
            sign = (" - " if right else "-") if negative else (" + " if right else "")
            right += sign + written + differential
        lines.append(f"{d}{label(equations.states.labels[row])} = {right or 0}")
    return lines


def latex_name(name: str) -> str:
    """`sigma_S` as a Greek letter with a subscript. A name of no such form stays text."""
    parts = re.fullmatch(r"([A-Za-z]+)_?([A-Za-z0-9]*)(?:\[([\d,]+)\])?", name)
    if parts is None:
        safe = (c if c.isalnum() or not c.isascii() else rf"{{\char{ord(c)}}}" for c in name)
        return rf"\text{{{''.join(safe)}}}"
    stem, *subscripts = (_word(part) for part in parts.groups() if part)
    return f"{stem}_{{{','.join(subscripts)}}}" if subscripts else stem


def _brownian(source: str, latex: bool) -> str:
    """A source's name, as the subscript of a W unless it reads as a Brownian motion already."""
    if re.match(r"[WB](\d|_|\[|$)", source):
        return latex_name(source) if latex else source
    return f"W_{{{latex_name(source)}}}" if latex else f"W[{source}]"


def _word(word: str) -> str:
    if word in (greek_letters_set - {"omicron", "lamda"}) | _GREEK_CAPITALS:
        return f"{{\\{word}}}"
    return rf"\mathrm{{{word}}}" if len(word) > 1 and word[0].isalpha() else word


def _named(equations: Equations, expression: Expr) -> tuple[Expr, dict[Expr, str]]:
    """The expression to print, and the user's name for each of its symbols."""
    layout, readable = equations.parameters, _readable(equations, expression)
    names = dict(zip((TIME, *equations.x), ("t", *equations.states.labels), strict=True))
    names |= {p: layout.label(place) for p, place in parameters_in([readable]).items()}
    for column in readable.atoms(Slice):
        owner, _ = layout.owner(column.places.start)
        if layout.shapes[owner] == (column.rows,):
            names[whole := sympy.Symbol(f"whole{owner}")] = layout.names[owner]
            readable = readable.xreplace({column: whole})
    return readable, names


def _untruncated(index: Expr) -> Expr:
    if isinstance(index, Where) and isinstance(whole := index.args[2], Floor):
        value = whole.args[0]
        if index.args[:2] == (Less(value, 0), -Floor(-value)):
            return value if isinstance(value, Floor) else whole
    return index


def _readable(equations: Equations, expression: Expr) -> Expr:
    expression = ordinary_powers(algebraic(equations.interior(sympy.sympify(expression))))
    if expression.has(Indexed):  # `.astype(int)` reads best as a floor.
        expression = expression.replace(
            Indexed, lambda column, row: Indexed(column, _untruncated(row))
        )
    long = [
        number
        for number in expression.atoms(sympy.Rational)
        if number.q > 4 and (number.p not in (1, -1) or number.q > 10**6)
    ]
    return expression.xreplace({number: sympy.Float(number, 8) for number in long})
