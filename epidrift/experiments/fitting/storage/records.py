"""Nested tables, arrays and plain values as one NetCDF file, which holds no code.

Each array and each column of numbers is a variable, named by its way down from the top, as in
`table.estimate`. The attribute `contents` is JSON for all the rest. There anything but a number, a
text or a list is an object with one key, which names its kind: `{"array": "table.estimate"}`.
"""

import dataclasses
import datetime
import json
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from epidrift.errors import EpidriftError
from epidrift.experiments import netcdf
from epidrift.files import PathLike
from epidrift.models.expressions.layout import Array

Record = TypeVar("Record", bound=type)
_RECORDS: dict[str, Any] = {}
_LONGEST_INLINE = 16  # A variable costs a kilobyte, so a smaller array of no table stays in JSON.


def storable(record: Record) -> Record:
    """Let a file hold a dataclass or a named tuple. Its name and fields join the format."""
    _RECORDS[record.__name__] = record
    return record


def write(contents: Any, path: PathLike, format: str, version: int) -> Path:
    import xarray as xr

    arrays: dict[str, Array] = {}
    text = json.dumps(_encoded(contents, "", arrays))
    variables = {
        name: ([f"axis{k}_{size}" for k, size in enumerate(array.shape)], array)
        for name, array in arrays.items()
    }
    header = {"format": format, "format_version": version, "checksum": _checksum(text, arrays)}
    return netcdf.write(xr.Dataset(variables, attrs=header | {"contents": text}), path)


def read(path: PathLike, format: str, newest: int) -> Any:
    with netcdf.reading(path) as file:
        dataset = netcdf.loaded(file, path, format, newest)
        text = dataset.attrs["contents"]
        arrays = {str(name): variable.values for name, variable in dataset.data_vars.items()}
        if _checksum(text, arrays) != dataset.attrs["checksum"]:
            raise ValueError("its contents do not match their checksum")
        return json.loads(text, object_hook=lambda entry: _decoded(*entry.popitem(), arrays))


def _encoded(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    """A value in the types of JSON. Its large arrays go into `arrays`, under names from `name`."""

    def entries(parts: Any) -> list[Any]:
        return [
            [_encoded(key, name, arrays), _encoded(part, f"{name}.{key}", arrays)]
            for key, part in parts
        ]

    def column(key: Any, values: Any) -> Any:
        if values.dtype.kind in "fiub":
            return _variable(values.to_numpy(), f"{name}.{key}", arrays)
        return _encoded(list(values), name, arrays)

    match value:
        case np.generic():
            return _encoded(value.item(), name, arrays)
        case None | bool() | int() | float() | str():
            return value
        case datetime.datetime():
            return {"date": value.isoformat()}
        case np.ndarray() if value.size > _LONGEST_INLINE:
            return _variable(value, name, arrays)
        case np.ndarray():
            return {"numbers": [value.ravel().tolist(), value.shape, value.dtype.name]}
        case pd.DataFrame():
            levels = map(value.index.get_level_values, range(value.index.nlevels))
            parts = [*((level.name, level) for level in levels), *value.items()]
            columns = [[_encoded(key, name, arrays), column(key, part)] for key, part in parts]
            return {"table": [value.index.nlevels, columns]}
        case Mapping():
            return {"mapping": entries(value.items())}
        case _ if type(value) in _RECORDS.values():
            keys = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
            return {type(value).__name__: entries((key, getattr(value, key)) for key in keys)}
        case list() | tuple():
            items = [_encoded(part, f"{name}.{k}", arrays) for k, part in enumerate(value)]
            return items if isinstance(value, list) else {"tuple": items}
    raise EpidriftError(f"A file cannot hold {value!r}. Use texts or numbers as names and labels.")


def _variable(array: Array, name: str, arrays: dict[str, Array]) -> Any:
    name = re.sub(r"[^A-Za-z0-9_.]", "_", name).lstrip("._")[:200]
    name += f".{len(arrays)}" if name in arrays else ""
    arrays[name] = array.astype(float)
    return {"array": [name, array.dtype.name]}


def _decoded(kind: str, body: Any, arrays: Mapping[str, Array]) -> Any:
    """The value of one object of the JSON, whose parts are decoded already."""
    match kind:
        case "date":
            return pd.Timestamp(body)
        case "array":
            return arrays[body[0]].astype(body[1])
        case "numbers":
            return np.array(body[0], body[2]).reshape(body[1])
        case "table":
            levels, (names, parts) = body[0], zip(*body[1], strict=True)
            index = pd.MultiIndex.from_arrays(parts[:levels], names=names[:levels])
            index = index if levels > 1 else index.get_level_values(0)
            table = pd.DataFrame(dict(enumerate(parts[levels:])), index)
            return table.set_axis(pd.Index(names[levels:], tupleize_cols=False), axis=1)
        case "mapping":
            return dict(body)
        case "tuple":
            return tuple(body)
    return _RECORDS[kind](**dict(body))


def _checksum(text: str, arrays: Mapping[str, Array]) -> str:
    """CRC-32 of the JSON, and then of the arrays by name, as little-endian doubles."""
    crc = zlib.crc32(text.encode())
    for name in sorted(arrays):
        crc = zlib.crc32(arrays[name].astype("<f8").tobytes(), crc)
    return f"{crc:08x}"
