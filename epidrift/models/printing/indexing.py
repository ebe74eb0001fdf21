"""Index notation: the formulas of one skeleton as a single formula, such as S[i] Σ_j C[i,j] I[j].

The formulas of a family are walked together, from the top. At each leaf, the positions that they
read are an array with an entry for each formula, and that array is matched to an index:

    dA[0] = A[5],  dA[1] = A[0],  …,  dA[5] = A[4]      i = (0, 1, 2, 3, 4, 5)
    the leaf reads (5, 0, 1, 2, 3, 4)                   A[(i-1)%6]

Positions or numbers that follow no such rule become an array of constants, such as c1[i]. Within a
sum the same is done over all its terms, and a leaf that no index explains binds a new one.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.expressions.functions import RealFunction
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.expressions.sums import SHORTEST_SUM, Dot
from epidrift.models.expressions.symbols import TIME, prefix_and_index
from epidrift.models.expressions.tables import Numbers, Slice
from epidrift.models.printing.skeletons import INCREMENT, Skeletons

LIMITS, NOISE = "range", "z"
"""The prefixes of the symbols for the limits of a sum, and for a Brownian increment. The z sorts an
increment after its coefficient."""
_LETTERS = "ijklmnqrsuvw"
_MOST_RUNS, _SHOWN_RUNS = 6, 3
"""The values of an index are listed as runs, such as 0…4. Of more than 6 runs, 3 are shown."""


class Summed(RealFunction):
    """A printed sum, of (a symbol for its indices and their ranges, its term)."""

    text, latex = "Σ_{}({})", r"\sum_{{{}}}\left({}\right)"


class Family(NamedTuple):
    """Components whose formulas are printed as one.

    Attributes:
        places: Their positions in their layout.
        label: Such as "S[i]".
        formulas: In the symbols of `Indexer.names`.
        ranges: Such as "i = 0…139". It is empty for a single component.
    """

    places: list[int]
    label: str
    formulas: list[Expr]
    ranges: str


@dataclass(frozen=True)
class _Scope:
    """The indices that are known while some expressions are walked together.

    Attributes:
        indices: For each letter, its value in each expression. It is empty for a letter that is
            taken by an outer sum, but plays no part here.
        bound: The terms of a sum are walked twice. The first pass only finds the sum's own indices,
            and enters them here with the sizes of their axes. In the second pass it is None.
        terms, owners: The weights of some sums have one expression for each sum, not each term.
            These then give each term's position among all laid end to end, and its sum.
    """

    indices: dict[str, Array]
    bound: dict[str, int] | None = None
    terms: Array | None = None
    owners: Array | None = None

    @property
    def is_first_pass(self) -> bool:
        return self.bound is not None

    @property
    def letters(self) -> list[str]:
        """The indices that play a part."""
        return [letter for letter, values in self.indices.items() if values.size]

    def per_term(self, values: Any) -> Array:
        """A value from each expression, as an array that lines up with the indices."""
        return np.array(values) if self.terms is None else np.array(values)[self.owners]

    def restricted(self, rows: Array, letters: Collection[str]) -> "_Scope":
        """The scope of some of the expressions, in which only some indices play a part."""
        return _Scope({k: v[rows] if k in letters else v[:0] for k, v in self.indices.items()})

    def _settings(self, letters: Iterable[str], count: int) -> Array:
        """A number for each of `count` expressions, which is the same where these indices are."""
        found = np.zeros(count, dtype=int)
        for values in (self.indices[letter] for letter in letters):
            found = found * (values.max() + 1) + values
        return found

    def deciding(self, values: Array) -> tuple[tuple[str, ...], Array]:
        """The fewest indices on which some values depend, and a row for each setting of them."""
        for size in range(len(self.letters) + 1):
            for letters in itertools.combinations(self.letters, size):
                settings = self._settings(letters, len(values))
                _, rows, inverse = np.unique(settings, return_index=True, return_inverse=True)
                if np.array_equal(values[rows][inverse], values):
                    return letters, rows
        return tuple(self.letters), np.arange(len(values))

    def bind(self, values: Array, size: int) -> str | None:
        """A new index of a sum, with these values, unless the known ones tell all terms apart."""
        count = len(values)
        if self.bound is None or len(_distinct(self._settings(self.letters, count))) == count:
            return None
        letter = next(each for each in _LETTERS[1:] if each not in self.indices)
        self.indices[letter], self.bound[letter] = values, size
        return letter


@dataclass
class Indexer:
    """It puts the formulas of one model into index notation, and keeps what that introduces.

    Attributes:
        words: Marks plain words within the range of an index, as LaTeX needs.
        names: The text of each symbol in its results, such as "S[i+1]".
        constants: The arrays c1, c2, … that its results read.
    """

    skeletons: Skeletons
    words: Callable[[str], str] = str
    names: dict[Expr, str] = field(default_factory=lambda: {TIME: "t"})
    constants: dict[str, Array] = field(default_factory=dict)
    _index_sets: dict[bytes, int] = field(default_factory=dict)
    _sums: dict[Hashable, Expr] = field(default_factory=dict)

    def single(self, formula: Expr) -> Expr:
        """One formula in the symbols of `names`. Only its sums have indices."""
        return self._merged([self.skeletons.plain(formula)], _Scope({}))

    def families(self, layout: Layout, formulas: Mapping[int, Sequence[Expr]]) -> list[Family]:
        """The `plain` formulas of some places, merged within each long array by skeleton."""
        groups = defaultdict(list)
        for place, own in formulas.items():
            array = layout.owner(place)[0]
            is_long = np.prod(layout.shapes[array]) >= SHORTEST_SUM
            groups[(array, *map(self.skeletons.of, own)) if is_long else place].append(place)

        found = []
        for places in groups.values():
            _, coordinates = layout.index(np.array(places))
            varying = (each for each in coordinates if np.ptp(each))
            scope = _Scope(dict(zip(_LETTERS, varying, strict=False)))
            label = self._label(layout, np.array(places), scope)
            alike = zip(*(formulas[place] for place in places), strict=True)
            merged = [self._merged(each, scope) for each in alike]
            ranges = ", ".join(f"{k} = {self._runs(own)}" for k, own in scope.indices.items())
            found.append(Family(places, label, merged, ranges))
        return found

    def _merged(self, parts: Sequence[Expr], scope: _Scope) -> Expr:
        """One expression with indices that stands for several of one skeleton."""
        first = parts[0]
        are_equal = all(part == first for part in parts)
        if are_equal and (first.is_number or first == TIME):
            return first
        match first:
            case Expr(is_number=True):
                sign = -1 if first.is_negative else 1
                return sign * self._constant(sign * scope.per_term(np.array(parts, float)), scope)
            case sympy.Symbol():
                places = scope.per_term([prefix_and_index(part)[1] for part in parts])
                return self._variable(first, places, scope)
            case Numbers() if scope.terms is not None:  # Weights have a row for each term: c1[i,j].
                return self._constant(np.concatenate([c.data for c in parts])[scope.terms], scope)
            case Slice() if scope.terms is not None:
                places = np.concatenate([column.positions for column in parts])[scope.terms]
                return self._variable(first.args[0], places, scope)
            case Numbers() if are_equal:
                return first
            case Numbers():
                return self._constant(np.array([column.data for column in parts]), scope)
            case Slice():
                return self._table(parts, scope)
            case Dot():
                return first if scope.is_first_pass else self._sum(parts, scope)
        operands = zip(*map(self.skeletons.operands, parts), strict=True)
        arguments = [self._merged(each, scope) for each in operands]
        return first if scope.is_first_pass else first.func(*arguments)

    # Sums

    def _sum(self, sums: Sequence[Dot], scope: _Scope) -> Expr:
        """Several sums as one Σ for each skeleton among their entries."""
        # Many formulas may share one sum, which is then taken once.
        numbers = {each: k for k, each in enumerate(dict.fromkeys(sums))}
        letters, rows = scope.deciding(np.array([numbers[each] for each in sums]))
        sums = [sums[row] for row in rows]
        scope = scope.restricted(rows, letters)
        key = (*sums, *((letter, own.tobytes()) for letter, own in scope.indices.items()))
        if key not in self._sums:
            entries = [entry for each in sums for entry in each.entries]
            alike = defaultdict(list)
            for term, entry in enumerate(entries):
                if entry is not S.Zero:
                    alike[self.skeletons.of(entry)].append(term)
            sigmas = [self._sigma(sums, entries, np.array(own), scope) for own in alike.values()]
            self._sums[key] = sympy.Add(*sigmas)
        return self._sums[key]

    def _sigma(
        self, sums: Sequence[Dot], entries: Sequence[Expr], terms: Array, outer: _Scope
    ) -> Expr:
        """The Σ of some like terms, given by their positions among the entries of all the sums."""
        lengths = np.array([len(each.entries) for each in sums])
        owners = np.arange(len(sums)).repeat(lengths)[terms]
        chosen, weights = [entries[term] for term in terms], [each.args[0] for each in sums]
        indices = outer.restricted(owners, outer.letters).indices

        def product(bound: dict[str, int] | None) -> Expr:
            entry = self._merged(chosen, _Scope(indices, bound))
            return entry * self._merged(weights, _Scope(indices, bound, terms, owners))

        bound: dict[str, int] = {}
        product(bound)
        # If no leaf tells two terms apart, their position within their sum does.
        _Scope(indices, bound).bind(terms - (lengths.cumsum() - lengths)[owners], lengths.max())
        term = product(None)
        if not bound:  # Each sum has one such term.
            return term
        text = ",".join(self._limit(k, indices[k], n, owners, outer) for k, n in bound.items())
        return Summed(self._symbol(LIMITS, text if len(text) == 1 else f"{{{text}}}"), term)

    def _limit(self, letter: str, values: Array, size: int, owners: Array, outer: _Scope) -> str:
        """What stands under a Σ: j for a whole axis, j=1…5, or j∈J(i) if it differs by sum."""
        distinct = len(np.unique(values))
        pairs = _distinct(owners * (values.max() + 1) + values)
        if len(pairs) == distinct * len(np.unique(owners)):
            return letter if distinct == size else f"{letter}={self._runs(values)}"
        number = self._index_sets.setdefault(pairs.tobytes(), len(self._index_sets))
        return f"{letter}∈J{number + 1 if number else ''}({','.join(outer.letters)})"

    def _runs(self, indices: Array) -> str:
        """The values of an index, as in "0…4, 7, 8"."""
        values = np.unique(indices)
        texts = [
            f"{run[0]}…{run[-1]}" if len(run) > 2 else ", ".join(map(str, run))
            for run in np.split(values, np.flatnonzero(np.diff(values) > 1) + 1)
        ]
        if len(texts) > _MOST_RUNS:
            texts = [*texts[:_SHOWN_RUNS], "… " + self.words(f"({len(values):,} in all)")]
        return ", ".join(texts)

    # Leaves

    def _table(self, columns: Sequence[Slice], scope: _Scope) -> Expr:
        """Parameters that are looked up as a whole: rates, daily[:,i] or rates[2:9]."""
        layout, first = self.skeletons.equations.parameters, columns[0]
        name, starts = layout.index(np.array([each.first for each in columns]))
        _, ends = layout.index(np.array([each.places[-1] for each in columns]))
        sizes = layout.shapes[layout.owner(first.first)[0]]
        if sizes == (first.rows,):
            return self._symbol("p", name)

        def subscript(start: Array, end: Array, size: int) -> str:
            if (start == end).all():
                return self._subscript(start, scope)
            if size == first.rows:
                return ":"
            return f"{self._subscript(start, scope)}:{self._subscript(end + 1, scope)}"

        return self._symbol("p", f"{name}[{','.join(map(subscript, starts, ends, sizes))}]")

    def _variable(self, first: Expr, places: Array, scope: _Scope) -> Expr:
        """The states, parameters or increments at some places. `first` is the first's symbol."""
        prefix, _ = prefix_and_index(first)
        layout = self.skeletons.layouts[prefix]
        if prefix == INCREMENT:
            label = self._source_label([layout.labels[place] for place in places], scope)
            return self._symbol(NOISE + first.name, label)
        return self._symbol(first.name, self._label(layout, places, scope))

    def _source_label(self, labels: Sequence[str], scope: _Scope) -> str:
        """One label for some noise sources. Any number in them is an index: W1, W2 give W[i+1]."""
        if len(set(labels)) == 1:
            return labels[0]
        numbers = np.array([re.findall(r"\d+", label) for label in labels], dtype=int).T
        subscripts = iter([self._subscript(each, scope) for each in numbers])
        label = re.sub(r"\d+", lambda _: next(subscripts), labels[0])
        return re.sub(r"^W(?=[a-z])(.*)", r"W[\1]", label)

    def _label(self, layout: Layout, places: Array, scope: _Scope) -> str:
        """The name that holds some places, with a subscript for each of its axes."""
        name, coordinates = layout.index(places)
        pattern = layout.pattern(name)
        sizes = pattern.shape if pattern else layout.shapes[layout.owner(places[0])[0]]
        subscripts = [self._subscript(v, scope, n) for v, n in zip(coordinates, sizes, strict=True)]
        return f"{name}[{','.join(subscripts)}]" if subscripts else name

    def _subscript(self, values: Array, scope: _Scope, size: int = 0) -> str:
        """The simplest rule for positions on an axis: 3, i+1, a new j, (i-1)%6, or else c1[i]."""
        if not np.ptp(values):
            return str(values[0])
        for letter in scope.letters:
            shifts = values - scope.indices[letter]
            if not np.ptp(shifts):
                return f"{letter}{shifts[0]:+d}" if shifts[0] else letter
        if new := scope.bind(values, size):
            return new
        for letter in scope.letters if size else ():
            shifts = (values - scope.indices[letter] + size // 2) % size - size // 2
            if not np.ptp(shifts):
                return f"({letter}{shifts[0]:+d})%{size}"
        return self._constant_label(values, scope)

    def _constant(self, values: Array, scope: _Scope) -> Expr:
        return self._symbol("c", self._constant_label(values, scope))

    def _constant_label(self, values: Array, scope: _Scope) -> str:
        """Some numbers as an entry of `constants`, with the indices on which they depend: c1[i]."""
        if scope.is_first_pass:
            return ""
        letters, rows = scope.deciding(values)
        if not letters and values.ndim == 1:
            return f"{values[0]:.8g}"
        values = values[rows]
        shape = [len(np.unique(scope.indices[letter])) for letter in letters]
        if np.prod(shape) == len(rows):
            values = values.reshape(*shape, *values.shape[1:])
        equations = self.skeletons.equations
        taken = {*self.constants, *equations.parameters.names, *equations.states.names}
        known = (name for name, each in self.constants.items() if np.array_equal(each, values))
        unused = (f"c{k}" for k in itertools.count(1) if f"c{k}" not in taken)
        name = next(itertools.chain(known, unused))
        self.constants[name] = values
        return f"{name}[{','.join(letters)}]"

    def _symbol(self, sorted_as: str, text: str) -> Expr:
        """A symbol that is printed as some text.

        Its own name begins with `sorted_as`, so that the order of factors does not follow the
        user's names: constants come first, then parameters, then states.
        """
        for symbol, known in self.names.items():
            if known == text and symbol != TIME and symbol.name[0] == sorted_as[0]:
                return symbol
        symbol = sympy.Symbol(f"{sorted_as} {len(self.names)}", real=True)
        self.names[symbol] = text
        return symbol


def _distinct(values: Array) -> Array:
    """`np.unique`. Asked for counts it sorts, which for many distinct integers beats hashing."""
    return np.unique(values, return_counts=True)[0]
