"""A model's formulas without its numbers, and the stochastic calculus on them.

The equation is

    dX = f(t, X) dt + Σ_k g_k(t, X) dW_k,

with independent Brownian motions W_k. Each g_k is a vector field. All that solvers need beyond f
and g_k follows from the derivative along such a field, L^j = Σ_i g_j[i] ∂/∂x_i. That is the
operator of Kloeden and Platen (1992), Numerical Solution of Stochastic Differential Equations.

    Itô–Stratonovich correction   ½ Σ_k L^k g_k       `correction`
    Terms of Milstein's scheme    L^j g_k             `milstein_terms`
    Lie bracket of two sources    L^j g_k − L^k g_j   `lie_bracket`

The noise is commutative if every bracket vanishes. Milstein's scheme then needs no Lévy areas.

A nonnegative state enters the coefficients as max(x, 0), since a step may take it below zero. The
formulas are stored without that. By the chain rule, a derivative by such a state has the factor
[x > 0], which is held as a symbol, the state's "gate". `at_positive_parts` makes formulas ready
for a solver, and `interior` for algebra, where every gate is 1.
"""

import dataclasses
import functools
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
from epidrift.models.expressions.symbols import TIME, Parameters, symbol, symbols
from epidrift.models.expressions.tables import Lookup, lookups_in, per_path_rows
from epidrift.models.expressions.walk import Rewrite, dependence_on, rewriting, substitution
from epidrift.models.formulas.rules import EventRule, Jump

Calculus = Literal["ito", "stratonovich"]
NoiseClass = Literal["none", "additive", "scalar", "diagonal", "commutative", "general"]
Field = Mapping[int, Expr]
"""A vector field: its entries that are not zero, by state."""
SparseField = tuple[tuple[int, Expr], ...]
"""The same as (state, entry) pairs, which can be hashed."""

# These three limits are rules of thumb, which keep the wait for a first result short.
LARGE = 400
"""The number of states beyond which defaults and checks must spare time and memory."""
_UNCORRELATED = 1e-12
"""A smaller correlation is the rounding error of multiplying out its factor."""
MOST_PAIRS = 5000
"""The most pairs of noise sources that act on each other for which the terms are derived."""
_FEW_PAIRS = 1000
"""The most such pairs for which a scheme with Lévy areas is chosen unasked."""


@dataclass(frozen=True)
class Equations:
    """The formulas of a model, in the symbols t0, x0, x1, … and p0, p1, ….

    As declared, dX = drift dt + Σ_k columns[k] dB_k, where the B = factor @ W may be correlated.
    Equal formulas compare and hash as equal, so all that is derived from them can be cached.

    Attributes:
        states, parameters, sources: The user's names for the entries of x, p and B.
        drift: One formula for each state.
        columns: The columns of the diffusion matrix, one for each source.
        factor: A square root of the sources' correlation matrix, or () if they are independent.
        calculus: The sense in which the formulas are read.
        nonnegative: The states at whose positive part the coefficients are evaluated.
        transitions: The jumps of which this is the diffusion approximation, if there are any.
        events: The rules for sudden changes of the states.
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

    @property
    def _fields(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @cached_property
    def _hash(self) -> int:
        return hash(self._fields)

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return _interned, self._fields

    # What was declared

    @property
    def x(self) -> tuple[sympy.Symbol, ...]:
        return symbols("x", self.states.size)

    @property
    def p(self) -> Parameters:
        return Parameters(self.parameters.size)

    @cached_property
    def entries(self) -> tuple[Expr, ...]:
        """All coefficients as declared: the drift, and then the entries of each column."""
        return (*self.drift, *(entry for column in self.columns for _, entry in column))

    @cached_property
    def entry_places(self) -> Array:
        """The field and the state of each entry, as (entries, 2). The drift is field 0."""
        fields = enumerate([enumerate(self.drift), *self.columns])
        return np.array([(field, state) for field, own in fields for state, _ in own])

    @property
    def formulas(self) -> tuple[Expr, ...]:
        """The coefficients, and then the formulas of the events."""
        return (*self.entries, *(each for rule in self.events for each in rule.formulas))

    @cached_property
    def lookups(self) -> set[Lookup]:
        """Every reading of a table in the formulas."""
        return lookups_in(self.formulas)

    @cached_property
    def integer_states(self) -> list[int]:
        """The states that transitions change, and which therefore count individuals."""
        return sorted({state for jump in self.transitions for state, _ in jump.changes})

    @cached_property
    def event_channels(self) -> Array:
        """Each event's two places in the noise, as (events, 2): for its times, and for rounding.

        Unless a rule names its own, they are its position among the random events, and among all.
        """
        among_random = np.cumsum([rule.kind == "rate" for rule in self.events]) - 1
        channels = [rule.channels or (among_random[k], k) for k, rule in enumerate(self.events)]
        return np.array(channels, int).reshape(-1, 2)

    @property
    def is_large(self) -> bool:
        return self.states.size > LARGE

    @property
    def is_random(self) -> bool:
        return self.noise_class != "none" or any(rule.kind == "rate" for rule in self.events)

    @property
    def has_noisy_rates(self) -> bool:
        """Whether white noise multiplies the rate of any transition."""
        return any(jump.noise != 0 for jump in self.transitions)

    # Which formula reads which state

    @cached_property
    def _state_mask(self) -> Callable[[Expr], int]:
        return dependence_on(self.x)

    def states_in(self, formulas: Iterable[Expr]) -> set[int]:
        """The states that any of some formulas reads."""
        mask = functools.reduce(operator.or_, map(self._state_mask, formulas), 0)
        octets = np.frombuffer(mask.to_bytes(mask.bit_length() // 8 + 1, "little"), np.uint8)
        return set(np.flatnonzero(np.unpackbits(octets, bitorder="little")).tolist())

    def reads_others(self, formula: Expr, state: int | None = None) -> bool:
        """Whether a formula reads any state but this one, or any at all if none is given."""
        own = 0 if state is None else 1 << state
        return bool(self._state_mask(formula) & ~own)

    def coefficients_of(self, state: int) -> list[Expr]:
        """The drift of a state, and its entries in the columns."""
        return [self.entries[k] for k in np.flatnonzero(self.entry_places[:, 1] == state)]

    def inputs_of(self, state: int) -> list[Expr]:
        """Every formula by which a state changes: its coefficients, and those of its events."""
        own = (
            rule._replace(changes=(change,))
            for rule in self.events
            for change in rule.changes
            if change[0] == state
        )
        return self.coefficients_of(state) + [each for rule in own for each in rule.formulas]

    # Stochastic calculus

    @cached_property
    def factor_matrix(self) -> Array:
        """The matrix that makes the declared sources of independent ones: (sources, sources)."""
        return np.array(self.factor) if self.factor else np.eye(self.sources.size)

    @cached_property
    def correlation(self) -> Array:
        """The correlations of the declared sources, as (sources, sources)."""
        return self.factor_matrix @ self.factor_matrix.T

    @cached_property
    def are_correlated(self) -> Array:
        """Whether each of those is more than rounding."""
        return np.abs(self.correlation) > _UNCORRELATED

    @cached_property
    def noise(self) -> tuple[Field, ...]:
        """The fields g_k = Σ_j factor[j][k] columns[j], which independent sources drive."""
        columns = tuple(map(dict, self.columns))
        if not self.factor:
            return columns
        return tuple(
            combination((exact(w), field) for w, field in zip(weights, columns, strict=True) if w)
            for weights in zip(*self.factor, strict=True)
        )

    def derivative_along(self, direction: Field, field: Field) -> Field:
        """The directional derivative Σ_i direction[i] ∂field/∂x_i, which is L^j along g_j."""
        gated = {self.x[i]: self._gates.get(i, 1) * entry for i, entry in direction.items()}
        return dict(sparse(zip(field, map(differentiating(gated), field.values()), strict=True)))

    @cached_property
    def correction(self) -> Field:
        """The Itô–Stratonovich correction ½ Σ_k L^k g_k: the Itô drift less the Stratonovich."""
        return combination((S.Half, self.derivative_along(g, g)) for g in self.noise)

    def drift_in(self, calculus: Calculus) -> tuple[Expr, ...]:
        """The drift that gives this same process when it is read in a calculus."""
        if calculus == self.calculus:
            return self.drift
        sign = 1 if calculus == "ito" else -1
        return tuple(f + sign * self.correction.get(i, 0) for i, f in enumerate(self.drift))

    @cached_property
    def milstein_terms(self) -> dict[tuple[int, int], Field]:
        """L^j g_k for each (j, k) where it is not zero. It multiplies ∫∫ dW_j dW_k."""
        g = self.noise
        terms = {(j, k): self.derivative_along(g[j], g[k]) for j, k in sorted(self._acting_pairs())}
        return {pair: field for pair, field in terms.items() if field}

    def lie_bracket(self, j: int, k: int) -> Field:
        """[g_j, g_k] = L^j g_k − L^k g_j. It multiplies the Lévy area of the two sources."""
        forward = self.derivative_along(self.noise[j], self.noise[k])
        backward = self.derivative_along(self.noise[k], self.noise[j])
        return combination([(1, forward), (-1, backward)])

    def variances(self, formulas: Sequence[Expr]) -> list[Expr]:
        """For each formula h, the rate of its quadratic variation, Σ_k (L^k h)²."""
        squares: list[list[Expr]] = [[] for _ in formulas]
        readers = defaultdict(list)
        for row, formula in enumerate(formulas):
            for state in self.states_in([formula]):
                readers[state].append(row)
        for field in self.noise:
            reached = {row: formulas[row] for state in field for row in readers[state]}
            for row, derivative in self.derivative_along(field, reached).items():
                squares[row].append(derivative**2)
        return [sympy.Add(*each) for each in squares]

    # The class of the noise

    @cached_property
    def noise_class(self) -> NoiseClass:
        """The narrowest class that the formulas are proved to be in, whatever the values."""
        entries = [(state, entry) for field in self.noise for state, entry in field.items()]
        if not entries:
            return "none"
        if not any(self.reads_others(entry) for _, entry in entries):
            return "additive"
        if len(self.noise) == 1:
            return "scalar"
        noisy_states = {state for state, _ in entries}
        one_to_one = len(noisy_states) == sum(map(bool, self.noise)) == len(entries)
        if one_to_one and not any(self.reads_others(entry, state) for state, entry in entries):
            return "diagonal"
        commutes = not self.has_too_many_pairs and all(map(self._commutes, self._coupled_pairs))
        return "commutative" if commutes else "general"

    @cached_property
    def noncommuting_pairs(self) -> tuple[tuple[int, int], ...]:
        """The pairs j < k whose bracket is not proved to vanish, and which so need a Lévy area."""
        if self.noise_class != "general":
            return ()
        assert not self.has_too_many_pairs
        return tuple(pair for pair in self._coupled_pairs if not self._commutes(pair))

    @property
    def has_few_pairs(self) -> bool:
        """Whether a scheme with Lévy areas is worth its cost, where there is a choice."""
        return len(self._coupled_pairs) <= _FEW_PAIRS

    @property
    def has_too_many_pairs(self) -> bool:
        """Whether so many sources act on each other that their brackets are not derived."""
        return len(self._coupled_pairs) > MOST_PAIRS

    def _commutes(self, pair: tuple[int, int]) -> bool:
        return all(is_zero(self.interior(entry)) for entry in self.lie_bracket(*pair).values())

    def _acting_pairs(self) -> Iterator[tuple[int, int]]:
        """Each (j, k) where g_j moves a state that g_k reads. For all others L^j g_k is zero."""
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
        for j, k in self._acting_pairs():
            if j != k:
                pairs.add((min(j, k), max(j, k)))
            if len(pairs) > MOST_PAIRS:
                break
        return sorted(pairs)

    # Nonnegative states

    @cached_property
    def _gates(self) -> dict[int, sympy.Symbol]:
        return {state: symbol("gate", state) for state in self.nonnegative}

    @cached_property
    def interior(self) -> Rewrite:
        """A function that sets the gates of a formula to 1, as they are while no state is at 0."""
        return substitution(dict.fromkeys(self._gates.values(), S.One))

    def at_positive_parts(self, expressions: Iterable[Expr]) -> list[Expr]:
        """Formulas as solvers evaluate them: with max(x, 0) for each nonnegative state.

        The state itself is left to go below zero. This is the "full truncation" of Lord, Koekkoek
        and van Dijk (2010).
        """
        return list(map(_truncation(self.nonnegative), map(sympy.sympify, expressions)))

    # Other equations, and numbers

    def rewritten(self, rewrite: Rewrite) -> "Equations":
        """The equations with a function applied to each of their formulas."""
        return dataclasses.replace(
            self,
            drift=tuple(map(rewrite, self.drift)),
            columns=tuple(sparse((i, rewrite(g)) for i, g in column) for column in self.columns),
            transitions=tuple(
                Jump(jump.changes, rewrite(jump.rate), rewrite(jump.noise))
                for jump in self.transitions
            ),
            events=tuple(rule.rewritten(rewrite) for rule in self.events),
        )

    def with_per_path_rows(self, places: Iterable[int]) -> "Equations":
        """The equations in which these parameters can differ by path, even as rows of a table."""
        places = tuple(places)
        return _with_per_path_rows(self, places) if places else self

    def evaluator(self, expressions: Sequence[Expr], *others: Expr) -> Callable[..., Array]:
        """A NumPy function of (t, x, p), and then of a value for each symbol in `others`.

        For x of shape (states, …) it returns shape (expressions, …). It raises no NumPy warnings.
        """
        function = numpy_function([[TIME], self.x, self.p, others], [*map(S, expressions)])

        def evaluate(t: Any, x: Any, p: Any, *rest: Any) -> Array:
            values = np.empty((len(expressions), *np.shape(x)[1:]))
            with np.errstate(all="ignore"):
                found = function([np.float64(t)], x, p, rest)
            if isinstance(found, list):  # Some rows may be scalars, which must be broadcast.
                for row, value in enumerate(found):
                    values[row] = value
            else:
                values[...] = found
            return values

        return evaluate


def sparse(entries: Iterable[tuple[int, Expr]]) -> SparseField:
    """The (state, entry) pairs whose entry is not zero."""
    return tuple((state, entry) for state, entry in entries if entry != 0)


def combination(terms: Iterable[tuple[Any, Field]]) -> Field:
    """The linear combination of some (weight, field) pairs."""
    rows = defaultdict(list)
    for weight, field in terms:
        for row, entry in field.items():
            rows[row].append(weight * entry)
    return dict(sparse((row, sympy.Add(*rows[row])) for row in sorted(rows)))


@functools.lru_cache(maxsize=32)
def _interned(*fields: Any) -> Equations:
    """Unpickled equations. A worker that gets the same again keeps what it derived from them."""
    return Equations(*fields)


@functools.lru_cache(maxsize=32)
def _with_per_path_rows(equations: Equations, places: tuple[int, ...]) -> Equations:
    return equations.rewritten(per_path_rows(places))


@functools.lru_cache(maxsize=8)
def _truncation(nonnegative: tuple[int, ...]) -> Rewrite:
    """A function that puts max(x, 0) for each of some states, and [x > 0] for its gate."""
    states = {symbol(prefix, i): symbol("x", i) for i in nonnegative for prefix in ("x", "gate")}

    def truncated(part: Expr) -> Expr | None:
        if part not in states:
            return None
        return Maximum(part, 0) if part == states[part] else Less(0, states[part])

    return rewriting(truncated)
