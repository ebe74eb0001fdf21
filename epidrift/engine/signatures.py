"""The types of compiled code, written as ordinary annotations.

`jit.compile_function` reads a function's Numba signature from its annotations, which may be:

- `int`, `float`, `bool`, or a NumPy scalar type or dtype;
- `Annotated[Array, element, dimensions]`, a C-contiguous array, such as `Floats2D`;
- `Annotated[Any, element]`, a scalar whose exact type matters only to Numba;
- a `NamedTuple` of these, which keeps arguments together;
- a `Record`, which compiled code can change in place.
"""

import typing
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Self

import numpy as np

from epidrift.models.expressions.layout import Array

Floats1D = Annotated[Array, float, 1]
Floats2D = Annotated[Array, float, 2]
Floats3D = Annotated[Array, float, 3]
Ints1D = Annotated[Array, int, 1]
Ints2D = Annotated[Array, int, 2]
Seeds = Annotated[Array, np.uint64, 1]
Flags1D = Annotated[Array, bool, 1]
# Numba tests a signed index for being negative, which can keep a loop from being vectorised.
Unsigned1D = Annotated[Array, np.uint32, 1]
Unsigned2D = Annotated[Array, np.uint32, 2]


class Record:
    """A C struct, declared by its annotations and held in a NumPy structured array.

    One record has its fields as attributes, `box.width`. In Python, a whole array of them is
    indexed by a field's name, `boxes["width"]`.
    """

    dtype: ClassVar[np.dtype[Any]]

    def __init_subclass__(cls) -> None:
        fields = [each for each in typing.get_type_hints(cls).items() if each[0] != "dtype"]
        cls.dtype = np.dtype((np.record, np.dtype(fields, align=True)))

    @classmethod
    def array(cls, *shape: int, **fields: Any) -> Array:
        """An array of records, in which the fields that are not given are zero."""
        records = np.zeros(shape, cls.dtype)
        for name, values in fields.items():
            records[name] = values
        return records

    @classmethod
    def blank(cls) -> Self:
        """One record, with every field zero."""
        return cls.array(1)[0]


def signature_of(function: Callable[..., Any]) -> Any:
    """The Numba signature that a function's annotations declare."""
    annotations = typing.get_type_hints(function, include_extras=True)
    *arguments, result = map(_numba_type, annotations.values())
    return result(*arguments)


def _numba_type(annotation: Any) -> Any:
    """The Numba type for one annotation."""
    import numba

    if annotation is type(None):
        return numba.void
    if typing.get_origin(annotation) is Annotated:
        element, dimensions = _numba_type(annotation.__metadata__[0]), annotation.__metadata__[1:]
        return numba.types.Array(element, *dimensions, "C") if dimensions else element
    if hasattr(annotation, "_fields"):
        fields = typing.get_type_hints(annotation, include_extras=True).values()
        return numba.types.BaseTuple.from_types(list(map(_numba_type, fields)), annotation)
    return numba.from_dtype(np.dtype(annotation))  # NumPy reads a `Record`'s own `dtype`.
