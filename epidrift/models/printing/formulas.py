"""A model's formulas in the user's own names, as plain text or as LaTeX."""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy
from sympy import Expr
from sympy.printing.str import StrPrinter

from epidrift.models.expressions.functions import RealFunction, ordinary_powers
from epidrift.models.expressions.layout import Layout
from epidrift.models.expressions.literal import Plus, Times
from epidrift.models.expressions.sums import SHORTEST_SUM, Dot, total
from epidrift.models.expressions.symbols import symbol
from epidrift.models.expressions.tables import Indexed
from epidrift.models.expressions.walk import containing, rewriting
from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.printing.indexing import LIMITS, NOISE, Indexer
from epidrift.models.printing.latex_names import latex_index, latex_name, latex_text, latex_words
from epidrift.models.printing.notation import (
    LatexNotation,
    Notation,
    sum_text,
    untruncated,
    with_powers_joined,
    without_nan_tests,
)
from epidrift.models.printing.skeletons import INCREMENT, skeletons_of

MOST_AS_WRITTEN = 32
"""The most states of a model whose arithmetic is printed as it was declared."""
# These keep a description to about one screen.
_MOST_TRANSITIONS = 32
_MOST_FORMS = 8
"""The most equations that are shown for one array."""
_LONGEST_LIST, _LARGEST_MATRIX = 8, 16
"""The most entries of arrays that are shown in full."""
_TIMES_INCREMENT = "\0"
"""Within a sum of noise terms, it marks where the calculus's sign for the product is to go."""


def as_text(equations: Equations, expression: Expr, latex: bool = False) -> str:
    writer = Writer(equations, latex)
    return writer.formula(writer.indexer.single(expression))


as_latex = functools.partial(as_text, latex=True)


def as_key(equations: Equations, expression: Expr) -> str:
    """A spelling that never changes, since saved files and users' programs match against it.

    It is SymPy's own, with decimals for all fractions but halves, thirds, quarters and 1/n.
    """
    indexer = Indexer(skeletons_of(equations))
    formula = ordinary_powers(indexer.single(expression))
    formula = formula.replace(Indexed, lambda column, row: Indexed(column, untruncated(row)))
    decimals = {
        number: sympy.Float(number, 8)
        for number in formula.atoms(sympy.Rational)
        if number.q > 4 and (abs(number.p) != 1 or number.q > 10**6)
    }
    printer = StrPrinter({"full_prec": False})
    printer._print_Symbol = indexer.names.__getitem__
    return str(printer.doprint(formula.xreplace(decimals)))


def numbers_text(value: Any) -> str:
    """A number or an array. One that is long or sparse is given by its size and its range."""
    if not np.ndim(value):
        return f"{value:.10g}"
    shape = " × ".join(f"{n:,}" for n in value.shape)
    if not isinstance(value, np.ndarray):
        entries, size = value.data, f"{shape}, with {value.size:,} entries"
    elif value.size > (_LONGEST_LIST if value.ndim == 1 else _LARGEST_MATRIX):
        entries, size = value, f"{shape} values"
    else:
        return f"[{', '.join(map(numbers_text, value))}]"
    low, high = entries.min(), entries.max()
    return f"[{size}, all {low:.10g}]" if low == high else f"[{size} from {low:.6g} to {high:.6g}]"


class _Noise(RealFunction):
    """A noise term of an equation: (coefficient, increment)."""

    text = "({})" + _TIMES_INCREMENT + "{}"
    latex = r"\left({}\right)" + _TIMES_INCREMENT + "{}"


class Writer:
    """It writes lines about one model. They share their arrays of `constants`, so list those last.

    `written` has formulas with their arithmetic as it was declared, as in `SDE.written`.
    """

    def __init__(
        self, equations: Equations, latex: bool = False, written: Mapping[Expr, Expr] | None = None
    ) -> None:
        self._equations, self._latex = equations, latex
        spellings: Any = (latex_name, latex_index, latex_words) if latex else (str, str, str)
        self._name, self._index, self._words = spellings
        self._skeletons = skeletons_of(equations)
        self.indexer = Indexer(self._skeletons, self._words)
        self._has_sums = containing(lambda part: isinstance(part, Dot))
        self._written = dict(written or {}) if equations.states.size <= MOST_AS_WRITTEN else {}
        # A derived formula may hold a declared one, as the root of a rate does.
        self._declared = rewriting(lambda part: self._written.get(part) if part.args else None)

    # Single formulas

    def plain(self, formula: Expr, declared: Expr | None = None) -> Expr:
        """A formula as it is to be read: as it was declared, unless like terms make a long sum."""
        tidy = self._skeletons.plain(formula)
        if not self._written or self._has_sums(tidy):
            return tidy
        return self._skeletons.plain(self._declared(formula) if declared is None else declared)

    def formula(self, indexed: Expr) -> str:
        """The text of a formula that the `indexer` has made."""
        return self._notation(indexed).write(without_nan_tests(indexed))

    def _notation(self, indexed: Expr) -> Notation:
        names = {each: self._spelling(each) for each in indexed.free_symbols}
        return LatexNotation(names) if self._latex else Notation(names)

    def _spelling(self, variable: Expr) -> str:
        name = self.indexer.names[variable]
        if not variable.name.startswith(NOISE):
            return self._index(name) if variable.name.startswith(LIMITS) else self._name(name)
        # A source is the subscript of a W, unless its name reads as a Brownian motion already.
        if re.match(r"[WB](\d|_|\[|$)", name):
            return self._differential(self._name(name))
        return self._differential(f"W_{{{latex_name(name)}}}" if self._latex else f"W[{name}]")

    def _differential(self, variable: str) -> str:
        return rf"\mathrm{{d}}{variable}" if self._latex else f"d{variable}"

    def range_suffix(self, ranges: str) -> str:
        """What follows the line of a family, such as ",  i = 0…139"."""
        separator = r",\quad " if self._latex else ",  "
        return separator + self._index(ranges) if ranges else ""

    # Lines

    def assignments(self, layout: Layout, formulas: Mapping[int, Expr]) -> list[tuple[str, str]]:
        """The label and the formula of each family, for some formulas by their places."""
        plain = {place: [self.plain(formula)] for place, formula in formulas.items()}
        return [
            (label, self.formula(formula) + self.range_suffix(ranges))
            for _, label, (formula,), ranges in self.indexer.families(layout, plain)
        ]

    def transitions(self) -> list[str]:
        """A line for each family of transitions, with its rate and any noise on that."""
        sources = self._equations.sources
        rates = {
            place: [self.plain(jump.rate), self.plain(jump.noise)]
            for place, jump in enumerate(self._equations.transitions)
        }
        lines = []
        for _, label, (rate, noise), ranges in self.indexer.families(sources, rates):
            source = label if label in sources.names else label.rpartition("[")[0]
            name = source.rstrip("′").replace("→", " → ").replace("+", " + ")
            if index := label.removeprefix(source):
                name = f"({name}){index}"
            line = latex_text(name) if self._latex else name
            line += self._words(" at the rate ") + self.formula(rate)
            if noise != 0:
                line += self._words(", with noise ") + self.formula(noise)
            lines.append(line + self.range_suffix(ranges))
        if rest := len(lines[_MOST_TRANSITIONS:]):
            lines[_MOST_TRANSITIONS:] = [self._words(f"and {rest:,} more")]
        return lines

    def equations(self, calculus: Calculus) -> list[str]:
        """A differential equation for each family of states, in a calculus."""
        terms = {state: [drift] for state, drift in enumerate(self._drift(calculus))}
        alike: dict[tuple[int, str], list[Expr]] = defaultdict(list)
        for source, column in enumerate(self._equations.columns):
            for state, entry in column:
                term = _Noise(self.plain(entry), symbol(INCREMENT, source))
                alike[state, self._skeletons.of(term)].append(term)
        for (state, _), noises in alike.items():
            terms[state] += noises if len(noises) < SHORTEST_SUM else [total(noises)]

        lines, forms = [], Counter[str]()
        for family in self.indexer.families(self._equations.states, terms):
            name = family.label.partition("[")[0]
            forms[name] += 1
            if forms[name] <= _MOST_FORMS:
                right = self._right_side(family.formulas, calculus)
                left = self._differential(self._name(family.label))
                lines.append(f"{left} = {right}{self.range_suffix(family.ranges)}")
        return lines + [
            self._name(name) + self._words(f" has {count - _MOST_FORMS:,} more forms of equation")
            for name, count in forms.items()
            if count > _MOST_FORMS
        ]

    def constants(self) -> list[str]:
        """A line for each array of constants that the lines so far have read."""
        return [
            f"{self._name(name)} = {self._words(numbers_text(values))}"
            for name, values in self.indexer.constants.items()
        ]

    def _drift(self, calculus: Calculus) -> list[Expr]:
        """The `plain` drift of each state. That of transitions has a term for each, in order."""
        equations = self._equations
        if calculus != equations.calculus and equations.correction:
            converted = map(equations.interior, equations.drift_in(calculus))
            return [self._skeletons.plain(with_powers_joined(drift)) for drift in converted]
        flows = defaultdict(list)
        for jump in equations.transitions if self._written else ():
            for state, change in jump.changes:
                flows[state].append(Times(change, self._declared(jump.rate)))
        few = {state: own for state, own in flows.items() if len(own) <= _MOST_TRANSITIONS}
        declared = {state: functools.reduce(Plus, own) for state, own in few.items()}
        return [self.plain(f, declared.get(state)) for state, f in enumerate(equations.drift)]

    def _right_side(self, terms: list[Expr], calculus: Calculus) -> str:
        """The drift and then the noise terms, as "a dt + b dW", or with "∘ dW" for Stratonovich."""
        drift, *noises = terms
        space, circle = (r"\,", r" \circ ") if self._latex else (" ", " ∘ ")
        times = space if calculus == "ito" else circle
        texts = [self._term(drift, space + self._differential("t"))]
        texts += [
            self._term(each.args[0], times + self.formula(each.args[1]))
            if isinstance(each, _Noise)
            else " + " + self.formula(each).replace(_TIMES_INCREMENT, times)
            for each in noises
        ]
        return sum_text(texts) or "0"

    def _term(self, coefficient: Expr, differential: str) -> str:
        """One term, with " + " or " - " before it. A zero is left out."""
        shown = without_nan_tests(coefficient)
        return self._notation(shown).term(shown) + differential if shown != 0 else ""
