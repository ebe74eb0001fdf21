"""Formulas of one shape as a single formula with indices, such as S[i] Σ_j C[i,j] I[j]."""

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.expressions.functions import RealFunction
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.expressions.sums import SHORTEST, Dot
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Column, Numbers
from epidrift.models.printing.likeness import Likeness, position

_LETTERS = "ijklmnqrsuvw"


class Summed(RealFunction):
    """(indices, term)."""

    text, latex = "Σ_{}({})", r"\sum_{{{}}}\left({}\right)"


@dataclass(frozen=True)
class _Scope:
    """The value of each index for each of some formulas. One that plays no part has no values.

    A sum first goes through its terms to find the indices that it has `bound`, with the size of
    their axes. Constants and inner sums are passed over meanwhile.
    """

    indices: dict[str, Array]
    bound: dict[str, int] | None = None

    def taken(self, rows: Any, letters: Collection[str] | None = None) -> "_Scope":
        kept = self.letters if letters is None else letters
        return _Scope({k: own[rows] if k in kept else own[:0] for k, own in self.indices.items()})

    @property
    def letters(self) -> list[str]:
        return [letter for letter, own in self.indices.items() if own.size]

    def labels(self, letters: Iterable[str], count: int) -> Array:
        """A number for each formula, which is the same where these indices are."""
        found = np.zeros(count, dtype=int)
        for own in (self.indices[letter] for letter in letters):
            found = found * (own.max() + 1) + own
        return found

    def deciding(self, values: Array) -> tuple[tuple[str, ...], Array]:
        """The fewest indices on which some values depend, and a row for each setting of them."""
        sizes = range(len(self.letters) + 1)
        for letters in (each for n in sizes for each in itertools.combinations(self.letters, n)):
            _, rows, inverse = np.unique(self.labels(letters, len(values)), True, True)
            if np.array_equal(values[rows][inverse], values):
                return letters, rows
        return tuple(self.letters), np.arange(len(values))

    def bind(self, values: Array, size: int) -> str | None:
        """A new index, unless those that there are tell the terms apart."""
        count = len(values)
        if self.bound is None or len(np.unique(self.labels(self.letters, count))) == count:
            return None
        letter = next(each for each in _LETTERS[1:] if each not in self.indices)
        self.indices[letter], self.bound[letter] = values, size
        return letter


@dataclass
class Indexer:
    """It keeps the `names` of its symbols, and the `constants` that differ by index."""

    likeness: Likeness
    names: dict[Expr, str] = field(default_factory=lambda: {TIME: "t"})
    constants: dict[str, Array] = field(default_factory=dict)
    increments: set[Expr] = field(default_factory=set)
    ranges: set[Expr] = field(default_factory=set)
    _sets: dict[bytes, int] = field(default_factory=dict)
    _sums: dict[Hashable, Expr] = field(default_factory=dict)

    def alike(self, layout: Layout, formulas: Mapping[int, Sequence[Expr]]) -> list[list[int]]:
        """The components in groups whose formulas differ only in an index."""
        groups = defaultdict(list)
        for place, own in formulas.items():
            owner = layout.owner(place)[0]
            long = np.prod(layout.shapes[owner]) >= SHORTEST
            groups[(owner, *map(self.likeness.shape, own)) if long else place].append(place)
        return list(groups.values())

    def families(
        self, layout: Layout, formulas: Mapping[int, Sequence[Expr]]
    ) -> list[tuple[str, list[Expr], str]]:
        """For each group that is `alike`: a label, its formulas, and their range."""
        found = []
        for places in self.alike(layout, formulas):
            name, coordinates = layout.index(np.array(places))
            free = (each for each in coordinates if np.ptp(each))
            scope = _Scope(dict(zip(_LETTERS, free, strict=False)))
            parts = zip(*(formulas[place] for place in places), strict=True)
            label = self._label(name, coordinates, (), scope)
            found.append((label, [self._joined(each, scope) for each in parts], _ranges(scope)))
        return found

    def single(self, formula: Expr) -> Expr:
        return self._joined([self.likeness.plain(formula)], _Scope({}))

    def _joined(self, parts: Sequence[Expr], scope: _Scope) -> Expr:
        first, alike = parts[0], all(part == parts[0] for part in parts)
        if alike and (first.is_number or first == TIME):
            return first
        if first.is_number:
            return self._constant(_spread(np.array(parts, dtype=float), scope), scope, first)
        if first.is_Symbol:
            return self._symbol(first, _spread([position(part)[1] for part in parts], scope), scope)
        if isinstance(first, Column):
            return self._column(parts, scope, alike)
        if isinstance(first, Dot):
            return self._sum(parts, scope) if scope.bound is None else first
        columns = zip(*map(self.likeness.arguments, parts), strict=True)
        arguments = [self._joined(column, scope) for column in columns]
        return first.func(*arguments) if scope.bound is None else first

    def _sum(self, sums: Sequence[Dot], scope: _Scope) -> Expr:
        """One Σ for each shape among the entries."""
        numbers = {each: k for k, each in enumerate(dict.fromkeys(sums))}
        letters, rows = scope.deciding(np.array([numbers[each] for each in sums]))
        sums, scope = [sums[row] for row in rows], scope.taken(rows, letters)
        key = (*sums, *((letter, own.tobytes()) for letter, own in scope.indices.items()))
        if key not in self._sums:
            entries, kinds = [entry for each in sums for entry in each.entries], defaultdict(list)
            shapes = {entry: self.likeness.shape(entry) for entry in set(entries) - {S.Zero}}
            for place, entry in enumerate(entries):
                kinds[shapes.get(entry)].append(place)
            own = (np.array(places) for shape, places in kinds.items() if shape is not None)
            self._sums[key] = sympy.Add(*(self._part(sums, entries, each, scope) for each in own))
        return self._sums[key]

    def _part(
        self, sums: Sequence[Dot], entries: Sequence[Expr], places: Array, outer: _Scope
    ) -> Expr:
        """Of the terms at some places, among those of all the sums laid end to end."""
        lengths, bound = np.array([len(each.entries) for each in sums]), dict[str, int]()
        owners = np.arange(len(sums)).repeat(lengths)[places]
        indices, chosen = outer.taken(owners).indices, [entries[place] for place in places]
        weights = [each.args[0] for each in sums]
        self._joined(chosen, finding := _Scope(indices, bound))
        self._joined(weights, _Chosen(indices, bound, lengths, places))
        finding.bind(places - (lengths.cumsum() - lengths)[owners], lengths.max())
        term = self._joined(chosen, _Scope(indices))
        term *= self._joined(weights, _Chosen(indices, None, lengths, places))
        if not bound:  # Each sum has one such term.
            return term
        limits = [self._limit(k, indices[k], size, owners, outer) for k, size in bound.items()]
        text = ",".join(limits)
        self.ranges.add(named := self._named("range", text if len(text) == 1 else f"{{{text}}}"))
        return Summed(named, term)

    def _limit(self, letter: str, values: Array, size: int, owners: Array, outer: _Scope) -> str:
        """An index of a sum, with its values unless it takes all that its axis has."""
        distinct, pairs = len(np.unique(values)), np.unique(owners * (values.max() + 1) + values)
        if len(pairs) == distinct * len(np.unique(owners)):
            return letter if distinct == size else f"{letter}={_values(values)}"
        number = self._sets.setdefault(pairs.tobytes(), len(self._sets))
        return f"{letter}∈J{number + 1 if number else ''}({','.join(outer.letters)})"

    def _column(self, columns: Sequence[Column], scope: _Scope, alike: bool) -> Expr:
        first = columns[0]
        if isinstance(scope, _Chosen):
            if isinstance(first, Numbers):
                values = np.concatenate([each.data for each in columns])[scope.places]
                return self._constant(values, scope, S.One)
            places = np.concatenate([each.positions for each in columns])[scope.places]
            return self._symbol(first.args[0], places, scope)
        if isinstance(first, Numbers):
            return (
                first
                if alike
                else self._constant(np.array([c.data for c in columns]), scope, S.One)
            )
        layout = self.likeness.equations.parameters
        name, starts = layout.index(np.array([each.first for each in columns]))
        ends = layout.index(np.array([each.places[-1] for each in columns]))[1]
        sizes = layout.shapes[layout.owner(first.first)[0]]
        if sizes == (first.rows,):
            return self._named("p", name)
        spelt = [
            self._spelt(start, 0, scope)
            if (start == end).all()
            else ":"
            if size == first.rows
            else f"{self._spelt(start, 0, scope)}:{self._spelt(end + 1, 0, scope)}"
            for start, end, size in zip(starts, ends, sizes, strict=False)
        ]
        return self._named("p", f"{name}[{','.join(spelt)}]")

    def _symbol(self, first: Expr, places: Array, scope: _Scope) -> Expr:
        kind = position(first)[0]
        layout = self.likeness.layout(kind)
        if kind != "W":
            name, coordinates = layout.index(places)
            pattern = layout.pattern(name)
            sizes = pattern.shape if pattern else layout.shapes[layout.owner(places[0])[0]]
            return self._named(first.name, self._label(name, coordinates, sizes, scope))
        labels = [layout.labels[place] for place in places]
        numbers = np.array([re.findall(r"\d+", label) for label in labels], dtype=int).T
        spelt = iter([self._spelt(each, 0, scope) for each in numbers])
        label = re.sub(r"\d+", lambda _: next(spelt), labels[0]) if np.ptp(places) else labels[0]
        label = re.sub(r"^W(?=[a-z])(.*)", r"W[\1]", label) if np.ptp(places) else label
        self.increments.add(named := self._named(f"z{first.name}", label))
        return named

    def _label(self, name: str, coordinates: Sequence[Array], sizes: Any, scope: _Scope) -> str:
        sizes = sizes or [0] * len(coordinates)
        spelt = [
            self._spelt(each, size, scope) for each, size in zip(coordinates, sizes, strict=True)
        ]
        return f"{name}[{','.join(spelt)}]" if spelt else name

    def _spelt(self, values: Array, size: int, scope: _Scope) -> str:
        """An index along an axis of some size."""
        if not np.ptp(values):
            return str(values[0])
        for letter, own in scope.indices.items():
            if own.size and not np.ptp(gaps := values - own):
                return f"{letter}{gaps[0]:+d}" if gaps[0] else letter
        if letter := scope.bind(values, size) or "":
            return letter
        for letter in scope.letters if size else ():
            if not np.ptp(gaps := (values - scope.indices[letter] + size // 2) % size - size // 2):
                return f"({letter}{gaps[0]:+d})%{size}"
        return self._listed(values, scope)

    def _constant(self, values: Array, scope: _Scope, like: Expr) -> Expr:
        sign = -1 if like.is_negative else 1
        return sign * self._named("c", self._listed(sign * values, scope))

    def _listed(self, values: Array, scope: _Scope) -> str:
        """The name of an array of numbers, with the indices on which they depend."""
        if scope.bound is not None:
            return ""
        letters, rows = scope.deciding(values)
        if not letters and values.ndim == 1:
            return f"{values[0]:.8g}"
        values, shape = values[rows], [len(np.unique(scope.indices[k])) for k in letters]
        values = (
            values.reshape(*shape, *values.shape[1:]) if np.prod(shape) == len(rows) else values
        )
        same = (k for k, known in self.constants.items() if np.array_equal(known, values))
        equations = self.likeness.equations
        taken = [*self.constants, *equations.parameters.names, *equations.states.names]
        fresh = (f"c{k}" for k in range(1, len(taken) + 2) if f"c{k}" not in taken)
        self.constants[name := next(same, "") or next(fresh)] = values
        return f"{name}[{','.join(letters)}]"

    def _named(self, sorted_as: str, name: str) -> Expr:
        """Users' names never become those of symbols."""
        known = (symbol for symbol, own in self.names.items() if own == name and symbol != TIME)
        fresh = sympy.Symbol(f"{sorted_as} {len(self.names)}", real=True)
        symbol = next((each for each in known if each.name[0] == sorted_as[0]), fresh)
        self.names[symbol] = name
        return symbol


@dataclass(frozen=True)
class _Chosen(_Scope):
    """In the weights of some sums, of whose terms, laid end to end, only some `places` count."""

    lengths: Any = None
    places: Any = None


def _spread(values: Iterable[Any], scope: _Scope) -> Array:
    array = np.array(values)
    return array.repeat(scope.lengths)[scope.places] if isinstance(scope, _Chosen) else array


def _ranges(scope: _Scope) -> str:
    return ", ".join(f"{letter} = {_values(own)}" for letter, own in scope.indices.items())


def _values(indices: Array) -> str:
    own = np.unique(indices)
    runs = np.split(own, np.flatnonzero(np.diff(own) > 1) + 1)
    spelt = [f"{run[0]}…{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    return ", ".join(spelt if len(spelt) <= 6 else [*spelt[:3], f"… ({len(own):,} in all)"])
