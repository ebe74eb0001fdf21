"""Formulas of one shape as a single formula with indices, such as S[i] Σ_j C[i,j] I[j]."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.formulas.functions import RealFunction
from epidrift.models.formulas.layout import Array, Layout
from epidrift.models.formulas.likeness import Likeness, position
from epidrift.models.formulas.sums import SHORTEST, Dot
from epidrift.models.formulas.symbols import TIME
from epidrift.models.formulas.tables import Column, Numbers

_LETTERS = "ijklmnqrsuvw"


class Summed(RealFunction):
    """(indices, term)."""

    text, latex = "Σ_{}({})", r"\sum_{{{}}}\left({}\right)"


@dataclass(frozen=True)
class _Scope:
    """The value of each index for each formula. Inside a sum, a new index joins those `bound`."""

    indices: dict[str, Array]
    bound: dict[str, tuple[Array, int]] | None = None

    def taken(self, rows: Any) -> "_Scope":
        return _Scope({letter: values[rows] for letter, values in self.indices.items()})


@dataclass
class Indexer:
    """It keeps the `names` of its symbols, and the `constants` that differ by index."""

    likeness: Likeness
    names: dict[Expr, str] = field(default_factory=lambda: {TIME: "t"})
    constants: dict[str, Array] = field(default_factory=dict)
    increments: set[Expr] = field(default_factory=set)
    ranges: set[Expr] = field(default_factory=set)
    _sums: dict[Hashable, Expr] = field(default_factory=dict)

    def families(
        self, layout: Layout, formulas: Mapping[int, Sequence[Expr]]
    ) -> list[tuple[str, list[Expr], str]]:
        """For the components whose formulas are alike: a label, those formulas, and their range."""
        groups = defaultdict(list)
        for place, own in formulas.items():
            owner = layout.owner(place)[0]
            long = np.prod(layout.shapes[owner]) >= SHORTEST
            groups[(owner, *map(self.likeness.shape, own)) if long else place].append(place)
        found = []
        for places in groups.values():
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
            key = (*parts, *((letter, own.tobytes()) for letter, own in scope.indices.items()))
            if key not in self._sums:
                own = (parts[:1], _Scope({})) if alike else (parts, scope)
                self._sums[key] = self._sum(*own, scope)
            return self._sums[key]
        columns = zip(*map(self.likeness.arguments, parts), strict=True)
        return first.func(*(self._joined(column, scope) for column in columns))

    def _sum(self, sums: Sequence[Dot], scope: _Scope, outer: _Scope) -> Expr:
        """One Σ for each shape among the entries."""
        entries = [entry for each in sums for entry in each.entries]
        lengths = np.array([len(each.entries) for each in sums])
        owners, kinds = np.arange(len(sums)).repeat(lengths), defaultdict(list)
        shapes = {entry: self.likeness.shape(entry) for entry in set(entries) - {S.Zero}}
        for place, entry in enumerate(entries):
            kinds[shapes.get(entry)].append(place)
        kinds.pop(None, None)
        terms = []
        for places in kinds.values():
            inner = replace(scope.taken(owners[places]), bound={})
            inner.indices.update(dict.fromkeys(outer.indices.keys() - scope.indices, np.empty(0)))
            term = self._joined([entries[place] for place in places], inner)
            chosen = _Chosen(inner.indices, inner.bound, lengths, np.array(places))
            term *= self._joined([each.args[0] for each in sums], chosen)
            self.ranges.add(indices := self._named("range", _limits(inner, owners[places])))
            terms.append(Summed(indices, term) if inner.bound else len(places) // len(sums) * term)
        return sympy.Add(*terms)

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
        if scope.bound is not None:
            letter = next(each for each in _LETTERS[1:] if each not in scope.indices)
            scope.indices[letter], scope.bound[letter] = values, (values, size)
            return letter
        for letter, own in scope.indices.items():
            if size and not np.ptp(gaps := (values - own + size // 2) % size - size // 2):
                return f"({letter}{gaps[0]:+d})%{size}"
        return self._listed(values, scope)

    def _constant(self, values: Array, scope: _Scope, like: Expr) -> Expr:
        if scope.bound == {}:
            self._spelt(np.arange(len(values)), 0, scope)
        sign = -1 if like.is_negative else 1
        return sign * self._named("c", self._listed(sign * values, scope))

    def _listed(self, values: Array, scope: _Scope) -> str:
        """The name of an array of numbers, with the indices on which they depend."""
        letters = [letter for letter, own in scope.indices.items() if own.size]
        for letter in letters if len(letters) > 1 else []:
            _, first, inverse = np.unique(scope.indices[letter], True, True)
            if np.array_equal(values[first][inverse], values):
                letters, values = [letter], values[first]
                break
        same = (k for k, known in self.constants.items() if np.array_equal(known, values))
        taken = [
            *self.constants,
            *self.likeness.equations.parameters.names,
            *self.likeness.equations.states.names,
        ]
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


def _limits(scope: _Scope, owners: Array) -> str:
    """The indices of a sum, with their values unless they take all that their axis has."""
    spelt = []
    for letter, (values, size) in (scope.bound or {}).items():
        distinct, sums = len(np.unique(values)), len(np.unique(owners))
        if len(np.unique(owners * (values.max() + 1) + values)) < distinct * sums:
            outer = [each for each in scope.indices if each not in (scope.bound or {})]
            spelt.append(f"{letter}∈{letter.upper()}({','.join(outer)})")
        else:
            spelt.append(letter if distinct == size else f"{letter}={_values(values)}")
    text = ",".join(spelt)
    return text if len(text) == 1 else f"{{{text}}}"
