"""A model's formulas without its numbers, and the calculus on them."""

import dataclasses
import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.algebra import differentiating, is_zero
from epidrift.models.expressions.functions import Less, Maximum, exact
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.expressions.symbols import TIME, Parameters, symbols
from epidrift.models.expressions.tables import Lookup, exposer, lookups_in
from epidrift.models.expressions.walk import Rewrite, rewriting, substitution
from epidrift.models.formulas.rules import EventRule, Jump

Calculus = Literal["ito", "stratonovich"]
NoiseClass = Literal["none", "additive", "scalar", "diagonal", "commutative", "general"]
Field = Mapping[int, Expr]
"""A vector field, by its entries that are not zero."""
SparseField = tuple[tuple[int, Expr], ...]
LARGE = 400  # states
MOST_PAIRS = 5000
"""Of noise sources that act on each other. Beyond it, the terms between them are not derived."""
_FEW_PAIRS = 1000


@dataclass(frozen=True)
class Equations:
    """dX = drift dt + Σ_k columns[k] dB_k, where B = factor @ W and W is standard.

    A column has only its entries that are not zero, and independent sources have no `factor`.
    Equal formulas compare and hash as equal, so all that is derived from them can be cached.
    """

    states: Layout
    parameters: Layout
    sources: Layout
    drift: tuple[Expr, ...]
    columns: tuple[SparseField, ...]
    factor: tuple[tuple[float, ...], ...]
    calculus: Calculus
    nonnegative: tuple[int, ...]
    transitions: tuple[Jump, ...] = ()
    events: tuple[EventRule, ...] = ()

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(self.__reduce__()[1])

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker that gets the same formulas again keeps what it has derived from them.
        return _shared, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def x(self) -> tuple[sympy.Symbol, ...]:
        return symbols("x", self.states.size)

    @property
    def p(self) -> Parameters:
        return Parameters(self.parameters.size)

    @cached_property
    def entries(self) -> tuple[Expr, ...]:
        """All coefficients as declared: the drift, and then those of each column."""
        return (*self.drift, *(entry for column in self.columns for _, entry in column))

    @cached_property
    def entry_places(self) -> Array:
        """For each of `entries` its field, which is 0 for the drift, and its state."""
        fields = enumerate([enumerate(self.drift), *self.columns])
        return np.array([(field, state) for field, own in fields for state, _ in own])

    @property
    def formulas(self) -> tuple[Expr, ...]:
        """The coefficients, and all that is in the events."""
        return (*self.entries, *(each for rule in self.events for each in rule.formulas))

    @cached_property
    def lookups(self) -> set[Lookup]:
        return lookups_in(set(self.formulas))

    @property
    def is_large(self) -> bool:
        """So that defaults and checks must spare time and memory."""
        return self.states.size > LARGE

    @property
    def has_pulses(self) -> bool:
        return any(rule.kind == "at" for rule in self.events)

    @cached_property
    def event_channels(self) -> Array:
        """The places in the noise, as (events, 2): of each Poisson process, and of each rounding.

        Usually they are an event's order among the random events, and among all.
        """
        random = np.cumsum([rule.kind == "rate" for rule in self.events]) - 1
        usual = zip(self.events, random, itertools.count())
        return np.array([rule.channels or places for rule, *places in usual], int).reshape(-1, 2)

    @property
    def has_noisy_rates(self) -> bool:
        return any(jump.noise != 0 for jump in self.transitions)

    @cached_property
    def counted(self) -> list[int]:
        """The states that transitions change."""
        return sorted({state for jump in self.transitions for state, _ in jump.changes})

    @property
    def is_random(self) -> bool:
        return self.noise_class != "none" or any(rule.kind == "rate" for rule in self.events)

    def states_in(self, formulas: Iterable[Expr]) -> set[int]:
        return set(_members(functools.reduce(operator.or_, map(self._reads, formulas), 0)))

    def _reads(self, part: Expr) -> int:
        """The states in a formula, as bits. Sets would fill the memory where all read one sum."""
        if (bits := self._bits.get(part)) is None:
            bits = self._bits[part] = functools.reduce(operator.or_, map(self._reads, part.args), 0)
        return bits

    @cached_property
    def _bits(self) -> dict[Expr, int]:
        return {x: 1 << state for state, x in enumerate(self.x)}

    def reads_others(self, formula: Expr, state: int | None = None) -> bool:
        """Whether it holds any state but this one."""
        return bool(self._reads(formula) & ~(0 if state is None else 1 << state))

    def coefficients_of(self, state: int) -> list[Expr]:
        return [self.entries[k] for k in np.flatnonzero(self.entry_places[:, 1] == state)]

    def inputs_of(self, state: int) -> list[Expr]:
        """Every formula by which a state changes."""
        inputs = self.coefficients_of(state)
        for rule in self.events:
            if own := [change for change in rule.changes if change[0] == state]:
                inputs += rule._replace(changes=tuple(own)).formulas
        return inputs

    def rewritten(self, rewrite: Rewrite) -> "Equations":
        return dataclasses.replace(
            self,
            drift=tuple(map(rewrite, self.drift)),
            columns=tuple(sparse((i, rewrite(g)) for i, g in column) for column in self.columns),
            transitions=tuple(
                Jump(changes, *map(rewrite, rest)) for changes, *rest in self.transitions
            ),
            events=tuple(rule.rewritten(rewrite) for rule in self.events),
        )

    def exposing(self, places: Iterable[int]) -> "Equations":
        """The same, where these parameters can differ by path even if a table holds them."""
        return _exposed(self, places) if (places := tuple(places)) else self

    @cached_property
    def correlating(self) -> Array:
        """`factor` as a matrix."""
        return np.array(self.factor) if self.factor else np.eye(self.sources.size)

    @cached_property
    def noise(self) -> tuple[Field, ...]:
        """The field that each independent source drives."""
        if not self.factor:
            return tuple(map(dict, self.columns))
        return tuple(
            combination(
                (exact(row[k]), dict(column))
                for row, column in zip(self.factor, self.columns, strict=True)
                if row[k]
            )
            for k in range(self.sources.size)
        )

    def along(self, direction: Field, field: Field) -> Field:
        """The derivative of one field in the direction of another.

        Below zero a nonnegative state has no effect on the coefficients. Its gate says so.
        """
        speeds = {self.x[i]: self._gates.get(i, 1) * speed for i, speed in direction.items()}
        derivative = dict(zip(field, map(differentiating(speeds), field.values()), strict=True))
        return {row: entry for row, entry in derivative.items() if entry != 0}

    def variances(self, formulas: Sequence[Expr]) -> list[Expr]:
        """What the noise gives to each in a unit of time."""
        terms: list[list[Expr]] = [[] for _ in formulas]
        reads = list(map(self._reads, formulas))
        for field in self.noise:
            moved = sum(1 << state for state in field)
            reached = {row: formulas[row] for row, bits in enumerate(reads) if bits & moved}
            for row, move in self.along(field, reached).items():
                terms[row].append(move**2)
        return [sympy.Add(*each) for each in terms]

    @cached_property
    def _gates(self) -> dict[int, sympy.Symbol]:
        return {i: symbols("gate", self.states.size)[i] for i in self.nonnegative}

    def interior(self, expression: Expr) -> Expr:
        """A derived expression as it reads while no state is at zero."""
        return self._opening(expression)

    @cached_property
    def _opening(self) -> Rewrite:
        return substitution(dict.fromkeys(self._gates.values(), S.One))

    def guarded(self, expressions: Iterable[Expr]) -> list[Expr]:
        """Expressions as solvers evaluate them: at max(x, 0) for each nonnegative state."""
        guard = _guarding(self.states.size, self.nonnegative)
        return [guard(sympy.sympify(each)) for each in expressions]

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
        fields = {(j, k): self.along(self.noise[j], self.noise[k]) for j, k in sorted(self._acting)}
        return {pair: field for pair, field in fields.items() if field}

    @property
    def _acting(self) -> Iterator[tuple[int, int]]:
        """Each (j, k) where source j moves a state that is in the coefficients of source k."""
        movers = defaultdict(list)
        for source, field in enumerate(self.noise):
            for state in field:
                movers[state].append(source)
        for k, field in enumerate(self.noise):
            yield from {(j, k) for state in self.states_in(field.values()) for j in movers[state]}

    @cached_property
    def _coupled_pairs(self) -> list[tuple[int, int]]:
        """The j < k of which one acts on the other. The list stops once it is past `MOST_PAIRS`."""
        pairs = set()
        for j, k in self._acting:
            pairs |= {(min(j, k), max(j, k))} if j != k else set()
            if len(pairs) > MOST_PAIRS:
                break
        return sorted(pairs)

    @property
    def has_few_pairs(self) -> bool:
        """Whether a scheme with Lévy areas is worth its cost, where there is a choice."""
        return len(self._coupled_pairs) <= _FEW_PAIRS

    @property
    def has_too_many_pairs(self) -> bool:
        return len(self._coupled_pairs) > MOST_PAIRS

    def bracket(self, j: int, k: int) -> Field:
        """The Lie bracket of two sources' fields. It multiplies their Lévy area."""
        first, second = self.noise[j], self.noise[k]
        return combination([(1, self.along(first, second)), (-1, self.along(second, first))])

    def _commute(self, j: int, k: int) -> bool:
        return all(is_zero(self.interior(entry)) for entry in self.bracket(j, k).values())

    @cached_property
    def noncommuting_pairs(self) -> tuple[tuple[int, int], ...]:
        assert not self.has_too_many_pairs
        return tuple(pair for pair in self._coupled_pairs if not self._commute(*pair))

    @cached_property
    def noise_class(self) -> NoiseClass:
        """The narrowest class that the formulas are shown to be in, whatever the values."""
        entries = [(i, entry) for field in self.noise for i, entry in field.items()]
        if not entries:
            return "none"
        if not any(self.reads_others(entry) for _, entry in entries):
            return "additive"
        if len(self.noise) == 1:
            return "scalar"
        one_to_one = len({i for i, _ in entries}) == len(entries) == sum(map(bool, self.noise))
        if one_to_one and not any(self.reads_others(entry, i) for i, entry in entries):
            return "diagonal"
        proved = not self.has_too_many_pairs and all(
            self._commute(*pair) for pair in self._coupled_pairs
        )
        return "commutative" if proved else "general"

    def evaluator(self, expressions: Sequence[Expr], *others: Expr) -> Callable[..., Array]:
        """A NumPy function of (t, x, p) and any `others`. Axes of x after the first are kept."""
        inputs = [[TIME], self.x, self.p, others]
        function = numpy_function(inputs, [sympy.sympify(e) for e in expressions])

        def evaluate(t: Any, x: Any, p: Any, *rest: Any) -> Array:
            values = np.empty((len(expressions), *np.shape(x)[1:]))
            with np.errstate(all="ignore"):
                found = function([np.float64(t)], x, p, rest)
            if isinstance(found, list):
                for row, value in enumerate(found):
                    values[row] = value
            else:
                values[...] = found
            return values

        return evaluate


def sparse(entries: Iterable[tuple[int, Expr]]) -> SparseField:
    return tuple((state, entry) for state, entry in entries if entry != 0)


def _members(bits: int) -> list[int]:
    octets = np.frombuffer(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(octets, bitorder="little")).tolist()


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
    return equations.rewritten(exposer(places))


@functools.lru_cache(maxsize=8)
def _guarding(size: int, nonnegative: tuple[int, ...]) -> Rewrite:
    x, gates = symbols("x", size), symbols("gate", size)
    guarded, gated = {x[i] for i in nonnegative}, {gates[i]: x[i] for i in nonnegative}

    def guard(part: Expr) -> Expr | None:
        if part in guarded:
            return Maximum(part, 0)
        return Less(0, gated[part]) if part in gated else None

    return rewriting(guard)
