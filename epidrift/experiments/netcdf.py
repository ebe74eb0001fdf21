"""Writing and opening epidrift's NetCDF files, whose attributes name their format and version."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epidrift.errors import EpidriftError
from epidrift.experiments.settings import require_memory
from epidrift.files import PathLike, atomic

if TYPE_CHECKING:
    import xarray as xr


def write(dataset: "xr.Dataset", path: PathLike) -> Path:
    """Write the whole file or, if that fails, leave any earlier one as it was."""
    import h5netcdf
    import xarray as xr

    # HDF5 can crash when a write fails, so it writes through a file that Python has opened.
    with atomic(path) as draft, _GuardedFile(draft, "w+") as stream:
        # Given a stream, `to_netcdf` before xarray 2025.8 writes NetCDF3 whatever the engine.
        with h5netcdf.File(stream, "w") as file:
            dataset.dump_to_store(xr.backends.H5NetCDFStore(file))
        if stream.failure:
            raise stream.failure
    return Path(path)


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator["xr.Dataset"]:
    """The file, opened lazily. Any other error than ours, within the block, is put down to it."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise EpidriftError(f"Cannot read {path}: there is no such file. Check the path.")
    try:
        with _opened(file) as dataset:
            yield dataset
    except EpidriftError:
        raise
    except Exception as error:  # HDF5 reports damage with errors of many kinds.
        raise EpidriftError(
            f"Cannot read {path}: it is damaged, or was not saved by epidrift as NetCDF ({error}). "
            "Use another copy, or make it again."
        ) from error


def loaded(dataset: "xr.Dataset", path: PathLike, format: str, newest: int) -> "xr.Dataset":
    """The dataset in memory, unless it has another format, is too new or is too large."""
    if not (found := str(dataset.attrs.get("format"))).startswith("epidrift "):
        raise ValueError("it has no epidrift header")
    if found != format:
        raise EpidriftError(f"{path} holds an {found}, and not an {format}. Name another file.")
    if (version := int(dataset.attrs["format_version"])) > newest:
        raise EpidriftError(
            f"Cannot read {path}: it has format version {version}, and this epidrift reads up to "
            f"{newest}. Upgrade to a newer epidrift."
        )
    require_memory(
        sum(each.size for each in dataset.data_vars.values()),
        f"Loading {path}",
        "Open it lazily with xarray instead.",
    )
    return dataset.load()


def _opened(file: Path) -> "xr.Dataset":
    """NetCDF4, or the NetCDF3 that epidrift 0.1.0 wrote under an xarray before 2025.8."""
    import xarray as xr

    with file.open("rb") as stream:
        if stream.read(3) == b"CDF":  # Its labels are arrays of bytes, which must be decoded.
            return xr.open_dataset(file, engine="scipy", mask_and_scale=False)
    return xr.open_dataset(file, engine="h5netcdf", decode_cf=False, phony_dims="sort")


class _GuardedFile(io.FileIO):
    """A file that holds back a failure to write, such as a full disk, and keeps it as `failure`."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        """Write all that can be written, and claim to have written everything."""
        rest = everything = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(everything)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0
