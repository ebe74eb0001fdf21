"""Expressions in the user's own names, as plain text or as LaTeX."""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import sympy
from sympy import Expr
from sympy.printing.latex import greek_letters_set
from sympy.printing.str import StrPrinter

from epidrift.models.expressions.functions import RealFunction, ordinary_powers
from epidrift.models.expressions.layout import Layout
from epidrift.models.expressions.literal import Plus, Times
from epidrift.models.expressions.sums import SHORTEST, Dot, total
from epidrift.models.expressions.symbols import symbol
from epidrift.models.expressions.tables import Indexed
from epidrift.models.expressions.walk import containing, rewriting
from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.printing.indexing import Indexer
from epidrift.models.printing.likeness import likeness_in
from epidrift.models.printing.notation import (
    Latex,
    Text,
    untruncated,
    with_powers_joined,
    without_nan_tests,
)

MOST_AS_WRITTEN = 32
"""States, of a model whose arithmetic is printed as it was declared."""
_LONGEST_LIST, _LONGEST_MATRIX, _MOST_FORMS = 8, 16, 8
_GREEK_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"}


def as_text(equations: Equations, expression: Expr) -> str:
    writer = Writer(equations)
    return writer.formula(writer.indexer.single(expression))


def as_latex(equations: Equations, expression: Expr) -> str:
    writer = Writer(equations, latex=True)
    return writer.formula(writer.indexer.single(expression))


def as_key(equations: Equations, expression: Expr) -> str:
    """A spelling that never changes, since saved files and users' programs match against it."""
    indexer = Indexer(likeness_in(equations))
    formula = ordinary_powers(indexer.single(expression))
    formula = formula.replace(Indexed, lambda column, row: Indexed(column, untruncated(row)))
    long = [
        number
        for number in formula.atoms(sympy.Rational)
        if number.q > 4 and (number.p not in (1, -1) or number.q > 10**6)
    ]
    formula = formula.xreplace({number: sympy.Float(number, 8) for number in long})
    return str(_KeyPrinter(indexer.names).doprint(formula))


class _KeyPrinter(StrPrinter):
    def __init__(self, names: Mapping[Expr, str]) -> None:
        super().__init__({"full_prec": False})
        self._names = names

    def _print_Symbol(self, symbol: Expr) -> str:
        return self._names[symbol]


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
    """Of the formulas of one model, which share their names for arrays of constants.

    `written` has formulas with their arithmetic as it was declared, as in `SDE.written`.
    """

    def __init__(
        self, equations: Equations, latex: bool = False, written: Mapping[Expr, Expr] | None = None
    ) -> None:
        self._equations, self._latex, self.likeness = equations, latex, likeness_in(equations)
        self.indexer, self._has_sums = Indexer(self.likeness), containing(_is_sum)
        small = equations.states.size <= MOST_AS_WRITTEN
        self._written = dict(written or {}) if small else {}
        # A derived formula may hold a declared one, as the root of a rate does.
        self._declared = rewriting(lambda part: self._written.get(part) if part.args else None)

    def plain(self, formula: Expr, declared: Expr | None = None) -> Expr:
        """As it is to be read: as it was declared, unless many like terms make one sum."""
        tidy = self.likeness.plain(formula)
        if not self._written or self._has_sums(tidy):
            return tidy
        return self.likeness.plain(self._declared(formula) if declared is None else declared)

    def notation(self, indexed: Expr) -> Text:
        names, latex = self.indexer.names, self._latex
        spelt = {each: names[each] for each in indexed.free_symbols}
        for each, name in spelt.items():
            if each in self.indexer.increments:
                spelt[each] = (r"\mathrm{d}" if latex else "d") + _brownian(name, latex)
            elif latex:
                spelt[each] = (_latex_index if each in self.indexer.ranges else latex_name)(name)
        return Latex(spelt) if latex else Text(spelt)

    def formula(self, indexed: Expr) -> str:
        return self.notation(indexed).write(without_nan_tests(indexed))

    def assignments(self, layout: Layout, formulas: Mapping[int, Expr]) -> list[tuple[str, str]]:
        """Labels with their formulas."""
        plain = {place: [self.plain(formula)] for place, formula in formulas.items()}
        return [
            (label, self.formula(formula) + self.span(indices))
            for label, (formula,), indices in self.indexer.families(layout, plain)
        ]

    def transitions(self) -> list[str]:
        """Each with its rate, and the intensity of any noise on that."""
        equations, lines = self._equations, []
        rates = {
            place: [self.plain(jump.rate), self.plain(jump.noise)]
            for place, jump in enumerate(equations.transitions)
        }
        for label, (rate, noise), indices in self.indexer.families(equations.sources, rates):
            whole = label if label in equations.sources.names else label.rpartition("[")[0]
            name = whole.rstrip("′").replace("→", " → ").replace("+", " + ")
            name = name if whole == label else f"({name}){label[len(whole) :]}"
            line = (_latex_text(name) if self._latex else name) + self._words(" at the rate ")
            line += self.formula(rate)
            if noise != 0:
                line += self._words(", with noise ") + self.formula(noise)
            lines.append(line + self.span(indices))
        rest = len(lines) - MOST_AS_WRITTEN
        return lines[:MOST_AS_WRITTEN] + [self._words(f"and {rest:,} more")] * (rest > 0)

    def _words(self, text: str) -> str:
        return rf"\text{{{text}}}" if self._latex else text

    def _drift(self, calculus: Calculus) -> Iterable[Expr]:
        """That of transitions has a term for each, in their order."""
        equations, terms = self._equations, defaultdict(list)
        if calculus != equations.calculus and equations.correction:
            for drift in equations.drift_in(calculus):
                yield self.likeness.plain(with_powers_joined(equations.interior(drift)))
            return
        for changes, rate, _ in equations.transitions if self._written else ():
            for state, change in changes:
                terms[state].append(Times(change, self._declared(rate)))
        for state, drift in enumerate(equations.drift):
            own = terms[state] if len(terms[state]) <= MOST_AS_WRITTEN else []
            yield self.plain(drift, functools.reduce(Plus, own) if own else None)

    def equations(self, calculus: Calculus) -> list[str]:
        equations = self._equations
        rows = {state: [drift] for state, drift in enumerate(self._drift(calculus))}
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
        if (coefficient := without_nan_tests(coefficient)) == 0:
            return ""
        negative, written = self.notation(coefficient).signed(coefficient)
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
        return _latex_text(name)
    stem, *subscripts = (_word(part) for part in parts.groups()[:2] if part)
    subscripts += [_latex_index(parts[3])] if parts[3] else []
    return f"{stem}_{{{','.join(subscripts)}}}" if subscripts else stem


def _latex_text(text: str) -> str:
    safe = (c if c.isalnum() or not c.isascii() else rf"{{\char{ord(c)}}}" for c in text)
    return rf"\text{{{''.join(safe)}}}"


def _brownian(source: str, latex: bool) -> str:
    """A source's name, as the subscript of a W unless it reads as a Brownian motion already."""
    if re.match(r"[WB](\d|_|\[|$)", source):
        return latex_name(source) if latex else source
    return f"W_{{{latex_name(source)}}}" if latex else f"W[{source}]"


def _word(word: str) -> str:
    if word in (greek_letters_set - {"omicron", "lamda"}) | _GREEK_CAPITALS:
        return f"{{\\{word}}}"
    return rf"\mathrm{{{word}}}" if len(word) > 1 and word[0].isalpha() else word


def _is_sum(part: Expr) -> bool:
    return isinstance(part, Dot)
