"""Whether chains have mixed, as ArviZ judges it."""

import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from epidrift.errors import listing
from epidrift.models.expressions.layout import Array

MOST_R_HAT, FEWEST_EFFECTIVE = 1.02, 400
INSTALL = "pip install 'epidrift[arviz]'"


def arviz() -> Any:
    """The module, or None."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # It announces its next release.
        try:
            import arviz
        except ImportError:
            return None
    return arviz


def inference_data(library: Any, groups: Mapping[str, Mapping[str, Array]]) -> Any:
    by_keyword = "posterior" in inspect.signature(library.from_dict).parameters  # before 1.0
    return library.from_dict(**groups) if by_keyword else library.from_dict(groups)


def mixing_columns(values: Array) -> dict[str, Array]:
    """Of (unknowns, chains, draws): rank-normalised R-hat and effective sizes, or else NaN."""
    if (library := arviz()) is None:
        return dict.fromkeys(("r_hat", "ess_bulk", "ess_tail"), np.full(len(values), np.nan))
    data = inference_data(library, {"posterior": {"x": np.moveaxis(values, 0, -1)}})
    with np.errstate(all="ignore"):
        found = library.rhat(data), *(library.ess(data, method=kind) for kind in ("bulk", "tail"))
    r_hat, bulk, tail = (np.asarray(each["x"]) for each in found)
    return {"r_hat": r_hat, "ess_bulk": bulk, "ess_tail": tail}


def of_mixing(table: pd.DataFrame) -> Iterator[str]:
    if arviz() is None:
        yield f"Nothing shows that the chains have mixed: R-hat needs ArviZ. Run {INSTALL}."
        return
    fewest = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if len(apart := table.loc[~(table["r_hat"] <= MOST_R_HAT), "r_hat"]):
        yield (
            "The chains have not mixed, so the draws may not be of the posterior: R-hat is "
            f"{listing(f'{value:.2f} for {name}' for name, value in apart.items())}, above "
            f"{MOST_R_HAT}. Raise warmup and draws. If they stay apart, there may be several modes."
        )
    elif len(few := fewest[~(fewest >= FEWEST_EFFECTIVE)]):
        yield (
            "The chains mix slowly, so the intervals are rough: the effective draws are "
            f"{listing(f'{value:.0f} for {name}' for name, value in few.items())}, below "
            f"{FEWEST_EFFECTIVE}. Raise draws."
        )
