"""Named scalars and arrays, laid end to end in one flat vector."""

import math
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from epidrift.errors import EpidriftError, unknown

Array = NDArray[Any]


@dataclass(frozen=True)
class Layout:
    """Where each name lies in the vector. A component of an array is labelled `S[0]`."""

    kind: str
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, kind: str, values: Mapping[str, Array]) -> "Layout":
        layout = cls(kind, tuple(values), tuple(value.shape for value in values.values()))
        if len(set(layout.labels)) < layout.size:
            twice = next(label for label in layout.labels if layout.labels.count(label) > 1)
            raise EpidriftError(f"The {kind} {twice!r} is declared twice. Rename one of them.")
        return layout

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(
            f"{name}[{','.join(map(str, index))}]" if index else name
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        )

    @property
    def size(self) -> int:
        return len(self.labels)

    @cached_property
    def _places(self) -> dict[str, Array]:
        places = {label: np.array(place) for place, label in enumerate(self.labels)}
        start = 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            places[name] = start + np.arange(math.prod(shape)).reshape(shape)
            start += math.prod(shape)
        # Python reads the attribute in `p.µ` in normal form, which is another character.
        return {unicodedata.normalize("NFKC", name): at for name, at in places.items()} | places

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._places

    def locate(self, name: str) -> Array:
        """The positions of a name or of one component, in its shape."""
        if name not in self:
            labelled = isinstance(name, str) and "[" in name
            raise unknown(self.kind, name, self.labels if labelled else self.names)
        return np.asarray(self._places[name])

    def unpack(self, vector: Array) -> dict[str, Any]:
        return {
            name: vector[self.locate(name)] if shape else float(vector[self.locate(name)])
            for name, shape in zip(self.names, self.shapes, strict=True)
        }


class Named(NDArrayOperatorsMixin):
    """What a callable gets as `x`, `p` or `dW`: read by name, by position or as one array."""

    def __init__(self, layout: Layout, vector: Any) -> None:
        self._layout = layout
        self._vector = vector

    @property
    def _whole(self) -> Any:
        shapes = self._layout.shapes
        if len(set(shapes)) == 1:
            return self._vector.copy().reshape(len(shapes), *shapes[0])
        return self._vector.copy()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("_layout", "_vector"):
            raise AttributeError(name)
        if name not in self._layout and name != "T" and hasattr(np.ndarray, name):
            return getattr(self._whole, name)
        return self[name]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, int | np.integer):
            key = self._layout.names[key]
        return self._vector[self._layout.locate(key)] if isinstance(key, str) else self._whole[key]

    def __len__(self) -> int:
        return len(self._layout.names)

    def __iter__(self) -> Iterator[Any]:
        return (self[name] for name in self._layout.names)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._whole, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if isinstance(options.get("out", (None,))[0], Named):
            del options["out"]
        return getattr(ufunc, method)(*_as_arrays(inputs), **options)

    def __array_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any, options: Any
    ) -> Any:
        return function(*_as_arrays(arguments), **{k: _as_arrays(v) for k, v in options.items()})


def _as_arrays(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_as_arrays(each) for each in value)
    return value._whole if isinstance(value, Named) else value
