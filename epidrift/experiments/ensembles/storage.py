"""Ensembles on disk. The NetCDF layout is described in docs/simulating.md."""

import dataclasses
import io
import json
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epidrift.errors import EpidriftError
from epidrift.experiments.result import ModelCard
from epidrift.experiments.settings import require_memory
from epidrift.files import PathLike, atomic
from epidrift.models.formulas.layout import Array

if TYPE_CHECKING:
    import xarray as xr

FORMAT = "epidrift ensemble"
FORMAT_VERSION = 1
_RECORDS = ("settings", "diagnostics", "model")


class Contents(NamedTuple):
    """All that a file holds. `values` is (paths, times, states), and `ode` is (times, states)."""

    t: Array
    states: Sequence[str]
    values: Array
    diagnostics: Mapping[str, Any]
    settings: Mapping[str, Any]
    ode: Array
    card: ModelCard


def labelled(t: Array, states: Sequence[str], values: Array) -> "xr.DataArray":
    import xarray as xr

    places = {"path": np.arange(len(values)), "t": t, "state": list(states)}
    return xr.DataArray(values, places, tuple(places), name="values")


def check_suffix(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".nc", ".csv"):
        raise EpidriftError(f"Cannot tell the format of {path}. End its name with .nc or .csv.")
    return suffix


def write(contents: Contents, path: PathLike) -> Path:
    import h5netcdf
    import xarray as xr

    if unstorable := [state for state in contents.states if "\0" in state]:
        raise EpidriftError(
            f"NetCDF cannot hold the null character in the state {unstorable[0]!r}. Rename it."
        )
    records = (contents.settings, contents.diagnostics, dataclasses.asdict(contents.card))
    paths = labelled(contents.t, contents.states, contents.values)
    dataset = xr.Dataset({"values": paths, "ode": (("t", "state"), contents.ode)})
    dataset.attrs = {"format": FORMAT, "format_version": FORMAT_VERSION}
    dataset.attrs |= dict(zip(_RECORDS, map(json.dumps, records), strict=True))
    dataset.attrs["checksum"] = _checksum(dataset)
    # HDF5 can crash when a write fails, so it writes through a file that Python has opened.
    with atomic(path) as draft, _GuardedFile(draft, "w+") as stream:
        # Given a stream, `to_netcdf` before xarray 2025.8 writes NetCDF3 whatever the engine.
        with h5netcdf.File(stream, "w") as file:
            dataset.dump_to_store(xr.backends.H5NetCDFStore(file))
        stream.raise_failure()
    return Path(path)


class _GuardedFile(io.FileIO):
    """A file that holds back a failure to write, such as a full disk, until it is asked."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = error
            return size or 0

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure


def read(path: PathLike) -> Contents:
    file = Path(path).expanduser()
    if not file.is_file():
        raise EpidriftError(f"Cannot read {path}: there is no such file. Check the path.")
    try:
        with _opened(file) as dataset:
            _check_header(dataset, path)
            return _contents(dataset.load())
    except EpidriftError:
        raise
    except Exception as error:  # HDF5 reports damage with errors of many kinds.
        raise EpidriftError(
            f"Cannot read {path}: it is damaged, or was not saved by epidrift as NetCDF ({error}). "
            "Use another copy, or run the simulation again."
        ) from error


def _opened(file: Path) -> "xr.Dataset":
    """NetCDF4, or the NetCDF3 that epidrift 0.1.0 wrote under an xarray before 2025.8."""
    import xarray as xr

    with file.open("rb") as stream:
        is_netcdf3 = stream.read(3) == b"CDF"
    if is_netcdf3:  # Its labels are arrays of bytes, which must be decoded.
        return xr.open_dataset(file, engine="scipy", mask_and_scale=False)
    return xr.open_dataset(file, engine="h5netcdf", decode_cf=False, phony_dims="sort")


def _check_header(dataset: "xr.Dataset", path: PathLike) -> None:
    if dataset.attrs.get("format") != FORMAT:
        raise ValueError("it has no epidrift header")
    if (version := int(dataset.attrs["format_version"])) > FORMAT_VERSION:
        raise EpidriftError(
            f"Cannot read {path}: it has format version {version}, and this epidrift reads up to "
            f"{FORMAT_VERSION}. Upgrade to a newer epidrift."
        )
    require_memory(dataset["values"].size, f"Loading {path}", "Open it lazily with xarray instead.")


def _contents(dataset: "xr.Dataset") -> Contents:
    if _checksum(dataset) != dataset.attrs["checksum"]:
        raise ValueError("its contents do not match their checksum")
    settings, diagnostics, card = (json.loads(dataset.attrs[name]) for name in _RECORDS)
    states = [str(label) for label in dataset["state"].values]
    t, values, ode = (dataset[name].values for name in ("t", "values", "ode"))
    return Contents(t, states, values, diagnostics, settings, ode, ModelCard(**card))


def _checksum(dataset: "xr.Dataset") -> str:
    text = [*(dataset.attrs[name] for name in _RECORDS), *map(str, dataset["state"].values)]
    crc = zlib.crc32("\n".join(text).encode())
    values: Array = dataset["values"].values
    blocks = np.array_split(values, min(len(values), values.size // 2**20 + 1))
    for array in (dataset["t"].values, dataset["ode"].values, *blocks):
        crc = zlib.crc32(np.ascontiguousarray(array, dtype="<f8").data, crc)
    return f"{crc:08x}"
