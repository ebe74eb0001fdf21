"""`load`: any result that was saved, by the format that its file names."""

from collections.abc import Mapping
from typing import Any

from epidrift.errors import EpidriftError
from epidrift.experiments import netcdf
from epidrift.experiments.ensembles.results import storage
from epidrift.experiments.ensembles.results.ensemble import load_ensemble
from epidrift.files import PathLike
from epidrift.models.model import Model


def load(
    path: PathLike,
    *,
    model: Model | Mapping[Any, Model] | None = None,
    observe: Mapping[Any, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Any:
    """Read an ensemble, a fit or a posterior that was saved as NetCDF.

    Use it to ask new questions of an earlier result, or to give a fit next week's data.

    Args:
        model, observe: Those of a fit or a posterior. A file holds no code, so without them it
            gives only tables and reports.
        priors: Those of a posterior that is to be updated, if the file could not hold them.

    Example:
        >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
        >>> ed.load(run.save("run.nc"))["I"].shape
        (200, 1001)
    """
    with netcdf.reading(path) as dataset:
        is_ensemble = dataset.attrs.get("format") == storage.FORMAT
    if not is_ensemble:
        from epidrift.experiments.fitting.loading import load_inference

        return load_inference(path, model, observe, priors)
    if any(each is not None for each in (model, observe, priors)):
        raise EpidriftError(
            f"{path} holds an ensemble, which is loaded by its path alone. To carry it on, give "
            "model= to its resume."
        )
    return load_ensemble(path)
