"""Ensembles on disk, as NetCDF. The layout is described in docs/simulating.md.

Arrays are variables, and all else is JSON in attributes. An earlier release must be able to read a
file of the same `FORMAT_VERSION`, so an entry may be added only where its reader ignores it.
"""

import dataclasses
import functools
import json
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from epidrift.errors import EpidriftError
from epidrift.experiments import netcdf
from epidrift.experiments.diagnostics import (
    Diagnostics,
    crossed_zero,
    kind_name,
    overflowed,
    stored_note,
)
from epidrift.experiments.ensembles.following.clocks import CLOCK_ROWS
from epidrift.experiments.ensembles.run_settings import calendar_of
from epidrift.experiments.ensembles.running.paths import Ending, Paths, events_fired
from epidrift.experiments.ensembles.running.review import jumps_blocked
from epidrift.experiments.result import ModelCard
from epidrift.experiments.settings import steps_cut
from epidrift.files import PathLike
from epidrift.models.expressions.layout import Array
from epidrift.notes import Kind
from epidrift.spelling import spelled_by

if TYPE_CHECKING:
    import xarray as xr

FORMAT = "epidrift ensemble"
FORMAT_VERSION = 2
# What the checksum covers, in its order. A file need not have them all.
_JSON_ATTRIBUTES = ("settings", "diagnostics", "model", "ending")
_LABELLED_AXES = ("state", "output", "draw")
_ARRAYS = ("t", "ode", "values", "outputs", "output_ode", "draws", "end")
_CHECKSUM_FLOATS = 2**20  # at a time, since an array may have to be copied into order


def labelled(t: Array, states: Sequence[str], values: Array) -> "xr.DataArray":
    """(paths, times, states) with its coordinates."""
    import xarray as xr

    coordinates = {"path": np.arange(len(values)), "t": t, "state": list(states)}
    return xr.DataArray(values, coordinates, tuple(coordinates), name="values")


def check_suffix(path: PathLike) -> str:
    """The suffix of a path that an ensemble can be saved to."""
    if (suffix := Path(path).suffix.lower()) not in (".nc", ".csv"):
        raise EpidriftError(f"Cannot tell the format of {path}. End its name with .nc or .csv.")
    return suffix


def write(paths: Paths, card: ModelCard, path: PathLike) -> Path:
    """Write the whole file or, if that fails, leave any earlier one as it was."""
    for name in (*paths.labels, *paths.draws):
        if "\0" in name:
            raise EpidriftError(
                f"NetCDF cannot hold the null character in the state {name!r}. Rename it."
            )
    return netcdf.write(_dataset(paths, card), path)


def _dataset(paths: Paths, card: ModelCard) -> "xr.Dataset":
    """All that a file holds."""
    import xarray as xr

    ode, size = paths.ode(), len(paths.states)
    values = labelled(paths.t, paths.states, paths.values)
    dataset = xr.Dataset({"values": values, "ode": (("t", "state"), ode[:, :size])})
    if paths.outputs:
        dataset["outputs"] = ("path", "t", "output"), np.stack(list(paths.outputs.values()), axis=2)
        dataset["output_ode"] = ("t", "output"), ode[:, size:]
        dataset.coords["output"] = list(paths.outputs)
    if paths.draws:
        dataset["draws"] = ("path", "draw"), np.column_stack(list(paths.draws.values()))
        dataset.coords["draw"] = list(paths.draws)
    calendar = calendar_of(paths.settings)
    if calendar.origin:
        since = {"units": f"days since {calendar.text}", "calendar": "proleptic_gregorian"}
        dataset["date"] = "t", paths.t * calendar.days, since

    # A file reads the same whether Python or the command line wrote it.
    with spelled_by(None):
        note_kinds = [kind_name(each) for each in paths.diagnostics.distinct_notes()]
        diagnostics = paths.diagnostics.as_dict()
    ending_record = None
    if ending := paths.ending:
        rows = np.vstack([ending.states, ending.lowest, *ending.clocks.values()])
        dataset["end"] = ("path", "slot"), rows.T
        ending_record = {
            "steps": ending.steps,
            "origin": ending.origin,
            "events": list(ending.clocks),
            "note_kinds": note_kinds,
        }
    diagnostics |= {"shown": paths.shown} if paths.shown else {}
    records = paths.settings, diagnostics, dataclasses.asdict(card), ending_record
    dataset.attrs = {"format": FORMAT, "format_version": FORMAT_VERSION}
    dataset.attrs |= dict(zip(_JSON_ATTRIBUTES, map(json.dumps, records), strict=True))
    dataset.attrs["checksum"] = _checksum(dataset)
    return dataset


def read(path: PathLike) -> tuple[Paths, ModelCard]:
    """What `write` was given, from a file of any version so far."""
    with netcdf.reading(path) as file:
        dataset = netcdf.loaded(file, path, FORMAT, FORMAT_VERSION)
        if _checksum(dataset) != dataset.attrs["checksum"]:
            raise ValueError("its contents do not match their checksum")
        return _contents(dataset)


def _contents(dataset: "xr.Dataset") -> tuple[Paths, ModelCard]:
    """What a dataset holds. Version 1 is version 2 without outputs, draws, dates and the ending."""
    settings, figures, card, ending_record = (
        json.loads(dataset.attrs.get(name, "null")) for name in _JSON_ATTRIBUTES
    )
    texts, shown = figures.pop("notes"), figures.pop("shown", None)
    kinds = (ending_record or {}).get("note_kinds") or map(_migrate_released_note, texts)
    notes = [stored_note(text, kind) for text, kind in zip(texts, kinds, strict=True)]

    def by_label(name: str, axis: str) -> dict[str, Array]:
        rows = np.moveaxis(dataset[name].values, -1, 0) if name in dataset else []
        return dict(zip(_labels(dataset, axis), rows, strict=True))

    ending = None
    if ending_record:  # The slots of "end" are the last states, the lowest, and then the clocks.
        size = dataset.sizes["state"]
        states, lowest, rest = np.split(dataset["end"].values.T, [size, 2 * size])
        rows = rest.reshape(-1, CLOCK_ROWS, dataset.sizes["path"])
        clocks = dict(zip(ending_record["events"], rows, strict=True))
        ending = Ending(states, lowest, clocks, ending_record["steps"], ending_record["origin"])
    ode_parts = [dataset[name].values for name in ("ode", "output_ode") if name in dataset]
    paths = Paths(
        t=dataset["t"].values,
        states=_labels(dataset, "state"),
        values=dataset["values"].values,
        diagnostics=Diagnostics(figures, notes),
        settings=settings,
        ode=functools.partial(np.hstack, ode_parts),
        outputs=by_label("outputs", "output"),
        draws=by_label("draws", "draw"),
        ending=ending,
        shown=shown,
    )
    return paths, ModelCard(**card)


def _migrate_released_note(text: str) -> str:
    """The name of a note's kind, in a file from a release that stored only the words.

    It knows the kinds that resuming asks about, and gives nothing for the others. The phrases are
    those of the old files, and must not follow any change in the wording of the notes.
    """
    phrases: dict[str, Kind[...]] = {
        "% of paths went below zero": crossed_zero,
        "paths overflowed or became": overflowed,
        "Firings on an average path": events_fired,
        "Those jumps were left out.": jumps_blocked,
        "Steps were cut": steps_cut,
    }
    return next((kind.name for phrase, kind in phrases.items() if phrase in text), "")


def _labels(dataset: "xr.Dataset", axis: str) -> list[str]:
    return list(map(str, dataset[axis].values)) if axis in dataset.coords else []


def _checksum(dataset: "xr.Dataset") -> str:
    """CRC-32 of the JSON, the labels, and the arrays as little-endian doubles."""
    text = [dataset.attrs[name] for name in _JSON_ATTRIBUTES if name in dataset.attrs]
    text += [label for axis in _LABELLED_AXES for label in _labels(dataset, axis)]
    crc = zlib.crc32("\n".join(text).encode())
    for array in (dataset[name].values for name in _ARRAYS if name in dataset):
        for block in np.array_split(array, min(len(array), array.size // _CHECKSUM_FLOATS + 1)):
            crc = zlib.crc32(np.ascontiguousarray(block, dtype="<f8").data, crc)
    return f"{crc:08x}"
