"""Named scalars and arrays, laid end to end in one flat vector."""

import bisect
import functools
import itertools
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from epidrift.errors import EpidriftError, unknown

Array = NDArray[Any]
_ARITHMETIC = (np.add, np.subtract, np.maximum)
_LONGEST_LISTED = 4
_INDEXED = re.compile(r"(.+)\[([-\d:, ]+)\]", re.DOTALL)


@dataclass(frozen=True)
class Pattern:
    """Where a sparse matrix has entries. They are stored row after row."""

    shape: tuple[int, int]
    positions: bytes

    @classmethod
    def of(cls, matrix: Any) -> tuple["Pattern", Array]:
        """With the entries."""
        entries = matrix.tocsr(copy=True)
        entries.sum_duplicates()
        entries = entries.tocoo()
        flat = entries.row.astype(np.int64) * entries.shape[1] + entries.col
        return cls(entries.shape, flat.tobytes()), entries.data

    @property
    def flat(self) -> Array:
        """The positions in the flattened matrix, which rise."""
        return np.frombuffer(self.positions, np.int64)

    def matrix(self, entries: Any) -> Any:
        if hasattr(entries, "as_sparse"):  # They are being traced.
            return entries.as_sparse(self)
        from scipy.sparse import csr_array

        return csr_array((entries, np.divmod(self.flat, self.shape[1])), self.shape)


@dataclass(frozen=True)
class Layout:
    """Where each name lies in the vector. A component of an array is labelled `S[0]`.

    A sparse matrix has one of the `patterns`, and the shape of its stored entries.
    """

    kind: str
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    patterns: tuple[tuple[str, Pattern], ...] = ()

    @classmethod
    def of(
        cls, kind: str, values: Mapping[str, Array], patterns: Mapping[str, Pattern] | None = None
    ) -> "Layout":
        shapes = tuple(value.shape for value in values.values())
        layout = cls(kind, tuple(values), shapes, tuple((patterns or {}).items()))
        for name in layout.names:
            if (places := layout._indexed(name)) is not None and layout.label(places.min()) == name:
                raise EpidriftError(f"The {kind} {name!r} is declared twice. Rename one of them.")
        return layout

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(self.label, range(self.size)))

    def label(self, place: int) -> str:
        return _label(*self.index(place))

    def index(self, places: Any) -> tuple[str, tuple[Any, ...]]:
        """The name that holds a position or an array of them, and the index along each axis."""
        owner, _ = self.owner(int(np.min(places)))
        name, offsets = self.names[owner], places - self._starts[owner]
        if pattern := self.pattern(name):
            return name, np.unravel_index(pattern.flat[offsets], pattern.shape)
        return name, np.unravel_index(offsets, self.shapes[owner]) if self.shapes[owner] else ()

    def pattern(self, name: str) -> Pattern | None:
        if not self.patterns:
            return None
        normal = functools.partial(unicodedata.normalize, "NFKC")
        return next((each for own, each in self.patterns if normal(own) == normal(name)), None)

    def owner(self, place: int) -> tuple[int, int]:
        """The number of the name that holds a position, and the position within it."""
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
        # Python reads the attribute in `p.µ` in normal form, which is another character.
        return {unicodedata.normalize("NFKC", name): at for name, at in places.items()} | places

    def _indexed(self, name: str) -> Array | None:
        """What `E[0]`, `E[-1]` or `E[1:]` covers, if anything."""
        return places if (places := self._sliced(name)) is not None and places.size else None

    def is_empty_slice(self, name: object) -> bool:
        """As `E[1:]` is, in a chain of one stage."""
        return isinstance(name, str) and getattr(self._sliced(name), "size", 1) == 0

    def _sliced(self, name: str) -> Array | None:
        if not (match := _INDEXED.fullmatch(name)) or match[1] not in self._places:
            return None
        try:
            parts: list[Any] = [
                [int(n) if n.strip() else None for n in part.split(":")]
                for part in match[2].split(",")
            ]
            key: Any = tuple(
                slice(*part) if len(part) > 1 else operator.index(part[0]) for part in parts
            )
            if pattern := self.pattern(match[1]):
                (stored,) = np.flatnonzero(pattern.flat == np.ravel_multi_index(key, pattern.shape))
                key = (int(stored),)
            return np.asarray(self._places[match[1]][key])
        except (IndexError, TypeError, ValueError):
            return None

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and (name in self._places or self._indexed(name) is not None)

    def locate(self, name: str) -> Array:
        """The positions of a name, of one component or of a slice, in its shape."""
        if name not in self:
            labelled = isinstance(name, str) and "[" in name and self.size <= 10_000
            raise unknown(self.kind, name, self.labels if labelled else self.names)
        return np.asarray(self._places[name] if name in self._places else self._indexed(name))

    def flatten(self, arrays: Mapping[str, Any], concatenate: Callable[..., Any]) -> "Components":
        """Every component, from an array of any library for each name."""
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
            return whole()[first::stride][:rows]

        whole = functools.cache(lambda: concatenate([flat(k) for k in range(len(self.names))]))
        return Components(entry, column, whole)

    def unpack(self, vector: Array, stored: bool = False) -> dict[str, Any]:
        """With `stored`, a sparse matrix is given as the entries that it stores."""
        found = {
            name: vector[self.locate(name)] if shape else float(vector[self.locate(name)])
            for name, shape in zip(self.names, self.shapes, strict=True)
        }
        sparse = {} if stored else dict(self.patterns)
        return found | {name: pattern.matrix(found[name]) for name, pattern in sparse.items()}

    def names_of(self, places: Iterable[int]) -> list[str]:
        """Their labels, but the name alone for a long array that is there whole."""
        names: list[str] = []
        for owner, group in itertools.groupby(sorted(places), lambda at: self.owner(at)[0]):
            whole = len(own := list(group)) == math.prod(self.shapes[owner]) > _LONGEST_LISTED
            names += [self.names[owner]] if whole else map(self.label, own)
        return names


def _label(name: str, index: Sequence[Any]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


class Components(dict[int, Any]):
    """A vector for generated code, whose entries are made when they are first read.

    `column` gives the rows of a table, from its first position, its stride and their number.
    `whole` gives all as one array. Those in `own` differ by path, and take the place of its.
    """

    def __init__(
        self,
        entry: Callable[[int], Any],
        column: Callable[[int, int, int], Any],
        whole: Callable[[], Any],
        own: Mapping[int, Any] | None = None,
    ) -> None:
        super().__init__(own or {})
        self._entry, self.column, self.whole, self.own = entry, column, whole, own or {}

    @classmethod
    def of(
        cls,
        vector: Any,
        own: Mapping[int, Any] | None = None,
        kind: Callable[..., Any] | None = None,
    ) -> "Components":
        """`kind` may convert the entries."""
        return cls(
            (lambda place: kind(vector[place])) if kind else vector.__getitem__,
            lambda first, stride, rows: vector[first::stride][:rows],
            lambda: vector,
            own,
        )

    def __missing__(self, place: int) -> Any:
        return self.setdefault(place, self._entry(place))


class Named(NDArrayOperatorsMixin):
    """What a callable gets as `x`, `p` or `dW`: read by name, by position or as one array.

    Arithmetic on the state keeps the names, so that `drift(t, x + dt * k, p)` works.
    """

    _layout: Layout
    _vector: Any

    def __init__(self, layout: Layout, vector: Any) -> None:
        vars(self).update(_layout=layout, _vector=vector)

    @property
    def _whole(self) -> Any:
        """The names stacked if they have one shape, or else the flat vector."""
        shapes = self._layout.shapes
        if len(set(shapes)) != 1:
            return self._vector
        return self._vector.reshape(shapes[0] if self._is_one_array else (len(shapes), *shapes[0]))

    @property
    def _is_one_array(self) -> bool:
        return len(self._layout.shapes) == 1 and self._layout.shapes[0] != ()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("_layout", "_vector"):
            raise AttributeError(name)
        if name not in self._layout and name in ("keys", "values", "items"):
            return getattr({key: self[key] for key in self._layout.names}, name)
        if name not in self._layout and hasattr(np.ndarray, name):
            return (
                (lambda: Named(self._layout, self._vector.copy()))
                if name == "copy"
                else getattr(self._whole, name)
            )
        return self[name]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, int | np.integer) and not self._is_one_array:
            key = self._layout.names[key]
        if not isinstance(key, str):
            return self._whole[_as_arrays(key)]
        places = self._layout.locate(key)
        if key.endswith("]"):
            return self._vector[places][()]
        if not places.ndim and isinstance(self._vector, np.ndarray):
            return self._vector[int(places)]
        first = int(places.flat[0])
        value = self._vector[first : first + places.size].reshape(places.shape)[()]
        return pattern.matrix(value) if (pattern := self._layout.pattern(key)) else value

    def __setitem__(self, key: Any, value: Any) -> None:
        # What was read before keeps its value, as after `S = x.S; x.S = 0`.
        vars(self)["_vector"] = self._vector.copy()
        if isinstance(key, int | np.integer) and not self._is_one_array:
            key = self._layout.names[key]
        if isinstance(key, str):
            self._vector[self._layout.locate(key)] = _as_arrays(value)
        else:
            self._whole[_as_arrays(key)] = _as_arrays(value)

    __setattr__ = __setitem__

    def __contains__(self, name: object) -> bool:
        return name in self._layout

    def __len__(self) -> int:
        return len(self._whole if self._is_one_array else self._layout.names)

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self._vector)

    def __float__(self) -> float:
        return float(self._vector.reshape(()))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._whole, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if isinstance(options.get("out", (None,))[0], Named):
            del options["out"]
        result = getattr(ufunc, method)(*_as_arrays(inputs), **_as_arrays(options))
        for each in inputs if ufunc in _ARITHMETIC else ():
            is_state = isinstance(each, Named) and each._layout.kind == "state"
            if is_state and np.shape(result) == each._whole.shape:
                return Named(each._layout, result.reshape(-1))
        return result

    def __array_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any, options: Any
    ) -> Any:
        return function(*_as_arrays(arguments), **_as_arrays(options))


def _as_arrays(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_as_arrays(each) for each in value)
    if isinstance(value, dict):
        return {key: _as_arrays(each) for key, each in value.items()}
    return value._whole if isinstance(value, Named) else value
