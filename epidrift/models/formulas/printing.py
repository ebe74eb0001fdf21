"""Expressions in the user's own names, as plain text or as LaTeX."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import sympy
from sympy import Expr
from sympy.printing.latex import greek_letters_set
from sympy.printing.str import StrPrinter

from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.formulas.functions import Floor, Less, RealFunction, Where, ordinary_powers
from epidrift.models.formulas.indexing import Indexer
from epidrift.models.formulas.layout import Layout
from epidrift.models.formulas.likeness import likeness_in
from epidrift.models.formulas.sums import SHORTEST, total
from epidrift.models.formulas.symbols import symbol
from epidrift.models.formulas.tables import Indexed

_LONGEST_LIST, _LONGEST_MATRIX, _MOST_FORMS = 8, 16, 8
_GREEK_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"}


class _TextPrinter(StrPrinter):
    def __init__(self, names: Mapping[Expr, str]) -> None:
        super().__init__({"full_prec": False})
        self._names = names

    def _print_Symbol(self, symbol: Expr) -> str:
        return self._names[symbol]


def as_text(equations: Equations, expression: Expr) -> str:
    writer = Writer(equations)
    return writer.formula(writer.indexer.single(expression))


def as_latex(equations: Equations, expression: Expr) -> str:
    writer = Writer(equations, latex=True)
    return writer.formula(writer.indexer.single(expression))


def equation_lines(equations: Equations, calculus: Calculus, latex: bool = False) -> list[str]:
    """One differential equation for each state, or for the like components of an array."""
    writer = Writer(equations, latex)
    return [*writer.equations(calculus), *writer.constants()]


def numbers_text(value: Any) -> str:
    """A number or an array. A long one is given by its size and its range."""
    if not np.ndim(value):
        return f"{value:.10g}"
    sparse = not isinstance(value, np.ndarray)
    if not sparse and value.size <= (_LONGEST_LIST if value.ndim == 1 else _LONGEST_MATRIX):
        return f"[{', '.join(map(numbers_text, value))}]"
    entries, size = value.data if sparse else value, " × ".join(f"{n:,}" for n in value.shape)
    size += f", with {value.size:,} entries" if sparse else " values"
    low, high = entries.min(), entries.max()
    return f"[{size}{f', all {low:.10g}' if low == high else f' from {low:.6g} to {high:.6g}'}]"


class Writer:
    """Of the formulas of one model, which share their names for arrays of constants."""

    def __init__(self, equations: Equations, latex: bool = False) -> None:
        self._equations, self._latex, self.likeness = equations, latex, likeness_in(equations)
        self.indexer, self.plain = Indexer(self.likeness), self.likeness.plain

    def formula(self, indexed: Expr) -> str:
        readable, names = _readable(indexed), self.indexer.names
        if not self._latex:
            increments = {each: f"d{_brownian(names[each], False)}" for each in self._increments}
            return str(_TextPrinter(names | increments).doprint(readable))
        spelt = {symbol: latex_name(names[symbol]) for symbol in readable.free_symbols}
        spelt |= {each: _latex_index(names[each]) for each in self.indexer.ranges}
        spelt |= {each: rf"\mathrm{{d}}{_brownian(names[each], True)}" for each in self._increments}
        return str(sympy.latex(readable, symbol_names=spelt, mul_symbol=r"\,"))

    @property
    def _increments(self) -> set[Expr]:
        return self.indexer.increments

    def assignments(self, layout: Layout, formulas: Mapping[int, Expr]) -> list[tuple[str, str]]:
        """Labels with their formulas."""
        plain = {place: [self.plain(formula)] for place, formula in formulas.items()}
        return [
            (label, self.formula(formula) + self.span(indices))
            for label, (formula,), indices in self.indexer.families(layout, plain)
        ]

    def equations(self, calculus: Calculus) -> list[str]:
        equations = self._equations
        rows = {i: [self.plain(f)] for i, f in enumerate(equations.drift_in(calculus))}
        alike: dict[tuple[int, Hashable], list[Expr]] = defaultdict(list)
        for source, column in enumerate(equations.columns):
            for state, entry in column:
                term = _Noise(self.plain(entry), symbol("W", source))
                alike[state, self.likeness.shape(term)].append(term)
        for (state, _), terms in alike.items():
            rows[state] += terms if len(terms) < SHORTEST else [total(terms)]
        lines, shown = [], Counter[str]()
        for label, terms, indices in self.indexer.families(equations.states, rows):
            shown[name := label.partition("[")[0]] += 1
            if shown[name] <= _MOST_FORMS:
                lines.append(self._equation(label, terms, calculus) + self.span(indices))
        for name in (name for name, count in shown.items() if count > _MOST_FORMS):
            rest = f"has {shown[name] - _MOST_FORMS:,} more forms of equation"
            lines.append(
                rf"{latex_name(name)}\text{{ {rest}}}" if self._latex else f"{name} {rest}"
            )
        return lines

    def _equation(self, label: str, terms: list[Expr], calculus: Calculus) -> str:
        latex, (drift, *noises) = self._latex, terms
        d, space = (r"\mathrm{d}", r"\,") if latex else ("d", " ")
        product = space if calculus == "ito" else r" \circ " if latex else " ∘ "
        right = self._signed(drift, f"{space}{d}t")
        for term in noises:
            if isinstance(term, _Noise):
                right += self._signed(term.args[0], product + self.formula(term.args[1]))
            else:
                right += " + " + self.formula(term).replace("\0", product)
        right = right.removeprefix(" + ")
        right = f"-{right[3:]}" if right.startswith(" - ") else right
        return f"{d}{latex_name(label) if latex else label} = {right or 0}"

    def _signed(self, coefficient: Expr, differential: str) -> str:
        if (coefficient := _readable(coefficient)) == 0:
            return ""
        negative = not coefficient.is_Add and coefficient.could_extract_minus_sign()
        written = self.formula(-coefficient if negative else coefficient)
        if coefficient.is_Add:
            written = rf"\left({written}\right)" if self._latex else f"({written})"
        return f" {'-' if negative else '+'} {written}{differential}"

    def span(self, indices: str) -> str:
        return (rf",\quad {_latex_index(indices)}" if self._latex else f",  {indices}") * bool(
            indices
        )

    def constants(self) -> list[str]:
        return [
            rf"{latex_name(name)} = \text{{{numbers_text(values)}}}"
            if self._latex
            else f"{name} = {numbers_text(values)}"
            for name, values in self.indexer.constants.items()
        ]


class _Noise(RealFunction):
    """(coefficient, increment). Within a sum, the calculus's sign is put for the marker."""

    text, latex = "({})\0{}", "\\left({}\\right)\0{}"


def _latex_index(text: str) -> str:
    """Of indices and ranges, which hold none of the user's text."""
    text = re.sub(r"\((\S+) in all\)", r"\\text{(\1 in all)}", text)
    return text.replace("…", r"\ldots ").replace("∈", r" \in ").replace("%", r" \bmod ")


def latex_name(name: str) -> str:
    """`sigma_S` as a Greek letter with a subscript. A name of no such form stays text."""
    parts = re.fullmatch(r"([A-Za-z]+)_?([A-Za-z0-9]*)(?:\[([-+%:,()\[\]a-z\d]+)\])?", name)
    if parts is None:
        safe = (c if c.isalnum() or not c.isascii() else rf"{{\char{ord(c)}}}" for c in name)
        return rf"\text{{{''.join(safe)}}}"
    stem, *subscripts = (_word(part) for part in parts.groups()[:2] if part)
    subscripts += [_latex_index(parts[3])] if parts[3] else []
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


def _untruncated(index: Expr) -> Expr:
    if isinstance(index, Where) and isinstance(whole := index.args[2], Floor):
        value = whole.args[0]
        if index.args[:2] == (Less(value, 0), -Floor(-value)):
            return value if isinstance(value, Floor) else whole
    return index


def _readable(expression: Expr) -> Expr:
    expression = ordinary_powers(expression)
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
