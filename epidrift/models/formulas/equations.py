"""A model's formulas without its numbers, and the calculus on them."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.formulas.algebra import is_zero
from epidrift.models.formulas.codegen import numpy_function
from epidrift.models.formulas.functions import Less, Maximum, exact
from epidrift.models.formulas.layout import Array, Layout
from epidrift.models.formulas.rules import EventRule, Jump, Rewrite
from epidrift.models.formulas.symbols import TIME, Parameters, symbols
from epidrift.models.formulas.tables import Lookup, Slice, exposing, lookups_in

Calculus = Literal["ito", "stratonovich"]
NoiseClass = Literal["none", "additive", "scalar", "diagonal", "commutative", "general"]
Field = Mapping[int, Expr]
"""A vector field, by its entries that are not zero."""


@dataclass(frozen=True)
class Equations:
    """dX = drift dt + Σ_k columns[k] dB_k, where B = factor @ W and W is standard.

    Equal formulas compare and hash as equal, so all that is derived from them can be cached.
    """

    states: Layout
    parameters: Layout
    sources: Layout
    drift: tuple[Expr, ...]
    columns: tuple[tuple[Expr, ...], ...]
    factor: tuple[tuple[float, ...], ...]
    calculus: Calculus
    nonnegative: tuple[int, ...]
    transitions: tuple[Jump, ...] = ()
    events: tuple[EventRule, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker that gets the same formulas again keeps what it has derived from them.
        return _shared, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def x(self) -> tuple[sympy.Symbol, ...]:
        return symbols("x", self.states.size)

    @property
    def p(self) -> Parameters:
        return Parameters(self.parameters.size)

    @property
    def entries(self) -> tuple[Expr, ...]:
        """All coefficients as declared: the drift, and then each column."""
        return (*self.drift, *itertools.chain(*self.columns))

    @property
    def formulas(self) -> tuple[Expr, ...]:
        """The coefficients, and all that is in the events."""
        return (*self.entries, *(each for rule in self.events for each in rule.formulas))

    @cached_property
    def lookups(self) -> set[Lookup]:
        return lookups_in(set(self.formulas))

    @property
    def has_pulses(self) -> bool:
        return any(rule.kind == "at" for rule in self.events)

    @property
    def is_random(self) -> bool:
        return self.noise_class != "none" or any(rule.kind == "rate" for rule in self.events)

    def states_in(self, formulas: Iterable[Expr]) -> set[int]:
        present = frozenset().union(*map(_free_symbols, formulas))
        return {state for state, x in enumerate(self.x) if x in present}

    def inputs_of(self, state: int) -> list[Expr]:
        """Every formula by which a state changes."""
        inputs = [self.drift[state], *(column[state] for column in self.columns)]
        for rule in self.events:
            if own := [change for change in rule.changes if change[0] == state]:
                inputs += rule._replace(changes=tuple(own)).formulas
        return inputs

    def rewritten(self, rewrite: Rewrite) -> "Equations":
        return dataclasses.replace(
            self,
            drift=tuple(map(rewrite, self.drift)),
            columns=tuple(tuple(map(rewrite, column)) for column in self.columns),
            transitions=tuple(jump._replace(rate=rewrite(jump.rate)) for jump in self.transitions),
            events=tuple(rule.rewritten(rewrite) for rule in self.events),
        )

    def exposing(self, places: Iterable[int]) -> "Equations":
        """The same, where these parameters can differ by path even if a table holds them."""
        hidden = (places := tuple(places)) and any(each.has(Slice) for each in self.lookups)
        return _exposed(self, places) if hidden else self

    @cached_property
    def correlating(self) -> Array:
        """`factor` as a matrix."""
        return np.array(self.factor).reshape(self.sources.size, self.sources.size)

    @cached_property
    def noise(self) -> tuple[Field, ...]:
        """The field that each independent source drives."""
        return tuple(
            combination(
                (exact(row[k]), dict(enumerate(column)))
                for row, column in zip(self.factor, self.columns, strict=True)
                if row[k]
            )
            for k in range(self.sources.size)
        )

    def along(self, direction: Field, field: Field) -> Field:
        """The derivative of one field in the direction of another.

        Below zero a nonnegative state has no effect on the coefficients. Its gate says so.
        """
        derivative = {
            row: sympy.Add(
                *(
                    _partial(entry, self.x[i]) * self._gates.get(i, 1) * speed
                    for i, speed in direction.items()
                    if self.x[i] in _free_symbols(entry)
                )
            )
            for row, entry in field.items()
        }
        return {row: entry for row, entry in derivative.items() if entry != 0}

    @cached_property
    def _gates(self) -> dict[int, sympy.Symbol]:
        return {i: symbols("gate", self.states.size)[i] for i in self.nonnegative}

    def interior(self, expression: Expr) -> Expr:
        """A derived expression as it reads while no state is at zero."""
        return expression.xreplace(dict.fromkeys(self._gates.values(), S.One))

    def guarded(self, expressions: Iterable[Expr]) -> list[Expr]:
        """Expressions as solvers evaluate them: at max(x, 0) for each nonnegative state."""
        guards = {self.x[i]: Maximum(self.x[i], 0) for i in self.nonnegative}
        guards |= {gate: Less(0, self.x[i]) for i, gate in self._gates.items()}
        return [_guarded(sympy.sympify(each), tuple(guards.items())) for each in expressions]

    @cached_property
    def correction(self) -> Field:
        """½ Σ_k (Dg_k) g_k: the Itô drift less the Stratonovich drift."""
        return combination((S.Half, self.along(field, field)) for field in self.noise)

    def drift_in(self, calculus: Calculus) -> tuple[Expr, ...]:
        """The drift that gives this same process under a calculus."""
        if calculus == self.calculus:
            return self.drift
        sign = 1 if calculus == "ito" else -1
        return tuple(f + sign * self.correction.get(i, 0) for i, f in enumerate(self.drift))

    @cached_property
    def iterated(self) -> dict[tuple[int, int], Field]:
        """(Dg_k) g_j for each (j, k) where it is not zero. It multiplies ∫∫ dW_j dW_k."""
        pairs = itertools.product(range(len(self.noise)), repeat=2)
        fields = {(j, k): self.along(self.noise[j], self.noise[k]) for j, k in pairs}
        return {pair: field for pair, field in fields.items() if field}

    def bracket(self, j: int, k: int) -> Field:
        """The Lie bracket of two sources' fields. It multiplies their Lévy area."""
        first, second = self.noise[j], self.noise[k]
        return combination([(1, self.along(first, second)), (-1, self.along(second, first))])

    def _commute(self, j: int, k: int) -> bool:
        return all(is_zero(self.interior(entry)) for entry in self.bracket(j, k).values())

    @cached_property
    def noncommuting_pairs(self) -> tuple[tuple[int, int], ...]:
        pairs = itertools.combinations(range(len(self.noise)), 2)
        return tuple(pair for pair in pairs if not self._commute(*pair))

    @cached_property
    def noise_class(self) -> NoiseClass:
        """The narrowest class that the formulas belong to, whatever the parameters' values."""
        entries = [(i, entry) for field in self.noise for i, entry in field.items()]
        inputs = [_free_symbols(entry) & set(self.x) for _, entry in entries]
        if not entries:
            return "none"
        if not any(inputs):
            return "additive"
        if len(self.noise) == 1:
            return "scalar"
        one_to_one = len({i for i, _ in entries}) == len(entries) == sum(map(bool, self.noise))
        if one_to_one and all(u <= {self.x[i]} for (i, _), u in zip(entries, inputs, strict=True)):
            return "diagonal"
        pairs = itertools.combinations(range(len(self.noise)), 2)
        return "commutative" if all(self._commute(*pair) for pair in pairs) else "general"

    def evaluator(self, expressions: Sequence[Expr]) -> Callable[[Any, Any, Any], Array]:
        """A NumPy function of (t, x, p), as given. Axes of x after the first are kept."""
        function = numpy_function([[TIME], self.x, self.p], [sympy.sympify(e) for e in expressions])

        def evaluate(t: Any, x: Any, p: Any) -> Array:
            values = np.empty((len(expressions), *np.shape(x)[1:]))
            with np.errstate(all="ignore"):
                for row, value in enumerate(function([np.float64(t)], x, p)):
                    values[row] = value
            return values

        return evaluate


def combination(terms: Iterable[tuple[Any, Field]]) -> Field:
    """The weighted sum of fields."""
    parts: dict[int, list[Expr]] = {}
    for weight, field in terms:
        for row, entry in field.items():
            parts.setdefault(row, []).append(weight * entry)
    sums = {row: sympy.Add(*entries) for row, entries in sorted(parts.items())}
    return {row: entry for row, entry in sums.items() if entry != 0}


@functools.lru_cache(maxsize=32)
def _shared(*fields: Any) -> Equations:
    return Equations(*fields)


@functools.lru_cache(maxsize=32)
def _exposed(equations: Equations, places: tuple[int, ...]) -> Equations:
    return equations.rewritten(functools.cache(lambda each: exposing(each, places)))


@functools.lru_cache(maxsize=2**14)
def _free_symbols(expression: Expr) -> frozenset[Expr]:
    return frozenset(expression.free_symbols)


@functools.lru_cache(maxsize=2**14)
def _partial(expression: Expr, symbol: Expr) -> Expr:
    return expression.diff(symbol)


@functools.lru_cache(maxsize=2**14)
def _guarded(expression: Expr, guards: tuple[tuple[Expr, Expr], ...]) -> Expr:
    return expression.xreplace(dict(guards))
