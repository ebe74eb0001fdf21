"""Named scalars and arrays, laid end to end in one flat vector.

With S of shape (2,) and a scalar I, the vector is [S[0], S[1], I]. Each of the three is a
"component", with that "label", and its position in the vector is its "place".
"""

import bisect
import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epidrift.errors import EpidriftError, unknown

Array = NDArray[Any]
_LONGEST_LISTED = 4
"""The longest array that a message lists by its components."""
_MOST_SUGGESTED = 10_000
"""The most labels that are searched for the one nearest to a misspelt label."""


@dataclass(frozen=True)
class SparsityPattern:
    """The positions at which a sparse matrix stores entries, row after row."""

    shape: tuple[int, int]
    positions: bytes
    """The array `flat`, as bytes so that it can be hashed."""

    @classmethod
    def of(cls, matrix: Any) -> tuple["SparsityPattern", Array]:
        """The pattern of a SciPy matrix, and its stored entries in the same order."""
        entries = matrix.tocsr(copy=True)
        entries.sum_duplicates()
        entries = entries.tocoo()
        flat = entries.row.astype(np.int64) * entries.shape[1] + entries.col
        return cls(entries.shape, flat.tobytes()), entries.data

    @property
    def flat(self) -> Array:
        """The positions in the flattened matrix, which rise."""
        return np.frombuffer(self.positions, np.int64)

    @property
    def coordinates(self) -> tuple[Array, Array]:
        """The row and the column of each stored entry."""
        return np.divmod(self.flat, self.shape[1])

    def matrix(self, entries: Any) -> Any:
        """The sparse matrix that stores these entries."""
        if hasattr(entries, "as_sparse"):  # They are being traced.
            return entries.as_sparse(self)
        from scipy.sparse import csr_array

        return csr_array((entries, self.coordinates), self.shape)


@dataclass(frozen=True)
class Layout:
    """The places of each name in the vector.

    Attributes:
        kind: What the names are, for messages: "state", "parameter", "noise source" or "output".
        names, shapes: In the order of the vector. A sparse matrix has the shape (stored entries,).
        patterns: For each name that is a sparse matrix, where it has those entries.
    """

    kind: str
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    patterns: tuple[tuple[str, SparsityPattern], ...] = ()

    @classmethod
    def of(
        cls,
        kind: str,
        values: Mapping[str, Array],
        patterns: Mapping[str, SparsityPattern] | None = None,
    ) -> "Layout":
        """The layout of some arrays. No name may be a label of another's, as "S[0]" is of "S"."""
        shapes = tuple(value.shape for value in values.values())
        layout = cls(kind, tuple(values), shapes, tuple((patterns or {}).items()))
        for name in layout.names:
            places = layout._indexed(name)
            if places is not None and layout.label(places.min()) == name:
                raise EpidriftError(f"The {kind} {name!r} is declared twice. Rename one of them.")
        return layout

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(self.label, range(self.size)))

    def label(self, place: int) -> str:
        name, index = self.index(place)
        return f"{name}[{','.join(map(str, index))}]" if index else name

    def index(self, places: Any) -> tuple[str, tuple[Any, ...]]:
        """The name that holds a place or an array of them, and the index along each of its axes."""
        owner, _ = self.owner(int(np.min(places)))
        name, offsets = self.names[owner], places - self._starts[owner]
        if pattern := self.pattern(name):
            return name, np.unravel_index(pattern.flat[offsets], pattern.shape)
        return name, np.unravel_index(offsets, self.shapes[owner]) if self.shapes[owner] else ()

    def pattern(self, name: str) -> SparsityPattern | None:
        """The sparsity pattern of a name, if it is a sparse matrix."""
        return next((each for own, each in self.patterns if _normal(own) == _normal(name)), None)

    def owner(self, place: int) -> tuple[int, int]:
        """The number of the name that holds a place, and the offset of the place within it."""
        owner = bisect.bisect_right(self._starts, place) - 1
        return owner, place - self._starts[owner]

    @property
    def size(self) -> int:
        return self._starts[-1]

    @cached_property
    def _starts(self) -> list[int]:
        return list(itertools.accumulate(map(math.prod, self.shapes), initial=0))

    @cached_property
    def _places(self) -> dict[str, Array]:
        spans = zip(self.names, self.shapes, itertools.pairwise(self._starts), strict=True)
        places = {name: np.arange(*span).reshape(shape) for name, shape, span in spans}
        return {_normal(name): at for name, at in places.items()} | places

    def _indexed(self, name: str) -> Array | None:
        """The places that a name with a subscript covers, or None if it covers none."""
        places = self._sliced(name)
        return places if places is not None and places.size else None

    def is_empty_slice(self, name: object) -> bool:
        """Whether it is a valid slice that covers nothing, as "E[1:]" in a chain of one stage."""
        return isinstance(name, str) and getattr(self._sliced(name), "size", 1) == 0

    def _sliced(self, name: str) -> Array | None:
        """The places of "E[0]", "E[-1]" or "C[1:, 2]". It is None if NumPy would refuse that."""
        match = re.fullmatch(r"(.+)\[([-\d:, ]+)\]", name, re.DOTALL)
        if not match or match[1] not in self._places:
            return None
        try:
            key: Any = tuple(map(_subscript, match[2].split(",")))
            if pattern := self.pattern(match[1]):
                (key,) = np.flatnonzero(pattern.flat == np.ravel_multi_index(key, pattern.shape))
            return np.asarray(self._places[match[1]][key])
        except (IndexError, TypeError, ValueError):
            return None

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and (name in self._places or self._indexed(name) is not None)

    def locate(self, name: str) -> Array:
        """The places of a name, of one component or of a slice, as an array of its shape."""
        if name not in self:
            labelled = isinstance(name, str) and "[" in name and self.size <= _MOST_SUGGESTED
            raise unknown(self.kind, name, self.labels if labelled else self.names)
        return np.asarray(self._places[name] if name in self._places else self._indexed(name))

    def flatten(self, arrays: Mapping[str, Any], concatenate: Callable[..., Any]) -> "Components":
        """The vector of one array for each name, in the library that `concatenate` belongs to.

        A scalar stands for all components of its name. The arrays are joined only if that is
        needed, so that automatic differentiation need not pass through one long vector.
        """
        if strangers := [name for name in arrays if name not in self.names]:
            raise unknown(self.kind, strangers[0], self.names)
        for name, shape in zip(self.names, self.shapes, strict=True):
            if (given := tuple(arrays[name].shape)) not in (shape, ()):
                raise EpidriftError(f"The {self.kind} {name!r} has shape {given}. Give {shape}.")

        def flat(owner: int) -> Any:
            array, size = arrays[self.names[owner]], math.prod(self.shapes[owner])
            return array.reshape(-1) if array.shape else array.reshape(-1)[np.zeros(size, int)]

        def entry(place: int) -> Any:
            owner, offset = self.owner(place)
            return flat(owner)[offset] if self.shapes[owner] else arrays[self.names[owner]]

        def column(first: int, stride: int, rows: int) -> Any:
            owner, offset = self.owner(first)
            if self.owner(first + stride * (rows - 1))[0] == owner:
                return flat(owner)[offset::stride][:rows]
            return joined()[first::stride][:rows]

        joined = functools.cache(lambda: concatenate([flat(k) for k in range(len(self.names))]))
        return Components(entry, column, joined)

    def unpack(self, vector: Array, stored: bool = False) -> dict[str, Any]:
        """The value of each name. With `stored`, a sparse matrix is given as its stored entries."""
        found = {
            name: vector[self.locate(name)] if shape else float(vector[self.locate(name)])
            for name, shape in zip(self.names, self.shapes, strict=True)
        }
        return found | {name: at.matrix(found[name]) for name, at in self.patterns if not stored}

    def names_of(self, places: Iterable[int]) -> list[str]:
        """The labels of some places, with the name alone for a long array that is all there."""
        names: list[str] = []
        for owner, group in itertools.groupby(sorted(places), lambda at: self.owner(at)[0]):
            own, size = list(group), math.prod(self.shapes[owner])
            is_abridged = len(own) == size and size > _LONGEST_LISTED
            names += [self.names[owner]] if is_abridged else map(self.label, own)
        return names


def _normal(name: str) -> str:
    """A name as Python reads it in an attribute. In `p.µ` the micro sign becomes a Greek mu."""
    return unicodedata.normalize("NFKC", name)


def _subscript(text: str) -> slice | int:
    """The subscript along one axis: "1:" gives slice(1, None), and "-1" gives -1."""
    if ":" in text:
        return slice(*(int(bound) if bound.strip() else None for bound in text.split(":")))
    return int(text)


class Components(dict[int, Any]):
    """A lazy vector for generated code, which makes an entry when it is first read.

    Args:
        entry: Gives the entry at a place.
        column: Gives the rows of a table, from (first place, stride, number of rows).
        as_array: Gives the whole vector as one array.
        per_path: By place, arrays of shape (paths,) that are read instead of those entries.
    """

    def __init__(
        self,
        entry: Callable[[int], Any],
        column: Callable[[int, int, int], Any],
        as_array: Callable[[], Any],
        per_path: Mapping[int, Any] | None = None,
    ) -> None:
        self._entry, self.column, self.as_array = entry, column, as_array
        self.per_path = per_path or {}
        super().__init__(self.per_path)

    @classmethod
    def of(
        cls,
        vector: Any,
        per_path: Mapping[int, Any] | None = None,
        kind: Callable[..., Any] | None = None,
    ) -> "Components":
        """The components of a flat array. `kind`, such as `float`, converts each that is read."""
        return cls(
            (lambda place: kind(vector[place])) if kind else vector.__getitem__,
            lambda first, stride, rows: vector[first::stride][:rows],
            lambda: vector,
            per_path,
        )

    def __missing__(self, place: int) -> Any:
        return self.setdefault(place, self._entry(place))
