"""Ensembles on disk. The NetCDF layout is described in docs/simulating.md."""

import dataclasses
import functools
import io
import json
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from epidrift.errors import EpidriftError
from epidrift.experiments.ensembles.running.paths import Ending, Paths
from epidrift.experiments.ensembles.statistics.series import calendar_of
from epidrift.experiments.result import ModelCard
from epidrift.experiments.settings import require_memory
from epidrift.files import PathLike, atomic
from epidrift.models.expressions.layout import Array

if TYPE_CHECKING:
    import xarray as xr

FORMAT = "epidrift ensemble"
FORMAT_VERSION = 2
_RECORDS = ("settings", "diagnostics", "model", "ending")
_LABELS, _LATER_ARRAYS = ("state", "output", "draw"), ("outputs", "output_ode", "draws", "end")


def labelled(t: Array, states: Sequence[str], values: Array) -> "xr.DataArray":
    import xarray as xr

    places = {"path": np.arange(len(values)), "t": t, "state": list(states)}
    return xr.DataArray(values, places, tuple(places), name="values")


def check_suffix(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".nc", ".csv"):
        raise EpidriftError(f"Cannot tell the format of {path}. End its name with .nc or .csv.")
    return suffix


def write(paths: Paths, card: ModelCard, path: PathLike) -> Path:
    import h5netcdf
    import xarray as xr

    if unstorable := [
        name for name in (*paths.states, *paths.outputs, *paths.draws) if "\0" in name
    ]:
        raise EpidriftError(
            f"NetCDF cannot hold the null character in the state {unstorable[0]!r}. Rename it."
        )
    dataset = _dataset(paths, card)
    # HDF5 can crash when a write fails, so it writes through a file that Python has opened.
    with atomic(path) as draft, _GuardedFile(draft, "w+") as stream:
        # Given a stream, `to_netcdf` before xarray 2025.8 writes NetCDF3 whatever the engine.
        with h5netcdf.File(stream, "w") as file:
            dataset.dump_to_store(xr.backends.H5NetCDFStore(file))
        stream.raise_failure()
    return Path(path)


def _dataset(paths: Paths, card: ModelCard) -> "xr.Dataset":
    import xarray as xr

    quiet, size, ending = paths.quiet(), len(paths.states), paths.ending
    values = labelled(paths.t, paths.states, paths.values)
    dataset = xr.Dataset({"values": values, "ode": (("t", "state"), quiet[:, :size])})
    if paths.outputs:
        dataset["outputs"] = ("path", "t", "output"), np.stack(list(paths.outputs.values()), axis=2)
        dataset["output_ode"] = ("t", "output"), quiet[:, size:]
        dataset.coords["output"] = list(paths.outputs)
    if paths.draws:
        dataset["draws"] = ("path", "draw"), np.column_stack(list(paths.draws.values()))
        dataset.coords["draw"] = list(paths.draws)
    if (calendar := calendar_of(paths.settings)).origin:
        since = {"units": f"days since {calendar.text}", "calendar": "proleptic_gregorian"}
        dataset["date"] = "t", paths.t * calendar.days, since
    if ending:
        rows = np.vstack([ending.states, ending.lowest, *ending.clocks.values()])
        dataset["end"] = ("path", "slot"), rows.T
    place = ending and {"steps": ending.steps, "origin": ending.origin, "events": [*ending.clocks]}
    records = paths.settings, paths.diagnostics, dataclasses.asdict(card), place
    dataset.attrs = {"format": FORMAT, "format_version": FORMAT_VERSION}
    dataset.attrs |= dict(zip(_RECORDS, map(json.dumps, records), strict=True))
    dataset.attrs["checksum"] = _checksum(dataset)
    return dataset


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


def read(path: PathLike) -> tuple[Paths, ModelCard]:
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
    require_memory(
        sum(each.size for each in dataset.data_vars.values()),
        f"Loading {path}",
        "Open it lazily with xarray instead.",
    )


def _contents(dataset: "xr.Dataset") -> tuple[Paths, ModelCard]:
    """Version 1 is version 2 without outputs, draws, dates and the ending."""
    if _checksum(dataset) != dataset.attrs["checksum"]:
        raise ValueError("its contents do not match their checksum")
    settings, diagnostics, card, place = (
        json.loads(dataset.attrs.get(name, "null")) for name in _RECORDS
    )

    def by_label(name: str, axis: str) -> dict[str, Array]:
        rows = np.moveaxis(dataset[name].values, -1, 0) if name in dataset else []
        return dict(zip(_labels(dataset, axis), rows, strict=True))

    states, ending = _labels(dataset, "state"), None
    if place:
        last, lowest, rest = np.split(dataset["end"].values.T, [len(states), 2 * len(states)])
        clocks = dict(zip(place["events"], rest.reshape(-1, 2, last.shape[1]), strict=True))
        ending = Ending(last, lowest, clocks, place["steps"], place["origin"])
    quiet = [dataset[name].values for name in ("ode", "output_ode") if name in dataset]
    t, values = dataset["t"].values, dataset["values"].values
    named = by_label("outputs", "output"), by_label("draws", "draw")
    paths = Paths(
        t,
        states,
        values,
        diagnostics,
        settings,
        functools.partial(np.hstack, quiet),
        *named,
        ending,
    )
    return paths, ModelCard(**card)


def _labels(dataset: "xr.Dataset", axis: str) -> list[str]:
    return list(map(str, dataset[axis].values)) if axis in dataset.coords else []


def _checksum(dataset: "xr.Dataset") -> str:
    text = [dataset.attrs[name] for name in _RECORDS if name in dataset.attrs]
    text += [label for axis in _LABELS for label in _labels(dataset, axis)]
    crc = zlib.crc32("\n".join(text).encode())
    for name in ("t", "ode", "values", *(each for each in _LATER_ARRAYS if each in dataset)):
        array: Array = dataset[name].values
        for block in np.array_split(array, min(len(array), array.size // 2**20 + 1)):
            crc = zlib.crc32(np.ascontiguousarray(block, dtype="<f8").data, crc)
    return f"{crc:08x}"
